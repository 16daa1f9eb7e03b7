"""Reduce: give each target a floor, and keep only the entries above it.

A target counts at least its floor, so no set is worth less than before, and every bound on the
sparse problem holds for the full one. A set that clears all floors is worth the same in both.
"""

from typing import Any

import numpy as np

from gpubsm._matrices.layouts import Matrix, Sparse
from gpubsm._models.columns import ColumnModel
from gpubsm._models.coverage import CoverageModel
from gpubsm._models.facility import FacilityModel
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import NO_ITEMS, Floats, Ints

_SAMPLE_CELLS = 1 << 25  # Beyond this, a smaller sample gives rougher floors.


class Floors:
    """Only facility location on a full matrix has floors above `lowest`."""

    def __init__(
        self, model: ColumnModel, matrix: Matrix, include: Ints, thread_pool: ThreadPool, dtype: Any
    ) -> None:
        self.model, self.matrix, self.thread_pool, self.dtype = model, matrix, thread_pool, dtype
        self.include, self.random = include, np.random.default_rng(0)
        self.lowest = self.totals = model.totals(include)
        self.movable = isinstance(model, FacilityModel) and not isinstance(matrix, Sparse)
        self.items = NO_ITEMS  # Those whose entries are held,
        self.held = matrix.holding([], dtype)
        self._bars = np.full(len(self.lowest), np.inf)  # and above what.

    @property
    def bars(self) -> Floats:
        """Entries up to these make no difference."""
        counts, model = self.model.weights > 0, self.model
        if isinstance(model, FacilityModel):
            return np.where(counts, self.totals, np.inf)
        return np.where(counts & ~(isinstance(model, CoverageModel) & (self.lowest > 0)), 0, np.inf)

    def guess(self, items: Ints, part: float) -> None:
        """Floors with about this part of the items' entries above them, from a sample."""
        n_targets = len(self.lowest)
        if self.movable and part < 0.6:
            rank = 8 if 8 * n_targets / part < _SAMPLE_CELLS else 4
            size = min(len(items), round(rank / part))
            sample, rank = self.some(items, size), max(1, round(part * size))
            found = self.matrix.ranked(
                sample, np.arange(n_targets), rank, self.thread_pool, self.dtype
            )
            self.totals = np.maximum(found, self.lowest)

    def narrow(self, distance: float) -> None:
        """No set with a lower total distance leaves any one target twice that far away."""
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            self.lowest = np.fmax(self.lowest, -2 * distance / self.model.weights)
        self.totals = np.maximum(self.totals, self.lowest)

    def lower(self, targets: Ints, chosen: Ints, rank: int) -> None:
        """Down to the chosen items' entries of that rank."""
        if self.movable:
            floors = self.lowest[targets]
            if len(chosen) >= rank:
                found = self.matrix.ranked(chosen, targets, rank, self.thread_pool, self.dtype)
                floors = np.maximum(floors, found)
            self.totals = self.totals.copy()
            self.totals[targets] = np.minimum(floors, self.totals[targets])

    def shortfall(self, chosen: Ints) -> tuple[Ints, float]:
        """The targets that a set leaves below their floors, and how much that flatters it."""
        if not self.movable:
            return NO_ITEMS, 0.0
        reached = self.held.fold(np.maximum, np.asarray, chosen, self.totals.copy())
        targets = np.flatnonzero((reached == self.bars) & (self.totals > self.lowest))
        best = self.lowest[targets]
        if len(chosen) and len(targets):
            best = np.maximum(
                best, self.matrix.ranked(chosen, targets, 1, self.thread_pool, self.dtype)
            )
        losses = self.model.weights[targets] * np.maximum(self.totals[targets] - best, 0)
        return targets[losses > 0], float(losses.sum())

    def entries_per_item(self, items: Ints) -> float:
        """An estimate."""
        n_targets = len(self.lowest)
        if isinstance(self.matrix, Sparse):
            return float(self.matrix.lengths(items).mean())
        return n_targets * self.matrix.part_above(items, self.bars, self.thread_pool)

    def hold(self, items: Ints) -> None:
        """Have these items' entries at hand. It passes only over those that it lacks."""
        bars, thread_pool, dtype, matrix = self.bars, self.thread_pool, self.dtype, self.matrix
        kept, lowered = np.isin(items, self.items), bars < self._bars
        pieces = self.held.pieces(items[kept], np.where(lowered, np.inf, bars), thread_pool, dtype)
        self.items, self.held = NO_ITEMS, matrix.holding([], dtype)
        if lowered.any() and kept.any():
            pieces += matrix.pieces(
                items[kept], np.where(lowered, bars, np.inf), thread_pool, dtype
            )
        pieces += matrix.pieces(items[~kept], bars, thread_pool, dtype)
        self.items, self.held, self._bars = items, matrix.holding(pieces, dtype), bars

    def some(self, places: Ints, count: int) -> Ints:
        return np.sort(self.random.choice(places, min(count, len(places)), replace=False))
