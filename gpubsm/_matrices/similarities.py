"""Similarities between feature vectors, computed as they are needed."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.blocks import BLOCK_CELLS, Block, DenseBlock, highest_in_rows
from gpubsm._matrices.ingest import fits_float32, is_sparse, real_dtype, two_dimensional
from gpubsm._matrices.layouts import Dense, Matrix
from gpubsm._matrices.measures import CANCELLED, Measure, Side, squared_norms
from gpubsm._matrices.pieces import Piece
from gpubsm._matrices.rises import rises_in_patch
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import check_entries, checked_choice, checked_number, to_host
from gpubsm._support.machine import require_memory, slices, thread_count
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Floats, Ints

METRICS = ("cosine", "dot", "rbf", "euclidean")

_OWN_CELLS = 1 << 22  # Of the features, that are widened to float64 at once.
_LEAST_RBF_ENTRY = 1e-250  # Smaller values are too near the end of float64 to certify.
_SECONDS_PER_WORK = 2e-9  # Of scoring, on a slow machine.
_TIMED_FROM_SECONDS = 1.0  # A shorter estimate may be rough.
_TIMED_ITEMS = 4096  # With fewer, the first items' many new best entries would weigh too much.


class Patch(NamedTuple):
    """One task of a pass: a block of items and one of targets."""

    items: Ints
    targets: Ints
    mirrored: bool = False  # It also stands for its mirror image.


Task = Callable[[Side, Side], Any]


class Similarities(Matrix):
    """`items` and `targets` are normalized for "cosine". They are one array if no targets came."""

    computed = True
    many_rows: float = 256
    side = 2048  # Of a patch.
    cluster: Any = None  # Runs a pass elsewhere, or returns None to leave it here.

    def __init__(self, x: Any, targets: Any, metric: str, gamma: float | None) -> None:
        checked_choice(metric, "metric", METRICS)
        items = self._checked(x, "x")
        others = items if targets is None else self._checked(targets, "targets")
        width = items.shape[1]
        if others.shape[1] != width:
            raise ValueError(
                f"x has {width} features and targets has {others.shape[1]}; pass the same columns"
            )
        if gamma is not None and metric != "rbf":
            raise ValueError(f'gamma has no effect on {metric!r}; drop it or pass metric="rbf"')
        gamma = 1 / max(1, width) if gamma is None else checked_number(gamma, "gamma")
        self.measure = measure = Measure(metric, gamma if metric == "rbf" else 0.0)
        self.shape = len(items), len(others)
        self.dtype = np.result_type(real_dtype(items.dtype), real_dtype(others.dtype))
        self.cell_work = (0.25 + width / 64) * (4 if measure.by_distance else 1)
        reach = other_reach = 1.0
        if metric != "cosine":
            with np.errstate(over="ignore", invalid="ignore"):
                centred = measure.by_distance and len(others)
                centre = self._centre(others) if centred else 0.0
                reach = self._longest(items, centre, "x")
                other_reach = reach if targets is None else self._longest(others, centre, "targets")
        if measure.by_distance and not fits_float32([reach + other_reach, measure.scale]):
            self.dtype = np.dtype(np.float64)
        self.items = self._normalized(items)
        self.targets = self.items if targets is None else self._normalized(others)
        self.nbytes = self.items.nbytes + self.targets.nbytes * (targets is not None)

        self.entry_error = (width + 8) * (float(np.finfo(self.dtype).eps) + 2.0**-52 / CANCELLED)
        if metric == "cosine" and self.dtype == np.float32:
            # Each of two unit vectors is rounded by half an epsilon. The rest covers their product.
            self.input_error = 1.001 * float(np.finfo(np.float32).eps)
        if metric == "euclidean":
            self.largest = reach + other_reach
            self.underflow = math.sqrt(width * float(np.finfo(self.dtype).tiny))
        else:
            self.largest = 1.0 if metric == "rbf" else reach * other_reach * (1 + self.entry_error)

    def computing_error(self, dtype: Any, weights: Floats, net_value: float) -> float:
        """How far entries computed in `dtype` can move a merit that is no further from 0."""
        by_distance, weight = self.measure.by_distance, float(weights.sum())
        rounding = float(np.finfo(dtype).eps) + by_distance * 2.0**-52 / CANCELLED
        error = (self.items.shape[1] + 8) * rounding
        if self.measure.metric == "rbf":
            mean_entry = net_value / weight if weight else 0.0
            return weight * (error * _rbf_error_part(mean_entry) + float(np.finfo(dtype).tiny))
        return error * (abs(net_value) if by_distance else weight * self.largest)

    @property
    def has_kernels(self) -> bool:
        """Whether the backends' own kernels can compute its rows."""
        return self.measure.metric in METRICS

    def dense(self, items: Ints, targets: Ints, thread_pool: ThreadPool, dtype: Any) -> Array:
        entries = np.empty((len(items), len(targets)), dtype)
        columns = list(slices(len(targets), self.side))
        for rows in slices(len(items), max(512, (1 << 23) // max(1, len(targets)))):
            patches = [Patch(items[rows], targets[part]) for part in columns]
            tiles = self.map(
                partial(_tile, self.measure, dtype), patches, ThreadPool(size=thread_pool.size)
            )
            for part, tile in zip(columns, tiles, strict=True):
                entries[rows, part] = tile
            thread_pool.clock.check(rows.stop / len(items))
        return entries

    def block(self, items: Ints) -> DenseBlock:
        return DenseBlock(self.dense(items, np.arange(self.shape[1]), ThreadPool(), np.float64))

    def blocks(self, items: Ints, cells: int = BLOCK_CELLS) -> Iterator[tuple[slice, Block]]:
        # A product with few rows would spend its time reading the targets.
        return super().blocks(items, max(cells, min(32 * self.shape[1], 1 << 22)))

    def fold(self, operation: np.ufunc, lift: Any, items: Ints, totals: Floats) -> Floats:
        assert operation is np.maximum
        if len(items) > self.many_rows:
            # In a random order, few entries beat those before them.
            shuffled = np.random.default_rng(0).permutation(items)
            totals[:] = self.rises(shuffled, totals, np.zeros(len(totals)))[1]
        elif len(items):
            every = np.arange(self.shape[1])
            np.maximum(totals, self.ranked(items, every, 1, ThreadPool(), np.float64), out=totals)
        return totals

    def rises(self, items: Ints, floors: Floats, weights: Floats) -> tuple[Floats, Floats]:
        gains, best = np.zeros(self.shape[0]), floors.copy()
        patches = self._patches_in_order(items) if len(items) else []
        found = self.map(
            partial(rises_in_patch, self.measure), patches, ThreadPool(), floors, weights
        )
        for patch, (rises, maxima) in zip(patches, found, strict=True):
            gains[patch.items] += rises
            best[patch.targets] = maxima
        return gains[items], best

    def seconds_to_score(self, n_items: int) -> float:
        """BLAS's speed varies widely between machines, so a long job is timed on a corner."""
        n_targets = self.shape[1]
        seconds = n_items * n_targets * self.cell_work * _SECONDS_PER_WORK
        if seconds < _TIMED_FROM_SECONDS:
            return seconds
        items = np.linspace(0, self.shape[0] - 1, min(n_items, _TIMED_ITEMS)).astype(np.int64)
        targets = np.arange(min(n_targets, self.side * thread_count()))
        patches = [Patch(items, targets[part]) for part in slices(len(targets), self.side)]
        floors = np.full(n_targets, -self.largest if self.measure.by_distance else 0.0)
        started = time.perf_counter()
        self.map(
            partial(rises_in_patch, self.measure), patches, ThreadPool(), floors, np.ones(n_targets)
        )
        return (time.perf_counter() - started) * n_items / len(items) * n_targets / len(targets)

    def own_entries(self, items: Ints) -> Floats | None:
        """Each item's entry for itself, if the items are the targets and none can have a higher."""
        if self.targets is not self.items or self.measure.metric == "dot":
            return None
        if self.measure.by_distance:
            return self.measure.finished(np.zeros(len(items)))
        # Near duplicates can exceed it, but only by the rounding of the unit vectors.
        parts = slices(self.shape[0], _OWN_CELLS // max(1, self.items.shape[1]))
        squares = [(self.items[part].astype(np.float64) ** 2).sum(axis=1) for part in parts]
        return np.concatenate([np.empty(0), *map(to_host, squares)])[items]

    def ranked(
        self, items: Ints, targets: Ints, rank: int, thread_pool: ThreadPool, dtype: Any
    ) -> Array:
        patches = [Patch(items, targets[part]) for part in slices(len(targets), self.side)]
        found = self.map(partial(_ranked, self.measure, rank, dtype), patches, thread_pool)
        return np.concatenate([np.empty(0, dtype), *found])

    def pieces(
        self, items: Ints, floors: Floats, thread_pool: ThreadPool, dtype: Any
    ) -> list[Piece]:
        task = partial(self.measure.above, dtype=dtype)
        found = self.map(task, self._patches(items, floors), thread_pool, floors)
        return [piece for pieces in found for piece in pieces]

    def gains(
        self, items: Ints, floors: Floats, weights: Floats, thread_pool: ThreadPool, dtype: Any
    ) -> Floats:
        """What each item adds to floors that few entries exceed. It keeps no entry."""
        gains, patches = np.zeros(self.shape[0]), self._patches(np.unique(items), floors)
        found = self.map(
            partial(_gains, self.measure, dtype), patches, thread_pool, floors, weights
        )
        for patch, parts in zip(patches, found, strict=True):
            for places, part in zip(patch[:2], parts, strict=False):
                gains[places] += part
        return gains[items]

    def sweep(self, items: Ints, states: Array, weights: Array, thread_pool: ThreadPool) -> Floats:
        """(states, items) gains, in the states' precision."""
        gains, (rows, back) = (
            np.zeros((len(states), self.shape[0])),
            np.unique(items, return_inverse=True),
        )
        patches = self._grid(rows, np.arange(self.shape[1]))
        found = self.map(partial(_sweep, self.measure), patches, thread_pool, states.T, weights)
        for patch, part in zip(patches, found, strict=True):
            gains[:, patch.items] += part
        return gains[:, rows[back]]

    def map(
        self, task: Task, patches: Sequence[Patch], thread_pool: ThreadPool, *per_target: Array
    ) -> list[Any]:
        """`task(left, right)` for each patch. Each side gets its part of the floors and weights."""
        work = self.cell_work * sum(len(patch.items) * len(patch.targets) for patch in patches)
        if (
            self.cluster
            and (found := self.cluster(task, patches, thread_pool, per_target, work)) is not None
        ):
            return found

        def serve(patch: Patch) -> Any:
            features = _rows(self.items, patch.items), _rows(self.targets, patch.targets)
            return task(*sides(patch, features, per_target))

        return thread_pool.map(serve, patches, work, blas=True)

    def _patches(self, items: Ints, floors: Floats) -> list[Patch]:
        """They cover `items` against the targets whose floors are finite."""
        patches, targets = [], np.flatnonzero(floors < np.inf)
        if self.targets is self.items and len(items) > self.side:
            both = np.intersect1d(items, targets, assume_unique=True)
            blocks = [both[part] for part in slices(len(both), self.side // 2)]
            for index, left in enumerate(blocks):
                patches += [Patch(left, right, right is not left) for right in blocks[: index + 1]]
            patches += self._grid(both, np.setdiff1d(targets, both, assume_unique=True))
            items = np.setdiff1d(items, both, assume_unique=True)
        return patches + self._grid(items, targets)

    def _patches_in_order(self, items: Ints) -> list[Patch]:
        """Each has its own targets, and in the given order all the items that could raise one."""
        n_targets = self.shape[1]
        return [
            Patch(items, np.arange(part.start, part.stop)) for part in slices(n_targets, self.side)
        ]

    def _grid(self, items: Ints, targets: Ints) -> list[Patch]:
        width = self.side * max(1, min(8, 256 // max(1, len(items))))
        rows = [items[part] for part in slices(len(items), self.side)]
        columns = [targets[part] for part in slices(len(targets), width)]
        return [Patch(left, right) for left in rows for right in columns]

    def prepared(self, clock: Clock, memory_limit: int) -> Matrix:
        size = self.n_cells * self.dtype.itemsize
        if size > memory_limit:
            return self
        require_memory(size, "keeping the similarities", "lower memory_limit to compute in tiles")
        clock.begin("building")
        items, targets = map(np.arange, self.shape)
        kept = Dense(self.dense(items, targets, ThreadPool(clock), self.dtype), self.largest)
        kept.entry_error, kept.underflow = self.entry_error, self.underflow
        if self.measure.metric == "rbf":
            kept.entry_error *= _rbf_error_part(float(kept.entries.max(initial=0)))
            kept.underflow = float(np.finfo(self.dtype).tiny)
        return kept

    def _checked(self, data: Any, name: str) -> Any:
        if is_sparse(data):
            size = 2.0 * data.shape[0] * data.shape[1] * np.dtype(real_dtype(data.dtype)).itemsize
            require_memory(
                size, f"a dense copy of {name}", "reduce its dimension, or use FeatureBased"
            )
            data = data.toarray()
        features = to_host(two_dimensional(data, name))
        check_entries(features, name, signed=True)
        return features

    def _longest(self, features: Any, centre: Any, name: str) -> float:
        """The length of the longest row, from the centre."""
        longest, widest = self._extent(features, centre)
        if not widest < 1e150 or (self.measure.metric == "euclidean" and 0 < widest < 1e-140):
            raise ValueError(
                f"{name} spreads over {widest:g}, which float64 cannot square; scale it to between "
                "1e-140 and 1e150"
            )
        return longest

    def _centre(self, features: Any) -> Any:
        return np.asarray(features.mean(axis=0, dtype=np.float64))

    def _extent(self, features: Any, centre: Any) -> tuple[float, float]:
        return extent(features, centre)

    def _normalized(self, features: Any) -> Any:
        require_memory(features.size * self.dtype.itemsize, "the features", "use fewer of them")
        return normalized(features, self.measure.metric, self.dtype)


def _rbf_error_part(entry: float) -> float:
    """The error of such an entry, as a part of the error that is allowed for an entry of 1.

    A relative error in the exponent moves an entry e by that much of e |log e|. The result is
    concave and rising, so a mean or a largest entry gives a limit for all.
    """
    entry = min(max(entry, _LEAST_RBF_ENTRY), 1.0)
    return entry * (1 - math.log(entry))


def extent(features: Array, centre: Any) -> tuple[float, float]:
    """The longest row from the centre, and the largest coordinate."""
    longest = widest = 0.0
    for part in slices(len(features), BLOCK_CELLS // max(1, features.shape[1])):
        rows = np.subtract(features[part], centre, dtype=np.float64)
        longest = max(longest, float(np.sqrt(squared_norms(rows).max())))
        widest = max(widest, float(np.abs(rows).max(initial=0)))
    return longest, widest


def normalized(features: Array, metric: str, dtype: Any) -> Array:
    """A copy in the working dtype. Centring it would round small differences away."""
    if metric != "cosine":
        return np.array(features, dtype, order="C")
    result = np.empty(features.shape, dtype)
    for part in slices(len(features), BLOCK_CELLS // max(1, features.shape[1])):
        rows = features[part].astype(np.float64)
        widest = np.abs(rows).max(axis=1, initial=0)
        rows /= np.where(widest > 0, widest, 1)[:, None]
        result[part] = rows / np.maximum(np.sqrt(squared_norms(rows)), 1)[:, None]
    return result


def sides(
    patch: Patch, features: Sequence[Any], per_target: tuple[Array, ...]
) -> tuple[Side, Side]:
    left = Side(
        patch.items, features[0], *(array[patch.items] for array in per_target * patch.mirrored)
    )
    return left, Side(patch.targets, features[1], *(array[patch.targets] for array in per_target))


def _rows(features: Array, places: Ints) -> Array:
    if len(places) and (np.diff(places) == 1).all():
        return features[places[0] : places[-1] + 1]
    return features[places]


def _tile(measure: Measure, dtype: Any, left: Side, right: Side) -> Array:
    return measure.tile(left.features, right.features, dtype)


def _ranked(measure: Measure, rank: int, dtype: Any, left: Side, right: Side) -> Array:
    parts = [
        measure.highest(left.features[part], right.features, rank, dtype)
        for part in slices(len(left.places), max(2048, 4 * rank))
    ]
    return highest_in_rows(np.hstack(parts), rank).min(axis=1)


def _gains(measure: Measure, dtype: Any, left: Side, right: Side) -> list[Floats]:
    """Of the left rows, and of the right ones if the patch is mirrored."""
    n_left, mirrored = len(left.places), left.floors is not None
    places = np.split(np.arange(n_left + len(right.places)), [n_left])
    floors, weights = (
        np.append(first if mirrored else np.zeros(n_left), second)
        for first, second in zip(left[2:], right[2:], strict=True)
    )
    gains = np.zeros(len(floors))
    for piece in measure.above(
        left._replace(places=places[0]), right._replace(places=places[1]), dtype
    ):
        gains[piece.items] += piece.gains(floors, weights)
    return np.split(gains, [n_left])[: 1 + mirrored]


def _sweep(measure: Measure, left: Side, right: Side) -> Floats:
    states = np.ascontiguousarray(right.floors.T)
    gains = np.zeros((len(states), len(left.places)))
    for rows in slices(len(left.places), 256):  # A tile is reduced while it is in the cache.
        for part in slices(len(right.places), (1 << 18) // (rows.stop - rows.start)):
            tile = measure.tile(left.features[rows], right.features[part], states.dtype)
            for run, state in enumerate(states[:, part]):
                cells = np.maximum(tile, state)
                cells -= state
                gains[run, rows] += np.multiply(cells, right.weights[part], out=cells).sum(axis=1)
    return gains
