"""Similarities whose features lie on the device."""

import contextlib
from functools import partial
from typing import Any

import numpy as np

from gpubsm._backends.cuda.device import USABLE, Device
from gpubsm._backends.cuda.processor import DeviceProcessor, serve, workspace_on
from gpubsm._matrices.bits import WORD, WORD_BITS, n_words, only_bits
from gpubsm._matrices.features import Extent, extent_of_rows, joined
from gpubsm._matrices.gpus import Gpus, Selection
from gpubsm._matrices.ingest import is_sparse, on_host_if_gpu_is_full, two_dimensional
from gpubsm._matrices.layouts import Dense, Matrix
from gpubsm._matrices.measures import Side
from gpubsm._matrices.similarities import Similarities
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import check_entries, on_device, to_host
from gpubsm._support.machine import full_gpu_as_memory_error, slices
from gpubsm._support.types import Ints

_MATRICES_IN_MEMORY = 4  # A matrix is stored only if it leaves three times its size for the runs.

# Features are measured and copied in parts of about so many numbers, which take a few copies in
# float64. A nearly full device gets smaller parts.
_PART_CELLS = 1 << 23
_FREE_BYTES_PER_CELL = 64


def _own_gpu(device: Device, memory_limit: int | None) -> Gpus:
    """Return the calling thread's GPU, as one to run passes on."""
    room = device.free_bytes() // _MATRICES_IN_MEMORY
    return Gpus(serve=partial(serve, memory_limit), room=room)


def on_gpu(
    matrix: Similarities, device: Device, room: float, memory_limit: int | None
) -> Similarities:
    """Return the matrix with its passes on this GPU, and its features too if they fit the room."""
    # The subclasses keep their features in their own ways.
    if type(matrix) is Similarities and matrix.nbytes <= room:
        with contextlib.suppress(MemoryError):  # The device had less to give than it reported.
            resident = DeviceSimilarities.moved_from(matrix, device.upload)
            resident.home = resident.items
            matrix = resident
    return matrix.with_gpus(_own_gpu(device, memory_limit))


class DeviceSimilarities(Similarities):
    """Our copy of the features lies on the device, unless there was no room for it."""

    def __init__(self, x: Any, targets: Any, metric: str, gamma: float | None) -> None:
        on_host_if_gpu_is_full(partial(super().__init__, metric=metric, gamma=gamma), x, targets)
        if on_device(self.items) and on_device(self.targets):
            self.home = self.items
        self._use(_own_gpu(Device(), memory_limit=None))

    def hosted(self, items: Ints | None = None) -> Similarities:
        return Similarities.moved_from(self, lambda rows: rows.get() if on_device(rows) else rows)

    @property
    def has_kernels(self) -> bool:
        metric = self.measure.declaration
        has_functor = metric.cuda_functor is not None and not metric.takes_lengths
        return self.on_device and has_functor

    def prepared(self, clock: Clock, memory_limit: int) -> Matrix:
        """Store the entries on the device, if they fit."""
        assert self.gpus is not None
        if self.bytes_to_store > min(memory_limit, self.gpus.room):
            return self
        clock.begin("building")
        try:
            with full_gpu_as_memory_error():
                stored = Dense(self._all_entries(clock), self.largest)
        except MemoryError:
            return self
        self.gpus.work_on_gpu += self.n_cells * self.cell_work
        stored.entry_error = self.entry_error
        stored.underflow = self.underflow
        return stored

    def _all_entries(self, clock: Clock) -> Any:
        device = Device()
        entries = device.empty(self.shape, self.dtype)
        processor = DeviceProcessor(self.measure, device, workspace_on(device, None))
        sides = []
        for features in self.items, self.targets:
            places = np.arange(len(features))
            sides.append(Side(places, Selection(features, places)))
        left, right = sides
        for rows, columns, tile in processor.tiles_of_entries(left, right, self.dtype):
            entries[rows, columns] = tile
            if rows.stop < len(entries):
                clock.check(rows.start / len(entries))
        return entries

    # A caller's features are measured and copied where they lie.

    def _checked(self, data: Any, name: str) -> Any:
        features = None if is_sparse(data) else two_dimensional(data, name, widens=False)
        if not on_device(features):
            return super()._checked(data, name)
        check_entries(features, name, signed=True)
        return Device().upload(features)  # It refuses those of another GPU.

    def _centre(self, features: Any) -> Any:
        return to_host(features.mean(axis=0, dtype=np.float64))

    def _extent(self, features: Any, centre: Any) -> Extent:
        if not on_device(features):
            return super()._extent(features, centre)
        centre = Device().upload(np.asarray(centre))
        extents = []
        for part in _parts(features):
            rows = features[part].astype(np.float64) - centre
            squares = to_host((rows * rows).sum(axis=1))
            extents.append(extent_of_rows(squares, to_host(abs(rows).max(axis=1))))
        return joined(extents)

    def _working_copy(self, features: Any) -> Any:
        """Do on the device what `features.working_copy` does on the host."""
        if not on_device(features):
            return super()._working_copy(features)
        device = Device()
        xp = device.cupy
        if features.size * self.dtype.itemsize > USABLE * device.free_bytes():
            raise MemoryError("a copy of the features would leave no room for the passes")
        result = device.empty(features.shape, self.dtype)
        for part in _parts(features):
            rows = features[part].astype(np.float64)
            if self.measure.declaration.normalized:
                widest = abs(rows).max(axis=1, keepdims=True)
                rows /= xp.where(widest > 0, widest, 1)
                rows /= xp.maximum(xp.sqrt((rows * rows).sum(axis=1, keepdims=True)), 1)
            result[part] = rows
        return result

    def _only_bits(self, features: Any) -> bool:
        if not on_device(features):
            return super()._only_bits(features)
        return all(only_bits(features[part]) for part in _parts(features))

    def _packed_copy(self, features: Any) -> Any:
        """Do on the device what `bits.packed` does on the host."""
        if not on_device(features):
            return super()._packed_copy(features)
        device = Device()
        xp = device.cupy
        width = n_words(features.shape[1])
        words = device.empty((len(features), width), WORD)
        for part in _parts(features):
            bits = xp.zeros((part.stop - part.start, width * WORD_BITS), np.bool_)
            bits[:, : features.shape[1]] = features[part] != 0
            words[part] = xp.packbits(bits.ravel()).view(WORD).reshape(len(bits), width)
        return words


def _parts(features: Any) -> list[slice]:
    """Cut the rows into parts whose float64 copies fit. There are none without features."""
    if not features.size:
        return []
    n_cells = min(_PART_CELLS, Device().free_bytes() // _FREE_BYTES_PER_CELL)
    return list(slices(len(features), n_cells // features.shape[1]))
