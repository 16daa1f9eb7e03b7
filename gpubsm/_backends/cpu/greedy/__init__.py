"""Algorithm 1 as compiled loops, for a sum of column-wise objectives over stored matrices.

There are two loops. `lazy.py` does one run at a time. `lockstep.py` does several runs together,
which pays for one term with many start sets and long rows. `driver.py` calls either one.

    request.py       what both loops are given, and the rules for what fits and what comes first
    terms.py         the terms of the objective, as a request holds them
    scratch.py       one thread's working memory
    limited.py       what a run of `lazy.py` has left of the limits. Only that loop knows them
    evaluation.py    calls of the gain kernels, and how helper threads share them
    augment.py       the last line of Greedy+
    heap.py          the priority queue of `lazy.py`
    tournament.py    the priority queues of `lockstep.py`
    lane_kernels.py  the gain kernels of `lockstep.py`, helped by `short_rows.py`
    prefixes.py      gains along the run from the empty set, which bound those in `lockstep.py`

Some words are used throughout:

    place    an item's position in the pool. The loops go by places, and the kernels by items.
    step     the number of items that a run has picked so far.
    bound    an upper bound on an item's gain. Gains only fall, so any earlier gain is one.
    fresh    said of a bound that was computed at this step, and so is the gain. Others are stale.
    key      a bound's density as an integer, by which the candidates are ranked.
    lane     one of the runs in lockstep, which has one lane of every vector.
"""
