"""The passes over a whole matrix, on the device. Only the entries above the floors come back."""

import copy
import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpubsm._backends.cuda.device import Device
from gpubsm._backends.cuda.launch import WARPS
from gpubsm._backends.cuda.sources import SiftVariant
from gpubsm._backends.cuda.states import similarities
from gpubsm._matrices.blocks import floors_in, highest_in_columns
from gpubsm._matrices.ingest import two_dimensional
from gpubsm._matrices.layouts import Dense, Matrix
from gpubsm._matrices.pieces import MOST_ROWS, Piece
from gpubsm._matrices.similarities import Similarities
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import check_entries, to_host
from gpubsm._support.machine import slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Floats, Ints

SEGMENT = 2048
TILE_BYTES = 1 << 29
_SECONDS_PER_WORK = 5e-10  # An estimate for scoring in float64 on a small card.


def sift(device: Device, entries: Any, rows: Any, floors: Any) -> tuple[Ints, Any, Any]:
    """CSR of some rows, or of all. Only the offsets come to the host."""
    n_rows, width = len(entries if rows is None else rows), entries.shape[1]
    segments, variant = -(-width // SEGMENT), SiftVariant(entries.dtype.name)
    head, blocks = (
        (entries, rows, np.int64(n_rows), np.int64(width), floors),
        -(-n_rows * segments // WARPS),
    )
    counts, n_bytes = (
        device.empty(n_rows * segments, np.int64),
        n_rows * width * entries.dtype.itemsize,
    )
    device.launch(variant, "sift", blocks, (*head, counts, None, None), n_bytes)
    ends = device.cupy.cumsum(counts)
    offsets = np.append(0, device.download(ends[segments - 1 :: segments]))
    kept = device.empty(int(offsets[-1]), np.int32), device.empty(int(offsets[-1]), entries.dtype)
    device.launch(variant, "sift", blocks * bool(offsets[-1]), (*head, ends, *kept), n_bytes)
    return offsets, *kept


def _piece(device: Device, items: Ints, entries: Any, rows: Any, floors: Any) -> Piece:
    offsets, targets, kept = sift(device, entries, rows, floors)
    places = np.repeat(np.arange(len(items), dtype=np.uint16), np.diff(offsets))
    return Piece(items, places, device.download(targets), device.download(kept))


def _rows_at_once(device: Device, width: int, dtype: Any) -> int:
    size = min(TILE_BYTES, device.free_bytes() // 8)
    return min(MOST_ROWS, size // max(1, width * np.dtype(dtype).itemsize))


class DeviceDense(Dense):
    """A stored matrix whose pass reads the device's copy. Single rows come from where it lay."""

    def __init__(self, matrix: Dense, resident: Any, device: Device) -> None:
        vars(self).update(vars(matrix))
        self.resident, self.device = resident, device

    def pieces(
        self, items: Ints, floors: Floats, thread_pool: ThreadPool, dtype: Any
    ) -> list[Piece]:
        device, pieces = self.device, []
        bars = device.upload(floors_in(floors, self.dtype))
        for part in slices(
            len(items) * bool(len(floors)), _rows_at_once(device, len(floors), self.dtype)
        ):
            pieces.append(
                _piece(device, items[part], self.resident, device.upload(items[part]), bars)
            )
            thread_pool.clock.check(part.stop / len(items))
        return pieces


class DeviceSimilarities(Similarities):
    """The features lie on the device, and so do the tiles."""

    many_rows = math.inf

    def __init__(self, x: Any, targets: Any, metric: str, gamma: float | None) -> None:
        self.device = Device()
        super().__init__(x, targets, metric, gamma)
        self.home = self.items

    @classmethod
    def of(cls, matrix: Similarities, device: Device) -> "DeviceSimilarities":
        other = _moved(matrix, cls, device.upload)
        other.device, other.home = device, other.items
        return other

    def hosted(self, items: Ints | None = None) -> Similarities:
        other = _moved(self, Similarities, to_host)
        del other.device, other.home
        return other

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
        xp, best = self.device.cupy, list[Any]()
        for _, tile in self._tiles(items, targets, thread_pool, dtype):
            best = [highest_in_columns(xp.concatenate([*best, tile]), rank)]
        return to_host(best[0][0])

    def pieces(
        self, items: Ints, floors: Floats, thread_pool: ThreadPool, dtype: Any
    ) -> list[Piece]:
        targets, pieces = np.flatnonzero(floors < np.inf), []
        bars = self.device.upload(floors_in(floors[targets], np.dtype(dtype)))
        for part, tile in self._tiles(
            items[: len(items) * bool(len(targets))], targets, thread_pool, dtype
        ):
            piece = _piece(self.device, items[part], tile, None, bars)
            pieces.append(piece._replace(targets=targets[piece.targets].astype(np.int32)))
        return pieces

    def gains(
        self, items: Ints, floors: Floats, weights: Floats, thread_pool: ThreadPool, dtype: Any
    ) -> Floats:
        return self.sweep(items, floors.astype(dtype)[None], weights.astype(dtype), thread_pool)[0]

    def sweep(self, items: Ints, states: Array, weights: Array, thread_pool: ThreadPool) -> Floats:
        device, xp, targets = (
            self.device,
            self.device.cupy,
            np.flatnonzero(states.min(axis=0) < np.inf),
        )
        gains, floors = xp.zeros((len(states), len(items))), device.upload(states[:, targets])
        factors = device.upload(weights[targets])
        for part, tile in self._tiles(items, targets, thread_pool, states.dtype):
            for run in range(len(states)):
                rises = xp.maximum(tile - floors[run], 0) * factors
                gains[run, part] = rises.sum(axis=1, dtype=np.float64)
        return to_host(gains)

    def prepared(self, clock: Clock, memory_limit: int) -> Matrix:
        if self.n_cells * self.dtype.itemsize > min(memory_limit, self.device.free_bytes() // 4):
            return self
        clock.begin("building")
        entries, (items, targets) = (
            self.device.empty(self.shape, self.dtype),
            map(np.arange, self.shape),
        )
        for part, tile in self._tiles(items, targets, ThreadPool(clock), self.dtype):
            entries[part] = tile
        kept = Dense(entries, self.largest)
        kept.entry_error, kept.underflow = self.entry_error, self.underflow
        return kept

    def _tiles(
        self, items: Ints, targets: Ints, thread_pool: ThreadPool, dtype: Any
    ) -> Iterator[tuple[slice, Any]]:
        device, xp = self.device, self.device.cupy
        right = self.targets[device.upload(targets)].astype(dtype, copy=False)
        # With CUPY_TF32, cuBLAS would keep only 10 bits of each feature.
        by_kernel = self.measure.by_distance or os.environ.get("CUPY_TF32", "0") not in ("", "0")
        for part in slices(len(items), _rows_at_once(device, len(targets), dtype)):
            left = self.items[device.upload(items[part])].astype(dtype, copy=False)
            if by_kernel:
                tile = similarities(
                    device, self.measure, left, device.upload(np.arange(len(left))), right
                )
            else:
                tile = xp.matmul(left, right.T)
            yield part, tile if self.measure.by_distance else xp.maximum(tile, 0, out=tile)
            if part.stop < len(items):
                thread_pool.clock.check(part.stop / len(items))

    def _checked(self, data: Any, name: str) -> Any:
        features = two_dimensional(data, name)
        check_entries(features, name, signed=True)
        return self.device.upload(features)

    def _centre(self, features: Any) -> Any:
        return features.mean(axis=0, dtype=np.float64)

    def _extent(self, features: Any, centre: Any) -> tuple[float, float]:
        longest = widest = 0.0
        for part in slices(
            len(features) * bool(features.size),
            _rows_at_once(self.device, 4 * features.shape[1], float),
        ):
            rows = features[part].astype(np.float64) - centre
            longest = max(longest, float((rows * rows).sum(axis=1).max()) ** 0.5)
            widest = max(widest, float(abs(rows).max()))
        return longest, widest

    def _normalized(self, features: Any) -> Any:
        xp, result = self.device.cupy, self.device.empty(features.shape, self.dtype)
        for part in slices(
            len(features) * bool(features.size),
            _rows_at_once(self.device, 4 * features.shape[1], float),
        ):
            rows = features[part].astype(np.float64)
            if self.measure.metric == "cosine":
                widest = abs(rows).max(axis=1, keepdims=True)
                rows /= xp.where(widest > 0, widest, 1)
                rows /= xp.maximum(xp.sqrt((rows * rows).sum(axis=1, keepdims=True)), 1)
            result[part] = rows
        return result


def _moved(matrix: Similarities, kind: Any, move: Any) -> Any:
    other = copy.copy(matrix)
    other.__class__, other.items = kind, move(matrix.items)
    other.targets = other.items if matrix.targets is matrix.items else move(matrix.targets)
    return other
