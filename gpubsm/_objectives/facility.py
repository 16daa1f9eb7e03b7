"""Facility location and its builders."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._algorithms.bounds import duals
from gpubsm._matrices.ingest import real_dtype, real_matrix
from gpubsm._matrices.layouts import Dense
from gpubsm._matrices.similarities import Similarities
from gpubsm._models import rules
from gpubsm._models.columns import ColumnObjective
from gpubsm._objectives.coverage import checked_distances
from gpubsm._support.inputs import axis_labels, checked_count, is_pandas, namespace, positions
from gpubsm._support.machine import require_memory
from gpubsm._support.types import Floats, Ints


class FacilityLocation(ColumnObjective):
    """f(S) = sum_j w_j max_{i in S} a_ij: how well the chosen items represent every target."""

    _rule = rules.MAX
    _fold = np.maximum
    _keeps_whole = True
    # A distance problem's entries are the distances negated, and a target is worth its reach less
    # its distance. Subtracting in the matrix instead would let one huge distance swallow the rest.
    _reach: Floats | None = None

    def __init__(self, similarity: Any, weights: Any = None) -> None:
        self._set_up(real_matrix(similarity, "similarity"), weights, axis_labels(similarity))

    @classmethod
    def from_distances(cls, d: Any, *, weights: Any = None) -> FacilityLocation:
        """The p-median problem, with the similarity max(d) - d. See `total_distance`."""
        distances = checked_distances(d)
        dtype = real_dtype(distances.dtype)
        size = distances.size * np.dtype(dtype).itemsize
        require_memory(size, "a copy of d", "pass coordinates to from_features")
        negated = namespace(distances).array(distances, dtype=dtype, order="C")
        negated *= -1
        farthest = -float(negated.min()) + 0.0 if negated.size else 0.0
        objective = cls.__new__(cls)
        objective._reach = np.full(negated.shape[1], farthest)
        objective._set_up(Dense(negated, farthest), weights, axis_labels(d))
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
        if metric == "euclidean" and n_neighbors is None:
            objective._reach = np.full(matrix.shape[1], matrix.largest)
        objective._set_up(matrix, weights, labels)
        return objective

    def total_distance(self, items: Any) -> float:
        """In a distance problem: the weighted distance from every target to its nearest item."""
        if self._reach is None:
            raise ValueError("this objective has no distances; build it with from_distances")
        return self._distance_of(positions(items, "items", self.n_items, self._item_labels))

    def _distance_of(self, items: Ints) -> float:
        if not len(items):
            return np.inf
        nearest = self._folded(np.sort(items), np.full(len(self._weights), -np.inf))
        return 0.0 - float((self._weights * nearest).sum())

    def _narrowed(self, distance: float) -> FacilityLocation:
        """Without the distances that no set whose total is below `distance` could use."""
        assert self._reach is not None
        with np.errstate(divide="ignore", over="ignore"):
            reach = np.minimum(self._reach, 2 * distance / self._weights)
        reach = np.ceil(reach) if self._whole else reach
        rounded = reach.astype(self._real)
        narrowed = copy.copy(self)
        narrowed._reach = np.where(rounded < reach, np.nextafter(rounded, np.inf), rounded).astype(
            float
        )
        vars(narrowed).pop("_ceiling")
        return narrowed

    @cached_property
    def _ceiling(self) -> float:
        with np.errstate(over="ignore"):
            most = self._matrix.largest if self._reach is None else self._reach
            return float((self._weights * most).sum())

    def _curve(self, totals: Floats) -> Floats:
        return totals if self._reach is None else totals + self._reach

    def _totals(self, items: Ints) -> Floats:
        floors = np.zeros(len(self._weights)) if self._reach is None else -self._reach
        return self._folded(items, floors)

    def _folded(self, items: Ints, totals: Floats) -> Floats:
        if not isinstance(self._matrix, Similarities):
            return super()._folded(items, totals)
        for targets, tile in self._matrix.strips(items):
            totals[targets] = np.maximum(totals[targets], tile.max(axis=0))
        return totals

    def _gains_in_order(self, items: Ints) -> Floats:
        floors = self._totals(items[:0])
        if isinstance(self._matrix, Similarities):
            gains = np.zeros(len(items))
            for targets, tile in self._matrix.strips(items):
                rises = np.diff(np.maximum.accumulate(np.vstack([floors[targets], tile])), axis=0)
                gains += np.einsum("ij,j->i", rises, self._weights[targets])
            return gains
        if not isinstance(self._matrix, Dense):
            return super()._gains_in_order(items)
        best, gains = floors.astype(self._real), np.empty(len(items))
        for part, block in self._matrix.blocks(items):
            for step, row in enumerate(block.entries, part.start):
                won = np.flatnonzero(row > best)  # Soon a small part of the row.
                gains[step] = (self._weights[won] * (row[won].astype(np.float64) - best[won])).sum()
                best[won] = row[won]
        return gains

    def _dual(self) -> duals.Dual:
        return duals.MaxDual(self, self._matrix.largest if self._reach is None else 0.0)
