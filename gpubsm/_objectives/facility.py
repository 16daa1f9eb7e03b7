"""Facility location and its builders."""

from __future__ import annotations

from gpubsm._matrices.distances import Distances
from gpubsm._matrices.ingest import real_matrix
from gpubsm._matrices.layouts import Matrix
from gpubsm._matrices.metrics import metric_named
from gpubsm._matrices.neighbours import nearest
from gpubsm._matrices.points import Places
from gpubsm._models.facility import FacilityModel
from gpubsm._models.routes import median_model
from gpubsm._objectives.base import BuiltIn, built, sorted_positions
from gpubsm._objectives.coverage import checked_distances
from gpubsm._objectives.features import in_column_order, similarities_class
from gpubsm._support.inputs import axis_labels, checked_count
from gpubsm._support.types import (
    DenseLike,
    DistanceName,
    Ints,
    ItemsLike,
    MatrixLike,
    SimilarityName,
    VectorLike,
)


class FacilityLocation(BuiltIn):
    """How well the chosen items represent the targets, each of which takes its most similar one.

        f(S) = sum_j w_j max_{i in S} a_ij

    `from_features` computes the similarities of feature vectors as they are needed.
    `from_distances` and `from_points` build a distance problem, in which a result is read by its
    `total_distance` and `distance_bound`.

    Parameters
    ----------
    similarity : array-like or sparse matrix of shape (n_items, n_targets)
        The similarity a_ij, from 0 up, of item i to target j. A DataFrame's index names the items,
        and its columns the targets. A row-major float32 or float64 array, also a memory-mapped
        one, is used in place, so leave it unchanged.
    weights : array-like, Series or dict, optional
        The weight w_j of each target, from 0 up; 1 by default. A Series or dict is aligned with
        the targets' names.

    Raises
    ------
    ValueError
        If a similarity is negative or not finite, or the weights do not match the targets.

    References
    ----------
    G. Cornuejols, M. L. Fisher and G. L. Nemhauser, "Location of bank accounts to optimize float",
    Management Science 23, 1977.

    Examples
    --------
    >>> import gpubsm
    >>> f = gpubsm.FacilityLocation([[5, 1, 0], [2, 4, 3]])
    >>> f.value([0]), f.value([0, 1])
    (6.0, 12.0)
    """

    def __init__(self, similarity: MatrixLike, weights: VectorLike | None = None) -> None:
        # Without weights, the rows' sums are the first gains, and the check can find them.
        matrix = real_matrix(similarity, "similarity", sums=weights is None)
        self._set_model(FacilityModel(matrix, weights, axis_labels(similarity)))

    @classmethod
    def from_distances(
        cls,
        d: DenseLike,
        *,
        weights: VectorLike | None = None,
        penalty: float | VectorLike | None = None,
    ) -> FacilityLocation:
        """Build the p-median problem from a table of distances.

        The best set has the least total distance, sum_j w_j min_{i in S} d_ij. The similarity is
        max(d) - d, so a result's `value` and `certified_ratio` include a constant that flatters
        the answer. Read its `total_distance` and `distance_bound` instead.

        Parameters
        ----------
        d : array-like of shape (n_items, n_targets)
            The distances, from 0 up. ``inf`` means that there is no route. A DataFrame's index
            names the items, and its columns the targets.
        weights : array-like, Series or dict, optional
            The weight w_j of each target; 1 by default. A Series or dict is aligned with the
            targets' names.
        penalty : float, array-like, Series or dict, optional
            No target counts more than this distance, also one without a route. It is one number, or
            one for each target, given like `weights`. A target with no site nearer than its penalty
            is unreached. Without a penalty, reaching the most weight comes first, and a result's
            `unreached` is the weight left out.

        Returns
        -------
        FacilityLocation
            The objective.

        Raises
        ------
        ValueError
            If `d` is sparse, as a missing pair would count as distance 0, or holds NaN or a
            negative number.

        Examples
        --------
        >>> import gpubsm
        >>> f = gpubsm.FacilityLocation.from_distances([[0, 4, 9], [4, 0, 5], [9, 5, 0]])
        >>> gpubsm.solve(f, budget=1)
        total distance 9, proven optimal
        1 item, cost 1 of 1: 1
        """
        return built(cls, median_model(checked_distances(d), weights, axis_labels(d), penalty))

    @classmethod
    def from_points(
        cls,
        sites: DenseLike,
        targets: DenseLike | None = None,
        *,
        metric: DistanceName = "euclidean",
        weights: VectorLike | None = None,
    ) -> FacilityLocation:
        """Build the p-median problem from coordinates, without a table of all the distances.

        As with `from_distances`, read a result's `total_distance` and `distance_bound`.

        Parameters
        ----------
        sites : array-like of shape (n_items, n_coordinates), or GeoDataFrame of points
            The places to choose from. A DataFrame's index names them. A GeoDataFrame is measured
            in its own CRS, and in km if that is in degrees.
        targets : array-like of shape (n_targets, n_coordinates), or GeoDataFrame, optional
            The places to serve; by default the sites. A GeoDataFrame is converted to the sites'
            CRS.
        metric : {"euclidean", "haversine"}, default "euclidean"
            With "haversine", points are (latitude, longitude) in degrees and distances are in km.
            Columns named x and y are then longitude and latitude.
        weights : array-like, Series or dict, optional
            The weight of each target; 1 by default. A Series or dict is aligned with the targets'
            names.

        Returns
        -------
        FacilityLocation
            The objective. With two coordinates, the plot of a result includes a map.

        Examples
        --------
        >>> import gpubsm
        >>> f = gpubsm.FacilityLocation.from_points([[0, 0], [3, 4], [6, 8]])
        >>> gpubsm.solve(f, budget=1)
        total distance 10, proven optimal
        1 item, cost 1 of 1: 1
        """
        places = Places(sites, targets, metric)
        model = FacilityModel(Distances(places), weights, places.labels, distance=True)
        model.coordinates = places.coordinates
        return built(cls, model)

    @classmethod
    def from_features(
        cls,
        x: MatrixLike,
        targets: MatrixLike | None = None,
        *,
        metric: SimilarityName = "cosine",
        n_neighbors: int | None = None,
        gamma: float | None = None,
        weights: VectorLike | None = None,
    ) -> FacilityLocation:
        """Build facility location from feature vectors, without a table of all the similarities.

        The similarity of an item x and a target y is, by `metric`::

            "cosine"     max(0, x.y / (|x| |y|)), and 0 for an all-zero row
            "dot"        max(0, x.y)
            "tanimoto"   max(0, x.y / (|x|^2 + |y|^2 - x.y)), and 0 for two all-zero rows
            "rbf"        exp(-gamma |x - y|^2)
            "euclidean"  D - |x - y|, where D = max |x - c| + max |y - c| for the targets' mean c

        Parameters
        ----------
        x : array-like or sparse matrix of shape (n_items, n_features)
            The items' features. A DataFrame's index names the items. A Dask array is never
            gathered, and a GPU array stays on the GPU. A sparse matrix stays sparse, unless a
            sixteenth of it or more is filled. A large array of int8, float16 or bfloat16 is not
            widened whole. A large memory map is read in place, so its file must not change.
        targets : array-like or sparse matrix of shape (n_targets, n_features), optional
            The features of the targets to represent; by default `x` itself. Two DataFrames with
            the same columns are matched by the columns' names.
        metric : {"cosine", "dot", "tanimoto", "rbf", "euclidean"}, default "cosine"
            The similarity. "euclidean" without `n_neighbors` makes a distance problem, as
            `from_points` does. For fingerprints of zeros and ones, "tanimoto" is Jaccard's index,
            and each feature is kept in one bit.
        n_neighbors : int, optional
            Keep only each target's so many most similar items. Values and certificates then refer
            to that sparse graph, which is built once for all solves. Among items that tie for a
            target's last places, a GPU and a CPU may keep different ones.
        gamma : float, optional
            The gamma of "rbf"; by default 1 / n_features.
        weights : array-like, Series or dict, optional
            The weight of each target; 1 by default. A Series or dict is aligned with the targets'
            names.

        Returns
        -------
        FacilityLocation
            The objective.

        Raises
        ------
        ValueError
            If a feature is not finite, `x` and `targets` differ in their number of features, or
            there is no such metric.

        Examples
        --------
        >>> import gpubsm
        >>> f = gpubsm.FacilityLocation.from_features([[1, 0], [1, 0.1], [1, 0.2], [0, 1]])
        >>> gpubsm.solve(f, budget=2).selected
        array([1, 3])
        """
        targets = in_column_order(targets, x)
        similarities = similarities_class(x, targets)(x, targets, metric, gamma)
        matrix: Matrix = similarities
        if n_neighbors is not None:
            matrix = nearest(similarities, checked_count(n_neighbors, "n_neighbors", 1))
        item_labels, _ = axis_labels(x)
        target_labels, _ = axis_labels(x if targets is None else targets)
        distance = metric_named(metric).is_distance and n_neighbors is None
        model = FacilityModel(matrix, weights, (item_labels, target_labels), distance=distance)
        return built(cls, model)

    def total_distance(self, items: ItemsLike) -> float:
        """Return the weighted sum of the distances from every target to its nearest given item.

        Unless there is a penalty, a target without a route to any of the items is left out.

        Parameters
        ----------
        items : array-like or iterable
            The chosen items: positions, a mask, labels that are strings, or ``by_label(labels)``.

        Returns
        -------
        float
            The total distance.

        Raises
        ------
        ValueError
            If the objective is not a distance problem.

        Examples
        --------
        >>> import gpubsm
        >>> gpubsm.FacilityLocation.from_distances([[0, 4, 9], [9, 5, 0]]).total_distance([0, 1])
        4.0
        """
        if not self._model.distance:
            raise ValueError("this objective has no distances; build it with from_distances")
        return self._model.score(sorted_positions(items, self._model)).total_distance

    def assign(self, items: ItemsLike) -> Ints:
        """Return each target's nearest or most similar one of the given items.

        Ties go to the lowest row.

        Parameters
        ----------
        items : array-like or iterable
            The chosen items: positions, a mask, labels that are strings, or ``by_label(labels)``.

        Returns
        -------
        ndarray of shape (n_targets,)
            The position of each target's item, or -1 where none serves it.

        Examples
        --------
        >>> import gpubsm
        >>> gpubsm.FacilityLocation([[5, 1, 0], [2, 4, 0]]).assign([0, 1])
        array([ 0,  1, -1])
        """
        owners, _ = self._model.assignment(sorted_positions(items, self._model))
        return owners
