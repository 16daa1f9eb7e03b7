"""The held entries in the form that compiled loops take. Importing this loads Numba."""

from typing import Any, NamedTuple

import numpy as np

from gpubsm._backends.cpu.limits import limit_rows
from gpubsm._matrices.layouts import Sparse
from gpubsm._models.column_sum import Term
from gpubsm._models.columns import ColumnModel
from gpubsm._models.curves import COVER
from gpubsm._models.limits import Limits
from gpubsm._problem.state import SearchState
from gpubsm._search.reduce.floors import Floors
from gpubsm._search.reduce.reduced_loops import SUM_BLOCK, Curves, Entries, Reduced, Rows, Targets
from gpubsm._search.reduce.sum_floors import SumFloors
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


class Multipliers(NamedTuple):
    """Those of all the targets, and of all the problem's limits."""

    targets: Floats
    limits: Floats

    def as_hints(self, limits: Limits | None) -> Floats:
        """Return them as a node holds them, in a problem with only some of the limits."""
        return np.append(self.targets, self.limits[limits.numbers] if limits else [])


class _Part(NamedTuple):
    """One term of the reduced problem, with its targets numbered from 0."""

    term: Term
    matrix: Sparse
    bases: Floats

    def totals(self, places: Ints) -> Floats:
        return self.matrix.fold(self.term.model.curve.fold, np.asarray, places, self.bases.copy())

    def value(self, places: Ints) -> float:
        model = self.term.model
        totals = self.totals(places)
        if model.curve.adds:
            return self.term.factor * model.value_at(totals)
        return float(totals.sum())

    def ranges(self) -> tuple[Floats, Floats]:
        """Return each target's highest useful multiplier, and the scale of its steps."""
        curve = self.term.model.curve
        n_targets = len(self.bases)
        targets = self.matrix.targets
        entries = self.matrix.entries
        if not curve.adds:
            highest = self.bases.copy()
            np.maximum.at(highest, targets, entries)
            return highest, highest - self.bases
        sums = np.bincount(targets, entries, n_targets).astype(np.float64)
        counts = np.maximum(np.bincount(targets, minlength=n_targets), 1)
        highest = np.ones(n_targets) if curve.capped else self.bases + sums
        return highest, _SCALE_PART * sums / counts

    def first_multipliers(self, places: Ints, scales: Floats) -> Floats:
        model = self.term.model
        totals = self.totals(places)
        if model.curve.capped:
            return np.where(totals >= model.caps, 0.5, 0.0)
        if model.curve.adds:
            return totals + scales
        # Between its best two entries, exactly one of the set's items gains at a target.
        block = self.matrix.block(places)
        is_best = block.entries == block.at(totals)
        seconds = self.bases.copy()
        np.maximum.at(seconds, block.targets[~is_best], block.entries[~is_best])
        tied = np.bincount(block.targets[is_best], minlength=len(totals)) > 1
        return np.where(tied, totals, (totals + seconds) / 2)


