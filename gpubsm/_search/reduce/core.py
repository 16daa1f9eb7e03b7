"""The reduction that the search works on, and the best set in it.

Where the entries above the floors are too many, it holds only a core of the items. Bounds then come
from sweeps over all items, which also find those that the core lacks.
"""

import math

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._matrices.layouts import Sparse
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.columns import ColumnModel
from gpubsm._models.facility import FacilityModel
from gpubsm._problem import effort
from gpubsm._problem.knapsack import Cut, densities, largest, pack
from gpubsm._problem.options import Options
from gpubsm._problem.state import Incumbent
from gpubsm._search.bound.relaxations import dual_of
from gpubsm._search.bound.sweeps import cut_at
from gpubsm._search.branch.lagrangian import Root
from gpubsm._search.reduce.floors import Floors
from gpubsm._search.reduce.reduction import Reduction
from gpubsm._search.reduce.stand_ins import greedy_above
from gpubsm._support.machine import require_memory
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import NO_ITEMS, Floats, Ints

_SAMPLED_PART = 0.25  # Of a core's size, for items that are drawn at random on top of it.


class Core:
    reduction: Reduction
    root: Root

    def __init__(self, best: Incumbent, backend: Backend, options: Options) -> None:
        model, problem = best.model, best.problem
        assert isinstance(model, ColumnModel)
        matrix = backend.passing(model.matrix)
        self.best, self.backend, self.options, self.model = best, backend, options, model
        self.thread_pool, self.random = (
            ThreadPool(backend.clock),
            np.random.default_rng(options.seed),
        )
        self.pool = problem.pool(problem.candidates, np.zeros(len(problem.candidates)))
        self.sweep_work = len(self.pool) * model.estimates.row_work
        self.error, dtype = 0.0, matrix.dtype  # Of any set's merit, from computed entries.
        if isinstance(matrix, Similarities):
            precise = options.algorithm == "exact" or self.sweep_work < effort.PRECISE_WORK
            dtype = np.dtype(np.float64) if precise or matrix.measure.by_distance else dtype
            if not model.distance:  # A distance's error is relative, and `_error_at` adds it.
                self.error = matrix.computing_error(dtype, model.weights, best.net_bound)
        if backend.name == "cuda" and dtype == np.float32 and isinstance(model, FacilityModel):
            self.error += float(np.finfo(dtype).tiny) * float(model.weights.sum())  # It flushes.
        self.floors = Floors(model, matrix, problem.include, self.thread_pool, dtype)
        self.chosen, self.value = best.items, -math.inf  # In the reduction, floors and all.
        self.short, self.loss = NO_ITEMS, 0.0  # What `Floors.shortfall` says of it.
        self.kept, self.net_value = best.items, best.net_value  # The best set in the full problem.
        self.cut: Cut | None = None  # On merits, for every candidate.
        self.cut_bound, self.ruled_out = math.inf, np.zeros(len(self.pool), bool)
        self.size = len(self.pool)
        self.shuffled = np.random.default_rng(options.seed).permutation(len(self.pool))

    def open(self, promise: Floats | None) -> None:
        """Choose floors and items. `promise` has a gain for each candidate, if greedy has run."""
        pool, floors, clock = self.pool, self.floors, self.thread_pool.clock
        clock.begin("floors")
        self._narrow()
        n_chosen = len(self.chosen) or effort.likely_size(pool, self.best.problem.budget_left)
        floors.guess(pool.items, effort.kept_part(len(pool), len(floors.lowest), n_chosen))
        if len(self.chosen):
            floors.lower(np.arange(len(floors.lowest)), self.chosen, 2)
        per_item = floors.entries_per_item(pool.items)
        needed = min(self.options.memory, effort.BYTES_PER_ENTRY * per_item * len(pool))
        require_memory(needed, "keeping the entries that matter", "lower memory_limit")
        self.size = effort.core_size(
            len(pool),
            n_chosen,
            per_item,
            self.sweep_work,
            isinstance(floors.matrix, Sparse),
            self.options.memory,
            self.thread_pool,
        )
        # Without gains, this draws each item with a chance in inverse proportion to its cost.
        gains = 1 / self.random.exponential(size=len(pool)) if promise is None else promise
        self._hold_densest(densities(gains, pool.integer_costs))
        if promise is None:
            for _ in range(effort.LOWERINGS):
                self.adopt(greedy_above(floors, self.best.problem))
                if not len(self.short) or self.loss < 1e-3 * abs(self.net_value):
                    break
                self.mend()
            self._plant(None)

    @property
    def complete(self) -> bool:
        """It holds every item that a better set could have."""
        return len(self.floors.items) == len(self.pool) or bool(
            np.isin(self.pool.items[~self.ruled_out], self.floors.items).all()
        )

    @property
    def satisfied(self) -> bool:
        if self.kept is not self.best.items and self.best.within(self.options.gap, self.net_value):
            self.hand_in()
        return self.best.within(self.options.gap)

    def adopt(self, items: Ints) -> bool:
        """Take a set if the reduction rates it above the one it has."""
        value = self.reduction.value(self.reduction.places(items))
        if not value > self.value:
            return False
        self.chosen, self.value = items, value
        self.short, self.loss = self.floors.shortfall(np.sort(items))
        if value - self.loss > self.net_value or not len(self.kept):
            self.kept, self.net_value = items, value - self.loss
            self.best.announce(self.net_value)
            cheap = len(items) * self.model.estimates.row_work < effort.SCORING_WORK
            if cheap and self.model.home is None:
                self.hand_in()
        return True

    def hand_in(self) -> None:
        """Score the best set in the full problem, which on large ones is put off until needed."""
        if not np.array_equal(np.sort(self.kept), np.sort(self.best.items)):
            self.best.offer(self.kept)
        self.kept, self.net_value = self.best.items, self.best.net_value

    def restart_from_best(self) -> None:
        """Go on from a better set that another stage has found."""
        self.chosen = self.kept = self.best.items
        self.net_value = self.best.net_value
        self._narrow()
        self._hold(self.floors.items)

    def prove(self, bound: float, value: float) -> None:
        """Report what a root or a tree has shown."""
        if self.root.fixes:
            self.best.tighten_by_tree(bound, value, self.root.margin, self._error_at(value))
            self.best.announce(self.net_value)

    def mend(self) -> None:
        """Lower the floors that the set does not clear."""
        self.thread_pool.clock.begin("floors")
        self.floors.lower(self.short, np.sort(self.chosen), 3)
        self._narrow()
        items, pool = self.floors.items, self.pool
        most = effort.most_entries(self.options.memory) / (1 + self.floors.entries_per_item(items))
        if len(items) > 2 * most and not self.ruled_out.any():  # Ties can hide many entries.
            items = self.reduction.items[self.root.promising(size := int(1 + most))]
            self.size = min(size, len(pool))
        self._hold(items)

    def widen(self, rough: bool) -> None:
        """Bound all items at the root's levels, and bring in those that the bound wants."""
        dual, pool, problem = dual_of(self.model), self.pool, self.best.problem
        self.thread_pool.clock.begin("bound")
        if dual is not None:
            levels = self.reduction.dual_levels(self.root.node.levels)
            if rough:
                gains = self._sampled_gains(levels)
            else:
                self.backend.clock.check()
                cut = cut_at(dual, levels, self.backend, self.floors.matrix, pool.items)
                self.learn(cut)
                gains = cut.gains
        else:
            gains = pool.gains if self.cut is None else self.cut.gains
        if self.satisfied:
            return
        if (~self.ruled_out).sum() <= self.size:
            self._hold(pool.items[~self.ruled_out])
            return
        density = np.where(self.ruled_out, 0, densities(gains, pool.integer_costs))
        inside = np.isin(pool.items, self.floors.items)
        wanted = largest(density, self.size if rough else math.ceil(self.size / 2))
        if not inside[wanted].all() and pack(gains, pool, problem.budget_left).value > 0:
            density[~inside] = -1
            density[wanted] = np.inf
            self._hold_densest(density)

    def learn(self, cut: Cut) -> None:
        """A cut on merits tightens the bound, and rules out items that cost it too much."""
        packing = pack(cut.gains, self.pool, self.best.problem.budget_left)
        blur = 1e-13 * (abs(cut.constant) + packing.value)
        self.best.tighten_net_bound(bound := cut.constant + packing.value + blur)
        if bound < self.cut_bound:
            self.cut, self.cut_bound = cut, bound
        slack = bound + blur - (self.net_value - self.error)
        self.ruled_out |= packing.price * self.pool.integer_costs - cut.gains > slack

    def take_all(self) -> None:
        """Hold whatever a proof needs."""
        items = self.pool.items[~self.ruled_out]
        size = effort.BYTES_PER_ENTRY * len(items) * self.floors.entries_per_item(items)
        require_memory(size, "a proof", "pass a gap or a time_limit, or use the default algorithm")
        self.size = max(self.size, len(items))
        self._hold(items)

    def _error_at(self, net_value: float) -> float:
        """How far the reduction's arithmetic may be off for sets of about this merit."""
        error = self.error + self.reduction.record.rounding * abs(net_value)
        if self.model.distance and isinstance(self.floors.matrix, Similarities):
            error += self.floors.matrix.computing_error(
                self.floors.dtype, self.model.weights, net_value
            )
        return error

    def _sampled_gains(self, levels: Floats) -> Floats:
        matrix = self.floors.matrix
        assert isinstance(matrix, Similarities)
        floors = np.where(self.random.random(len(levels)) < effort.ROUGH_PART, levels, np.inf)
        return matrix.gains(
            self.pool.items, floors, self.model.weights, self.thread_pool, matrix.dtype
        )

    def _narrow(self) -> None:
        if self.model.distance and len(self.kept):
            self.floors.narrow(self.error - self.net_value)

    def _hold_densest(self, density: Floats) -> None:
        """Fill the core with the densest items and, if costs differ, a sample of all.

        The densest then often lie in a few cheap clusters. On those alone, the levels of the other
        clusters' targets would mean nothing, and each sweep would mend just one cluster.
        """
        places = largest(density, self.size)
        if not self.best.problem.equal_costs:
            sample = self.shuffled[~self.ruled_out[self.shuffled]]
            places = np.union1d(places, sample[: int(_SAMPLED_PART * self.size)])
        self._hold(self.pool.items[places])

    def _hold(self, items: Ints) -> None:
        levels = self.root.node.levels.copy() if hasattr(self, "root") else None
        for name in "root", "reduction":  # Their memory is needed.
            vars(self).pop(name, None)
        self.floors.hold(np.union1d(items, np.concatenate([self.chosen, self.kept])))
        self.backend.evaluations += len(items)
        self.reduction, self.value = Reduction(self.floors, self.best.problem), -math.inf
        for items in self.chosen, self.kept:
            self.adopt(items)
        self._plant(levels)

    def _plant(self, levels: Floats | None) -> None:
        pace = 1.0 if levels is None else 0.25
        if levels is None:
            levels = self.reduction.start_levels(self.reduction.places(self.chosen))
        margin = self.best.margin(self.options.gap, self.error, self._error_at)
        self.root = Root(self.reduction, levels, pace, margin, self.complete)
