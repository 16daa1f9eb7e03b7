"""The models whose targets count only up to a cap."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpubsm._matrices.layouts import Matrix
from gpubsm._models.columns import ColumnModel
from gpubsm._models.curves import CAP
from gpubsm._support.inputs import Labels, all_whole
from gpubsm._support.types import NO_ITEMS, Floats, Ints


class CappedModel(ColumnModel):
    """Saturated coverage: a target is worth the sum of its entries, up to its cap."""

    saturates = True

    def __init__(
        self, matrix: Matrix, weights: Any, labels: tuple[Labels, Labels], caps: Floats
    ) -> None:
        self.given_caps = caps
        # A cap that no total reaches can be lowered, and a larger one might not fit float32.
        beyond_any_total = np.ceil(2 * matrix.largest * matrix.shape[0])
        self.caps = np.minimum(caps, beyond_any_total)
        self.keeps_whole = all_whole(caps)
        super().__init__(CAP, matrix, weights, labels)


class ModularModel(ColumnModel):
    """A knapsack, as one target whose cap is never reached, so every column-wise kernel serves."""

    keeps_whole = True
    linear = True
    caps = float(np.finfo(np.float64).max)

    def __init__(self, values: Matrix, labels: Labels) -> None:
        super().__init__(CAP, values, weights=None, labels=(labels, None))

    def gains_in_order(self, items: Ints) -> Floats:
        return self.gains(NO_ITEMS, items)

    def state(self, totals: Floats) -> Floats:
        return np.full(1, np.inf)  # What is left of the cap never shrinks.
