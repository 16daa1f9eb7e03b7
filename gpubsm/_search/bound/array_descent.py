"""Tight upper bounds: the best cut that a search over the objective's overestimates finds."""

import numpy as np

from gpubsm._backends.protocol import Pool
from gpubsm._models.model import FLOAT64_ROUNDING
from gpubsm._models.states import Columns
from gpubsm._problem.context import Context
from gpubsm._problem.knapsack import Cut, Packing, densities, largest, pack
from gpubsm._search.bound.relaxations import Dual
from gpubsm._support.types import Floats, Ints

_MOMENTUM = 0.7
_PATIENCE = 20  # Steps without progress before the step is halved.
_SMALLEST_STEP = 2e-3
_NEARLY_TIGHT = 0.998
_STEPS_PER_SWEEP = 10
_STEP_OVERHEAD = 2e5  # The work of one step's NumPy calls.


class Descent:
    """Projected subgradient steps on the levels of a `Dual`.

    Most steps see only a core of dense items. Regular sweeps over all items give the valid bounds,
    and bring in the items that the core lacked.
    """

    def __init__(self, context: Context, dual: Dual) -> None:
        self.context, self.dual, self.backend = context, dual, context.backend
        include = context.problem.include
        self.lowest, self.forced = dual.given(include)
        start = dual.start(np.concatenate([include, context.best.items]))
        self.levels = np.clip(start, self.lowest, dual.highest)
        self.direction = np.zeros_like(self.levels)
        self.step, self.stalled, self.best = 1.0, 0, np.inf
        self.work = 0.0
        sweep_work = len(context.pool) * self.backend.row_work
        self.in_core = np.full(len(context.pool), sweep_work < 2 * _STEP_OVERHEAD)

    def run(self, work: float) -> None:
        """Each call goes on from where the last one ended."""
        context, pool, in_core = self.context, self.context.pool, self.in_core
        self.work, self.step = 0.0, min(1.0, max(2 * self.step, 8 * _SMALLEST_STEP))
        if context.best.ratio > _NEARLY_TIGHT:  # Full steps aim at the value, and can now reach it.
            self.step = 1.0
        most_steps = min(3000, 40 + 4 * (len(pool) + len(self.levels)))
        core = pool[in_core]
        best_levels, steps = self.levels, 0
        while True:
            gains, packing = self._certify(best_levels)
            exhausted = self.work > work or steps >= most_steps or self.step < _SMALLEST_STEP
            if context.satisfied or exhausted:
                return
            if not in_core[packing.places].all():
                in_core[
                    largest(densities(gains, pool.integer_costs), 2 * len(packing.places) + 16)
                ] = True
                core = pool[in_core]
                # The core's optimum has risen, so its earlier values are no measure of progress.
                self.best = max(self.best, self._evaluate(best_levels, core)[0] if steps else 0)
            lowest = np.inf
            for _ in range(_STEPS_PER_SWEEP):
                context.clock.check(max(self.work / work, steps / most_steps))
                bound, columns, packing = self._evaluate(self.levels, core)
                if bound < lowest:
                    lowest, best_levels = bound, self.levels
                steps += 1
                if bound < context.best.target:
                    break
                self._move(bound, columns, core.items[packing.places], packing.fractions)

    def _gains(self, columns: Columns, items: Ints) -> Floats:
        self.work += len(items) * self.backend.row_work
        states = self.backend.column_states(columns.cast(self.dual.real), 1)
        return self.backend.sweep(states, items)

    def _evaluate(self, levels: Floats, core: Pool) -> tuple[float, Columns, Packing]:
        constant, columns = self.dual.at(levels)
        if len(self.forced):
            constant += self._gains(columns, self.forced).sum()
        packing = pack(self._gains(columns, core.items), core, self.context.problem.budget_left)
        return constant + packing.value, columns, packing

    def _move(self, bound: float, columns: Columns, items: Ints, fractions: Floats) -> None:
        progress = min(1e-6 * bound, 1e-3 * (bound - self.context.best.value))
        self.stalled = 0 if bound < self.best - progress else self.stalled + 1
        self.best = min(self.best, bound)
        if self.stalled >= _PATIENCE:
            self.step, self.stalled = self.step / 2, 0

        dual, levels = self.dual, self.levels
        items = np.concatenate([items, self.forced])
        fractions = np.concatenate([fractions, np.ones(len(self.forced))])
        excess, state = np.full(len(levels), -1.0), columns.state.astype(dual.real, copy=False)
        for part, block in dual.matrix.blocks(items, 1 << 18):
            block.column_sums(dual.load(block, state), fractions[part], excess)
        cells = len(items) * dual.matrix.row_cells
        self.work += _STEP_OVERHEAD + 40 * len(levels) + 8 * cells * dual.matrix.cell_work

        # An overused target's level rises and an unused one's falls, by Polyak's step length.
        self.direction = direction = excess + _MOMENTUM * self.direction
        direction *= np.where(direction < 0, levels > self.lowest, levels < dual.highest)
        stride = direction * dual.strides(levels)
        descent = float((dual.slopes(levels) * stride * direction).sum())
        if descent > 0:
            stride *= self.step * (bound - self.context.best.value) / descent
            self.levels = np.clip(levels + stride, self.lowest, dual.highest)
        else:
            self.step /= 2

    def _certify(self, levels: Floats) -> tuple[Floats, Packing]:
        """Turn levels into a cut that holds for every item, whatever the kernel's rounding."""
        context, pool = self.context, self.context.pool
        constant, columns = self.dual.at(levels)
        error = self.backend.model.estimates.error.base
        gains = self._gains(columns, pool.items) * (1 + error)
        packing = pack(gains, pool, context.problem.budget_left)
        constant = constant * (1 + 1e-14) + 2 * context.cuts.absolute_error
        if len(self.forced):
            constant += columns.gains(self.forced).sum() * (1 + FLOAT64_ROUNDING)
        if error > 1e-9 and (constant + packing.value) * (1 - 2 * error) < context.best.target:
            # Only float32's margin stands in the way of a proof, so redo what matters in float64.
            near = largest(densities(gains, pool.integer_costs), 4 * len(packing.places) + 16)
            gains[near] = columns.gains(pool.items[near]) * (1 + FLOAT64_ROUNDING)
        context.cuts.apply(Cut(float(constant), gains))
        return gains, packing
