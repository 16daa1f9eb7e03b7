"""Weighted coverage and its builders."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._algorithms.bounds import duals
from gpubsm._matrices import graphs, points
from gpubsm._matrices.ingest import is_sparse, pattern_matrix, pattern_of_pairs, two_dimensional
from gpubsm._matrices.layouts import Matrix, Sparse, SparseBlock
from gpubsm._models import rules
from gpubsm._models.columns import ColumnObjective
from gpubsm._support.inputs import (
    Labels,
    all_whole,
    axis_labels,
    check_entries,
    checked_number,
    index_labels,
    is_pandas,
    to_host,
)
from gpubsm._support.types import Floats, Ints


class Coverage(ColumnObjective):
    """f(S) = the weight of the targets j for which some i in S has a_ij != 0."""

    _rule = rules.COVER
    _fold = np.maximum

    def __init__(self, incidence: Any, weights: Any = None) -> None:
        self._set_up(pattern_matrix(incidence, "incidence"), weights, axis_labels(incidence))

    @classmethod
    def from_sets(cls, sets: Any, *, weights: Any = None) -> Coverage:
        """One iterable of hashable targets per item; a mapping or Series also names the items.

        `weights` maps targets to weights. A plain sequence serves when the targets index it.
        """
        labels: Labels = None
        if isinstance(sets, Mapping):
            labels, sets = list(sets), sets.values()
        elif is_pandas(sets, "Series"):
            labels = index_labels(sets.index)
        places: dict[Hashable, int] = {}
        lengths, targets = [], []
        for item, members in enumerate(sets):
            if isinstance(members, str | bytes) or not isinstance(members, Iterable):
                raise ValueError(f"sets[{item}] is {members!r}; pass a list or set of targets")
            row = [places.setdefault(target, len(places)) for target in _ordered(members)]
            lengths.append(len(row))
            targets += row
        names = list(places)
        if (
            weights is not None
            and not isinstance(weights, Mapping)
            and not is_pandas(weights, "Series")
        ):
            weights = dict(enumerate(to_host(weights).tolist()))
            if stray := [name for name in names if name not in weights]:
                raise ValueError(
                    f"the target {stray[0]!r} is no position in weights; pass weights as a dict"
                )
        items = np.repeat(np.arange(len(lengths)), lengths)
        incidence = pattern_of_pairs(items, targets, (len(lengths), len(names)))
        return cls._of(pattern_matrix(incidence, "sets"), weights, (labels, names))

    @classmethod
    def from_graph(cls, graph: Any, *, weights: Any = None) -> Coverage:
        """Each node covers itself and its neighbours; in a directed graph, those it points to.

        `graph` is a NetworkX graph, an (edges, 2) array of undirected edges or an adjacency matrix.
        """
        incidence, nodes = graphs.closed_neighbourhoods(graph)
        return cls._of(pattern_matrix(incidence, "graph"), weights, (nodes, nodes))

    @classmethod
    def from_distances(cls, d: Any, *, radius: float, weights: Any = None) -> Coverage:
        """Item i covers target j when d[i, j] <= radius."""
        distances = checked_distances(d)
        incidence = distances <= checked_number(radius, "radius")
        return cls._of(pattern_matrix(incidence, "d"), weights, axis_labels(d))

    @classmethod
    def from_points(
        cls,
        sites: Any,
        targets: Any = None,
        *,
        radius: float,
        metric: str = "euclidean",
        weights: Any = None,
    ) -> Coverage:
        """A site covers the targets (by default the sites) at most `radius` away.

        With `metric="haversine"`, points are (latitude, longitude) in degrees, `radius` in km.
        """
        reach = points.Reach(sites, targets, radius, metric)
        labels = axis_labels(sites)[0], axis_labels(sites if targets is None else targets)[0]
        coverage = cls._of(reach.matrix(), weights, labels)
        coverage._coordinates = reach.sites, reach.targets, metric
        return coverage

    @classmethod
    def _of(cls, matrix: Matrix, weights: Any, labels: tuple[Labels, Labels]) -> Coverage:
        coverage = cls.__new__(cls)
        coverage._set_up(matrix, weights, labels)
        return coverage

    @property
    def _real(self) -> Any:
        return np.float64  # The states are weights, whatever the matrix holds.

    def _lift(self, entries: Floats) -> Floats:
        return entries if isinstance(self._matrix, Sparse) else np.sign(entries)

    def _state(self, totals: Floats) -> Floats:
        return self._weights * (1 - totals)

    def _gains_in_order(self, items: Ints) -> Floats:
        if not isinstance(self._matrix, Sparse):
            return super()._gains_in_order(items)
        first = np.full(len(self._weights), len(items))  # The first item to cover each target.
        for part, block in self._matrix.blocks(items):
            assert isinstance(block, SparseBlock)
            np.minimum.at(first, block.targets, block.rows + part.start)
        return np.bincount(first, self._weights, len(items) + 1)[:-1].astype(np.float64)

    def _dual(self) -> duals.Dual:
        return duals.CoverDual(self)

    @cached_property
    def _whole(self) -> bool:
        return all_whole(self._weights)


def checked_distances(d: Any) -> Any:
    if is_sparse(d):
        raise ValueError(
            "d is sparse, so a missing pair would count as distance 0; pass a dense array, "
            "with a large number for pairs out of reach"
        )
    distances = two_dimensional(d, "d")
    check_entries(distances, "d")
    return distances


def _ordered(members: Iterable[Hashable]) -> Iterable[Hashable]:
    """A set of strings iterates differently in each process, which would change seeded answers."""
    if isinstance(members, set | frozenset) and not all(type(member) is int for member in members):
        return sorted(members, key=repr)
    return members
