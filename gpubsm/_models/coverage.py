"""Coverage: a target counts in full once any chosen item covers it."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._matrices.blocks import SparseBlock
from gpubsm._matrices.layouts import Dense, Matrix, Sparse
from gpubsm._models.columns import ColumnModel
from gpubsm._models.curves import COVER
from gpubsm._support.inputs import Labels, all_whole
from gpubsm._support.types import Floats, Ints


class CoverageModel(ColumnModel):
    radius: float | None = None
    nearness: Any = None  # Makes the negated distances of some items, where they are known.

    def __init__(self, matrix: Matrix, weights: Any, labels: tuple[Labels, Labels]) -> None:
        super().__init__(COVER, matrix, weights, labels)

    def assignment(self, items: Ints) -> tuple[Ints, Floats]:
        """Each target's nearest item that covers it, or the first, or -1, and any distance."""
        matrix, none = self.matrix.at_hand(), np.zeros(len(self.weights))
        if self.nearness is None or not len(items):
            owners = np.full(len(none), -1)
            for part, block in matrix.blocks(items):
                first = np.full(len(none), float(len(items)))
                rows = (
                    block.rows
                    if isinstance(block, SparseBlock)
                    else np.arange(len(block.entries))[:, None]
                )
                block.fold(
                    np.minimum, np.where(block.entries > 0, rows + part.start, len(items)), first
                )
                owners = np.where(owners < 0, np.append(items, -1)[first.astype(int)], owners)
            return owners, none + np.nan
        places, best = self.nearness(items).owners(np.arange(len(items)), none - np.inf)
        covered = matrix.fold(np.maximum, np.sign, items, none) > 0
        return np.where(covered, items[places], -1), 0.0 - best

    @property
    def real(self) -> Any:
        return np.float64  # The states are weights, whatever the matrix holds.

    def lift(self, entries: Floats) -> Floats:
        return entries if isinstance(self.matrix, Sparse) else np.sign(entries)

    def gains_in_order(self, items: Ints) -> Floats:
        if isinstance(self.matrix, Dense):
            return super().gains_in_order(items)
        first = np.full(len(self.weights), len(items))  # The first item to cover each target.
        for part, block in self.matrix.blocks(items):
            assert isinstance(block, SparseBlock)
            np.minimum.at(first, block.targets, block.rows + part.start)
        return np.bincount(first, self.weights, len(items) + 1)[:-1].astype(np.float64)

    @cached_property
    def whole(self) -> bool:  # type: ignore[override]
        return all_whole(self.weights)
