"""The passes over a whole matrix, on the device. Only the entries above the floors come back."""

import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpubsm._backends.cuda.device import Device
from gpubsm._backends.cuda.launch import WARPS
from gpubsm._backends.cuda.sources import SiftVariant
from gpubsm._backends.cuda.states import similarities
from gpubsm._matrices.bits import WORD, WORD_BITS, n_words, only_bits
from gpubsm._matrices.blocks import floors_in
from gpubsm._matrices.features import Extent, extent_of_rows, joined
from gpubsm._matrices.ingest import is_sparse, two_dimensional
from gpubsm._matrices.layouts import Dense, Matrix, ranked_on_device
from gpubsm._matrices.patches import Patch
from gpubsm._matrices.pieces import MOST_ROWS, Piece
from gpubsm._matrices.similarities import Similarities
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import check_entries, to_host
from gpubsm._support.machine import slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Floats, Ints

_FLOAT32_EXACT_COUNTS = 1 << 24  # Float32 holds every whole number up to this one.

SEGMENT = 2048  # A warp sifts so many targets of one row. kernels/sift.cu has the same number.
TILE_BYTES = 1 << 29  # A tile this large keeps a GPU busy for longer than its launch takes.
_TILES_IN_MEMORY = 8  # The free memory must hold so many tiles, for the temporaries of one.
_MATRICES_IN_MEMORY = 4  # A matrix is stored only if it leaves three times its size for the runs.
_FEATURE_COPIES = 4  # Measuring or normalizing features makes so many float64 copies of them.
_SECONDS_PER_WORK = 5e-10  # An estimate for scoring in float64 on a small card.


def sift(device: Device, entries: Any, rows: Any, floors: Any) -> tuple[Ints, Any, Any]:
    """Return the entries above the floors as CSR: offsets, targets and entries.

    It takes the given rows, or all if `rows` is None. Only the offsets come to the host.
    """
    n_rows = len(entries) if rows is None else len(rows)
    width = entries.shape[1]
    row_segments = math.ceil(width / SEGMENT)
    n_segments = n_rows * row_segments
    variant = SiftVariant(entries.dtype.name)
    inputs = (entries, rows, np.int64(n_rows), np.int64(width), floors)
    n_blocks = math.ceil(n_segments / WARPS)
    n_bytes = n_rows * width * entries.dtype.itemsize

    # The first launch counts what each segment keeps, and the second writes it.
    counts = device.empty(n_segments, np.int64)
    device.launch(variant, "sift", n_blocks, (*inputs, counts, None, None), n_bytes)
    ends = device.cupy.cumsum(counts)
    row_ends = device.download(ends[row_segments - 1 :: row_segments])
    offsets = np.append(0, row_ends)
    n_kept = int(offsets[-1])
    kept_targets = device.empty(n_kept, np.int32)
    kept_entries = device.empty(n_kept, entries.dtype)
    if n_kept:
        outputs = (ends, kept_targets, kept_entries)
        device.launch(variant, "sift", n_blocks, (*inputs, *outputs), n_bytes)
    return offsets, kept_targets, kept_entries


def _sifted_piece(device: Device, items: Ints, entries: Any, rows: Any, floors: Any) -> Piece:
    """Return what `sift` finds, on the host. `items` names its rows."""
    offsets, kept_targets, kept_entries = sift(device, entries, rows, floors)
    return Piece(
        items=items,
        rows=np.repeat(np.arange(len(items), dtype=np.uint16), np.diff(offsets)),
        targets=device.download(kept_targets),
        entries=device.download(kept_entries),
    )


