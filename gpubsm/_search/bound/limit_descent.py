"""The limits' part in a subgradient descent by array operations."""

import numpy as np

from gpubsm._models.knapsack import Packing
from gpubsm._models.limits import Limits
from gpubsm._search.bound.relaxations import MOMENTUM


class LimitDescent:
    """The limits' multipliers and their direction. Without limits, there are none."""

    def __init__(self, limits: Limits | None) -> None:
        self._sizes = limits.sizes if limits else np.empty(0)
        self._stride_parts = limits.strides / np.maximum(np.abs(limits.sizes), 1) if limits else 0.0
        self.multipliers = np.zeros(len(self._sizes))
        self._direction = np.zeros(len(self._sizes))
        self._strides = np.zeros(len(self._sizes))

    def turn(self, limits: Limits | None, packing: Packing, worth: float) -> float:
        """Turn towards what a packing overuses. Return how far a full step lowers the bound.

        The packing is on the items of `limits`, and each of those gains about `worth`.
        """
        excess = -np.abs(self._sizes)  # Those items cannot break the other limits.
        if limits:
            uses = packing.fractions @ limits.weights[packing.places]
            excess[limits.numbers] = uses - limits.sizes
        direction = excess + MOMENTUM * self._direction
        self._direction = np.where((direction > 0) | (self.multipliers > 0), direction, 0.0)
        self._strides = self._stride_parts * (worth + self.multipliers)
        return float(self._strides @ self._direction**2)

    def move(self, length: float) -> None:
        change = min(length, 1) * self._strides * self._direction
        self.multipliers = np.maximum(self.multipliers + change, 0)
