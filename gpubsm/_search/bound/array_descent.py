"""Subgradient descent on the Lagrangian bound of the full problem, by any backend's gain kernel.

It serves the NumPy backend and the pruning of guesses, which must not wait for a compiler.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpubsm._backends.protocol import Pool
from gpubsm._models.column_sum import column_sum
from gpubsm._models.knapsack import Packing, largest
from gpubsm._search.bound.limit_descent import LimitDescent
from gpubsm._search.bound.method import FullProblemBound
from gpubsm._search.bound.relaxations import MOMENTUM
from gpubsm._search.bound.sum_relaxation import RelaxedTerm, SumRelaxation
from gpubsm._search.stage import Search
from gpubsm._support.tolerances import FLOAT64_ROUNDING
from gpubsm._support.types import Floats, Ints

_PATIENCE = 20  # Steps without progress before the step size is halved.
_LEAST_STEP_SIZE = 2e-3
_RESUMED_STEP_SIZE = 8 * _LEAST_STEP_SIZE  # The least with which a later call starts.
_NEARLY_TIGHT = 0.998  # From this certified ratio on, full steps can reach the value.
# A step makes progress if it lowers the bound by this part of itself, or of its gap.
_PROGRESS_OF_BOUND = 1e-6
_PROGRESS_OF_GAP = 1e-3
_STEPS_PER_SWEEP = 10
_MOST_STEPS = 3000
_STEPS_PER_VARIABLE = 4  # On small problems, beyond a few.
_FEW_STEPS = 40
_SPARE_ITEMS = 16  # Beside a multiple of those in the packing, when the densest are picked.
_BLOCK_CELLS = 1 << 18

# Counted work of a step's NumPy calls, for each target, and for each packed entry's reading.
_STEP_WORK = 2e5
_TARGET_WORK = 40
_READINGS_PER_USE = 8
_LIMIT_ENTRY_WORK = 10


class _Point(NamedTuple):
    """The multipliers of the targets and of the limits."""

    targets: Floats
    limits: Floats


class _Evaluation(NamedTuple):
    """The bound on the working set alone, with what it is made of."""

    bound: float
    terms: list[RelaxedTerm]
    packing: Packing
    packed_gain: float  # Before any charges for the limits.


class ArrayDescent(FullProblemBound):
    """Most steps see only a working set of dense items.

    Regular sweeps over all items give the valid bounds, and bring in the items that it lacked.
    """

    @classmethod
    def supports(cls, search: Search) -> bool:
        objective = column_sum(search.state.model)
        return objective is not None and len(objective.terms) > 0

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.backend = self.context.backend
        self.pool = self.context.pool
        objective = column_sum(self.backend.model)
        assert objective is not None
        self.relaxation = SumRelaxation(objective, search.problem.include)
        self.multipliers = self.relaxation.start(self.state.with_included(self.state.items))
        self.direction = np.zeros_like(self.multipliers)
        self.limit_descent = LimitDescent(self.pool.limits)
        self.step_size = 1.0
        self.n_stalled = 0
        self.lowest_seen = np.inf
        self.work = 0.0
        sweep_is_cheap = len(self.pool) * self.backend.row_work < 2 * _STEP_WORK
        self.is_working = np.full(len(self.pool), sweep_is_cheap)

    @property
    def _point(self) -> _Point:
        return _Point(targets=self.multipliers, limits=self.limit_descent.multipliers)

    def _work_on_bound(self, work: float) -> None:
        self.work = 0.0
        self.step_size = min(1.0, max(2 * self.step_size, _RESUMED_STEP_SIZE))
        if self.state.ratio > _NEARLY_TIGHT:
            self.step_size = 1.0
        n_variables = len(self.pool) + len(self.multipliers)
        most_steps = min(_MOST_STEPS, _FEW_STEPS + _STEPS_PER_VARIABLE * n_variables)
        working = self.pool[self.is_working]
        best_point = self._point
        n_steps = 0
        while True:
            gains, packing = self._certify(best_point)
            spent = self.work > work or n_steps >= most_steps
            if self.state.satisfied or spent or self.step_size < _LEAST_STEP_SIZE:
                return
            if not self.is_working[packing.places].all():
                self.is_working[self._densest(gains, 2 * len(packing.places))] = True
                working = self.pool[self.is_working]
                if n_steps:  # The working set's optimum has risen, so progress starts anew.
                    bound = self._evaluate(best_point, working).bound
                    self.lowest_seen = max(self.lowest_seen, bound)

            lowest = np.inf
            for _ in range(_STEPS_PER_SWEEP):
                self.clock.check(max(self.work / work, n_steps / most_steps))
                n_steps += 1
                bound, terms, packing, packed_gain = self._evaluate(self._point, working)
                if bound < lowest:
                    lowest = bound
                    best_point = self._point
                if bound < self.state.net_cutoff:
                    break
                self._adapt_step_size(bound)
                packed = working.items[packing.places]
                uses = [self._uses(term, packed, packing.fractions) for term in terms]
                gap = bound - self.state.net_value
                worth = (packed_gain + gap) / max(1.0, packing.fractions.sum())
                limits_descent = self.limit_descent.turn(working.limits, packing, worth)
                self._move(gap, np.concatenate(uses), limits_descent)

    def _sweep(self, one: RelaxedTerm, items: Ints) -> Floats:
        model = one.term.model
        self.work += len(items) * model.estimates.row_work
        states = self.backend.column_states(one.relaxed.columns.cast(model.real), 1)
        return self.backend.sweep(states, items)

    def _densest(self, gains: Floats, count: int) -> Ints:
        return largest(self.pool.knapsack.densities(gains), count + _SPARE_ITEMS)

    def _evaluate(self, point: _Point, working: Pool) -> _Evaluation:
        terms = self.relaxation.at(point.targets)
        constant = self.relaxation.rough_constant(terms, self._sweep)
        gains = self.relaxation.gains(terms, working.items, self._sweep)
        charged = gains
        if limits := working.limits:
            constant, charged = limits.charged(constant, gains, point.limits[limits.numbers])
            self.work += _STEP_WORK + _LIMIT_ENTRY_WORK * limits.amounts.nnz
        packing = working.knapsack.maximize(charged, self.state.problem.budget_left)
        packed_gain = float(gains[packing.places] @ packing.fractions)
        return _Evaluation(constant + packing.value, terms, packing, packed_gain)

    def _adapt_step_size(self, bound: float) -> None:
        gap = bound - self.state.net_value
        progress = min(_PROGRESS_OF_BOUND * abs(bound), _PROGRESS_OF_GAP * gap)
        self.n_stalled = 0 if bound < self.lowest_seen - progress else self.n_stalled + 1
        self.lowest_seen = min(self.lowest_seen, bound)
        if self.n_stalled >= _PATIENCE:
            self.step_size /= 2
            self.n_stalled = 0

    def _uses(self, one: RelaxedTerm, items: Ints, fractions: Floats) -> Floats:
        """Return how much of each of a term's targets the packed and the included items use."""
        relaxation = one.relaxation
        matrix = relaxation.model.matrix
        items = np.concatenate([items, relaxation.forced])
        fractions = np.concatenate([fractions, np.ones(len(relaxation.forced))])
        state = one.relaxed.columns.state.astype(relaxation.model.real, copy=False)
        uses = np.zeros(len(state))
        for part, block in matrix.blocks(items, _BLOCK_CELLS):
            block.column_sums(relaxation.uses(block, state), fractions[part], uses)
        reading_work = len(items) * matrix.row_cells * matrix.cell_work
        self.work += _STEP_WORK + _TARGET_WORK * len(state) + _READINGS_PER_USE * reading_work
        return uses

    def _move(self, gap: float, uses: Floats, limits_descent: float) -> None:
        """Raise overused targets' multipliers and lower the others, by Polyak's step (1969)."""
        relaxation = self.relaxation
        multipliers = self.multipliers
        direction = uses - 1 + MOMENTUM * self.direction
        can_fall = multipliers > relaxation.lowest
        can_rise = multipliers < relaxation.highest
        self.direction = np.where(np.where(direction < 0, can_fall, can_rise), direction, 0.0)

        strides = relaxation.strides(multipliers)
        descent = limits_descent + float((strides.descents * self.direction * self.direction).sum())
        if not descent > 0:
            self.step_size /= 2
            return
        fall = self.step_size * gap
        length = min(fall / descent, relaxation.longest_step)
        moved = multipliers + length * strides.lengths * self.direction
        self.multipliers = np.clip(moved, relaxation.lowest, relaxation.highest)
        self.limit_descent.move(length)

    def _certify(self, point: _Point) -> tuple[Floats, Packing]:
        """Sweep all items for a valid bound, and return its gains and its packing."""
        state = self.state
        items = self.pool.items
        terms = self.relaxation.at(point.targets)
        uncharged = self.relaxation.overestimate(terms, items, self._sweep)
        overestimate = state.charged(uncharged, point.limits)
        linear = state.tighten_by_overestimate(overestimate)

        error = self.backend.model.estimates.error.base
        without_margin = (linear.net_bound + state.offset) * (1 - 2 * error)
        single = any(one.term.model.real == np.float32 for one in terms)
        if single and without_margin < state.cutoff:
            # Only float32's margin stands in the way of a proof, so redo what matters in float64.
            near = self._densest(overestimate.gains, 4 * len(linear.packing.places))
            gains = uncharged.gains.copy()
            precise = self.relaxation.gains(terms, items[near], _sweep_in_float64)
            gains[near] = precise * (1 + FLOAT64_ROUNDING)
            overestimate = state.charged(replace(uncharged, gains=gains), point.limits)
            state.tighten_by_overestimate(overestimate)
        return overestimate.gains, linear.packing


def _sweep_in_float64(one: RelaxedTerm, items: Ints) -> Floats:
    return one.relaxed.columns.gains(items)
