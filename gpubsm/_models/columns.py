"""What the objectives of the form sum_j w_j * curve(fold of column j) have in common."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from gpubsm._matrices.blocks import Block, DenseBlock, SparseBlock
from gpubsm._matrices.ingest import fits_float32, widened
from gpubsm._matrices.layouts import Dense, Matrix, Sparse
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.computed import FlooredStates
from gpubsm._models.curves import Curve
from gpubsm._models.model import EVALUATIONS_PER_ADD, Estimates, Growing, MatrixModel, Model
from gpubsm._models.states import Columns, States, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import Labels, all_whole, per_target
from gpubsm._support.threads import ThreadPool
from gpubsm._support.tolerances import (
    EPSILON,
    FLOAT32_DRIFT,
    FLOAT32_ROUNDING,
    FLOAT64_DRIFT,
    FLOAT64_ROUNDING,
    FLUSHED,
)
from gpubsm._support.types import NO_ITEMS, Array, Floats, Ints

_LARGEST_TOTAL_WEIGHT = 1e308  # An infinite one would turn an error of 0 into NaN.
_ROW_OVERHEAD_WORK = 30  # What a gain takes beyond its cells.


class _TotalsAround(NamedTuple):
    """What `losses` needs to know of each target, for a set of items."""

    tops: Floats  # The largest entry among the items.
    totals: Floats  # The total with all the items.
    less_top: Floats  # The total without one item that holds the largest entry.


class ColumnModel(MatrixModel):
    """An objective that is the sum over targets of a weight times a curve of the target's total."""

    keeps_whole = False  # Whole entries and weights give whole values.
    linear = False  # Every item adds the same to any set.
    caps: Any = 0.0  # The curve's parameter: one number, or one for each target.

    def __init__(
        self, curve: Curve, matrix: Matrix, weights: Any, labels: tuple[Labels, Labels]
    ) -> None:
        self.curve = curve
        self.matrix = matrix
        self.n_items, n_targets = matrix.shape
        self.labels, self.target_labels = labels
        self.weights_name = name_of(weights)
        self.weights: Floats = target_weights(weights, n_targets, self.target_labels)

        if self.real == np.float32 and not self._fits_float32():
            if not isinstance(matrix, Dense | Sparse):
                raise ValueError(
                    "the features or weights are too extreme for float32; pass float64"
                )
            self.matrix = widened(matrix)
        self.home = self.matrix.home

        with np.errstate(over="ignore", invalid="ignore"):
            self.ceiling = self.value_at(self.highest_totals())
        if not math.isfinite(self.ceiling):
            raise ValueError("the values can overflow float64; scale the entries or weights down")

    def _fits_float32(self) -> bool:
        """Return whether float32 can hold the products of the entries and the weights."""
        scales = [self.matrix.largest]
        positive = self.weights[self.weights > 0]
        if len(positive):
            scales += [positive.min(), positive.max()]
        return fits_float32(scales)

    @property
    def real(self) -> Any:
        """The dtype of states and arithmetic."""
        return self.matrix.dtype

    @property
    def drifts(self) -> bool:
        """Whether a state is rounded once more for each item."""
        return self.curve.adds and not self.linear

    @property
    def similarities(self) -> Similarities | None:
        """The matrix, if its entries are computed from features."""
        return cast(Similarities, self.matrix) if self.matrix.computed else None

    @property
    def stands_in(self) -> bool:
        return self.matrix.stands_in

    @property
    def input_error(self) -> float:
        return float((self.matrix.input_error * self.weights).sum())

    def lift(self, entries: Floats) -> Floats:
        """Return the entries as they are folded."""
        return self.curve.lift.to_total(entries) if self.curve.lift else entries

    def totals(self, items: Ints) -> Floats:
        """Return each target's total: the fold of the items' entries."""
        totals = np.zeros(len(self.weights))
        return self.matrix.fold(self.curve.fold, self.lift, items, totals)

    def highest_totals(self) -> Floats:
        """Return an array of one total that no target can exceed."""
        repeats = max(1, self.n_items) if self.curve.adds else 1
        return self.lift(np.full(1, self.matrix.largest)) * repeats

    def heights(self, totals: Floats) -> Floats:
        """Return each target's value before weighting."""
        return self.curve.value(np, totals, self.caps)

    def heights_at(self, block: Block, totals: Floats) -> Floats:
        """Return `heights` up to a constant, for totals lined up with a block's entries."""
        caps = block.at(self.caps) if np.ndim(self.caps) else self.caps
        return self.curve.value(np, totals, caps)

    def value_at(self, totals: Floats) -> float:
        """Return the value of a set whose targets have these totals."""
        return float((self.weights * self.heights(totals)).sum())

    def value(self, items: Ints) -> float:
        return self.value_at(self.totals(items))

    def state(self, totals: Floats) -> Floats:
        """Return the gain kernel's state at these totals."""
        state = self.curve.state(np, totals, self.caps)
        return state if self.curve.weighted else self.weights * state

    def columns(self, given: Ints) -> Columns:
        """Return the gain kernel's inputs in float64, at the state of the given items."""
        state = self.state(self.totals(given))
        return Columns(matrix=self.matrix, rule=self.curve, weights=self.weights, state=state)

    def start(self, workspace: Workspace) -> Columns:
        """Return the gain kernel's inputs in its own precision, for a workspace's new runs."""
        return workspace.keep(self, lambda: self.columns(workspace.given).cast(self.real))

    def states(self, workspace: Workspace, n_runs: int) -> States:
        if self.matrix.computed:
            return FlooredStates(self.start(workspace), n_runs, workspace)
        return workspace.column_states(self.start(workspace), n_runs)

    def gains(self, given: Ints, items: Ints) -> Floats:
        columns = self.columns(given)
        if self.similarities is None:
            return columns.gains(items)
        one_run = columns.state[None]
        return self.similarities.sweep(items, one_run, columns.weights, ThreadPool())[0]

    def gains_in_order(self, items: Ints) -> Floats:
        columns = self.columns(NO_ITEMS)
        state = columns.state.copy()
        gains = np.empty(len(items))
        for part, block in self.matrix.blocks(items):
            entries = block.entries.astype(np.float64)
            if isinstance(block, SparseBlock):
                gains[part] = _add_sparse_rows(columns, replace(block, entries=entries), state)
            else:
                gains[part] = _add_dense_rows(columns, entries, state)
        return gains

    def seconds_to_score(self, n_items: int) -> float:
        return self.matrix.seconds_to_score(n_items)

    def losses(self, given: Ints, items: Ints, clock: Clock) -> Floats:
        around = self._totals_around(given, items, clock)
        losses = np.empty(len(items))
        for part, block in self.matrix.blocks(items):
            entries = self.lift(block.entries.astype(np.float64))
            holds_top = entries >= block.at(around.tops)
            before = block.at(around.totals)
            after = before
            if self.curve.adds:
                after = before - np.where(holds_top, 0, entries)
            after = np.where(holds_top, block.at(around.less_top), after)
            drops = self.heights_at(block, before) - self.heights_at(block, after)
            losses[part] = block.row_sums(drops * block.at(self.weights))
            clock.check()
        return losses

    def _totals_around(self, given: Ints, items: Ints, clock: Clock) -> _TotalsAround:
        """Fold the items, with and without each target's largest entry.

        That entry is kept apart, since subtracting it from a total could cancel the others.
        """
        n_targets = len(self.weights)
        neutral = 0.0 if self.curve.adds else -np.inf  # It changes no total.
        tops = self.matrix.fold(np.maximum, self.lift, items, np.full(n_targets, -np.inf))

        below_top = self.totals(given)
        n_holders = np.zeros(n_targets)  # How many items hold the largest entry.
        for _, block in self.matrix.blocks(items):
            entries = self.lift(block.entries.astype(np.float64))
            holds_top = entries >= block.at(tops)
            block.fold(np.add, holds_top.astype(np.float64), n_holders)
            block.fold(self.curve.fold, np.where(holds_top, neutral, entries), below_top)
            clock.check()

        tied = n_holders > 1
        if self.curve.adds:
            less_top = below_top + np.where(tied, tops, 0) * (n_holders - 1)
        else:
            less_top = np.where(tied, np.maximum(below_top, tops), below_top)
        totals = self.curve.fold(less_top, np.where(n_holders > 0, tops, neutral))
        return _TotalsAround(tops=tops, totals=totals, less_top=less_top)

    def prepared(self, clock: Clock, memory_limit: int) -> Model:
        return self.with_matrix(self.matrix.prepared(clock, memory_limit))

    def at_hand(self) -> Model:
        return self.with_matrix(self.matrix.at_hand())

    def _find_whole(self) -> bool:
        return self.keeps_whole and all_whole(self.weights) and self.matrix.whole

    def _find_estimates(self) -> Estimates:
        cell_work = self.matrix.cell_work + self.curve.extra_work
        row_work = _ROW_OVERHEAD_WORK + self.matrix.row_cells * cell_work
        return Estimates(
            row_work=row_work,
            add_work=Growing(EVALUATIONS_PER_ADD * row_work),
            state_bytes=Growing(len(self.weights) * np.dtype(self.real).itemsize),
            error=self._relative_error(),
            absolute_error=Growing(self._absolute_error()),
        )

    def _relative_error(self) -> Growing:
        """Bound the rounding of a gain: in short sums, in the sum of those, and in its state."""
        single = self.real == np.float32
        short_sums = FLOAT32_ROUNDING if single else FLOAT64_ROUNDING
        long_sum = EPSILON / 2 * self.matrix.longest_sum
        drift = FLOAT32_DRIFT if single else FLOAT64_DRIFT
        return Growing(base=short_sums + long_sum, per_item=drift if self.drifts else 0.0)

    def _absolute_error(self) -> float:
        """Bound how far inexact and vanishing entries can move a value."""
        matrix = self.matrix
        with np.errstate(over="ignore"):
            total_weight = min(float(self.weights.sum()), _LARGEST_TOTAL_WEIGHT)
        error = matrix.entry_error * self.ceiling + matrix.underflow * total_weight
        if self.real == np.float32 and matrix.largest > 0:
            # A GPU can flush each cell before and after weighting. A steep curve magnifies that.
            lost = max(FLUSHED, float(self.curve.value(np, FLUSHED, np.inf)))
            error += lost * self.n_items * (total_weight + len(self.weights))
        return error


