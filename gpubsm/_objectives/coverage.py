"""Weighted coverage and its builders."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from gpubsm._matrices import graphs, points
from gpubsm._matrices.distances import Distances
from gpubsm._matrices.ingest import is_sparse, pattern_matrix, pattern_of_pairs, two_dimensional
from gpubsm._matrices.layouts import Dense
from gpubsm._matrices.metrics import feature_metrics
from gpubsm._matrices.reach import within_radius
from gpubsm._matrices.thresholds import AtLeast
from gpubsm._models.coverage import CoverageModel, Likeness
from gpubsm._objectives.base import BuiltIn, built, sorted_positions
from gpubsm._objectives.features import in_column_order, similarities_class
from gpubsm._support.inputs import (
    Labels,
    axis_labels,
    check_entries,
    checked_choice,
    checked_number,
    index_labels,
    is_pandas,
    namespace,
    to_host,
)
from gpubsm._support.types import (
    DenseLike,
    DistanceName,
    Ints,
    ItemsLike,
    KernelName,
    MatrixLike,
    NetworkXGraph,
    SetsLike,
    VectorLike,
)


class Coverage(BuiltIn):
    """The weight of the targets that at least one chosen item covers.

        f(S) = sum_j w_j [some i in S has a_ij != 0]

    `from_sets`, `from_graph`, `from_distances`, `from_points` and `from_features` build it from
    other data.

    Parameters
    ----------
    incidence : array-like or sparse matrix of shape (n_items, n_targets)
        Item i covers target j where a_ij is not 0. A DataFrame's index names the items, and its
        columns the targets. A dense array may be used in place, so leave it unchanged.
    weights : array-like, Series or dict, optional
        The weight w_j of each target, from 0 up; 1 by default. A Series or dict is aligned with
        the targets' names.

    Raises
    ------
    ValueError
        If an entry is negative or not finite, or the weights do not match the targets.

    References
    ----------
    S. Khuller, A. Moss and J. Naor, "The budgeted maximum coverage problem", Information
    Processing Letters 70, 1999.

    Examples
    --------
    >>> import gpubsm
    >>> f = gpubsm.Coverage([[1, 1, 0], [0, 1, 1]], weights=[1, 2, 4])
    >>> f.value([0]), f.value([0, 1])
    (3.0, 7.0)
    """

    def __init__(self, incidence: MatrixLike, weights: VectorLike | None = None) -> None:
        matrix = pattern_matrix(incidence, "incidence")
        self._set_model(CoverageModel(matrix, weights, axis_labels(incidence)))

    @classmethod
    def from_sets(cls, sets: SetsLike, *, weights: VectorLike | None = None) -> Coverage:
        """Build coverage from the targets that each item covers.

        Parameters
        ----------
        sets : iterable, dict or Series of collections
            One collection of hashable targets per item. A dict or Series also names the items.
            The targets are numbered in the order in which they first appear.
        weights : dict, Series or array-like, optional
            Each target's weight, by the target; 1 by default. A plain sequence serves when the
            targets are positions in it.

        Returns
        -------
        Coverage
            The objective.

        Raises
        ------
        ValueError
            If an item's targets are a string or no collection, or a target has no weight.

        Examples
        --------
        >>> import gpubsm
        >>> skills = {"Ann": ["sql", "rust"], "Bo": ["sql", "design"]}
        >>> f = gpubsm.Coverage.from_sets(skills, weights={"sql": 1, "rust": 2, "design": 3})
        >>> gpubsm.solve(f, budget=1).labels
        ['Bo']
        """
        item_labels, collections = _labelled_sets(sets)
        column_of: dict[Hashable, int] = {}
        row_lengths = []
        columns = []
        for item, members in enumerate(collections):
            if isinstance(members, str | bytes) or not isinstance(members, Iterable):
                raise ValueError(f"sets[{item}] is {members!r}; pass a list or set of targets")
            # A target that is new gets the next column.
            row = [column_of.setdefault(target, len(column_of)) for target in _ordered(members)]
            row_lengths.append(len(row))
            columns += row

        target_labels = list(column_of)
        weights = _weights_by_target(weights, target_labels)
        n_items = len(row_lengths)
        rows = np.repeat(np.arange(n_items), row_lengths)
        incidence = pattern_of_pairs(rows, columns, (n_items, len(target_labels)))
        matrix = pattern_matrix(incidence, "sets")
        return built(cls, CoverageModel(matrix, weights, (item_labels, target_labels)))

    @classmethod
    def from_graph(
        cls, graph: NetworkXGraph | MatrixLike, *, weights: VectorLike | None = None
    ) -> Coverage:
        """Build coverage in which each node of a graph covers itself and its neighbours.

        In a directed graph, a node covers itself and the nodes that it points to.

        Parameters
        ----------
        graph : networkx.Graph, array-like or sparse matrix
            A NetworkX graph, an (n_edges, 2) array of undirected edges, or an adjacency matrix. A
            2 x 2 array that could be an adjacency matrix is read as one.
        weights : array-like, Series or dict, optional
            The weight of each node; 1 by default. A Series or dict is aligned with the nodes.

        Returns
        -------
        Coverage
            The objective, whose items and targets are both the nodes.

        Examples
        --------
        >>> import gpubsm
        >>> path = gpubsm.Coverage.from_graph([[0, 1], [1, 2], [2, 3]])
        >>> path.gains()
        array([2., 3., 3., 2.])
        """
        incidence, nodes = graphs.closed_neighbourhoods(graph)
        matrix = pattern_matrix(incidence, "graph")
        return built(cls, CoverageModel(matrix, weights, (nodes, nodes)))

    @classmethod
    def from_distances(
        cls, d: DenseLike, *, radius: float, weights: VectorLike | None = None
    ) -> Coverage:
        """Build coverage in which item i covers target j when ``d[i, j] <= radius``.

        Parameters
        ----------
        d : array-like of shape (n_items, n_targets)
            The distances, from 0 up. ``inf`` means that there is no route. A DataFrame's index
            names the items, and its columns the targets.
        radius : float
            The longest distance at which an item covers a target.
        weights : array-like, Series or dict, optional
            The weight of each target; 1 by default. A Series or dict is aligned with the targets'
            names.

        Returns
        -------
        Coverage
            The objective.

        Raises
        ------
        ValueError
            If `d` is sparse, as a missing pair would count as distance 0, or holds NaN or a
            negative number.

        Examples
        --------
        >>> import gpubsm
        >>> gpubsm.Coverage.from_distances([[1, 5, 9], [6, 2, 3]], radius=3).gains()
        array([1., 2.])
        """
        distances = checked_distances(d)
        radius = checked_number(radius, "radius")
        matrix = pattern_matrix(distances <= radius, "d")
        model = CoverageModel(matrix, weights, axis_labels(d))
        model.radius = radius
        model.nearness = partial(_negated_rows, distances)
        return built(cls, model)

    @classmethod
    def from_points(
        cls,
        sites: DenseLike,
        targets: DenseLike | None = None,
        *,
        radius: float,
        metric: DistanceName = "euclidean",
        weights: VectorLike | None = None,
    ) -> Coverage:
        """Build coverage in which a site covers the targets that are at most `radius` away.

        This is the maximal covering location problem. Only the pairs within the radius are stored.

        Parameters
        ----------
        sites : array-like of shape (n_items, n_coordinates), or GeoDataFrame of points
            The places to choose from. A DataFrame's index names them. A GeoDataFrame is measured
            in its own CRS, and in km if that is in degrees.
        targets : array-like of shape (n_targets, n_coordinates), or GeoDataFrame, optional
            The places to cover; by default the sites. A GeoDataFrame is converted to the sites'
            CRS.
        radius : float
            The longest distance at which a site covers a target.
        metric : {"euclidean", "haversine"}, default "euclidean"
            With "haversine", points are (latitude, longitude) in degrees and `radius` is in km.
            Columns named x and y are then longitude and latitude.
        weights : array-like, Series or dict, optional
            The weight of each target; 1 by default. A Series or dict is aligned with the targets'
            names.

        Returns
        -------
        Coverage
            The objective. With two coordinates, the plot of a result includes a map.

        References
        ----------
        R. Church and C. ReVelle, "The maximal covering location problem", Papers of the Regional
        Science Association 32, 1974.

        Examples
        --------
        >>> import gpubsm
        >>> f = gpubsm.Coverage.from_points([[0, 0], [1, 0], [2, 0], [9, 0]], radius=1)
        >>> gpubsm.solve(f, budget=1)
        value 3, proven optimal
        1 item, cost 1 of 1: 1
        """
        places = points.Places(sites, targets, metric)
        model = CoverageModel(within_radius(places, radius), weights, places.labels)
        model.coordinates = places.coordinates
        model.radius = float(radius)
        model.nearness = partial(_negated_distances, places)
        return built(cls, model)

    @classmethod
    def from_features(
        cls,
        x: MatrixLike,
        targets: MatrixLike | None = None,
        *,
        threshold: float,
        metric: KernelName = "cosine",
        weights: VectorLike | None = None,
    ) -> Coverage:
        """Build coverage in which an item covers the targets that are at least so similar to it.

        With `cheapest` this removes near-duplicates: it keeps the fewest rows that leave every row
        near a kept one, and `assign` says which. Only the pairs that meet the threshold are stored.
        They are found once, by the first call that needs them.

        Without `targets`, every row covers itself. So an all-zero row, whose cosine with every row
        is 0, is kept and not lost.

        Parameters
        ----------
        x : array-like or sparse matrix of shape (n_items, n_features)
            The items' features. A DataFrame's index names the items. A Dask array is never
            gathered, and a GPU array stays on the GPU. A sparse matrix stays sparse, unless a
            sixteenth of it or more is filled.
        targets : array-like or sparse matrix of shape (n_targets, n_features), optional
            The features of the targets to cover; by default `x` itself. Two DataFrames with the
            same columns are matched by the columns' names.
        threshold : float
            The least similarity at which an item covers a target. It is above 0, and at most 1
            unless the metric is "dot". A similarity equal to it counts, as float64 decides, so 1
            finds exact duplicates, and with "cosine" also multiples.
        metric : {"cosine", "dot", "tanimoto", "rbf"}, default "cosine"
            The similarity, as in `FacilityLocation.from_features`. The gamma of "rbf" is
            1 / n_features. For a distance, use `from_points`.
        weights : array-like, Series or dict, optional
            The weight of each target; 1 by default. A Series or dict is aligned with the targets'
            names.

        Returns
        -------
        Coverage
            The objective.

        Raises
        ------
        ValueError
            If the threshold is out of range, a feature is not finite, `x` and `targets` differ in
            their number of features, or the metric is no similarity.
        MemoryError
            If a sample of the rows shows that the pairs would not fit in memory.

        Examples
        --------
        >>> import gpubsm
        >>> rows = [[1, 0], [1, 0.2], [1, 0.4], [0, 1]]
        >>> f = gpubsm.Coverage.from_features(rows, threshold=0.98)
        >>> kept = gpubsm.cheapest(f).selected
        >>> kept, f.assign(kept)
        (array([1, 3]), array([1, 1, 1, 3]))
        """
        _check_is_similarity(metric)
        targets = in_column_order(targets, x)
        similarities = similarities_class(x, targets)(x, targets, metric, None)
        pattern = AtLeast(similarities, x, targets, threshold)
        item_labels, _ = axis_labels(x)
        target_labels, _ = axis_labels(x if targets is None else targets)
        model = CoverageModel(pattern.deferred(), weights, (item_labels, target_labels))
        own_targets = np.arange(model.n_items) if targets is None else np.full(model.n_items, -1)
        model.likeness = Likeness(
            of_pairs=pattern.similarities, own_targets=own_targets, tie=pattern.tie
        )
        return built(cls, model)

    def assign(self, items: ItemsLike) -> Ints:
        """Return, for each target, one of the given items that covers it.

        That is the nearest one if the objective was built from distances or points, and the most
        similar one if from features. Ties, and other coverage, go to the lowest row. Where the
        features are their own targets, a given row is always assigned to itself.

        Parameters
        ----------
        items : array-like or iterable
            The chosen items: positions, a mask, labels that are strings, or ``by_label(labels)``.

        Returns
        -------
        ndarray of shape (n_targets,)
            The position of each target's item, or -1 where none covers it.

        Examples
        --------
        >>> import gpubsm
        >>> gpubsm.Coverage([[1, 1, 0, 0], [0, 1, 1, 0]]).assign([0, 1])
        array([ 0,  0,  1, -1])
        """
        owners, _ = self._model.assignment(sorted_positions(items, self._model))
        return owners


def _check_is_similarity(metric: str) -> None:
    """Refuse a metric that a threshold cannot apply to."""
    offered = feature_metrics()
    if isinstance(metric, str) and metric in offered and offered[metric].is_distance:
        raise ValueError(
            f"metric {metric!r} is a distance, and a threshold is a least similarity; use "
            "Coverage.from_points(x, radius=...) to cover the rows within a distance"
        )
    checked_choice(metric, "metric", [name for name in offered if not offered[name].is_distance])


def _labelled_sets(sets: Any) -> tuple[Labels, Iterable[Any]]:
    """Return the items' labels, if there are any, and their collections of targets."""
    if isinstance(sets, Mapping):
        return list(sets), sets.values()
    if is_pandas(sets, "Series"):
        return index_labels(sets.index), sets
    return None, sets


