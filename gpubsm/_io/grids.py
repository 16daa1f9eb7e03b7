"""A block of numbers with one row for each item: a matrix of items by targets, or features."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubsm._io import strays
from gpubsm._io.data import Axis, Data, is_code, reserved_columns, row_axis
from gpubsm._io.detection import planar_columns
from gpubsm._io.numbers import is_numeric
from gpubsm._io.records import vector_lengths, vectors
from gpubsm._io.request import Request
from gpubsm._io.table import NO_ROUTE, Table
from gpubsm._io.titles import ITEM, TOTALS, folded, says, says_distance, stem
from gpubsm._io.triangles import from_triangle
from gpubsm._matrices.ingest import is_sparse
from gpubsm._support.types import Floats

# A column with one of these titles holds names, totals or a class to predict.
_NOT_DATA = (*ITEM, *TOTALS, "class", "target")

_SAMPLE_SIZE = 1000  # So many rows, or rows and columns, stand for the whole.
_ENTRIES_PER_NEGATIVE = 10  # In embeddings, more than one entry in so many is negative.
_POSITIVE_DISTANCE_SHARE = 0.9  # Nearly all distances are positive, as few places coincide.
_FEWEST_ID_TARGETS = 3  # So many titles like id1, id2 and id3 name targets, and not id columns.


@dataclass
class _Grid:
    """The numbers in some of a table's columns."""

    table: Table
    columns: list[int]
    array: Floats  # It has one column for each of `columns`.
    items: Axis
    naming: str  # A phrase that says how the items are named.

    @property
    def titles(self) -> list[str] | None:
        return _titles(self.table, self.columns)

    def as_features(self) -> Data:
        return Data(
            layout="features",
            array=self.array,
            items=self.items,
            targets=self.items,
            description=f"a feature table ({self.naming}, {len(self.columns)} features)",
        )

    def as_matrix(self) -> Data:
        corner = self.table.header[0]
        n_distance_titles = sum(says(title, "distance") for title in self.titles or ())
        titled = 2 * n_distance_titles > len(self.columns) or says_distance(corner)
        return Data(
            layout="matrix",
            array=self.array,
            items=self.items,
            targets=Axis(size=len(self.columns), names=self.titles),
            description=f"a matrix of items by targets ({self.naming})",
            notes=self.table.notes,
            table=self.table,
            value_title=corner,
            like_distances=titled or like_distances(self.array),
        )


def read_grid(table: Table, request: Request) -> Data:
    """Read a table as a matrix or as features, whichever the flags and the values suggest."""
    wanted = _wanted_titles(request)
    if table.vectors and all(_vector_title(table, name) for name in wanted):
        return _read_vectors(table, request, wanted)

    columns = [table.column(name, "--features") for name in wanted]
    if not columns and request.format == "features" and request.about_distances:
        columns = planar_columns(table)
    items, naming = row_axis(table, request, columns)
    if not columns:
        columns = _data_columns(table, request, items)

    # A matrix may have gaps where there is no route, or in the empty half of a triangle.
    may_be_matrix = not request.features and request.format in (None, "matrix")
    may_be_triangle = _may_be_triangle(table, columns, items, request)
    gaps = may_be_matrix and (request.allows_gaps or may_be_triangle)
    array = np.column_stack([table.numbers(column, signed=True, gaps=gaps) for column in columns])
    grid = _Grid(table=table, columns=columns, array=array, items=items, naming=naming)

    layout = array_layout(array, request)
    if layout == "matrix":
        mirrored = from_triangle(grid.as_matrix(), request)
        if mirrored is not None:
            _refuse_negative(grid, request)
            return mirrored
    takes_gaps = request.allows_gaps and layout == "matrix"
    if gaps and not takes_gaps and np.isinf(array).any():
        for column in columns:  # It can have none after all, so this names the first gap.
            table.numbers(column, signed=True)

    if not wanted:
        _screen_strays(grid, request)
    if layout == "features":
        return grid.as_features()
    _refuse_repeated_names(items.names, "row")
    _refuse_repeated_names(grid.titles, "column")
    _refuse_negative(grid, request)
    return grid.as_matrix()


