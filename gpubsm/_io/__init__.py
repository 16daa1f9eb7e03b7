"""Files in and out, for the command line. Private.

`jobs.load` takes a file through four steps. Each step sees the flags, as a `Request`.

1. Open. `files.open_file` gets the bytes (`source`, `text`), tells the format by the content, and
   calls its reader: `delimited`, `workbooks`, `records`, `geo`, `arrays`, `matrix_market`,
   `dimacs`, `instances`, `lists` or `sets`. Most readers return a `Table` of cells as written.
2. Interpret. `layouts.interpret` asks `detection` for the table's layout, and has `pairs`,
   `points` or `grids` turn it into `Data`: an array, with the names of its items and targets.
   `symmetry` and `triangles` complete a symmetric table of which half is listed.
3. Join. `joins` adds the targets, costs and weights that other columns or files hold, and
   `constraints` the groups and amounts of quotas.
4. Build. `objectives` makes the objective, with `distances` and `thresholds`, once
   `similarities` has checked that the values are of the kind that the flags take. `load` returns
   it in a `Job`, with the costs and a description of how the file was read.

Where a file has two readings, a step asks: it raises a ValueError that names the flags to choose
between. What a step assumes, it records in `notes`, which end up in the description.

`output` goes the other way, and writes results.
"""
