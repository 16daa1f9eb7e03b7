"""Similarities between feature vectors, computed as they are needed."""

import copy
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from gpubsm._matrices.bits import WORD, n_words, only_bits, packed
from gpubsm._matrices.blocks import BLOCK_CELLS, Block, DenseBlock, rows_per_block
from gpubsm._matrices.features import Extent, extent, joined, working_copy
from gpubsm._matrices.gpus import Gpus, Selection
from gpubsm._matrices.ingest import fits_float32, is_sparse, real_dtype, two_dimensional
from gpubsm._matrices.layouts import Dense, Matrix
from gpubsm._matrices.lazy_rows import LazyRows, is_narrow, stays_as_given
from gpubsm._matrices.measures import Measure, Side
from gpubsm._matrices.metrics import Metric, feature_metrics
from gpubsm._matrices.patches import Given, Job, Patch, grid, rows_of, strip, triangle
from gpubsm._matrices.pieces import Piece
from gpubsm._matrices.processor import Processor, Task
from gpubsm._matrices.rounding import sum_error
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import check_entries, checked_choice, checked_number, to_host
from gpubsm._support.machine import require_memory, slices, thread_count
from gpubsm._support.threads import ThreadPool
from gpubsm._support.tolerances import UNIT_VECTOR_ERROR
from gpubsm._support.types import Array, Floats, Ints, Mask

_WIDEST_SPREAD = 1e150  # Larger coordinates have squares that can add up beyond float64.
_NARROWEST_SPREAD = 1e-140  # Smaller ones have squares so near 0 that distances lose their digits.

FEATURES_PER_WORK = 64  # BLAS multiplies so many features in one unit of work.
_DISTANCE_WORK = 4  # A distance takes float64 and a formula, and so this many times a product.
_LENGTHS_WORK = 4.0  # For a formula of the lengths, which takes several steps in NumPy.
_WORD_WORK = 0.8  # For counting the bits that two words share.

_STRIP_CELLS = 1 << 23  # `dense` looks at the clock after each strip of rows of about this size,
_LEAST_STRIP_ROWS = 512  # which has at least enough rows for BLAS.

# A product with few rows would spend its time reading the targets. So a block has
_BLOCK_ROWS = 32  # so many rows,
_MOST_BLOCK_CELLS = 1 << 22  # unless they are longer than this together.

_FIRST_WAVE = 32  # Patches. They keep a few threads busy.
_FIRST_WAVE_PER_GPU = 4

# A patch on the diagonal computes its entries twice. A GPU's are large, so they are halved until
_DIAGONAL_PATCHES = 16  # they have one in so many of the targets,
_LEAST_DIAGONAL = 128  # or no more than so many.

_WIDENED_CELLS = 1 << 22  # So many features are converted to float64 at once.

_SECONDS_PER_WORK = 2e-9  # Scoring takes about this long on a slow machine.
_GPU_SECONDS_PER_WORK = 5e-11  # On a small card, as estimated for a product in float32.
_SECONDS_PER_RISE = 2e-7  # The host gets a new best entry of a target each time the set doubles.
_TIMED_FROM_SECONDS = 1.0  # A shorter estimate may be rough.
_TIMED_ITEMS = 4096  # With fewer, the first items' many new best entries would weigh too much.

_NOTHING_GIVEN = Given()