def array_layout(array: Any, request: Request) -> str:
    """Return "matrix" or "features", by the flags or else by the signs of the entries."""
    if request.format in ("matrix", "features"):
        return request.format
    if request.format == "points" or request.about_features or request.targets:
        return "features"
    if is_sparse(array) or request.objective not in (None, "facility-location"):
        return "matrix"
    if _like_correlations(array, request) or request.symmetric:
        return "matrix"
    if request.threshold is not None and request.values_are:
        return "matrix"
    # Embeddings have many negative entries. A matrix with a stray one is an error to report.
    sample = array[:_SAMPLE_SIZE]
    n_negative = np.count_nonzero(sample < 0)
    if n_negative <= max(1, sample.size / _ENTRIES_PER_NEGATIVE):
        return "matrix"
    could_be_listed = array.shape[0] == array.shape[1] or not np.isfinite(sample).all()
    if request.threshold is not None and could_be_listed:
        raise ValueError(
            "the rows could be feature vectors, or similarities such as correlations; pass "
            "--format features or --format matrix"
        )
    return "features"


def like_distances(array: Any) -> bool:
    """Say whether the array is square, with zeros on its diagonal and hardly anywhere else."""
    if is_sparse(array) or array.shape[0] != array.shape[1] or len(array) < 2:
        return False
    corner = array[:_SAMPLE_SIZE, :_SAMPLE_SIZE]
    if corner.diagonal().any():
        return False
    n_off_diagonal = corner.size - len(corner)
    mostly_positive = np.count_nonzero(corner > 0) >= _POSITIVE_DISTANCE_SHARE * n_off_diagonal
    # A largest value of 1 suggests adjacency or similarities.
    return bool(mostly_positive and corner.max() != 1)


def _like_correlations(array: Any, request: Request) -> bool:
    """Say whether listed values are wanted, and these are square with ones on the diagonal."""
    square = array.shape[0] == array.shape[1]
    return request.allows_gaps and square and np.allclose(array.diagonal(), 1)


def _wanted_titles(request: Request) -> list[str]:
    """Return the titles of the columns that --features or --value asks for."""
    if request.features:
        return [name.strip() for name in request.features.split(",") if name]
    if request.value:
        return [request.value]
    return []


def _titles(table: Table, columns: list[int]) -> list[str] | None:
    return [table.header[column] for column in columns] if table.has_header else None


def _may_be_triangle(table: Table, columns: list[int], items: Axis, request: Request) -> bool:
    """Say whether the shape, a flag or shared names suggest that rows and columns are one set."""
    if table.staircase or request.symmetric is not None:
        return True
    return not set(items.names or ()).isdisjoint(_titles(table, columns) or ())


def _data_columns(table: Table, request: Request, items: Axis) -> list[int]:
    """Return the columns of numbers that are not names, ids, totals, costs or weights."""
    taken = table.used | reserved_columns(table, request)
    free = [
        column
        for column, title in enumerate(table.header)
        if column not in taken and folded(title) not in _NOT_DATA
    ]
    code_stems = {column: stem(table.header[column]) for column in free if is_code(table, column)}
    stem_counts = Counter(code_stems.values())
    ids = {column for column in code_stems if stem_counts[code_stems[column]] < _FEWEST_ID_TARGETS}

    row_names = set(items.names or ())
    columns = [
        column
        for column in free
        if column not in ids
        and (table.is_numeric(column) or _is_mostly_gaps(table, column, row_names, request))
    ]
    if not columns:
        raise ValueError(
            f"none of the columns {table.listing()} holds numbers to choose by; check --format"
        )
    return columns


