"""`Conflicts`, and the same on one objective's items."""

from __future__ import annotations

import numbers
from collections.abc import Hashable
from typing import Any, SupportsFloat

import numpy as np

from gpubsm._constraints.base import (
    AlignedConstraint,
    Constraint,
    Inequalities,
    is_missing,
    item_name,
)
from gpubsm._constraints.cliques import clique_cover
from gpubsm._matrices.points import Places
from gpubsm._matrices.reach import closer_than
from gpubsm._support.inputs import (
    Labels,
    checked_number,
    is_pandas,
    order_by_labels,
    positions,
    to_host,
    warn_if_also_a_label,
)
from gpubsm._support.types import Array, ByLabel, DenseLike, DistanceName, Ints, ItemsLike

_PAIRS_ADVICE = "pass a list of pairs such as [(0, 1), (2, 5)]"
_LEAST_DISTANCE = 1e-150  # The square of a smaller one underflows.


class Conflicts(Constraint):
    """Pairs of items that must not both be chosen.

    Pass it in the `constraints` of `solve`, `frontier`, `cheapest` or `SubsetSelector.fit`.

    Parameters
    ----------
    pairs : array-like of shape (n_pairs, 2), or iterable of pairs
        The items of each pair, as positions or as labels that are strings. For other labels, pass
        ``by_label(pairs)``. The order within a pair and repeated pairs make no difference.

    Raises
    ------
    ValueError
        If an entry is not a pair of two different items. The items themselves are checked by the
        call that gets the conflicts.

    See Also
    --------
    Conflicts.within : The pairs of points that are too near each other.
    Quota : Bounds on what is chosen from each group.

    Examples
    --------
    >>> import gpubsm
    >>> f = gpubsm.Modular({"a": 5, "b": 4, "c": 1})
    >>> gpubsm.solve(f, budget=2, constraints=[gpubsm.Conflicts([("a", "b")])]).labels
    ['a', 'c']
    """

    def __init__(self, pairs: ItemsLike) -> None:
        self._by_label = isinstance(pairs, ByLabel)
        self._pairs = _checked_pairs(
            pairs.names if isinstance(pairs, ByLabel) else pairs, self._by_label
        )

    @staticmethod
    def within(
        points: DenseLike, distance: SupportsFloat, *, metric: DistanceName = "euclidean"
    ) -> Conflicts:
        """Keep the chosen items at least a distance apart.

        Parameters
        ----------
        points : array-like, DataFrame or GeoDataFrame of shape (n_items, n_coordinates)
            Where each item is. A flat list gives places on a line. An index is aligned with the
            items' names, as that of costs is.
        distance : float
            Points that are closer than this conflict. Those that are exactly so far apart do not.
        metric : {"euclidean", "haversine"}, default "euclidean"
            With "haversine", points are latitude and longitude in degrees, and the distance is in
            km. A GeoDataFrame whose coordinates are degrees is always measured that way.

        Returns
        -------
        Conflicts
            The constraint.

        Raises
        ------
        ValueError
            If a coordinate is not finite, or the distance is negative. So many pairs that they do
            not fit in memory are refused with an error that is also a `MemoryError`.

        Examples
        --------
        >>> import gpubsm
        >>> apart = gpubsm.Conflicts.within([0, 1, 2, 3], 2)
        >>> gpubsm.solve(gpubsm.Modular([5, 6, 5, 1]), budget=2, constraints=[apart]).value
        10.0
        """
        least = checked_number(distance, "distance")
        if 0 < least < _LEAST_DISTANCE:
            raise ValueError(f"distance is {least:g}, too small to measure; scale the points up")
        return _Spacing(Places(_as_rows(points), None, metric, name="points"), least)

    def _index(self) -> Labels:
        return None

    def _aligned(self, n_items: int, labels: Labels) -> AlignedConflicts:
        pairs = self._pairs
        if self._by_label or pairs.dtype.kind not in "iu":
            number_of: dict[Hashable, int] = {}
            places = [number_of.setdefault(end, len(number_of)) for end in pairs.ravel().tolist()]
            found = positions(ByLabel(names=tuple(number_of)), "pairs", n_items, labels)
            return AlignedConflicts(found[places].reshape(-1, 2), n_items, labels)

        outside = np.flatnonzero(((pairs < 0) | (pairs >= n_items)).any(axis=1))
        if len(outside):
            raise ValueError(
                f"pairs[{outside[0]}] is {pairs[outside[0]].tolist()}, and positions go from 0 to "
                f"{n_items - 1}; for labels, pass gpubsm.by_label(pairs)"
            )
        if isinstance(labels, list):
            warn_if_also_a_label(np.unique(pairs), "pairs", labels, takes_mask=False)
        return AlignedConflicts(pairs.astype(np.int64), n_items, labels)


