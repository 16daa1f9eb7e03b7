"""Which sites reach which targets: by a k-d tree for few coordinates, and by products for many."""

import math
from collections.abc import Callable

import numpy as np

from gpubsm._matrices.distances import TREE_WIDTH
from gpubsm._matrices.layouts import Deferred, Sparse
from gpubsm._matrices.measures import squared_distances
from gpubsm._matrices.metrics import EARTH_RADIUS_KM, EUCLIDEAN
from gpubsm._matrices.patterns import PAIRS_AT_ONCE, LazyPattern, ProductPattern
from gpubsm._matrices.points import Places
from gpubsm._matrices.similarities import Similarities
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import checked_number
from gpubsm._support.machine import require_memory, slices, thread_count
from gpubsm._support.threads import ThreadPool
from gpubsm._support.tolerances import COORDINATE_SLACK, NEAR_RADIUS, RADIUS_SLACK
from gpubsm._support.types import Array, Floats, Ints

_SITES_AT_ONCE = 1 << 15  # The pairs of at most so many sites are listed at once.
_BYTES_PER_PAIR = 10  # A target's number, held twice while the rows are joined, and some to spare.
_CALL_SECONDS = 0.1  # A call of the tree cannot be interrupted, so it is kept about this short.
_LEAST_SECONDS = 1e-9  # A coarse timer may have measured no time at all.
_CROWDED = 8  # From so many pairs a target on, finding its nearest site is quicker than listing.


def within_radius(places: Places, radius: float) -> Deferred:
    """Return the pattern of the pairs at most `radius` apart, to be built at first use."""
    radius = _in_a_line(places, checked_number(radius, "radius"))
    sites, targets = places.embedded()
    kind = _TreeReach if sites.shape[1] <= TREE_WIDTH else _ProductReach
    reach = kind(sites, targets, radius)
    return Deferred(reach.build, reach)


def closer_than(places: Places, distance: float) -> Ints:
    """Return the pairs of sites that are closer than a distance, as rows of two positions.

    A distance that differs from it only by rounding is not closer.
    """
    if not distance or len(places.sites) < 2:
        return np.empty((0, 2), np.int64)
    near = within_radius(places, distance).prepared(Clock(), 0)
    assert isinstance(near, Sparse)
    firsts = np.repeat(np.arange(near.shape[0]), np.diff(near.offsets))
    pairs = np.column_stack([firsts, near.targets])[firsts < near.targets]

    sites, _ = places.embedded()
    lengths = np.sqrt(squared_distances(sites, sites, pairs[:, 0], pairs[:, 1]))
    slack = COORDINATE_SLACK * np.abs(sites).max(axis=1, initial=0)[pairs].max(axis=1)
    is_closer = lengths < _in_a_line(places, distance) * (1 - RADIUS_SLACK) - slack
    is_beyond_all = places.on_earth and distance > math.pi * EARTH_RADIUS_KM
    return pairs[is_closer | (lengths == 0) | is_beyond_all]


def _in_a_line(places: Places, distance: float) -> float:
    """Return a distance as it is between embedded places. On the Earth, that is the chord."""
    if not places.on_earth:
        return distance
    return 2 * math.sin(min(distance / EARTH_RADIUS_KM, math.pi) / 2)


class _Reach(LazyPattern):
    """The pairs within a radius. `build` finds them all."""

    def __init__(self, sites: Floats, targets: Floats, radius: float) -> None:
        self.sites = sites
        self.targets = targets
        self.radii = np.full(len(sites), radius * (1 + RADIUS_SLACK))
        if radius > 0:
            # It goes by each site's own size, or one outlier would widen every radius.
            self.radii += COORDINATE_SLACK * np.abs(sites).max(axis=1, initial=0)

        super().__init__(len(sites), len(targets))
        pairs = self.mean_count * len(sites)
        require_memory(
            _BYTES_PER_PAIR * pairs,
            f"listing about {pairs:.3g} pairs within the radius",
            "use a smaller radius or fewer sites, or merge nearby targets",
        )

    @property
    def sites_at_once(self) -> int:
        """The number of rows that `build` finds between two looks at the clock."""
        return min(_SITES_AT_ONCE, int(PAIRS_AT_ONCE / (1 + self.mean_count)))

    def build(self, clock: Clock) -> Sparse:
        """Return all rows as a stored pattern."""
        lengths = [np.zeros(1, np.int64)]
        targets = [np.empty(0, np.int32)]
        n_sites, n_targets = self.shape
        for part in slices(n_sites, self.sites_at_once):
            rows = self.rows(np.arange(part.start, part.stop), clock)
            lengths.append(np.diff(rows.offsets))
            targets.append(rows.targets)
            clock.check(part.stop / n_sites)
        return Sparse(
            offsets=np.concatenate(lengths).cumsum(),
            targets=np.concatenate(targets),
            entries=None,
            n_targets=n_targets,
            largest=1,
        )


