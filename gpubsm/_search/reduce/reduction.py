"""The held entries in the form that compiled loops take. Importing this loads Numba."""

import numpy as np

from gpubsm._matrices.layouts import Sparse
from gpubsm._models.columns import ColumnModel
from gpubsm._models.curves import COVER
from gpubsm._problem.state import SearchState
from gpubsm._search.reduce.floors import Floors
from gpubsm._search.reduce.reduced_loops import SUM_BLOCK, Rows, Targets
from gpubsm._support.machine import slices
from gpubsm._support.tolerances import CURVE_OPERATIONS, EPSILON, EXTRA_OPERATIONS
from gpubsm._support.types import Floats, Ints

_ENTRIES_AT_ONCE = 1 << 16  # So that temporaries stay small.
_SCALE_PART = 0.1  # Of a target's mean entry: the least stride of its tangent.
# How far a multiplier may fall in one period of a descent, as a part of its scale. A short fall
# leaves fewer entries to sweep, but not in coverage, where a target's entries are all equal.
_MOST_FALL = 0.15


def folded_entries(model: ColumnModel, held: Sparse) -> Floats:
    """Return the entries in float64: as a curve adds them, or weighted if the best one counts."""
    curve = model.curve
    entries = np.empty(held.n_cells)
    for part in slices(held.n_cells, _ENTRIES_AT_ONCE):
        entries[part] = 1.0 if curve is COVER else held.entries[part]
        if not curve.adds:
            entries[part] *= model.weights[held.targets[part]]
        elif curve.lift:
            entries[part] = np.minimum(curve.lift.to_total(entries[part]), curve.lift.ample_total)
    return entries


def folded_totals(model: ColumnModel, totals: Floats) -> Floats:
    """Return totals on the scale of `folded_entries`."""
    curve = model.curve
    if not curve.adds:
        return model.weights * totals
    return np.minimum(totals, curve.lift.ample_total) if curve.lift else totals


class Reduction:
    """The reduced problem. Items go by their place in `items`, and its values are net values."""

    def __init__(self, floors: Floors, state: SearchState) -> None:
        held = floors.held
        problem = state.problem
        self.model = floors.model
        self.items = floors.items
        self.adds = self.model.curve.adds
        self.curve_code = self.model.curve.code if self.adds else None
        self.most_fall = 1.0 if self.model.curve is COVER else _MOST_FALL

        offsets = np.append(held.offsets[self.items], held.n_cells)
        entries = folded_entries(self.model, held)
        self.matrix = Sparse(offsets, held.targets, entries, floors.n_targets, 0.0)
        self.targets = self._describe_targets(folded_totals(self.model, floors.totals))
        constraints = problem.constraints[self.items]
        most_items = max(1, constraints.most_items(problem.budget_left))
        self.rows = Rows(
            n_items=len(self.items),
            offsets=offsets,
            targets=held.targets.view(np.uint32),
            entries=entries,
            integer_costs=constraints.integer_costs,
            budget=problem.budget_left,
            most_items=most_items,
            least_price=state.least_price,
            rounding=self._rounding(most_items),
            stop=np.zeros(1, np.int64),
        )

    @property
    def n_entries(self) -> int:
        return self.matrix.n_cells

    def places(self, items: Ints) -> Ints:
        return np.searchsorted(self.items, items)

    def rows_of(self, places: Ints) -> Rows:
        """Return the rows of fewer items, which are numbered anew."""
        block = self.matrix.block(places)
        return self.rows._replace(
            n_items=len(places),
            offsets=np.append(0, self.matrix.lengths(places).cumsum()),
            targets=block.targets.view(np.uint32),
            entries=block.entries,
            integer_costs=self.rows.integer_costs[places],
        )

    def totals(self, places: Ints) -> Floats:
        bases = self.targets.bases.copy()
        return self.matrix.fold(self.model.curve.fold, np.asarray, places, bases)

    def value(self, places: Ints) -> float:
        totals = self.totals(places)
        if self.adds:
            totals = self.model.weights * self.model.heights(totals)
        return float(totals.sum())

    def first_multipliers(self, places: Ints) -> Floats:
        """Return multipliers from which the descent is short, given a good set."""
        totals = self.totals(places)
        if self.model.curve.capped:
            return np.where(totals >= self.targets.caps, 0.5, 0.0)
        if self.adds:
            return totals + self.targets.scales
        # Between its best two entries, exactly one of the set's items gains at a target.
        block = self.matrix.block(places)
        is_best = block.entries == block.at(totals)
        seconds = self.targets.bases.copy()
        np.maximum.at(seconds, block.targets[~is_best], block.entries[~is_best])
        tied = np.bincount(block.targets[is_best], minlength=len(totals)) > 1
        return np.where(tied, totals, (totals + seconds) / 2)

    def _describe_targets(self, bases: Floats) -> Targets:
        n_targets = len(bases)
        targets = self.matrix.targets
        entries = self.matrix.entries
        if self.adds:
            sums = np.bincount(targets, entries, n_targets).astype(np.float64)
            counts = np.maximum(np.bincount(targets, minlength=n_targets), 1)
            scales = _SCALE_PART * sums / counts
            highest = np.ones(n_targets) if self.model.curve.capped else bases + sums
        else:
            highest = bases.copy()
            np.maximum.at(highest, targets, entries)
            scales = highest - bases
        return Targets(
            n_targets=n_targets,
            bases=bases,
            weights=self.model.weights,
            caps=np.zeros(n_targets) + self.model.caps,
            highest_multipliers=highest,
            scales=scales,
        )

    def _rounding(self, most_items: int) -> float:
        """Count the roundings in a row behind one bound: the constant, a gain and the knapsack."""
        n_targets = self.targets.n_targets
        for_constant = min(n_targets, SUM_BLOCK) + 2 * n_targets / SUM_BLOCK
        for_knapsack = most_items * (CURVE_OPERATIONS if self.adds else 1)
        count = for_constant + self.matrix.longest_sum + for_knapsack + EXTRA_OPERATIONS
        return count * EPSILON / 2