def _rows_at_once(device: Device, width: int, dtype: Any) -> int:
    """Return how many rows of this width make a tile."""
    tile_bytes = min(TILE_BYTES, device.free_bytes() // _TILES_IN_MEMORY)
    return min(MOST_ROWS, tile_bytes // max(1, width * np.dtype(dtype).itemsize))


class DeviceDense(Dense):
    """A stored matrix whose pass reads the device's copy. Single rows come from where it lay."""

    def __init__(self, matrix: Dense, resident: Any, device: Device) -> None:
        super().__init__(matrix.entries, matrix.largest, matrix.row_sums)
        self.entry_error = matrix.entry_error
        self.underflow = matrix.underflow
        self.input_error = matrix.input_error
        self.resident = resident
        self.device = device

    def pieces(
        self, items: Ints, floors: Floats, thread_pool: ThreadPool, dtype: Any
    ) -> list[Piece]:
        if not len(floors):
            return []
        device = self.device
        device_floors = device.upload(floors_in(floors, self.dtype))
        pieces = []
        for part in slices(len(items), _rows_at_once(device, len(floors), self.dtype)):
            rows = device.upload(items[part])
            pieces.append(_sifted_piece(device, items[part], self.resident, rows, device_floors))
            thread_pool.clock.check(part.stop / len(items))
        return pieces


class DeviceSimilarities(Similarities):
    """Similarities whose features lie on the device, and so do their tiles."""

    many_rows = math.inf

    def __init__(self, x: Any, targets: Any, metric: str, gamma: float | None) -> None:
        self.device = Device()
        super().__init__(x, targets, metric, gamma)
        self.home = self.items

    @classmethod
    def of(cls, matrix: Similarities, device: Device) -> "DeviceSimilarities":
        """Return the same matrix with its features on the device."""
        other = cls.moved_from(matrix, device.upload)
        other.device = device
        other.home = other.items
        return other

    def hosted(self, items: Ints | None = None) -> Similarities:
        return Similarities.moved_from(self, to_host)

    @property
    def has_kernels(self) -> bool:
        return super().has_kernels and self.measure.declaration.cuda_functor is not None

    def prepared(self, clock: Clock, memory_limit: int) -> Matrix:
        size = self.bytes_to_store
        if size > min(memory_limit, self.device.free_bytes() // _MATRICES_IN_MEMORY):
            return self
        clock.begin("building")
        entries = self.device.empty(self.shape, self.dtype)
        items = np.arange(self.shape[0])
        targets = np.arange(self.shape[1])
        for part, tile in self._tiles(items, targets, ThreadPool(clock), self.dtype):
            entries[part] = tile
        stored = Dense(entries, self.largest)
        stored.entry_error = self.entry_error
        stored.underflow = self.underflow
        return stored

    def dense(self, items: Ints, targets: Ints, thread_pool: ThreadPool, dtype: Any) -> Array:
        tiles = [to_host(tile) for _, tile in self._tiles(items, targets, thread_pool, dtype)]
        return np.concatenate([np.empty((0, len(targets)), dtype), *tiles])

    def rises(self, items: Ints, floors: Floats, weights: Floats) -> tuple[Floats, Floats]:
        return Matrix.rises(self, items, floors, weights)  # Its passes run on the device.

    def seconds_to_score(self, n_items: int) -> float:
        return n_items * self.shape[1] * self.cell_work * _SECONDS_PER_WORK

    def ranked(
        self, items: Ints, targets: Ints, rank: int, thread_pool: ThreadPool, dtype: Any
    ) -> Array:
        tiles = (tile for _, tile in self._tiles(items, targets, thread_pool, dtype))
        return ranked_on_device(tiles, rank)

    def pieces(
        self, items: Ints, floors: Floats, thread_pool: ThreadPool, dtype: Any
    ) -> list[Piece]:
        targets = np.flatnonzero(floors < np.inf)
        if not len(targets):
            return []
        device_floors = self.device.upload(floors_in(floors[targets], np.dtype(dtype)))
        pieces = []
        for part, tile in self._tiles(items, targets, thread_pool, dtype):
            piece = _sifted_piece(self.device, items[part], tile, None, device_floors)
            # The tile has columns only for `targets`.
            pieces.append(piece._replace(targets=targets[piece.targets].astype(np.int32)))
        return pieces

    def waves(self, items: Ints, floors: Floats, n_waves: int) -> list[Sequence[Patch]]:
        """Cut only the items, and into no less than a tile each, since every wave is a wait."""
        targets = np.flatnonzero(floors < np.inf)
        size = max(len(items) // n_waves, _rows_at_once(self.device, len(targets), self.dtype))
        return [[Patch(items[part], targets)] for part in slices(len(items), size)]

    def pieces_in(
        self, patches: Sequence[Patch], floors: Floats, thread_pool: ThreadPool, dtype: Any
    ) -> list[Piece]:
        """The patches are those of `waves`, so each has all the targets with finite floors."""
        items = np.concatenate([patch.items for patch in patches])
        return self.pieces(items, floors, thread_pool, dtype)

    def gains(
        self, items: Ints, floors: Floats, weights: Floats, thread_pool: ThreadPool, dtype: Any
    ) -> Floats:
        one_state = floors.astype(dtype)[None]
        return self.sweep(items, one_state, weights.astype(dtype), thread_pool)[0]

    def sweep(self, items: Ints, states: Array, weights: Array, thread_pool: ThreadPool) -> Floats:
        xp = self.device.cupy
        targets = np.flatnonzero(states.min(axis=0) < np.inf)
        device_states = self.device.upload(states[:, targets])
        device_weights = self.device.upload(weights[targets])
        gains = xp.zeros((len(states), len(items)))
        for part, tile in self._tiles(items, targets, thread_pool, states.dtype):
            for run in range(len(states)):
                rises = xp.maximum(tile - device_states[run], 0) * device_weights
                gains[run, part] = rises.sum(axis=1, dtype=np.float64)
        return to_host(gains)

    def _tiles(
        self, items: Ints, targets: Ints, thread_pool: ThreadPool, dtype: Any
    ) -> Iterator[tuple[slice, Any]]:
        """Yield the entries on the device, some rows at a time, each with its slice of `items`."""
        device = self.device
        right = self.targets[device.upload(targets)]
        width = len(targets)
        if self.measure.packed:
            width = max(width, right.shape[1] * WORD_BITS)  # The widened rows must fit too.
        else:
            right = right.astype(dtype, copy=False)
        for part in slices(len(items), _rows_at_once(device, width, dtype)):
            left = self.items[device.upload(items[part])]
            if self.measure.packed:
                yield part, self._tile_of_bits(left, right, dtype)
            else:
                yield part, self._tile(left.astype(dtype, copy=False), right)
            if part.stop < len(items):
                thread_pool.clock.check(part.stop / len(items))

    def _tile_of_bits(self, left: Any, right: Any, dtype: Any) -> Any:
        """Return the entries of packed rows. It widens only some of the right ones at a time."""
        xp = self.device.cupy
        n_bits = left.shape[1] * WORD_BITS
        # Most cards are slow in float64. Even with CUPY_TF32, float32 holds bits and their counts.
        counter = np.float32 if n_bits <= _FLOAT32_EXACT_COUNTS else np.float64

        def widened(words: Any) -> Any:
            bits = xp.unpackbits(words.view(np.uint8).ravel())
            return bits.reshape(len(words), n_bits).astype(counter)

        tile = self.device.empty((len(left), len(right)), dtype)
        xs = widened(left)
        left_counts = xs.sum(axis=1, keepdims=True).astype(dtype)
        for part in slices(len(right), _rows_at_once(self.device, n_bits, counter)):
            ys = widened(right[part])
            shared = xp.matmul(xs, ys.T).astype(dtype)
            lengths = left_counts + ys.sum(axis=1).astype(dtype)
            tile[:, part] = self.measure.declaration.entry(xp, shared, lengths)
        return xp.maximum(tile, 0, out=tile)

    def _tile(self, left: Any, right: Any) -> Any:
        """Return the entry of each left row for each right row."""
        device = self.device
        xp = device.cupy
        metric = self.measure.declaration
        scale = self.measure.scale
        if metric.takes_lengths:
            scale = (left * left).sum(axis=1, keepdims=True) + (right * right).sum(axis=1)
        if metric.by_product and _cublas_is_precise():
            tile = metric.entry(xp, xp.matmul(left, right.T), scale)
        elif metric.cuda_functor is not None:
            every_row = device.upload(np.arange(len(left)))
            tile = similarities(device, self.measure, left, every_row, right)
        else:
            # One feature at a time is slow, but as precise as the kernel.
            sums = xp.zeros((len(left), len(right)), left.dtype)
            for feature in range(left.shape[1]):
                first, second = metric.function_of.factors(
                    left[:, feature, None], right[:, feature]
                )
                sums += first * second
            tile = metric.entry(xp, sums, scale)
        if metric.by_product:
            xp.maximum(tile, 0, out=tile)
        return tile

    def _checked(self, data: Any, name: str) -> Any:
        if is_sparse(data):
            return self.device.upload(super()._checked(data, name))
        features = two_dimensional(data, name)
        check_entries(features, name, signed=True)
        return self.device.upload(features)

    def _centre(self, features: Any) -> Any:
        return features.mean(axis=0, dtype=np.float64)

    def _extent(self, features: Any, centre: Any) -> Extent:
        extents = []
        for part in self._feature_parts(features):
            rows = features[part].astype(np.float64) - centre
            squares = to_host((rows * rows).sum(axis=1))
            extents.append(extent_of_rows(squares, to_host(abs(rows).max(axis=1))))
        return joined(extents)

    def _working_copy(self, features: Any) -> Any:
        """Do on the device what `features.working_copy` does on the host."""
        xp = self.device.cupy
        result = self.device.empty(features.shape, self.dtype)
        for part in self._feature_parts(features):
            rows = features[part].astype(np.float64)
            if self.measure.declaration.normalized:
                widest = abs(rows).max(axis=1, keepdims=True)
                rows /= xp.where(widest > 0, widest, 1)
                rows /= xp.maximum(xp.sqrt((rows * rows).sum(axis=1, keepdims=True)), 1)
            result[part] = rows
        return result

    def _only_bits(self, features: Any) -> bool:
        return all(only_bits(features[part]) for part in self._feature_parts(features))

    def _packed_copy(self, features: Any) -> Any:
        """Do on the device what `bits.packed` does on the host."""
        xp = self.device.cupy
        width = n_words(features.shape[1])
        words = self.device.empty((len(features), width), WORD)
        for part in self._feature_parts(features):
            bits = xp.zeros((part.stop - part.start, width * WORD_BITS), np.bool_)
            bits[:, : features.shape[1]] = features[part] != 0
            words[part] = xp.packbits(bits.ravel()).view(WORD).reshape(len(bits), width)
        return words

    def _feature_parts(self, features: Any) -> list[slice]:
        """Cut the rows into parts whose float64 copies fit. There are none without features."""
        if not features.size:
            return []
        n_rows = _rows_at_once(self.device, _FEATURE_COPIES * features.shape[1], np.float64)
        return list(slices(len(features), n_rows))


def _cublas_is_precise() -> bool:
    """Say whether CUPY_TF32 is off. With it, cuBLAS would keep only 10 bits of each feature."""
    return os.environ.get("CUPY_TF32", "0") in ("", "0")
