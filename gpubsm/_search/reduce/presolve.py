"""Shrink a set cover before any search, by the rules of Garfinkel and Nemhauser (1972).

They keep some cover of least cost, and hold only when every target has to be covered. Importing
this loads Numba.
"""

from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.layouts import Sparse
from gpubsm._problem.problem import Problem
from gpubsm._search.reduce.dominance_loops import DROP_NESTED, Pattern, Task
from gpubsm._support.clock import Clock
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import NO_ITEMS, Ints, Mask

# The counted work that all rounds may take together, and that of one round's array operations.
_LEAST_WORK = 1e8
_WORK_PER_ENTRY = 300
_ROUND_WORK = 1e6
_ROUND_WORK_PER_ENTRY = 40


class Remainder(NamedTuple):
    """What is left of a cover."""

    pattern: Sparse  # Items keep their numbers, and the targets that are left are numbered anew.
    problem: Problem  # It includes the items that are needed, and excludes those that are not.


def presolved(pattern: Sparse, problem: Problem, clock: Clock) -> Remainder:
    """Apply the rules to the candidates' rows, until nothing changes or the work is spent."""
    clock.begin("presolve")
    cover = _Cover(pattern, problem, clock)
    most_work = max(_LEAST_WORK, _WORK_PER_ENTRY * pattern.n_cells)
    shape = None
    while cover.matrix.shape != shape and cover.matrix.nnz and cover.work < most_work:
        shape = cover.matrix.shape
        cover.work += _ROUND_WORK + _ROUND_WORK_PER_ENTRY * cover.matrix.nnz
        cover.take_needed_items()
        cover.drop_dominated_items(most_work)
        cover.drop_implied_targets(most_work)

    lengths = np.zeros(pattern.shape[0], np.int64)
    lengths[cover.items] = np.diff(cover.matrix.indptr)
    offsets = np.append(0, lengths.cumsum())
    rest = Sparse(offsets, cover.matrix.indices.astype(np.int32), None, cover.matrix.shape[1], 1.0)
    include = np.append(problem.include, cover.needed)
    unneeded = np.setdiff1d(problem.candidates, np.append(cover.items, cover.needed))
    return Remainder(pattern=rest, problem=problem.deciding(include, unneeded))


class _Cover:
    """The items and the targets that are still open. Each of them has some entry."""

    def __init__(self, pattern: Sparse, problem: Problem, clock: Clock) -> None:
        from scipy.sparse import csr_array

        self.clock = clock
        self.work = 0.0
        self.needed = NO_ITEMS
        self.items = np.arange(pattern.shape[0])
        _, self._cost_ranks = np.unique(problem.costs, return_inverse=True)
        ones = np.ones(pattern.n_cells, np.int8)
        self.matrix = csr_array((ones, pattern.targets, pattern.offsets), shape=pattern.shape)
        self.matrix = self.matrix.sorted_indices()
        self._keep_targets(self._counts() > 0)

    def take_needed_items(self) -> None:
        """Take each item that is some target's only cover."""
        needed = np.diff(self.matrix[:, self._counts() == 1].indptr) > 0
        self.needed = np.append(self.needed, self.items[needed])
        uncovered = np.ones(self.matrix.shape[1], bool)
        uncovered[self.matrix[needed].indices] = False
        self._keep_targets(uncovered)

    def drop_dominated_items(self, most_work: float) -> None:
        """Drop an item if one that is no dearer has all its targets."""
        ranks = self._cost_ranks[self.items]
        self._keep_items(self._not_nested(self.matrix, ranks, most_work, drops_inner=True))

    def drop_implied_targets(self, most_work: float) -> None:
        """Drop a target if it is covered whenever another one is."""
        ranks = np.zeros(self.matrix.shape[1], np.int64)
        by_target = self.matrix.T.tocsr()
        self._keep_targets(self._not_nested(by_target, ranks, most_work, drops_inner=False))

    def _counts(self) -> Ints:
        return np.bincount(self.matrix.indices, minlength=self.matrix.shape[1])

    def _keep_items(self, kept: Mask) -> None:
        self.matrix = self.matrix[kept]
        self.items = self.items[kept]

    def _keep_targets(self, kept: Mask) -> None:
        self.matrix = self.matrix[:, kept]
        self._keep_items(np.diff(self.matrix.indptr) > 0)

    def _not_nested(self, matrix: Any, ranks: Ints, most_work: float, drops_inner: bool) -> Mask:
        """Mark the rows that `DROP_NESTED` keeps."""
        drop_nested = DROP_NESTED.load(self.clock)
        task = Task(
            kept=np.ones(matrix.shape[0], np.uint8),
            drops_inner=drops_inner,
            ranks=ranks,
            work=(most_work - self.work) / 2,  # So that one rule cannot starve the other.
            stop=np.zeros(1, np.int64),
        )
        rows = _pattern_of(matrix)
        transposed = _pattern_of(matrix.T.tocsr())

        def serve(thread: int, index: int) -> None:
            self.work += drop_nested(rows, transposed, task)

        likely_work = min(task.work, _WORK_PER_ENTRY * matrix.nnz)
        ThreadPool(self.clock).run_compiled(serve, 1, likely_work, task.stop)
        self.clock.check()
        return task.kept.astype(bool)


def _pattern_of(matrix: Any) -> Pattern:
    matrix.sort_indices()
    return Pattern(
        n_rows=matrix.shape[0],
        offsets=matrix.indptr.astype(np.int64),
        columns=matrix.indices.astype(np.int32),
    )
