"""What the objectives of the form sum_j w_j * curve(fold of column j) have in common."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._matrices.blocks import Block, DenseBlock, SparseBlock
from gpubsm._matrices.ingest import fits_float32, widened
from gpubsm._matrices.layouts import Dense, Matrix, Sparse
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.computed import FlooredStates
from gpubsm._models.curves import Curve
from gpubsm._models.model import FLOAT32_ROUNDING, FLOAT64_ROUNDING, Estimates, Growing, Model
from gpubsm._models.states import Columns, States, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import Labels, all_whole, per_target
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import NO_ITEMS, Array, Floats, Ints

_FLUSHED = 1e-36  # Well above the float32 numbers that a GPU may take for 0.


class ColumnModel(Model):
    """An objective that is the sum over targets of a weight times a curve of the target's total."""

    keeps_whole = False  # Whole entries and weights give whole values.
    linear = False  # Every item adds the same to any set.
    caps: Any = 0.0  # The curve's parameter: one number, or one for each target.

    def __init__(
        self, curve: Curve, matrix: Matrix, weights: Any, labels: tuple[Labels, Labels]
    ) -> None:
        self.curve = curve
        self.n_items, n_targets = matrix.shape
        self.labels, self.target_labels = labels
        name = getattr(weights, "name", None)
        self.weights_name = name if isinstance(name, str) else None
        self.weights: Floats = np.ones(n_targets)
        scales = [matrix.largest]
        if weights is not None:
            self.weights = per_target(weights, "weights", n_targets, labels[1])
            positive = self.weights[self.weights > 0]
            scales += [positive.min(), positive.max()] if len(positive) else []
        self.matrix = matrix
        if self.real == np.float32 and not fits_float32(scales):
            if not isinstance(matrix, Dense | Sparse):
                raise ValueError(
                    "the features or weights are too extreme for float32; pass float64"
                )
            self.matrix = widened(matrix)
        self.home = self.matrix.home
        with np.errstate(over="ignore", invalid="ignore"):
            self.ceiling = float((self.weights * self.heights(self.highest_totals())).sum())
        if not math.isfinite(self.ceiling):
            raise ValueError("the values can overflow float64; scale the entries or weights down")

    def highest_totals(self) -> Floats:
        """Return an array of one total that no target can exceed."""
        repeats = max(1, self.n_items) if self.curve.adds else 1
        return self.lift(np.full(1, self.matrix.largest)) * repeats

    def lift(self, entries: Floats) -> Floats:
        """Return the entries as they are folded."""
        return self.curve.lift.to_total(entries) if self.curve.lift else entries

    def heights(self, totals: Floats) -> Floats:
        """Return each target's value before weighting."""
        return self.curve.value(np, totals, self.caps)

    def heights_at(self, block: Block, totals: Floats) -> Floats:
        """Return the same up to a constant, for totals that are lined up with a block's entries."""
        caps = block.at(self.caps) if np.ndim(self.caps) else self.caps
        return self.curve.value(np, totals, caps)

    def state(self, totals: Floats) -> Floats:
        """Return the gain kernel's state at these totals."""
        state = self.curve.state(np, totals, self.caps)
        return state if self.curve.weighted else self.weights * state

    @property
    def drifts(self) -> bool:
        """Whether a state is rounded once more for each item."""
        return self.curve.adds and not self.linear

    @property
    def real(self) -> Any:
        """The dtype of states and arithmetic."""
        return self.matrix.dtype

    def totals(self, items: Ints) -> Floats:
        return self.matrix.fold(self.curve.fold, self.lift, items, np.zeros(len(self.weights)))

    def columns(self, given: Ints) -> Columns:
        """In float64."""
        return Columns(self.matrix, self.curve, self.weights, self.state(self.totals(given)))

    def start(self, workspace: Workspace) -> Columns:
        return workspace.keep(self, lambda: self.columns(workspace.given).cast(self.real))

    def states(self, workspace: Workspace, n_runs: int) -> States:
        if self.matrix.computed:
            return FlooredStates(self.start(workspace), n_runs, workspace)
        return workspace.column_states(self.start(workspace), n_runs)

    def gains(self, given: Ints, items: Ints) -> Floats:
        columns = self.columns(given)
        if isinstance(self.matrix, Similarities):
            return self.matrix.sweep(items, columns.state[None], columns.weights, ThreadPool())[0]
        return columns.gains(items)

    def value(self, items: Ints) -> float:
        return float((self.weights * self.heights(self.totals(items))).sum())

    def gains_in_order(self, items: Ints) -> Floats:
        columns = self.columns(NO_ITEMS)
        rule, state = columns.rule, columns.state.copy()
        assert rule.update is not None
        gains = np.empty(len(items))
        for part, block in self.matrix.blocks(items):
            entries = block.entries.astype(np.float64)
            if isinstance(block, SparseBlock):
                before = np.empty_like(entries)
                for places in _rounds(block):
                    targets = block.targets[places]
                    before[places] = met = state[targets]
                    state[targets] = rule.update(np, entries[places], met)
                gains[part] = block.row_sums(columns.cells(replace(block, entries=entries), before))
            else:
                for row, entry in enumerate(entries, part.start):
                    gains[row] = columns.cells(DenseBlock(entry), state).sum()
                    state = rule.update(np, entry, state)
        return gains

    def seconds_to_score(self, n_items: int) -> float:
        return self.matrix.seconds_to_score(n_items)

    def losses(self, given: Ints, items: Ints, clock: Clock) -> Floats:
        """A target's largest entry is kept apart, as subtracting it could cancel the others."""
        matrix, n_targets = self.matrix, len(self.weights)
        tops = matrix.fold(np.maximum, self.lift, items, np.full(n_targets, -np.inf))
        others, holders = self.totals(given), np.zeros(n_targets)
        neutral = -np.inf if not self.curve.adds else 0.0
        for _, block in matrix.blocks(items):
            entries = self.lift(block.entries.astype(np.float64))
            holds = entries >= block.at(tops)
            block.fold(np.add, holds.astype(np.float64), holders)
            block.fold(self.curve.fold, np.where(holds, neutral, entries), others)
            clock.check()
        # The totals with all the holders of the largest entry but one, and with all of them.
        if not self.curve.adds:
            less_top = np.where(holders > 1, np.maximum(others, tops), others)
        else:
            less_top = others + np.where(holders > 1, tops, 0) * (holders - 1)
        totals = self.curve.fold(less_top, np.where(holders > 0, tops, neutral))

        losses = np.empty(len(items))
        for part, block in matrix.blocks(items):
            entries = self.lift(block.entries.astype(np.float64))
            holds = entries >= block.at(tops)
            before = after = block.at(totals)
            if self.curve.adds:
                after = before - np.where(holds, 0, entries)
            after = np.where(holds, block.at(less_top), after)
            drops = self.heights_at(block, before) - self.heights_at(block, after)
            losses[part] = block.row_sums(drops * block.at(self.weights))
            clock.check()
        return losses

    def prepared(self, clock: Clock, memory_limit: int) -> Model:
        return self.with_matrix(self.matrix.prepared(clock, memory_limit))

    def at_hand(self) -> Model:
        return self.with_matrix(self.matrix.at_hand())

    @property
    def stands_in(self) -> bool:
        return self.matrix.stands_in

    @property
    def input_error(self) -> float:
        return float((self.matrix.input_error * self.weights).sum())

    @cached_property
    def estimates(self) -> Estimates:
        matrix, single = self.matrix, self.real == np.float32
        work = 30 + matrix.row_cells * (matrix.cell_work + self.curve.extra_work)
        # Kernels add at most 256 cells in a row in the states' precision, and the rest in float64.
        rounding = FLOAT32_ROUNDING if single else FLOAT64_ROUNDING
        error = Growing(rounding + 2.0**-53 * matrix.longest_sum, rounding / 256 * self.drifts)
        with np.errstate(over="ignore"):
            weight = min(float(self.weights.sum()), 1e308)
        absolute = matrix.entry_error * self.ceiling + matrix.underflow * weight
        if single and matrix.largest > 0:
            # GPUs flush float32 denormals. A steep curve magnifies what is lost.
            lost = max(_FLUSHED, float(self.curve.value(np, _FLUSHED, np.inf)))
            absolute += lost * self.n_items * (weight + len(self.weights))
        size = len(self.weights) * np.dtype(self.real).itemsize
        return Estimates(work, Growing(8 * work), Growing(size), error, Growing(absolute))

    @cached_property
    def whole(self) -> bool:  # type: ignore[override]
        return self.keeps_whole and all_whole(self.weights) and self.matrix.whole


def _rounds(block: SparseBlock) -> list[Array]:
    """Split a block's entries so that round r holds the r-th entry of each target."""
    order = np.argsort(block.targets, kind="stable")
    repeated = np.diff(block.targets[order], prepend=-1, append=-1) == 0
    rounds, places = [], np.flatnonzero(~repeated[:-1])
    while len(places):
        rounds.append(order[places])
        places = places[repeated[places + 1]] + 1
    return rounds


def column_model(model: Model) -> ColumnModel | None:
    """Return the model if it is a single column-wise objective."""
    return model if isinstance(model, ColumnModel) else None


def column_terms(model: Model) -> list[ColumnModel]:
    """Return the column-wise parts of a mixture, or of a model that is its own only part."""
    return [part for _, part in model.terms if isinstance(part, ColumnModel)]
