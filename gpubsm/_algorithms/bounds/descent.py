"""Tight upper bounds: the best cut that a search over the objective's overestimates finds."""

from __future__ import annotations

import numpy as np

from gpubsm._algorithms.bounds.duals import Dual
from gpubsm._algorithms.bounds.knapsack import Cut, Packing, densities, largest, pack
from gpubsm._algorithms.incumbent import Search
from gpubsm._backends.protocol import Pool
from gpubsm._models.states import FIRST_RUN, Columns, ColumnStates
from gpubsm._objectives.base import FLOAT64_ROUNDING
from gpubsm._support.types import Floats, Ints

_PREFIXES = 12
_MIXING_STEPS = 100

_MOMENTUM = 0.7
_PATIENCE = 20  # Steps without progress before the step is halved.
_SMALLEST_STEP = 2e-3
_NEARLY_TIGHT = 0.998
_STEPS_PER_SWEEP = 10
_STEP_OVERHEAD = 2e5  # The work of one step's NumPy calls.


def tighten_bound(search: Search, work: float) -> None:
    search.clock.begin("bound")
    if search.descent is None and (dual := search.backend.objective._dual()):
        search.descent = _Descent(search, dual)
    if search.descent is None:
        bound_by_prefixes(search, fresh=not search.objective._costly)
    else:
        search.descent.run(work)


def bound_by_prefixes(search: Search, fresh: bool) -> None:
    """Any objective: cuts at prefixes of the best set, and their best convex combination.

    Unless `fresh`, only the gains that are already known are used.
    """
    backend, pool, items = search.backend, search.pool, search.items
    states = backend.objective._new_states(backend, 1)
    cuts = [search.cut, search.cut_at(search.base_value, 0, pool.gains)]
    stops = set(np.linspace(0, len(items), _PREFIXES + 1).round().astype(int).tolist())
    for size in range(1, len(items) + 1):
        search.clock.check(size / len(items))
        states.add(FIRST_RUN, items[size - 1 : size])
        if size in stops and not search.satisfied:
            gains, rest = np.zeros(len(pool)), ~np.isin(pool.items, items[:size])
            if rest.any():
                others = pool.items[rest]
                gains[rest] = backend.sweep(states, others) if fresh else states.ceilings(others)
                if fresh:
                    backend.watch(pool.items, gains, pool.gains, search.tolerance)
            gains = np.minimum(gains, pool.gains)
            cuts.append(search.cut_at(search.score(items[:size]), size, gains))
            search.apply(cuts[-1])

    constants, table = np.array([c.constant for c in cuts]), np.array([c.gains for c in cuts])
    shares = np.full(len(cuts), 1 / len(cuts))
    for step in range(min(_MIXING_STEPS, 4 * len(pool))):
        if search.satisfied:
            return
        search.clock.check()
        cut = Cut(float(shares @ constants), np.einsum("k,ki->i", shares, table))
        bound, packing = search.apply(cut), pack(cut.gains, pool, search.room)
        # Multiplicative weights: favour the cuts that rate this packing lowest.
        ratings = constants + (table[:, packing.places] * packing.fractions).sum(axis=1)
        shares *= np.exp(
            np.clip((1 - ratings / max(bound, 1e-300)) * 20 / (1 + step) ** 0.5, -1, 1)
        )
        shares /= shares.sum()


class _Descent:
    """Projected subgradient steps on the levels of a `Dual`.

    Most steps see only a core of dense items. Regular sweeps over all items give the valid bounds,
    and bring in the items that the core lacked.
    """

    def __init__(self, search: Search, dual: Dual) -> None:
        self.search, self.dual, self.backend = search, dual, search.backend
        include = search.problem.include
        self.lowest, self.forced = dual.given(include)
        start = dual.start(np.concatenate([include, search.items]))
        self.levels = np.clip(start, self.lowest, dual.highest)
        self.direction = np.zeros_like(self.levels)
        self.step, self.stalled, self.best = 1.0, 0, np.inf
        self.work = 0.0
        sweep_work = len(search.pool) * self.backend.objective._row_work
        self.in_core = np.full(len(search.pool), sweep_work < 2 * _STEP_OVERHEAD)

    def run(self, work: float) -> None:
        """Each call goes on from where the last one ended."""
        search, pool, in_core = self.search, self.search.pool, self.in_core
        self.work, self.step = 0.0, min(1.0, max(2 * self.step, 8 * _SMALLEST_STEP))
        if search.ratio > _NEARLY_TIGHT:  # Full steps aim at the value, and can now reach it.
            self.step = 1.0
        most_steps = min(3000, 40 + 4 * (len(pool) + len(self.levels)))
        core = pool[in_core]
        best_levels, steps = self.levels, 0
        while True:
            gains, packing = self._certify(best_levels)
            exhausted = self.work > work or steps >= most_steps or self.step < _SMALLEST_STEP
            if search.satisfied or exhausted:
                return
            if not in_core[packing.places].all():
                in_core[largest(densities(gains, pool.ticks), 2 * len(packing.places) + 16)] = True
                core = pool[in_core]
                # The core's optimum has risen, so its earlier values are no measure of progress.
                self.best = max(self.best, self._evaluate(best_levels, core)[0] if steps else 0)
            lowest = np.inf
            for _ in range(_STEPS_PER_SWEEP):
                search.clock.check(max(self.work / work, steps / most_steps))
                bound, columns, packing = self._evaluate(self.levels, core)
                if bound < lowest:
                    lowest, best_levels = bound, self.levels
                steps += 1
                if bound < search.target:
                    break
                self._move(bound, columns, core.items[packing.places], packing.fractions)

    def _gains(self, columns: Columns, items: Ints) -> Floats:
        self.work += len(items) * self.backend.objective._row_work
        states = self.backend.column_states(columns.cast(self.dual.real), 1)
        return self.backend.sweep(states, items)

    def _evaluate(self, levels: Floats, core: Pool) -> tuple[float, Columns, Packing]:
        constant, columns = self.dual.at(levels)
        if len(self.forced):
            constant += self._gains(columns, self.forced).sum()
        packing = pack(self._gains(columns, core.items), core, self.search.room)
        return constant + packing.value, columns, packing

    def _move(self, bound: float, columns: Columns, items: Ints, fractions: Floats) -> None:
        progress = min(1e-6 * bound, 1e-3 * (bound - self.search.value))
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
            stride *= self.step * (bound - self.search.value) / descent
            self.levels = np.clip(levels + stride, self.lowest, dual.highest)
        else:
            self.step /= 2

    def _certify(self, levels: Floats) -> tuple[Floats, Packing]:
        """Turn levels into a cut that holds for every item, whatever the kernel's rounding."""
        search, pool, objective = self.search, self.search.pool, self.backend.objective
        constant, columns = self.dual.at(levels)
        error = objective._error(0)
        gains = self._gains(columns, pool.items) * (1 + error)
        packing = pack(gains, pool, search.room)
        constant = constant * (1 + 1e-14) + 2 * search.absolute_error
        exact = ColumnStates(columns, 1, search.clock)
        if len(self.forced):
            constant += exact.sweep(FIRST_RUN, self.forced).sum() * (1 + FLOAT64_ROUNDING)
        if error > 1e-9 and (constant + packing.value) * (1 - 2 * error) < search.target:
            # Only float32's margin stands in the way of a proof, so redo what matters in float64.
            near = largest(densities(gains, pool.ticks), 4 * len(packing.places) + 16)
            gains[near] = exact.sweep(FIRST_RUN, pool.items[near])[0] * (1 + FLOAT64_ROUNDING)
        search.apply(Cut(float(constant), gains))
        return gains, packing
