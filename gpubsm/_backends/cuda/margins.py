"""What makes a product in low precision a safe filter. kernels/filter.cu has the same constants.

The filter multiplies rows of one length, so a cell is a cosine c, and errs by the same margin
whatever the rows' own lengths. With those, (c + margin) |x| |y| is the most that x.y can be. Each
metric turns a target's floor into the least x.y that could give an entry above it.
"""

import math

import numpy as np

from gpubsm._matrices.measures import Measure
from gpubsm._support.tolerances import (
    EXTRA_ROUNDINGS,
    FILTER_ERROR_PER_FEATURE,
    FILTER_LIMIT_ROUNDING,
    FILTER_MARGIN_FACTOR,
    HALF_PRODUCT_ERROR,
)
from gpubsm._support.types import Array, Floats

UNIT = 128  # The length that rows are scaled to.
_LEAST_LENGTH = 1e-15  # A shorter row counts as this long.
_LIMIT_SLACK = 4 * _LEAST_LENGTH**2  # For two such rows, and for products that are flushed to 0.


def worst_error(cell: str, n_features: int) -> float:
    """Return the most by which a cosine can be off, if its factors and it have the dtype `cell`."""
    error = (n_features + EXTRA_ROUNDINGS) * FILTER_ERROR_PER_FEATURE
    if cell == "float16":
        # Subnormal coordinates may count as 0. Those of the other row add up to at most √n.
        flushed = float(np.finfo(np.float16).tiny) / UNIT
        error += HALF_PRODUCT_ERROR + 2 * flushed * math.sqrt(n_features)
    return error


def margin(cell: str, n_features: int) -> float:
    """Return what the filter adds to every cosine."""
    return FILTER_MARGIN_FACTOR * worst_error(cell, n_features)


def can_filter(measure: Measure) -> bool:
    """Say whether a metric has both the limits and the functor that the filter needs."""
    metric = measure.declaration
    has_limits = metric.is_plain_product or metric.squared_reach or metric.least_part
    return bool(has_limits) and metric.cuda_functor is not None


def limits(measure: Measure, floors: Floats) -> Array:
    """Return the struct `Limit` of each floor, as one 8-byte word. All rounding lowers it."""
    metric = measure.declaration
    slopes = np.zeros(len(floors))
    if metric.by_distance:  # From |x|^2 + |y|^2 - 2 x.y <= reach.
        slopes[:] = 0.5
        offsets = -0.5 * measure.squared_reach(floors)
    elif metric.least_part:
        usual = np.isfinite(floors) & (floors >= 0)
        slopes[usual] = metric.least_part(floors[usual])
        offsets = np.where(usual, 0.0, -np.inf)
    else:
        offsets = floors
    offsets = np.where(floors < np.inf, offsets, np.inf)

    slopes *= 1 - FILTER_LIMIT_ROUNDING
    with np.errstate(over="ignore"):
        offsets = offsets * (1 - FILTER_LIMIT_ROUNDING * np.sign(offsets)) - _LIMIT_SLACK
        return np.column_stack([slopes, offsets]).astype(np.float32).view(np.int64)
