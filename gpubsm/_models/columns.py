"""What the objectives of the form sum_j w_j * curve(fold of column j) have in common."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._matrices.ingest import fits_float32, widened
from gpubsm._matrices.layouts import Deferred, Dense, DenseBlock, Matrix, Sparse, SparseBlock
from gpubsm._models.rules import Rule
from gpubsm._models.states import Columns, ColumnStates, States, Workspace
from gpubsm._objectives.base import FLOAT32_ROUNDING, FLOAT64_ROUNDING, Objective
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import Labels, all_whole, per_target
from gpubsm._support.types import NO_ITEMS, Array, Floats, Ints


class ColumnObjective(Objective):
    _trusted = True
    _rule: Rule
    _fold: np.ufunc = np.add
    _keeps_whole = False  # Whole entries and weights give whole values.

    def _set_up(self, matrix: Matrix, weights: Any, labels: tuple[Labels, Labels]) -> None:
        self.n_items, n_targets = matrix.shape
        self._item_labels = labels[0]
        self._weights: Floats = np.ones(n_targets)
        scales = [matrix.largest]
        if weights is not None:
            self._weights = per_target(weights, "weights", n_targets, labels[1])
            positive = self._weights[self._weights > 0]
            scales += [positive.min(), positive.max()] if len(positive) else []
        self._matrix = matrix
        if self._real == np.float32 and not fits_float32(scales):
            self._matrix = self._widened(matrix)
        if not math.isfinite(self._ceiling):
            raise ValueError("the values can overflow float64; scale the entries or weights down")

    def _widened(self, matrix: Matrix) -> Matrix:
        if not isinstance(matrix, Dense | Sparse):
            raise ValueError("the features or weights are too extreme for float32; pass float64")
        return widened(matrix)

    def _lift(self, entries: Floats) -> Floats:
        """The entries as they are folded."""
        return entries

    def _curve(self, totals: Floats) -> Floats:
        """Each target's value before weighting."""
        return totals

    def _state(self, totals: Floats) -> Floats:
        """The rule's state for these totals."""
        return totals

    @property
    def _real(self) -> Any:
        """The dtype of states and arithmetic."""
        return self._matrix.dtype

    def _totals(self, items: Ints) -> Floats:
        return self._folded(items, np.zeros(self._matrix.shape[1]))

    def _folded(self, items: Ints, totals: Floats) -> Floats:
        for _, block in self._matrix.blocks(items):
            exact = self._fold is np.maximum and isinstance(block, DenseBlock)  # In any dtype.
            entries = block.entries if exact else block.entries.astype(np.float64, copy=False)
            block.fold(self._fold, self._lift(entries), totals)
        return totals

    def _columns(self, given: Ints) -> Columns:
        """In float64."""
        return Columns(self._matrix, self._rule, self._weights, self._state(self._totals(given)))

    def _start(self, workspace: Workspace) -> Columns:
        return workspace.keep(self, lambda: self._columns(workspace.given).cast(self._real))

    def _new_states(self, workspace: Workspace, n_runs: int) -> States:
        return workspace.column_states(self._start(workspace), n_runs)

    def _exact_states(self, given: Ints) -> States:
        return ColumnStates(self._columns(given), 1, Clock())

    def _value_of(self, items: Ints) -> float:
        return float((self._weights * self._curve(self._totals(items))).sum())

    def _gains_in_order(self, items: Ints) -> Floats:
        columns = self._columns(NO_ITEMS)
        rule, state = columns.rule, columns.state.copy()
        assert rule.update is not None
        gains = np.empty(len(items))
        for part, block in self._matrix.blocks(items):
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

    def _prepared(self, clock: Clock, memory_limit: int) -> Objective:
        return self._over(self._matrix.prepared(clock, memory_limit))

    def _at_hand(self) -> Objective:
        return self._over(self._matrix.at_hand())

    def _over(self, matrix: Matrix) -> Objective:
        if matrix is self._matrix:
            return self
        other = copy.copy(self)
        other._matrix = matrix
        vars(other).pop("_whole", None)
        return other

    def _error(self, n_added: int) -> float:
        # Kernels add at most 256 cells in a row in the states' precision, and the rest in float64.
        # A state is rounded once per item, except by a maximum.
        steps = 0 if self._fold is np.maximum else 2 * n_added
        n_targets = self._matrix.shape[1]
        sparse = isinstance(self._matrix, Sparse | Deferred)
        long_sums = 2.0**-53 * (self._longest_row if sparse else n_targets / 128)
        rounding = FLOAT32_ROUNDING if self._real == np.float32 else FLOAT64_ROUNDING
        return rounding * (1 + steps / 512) + long_sums

    def _run_bytes(self, n_steps: int) -> int:
        return int(self._matrix.shape[1] * np.dtype(self._real).itemsize)

    @cached_property
    def _longest_row(self) -> int:
        if isinstance(self._matrix, Sparse):
            return int(np.diff(self._matrix.offsets).max(initial=0))
        return self._matrix.shape[1]

    @cached_property
    def _total_weight(self) -> float:
        with np.errstate(over="ignore"):
            return float(self._weights.sum())

    def _absolute_error(self, n_added: int) -> float:
        error = (
            self._matrix.entry_error * self._ceiling + self._matrix.underflow * self._total_weight
        )
        if self._real == np.float32 and self._matrix.largest > 0:
            # GPUs flush float32 denormals. A square root magnifies what is lost.
            lost = 1e-18 if self._rule.name == "Sqrt" else 1e-37
            error += lost * self.n_items * (self._total_weight + len(self._weights))
        return error

    @cached_property
    def _ceiling(self) -> float:
        repeats = 1 if self._fold is np.maximum else self.n_items
        with np.errstate(over="ignore", invalid="ignore"):
            totals = self._lift(np.full(1, self._matrix.largest)) * max(1, repeats)
            return float((self._weights * self._curve(totals)).sum())

    @property
    def _row_work(self) -> float:
        slow = self._rule.name in ("Sqrt", "Log1p", "Sigmoid")
        return 30 + self._matrix.row_cells * (self._matrix.cell_work + 0.5 * slow)

    @cached_property
    def _whole(self) -> bool:
        return self._keeps_whole and all_whole(self._weights) and self._matrix.whole

    @property
    def _on_device(self) -> bool:
        return self._matrix.on_device


def _rounds(block: SparseBlock) -> list[Array]:
    """Split a block's entries so that round r holds the r-th entry of each target."""
    order = np.argsort(block.targets, kind="stable")
    repeated = np.diff(block.targets[order], prepend=-1, append=-1) == 0
    rounds, places = [], np.flatnonzero(~repeated[:-1])
    while len(places):
        rounds.append(order[places])
        places = places[repeated[places + 1]] + 1
    return rounds
