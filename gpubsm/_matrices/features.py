"""Measure and copy a caller's feature vectors on the host, a block at a time."""

from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.blocks import rows_per_block
from gpubsm._matrices.measures import squared_norms
from gpubsm._support.machine import slices
from gpubsm._support.types import Array


class Extent(NamedTuple):
    """How far some rows spread from a centre."""

    longest: float  # The length of the longest row.
    widest: float  # The size of the largest coordinate. It stays right where squares overflow.


def extent(features: Array, centre: Any) -> Extent:
    longest = 0.0
    widest = 0.0
    for part in slices(len(features), rows_per_block(features.shape[1])):
        rows = np.subtract(features[part], centre, dtype=np.float64)
        longest = max(longest, float(np.sqrt(squared_norms(rows).max())))
        widest = max(widest, float(np.abs(rows).max(initial=0)))
    return Extent(longest=longest, widest=widest)


def working_copy(features: Array, normalized: bool, dtype: Any) -> Array:
    """Return a row-major copy in `dtype`. If `normalized`, each row has length 1, or is all 0.

    It is not centred, since that would round small differences away.
    """
    if not normalized:
        return np.array(features, dtype, order="C")
    result = np.empty(features.shape, dtype)
    for part in slices(len(features), rows_per_block(features.shape[1])):
        rows = features[part].astype(np.float64)
        # With a largest coordinate of 1, the squares neither overflow nor all vanish.
        widest = np.abs(rows).max(axis=1, initial=0)
        rows /= np.where(widest > 0, widest, 1)[:, None]
        lengths = np.sqrt(squared_norms(rows))  # Only a row of zeros is now shorter than 1.
        result[part] = rows / np.maximum(lengths, 1)[:, None]
    return result
