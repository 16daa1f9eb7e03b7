"""Anneal one or two regions of a set at a time, where items overlap only with their neighbours.

A chain over the whole set has to get every region right at once. Here each region's outcome is kept
or refused on its own. Two regions together can also pass items from one to the other.
"""

from typing import Any

import numpy as np

from gpubsm._models.knapsack import largest
from gpubsm._search.bound.lagrangian import ReducedMethod
from gpubsm._search.improve.method import CHAINS, Round
from gpubsm._search.improve.swaps import SwapSearch
from gpubsm._search.stage import Search, method_of
from gpubsm._support.types import NO_ITEMS, Ints

_FEWEST_CHOSEN = 40
_MOST_ENTRIES = 2e6  # Finding a region reads all of them several times.
_MOST_SPREAD = 0.5  # The part of the items that two steps from an item may reach.

_REGIONAL = Round(part=0.09, breadth=8, temperature=0.12, explores=True)
_FRESH = Round(part=0.5, breadth=8, temperature=0.15, explores=True)
_TEMPERATURES = (0.06, 0.12, 0.2)  # Each try draws one.
_TRIES_PER_ROUND = 30
_MOST_STALLS = 60  # After so many tries in a row that find nothing, it starts from a fresh set.

_SEEDS = 2
_DIFFUSION_STEPS = 6
# The regions hold about so many of the chosen items, or this part of them.
_MEMBERS = (10, 36)
_LEAST_PART = 0.1


class RegionSearch(ReducedMethod):
    """It works on a set of its own, which need not be the best one."""

    @classmethod
    def supports(cls, search: Search) -> bool:
        if not super().supports(search):
            return False
        core = method_of(SwapSearch, search).core
        return len(core.chosen) >= _FEWEST_CHOSEN and core.reduction.n_entries <= _MOST_ENTRIES

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._swaps = method_of(SwapSearch, search)
        self._items = NO_ITEMS
        self._best_seen = -np.inf  # A better set than this has come from another method.
        self._n_stalls = 0

    def extra_round(self) -> None:
        """Try several regions, if the problem has any."""
        core = self.core
        reduction = core.reduction
        promising = self._swaps.promising(_REGIONAL.breadth)
        pattern = reduction.pattern()[promising]
        if not self._has_regions(pattern):
            return
        if core.value > self._best_seen or not np.isin(self._items, reduction.items).all():
            self._items = core.chosen
            self._n_stalls = 0
        for _ in range(_TRIES_PER_ROUND):
            if self.state.satisfied or core.reduction is not reduction:
                break
            if self._n_stalls < _MOST_STALLS:
                self._try(reduction.items[promising[self._region(pattern)]])
            else:
                self._items = self._annealed(_FRESH, reduction.items[promising])
                self._n_stalls = 0
        self._best_seen = core.value

    def _try(self, region: Ints) -> None:
        temperature = float(self.core.random.choice(_TEMPERATURES))
        found = self._annealed(_REGIONAL._replace(temperature=temperature), region)
        self._n_stalls += 1
        if self._value_of(found) > self._value_of(self._items):
            self._items = found
            self._n_stalls = 0

    def _annealed(self, plan: Round, candidates: Ints) -> Ints:
        found = self._swaps.run_chains(plan, CHAINS, candidates, start=self._items)
        return max(found, key=self._value_of, default=self._items)

    def _value_of(self, items: Ints) -> float:
        reduction = self.core.reduction
        if not np.isin(items, reduction.items).all():
            return -np.inf
        return reduction.value(reduction.places(items))

    def _has_regions(self, pattern: Any) -> bool:
        reached = np.zeros(pattern.shape[0])
        reached[self.core.random.integers(len(reached))] = 1
        for _ in range(2):
            reached = pattern @ (reached @ pattern)
        return bool(np.count_nonzero(reached) < _MOST_SPREAD * len(reached))

    def _region(self, pattern: Any) -> Ints:
        """Return the rows that short random walks from a few of them visit most."""
        random = self.core.random
        n_items = pattern.shape[0]
        row_lengths = np.maximum(np.diff(pattern.indptr), 1)
        column_lengths = np.maximum(np.bincount(pattern.indices, minlength=pattern.shape[1]), 1)
        visits = np.zeros(n_items)
        visits[random.integers(n_items, size=_SEEDS)] = 1
        for _ in range(_DIFFUSION_STEPS):
            visits = pattern @ (visits @ pattern / column_lengths) / row_lengths
        part = max(random.uniform(*_MEMBERS) / len(self._items), _LEAST_PART)
        return largest(visits, int(part * n_items))
