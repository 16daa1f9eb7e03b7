"""One read of a dense matrix that both checks it and gives facility location's first gains."""

import functools

import numpy as np

from gpubsm._backends.cpu.intrinsics import pointer
from gpubsm._backends.cpu.kernels import SPAN
from gpubsm._backends.cpu.native import Compiled, address, aligned_copy
from gpubsm._backends.cpu.vector import span_gains
from gpubsm._models.curves import MAX
from gpubsm._support.clock import Clock
from gpubsm._support.machine import slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Floats

_SLICE_CELLS = 1 << 21


@functools.cache
def scan_kernel(real_name: str) -> Compiled:
    real, rule = np.dtype(real_name).type, MAX.name
    bits = np.dtype(f"u{np.dtype(real_name).itemsize}").type

    def scan(start: int, count: int, width: int, zeros: int, ones: int, out: int, top: int) -> None:
        state, weights, highest = (pointer(zeros, real, 0),), pointer(ones, real, 0), bits(0)
        for first in range(0, count, 2):
            last = min(first + 1, count - 1)
            rows = pointer(start, real, first * width), pointer(start, real, last * width)
            upper = lower = 0.0
            for low in range(0, width, SPAN):
                high = min(low + SPAN, width)
                sums = span_gains(rule, rows, state, weights, low, high)
                upper, lower = upper + sums[0], lower + sums[1]
                one = pointer(start, bits, first * width + low)
                other = pointer(start, bits, last * width + low)
                for at in range(high - low):
                    highest = max(highest, max(one[at], other[at]))
            pointer(out, np.float64, first)[0], pointer(out, np.float64, last)[0] = upper, lower
        pointer(top, bits, 0)[0] = highest

    return Compiled(scan, real_name)


def scan(array: Array, clock: Clock | None = None) -> tuple[float, Floats]:
    """The entry with the highest bits, and the rows' sums exactly as the gain kernel adds them."""
    thread_pool, width = ThreadPool(clock), array.shape[1]
    kernel = scan_kernel(array.dtype.name).load(thread_pool.clock)
    zeros, ones = (aligned_copy(np.full(width, fill, array.dtype)) for fill in (0, 1))
    sums = np.empty(len(array))

    def serve(part: slice) -> Array:
        rows, top = array[part], np.empty(1, f"u{array.itemsize}")
        kernel(address(rows), len(rows), width, *map(address, (zeros, ones, sums[part], top)))
        return top

    tops = thread_pool.map(serve, list(slices(len(array), _SLICE_CELLS // width)), array.size)
    return float(np.max(tops).view(array.dtype)), sums