def _is_mostly_gaps(table: Table, column: int, row_names: set[str], request: Request) -> bool:
    """Say whether a column with few numbers or none is still one of the matrix's targets."""
    title = table.header[column]
    in_triangle = table.staircase or (table.has_header and title in row_names)
    may_lack_routes = request.allows_gaps and title != ""
    if not (in_triangle or may_lack_routes):
        return False
    return all(is_numeric(cell) or cell.lower() in NO_ROUTE for cell in table.sample(column))


def _screen_strays(grid: _Grid, request: Request) -> None:
    """Drop a pivot table's column of totals, and refuse other rows and columns that are no data."""
    table = grid.table
    strays.refuse_totals_row(table, request, grid.items, grid.array)
    last = grid.columns[-1]
    if strays.has_total_column(grid.array, table.header[last]):
        table.used.remove(last)
        grid.columns = grid.columns[:-1]
        grid.array = grid.array[:, :-1]
    if request.format is None:
        strays.refuse_stray_columns(table, grid.columns, grid.array)


def _refuse_repeated_names(names: list[str] | None, noun: str) -> None:
    if not names:
        return
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"{count} {noun}s are called {name!r}; rename them, or for a table of pairs "
            "pass --item and --target"
        )


def _refuse_negative(grid: _Grid, request: Request) -> None:
    """Name the first negative entry of a matrix, unless the objective can take such entries."""
    signed = request.objective == "log-determinant" or request.threshold is not None
    if signed or _like_correlations(grid.array, request):
        return
    negative = np.argwhere(grid.array < 0)
    if len(negative):
        row, position = negative[0].tolist()
        cell = grid.table.locate(row, grid.columns[position])
        raise ValueError(
            f"{cell} is {grid.array[row, position]:g}; a matrix has no negative entries. "
            "If the rows are embeddings, pass --format features"
        )


# Parquet and JSON can hold a whole row of the block in one cell, as a list of numbers.


def _read_vectors(table: Table, request: Request, wanted: list[str]) -> Data:
    """Read the `wanted` columns of vectors side by side, or the only one if none is wanted."""
    titles = [_vector_title(table, name) for name in wanted]
    if not titles:
        titles = [_only_vector_title(table)]
    items, naming = row_axis(table, request, [])
    array = np.hstack([vectors(table, title) for title in titles])
    width = array.shape[1]
    listing = ", ".join(map(repr, titles))
    if _vectors_are_matrix(array, request):
        return Data(
            layout="matrix",
            array=array,
            items=items,
            targets=Axis(size=width),
            description=f"a matrix ({naming}, rows in {listing})",
        )
    return Data(
        layout="features",
        array=array,
        items=items,
        targets=items,
        description=f"a feature table ({naming}, {width} features in {listing})",
    )


def _vector_title(table: Table, name: str) -> str:
    """Return the title of the column of vectors that `name` means, or "" if there is none."""
    for title in table.vectors:
        if folded(title) == folded(name):
            return title
    return ""


def _only_vector_title(table: Table) -> str:
    """Return the title of the one column whose lists are equally long."""
    even = [title for title in table.vectors if np.ptp(vector_lengths(table, title)) == 0]
    if len(even) > 1:
        raise ValueError(
            f"the columns {', '.join(map(repr, even))} all hold vectors; pick one with --features"
        )
    if even:
        return even[0]
    return next(iter(table.vectors))  # Reading it will name the line whose length differs.


def _vectors_are_matrix(array: Floats, request: Request) -> bool:
    """Say whether the vectors are the rows of a matrix, and not features."""
    if request.format == "features" or request.radius is not None:
        return False
    if request.format == "matrix":
        return True
    if request.threshold is not None or request.metric:
        return False
    if request.objective is not None:
        return request.objective not in ("facility-location", "p-median")
    if request.features:
        return False
    return bool(np.isin(array[:_SAMPLE_SIZE], (0, 1)).all())
