"""Which items the reduced problem holds, and the set that the search stands at in it.

Where the entries above the floors are too many, it holds only a core of the items. Bounds then come
from sweeps over all items, which also find those that the core lacks.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._models.column_sum import column_sum
from gpubsm._models.knapsack import largest
from gpubsm._problem import effort
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._problem.state import LinearBound, SearchState
from gpubsm._search.reduce.floors import NO_SHORTFALL
from gpubsm._search.reduce.shares import standings
from gpubsm._search.reduce.stand_ins import greedy_above
from gpubsm._search.reduce.sum_floors import BYTES_PER_ENTRY, SumFloors
from gpubsm._support.machine import require_memory
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Floats, Ints

if TYPE_CHECKING:
    from gpubsm._search.reduce.reduction import Reduction

PRECISE_WORK = 5e8  # Below this work for a sweep, entries are computed in float64, for a proof.
SCORING_WORK = 5e7  # A set that takes more to score in full waits as a proposal.
ITEMS_PER_CHOSEN = 4  # The fewest items that a search should have for each chosen one.
LEAST_ITEMS = 64

_LEAST_ENTRIES = 1e5  # That any memory limit allows.
# All items are held if they have at most so many entries, or so few beside the work of a sweep.
_CHEAP_ENTRIES = 4e6
_CHEAP_SPARSE_ENTRIES = 1e7
_SWEEP_WORK_PER_ENTRY = 100
# Beside a GPU, the host's time for each entry is what counts. The least take it a second.
_LEAST_GPU_ENTRIES = 2e7
_GPU_WORK_PER_ENTRY = 400
_CORE_PART = 0.25  # Of those entries, for a core if all items have more.
_CORE_PART_IF_KEPT = 0.75  # The same where a pass has kept the entries, so that they are cheap.
PASS_PART = 0.25  # Of a time limit, for the pass that fills the core.
_MOST_SHARES = 4  # A cluster has at most so many times its fair share of a core.
_FREE_ITEM_COST = 1e-9  # Far below any integer cost. Infinite densities would all tie.
_SAMPLED_PART = 0.25  # Of a core's size, for items that are drawn at random on top of it.

# Floors are put at the chosen items' second best entries, and if they fail at the third best.
_FIRST_RANK = 2
_LOWERED_RANK = 3
_FIRST_LOWERINGS = 4  # The most before the first bound.
_NEGLIGIBLE_LOSS = 1e-3  # Of the net value, before the first bound.
# Later the floors may flatter a set by a part of its gap, or on a large problem of its net value.
_LOSS_PER_GAP = 0.1
_LOSS_IF_LARGE = 2e-4


class Core:
    """Makes the reduced problem, and makes it again when its floors or its items have to change."""

    reduction: Reduction
    is_near = False  # It misses entries, so it can prove nothing.

    def __init__(
        self, state: SearchState, backend: Backend, options: Options, effort_factor: float
    ) -> None:
        model = state.model
        objective = column_sum(model)
        assert objective is not None
        self.state = state
        self.model = model
        self.objective = objective
        self.backend = backend
        self.memory = options.memory
        self.thread_pool = ThreadPool(backend.clock)
        self.random = np.random.default_rng(options.seed)
        self.candidates = state.problem.candidates
        self.sweep = effort.Sweep.of(model, len(self.candidates))
        self.stage_work = effort_factor * effort.reduced_stage_work(self.sweep.work)

        precise = is_precise(options, self.sweep.size) and not self.is_near
        self.floors = SumFloors(objective, backend, self.thread_pool, precise=precise)
        self.error = self.floors.error(state.net_bound)

        # The floors may flatter this set, so it need not be the state's leading one.
        self.chosen = state.items
        self.value = -math.inf  # In the reduced problem.
        self.shortfall = NO_SHORTFALL

        self.size = len(self.candidates)  # How many items it aims to hold.
        self.ruled_out = np.zeros(len(self.candidates), bool)  # No better set holds these.
        self.clusterings: list[Ints] = []  # Each candidate's cluster, in any terms that have some.
        self._shuffled = np.random.default_rng(options.seed).permutation(len(self.candidates))

    def open(self) -> None:
        """Choose the floors and the items. If greedy has not run, also find a first set."""
        state = self.state
        floors = self.floors
        knapsack = state.problem.candidate_knapsack
        state.clock.begin("floors")
        self._narrow()
        n_chosen = len(self.chosen) or likely_size(state.problem)
        floors.estimate(self.candidates, n_chosen)
        if len(self.chosen):
            floors.lower(np.arange(floors.n_targets), self.chosen, _FIRST_RANK)
        per_item = floors.entries_per_item(self.candidates)
        needed = min(self.memory, BYTES_PER_ENTRY * per_item * len(self.candidates))
        require_memory(needed, "keeping the entries that matter", "lower memory_limit")
        self.size = self.affordable_size(n_chosen, per_item)

        if state.linear:
            self.rule_out(state.linear)
            self.hold(self._densest(knapsack.densities(state.linear.overestimate.gains)))
            return
        # This draws each item with a chance in inverse proportion to its cost.
        gains = 1 / self.random.exponential(size=len(self.candidates))
        self.hold(self._densest(knapsack.densities(gains)))
        for _ in range(_FIRST_LOWERINGS):
            self.adopt(greedy_above(floors, state.problem, state.clock))
            negligible = self.shortfall.loss < _NEGLIGIBLE_LOSS * abs(state.leading_net_value)
            if negligible or not len(self.shortfall.targets):
                break
            self.lower_floors(floors.items)

    def open_with(self, items: Ints) -> None:
        """Hold these items and the best of the state's bound, under floors that are set already."""
        state = self.state
        assert state.linear is not None
        state.clock.begin("floors")
        self.chosen = state.leading_items
        densities = self.densities_of(state.linear.overestimate.gains)
        n_chosen = max(1, len(self.chosen))
        self.size = self.affordable_size(n_chosen, self.floors.entries_per_item(self.candidates))
        if self.size < len(self.candidates):
            densities = self.uncrowded(densities)
            # The densest have more entries than the others.
            per_item = self.floors.entries_per_item(self._densest(densities))
            self.size = min(self.size, self.affordable_size(n_chosen, per_item))
        self.rule_out(state.linear)
        self.hold(np.union1d(items, self._densest(densities)))

    def affordable_size(self, n_chosen: int, entries_per_item: float) -> int:
        """Return how many items to hold: all if that is cheap, and otherwise a core."""
        n_items = len(self.candidates)
        cheap = _CHEAP_SPARSE_ENTRIES if self.floors.all_sparse else _CHEAP_ENTRIES
        entries = min(self.most_entries, max(cheap, self.entries_worth_holding))
        size: float = n_items
        if n_items * entries_per_item > entries:
            size = _CORE_PART * entries / entries_per_item
            if self.floors.kept:
                size = _CORE_PART_IF_KEPT * entries / entries_per_item
        clock = self.state.clock
        if clock.limited and not self.floors.kept:
            size = min(size, n_items * PASS_PART * clock.remaining / self.sweep.seconds)
        return min(n_items, int(max(size, ITEMS_PER_CHOSEN * n_chosen, LEAST_ITEMS)))

    @property
    def complete(self) -> bool:
        """Whether it holds every item that a better set could have."""
        if self.is_near:
            return False
        if len(self.floors.items) == len(self.candidates):
            return True
        return bool(np.isin(self.candidates[~self.ruled_out], self.floors.items).all())

    def adopt(self, items: Ints) -> None:
        """Move to a set if the reduced problem rates it higher, and propose it if it truly is."""
        state = self.state
        value = self.reduction.value(self.reduction.places(items))
        if not value > self.value:
            return
        self.chosen = items
        self.value = value
        self.shortfall = self.floors.shortfall(np.sort(items))
        net_value = value - self.shortfall.loss
        if net_value > state.leading_net_value or not len(state.leading_items):
            state.propose(items, net_value)
            scoring_work = len(items) * self.model.estimates.row_work
            is_cheap = scoring_work < SCORING_WORK and self.model.home is None
            if is_cheap and not self.is_near:  # Only a proof needs the values on the way.
                state.score_proposal()

    def error_at(self, net_value: float) -> float:
        """Return how far the reduced problem may be off for sets of about this value."""
        rows = self.reduction.rows
        rounding = rows.rounding * (abs(net_value) + rows.cancelled)
        return self.error + rounding + self.floors.distance_error(net_value)

    def sweep_error_at(self, net_value: float) -> float:
        """Return how far a sweep's bound may lie above the reduced problem's, by rounding alone."""
        estimates = self.model.estimates
        widening = 2 * estimates.absolute_error.base + estimates.error.base * abs(net_value)
        return self.error_at(net_value) + widening

    def rule_out(self, linear: LinearBound) -> None:
        """Mark the items that would take a set from this bound to below the leading one."""
        slack = linear.slack(self.state.leading_net_value - self.error)
        self.ruled_out |= self.state.reduced_costs(linear) > slack

    def flatters(self, gap: float) -> bool:
        """Say whether the floors add so much to the set that lowering them is worth a new start."""
        tolerated = _LOSS_PER_GAP * gap
        if gap > 0 and self.sweep.size > PRECISE_WORK:
            tolerated = max(tolerated, _LOSS_IF_LARGE * abs(self.state.leading_net_value))
        return len(self.shortfall.targets) > 0 and self.shortfall.loss >= tolerated

    def lower_floors(self, by_promise: Ints) -> None:
        """Lower the floors that the set does not clear. If items must go, keep the first."""
        self.state.clock.begin("floors")
        self.floors.lower(self.shortfall.targets, np.sort(self.chosen), _LOWERED_RANK)
        self._narrow()
        items = self.floors.items
        most = self.most_entries / (1 + self.floors.entries_per_item(items))
        if len(items) > 2 * most and not self.ruled_out.any():  # Ties can hide many entries.
            self.size = min(int(1 + most), len(self.candidates))
            items = by_promise[: self.size]
        self.hold(items)

    def wanted_items(self, gains: Floats, rough: bool) -> Ints | None:
        """Return better items to hold, given every candidate's gain in a bound, or None.

        `rough` gains replace the whole core. Others replace up to half of it.
        """
        if (~self.ruled_out).sum() <= self.size:
            return self.candidates[~self.ruled_out]
        density = self.densities_of(gains)
        density[self.ruled_out] = -np.inf
        density = self.uncrowded(density)
        held = np.isin(self.candidates, self.floors.items)
        wanted = largest(density, self.size if rough else math.ceil(self.size / 2))
        wanted = wanted[density[wanted] > -np.inf]
        if held[wanted].all() or not (gains > 0).any():
            return None
        density[~held] = -np.inf
        density[wanted] = np.inf
        return self._densest(density)

    def densities_of(self, gains: Floats) -> Floats:
        """Return the candidates' densities. Free items rank first, in the order of their gains."""
        costs = np.maximum(self.state.problem.candidate_knapsack.integer_costs, _FREE_ITEM_COST)
        return np.where(gains > 0, gains / costs, gains)

    def standings(self, density: Floats) -> Floats:
        """Return for each candidate the size of a fairly shared core that would just hold it."""
        clusterings = self.clusterings or [np.zeros(len(density), np.int64)]
        return standings(density, clusterings, np.isin(self.candidates, self.chosen))

    def uncrowded(self, density: Floats) -> Floats:
        """Return the densities, with -inf for the items far beyond their cluster's share."""
        if not self.clusterings:
            return density
        return np.where(self.standings(density) > _MOST_SHARES * self.size, -np.inf, density)

    def hold_all(self) -> None:
        """Hold whatever a proof needs."""
        items = self.candidates[~self.ruled_out]
        size = self.floors.bytes_to_hold(items)
        require_memory(size, "a proof", "pass a gap or a time_limit, or use the default algorithm")
        self.size = max(self.size, len(items))
        self.hold(items)

    def restart_from_best(self) -> None:
        """Go on from a better set that another stage has found."""
        self.chosen = self.state.items
        self._narrow()
        self.hold(self.floors.items)

    def hold(self, items: Ints) -> None:
        """Make the reduced problem of these items, and of those in the sets that it knows."""
        from gpubsm._search.reduce.reduction import Reduction

        self._drop_reduction()
        known_sets = [self.chosen, self.state.leading_items, self.state.problem.witness]
        self.floors.hold(np.union1d(items, np.concatenate(known_sets)))
        self.backend.evaluations += len(items)
        self.reduction = Reduction(self.floors, self.state)
        self.value = -math.inf
        for start in self.chosen, self.state.leading_items:
            self.adopt(start)

    def release(self) -> None:
        """Free the memory of all entries, until it holds some again."""
        self._drop_reduction()
        self.floors.release()

    @property
    def most_entries(self) -> float:
        return max(_LEAST_ENTRIES, self.memory / BYTES_PER_ENTRY)

    @property
    def entries_worth_holding(self) -> float:
        """The most entries for which holding them is cheaper than computing them again."""
        if self.sweep.on_gpus:
            return max(_LEAST_GPU_ENTRIES, self.sweep.work / _GPU_WORK_PER_ENTRY)
        return self.sweep.work / _SWEEP_WORK_PER_ENTRY

    def _drop_reduction(self) -> None:
        if hasattr(self, "reduction"):
            del self.reduction

    def _narrow(self) -> None:
        if self.model.distance and len(self.state.leading_items):
            (floors,) = self.floors.each
            floors.narrow(self.error - self.state.leading_net_value)

    def _densest(self, density: Floats) -> Ints:
        """Return a core of the densest items and, if costs differ, a sample of all.

        The densest then often lie in a few cheap clusters. On those alone, the other clusters'
        multipliers would mean nothing, and each sweep would bring in just one cluster.
        """
        places = largest(density, self.size)
        places = places[density[places] > -np.inf]
        if not self.state.problem.equal_costs:
            sample = self._shuffled[~self.ruled_out[self._shuffled]]
            places = np.union1d(places, sample[: int(_SAMPLED_PART * self.size)])
        return self.candidates[places]


def is_precise(options: Options, sweep_work: float) -> bool:
    """Say whether entries should be computed in float64, so that a proof is possible."""
    return options.algorithm == "exact" or sweep_work < PRECISE_WORK


def likely_size(problem: Problem) -> int:
    """Guess the size of the answer, before there is one. Good sets lean towards cheap items."""
    costs = problem.candidate_knapsack.integer_costs
    at_median_cost = problem.budget_left / max(1.0, float(np.median(costs)))
    at_median_cost = min(max(at_median_cost, 1), len(costs))
    if problem.candidate_limits:
        at_median_cost = min(at_median_cost, problem.candidate_limits.most_items)
    return max(1, round(math.sqrt(problem.most_items * at_median_cost)))
