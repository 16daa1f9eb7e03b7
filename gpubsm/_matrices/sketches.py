"""Dense vectors by which features of any kind can be clustered. No entry is computed from them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubsm._matrices.measures import Measure, squared_norms
from gpubsm._matrices.split_rows import SplitRows
from gpubsm._support.types import Array

_HASHED_COLUMNS = 512  # The rare columns of sparse features are added up into so many.
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # In 64 bits. Its multiples scatter evenly.
_UNMIXED_BITS = np.uint64(32)


@dataclass(frozen=True)
class Sketch:
    """Turns a block of features into vectors, and compares those with the centres of clusters.

    A metric of the dot product clusters by direction, and one of the distance by position.
    """

    measure: Measure
    origin: Any = 0.0  # Positions are taken from here, so that their squares do not cancel.

    def vectors(self, features: Any) -> Array:
        """Return a vector for each row. It is as long as the row only where that counts."""
        if isinstance(features, SplitRows):
            features = np.hstack([features.common, _hashed(features.rare)])
        elif self.measure.packed:
            features = np.unpackbits(features.view(np.uint8), axis=1).astype(np.float32)
        if self.measure.by_distance:
            return np.subtract(features, self.origin, dtype=np.float64)
        return _unit_rows(features) if self.measure.declaration.takes_lengths else features

    def centres(self, means: Array) -> Array:
        """Return the centres of clusters whose vectors have these means."""
        return means if self.measure.by_distance else _unit_rows(means)

    def closeness(self, features: Any, centres: Array) -> Array:
        """Return a number for each row and each centre, which is higher if they are nearer."""
        vectors = self.vectors(features)
        products: Array = vectors @ centres.astype(vectors.dtype, copy=False).T
        if self.measure.by_distance:
            products -= squared_norms(centres) / 2
            products -= squared_norms(vectors)[:, None] / 2
        return products


def _unit_rows(rows: Array) -> Array:
    lengths = np.sqrt(squared_norms(rows))
    return rows / np.where(lengths > 0, lengths, 1)[:, None]


def _hashed(matrix: Any) -> Array:
    """Add a CSR matrix's columns into a few, with random signs (Weinberger et al., 2009)."""
    hashes = (matrix.indices.astype(np.uint64) * _GOLDEN_RATIO) >> _UNMIXED_BITS
    signs, columns = np.divmod(hashes.astype(np.int64), _HASHED_COLUMNS)
    entries = np.where(signs % 2, matrix.data, -matrix.data)
    shape = (matrix.shape[0], _HASHED_COLUMNS)
    hashed: Array = type(matrix)((entries, columns, matrix.indptr), shape=shape).toarray()
    return hashed
