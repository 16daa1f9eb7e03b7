"""Shrink a covering program before any search, by the rules of Garfinkel and Nemhauser (1972).

Each rule keeps some best set, but only where its docstring says so. Only the merging of targets
holds under limits. Importing this loads Numba.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gpubsm._search.cover.covering import Covering
from gpubsm._search.cover.dominance_loops import DROP_NESTED, Pattern, Task
from gpubsm._support.clock import Clock
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import NO_ITEMS, Array, Ints, Mask

# The counted work that all rounds may take together, and that of one round's array operations.
_LEAST_WORK = 5e8
_WORK_PER_ENTRY = 300
_ROUND_WORK = 1e6
_ROUND_WORK_PER_ENTRY = 40
# Under a budget the rules save less, so they get this much for each entry, and only one round.
_BUDGET_WORK_PER_ENTRY = 30


class Presolve:
    """Holds what is left of a program, and the items that the rules have taken."""

    def __init__(self, covering: Covering, cost_ranks: Ints, clock: Clock) -> None:
        """The ranks are those of all the problem's costs, which float64 may not tell apart."""
        self.rest = covering
        self.taken = NO_ITEMS
        self._cost_ranks = cost_ranks
        self._clock = clock
        self._work_left = 0.0

    def for_least_cost(self) -> None:
        """Apply the rules that suit a goal, until nothing changes or the work is spent."""
        self._work_left = max(_LEAST_WORK, _WORK_PER_ENTRY * self.rest.matrix.nnz)
        shape = None
        while self.rest.matrix.shape != shape and self.rest.n_items and self._work_left > 0:
            shape = self.rest.matrix.shape
            self._work_left -= _ROUND_WORK + _ROUND_WORK_PER_ENTRY * self.rest.matrix.nnz
            self.take_forced_items()
            if self.rest.is_pattern and self.rest.needs_all:
                self.drop_implied_targets()
            else:
                self.merge_equal_targets()
            if self.rest.is_pattern:
                self.drop_dominated_items()
            self._clock.check()

    def for_budget(self, has_limits: bool) -> None:
        """Apply the rules that suit a budget, where any target may be left out."""
        self._work_left = _BUDGET_WORK_PER_ENTRY * self.rest.matrix.nnz
        self.merge_equal_targets()
        if self.rest.is_pattern and not has_limits:
            self.drop_dominated_items()

    def take_free_items(self) -> None:
        """Take the items that cost nothing. Those that turn out to be redundant go at the end."""
        self._take(self.rest.costs == 0)

    def take_forced_items(self) -> None:
        """Take each item without which all the others miss the goal. It needs a goal."""
        rest = self.rest
        matrix = rest.matrix
        supply = np.bincount(matrix.indices, matrix.data, rest.n_targets)
        surplus = np.maximum(supply - rest.demands, 0)
        needed = matrix.copy()
        needed.data = np.maximum(matrix.data - surplus[matrix.indices], 0)
        self._take(needed @ rest.weights > rest.spare + rest.rounding)

    def merge_equal_targets(self) -> None:
        """Join the targets with the same demand and entries, and add their weights.

        No set's value changes, so it holds for any question.
        """
        rest = self.rest
        random = np.random.default_rng(0)
        fingerprints = random.random(rest.n_items) @ rest.matrix + rest.demands
        _, firsts, groups = np.unique(fingerprints, return_index=True, return_inverse=True)
        if len(firsts) == rest.n_targets:
            return
        # Unequal targets can share a fingerprint, and then stay apart.
        leaders = firsts[groups]
        differs = np.diff((rest.by_target != rest.by_target[leaders]).indptr) > 0
        differs |= rest.demands != rest.demands[leaders]
        leaders[differs] = np.flatnonzero(differs)

        order = np.argsort(leaders, kind="stable")
        starts = np.flatnonzero(np.diff(leaders[order], prepend=-1))
        weights = np.add.reduceat(rest.weights[order], starts)  # It adds in pairs.
        self.rest = replace(rest.of_targets(leaders == np.arange(rest.n_targets)), weights=weights)

    def drop_dominated_items(self) -> None:
        """Drop an item if one that is no dearer has all its targets.

        It needs a pattern. With amounts, a set can use both items.
        """
        rest = self.rest
        ranks = self._cost_ranks[rest.items]
        kept = self._not_nested(rest.matrix, rest.by_target, ranks, drops_inner=True)
        if not kept.all():
            self.rest = rest.among(kept)

    def drop_implied_targets(self) -> None:
        """Drop a target if it is covered whenever another one is.

        It needs a pattern of which all must be covered. Otherwise the target's weight counts.
        """
        rest = self.rest
        ranks = np.zeros(rest.n_targets, np.int64)
        kept = self._not_nested(rest.by_target, rest.matrix, ranks, drops_inner=False)
        if not kept.all():
            self.rest = rest.of_targets(kept)

    def _take(self, taken: Mask) -> None:
        if taken.any():
            rest = self.rest.given(np.flatnonzero(taken))
            # What is left of a demand that has no more items is only rounding.
            rest = rest.of_targets(np.bincount(rest.matrix.indices, minlength=rest.n_targets) > 0)
            self.taken = np.append(self.taken, self.rest.items[taken])
            self.rest = rest.with_spare(rest.spare)

    def _not_nested(self, matrix: Any, transposed: Any, ranks: Ints, drops_inner: bool) -> Mask:
        """Mark the rows that `DROP_NESTED` keeps."""
        drop_nested = DROP_NESTED.load(self._clock)
        task = Task(
            kept=np.ones(matrix.shape[0], np.uint8),
            drops_inner=drops_inner,
            ranks=ranks,
            work=self._work_left / 2,  # So that one rule cannot starve the other.
            stop=np.zeros(1, np.int64),
        )
        rows = _pattern_of(matrix)
        columns = _pattern_of(transposed)

        def serve(thread: int, index: int) -> None:
            self._work_left -= drop_nested(rows, columns, task)

        likely_work = min(task.work, _WORK_PER_ENTRY * matrix.nnz)
        ThreadPool(self._clock).run_compiled(serve, 1, likely_work, task.stop)
        self._clock.check()
        return task.kept.astype(bool)


