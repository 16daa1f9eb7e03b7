"""Measure and copy a caller's feature vectors on the host, a block at a time."""

import math
from collections.abc import Sequence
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
    narrowest: float  # The least such size of any one row, apart from rows of zeros.


def extent(features: Array, centre: Any) -> Extent:
    extents = []
    for part in slices(len(features), rows_per_block(features.shape[1])):
        rows = np.subtract(features[part], centre, dtype=np.float64)
        extents.append(extent_of_rows(squared_norms(rows), np.abs(rows).max(axis=1, initial=0)))
    return joined(extents)


def extent_of_rows(squares: Array, sizes: Array) -> Extent:
    """Return the extent of rows with these squared lengths and these largest coordinates."""
    return Extent(
        longest=float(np.sqrt(squares.max(initial=0))),
        widest=float(sizes.max(initial=0)),
        narrowest=float(sizes[sizes > 0].min(initial=math.inf)),
    )


def joined(extents: Sequence[Extent]) -> Extent:
    """Return the extent of several blocks of rows together."""
    return Extent(
        longest=max((one.longest for one in extents), default=0.0),
        widest=max((one.widest for one in extents), default=0.0),
        narrowest=min((one.narrowest for one in extents), default=math.inf),
    )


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