class Similarities(Matrix):
    """A metric's entries for the rows of `items` and of `targets`.

    Those are our own copies, normalized if the metric asks for that, or `LazyRows`, or packed bits
    if the measure says so. They are one array if the caller gave no targets. Subclasses keep them
    otherwise: sparse, in Dask arrays, or on a GPU.
    """

    computed = True
    many_rows: float = 256
    narrow = False  # It has so few features that a tree spares its passes most pairs.
    side = 2048  # The items, and the targets, of a patch.
    cluster: Any = None  # It runs a pass elsewhere, or returns None to leave it here.
    gpus: Gpus | None = None  # They run its passes, here or on that cluster.

    def __init__(self, x: Any, targets: Any, metric: str, gamma: float | None) -> None:
        checked_choice(metric, "metric", tuple(feature_metrics()))
        symmetric = targets is None
        items = self._checked(x, "x")
        targets = items if symmetric else self._checked(targets, "targets")
        width = items.shape[1]
        if targets.shape[1] != width:
            raise ValueError(
                f"x has {width} features and targets has {targets.shape[1]}; pass the same columns"
            )
        self.measure = Measure(metric, checked_scale(metric, gamma, width))
        self.shape = (items.shape[0], targets.shape[0])

        given = self._arranged({"x": items} if symmetric else {"x": items, "targets": targets})
        if self.measure.declaration.takes_lengths and all(map(self._only_bits, given.values())):
            self.measure = replace(self.measure, packed=True)
            self.dtype = np.dtype(np.float64)  # Each entry is then as exact as a number can be.
            span = float(width)
            copies = [self._packed_copy(features) for features in given.values()]
        else:
            extents = self._extents(given)
            span = self._span(extents)
            self.dtype = self._precision(given, extents, span)
            copies = [self._working_copy(features) for features in given.values()]
        self.items = copies[0]
        self.targets = copies[-1]
        self.nbytes = sum(copy.nbytes for copy in copies)
        self.cell_work = self._cell_work()
        self._set_limits(span)

    def _extents(self, given: dict[str, Any]) -> list[Extent]:
        """Measure the items and the targets, unless they are going to be normalized."""
        metric = self.measure.declaration
        if metric.normalized:
            return []
        targets = given.get("targets", given["x"])
        extents = []
        with np.errstate(over="ignore", invalid="ignore"):
            centre = self._centre(targets) if metric.by_distance and self.shape[1] else 0.0
            for name, features in given.items():
                extents.append(self._extent(features, centre))
                _check_squares(extents[-1], metric, name)
        return extents

    def _span(self, extents: list[Extent]) -> float:
        """Return a limit on all distances, or on all dot products, whichever the metric uses."""
        if self.measure.declaration.normalized:
            return 1.0
        item_length = extents[0].longest
        target_length = extents[-1].longest
        if self.measure.by_distance:
            return item_length + target_length  # By the triangle inequality.
        return item_length * target_length  # By the Cauchy-Schwarz inequality.

    def _precision(self, given: dict[str, Any], extents: list[Extent], span: float) -> Any:
        """Return float32 if the features came in it and its range will do, and else float64."""
        sizes = [self.measure.scale]
        if self.measure.by_distance:
            sizes.append(span)
        spread = joined(extents)
        if self.measure.declaration.takes_lengths and spread.widest > 0:
            sizes += [spread.narrowest, spread.longest]
        if not fits_float32(sizes):
            return np.dtype(np.float64)
        return np.result_type(*map(self._working_dtype, given.values()))

    def _working_dtype(self, features: Any) -> Any:
        """Small arrays of integers get float64, which costs them little and allows for proofs."""
        return np.float32 if is_narrow(features) else real_dtype(features.dtype)

    def _cell_work(self) -> float:
        work = Matrix.cell_work + self._product_work()
        if self.measure.by_distance:
            work *= _DISTANCE_WORK
        if self.measure.declaration.takes_lengths:
            work += _LENGTHS_WORK
        return work

    def _product_work(self) -> float:
        """Return the work of one dot product."""
        width: int = self.items.shape[1]
        return width * _WORD_WORK if self.measure.packed else width / FEATURES_PER_WORK

    @property
    def n_terms(self) -> int:
        """The most rounded terms in a product or a squared distance. A count of bits has none."""
        return 0 if self.measure.packed else int(self.items.shape[1])

    def _set_limits(self, span: float) -> None:
        """Set the limits on the entries and on their errors."""
        metric = self.measure.declaration
        error = sum_error(self.n_terms, self.dtype, expanded=True)
        if metric.by_product:
            span *= 1 + error  # A computed product can exceed the exact one.
        self.largest = metric.largest_entry(span, self.measure.scale)
        self.entry_error = metric.steepness * error
        self.underflow = metric.rounding.underflow(self.n_terms, self.dtype)
        if metric.normalized and self.dtype == np.float32:
            slope = metric.steepness * metric.largest_entry(1.0, self.measure.scale)
            self.input_error = slope * UNIT_VECTOR_ERROR

    @classmethod
    def moved_from(cls, source: "Similarities", move: Any) -> Self:
        """Return the same matrix as one of this class, with `move` applied to its features."""
        other = cls.__new__(cls)  # The features are checked and measured already.
        other.items = move(source.items)
        other.targets = other.items if source.symmetric else move(source.targets)
        other.measure = source.measure
        other.shape = source.shape
        other.dtype = source.dtype
        other.nbytes = source.nbytes
        other.cell_work = source.cell_work
        other.largest = source.largest
        other.entry_error = source.entry_error
        other.underflow = source.underflow
        other.input_error = source.input_error
        other.stands_in = source.stands_in
        other.cluster = source.cluster
        return other

    def hosted(self, items: Ints | None = None) -> "Similarities":
        return self

    def with_gpus(self, gpus: Gpus) -> Self:
        """Return the same matrix with its passes run by these GPUs."""
        other = copy.copy(self)
        other._use(gpus)
        return other

    def _use(self, gpus: Gpus) -> None:
        self.gpus = gpus
        self.side = gpus.side_for(self.shape)

    @property
    def suits_gpu(self) -> bool:
        """Whether a GPU can run its passes, and would be faster at them."""
        return not self.narrow

    @property
    def n_gpus(self) -> int:
        return self.gpus.count if self.gpus else 0

    @property
    def symmetric(self) -> bool:
        """Whether the items are the targets."""
        return self.targets is self.items

    @property
    def has_kernels(self) -> bool:
        """Whether a backend's own kernel can compute its rows. Otherwise its passes do."""
        return self.measure.declaration.compiled and not self._widens and not self.gpus

    @property
    def _widens(self) -> bool:
        return isinstance(self.items, LazyRows) or isinstance(self.targets, LazyRows)

    def computing_error(self, dtype: Any, weights: Floats, net_value: float) -> float:
        metric = self.measure.declaration
        error = sum_error(self.n_terms, dtype, expanded=metric.by_distance)
        return metric.rounding.value_error(
            error=metric.steepness * error,
            weight=float(weights.sum()),
            net_value=net_value,
            largest=self.largest,
            dtype=dtype,
        )

    def prepared(self, clock: Clock, memory_limit: int) -> Matrix:
        """Return all entries as a stored matrix if they fit, and otherwise this one."""
        size = self.bytes_to_store
        if size > memory_limit or (self.gpus and size > self.gpus.room):
            return self
        require_memory(size, "keeping the similarities", "lower memory_limit to compute in tiles")
        clock.begin("building")
        items = np.arange(self.shape[0])
        targets = np.arange(self.shape[1])
        entries = self.dense(items, targets, ThreadPool(clock), self.dtype)
        stored = Dense(entries, self.largest)
        stored.entry_error, stored.underflow = self.measure.declaration.rounding.stored_errors(
            entries, self.entry_error, self.underflow
        )
        return stored

    # The passes.

    def dense(self, items: Ints, targets: Ints, thread_pool: ThreadPool, dtype: Any) -> Array:
        entries = np.empty((len(items), len(targets)), dtype)

        def task(processor: Processor, left: Side, right: Side) -> Array:
            return processor.entries(left, right, dtype)

        columns = list(slices(len(targets), self.side))
        strip_rows = max(_LEAST_STRIP_ROWS, _STRIP_CELLS // max(1, len(targets)))
        for rows in slices(len(items), strip_rows):
            patches = [Patch(items[rows], targets[part]) for part in columns]
            tiles = self.map(task, patches, ThreadPool(size=thread_pool.size))
            for part, tile in zip(columns, tiles, strict=True):
                entries[rows, part] = tile
            thread_pool.clock.check(rows.stop / len(items))
        return entries

    def block(self, items: Ints) -> DenseBlock:
        return DenseBlock(self.dense(items, np.arange(self.shape[1]), ThreadPool(), np.float64))

    def blocks(self, items: Ints, cells: int = BLOCK_CELLS) -> Iterator[tuple[slice, Block]]:
        least_cells = min(_BLOCK_ROWS * self.shape[1], _MOST_BLOCK_CELLS)
        return super().blocks(items, max(cells, least_cells))

    def fold(self, operation: np.ufunc, lift: Any, items: Ints, totals: Floats) -> Floats:
        assert operation is np.maximum
        if len(items) > self.many_rows:
            # In a random order, few entries beat those before them.
            shuffled = np.random.default_rng(0).permutation(items)
            _, totals[:] = self.rises(shuffled, totals, np.zeros(len(totals)))
        elif len(items):
            best = self.ranked(items, np.arange(self.shape[1]), 1, ThreadPool(), np.float64)
            np.maximum(totals, best, out=totals)
        return totals

    def rises(self, items: Ints, floors: Floats, weights: Floats) -> tuple[Floats, Floats]:
        gains = np.zeros(self.shape[0])
        best = floors.copy()
        patches = self._patches_in_order(items) if len(items) else []
        task = self._rises_task()
        found = self.map(task, patches, ThreadPool(), Given(floors, weights))
        for patch, (rises, maxima) in zip(patches, found, strict=True):
            gains[patch.items] += rises
            best[patch.targets] = maxima
        return gains[items], best

    def seconds_to_score(self, n_items: int) -> float:
        n_targets = self.shape[1]
        if self.gpus:
            per_target = n_items * self.cell_work * _GPU_SECONDS_PER_WORK / self.gpus.count
            return n_targets * (per_target + math.log2(2 + n_items) * _SECONDS_PER_RISE)
        seconds = n_items * n_targets * self.cell_work * _SECONDS_PER_WORK
        if seconds < _TIMED_FROM_SECONDS:
            return seconds
        # BLAS's speed varies widely between machines, so a long job is timed on a corner.
        items = np.linspace(0, self.shape[0] - 1, min(n_items, _TIMED_ITEMS)).astype(np.int64)
        targets = np.arange(min(n_targets, self.side * thread_count()))
        patches = strip(items, targets, self.side)
        floors = np.full(n_targets, -self.largest if self.measure.by_distance else 0.0)
        task = self._rises_task()
        weights = np.ones(n_targets)
        corner_seconds = math.inf
        for _ in range(2):  # The first run also pays for starting threads and for fresh memory.
            started = time.perf_counter()
            self.map(task, patches, ThreadPool(), Given(floors, weights))
            corner_seconds = min(corner_seconds, time.perf_counter() - started)
        return corner_seconds * n_items / len(items) * n_targets / len(targets)

    def own_entries(self, items: Ints) -> Floats | None:
        """Return each item's entry for itself, if it is a target and can have no higher entry."""
        metric = self.measure.declaration
        if self.symmetric and metric.by_distance:
            return self.measure.entries_from(np.zeros(len(items)))
        if self.symmetric and metric.normalized:
            # Near duplicates can exceed it, but only by the rounding of the unit vectors.
            return self.measure.entries_from(self._squared_lengths()[items])
        if self.symmetric and metric.takes_lengths:
            # Only the ratio counts, so it matters only whether a row is all zeros.
            products = np.sign(self._squared_lengths()[items])
            entries: Floats = metric.entry(np, products, 2 * products)
            return entries
        return None

    def _squared_lengths(self) -> Floats:
        """Return that of each row of `items`, with its numbers taken as they are stored."""
        parts = slices(self.shape[0], _WIDENED_CELLS // max(1, self.items.shape[1]))
        blocks = (to_host(self.items[part]).astype(np.float64) for part in parts)
        return np.concatenate([np.empty(0), *((rows**2).sum(axis=1) for rows in blocks)])

    def ranked(
        self, items: Ints, targets: Ints, rank: int, thread_pool: ThreadPool, dtype: Any
    ) -> Array:
        task = self.ranking_task(rank, dtype)
        found = self.map(task, strip(items, targets, self.side), thread_pool)
        return np.concatenate([np.empty(0, dtype), *found])

    def pieces(
        self, items: Ints, floors: Floats, thread_pool: ThreadPool, dtype: Any
    ) -> list[Piece]:
        return self.pieces_in(self._patches(items, floors), floors, thread_pool, dtype)

    def pieces_in(
        self, patches: Sequence[Patch], floors: Floats, thread_pool: ThreadPool, dtype: Any
    ) -> list[Piece]:
        """Return the entries above the floors within these patches."""
        found = self.map(_sifting_task(dtype), patches, thread_pool, Given(floors))
        return [piece for sifted in found for piece in sifted.pieces]

    def sift(
        self,
        patches: Sequence[Patch],
        floors: Floats,
        weights: Floats,
        is_kept: Mask,
        thread_pool: ThreadPool,
        dtype: Any,
    ) -> tuple[list[Piece], Floats]:
        """Return the kept items' entries above the floors, and the gains of all other items."""
        given = Given(floors, weights, is_kept)
        found = self.map(_sifting_task(dtype), patches, thread_pool, given)
        gains = np.zeros(self.shape[0])
        for patch, sifted in zip(patches, found, strict=True):
            gains[patch.items] += sifted.gains[0]
            if patch.mirrored:
                gains[patch.targets] += sifted.gains[1]
        return [piece for sifted in found for piece in sifted.pieces], gains

    def waves(self, items: Ints, floors: Floats, n_waves: int) -> list[Sequence[Patch]]:
        """Cut a pass into about so many parts. The first are smaller, to tell its speed soon."""
        patches = self._patches(items, floors)
        first = _FIRST_WAVE_PER_GPU * self.gpus.count if self.gpus else _FIRST_WAVE
        most = max(first, len(patches) // n_waves)
        waves: list[Sequence[Patch]] = []
        start = 0
        while start < len(patches):
            size = min(first + start, most)
            waves.append(patches[start : start + size])
            start += size
        return waves

    def gains(
        self, items: Ints, floors: Floats, weights: Floats, thread_pool: ThreadPool, dtype: Any
    ) -> Floats:
        """Return what each item adds to floors that few entries exceed. It keeps no entry."""
        patches = self._patches(np.unique(items), floors)
        none_kept = np.zeros(self.shape[0], bool)
        _, gains = self.sift(patches, floors, weights, none_kept, thread_pool, dtype)
        return gains[items]

    def sweep(self, items: Ints, states: Array, weights: Array, thread_pool: ThreadPool) -> Floats:
        """Return a row of the items' gains for each state, computed in the states' precision."""
        patches = grid(np.unique(items), np.arange(self.shape[1]), self.side)
        found = self.map(_sweeping_task, patches, thread_pool, Given(states.T, weights))
        gains = np.zeros((len(states), self.shape[0]))
        for patch, part in zip(patches, found, strict=True):
            gains[:, patch.items] += part
        return gains[:, items]

    def map(
        self,
        task: Task,
        patches: Sequence[Patch],
        thread_pool: ThreadPool,
        given: Given = _NOTHING_GIVEN,
        work: float | None = None,
    ) -> list[Any]:
        """Return the task's result for each patch. `work` is by default that of their cells."""
        if work is None:
            work = self.cell_work * sum(patch.n_cells for patch in patches)
        if not self.gpus:
            job = partial(task, Processor(self.measure))
            return self._run(job, patches, thread_pool, given, work)
        job = partial(self.gpus.serve, self.measure, task)
        this_thread = ThreadPool(thread_pool.clock, size=1)  # Others have another current device.
        return self.gpus.results(patches, self._run(job, patches, this_thread, given, work), work)

    def _run(
        self, job: Job, patches: Sequence[Patch], thread_pool: ThreadPool, given: Given, work: float
    ) -> list[Any]:
        if self.cluster:
            found = self.cluster(job, patches, thread_pool, given, work, self.gpus is not None)
            if found is not None:
                return found
        # A patch that no GPU has room for runs alone on the host, so BLAS keeps its threads there.
        return thread_pool.map(
            lambda patch: self.serve(job, *patch.sides(given)), patches, work, blas=not self.gpus
        )

    def serve(self, job: Job, left: Side, right: Side) -> Any:
        """Run a job on two sides, with their features filled in."""
        rows = Selection if self.gpus else rows_of
        left = left._replace(features=rows(self.items, left.places))
        right = right._replace(features=rows(self.targets, right.places))
        return job(left, right)

    def _rises_task(self) -> Task:
        return lambda processor, left, right: processor.rises(left, right)

    def ranking_task(self, rank: int, dtype: Any) -> Task:
        return lambda processor, left, right: processor.ranked(left, right, rank, dtype)

    # How a pass is cut into patches.

    def _patches(self, items: Ints, floors: Floats) -> list[Patch]:
        """Cover `items` against the targets whose floors are finite."""
        targets = np.flatnonzero(floors < np.inf)
        most_diagonal = self.side
        if self.gpus:
            most_diagonal = max(_LEAST_DIAGONAL, math.ceil(len(targets) / _DIAGONAL_PATCHES))
        if not self.symmetric or len(items) <= most_diagonal:
            return grid(items, targets, self.side)
        # Among the rows that are both items and targets, one triangle serves for the other too.
        both = np.intersect1d(items, targets, assume_unique=True)
        size = self.side if self._widens else self.side // 2  # Each patch widens its rows anew.
        other_targets = np.setdiff1d(targets, both, assume_unique=True)
        other_items = np.setdiff1d(items, both, assume_unique=True)
        return [
            *triangle(both, size, most_diagonal),
            *grid(both, other_targets, self.side),
            *grid(other_items, targets, self.side),
        ]

    def _patches_in_order(self, items: Ints) -> list[Patch]:
        """Give each patch its own targets, and in their order all items that could raise one."""
        return strip(items, np.arange(self.shape[1]), self.side)

    # What a subclass replaces to keep its features elsewhere.

    def _checked(self, data: Any, name: str) -> Any:
        """Return a caller's features as a dense array of finite numbers."""
        if is_sparse(data):
            size = math.prod(data.shape) * data.dtype.itemsize
            require_memory(size, f"a dense copy of {name}", "reduce its dimension")
            data = data.toarray()
        features = to_host(two_dimensional(data, name, widens=False))
        check_entries(features, name, signed=True)
        return features

    def _arranged(self, given: dict[str, Any]) -> dict[str, Any]:
        """Return the checked features, by name, in a form that depends on both sides."""
        return given

    def _centre(self, features: Any) -> Any:
        return np.asarray(features.mean(axis=0, dtype=np.float64))

    def _extent(self, features: Any, centre: Any) -> Extent:
        return extent(features, centre)

    def _working_copy(self, features: Any) -> Any:
        if stays_as_given(features):
            return LazyRows(features, self.measure.declaration.normalized, self.dtype)
        require_memory(features.size * self.dtype.itemsize, "the features", "use fewer of them")
        return working_copy(features, self.measure.declaration.normalized, self.dtype)

    def _only_bits(self, features: Any) -> bool:
        parts = slices(len(features), rows_per_block(features.shape[1]))
        return features.dtype == np.bool_ or all(only_bits(features[part]) for part in parts)

    def _packed_copy(self, features: Any) -> Any:
        size = len(features) * n_words(features.shape[1]) * WORD.itemsize
        require_memory(size, "the features", "use fewer of them")
        return packed(features)


def _check_squares(spread: Extent, metric: Metric, name: str) -> None:
    """Refuse features whose squares would overflow, or vanish where that matters."""
    too_narrow = metric.is_distance and 0 < spread.widest < _NARROWEST_SPREAD
    if too_narrow or not spread.widest < _WIDEST_SPREAD:
        raise ValueError(
            f"{name} spreads over {spread.widest:g}, which float64 cannot square; scale it to "
            "between 1e-140 and 1e150"
        )
    if metric.takes_lengths and spread.narrowest < _NARROWEST_SPREAD:
        raise ValueError(
            f"{name} has a row that only reaches {spread.narrowest:g}, which float64 cannot "
            "square; set it to 0, or scale the features to between 1e-140 and 1e150"
        )


def checked_scale(metric: str, gamma: float | None, width: int) -> float:
    """Return gamma or its default if the metric takes one, and otherwise 0."""
    offered = feature_metrics()
    if offered[metric].takes_gamma:
        return 1 / max(1, width) if gamma is None else checked_number(gamma, "gamma")
    if gamma is not None:
        takers = " or ".join(f'metric="{name}"' for name in offered if offered[name].takes_gamma)
        raise ValueError(f"gamma has no effect on {metric!r}; drop it or pass {takers}")
    return 0.0


def _sifting_task(dtype: Any) -> Task:
    return lambda processor, left, right: processor.sift(left, right, dtype)


def _sweeping_task(processor: Processor, left: Side, right: Side) -> Floats:
    return processor.sweep(left, right)
