"""Which sites reach which targets: by a k-d tree for few coordinates, and by products for many."""

import math
import time
from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from gpubsm._matrices.blocks import BLOCK_CELLS, Block, SparseBlock
from gpubsm._matrices.distances import TREE_WIDTH
from gpubsm._matrices.ingest import pattern_matrix, pattern_of_pairs
from gpubsm._matrices.layouts import Deferred, Matrix, Sparse
from gpubsm._matrices.measures import EARTH_RADIUS_KM, squared_distances
from gpubsm._matrices.points import Places
from gpubsm._matrices.similarities import Similarities
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import checked_number
from gpubsm._support.machine import require_memory, slices, thread_count
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Floats, Ints

_SAMPLED_SITES = 128
_PAIRS_AT_ONCE = 1 << 20
_SITES_AT_ONCE = 1 << 15
_CALL_SECONDS = 0.1  # A call of the tree cannot be interrupted, so it is kept about this short.
_PAIR_SECONDS = 1.5e-7  # Of listing a pair and scoring it.
_SCORINGS = 2  # An answer's rows are found for its value, and again for its gains.
_CROWDED = 8  # From so many pairs a target on, finding its nearest site is quicker than listing.
_PRODUCT_ERROR = 1e-9  # A generous limit on the relative error of a distance from a product.


def within_radius(places: Places, radius: float) -> Deferred:
    """The pattern of the pairs that are at most `radius` apart, which is built at first use."""
    radius = checked_number(radius, "radius")
    if places.metric == "haversine":
        radius = 2 * math.sin(min(radius / EARTH_RADIUS_KM, math.pi) / 2)  # The chord.
    sites, targets = places.embedded()
    kind = _TreeReach if sites.shape[1] <= TREE_WIDTH else _ProductReach
    reach = kind(sites, targets, radius)
    return Deferred(reach.build, reach)


