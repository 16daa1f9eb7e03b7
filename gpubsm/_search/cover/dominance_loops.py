"""The compiled search for rows of a pattern that lie within other rows."""

from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import atomic_read, helper
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.cpu.records import Bytes, Links
from gpubsm._support.types import Ints

_PAIR_WORK = 4  # Counted work for looking at a pair of rows, beside their entries.


class Pattern(NamedTuple):
    """Sparse rows, each with its columns in ascending order."""

    n_rows: int
    offsets: Ints
    columns: Links


class Task(NamedTuple):
    """Which row of a pair is dropped, and when the search ends."""

    kept: Bytes  # A flag for each row, which the search clears.
    drops_inner: int  # Otherwise it drops the row that contains the other.
    ranks: Ints  # A row gives way only to one of no higher rank.
    work: float
    stop: Ints


@helper
def _length(pattern: Pattern, row: int) -> int:
    return pattern.offsets[row + 1] - pattern.offsets[row]


@helper
def _rarest_column(rows: Pattern, transposed: Pattern, row: int) -> int:
    rarest = rows.columns[rows.offsets[row]]
    for place in range(rows.offsets[row], rows.offsets[row + 1]):
        if _length(transposed, rows.columns[place]) < _length(transposed, rarest):
            rarest = rows.columns[place]
    return rarest


@helper
def _lies_within(rows: Pattern, inner: int, outer: int) -> tuple[bool, int]:
    """Say whether `outer` has all the columns of `inner`, and how many it took to find out."""
    first = rows.offsets[outer]
    last = rows.offsets[outer + 1]
    at = first
    for place in range(rows.offsets[inner], rows.offsets[inner + 1]):
        column = rows.columns[place]
        while at < last and rows.columns[at] < column:
            at += 1
        if at == last or rows.columns[at] != column:
            return False, at - first
    return True, at - first


def _drop_nested(rows: Pattern, transposed: Pattern, task: Task) -> float:
    """Drop one of each two kept rows of which one lies within the other. Return the work done.

    No row may be empty.
    """
    work = np.int64(0)
    for inner in range(rows.n_rows):
        if work > task.work or atomic_read(task.stop, 0):
            break
        if not task.kept[inner]:
            continue
        # A row that contains this one has its rarest column too.
        column = _rarest_column(rows, transposed, inner)
        work += _length(rows, inner) + _PAIR_WORK * _length(transposed, column)
        for place in range(transposed.offsets[column], transposed.offsets[column + 1]):
            outer = np.int64(transposed.columns[place])
            dropped = inner if task.drops_inner else outer
            other = outer if task.drops_inner else inner
            if outer == inner or not task.kept[outer] or task.ranks[other] > task.ranks[dropped]:
                continue
            if _length(rows, outer) >= _length(rows, inner):
                is_within, n_read = _lies_within(rows, inner, outer)
                work += n_read
                if is_within:
                    task.kept[dropped] = False
                    if task.drops_inner:
                        break
    return float(work)


DROP_NESTED = Compiled(_drop_nested)
