"""How rounding moves a computed entry. Certificates rest on these limits.

A dot product or a squared distance has a relative error of at most `sum_error`. Each metric names
the `Rounding` that turns that into an error of its entries.
"""

import math
from typing import Any

import numpy as np

from gpubsm._support.tolerances import EXPANSION_ROUNDING, EXTRA_ROUNDINGS
from gpubsm._support.types import Array

# A smaller entry of a decaying metric is too near the end of float64 to certify.
_LEAST_DECAYED_ENTRY = 1e-250


def sum_error(width: int, dtype: Any, expanded: bool) -> float:
    """Return the relative error of a sum over `width` features, which may have been expanded.

    For a dot product, that is relative to the product of the two lengths.
    """
    rounding = float(np.finfo(dtype).eps)
    if expanded:
        rounding += EXPANSION_ROUNDING
    return (width + EXTRA_ROUNDINGS) * rounding


class Rounding:
    """An entry errs by a part of the largest entry, which holds for every metric.

    The subclasses know more of their metric, and so certify small values more closely.
    """

    def value_error(
        self, *, error: float, weight: float, net_value: float, largest: float, dtype: Any
    ) -> float:
        """Return how far a relative `error` moves a net value that is no further from 0.

        `weight` is that of all targets together, and `dtype` that of the computation.
        """
        return error * (weight * largest)

    def underflow(self, width: int, dtype: Any) -> float:
        """Return what an entry can lose, beyond its relative error, when tiny terms vanish."""
        return 0.0

    def stored_errors(self, entries: Array, error: float, underflow: float) -> tuple[float, float]:
        """Return a matrix's `entry_error` and `underflow`, now that all its entries are known."""
        return error, underflow


class DistanceRounding(Rounding):
    """An entry errs by a part of itself, as the root of a squared distance does."""

    def value_error(
        self, *, error: float, weight: float, net_value: float, largest: float, dtype: Any
    ) -> float:
        return error * abs(net_value)

    def underflow(self, width: int, dtype: Any) -> float:
        # Each squared difference can lose the least normal number, and the root magnifies that.
        return math.sqrt(width * float(np.finfo(dtype).tiny))


class DecayRounding(Rounding):
    """An entry is exp(-t), and t has the relative error. So small entries have small errors."""

    def value_error(
        self, *, error: float, weight: float, net_value: float, largest: float, dtype: Any
    ) -> float:
        mean_entry = net_value / weight if weight else 0.0
        return weight * (error * _decay_error(mean_entry) + float(np.finfo(dtype).tiny))

    def stored_errors(self, entries: Array, error: float, underflow: float) -> tuple[float, float]:
        highest = float(entries.max(initial=0))
        return error * _decay_error(highest), float(np.finfo(entries.dtype).tiny)


def _decay_error(entry: float) -> float:
    """Return the error of such an entry, as a part of the error that an entry of 1 is allowed.

    A relative error in the exponent moves an entry e by that much of e |log e|, and the exponential
    itself adds that much of e. The sum is concave and rising, so a mean or a largest entry gives a
    limit for all.
    """
    entry = min(max(entry, _LEAST_DECAYED_ENTRY), 1.0)
    return entry * (1 - math.log(entry))