class _Reach(Matrix):
    """Finds the rows that are asked for. `build` finds them all."""

    dtype = np.dtype(np.float64)
    largest = 1.0

    def __init__(self, sites: Floats, targets: Floats, radius: float) -> None:
        self.sites = sites
        self.targets = targets
        self.shape = len(sites), len(targets)
        # A distance equal to the radius counts, so allow for the rounding of the coordinates.
        # That goes by each site's own size, or one outlier would widen every radius.
        self.radii = np.full(len(sites), radius * (1 + 1e-14))
        if radius > 0:
            self.radii += 2e-15 * np.abs(sites).max(axis=1, initial=0)

        sample = np.arange(0, len(sites), max(1, len(sites) // _SAMPLED_SITES))
        started = time.perf_counter()
        self.mean_count = self._count(sample) / max(1, len(sample))
        self.site_seconds = (time.perf_counter() - started) / max(1, len(sample))
        pairs = self.mean_count * len(sites)
        require_memory(
            10 * pairs,
            f"listing about {pairs:.3g} pairs within the radius",
            "use a smaller radius or fewer sites, or merge nearby targets",
        )

    @abstractmethod
    def _count(self, items: Ints) -> int:
        """Count the pairs that these sites have within the radius."""

    @abstractmethod
    def _pairs(self, items: Ints, clock: Clock) -> tuple[Array, Array]:
        """For each pair within the radius, its site's place in `items`, and its target."""

    @property
    def n_cells(self) -> int:
        return int(self.mean_count * self.shape[0])

    @property
    def sites_at_once(self) -> int:
        return min(_SITES_AT_ONCE, int(_PAIRS_AT_ONCE / (1 + self.mean_count)))

    def block(self, items: Ints) -> SparseBlock:
        return self._rows(items, Clock()).block(np.arange(len(items)))

    def blocks(self, items: Ints, cells: int = BLOCK_CELLS) -> Iterator[tuple[slice, Block]]:
        # Each block is a search of all the targets, which few rows do not pay for.
        return super().blocks(items, max(cells, _PAIRS_AT_ONCE))

    def seconds_to_score(self, n_items: int) -> float:
        return _SCORINGS * n_items * (self.site_seconds + self.mean_count * _PAIR_SECONDS)

    def build(self, clock: Clock) -> Sparse:
        lengths = [np.zeros(1, np.int64)]
        targets = [np.empty(0, np.int32)]
        n_sites, n_targets = self.shape
        for part in slices(n_sites, self.sites_at_once):
            rows = self._rows(np.arange(part.start, part.stop), clock)
            lengths.append(np.diff(rows.offsets))
            targets.append(rows.targets)
            clock.check(part.stop / n_sites)
        return Sparse(np.concatenate(lengths).cumsum(), np.concatenate(targets), None, n_targets, 1)

    def _rows(self, items: Ints, clock: Clock) -> Sparse:
        pairs = pattern_of_pairs(*self._pairs(items, clock), (len(items), self.shape[1]))
        rows = pattern_matrix(pairs, "")
        assert isinstance(rows, Sparse)
        return rows


class _TreeReach(_Reach):
    def __init__(self, sites: Floats, targets: Floats, radius: float) -> None:
        from scipy.spatial import KDTree

        self.tree = KDTree(targets)
        super().__init__(sites, targets, radius)

    @property
    def sites_at_once(self) -> int:
        return min(super().sites_at_once, int(_CALL_SECONDS / (self.site_seconds + 1e-9)))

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
        near = pairs["v"] <= radii[pairs["i"]]
        return pairs["i"][near], pairs["j"][near]


class _ProductReach(_Reach):
    """A row costs a product with all the targets, so each is kept until the matrix is built."""

    def __init__(self, sites: Floats, targets: Floats, radius: float) -> None:
        self.negated = Similarities(sites, None if targets is sites else targets, "euclidean", None)
        self.found: dict[int, Array] = {}  # The targets that a site reaches.
        super().__init__(sites, targets, radius)

    def build(self, clock: Clock) -> Sparse:
        matrix = super().build(clock)
        self.found = {}
        return matrix

    def _count(self, items: Ints) -> int:
        return sum(
            len(self._search(items[part], Clock())[0])
            for part in slices(len(items), 16 * _PAIRS_AT_ONCE // max(1, self.shape[1]))
        )

    def _pairs(self, items: Ints, clock: Clock) -> tuple[Array, Array]:
        found = self.found
        sites = items.tolist()
        new = sorted({site for site in sites if site not in found})
        if new:
            places, targets = self._search(np.array(new), clock)
            ends = np.bincount(places, minlength=len(new)).cumsum()
            rows = np.split(targets[np.argsort(places, kind="stable")], ends[:-1])
            found.update(zip(new, rows, strict=True))
        rows = [found[site] for site in sites]
        places = np.repeat(np.arange(len(sites)), [len(row) for row in rows])
        return places, np.concatenate([np.empty(0, np.int32), *rows])

    def _search(self, items: Ints, clock: Clock) -> tuple[Array, Array]:
        """Compute what `_pairs` returns."""
        farthest = self.radii[items].max() * (1 + _PRODUCT_ERROR)
        floors = np.full(self.shape[1], np.nextafter(-farthest, -np.inf))
        place_of = np.empty(self.shape[0], np.int64)
        place_of[items] = np.arange(len(items))
        places = [np.empty(0, np.int64)]
        targets = [np.empty(0, np.int32)]
        for piece in self.negated.pieces(np.sort(items), floors, ThreadPool(clock), np.float64):
            sites = piece.items[piece.rows]
            distances = -piece.entries
            radii = self.radii[sites]
            close = np.flatnonzero(distances >= radii * (1 - _PRODUCT_ERROR))
            ends = sites[close], piece.targets[close]
            distances[close] = np.sqrt(squared_distances(self.sites, self.targets, *ends))
            places.append(place_of[sites[distances <= radii]])
            targets.append(piece.targets[distances <= radii])
        return np.concatenate(places), np.concatenate(targets)