class Reduction:
    """The reduced problem. Items go by their place in `items`, and its values are net values."""

    def __init__(self, floors: SumFloors, state: SearchState) -> None:
        problem = state.problem
        objective = floors.objective
        self.objective = objective
        self.items = floors.items
        self._parts = [_part_of(term, term_floors) for term, term_floors in floors.by_term]
        self.targets = self._describe_targets()
        self.curves = self._describe_curves() if objective.has_curves else None

        best = [part for part in self._parts if not part.term.model.curve.adds]
        sums = [part for part in self._parts if part.term.model.curve.adds]
        only_covers = all(part.term.model.curve is COVER for part in best)
        self.most_fall = 1.0 if only_covers else _MOST_FALL

        knapsack = problem.knapsack[self.items]
        self.limits = problem.limits_among(self.items)
        self.n_problem_limits = problem.limits.n_limits if problem.limits else 0
        most_items = knapsack.most_items(problem.budget_left)
        if self.limits:
            most_items = min(most_items, self.limits.most_items)
        most_items = max(1, most_items)
        self.rows = Rows(
            n_items=len(self.items),
            best=_side_by_side(best, len(self.items)),
            sums=_side_by_side(sums, len(self.items)),
            values=objective.values[self.items],
            constant=objective.constant(problem.include),
            cancelled=2 * objective.offset,  # The offset, and as much in distances.
            integer_costs=knapsack.integer_costs,
            budget=problem.budget_left,
            most_items=most_items,
            least_price=state.least_price,
            rounding=self._rounding(most_items),
            stop=np.zeros(1, np.int64),
        )
        self.reduced = self._reduced(self.rows, self.limits)

    @property
    def n_entries(self) -> int:
        """The number of entries, among which an item's own value counts as one."""
        n_values = len(self.items) if self.objective.modular else 0
        return n_values + sum(part.matrix.n_cells for part in self._parts)

    def places(self, items: Ints) -> Ints:
        return np.searchsorted(self.items, items)

    def pattern(self) -> Any:
        """Return a CSR array of (items, targets), with a 1 for each entry."""
        from scipy.sparse import csr_array

        shape = len(self.items), self.targets.n_targets
        best, sums = (
            csr_array((np.ones(len(rows.targets)), rows.targets, rows.offsets), shape)
            for rows in (self.rows.best, self.rows.sums)
        )
        return best + sums

    def on_fewer_items(self, places: Ints) -> tuple[Reduced, Limits | None]:
        """Return the problem of fewer items, which are numbered anew, and the limits on those."""
        rows = self.rows._replace(
            n_items=len(places),
            best=_some_rows(self.rows.best, places),
            sums=_some_rows(self.rows.sums, places),
            values=self.rows.values[places],
            integer_costs=self.rows.integer_costs[places],
        )
        limits = self.limits.among(places) if self.limits else None
        return self._reduced(rows, limits), limits

    def value(self, places: Ints) -> float:
        own_values = self.rows.constant + float(self.rows.values[places].sum())
        return own_values + sum(part.value(places) for part in self._parts)

    def first_multipliers(self, places: Ints) -> Multipliers:
        """Return multipliers from which the descent is short, given a good set."""
        multipliers = np.empty(self.targets.n_targets)
        for part in self._parts:
            targets = part.term.targets
            multipliers[targets] = part.first_multipliers(places, self.targets.scales[targets])
        return Multipliers(targets=multipliers, limits=np.zeros(self.n_problem_limits))

    def _reduced(self, rows: Rows, limits: Limits | None) -> Reduced:
        targets = self.targets
        if limits:
            targets = targets._replace(
                n_multipliers=targets.n_targets + limits.n_limits,
                highest_multipliers=np.append(
                    targets.highest_multipliers, np.full(limits.n_limits, np.inf)
                ),
            )
        return Reduced(rows=rows, targets=targets, curves=self.curves, limits=limit_rows(limits))

    def _describe_targets(self) -> Targets:
        n_targets = self.objective.n_targets
        bases = np.empty(n_targets)
        highest = np.empty(n_targets)
        scales = np.empty(n_targets)
        for part in self._parts:
            targets = part.term.targets
            bases[targets] = part.bases
            highest[targets], scales[targets] = part.ranges()
        return Targets(
            n_targets=n_targets,
            n_multipliers=n_targets,
            n_best=self.objective.n_best,
            bases=bases,
            highest_multipliers=highest,
            scales=scales,
        )

    def _describe_curves(self) -> Curves:
        n_targets = self.objective.n_targets
        codes = np.empty(n_targets, np.int64)
        weights = np.empty(n_targets)
        caps = np.empty(n_targets)
        for factor, model, targets in self.objective.terms:
            codes[targets] = model.curve.code
            weights[targets] = factor * model.weights
            caps[targets] = model.caps
        return Curves(codes=codes, weights=weights, caps=caps)

    def _rounding(self, most_items: int) -> float:
        """Count the roundings in a row behind one bound: the constant, a gain and the knapsack."""
        objective = self.objective
        n_targets = objective.n_targets
        for_constant = min(n_targets, SUM_BLOCK) + 2 * n_targets / SUM_BLOCK
        if objective.modular:  # Each value is a sum, and those of the items fixed in are added up.
            for_constant += len(objective.modular) + most_items
        for_gain = sum(part.matrix.longest_sum for part in self._parts)
        for_knapsack = most_items * (CURVE_OPERATIONS if objective.has_curves else 1)
        return (for_constant + for_gain + for_knapsack + EXTRA_OPERATIONS) * EPSILON / 2


def _part_of(term: Term, floors: Floors) -> _Part:
    held = floors.held
    entries = folded_entries(term.model, held)
    bases = folded_totals(term.model, floors.totals)
    if not term.model.curve.adds:  # Best entries carry their weights, and so the factor.
        entries *= term.factor
        bases = term.factor * bases
    offsets = np.append(held.offsets[floors.items], held.n_cells)
    matrix = Sparse(offsets, held.targets, entries, floors.n_targets, 0.0)
    return _Part(term=term, matrix=matrix, bases=bases)


def _side_by_side(parts: list[_Part], n_items: int) -> Entries:
    """Join the parts' rows, with their targets numbered as in the whole sum."""
    if len(parts) == 1 and parts[0].term.targets.start == 0:
        only = parts[0].matrix
        return Entries(only.offsets, only.targets.view(np.uint32), only.entries)

    offsets = np.zeros(n_items + 1, np.int64)
    for part in parts:
        offsets += part.matrix.offsets
    targets = np.empty(offsets[-1], np.uint32)
    entries = np.empty(offsets[-1])
    filled_to = offsets[:-1].copy()
    for part in parts:
        matrix = part.matrix
        lengths = np.diff(matrix.offsets)
        # The entries of one row all move by the same distance.
        places = np.repeat(filled_to - matrix.offsets[:-1], lengths)
        places += np.arange(matrix.n_cells)
        targets[places] = matrix.targets + part.term.targets.start
        entries[places] = matrix.entries
        filled_to += lengths
    return Entries(offsets, targets, entries)


def _some_rows(rows: Entries, places: Ints) -> Entries:
    matrix = Sparse(rows.offsets, rows.targets, rows.entries, n_targets=0, largest=0.0)
    block = matrix.block(places)
    return Entries(np.append(0, matrix.lengths(places).cumsum()), block.targets, block.entries)
