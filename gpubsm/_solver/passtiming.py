"""Time a small pass beside bare cuBLAS, for `gpubsm doctor`."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from gpubsm._backends.cuda.device import USABLE, Device
from gpubsm._backends.cuda.features import on_gpu
from gpubsm._backends.cuda.products import cublas_obstacle
from gpubsm._matrices.similarities import Similarities
from gpubsm._support.machine import slices
from gpubsm._support.threads import ThreadPool

# The cosine of two random rows has the standard deviation 1 / √features. So many of those leave
# one entry in 1,500 above the floors, as in a real pass of this size.
_FLOOR_DEVIATIONS = 3.2
_RUNS = 2  # The quickest counts, since the first one includes a warm-up.
_PRODUCT_BYTES = 1 << 29  # Of one bare product, unless the GPU has less to spare.


class PassTiming(NamedTuple):
    """What the similarities of all pairs of some random rows take."""

    seconds: float  # Of the whole pass, with the host's part.
    n_entries: int  # That it has found above the floors.
    product_seconds: dict[str, float]  # Of the bare product, by its dtype. It needs cuBLAS.


def time_pass(device: Device, shape: tuple[int, int]) -> PassTiming:
    """Time a symmetric pass over rows of this shape, whose features lie on the device."""
    n_rows, n_features = shape
    rows = np.random.default_rng(0).standard_normal(shape, np.float32)
    room = USABLE * device.free_bytes()
    matrix = on_gpu(Similarities(rows, None, "cosine", None), device, room, memory_limit=None)
    floors = np.full(n_rows, _FLOOR_DEVIATIONS / math.sqrt(n_features))

    seconds = math.inf
    for _ in range(_RUNS):
        started = time.perf_counter()
        pieces = matrix.pieces(np.arange(n_rows), floors, ThreadPool(), np.float32)
        seconds = min(seconds, time.perf_counter() - started)
    n_entries = sum(len(piece.entries) for piece in pieces)

    product_seconds = {}
    if cublas_obstacle(device) is None:
        for dtype in "float32", "float16":
            factors = device.upload(matrix.items).astype(dtype, copy=False)
            product_seconds[dtype] = _time_product(device, factors)
    return PassTiming(seconds=seconds, n_entries=n_entries, product_seconds=product_seconds)


def _time_product(device: Device, rows: Any) -> float:
    strip_bytes = min(_PRODUCT_BYTES, int(USABLE * device.free_bytes()))
    strip_rows = strip_bytes // (len(rows) * rows.dtype.itemsize)

    def multiply() -> None:
        for strip in slices(len(rows), strip_rows):
            device.cupy.matmul(rows[strip], rows.T)

    return min(device.seconds_of(multiply) for _ in range(_RUNS))
