"""The pass over a stored matrix, on the device. Only the entries above the floors come back."""

import math
from typing import Any

import numpy as np

from gpubsm._backends.cuda.device import Device
from gpubsm._backends.cuda.launch import WARPS
from gpubsm._backends.cuda.sources import SiftVariant
from gpubsm._matrices.blocks import floors_in
from gpubsm._matrices.layouts import Dense
from gpubsm._matrices.pieces import MOST_ROWS, Piece
from gpubsm._support.machine import slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Floats, Ints

SEGMENT = 2048  # A warp sifts so many targets of one row. kernels/sift.cu has the same number.
TILE_BYTES = 1 << 29  # A tile this large keeps a GPU busy for longer than its launch takes.
_TILES_IN_MEMORY = 8  # The free memory must hold so many tiles, for the temporaries of one.


def sift(device: Device, entries: Any, rows: Any, floors: Any) -> tuple[Ints, Any, Any]:
    """Return the entries above the floors as CSR: offsets, targets and entries.

    It takes the given rows. Only the offsets come to the host.
    """
    n_rows = len(rows)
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
