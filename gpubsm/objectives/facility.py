"""Facility location and its builders."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpubsm._inputs import axis_labels, checked_count, is_pandas, positions
from gpubsm._machine import require_memory
from gpubsm._types import Floats, Ints
from gpubsm.objectives import duals, rules
from gpubsm.objectives.columnwise import ColumnObjective
from gpubsm.objectives.coverage import checked_distances
from gpubsm.objectives.ingest import contiguous, real_dtype, real_matrix
from gpubsm.objectives.matrices import Dense
from gpubsm.objectives.similarities import Similarities


class FacilityLocation(ColumnObjective):
    """f(S) = sum_j w_j max_{i in S} a_ij: how well the chosen items represent every target."""

    _rule = rules.MAX
    _fold = np.maximum
    _keeps_whole = True
    _distances: Dense | None = None

    def __init__(self, similarity: Any, weights: Any = None) -> None:
        self._set_up(real_matrix(similarity, "similarity"), weights, axis_labels(similarity))

    @classmethod
    def from_distances(cls, d: Any, *, weights: Any = None) -> FacilityLocation:
        """The p-median problem, with the similarity max(d) - d. See `total_distance`."""
        distances = checked_distances(d)
        distances = contiguous(distances, real_dtype(distances.dtype), "d")
        require_memory(distances.nbytes, "the similarities", "pass coordinates to from_features")
        farthest = float(distances.max()) if distances.size else 0.0
        objective = cls.__new__(cls)
        objective._set_up(Dense(farthest - distances, farthest), weights, axis_labels(d))
        objective._distances = Dense(distances, farthest)
        return objective

    @classmethod
    def from_features(
        cls,
        x: Any,
        targets: Any = None,
        *,
        metric: str = "cosine",
        n_neighbors: int | None = None,
        gamma: float | None = None,
        weights: Any = None,
    ) -> FacilityLocation:
        """Similarities between the rows of `x` and of `targets` (by default `x` itself).

        "cosine"     max(0, x.y / (|x| |y|)), and 0 for an all-zero row
        "dot"        max(0, x.y)
        "rbf"        exp(-gamma |x - y|^2); gamma defaults to 1 / the number of features
        "euclidean"  D - |x - y|; D = max |x - c| + max |y - c|, with c the targets' mean

        `solve` keeps the matrix if it fits `memory_limit`, and otherwise computes tiles of it.
        With `n_neighbors`, each target keeps only its most similar items, and values and
        certificates refer to that sparse graph.
        """
        frames = is_pandas(x, "DataFrame") and is_pandas(targets, "DataFrame")
        if frames and set(x.columns) == set(targets.columns):
            targets = targets[x.columns]
        similarities = Similarities(x, targets, metric, gamma)
        matrix = (
            similarities
            if n_neighbors is None
            else similarities.nearest(checked_count(n_neighbors, "n_neighbors", 1))
        )
        labels = axis_labels(x)[0], axis_labels(x if targets is None else targets)[0]
        objective = cls.__new__(cls)
        objective._set_up(matrix, weights, labels)
        return objective

    def total_distance(self, items: Any) -> float:
        """After `from_distances`: the weighted distance from every target to its nearest item."""
        if self._distances is None:
            raise ValueError("this objective has no distances; build it with from_distances")
        chosen = positions(items, "items", self.n_items, self._item_labels)
        if not len(chosen):
            return np.inf
        nearest = np.full(len(self._weights), np.inf)
        for _, block in self._distances.blocks(chosen):
            block.fold(np.minimum, block.entries, nearest)
        return float((self._weights * nearest).sum())

    def _totals(self, items: Ints) -> Floats:
        if not isinstance(self._matrix, Similarities):
            return super()._totals(items)
        best = np.zeros(len(self._weights))
        for targets, tile in self._matrix.strips(items):
            best[targets] = tile.max(axis=0)
        return best

    def _gains_in_order(self, items: Ints) -> Floats:
        if isinstance(self._matrix, Similarities):
            gains = np.zeros(len(items))
            for targets, tile in self._matrix.strips(items):
                rises = np.diff(np.maximum.accumulate(tile), axis=0, prepend=0)
                gains += np.einsum("ij,j->i", rises, self._weights[targets])
            return gains
        if not isinstance(self._matrix, Dense):
            return super()._gains_in_order(items)
        best, gains = np.zeros(len(self._weights), self._real), np.empty(len(items))
        for part, block in self._matrix.blocks(items):
            for step, row in enumerate(block.entries, part.start):
                won = np.flatnonzero(row > best)  # Soon a small part of the row.
                gains[step] = (self._weights[won] * (row[won].astype(np.float64) - best[won])).sum()
                best[won] = row[won]
        return gains

    def _dual(self) -> duals.Dual:
        return duals.MaxDual(self)