def ranks_of(costs: Array) -> Ints:
    return np.unique(costs, return_inverse=True)[1]


class Block(NamedTuple):
    """A part of a program, with the places that its items and its targets have in the whole."""

    covering: Covering
    places: Ints
    targets: Ints


def independent_parts(covering: Covering, most: int) -> Iterator[Block]:
    """Yield up to `most` programs that share no item or target, or nothing if it is one.

    It needs a goal of meeting every demand. Otherwise the parts would share the spare.
    """
    from scipy.sparse import block_array
    from scipy.sparse.csgraph import connected_components

    n_items = covering.n_items
    graph = block_array([[None, covering.matrix], [covering.by_target, None]], format="csr")
    # The graph is symmetric, and the search for strong components makes no copy of it.
    n_parts, labels = connected_components(graph, connection="strong")
    if n_parts == 1:
        return
    by_size = np.argsort(np.argsort(np.bincount(labels), kind="stable"))
    labels = np.maximum(by_size - max(n_parts - most, 0), 0)[labels]  # The smallest are joined.

    item_order = np.argsort(labels[:n_items], kind="stable")
    target_order = np.argsort(labels[n_items:], kind="stable")
    blocks = covering.matrix[item_order][:, target_order]
    item_ends = np.append(0, np.bincount(labels[:n_items]).cumsum())
    target_ends = np.append(0, np.bincount(labels[n_items:]).cumsum())
    for rows, columns in zip(pairwise(item_ends), pairwise(target_ends), strict=True):
        items = item_order[slice(*rows)]
        targets = target_order[slice(*columns)]
        part = replace(
            covering,
            matrix=blocks[slice(*rows), slice(*columns)],
            demands=covering.demands[targets],
            weights=covering.weights[targets],
            costs=covering.costs[items],
            items=covering.items[items],
            targets=covering.targets[targets],
        )
        yield Block(covering=part, places=items, targets=targets)


def _pattern_of(matrix: Any) -> Pattern:
    matrix.sort_indices()
    return Pattern(
        n_rows=matrix.shape[0],
        offsets=matrix.indptr.astype(np.int64),
        columns=matrix.indices.astype(np.int32),
    )