class _TreeReach(_Reach):
    """A pattern that finds its pairs in a k-d tree of the targets."""

    def __init__(self, sites: Floats, targets: Floats, radius: float) -> None:
        from scipy.spatial import KDTree

        self.tree = KDTree(targets)
        super().__init__(sites, targets, radius)

    @property
    def sites_at_once(self) -> int:
        in_one_call = int(_CALL_SECONDS / (self.row_seconds + _LEAST_SECONDS))
        return min(super().sites_at_once, in_one_call)

    def fold(
        self, operation: np.ufunc, lift: Callable[[Array], Array], items: Ints, totals: Floats
    ) -> Floats:
        from scipy.spatial import KDTree

        if operation is np.maximum and len(items) * self.mean_count > _CROWDED * self.shape[1]:
            radii = self.radii[items]
            tree = KDTree(self.sites[items])
            distances, nearest = tree.query(self.targets, workers=thread_count())
            covered = distances <= radii[nearest]
            if (distances[~covered] > radii.max()).all():  # Else a farther site might reach one.
                return np.maximum(totals, lift(covered.astype(np.float64)), out=totals)
        return super().fold(operation, lift, items, totals)

    def _count(self, items: Ints) -> int:
        sites = self.sites[items]
        radii = self.radii[items]
        return int(np.sum(self.tree.query_ball_point(sites, radii, return_length=True)))

    def _pairs(self, items: Ints, clock: Clock) -> tuple[Array, Array]:
        from scipy.spatial import KDTree

        tree = KDTree(self.sites[items])
        radii = self.radii[items]
        pairs = tree.sparse_distance_matrix(self.tree, radii.max(), output_type="ndarray")
        places = pairs["i"]
        targets = pairs["j"]
        near = pairs["v"] <= radii[places]
        return places[near], targets[near]


class _ProductReach(_Reach, ProductPattern):
    """A pattern that finds its pairs by products."""

    def __init__(self, sites: Floats, targets: Floats, radius: float) -> None:
        other_targets = None if targets is sites else targets
        self.negated = Similarities(sites, other_targets, EUCLIDEAN.name, None)
        super().__init__(sites, targets, radius)

    def build(self, clock: Clock) -> Sparse:
        matrix = super().build(clock)
        self.forget_rows()
        return matrix

    def _search(self, items: Ints, clock: Clock) -> tuple[Array, Array]:
        farthest = self.radii[items].max() * (1 + NEAR_RADIUS)
        floors = np.full(self.shape[1], np.nextafter(-farthest, -np.inf))
        place_of = np.empty(self.shape[0], np.int64)
        place_of[items] = np.arange(len(items))
        places = [np.empty(0, np.int64)]
        targets = [np.empty(0, np.int32)]
        for piece in self.negated.pieces(np.sort(items), floors, ThreadPool(clock), np.float64):
            sites = piece.items[piece.rows]
            distances = -piece.entries
            radii = self.radii[sites]
            close = np.flatnonzero(distances >= radii * (1 - NEAR_RADIUS))
            precise = squared_distances(
                self.sites, self.targets, sites[close], piece.targets[close]
            )
            distances[close] = np.sqrt(precise)
            within = distances <= radii
            places.append(place_of[sites[within]])
            targets.append(piece.targets[within])
        return np.concatenate(places), np.concatenate(targets)
