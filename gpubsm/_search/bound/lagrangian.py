"""The Lagrangian bound by compiled descent on the reduced problem.

The descent shows where the reduced problem is wrong, so this is also what changes it: it lowers
floors that flatter the set, and brings in the items that the core lacks.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gpubsm._matrices.similarities import Similarities
from gpubsm._problem.state import LinearBound
from gpubsm._search.bound.method import BoundMethod, is_power_of_two
from gpubsm._search.bound.sum_relaxation import RelaxedTerm, SumRelaxation
from gpubsm._search.reduce.core import Core
from gpubsm._search.stage import Method, Search, method_of
from gpubsm._support.tolerances import TINY
from gpubsm._support.types import NO_ITEMS, Floats, Ints, Mask

if TYPE_CHECKING:
    from gpubsm._search.bound.root import Root
    from gpubsm._search.reduce.reduction import Multipliers

NEAR = 0.003  # A gap that is not worth much more work on a large problem.
MOST_STEPS = 1500  # Of one descent.
_FEW_STEPS = 20  # Small problems get these and one for each item, since branching is quicker.

# Parts of a stage's work.
_FIRST_PART = 0.25
_LEAST_PART_IF_FAR = 0.5  # After a round of local search.
_PART_IF_NEAR = 0.1
_EXTRA_PART = 0.25  # Times the number of the extra round.
_PART_AFTER_LOWERING = 0.125
_MANY_TARGETS = 2e5  # With more, the first descent needs longer to pick out good candidates.

_MOST_LOWERINGS = 12  # Of the floors, during one descent.
_RESUMED_STEP_SIZE = 0.25  # On a new reduced problem, from the old one's multipliers.
# A sweep is due if the core's own bound is further below the true one than this part of its gap.
_LACKING = 0.2
_LEAST_SWEEPS = 4  # That are allowed. Cheap ones allow more, up to the most.
_MOST_SWEEPS = 10
_SWEEPS_FORGIVEN_TO = 2  # An extra round counts only so many of the earlier sweeps.
_PART_AFTER_SWEEP = 0.25  # Of the descent's own work, for another on the new core.
_ROUGH_PART = 0.1  # Of the targets, for the sweep that picks a first core.
_LEAST_PRICE_PART = 0.02  # Of the set's mean density, where the bound's own price is nearly 0.


class LagrangianBound(BoundMethod):
    """Owns the root of the reduced problem, which the local search and the tree start from."""

    @classmethod
    def supports(cls, search: Search) -> bool:
        return search.find(Core) is not None

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        core = search.find(Core)
        assert core is not None
        self.core = core
        self.packed = NO_ITEMS  # The best knapsack set of the last descent.
        self.has_run = False
        self._n_sweeps = 0
        self._sweep_work = core.sweep.work  # Less, if the last one could draw on kept entries.
        self._root: Root | None = None
        self._last_multipliers: Multipliers | None = None

    @property
    def stage_work(self) -> float:
        return self.core.stage_work

    @property
    def first_work(self) -> float:
        return _FIRST_PART * self.stage_work * max(1.0, self.core.floors.n_targets / _MANY_TARGETS)

    @property
    def root(self) -> Root:
        """The root of the present reduced problem."""
        if self._root is None:
            self._root = self._new_root()
        return self._root

    @property
    def price(self) -> float:
        """What a unit of integer cost is worth. It is above 0."""
        reduction = self.core.reduction
        mean_density = (self.core.value - reduction.value(NO_ITEMS)) / max(1, reduction.rows.budget)
        return max(self.root.price, _LEAST_PRICE_PART * mean_density, TINY)

    @property
    def item_worth(self) -> float:
        """What the bound charges a typical chosen item, for its cost and the limits."""
        problem = self.state.problem
        chosen = self.core.chosen
        costs = problem.integer_costs[chosen]
        typical_cost = max(1.0, float(costs.mean())) if len(costs) else 1.0
        if problem.limits is None or not len(chosen):
            return self.price * typical_cost
        # The set may use only a part of the budget, so the figures are per item.
        charges = problem.limits.weights[chosen] @ self.root.multipliers.limits
        worth = self.root.budget_price * typical_cost + self.root.toll + float(charges.mean())
        mean_gain = (self.core.value - self.core.reduction.value(NO_ITEMS)) / len(chosen)
        return max(worth, _LEAST_PRICE_PART * mean_gain, TINY)

    @property
    def gap_in_items(self) -> float:
        """The root's gap, in units of what a chosen item is worth."""
        gap = self.root.bound - self.root.margin.cutoff(self.core.value)
        return max(0.0, gap) / self.item_worth

    def tighten(self, work: float) -> None:
        """Descend at the root. A core's multipliers then bound all items, if a sweep pays."""
        self.has_run = True
        self._descend(work)
        if self._sweep_is_due() and self._sweep():
            self._descend(_PART_AFTER_SWEEP * work)

    def after_round(self, part: float, improved: bool, is_last: bool) -> None:
        if improved or not self.root.converged or not self.root.is_complete:
            far = self.state.leading_gap > NEAR
            part = max(part, _LEAST_PART_IF_FAR) if far else _PART_IF_NEAR
            self.tighten(part * self.stage_work)

    def after_extra_round(self, index: int) -> None:
        exact = self.search.options.algorithm == "exact"
        if exact and not self.root.is_complete and not self.state.satisfied:
            self._drop_root()
            self.core.hold_all()
        if self.root.tree is None and (is_power_of_two(index) or self.root.bound == math.inf):
            self._n_sweeps = min(self._n_sweeps, _SWEEPS_FORGIVEN_TO)
            self.tighten(index * _EXTRA_PART * self.stage_work)

    def report(self, bound: float, value: float) -> None:
        """Tell the state what the root or its tree has shown of the sets above `value`."""
        if self.root.is_complete:
            self.state.tighten_by_tree(bound, value, self.root.margin, self.core.error_at(value))

    def floors_flatter(self, bound: float) -> bool:
        """Say whether the floors add much to the set, beside its gap to this bound."""
        gap = min(bound, self.state.net_bound) - self.core.value
        return not self.state.satisfied and self.core.flatters(gap)

    def correct_floors(self, bound: float) -> bool:
        """Lower the floors and descend again, if they flatter the set. Say whether they did."""
        if not self._lower_floors(bound):
            return False
        self._descend(_PART_AFTER_LOWERING * self.stage_work)
        return True

    def bound_all_items(self) -> LinearBound:
        """Turn the root's multipliers into an overestimate, which holds under any budget."""
        return self.bound_all_items_at(self.root.multipliers, toll=0.0)

    def bound_all_items_at(self, multipliers: Multipliers, toll: float) -> LinearBound:
        """Do the same for any multipliers. With a toll, the result holds only under this budget."""
        core = self.core
        terms = self._relaxed_at(multipliers)
        overestimate = self._relaxation.overestimate(terms, core.candidates, self._most_gains)
        charged = self.state.charged(overestimate, multipliers.limits)
        linear = self.state.tighten_by_overestimate(charged)

        doubtful = self._doubtful(charged.gains - toll)
        if core.floors.kept:
            self._sweep_work = core.sweep.work * float(doubtful.mean())
        if doubtful.any():
            exact = self._relaxation.overestimate(terms, core.candidates[doubtful], self._gains)
            gains = overestimate.gains.copy()
            gains[doubtful] = exact.gains
            charged = self.state.charged(replace(overestimate, gains=gains), multipliers.limits)
            linear = self.state.tighten_by_overestimate(charged)
        if toll > 0:  # The multipliers were tuned to it, and are poor without it.
            linear = self.state.tighten_by_toll(linear.overestimate, toll)
        return linear

    def estimated_gains(self) -> Floats:
        """Return about what each candidate gains at the root's multipliers. It bounds nothing."""
        problem = self.state.problem
        multipliers = self.root.multipliers
        terms = self._relaxed_at(multipliers)
        gains = self._relaxation.gains(terms, self.core.candidates, self._rough_gains)
        if problem.candidate_limits:
            gains -= problem.candidate_limits.weights @ multipliers.limits
        return gains

    def resume_from(self, multipliers: Multipliers) -> None:
        """Let the first descent start from those of another search of the same problem."""
        self._last_multipliers = multipliers

    def raise_floors(self, rank: int) -> None:
        """Raise the floors to the set's entries of this rank, but not above the multipliers."""
        chosen = np.sort(self.core.chosen)
        for one in self._relaxed_at(self.root.multipliers):
            self.core.floors.of(one.term).raise_towards(chosen, rank, one.relaxed.columns.state)

    def hold(self, items: Ints) -> None:
        """Move to the reduced problem of other items, with the same multipliers."""
        self._drop_root()
        self.core.hold(items)

    def restart_from_best(self) -> None:
        """Start over from a better set that another stage has found."""
        self._drop_root()
        self.core.restart_from_best()
        self.packed = NO_ITEMS
        self.has_run = False
        self._n_sweeps = 0

    def _descend(self, work: float) -> None:
        for _ in range(_MOST_LOWERINGS):
            if not self.state.satisfied and not self.root.closed:
                self.clock.begin("bound")
                items = self.core.reduction.items
                most_steps = min(MOST_STEPS, _FEW_STEPS + len(items))
                self.packed = items[self.root.descend(self.core.value, work, most_steps)]
                self.core.adopt(self.packed)
                self.report(self.root.bound, self.core.value)
                self.clock.check()
            if not self._lower_floors(self.root.bound):
                return

    def _lower_floors(self, bound: float) -> bool:
        if not self.floors_flatter(bound):
            return False
        by_promise = self.core.reduction.items[self.root.by_promise()]
        self._drop_root()
        self.core.lower_floors(by_promise)
        return True

    def _sweep_is_due(self) -> bool:
        state = self.state
        if state.satisfied or self.root.is_complete or self.core.is_near:
            return False
        core_bound = max(self.root.bound, self.core.value)
        lacking = state.net_bound - core_bound > _LACKING * (core_bound - state.leading_net_value)
        allowed = int(min(_LEAST_SWEEPS + self.stage_work / max(self._sweep_work, 1), _MOST_SWEEPS))
        return lacking and self._n_sweeps < allowed

    def _sweep(self) -> bool:
        """Bound all items at the root's multipliers. Say whether that has changed the core."""
        state = self.state
        self.clock.begin("bound")
        self._n_sweeps += 1
        core = self.core
        rough = state.linear is None and self._n_sweeps == 1
        if rough:
            gains = self.estimated_gains()
        else:
            linear = self.bound_all_items_at(self.root.multipliers, self.root.toll)
            core.rule_out(linear)
            gains = linear.overestimate.gains
        wanted = None if state.satisfied else self.core.wanted_items(gains, rough)
        if wanted is None:
            return False
        self.hold(wanted)
        return True

    @cached_property
    def _relaxation(self) -> SumRelaxation:
        return SumRelaxation(self.core.objective, self.state.problem.include)

    def _relaxed_at(self, multipliers: Multipliers) -> list[RelaxedTerm]:
        floors = [one.totals for one in self.core.floors.each]
        return self._relaxation.at(multipliers.targets, floors)

    def _doubtful(self, gains: Floats) -> Mask:
        """Mark the candidates that have only a ceiling, and whose ceiling loosens the bound."""
        kept = self.core.floors.kept
        if not kept:
            return np.zeros(len(gains), bool)
        problem = self.state.problem
        knapsack = problem.candidate_knapsack
        is_exact = kept[0].is_kept[problem.candidates]
        exact_gains = np.where(is_exact, np.maximum(gains, 0), 0)
        price = knapsack.maximize(exact_gains, problem.budget_left).price
        return ~is_exact & (gains > price * knapsack.integer_costs)

    def _most_gains(self, one: RelaxedTerm, items: Ints) -> Floats:
        """Return the gains, or the ceilings that an earlier pass has left in their place."""
        floors = self.core.floors.of(one.term)
        if floors.kept is None:
            return self._gains(one, items)
        columns = one.relaxed.columns
        self.core.backend.evaluations += len(items)
        state = np.where(columns.weights > 0, columns.state, np.inf)
        return floors.kept.most_gains(items, state, floors.thread_pool)

    def _gains(self, one: RelaxedTerm, items: Ints) -> Floats:
        backend = self.core.backend
        model = one.term.model
        columns = one.relaxed.columns
        if model.matrix.computed:
            backend.evaluations += len(items)
            return self._gains_above(one, items, columns.weights > 0)
        return backend.sweep(backend.column_states(columns.cast(model.real), 1), items)

    def _rough_gains(self, one: RelaxedTerm, items: Ints) -> Floats:
        """Estimate the gains of computed entries from a sample of the targets."""
        model = one.term.model
        # Near pairs draw a sample of their own.
        if not isinstance(self.core.floors.of(one.term).matrix, Similarities):
            return self._gains(one, items)
        sampled = self.core.random.random(len(model.weights)) < _ROUGH_PART
        return self._gains_above(one, items, sampled) / _ROUGH_PART

    def _gains_above(self, one: RelaxedTerm, items: Ints, counted: Mask) -> Floats:
        floors = self.core.floors.of(one.term)
        return floors.gains_above(items, np.where(counted, one.relaxed.columns.state, np.inf))

    def _drop_root(self) -> None:
        """Free the root's memory for the next reduced problem, and keep its multipliers."""
        self._last_multipliers = self.root.multipliers
        self._root = None

    def _new_root(self) -> Root:
        from gpubsm._search.bound.root import Root

        core = self.core
        reduction = core.reduction
        multipliers = self._last_multipliers
        step_size = _RESUMED_STEP_SIZE
        if multipliers is None:
            multipliers = reduction.first_multipliers(reduction.places(core.chosen))
            step_size = 1.0
        # Only a sweep makes a core's bound hold, so a goal has to be missed by its rounding too.
        error_at = core.error_at if core.complete else core.sweep_error_at
        return Root(
            reduction,
            multipliers,
            core.thread_pool,
            margin=self.state.margin(core.error, error_at),
            is_complete=core.complete,
            step_size=step_size,
        )


class ReducedMethod(Method):
    """A local search or a tree that starts from the root of the reduced problem."""

    @classmethod
    def supports(cls, search: Search) -> bool:
        return LagrangianBound.supports(search)

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.bound = method_of(LagrangianBound, search)
        self.core = self.bound.core

    @property
    def stage_work(self) -> float:
        return self.core.stage_work
