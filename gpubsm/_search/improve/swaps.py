"""Local search by compiled swaps in the reduced problem, among the items that the bound favours."""

from collections.abc import Sequence

import numpy as np

from gpubsm._search.bound.lagrangian import NEAR, ReducedMethod
from gpubsm._search.improve.method import CHAINS, LocalSearch, Round, extra_part
from gpubsm._search.reduce.core import ITEMS_PER_CHOSEN
from gpubsm._support.machine import thread_count
from gpubsm._support.types import NO_ITEMS, Ints

_EXTRA_TEMPERATURES = (0.2, 0.1, 0.4)
_EXTRA_BREADTHS = (1, 2, 4)

# A generation of `recombine` has so many chains of each of these two rounds.
_CHAINS_PER_GENERATION = 6
_SAMPLING = Round(part=0.2, breadth=1, temperature=0.2, explores=True)
_RECOMBINING = Round(part=0.3, breadth=1, temperature=0.2, explores=True)

# The first rounds pay unless a large problem is near its bound. Later ones have to earn it.
_FIRST_ROUNDS = 3
_LARGE_ENTRIES = 5e5
_SMALL_ENTRIES = 1e5
_WEAK_BOUND = 0.05  # With such a gap on a small problem, only search can help.
_CLOSED_ENOUGH = 0.1

# Where the bound is weak it says little about which items are good, so more are tried.
_ITEMS_PER_ITEM_OF_GAP = 400
_WIDEST_GAP = 0.2  # As a part of the chosen items.
_SPARE_ITEMS = 200

# A chain visits the targets at random, which is slower once they outgrow the cache.
_TARGETS_IN_CACHE = 1.5e5
_MOST_SLOWDOWN = 2.5


class SwapSearch(ReducedMethod, LocalSearch):
    """Picks the starts and the candidates of each round. `chains.py` runs its chains."""

    rounds = (
        Round(part=0.1, breadth=1, temperature=0.1),
        Round(part=0.3, breadth=1, temperature=0.3),
        Round(part=0.6, breadth=2, temperature=0.2),
        Round(part=0.6, breadth=1, temperature=0.2),
        Round(part=1.0, breadth=1, temperature=0.2),
        Round(part=1.0, breadth=1, temperature=0.1),
    )

    _survivors: Sequence[Ints] = ()  # The sets of the last generation of `recombine`.

    def round_pays(self, index: int, closed: float) -> bool:
        gap = self.state.leading_gap
        n_entries = self.core.reduction.n_entries
        if index < _FIRST_ROUNDS:
            return index == 0 or gap > NEAR or not self._is_large
        if index == _FIRST_ROUNDS and gap > _WEAK_BOUND and n_entries < _SMALL_ENTRIES:
            return True
        return closed > _CLOSED_ENOUGH and gap > NEAR

    def run_round(self, plan: Round) -> None:
        self.run_chains(plan, CHAINS)

    def extra_round(self, index: int) -> None:
        plan = Round(
            part=extra_part(index),
            breadth=_EXTRA_BREADTHS[index % len(_EXTRA_BREADTHS)],
            temperature=_EXTRA_TEMPERATURES[index % len(_EXTRA_TEMPERATURES)],
        )
        self.run_chains(plan, thread_count() if self.clock.limited else CHAINS)
        if self.recombining_pays and index % len(_EXTRA_BREADTHS) == 0:
            self.recombine()

    @property
    def recombining_pays(self) -> bool:
        """Limits make moves slow and trap chains, so each gets only parts of the answer right."""
        return self.state.problem.limits is not None and not self._is_large

    def recombine(self) -> None:
        """Find several good sets, and anneal among just their items to join their best parts."""
        samples = self.run_chains(_SAMPLING, _CHAINS_PER_GENERATION)
        items = np.concatenate([self.core.chosen, *samples, *self._survivors])
        self._survivors = self.run_chains(_RECOMBINING, _CHAINS_PER_GENERATION, items)

    @property
    def _is_large(self) -> bool:
        return self.core.reduction.n_entries >= _LARGE_ENTRIES

    def run_chains(
        self, plan: Round, n_chains: int, items: Ints | None = None, start: Ints | None = None
    ) -> list[Ints]:
        """Run chains among some items, or the promising ones. Return the best set of each."""
        from gpubsm._search.improve.chains import run_chains

        core = self.core
        if self.state.satisfied or not len(core.chosen):
            return []
        self.clock.begin("improvement")
        if start is None:
            starts = self._starts(n_chains)
        else:
            starts = [core.reduction.places(start)] * n_chains
        slowdown = min(max(1.0, core.floors.n_targets / _TARGETS_IN_CACHE), _MOST_SLOWDOWN)
        if items is None:
            candidates = self.promising(plan.breadth)
        else:
            candidates = np.flatnonzero(np.isin(core.reduction.items, items))
        found = run_chains(
            core,
            starts,
            candidates=np.union1d(candidates, starts[0]),
            bound=self.bound,
            plan=plan,
            work=plan.part * self.stage_work / slowdown,
        )
        sets = [core.reduction.items[places] for places in found]
        for chosen in sets:
            core.adopt(chosen)
        self.clock.check()
        self.bound.correct_floors(self.bound.root.bound)
        return sets

    def _starts(self, n_chains: int) -> list[Ints]:
        """Start from the chosen set, and once from the bound's best knapsack set."""
        reduction = self.core.reduction
        packed = self.bound.packed
        starts = [reduction.places(self.core.chosen)] * n_chains
        if len(packed) and np.isin(packed, reduction.items).all():
            starts[-1] = reduction.places(packed)
            self.bound.packed = NO_ITEMS
        return starts

    def promising(self, breadth: int) -> Ints:
        """Return the places of the items that the bound favours."""
        n_chosen = len(self.core.chosen)
        gap = min(self.bound.gap_in_items / n_chosen, _WIDEST_GAP)
        count = int((ITEMS_PER_CHOSEN + _ITEMS_PER_ITEM_OF_GAP * gap) * n_chosen) + _SPARE_ITEMS
        return self.bound.root.by_promise()[: breadth * count]
