"""The held entries in the form that the compiled code takes. Items go by their place in it."""

import numpy as np

from gpubsm._matrices.blocks import SparseBlock
from gpubsm._matrices.layouts import Sparse
from gpubsm._models.columns import ColumnModel
from gpubsm._models.coverage import CoverageModel
from gpubsm._problem.problem import Problem
from gpubsm._search.reduce.floors import Floors
from gpubsm._search.reduce.reduced_loops import Reduced
from gpubsm._support.machine import slices
from gpubsm._support.types import Floats, Ints


def lifted(model: ColumnModel, held: Sparse) -> Floats:
    """The entries in float64: weighted where a target takes its best, or as its curve adds them."""
    entries = np.empty(held.n_cells)
    for part in slices(held.n_cells, 1 << 16):
        entries[part] = held.entries[part]
        if isinstance(model, CoverageModel):
            entries[part] = model.weights[held.targets[part]]
        elif not model.curve.adds:
            entries[part] *= model.weights[held.targets[part]]
        elif model.curve.lift:
            entries[part] = np.minimum(model.lift(entries[part]), model.curve.lift.ample_total)
    return entries


def lifted_base(model: ColumnModel, totals: Floats) -> Floats:
    if model.curve.adds:
        return np.minimum(totals, model.curve.lift.ample_total) if model.curve.lift else totals
    return model.weights * totals


class Reduction:
    """Its values are merits, as `Incumbent` counts them."""

    def __init__(self, floors: Floors, problem: Problem) -> None:
        model, held = floors.model, floors.held
        self.model, self.items, self.curve = (
            model,
            floors.items,
            (model.curve.code if model.curve.adds else None),
        )
        self.curved, n_targets = self.curve is not None, held.shape[1]
        offsets, entries = np.append(held.offsets[self.items], held.n_cells), lifted(model, held)
        self.rows = Sparse(offsets, held.targets, entries, n_targets, 0.0)
        base, caps = lifted_base(model, floors.totals), np.zeros(n_targets) + model.caps
        if not self.curved:
            tops = base.copy()
            np.maximum.at(tops, held.targets, entries)
            scales = tops - base
        else:
            sums = np.bincount(held.targets, entries, n_targets).astype(np.float64)
            scales = 0.1 * sums / np.maximum(np.bincount(held.targets, minlength=n_targets), 1)
            tops = np.ones(n_targets) if self.model.curve.capped else base + sums
        integer_costs = problem.integer_costs[self.items]
        totals = np.sort(integer_costs).cumsum(dtype=np.float64)
        most = max(1, int(np.searchsorted(totals, problem.budget_left * (1 + 1e-9), "right")))
        additions = min(n_targets, 512) + 16 + n_targets / 256 + self.rows.longest_sum
        rounding = 2.0**-53 * (additions + most * (8 if self.curved else 1))
        self.record = Reduced(
            len(self.items),
            n_targets,
            offsets,
            held.targets.view(np.uint32),
            entries,
            integer_costs,
            problem.budget_left,
            most,
            rounding,
            problem.least_price,
            base,
            tops,
            scales,
            model.weights,
            caps,
            np.zeros(1, np.int64),
        )

    @property
    def reach(self) -> float:
        """How far a level may fall in one period of a descent, as a part of its scale.

        A short reach leaves fewer entries to sweep, but not where a target's are all equal.
        """
        return 1.0 if isinstance(self.model, CoverageModel) else 0.15

    def places(self, items: Ints) -> Ints:
        return np.searchsorted(self.items, items)

    def only(self, places: Ints) -> Reduced:
        """With fewer items, numbered anew."""
        block, offsets = self.rows.block(places), np.append(0, self.rows.lengths(places).cumsum())
        return self.record._replace(
            n_items=len(places),
            offsets=offsets,
            targets=block.targets.view(np.uint32),
            entries=block.entries,
            integer_costs=self.record.integer_costs[places],
        )

    def totals(self, places: Ints) -> Floats:
        return self.rows.fold(self.model.curve.fold, np.asarray, places, self.record.base.copy())

    def value(self, places: Ints) -> float:
        totals = self.totals(places)
        return float(
            (self.model.weights * self.model.heights(totals) if self.curved else totals).sum()
        )

    def start_levels(self, places: Ints) -> Floats:
        """Levels from which the descent is short, given a good set."""
        totals, record = self.totals(places), self.record
        if self.curved:
            capped = self.model.curve.capped
            return np.where(totals >= record.caps, 0.5, 0.0) if capped else totals + record.scales
        seconds, block = record.base.copy(), self.rows.block(places)
        assert isinstance(block, SparseBlock)
        best = block.entries == block.at(totals)
        np.maximum.at(seconds, block.targets[~best], block.entries[~best])
        tied = np.bincount(block.targets[best], minlength=len(totals)) > 1
        return np.where(tied, totals, (totals + seconds) / 2)

    def dual_levels(self, levels: Floats) -> Floats:
        """The same levels as `duals.py` counts them."""
        if self.curved:
            return levels if self.model.curve.capped else self.model.heights(levels)
        return levels / np.where(self.model.weights > 0, self.model.weights, 1)
