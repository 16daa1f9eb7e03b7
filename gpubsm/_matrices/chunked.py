"""Similarities between the rows of Dask arrays, which stay where Dask computes them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import dask.array
import numpy as np

from gpubsm._matrices.bits import WORD, n_words, only_bits, packed
from gpubsm._matrices.features import Extent, extent, joined, working_copy
from gpubsm._matrices.ingest import is_dask, is_sparse, sparse_features, two_dimensional
from gpubsm._matrices.lazy_rows import is_narrow
from gpubsm._matrices.measures import Side
from gpubsm._matrices.patches import Given, Job, Patch
from gpubsm._matrices.similarities import Similarities
from gpubsm._support.inputs import check_entries
from gpubsm._support.machine import slices, thread_count
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Floats, Ints

_SMALL_PATCH_CELLS = 1 << 22  # Smaller patches share a task,
_MOST_BUNDLE_ROWS = 1 << 16  # up to so many rows in all.
_TASKS_PER_THREAD = 8  # So many run between two looks at the clock.
_LEAST_THREADS = 2  # A wave is sized for at least so many, since each has a fixed cost.


class Chunked(Similarities):
    """A matrix whose passes `client` computes, or else Dask's default scheduler."""

    side = 6144  # A Dask task has a fixed cost, so its patch is large.
    has_kernels = False
    client: Any = None

    @property
    def suits_gpu(self) -> bool:
        return self.client is not None

    def on(self, client: Any) -> "Chunked":
        """Return it with the features held by the workers, who can make them again if one dies."""
        other = Chunked.moved_from(self, client.persist)
        other.client = client
        return other

    def _run(
        self, job: Job, patches: Sequence[Patch], thread_pool: ThreadPool, given: Given, work: float
    ) -> list[Any]:
        items = _Chunks(self.items, self._widener(self.items))
        targets = _Chunks(self.targets, self._widener(self.targets))

        def delayed_task(bundle: Sequence[Patch]) -> Any:
            # The features join on the worker.
            sides = [patch.sides(given) for patch in bundle]
            item_places = _all_rows([patch.items for patch in bundle])
            target_places = _all_rows([patch.targets for patch in bundle])
            call = dask.delayed((job, sides), traverse=False)
            return dask.delayed(_serve)(call, items.rows(item_places), targets.rows(target_places))

        n_threads = sum(self.client.nthreads().values()) if self.client else thread_count()
        n_threads = max(_LEAST_THREADS, n_threads)
        bundles = self._bundles(patches, n_threads)
        found: list[Any] = []
        for wave in slices(len(bundles), _TASKS_PER_THREAD * n_threads):
            tasks = [delayed_task(bundle) for bundle in bundles[wave]]
            for results in dask.compute(*tasks, scheduler=self.client, optimize_graph=False):
                found += results
            thread_pool.clock.check(wave.stop / len(bundles))
        return found

    def _bundles(self, patches: Sequence[Patch], n_threads: int) -> list[list[Patch]]:
        """Group small patches, since gathering a task's rows takes a task for each chunk."""
        sizes = [len(patch.items) + len(patch.targets) for patch in patches]
        most_rows = min(_MOST_BUNDLE_ROWS, sum(sizes) // n_threads)
        bundles: list[list[Patch]] = []
        room = 0
        for patch, size in zip(patches, sizes, strict=True):
            is_small = patch.n_cells < _SMALL_PATCH_CELLS
            if not is_small or size > room:
                bundles.append([])
                room = most_rows if is_small else 0
            bundles[-1].append(patch)
            room -= size
        return bundles

    def _checked(self, data: Any, name: str) -> Any:
        if is_sparse(data) and data.shape[0]:
            return _dense_by_chunks(sparse_features(data, name), self.side)
        if not is_dask(data):
            return dask.array.from_array(super()._checked(data, name), chunks=(self.side, -1))
        # One cell is enough to refuse a wrong dtype or number of axes.
        two_dimensional(np.empty((1,) * data.ndim, data.dtype), name)
        if np.isnan(data.shape).any():
            data = data.copy().compute_chunk_sizes()
        data = data.rechunk({1: -1})  # Each chunk has whole rows.
        chunks = zip(data.to_delayed().ravel(), _first_rows(data).tolist(), strict=True)
        dask.compute(*(dask.delayed(_check)(chunk, name, start) for chunk, start in chunks))
        return data

    def _extent(self, features: Any, centre: Any) -> Extent:
        chunks = features.to_delayed().ravel()
        return joined(dask.compute(*(dask.delayed(extent)(chunk, centre) for chunk in chunks)))

    def _working_copy(self, features: Any) -> Any:
        """Narrow features stay so on the workers, and each task widens its own rows."""
        return features if is_narrow(features) else self._widened(features)

    def _squared_lengths(self) -> Floats:
        rows = self.items
        if self._widener(rows):
            rows = self._widened(rows)
        return np.asarray((rows.astype(np.float64) ** 2).sum(axis=1))

    def _widener(self, features: Any) -> Callable[[Array], Array] | None:
        """Return what turns rows of these features into working ones, unless they are already."""
        if self.measure.packed or features.dtype == self.dtype:
            return None
        normalized = self.measure.declaration.normalized
        return partial(working_copy, normalized=normalized, dtype=self.dtype)

    def _widened(self, features: Any) -> Any:
        normalized = self.measure.declaration.normalized
        meta = np.empty((0, 0), self.dtype)
        return features.map_blocks(working_copy, normalized, self.dtype, meta=meta)

    def _only_bits(self, features: Any) -> bool:
        return features.dtype == np.bool_ or bool(only_bits(features))

    def _packed_copy(self, features: Any) -> Any:
        chunks = (features.chunks[0], (n_words(features.shape[1]),))
        return features.map_blocks(packed, chunks=chunks, meta=np.empty((0, 0), WORD))


class _Chunks:
    """The chunks of a Dask array, from which tasks take their rows."""

    def __init__(self, features: Any, widen: Callable[[Array], Array] | None) -> None:
        self.widen = widen
        self.chunks = features.to_delayed(optimize_graph=False).ravel()
        self.starts = _first_rows(features)
        self.gathered: dict[bytes, Any] = {}  # Patches with the same rows share one task.

    def rows(self, places: Ints) -> Any:
        """Return a delayed array of these rows."""
        if not len(places):
            return None
        key = places.tobytes()
        if key not in self.gathered:
            self.gathered[key] = self._gather(places)
        return self.gathered[key]

    def _gather(self, places: Ints) -> Any:
        """Let each chunk give up its rows where it lies, so that only those travel."""
        owners = np.searchsorted(self.starts, places, "right") - 1
        parts = []
        for owner in np.unique(owners):
            rows = places[owners == owner] - self.starts[owner]
            parts.append(dask.delayed(np.take)(self.chunks[owner], rows, 0))
        place_among_parts = np.argsort(owners, kind="stable").argsort()
        return dask.delayed(_joined)(self.widen, place_among_parts, *parts)


def _dense_by_chunks(features: Any, chunk_rows: int) -> Any:
    """Return a CSR matrix as a Dask array. A chunk is made dense only when it is needed."""
    chunks = []
    for rows in slices(features.shape[0], chunk_rows):
        part = features[rows]
        chunks.append(dask.array.from_delayed(dask.delayed(part).toarray(), part.shape, part.dtype))
    return dask.array.concatenate(chunks)


def _first_rows(features: Any) -> Ints:
    """Return the row at which each chunk starts."""
    return np.cumsum([0, *features.chunks[0][:-1]])


def _joined(widen: Callable[[Array], Array] | None, order: Ints, *parts: Array) -> Array:
    rows: Array = np.concatenate(parts)[order]
    return widen(rows) if widen else rows


def _check(chunk: Array, name: str, first_row: int) -> None:
    """Refuse a bad entry by its place in the whole array."""
    if is_sparse(chunk):
        raise ValueError(
            f"{name} is a Dask array of sparse chunks; pass {name}.compute(), which stays sparse"
        )

    def locate(place: int) -> tuple[int, int]:
        row, column = divmod(place, chunk.shape[1])
        return first_row + row, column

    check_entries(chunk, name, signed=True, locate=locate)


def _all_rows(places: list[Ints]) -> Ints:
    """Return the rows that some patches need: those of a single one as they are, or else sorted."""
    return places[0] if len(places) == 1 else np.unique(np.concatenate(places))


def _serve(call: tuple[Job, list[tuple[Side, Side]]], items: Array, targets: Array) -> list[Any]:
    """Run a job on some patches, once the features of their two sides have reached a worker."""
    job, sides = call
    lefts, rights = zip(*sides, strict=True)
    pairs = zip(_with_features(lefts, items), _with_features(rights, targets), strict=True)
    return [job(left, right) for left, right in pairs]


def _with_features(sides: Sequence[Side], features: Array | None) -> Iterator[Side]:
    """Give each side its own of the features, which are those of `_all_rows`."""
    places = _all_rows([side.places for side in sides])
    for side in sides:
        if len(sides) == 1 or features is None:
            yield side._replace(features=features)
        else:
            yield side._replace(features=features[np.searchsorted(places, side.places)])