def _ordered(members: Iterable[Hashable]) -> Iterable[Hashable]:
    """Return an item's targets in an order that is the same in every process.

    A set of strings iterates differently in each, which would change seeded answers.
    """
    if isinstance(members, set | frozenset) and not all(type(member) is int for member in members):
        return sorted(members, key=repr)
    return members


def _weights_by_target(weights: VectorLike | None, targets: list[Hashable]) -> VectorLike | None:
    """Turn a plain sequence of weights into a dict, in which the targets are its positions."""
    if weights is None or isinstance(weights, Mapping) or is_pandas(weights, "Series"):
        return weights
    by_position = dict(enumerate(to_host(weights).tolist()))
    for target in targets:
        if target not in by_position:
            raise ValueError(
                f"the target {target!r} is no position in weights; pass weights as a dict"
            )
    return by_position


def _negated_rows(distances: Any, items: Ints) -> Dense:
    """Return minus the distances from some items, so that the nearest has the largest entry."""
    rows = distances[namespace(distances).asarray(items)]
    return Dense(-to_host(rows).astype(float), 0.0)


def _negated_distances(places: points.Places, items: Ints) -> Distances:
    """Return the same as `_negated_rows`, as a matrix that is computed from coordinates."""
    chosen = copy.copy(places)
    chosen.sites = places.sites[items]
    return Distances(chosen)


def checked_distances(d: Any) -> Any:
    """Return a table of distances as a dense NumPy or CuPy array. Infinity means no route."""
    if is_sparse(d):
        raise ValueError(
            "d is sparse, so a missing pair would count as distance 0; pass a dense array, "
            "with inf for pairs that have no route"
        )
    distances = two_dimensional(d, "d")
    to_check = distances
    # A NaN hides infinities from the maximum, and the error must name the NaN and not them.
    if distances.size and distances.dtype.kind == "f" and not float(distances.max()) < math.inf:
        to_check = namespace(distances).where(distances == math.inf, 0, distances)
    check_entries(to_check, "d")
    return distances