def column_model(model: Model) -> ColumnModel | None:
    """Return the model if it is a single column-wise objective."""
    return model if isinstance(model, ColumnModel) else None


def column_terms(model: Model) -> list[ColumnModel]:
    """Return the column-wise parts of a mixture, or of a model that is its own only part."""
    return [part for _, part in model.terms if isinstance(part, ColumnModel)]


def target_weights(weights: Any, n_targets: int, target_labels: Labels) -> Floats:
    """Return the caller's weights, checked and in the targets' order. None means all ones."""
    if weights is None:
        return np.ones(n_targets)
    return per_target(weights, "weights", n_targets, target_labels)


def name_of(weights: Any) -> str | None:
    """Return the name that the caller's weights carry, as a pandas Series does."""
    name = getattr(weights, "name", None)
    return name if isinstance(name, str) else None


def _add_dense_rows(columns: Columns, rows: Floats, state: Floats) -> Floats:
    """Add the rows to `state` one after another, in place, and return their gains."""
    assert columns.rule.update is not None
    gains = np.empty(len(rows))
    current = state
    for place, row in enumerate(rows):
        gains[place] = columns.cells(DenseBlock(row), current).sum()
        current = columns.rule.update(np, row, current)
    state[:] = current
    return gains


def _add_sparse_rows(columns: Columns, block: SparseBlock, state: Floats) -> Floats:
    """Do the same for sparse rows, in rounds that each update many targets at once."""
    assert columns.rule.update is not None
    states_met = np.empty_like(block.entries)
    for places in _rounds(block):
        targets = block.targets[places]
        before = state[targets]
        states_met[places] = before
        state[targets] = columns.rule.update(np, block.entries[places], before)
    return block.row_sums(columns.cells(block, states_met))


def _rounds(block: SparseBlock) -> list[Array]:
    """Split the places of a block's entries so that round r has the r-th entry of each target."""
    by_target = np.argsort(block.targets, kind="stable")
    # In that order: whether an entry has the same target as the one before, and a last False.
    repeats = np.diff(block.targets[by_target], prepend=-1, append=-1) == 0
    rounds = []
    places = np.flatnonzero(~repeats[:-1])
    while len(places):
        rounds.append(by_target[places])
        following = places + 1
        places = following[repeats[following]]
    return rounds