class _Spacing(Conflicts):
    """The conflicts among points, whose pairs are rows of those points."""

    def __init__(self, places: Places, distance: float) -> None:
        super().__init__(closer_than(places, distance))
        self._n_points = len(places.sites)
        self._names, _ = places.labels
        self._description = f"a distance of at least {distance:,.12g}"
        if places.on_earth:
            self._description += " km"

    def _index(self) -> Labels:
        if self._names is not None:  # It refuses an index that could be read in two ways.
            order_by_labels(list(self._names), "points", None, "item")
        return self._names

    def _aligned(self, n_items: int, labels: Labels) -> AlignedConflicts:
        rows = np.arange(self._n_points)
        if self._names is not None:
            rows = rows[order_by_labels(list(self._names), "points", labels, "item")]
        if len(rows) != n_items:
            raise ValueError(
                f"there are {len(rows)} points for {n_items} items; pass one point per item"
            )
        item_at = np.full(self._n_points, -1)  # Points that name no item are left out.
        item_at[rows] = np.arange(n_items)
        pairs = item_at[self._pairs]
        return AlignedConflicts(pairs[(pairs >= 0).all(axis=1)], n_items, labels, self._description)


class AlignedConflicts(AlignedConstraint):
    """Its pairs are distinct, and each has the lower position first."""

    def __init__(self, pairs: Ints, n_items: int, labels: Labels, description: str = "") -> None:
        keys = np.unique(pairs.min(axis=1) * n_items + pairs.max(axis=1))
        self.pairs = np.column_stack(np.divmod(keys, max(1, n_items)))
        self.n_items = n_items
        self.labels = labels
        count = "1 pair" if len(keys) == 1 else f"{len(keys):,} pairs"
        self.description = description or f"no conflict in {count}"
        cliques = clique_cover(self.pairs, n_items)
        self.inequalities = Inequalities(
            amounts=cliques, capacities=np.ones(cliques.shape[1], np.int64)
        )

    def excess(self, items: Ints) -> str | None:
        broken = self.pairs[self._ends_among(items).all(axis=1)]
        if not len(broken):
            return None
        first, second = (item_name(item, self.labels) for item in broken[0].tolist())
        return f"the items {first} and {second}, where there must be {self.description}"

    def report(self, selected: Ints, others: Ints) -> dict[str, Any]:
        opponents = self.pairs[:, ::-1][self._ends_among(selected)]
        n_ruled_out = int(np.isin(others, opponents).sum())
        return {
            "kind": "conflicts",
            "description": self.description,
            "pairs": len(self.pairs),
            "ruled_out": n_ruled_out,
        }

    def _ends_among(self, items: Ints) -> Array:
        """Mark, as (pairs, 2), the ends that are among these items."""
        is_among = np.zeros(self.n_items, bool)
        is_among[items] = True
        return is_among[self.pairs]


def _checked_pairs(pairs: Any, are_labels: bool) -> Array:
    """Return an array of (pairs, 2): of positions, or of labels that each keep their type."""
    array = to_host(pairs).copy() if _is_table(pairs) else _listed_pairs(pairs, are_labels)
    if not array.size:
        return np.empty((0, 2), np.int64)
    if array.ndim != 2 or array.shape[1] != 2 or isinstance(array[0, 0], bool | np.bool_):
        raise ValueError(
            f"pairs is not two columns of items; {_PAIRS_ADVICE}, or for a square matrix "
            "numpy.argwhere(numpy.triu(matrix, 1))"
        )
    if array.dtype.kind not in "iu":
        array = _with_checked_ends(array, are_labels)
    loops = np.flatnonzero(array[:, 0] == array[:, 1])
    if len(loops):
        raise ValueError(
            f"pairs[{loops[0]}] pairs an item with itself; drop that pair, and pass exclude if "
            "the item must not be chosen"
        )
    return array


def _is_table(pairs: Any) -> bool:
    return hasattr(pairs, "shape") and not is_pandas(pairs, "Series")


def _listed_pairs(pairs: Any, are_labels: bool) -> Array:
    advice = _PAIRS_ADVICE
    if are_labels:
        advice += ", and a DataFrame as by_label(table.to_numpy())"
    if not np.iterable(pairs):
        raise ValueError(f"pairs is {pairs!r}; {advice}")
    listed = list(pairs)
    array = np.empty((len(listed), 2), object)
    for row, pair in enumerate(listed):
        ends = tuple(pair) if np.iterable(pair) and not isinstance(pair, str) else ()
        if len(ends) != 2:
            raise ValueError(f"pairs[{row}] is {pair!r}; {advice}")
        array[row, 0], array[row, 1] = ends
    return array


def _with_checked_ends(pairs: Array, are_labels: bool) -> Array:
    """Refuse ends that name no item, and return positions as an array of integers."""
    ends = pairs.ravel().tolist()
    kind: type = Hashable
    if not are_labels:
        kind = str if isinstance(ends[0], str) else numbers.Integral
    for at, end in enumerate(ends):
        if not isinstance(end, kind) or is_missing(end):
            raise ValueError(
                f"pairs[{at // 2}] holds {end!r}; pass all whole-number positions or all strings, "
                "or other labels as gpubsm.by_label(pairs)"
            )
    return np.array(ends).reshape(-1, 2) if kind is numbers.Integral else pairs


def _as_rows(points: Any) -> Any:
    """Give places on a line a row each."""
    if is_pandas(points, "Series"):
        return points if hasattr(points, "crs") else points.to_frame()
    is_flat = isinstance(points, list | tuple | range) and all(
        np.isscalar(point) for point in points
    )
    return np.reshape(points, (-1, 1)) if is_flat or getattr(points, "ndim", 2) == 1 else points
