"""One read of a dense matrix that both checks it and gives facility location's first gains.

As unsigned integers, the floats from 0 up keep their order, and NaN and all negative floats come
after them. So the entry with the highest bits is the largest one, or else one that is not allowed.
"""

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

_TASK_CELLS = 1 << 21  # A thread reads about so many cells between two looks at the clock.


def _bits_of(dtype: np.dtype[np.floating]) -> np.dtype[np.unsignedinteger]:
    """Return the unsigned integer dtype of the same size."""
    return np.dtype(f"u{dtype.itemsize}")


@functools.cache
def scan_kernel(real_name: str) -> Compiled:
    """Return the compiled scan of some rows of this dtype."""
    real = np.dtype(real_name).type
    bits = _bits_of(np.dtype(real_name)).type
    rule = MAX.name

    def scan(
        entries: int, n_rows: int, width: int, zeros: int, ones: int, sums: int, highest_bits: int
    ) -> None:
        # A row's sum is its gain under a state of zeros, with weights of one.
        states = (pointer(zeros, real, 0),)
        weights = pointer(ones, real, 0)
        highest = bits(0)
        # Two rows share each load of the state. An odd last row is paired with itself.
        for first in range(0, n_rows, 2):
            second = min(first + 1, n_rows - 1)
            rows = (pointer(entries, real, first * width), pointer(entries, real, second * width))
            first_sum = 0.0
            second_sum = 0.0
            for low in range(0, width, SPAN):
                high = min(low + SPAN, width)
                gains = span_gains(rule, rows, states, weights, low, high)
                first_sum += gains[0]
                second_sum += gains[1]
                # The span is still in the cache.
                first_bits = pointer(entries, bits, first * width + low)
                second_bits = pointer(entries, bits, second * width + low)
                for at in range(high - low):
                    highest = max(highest, max(first_bits[at], second_bits[at]))
            pointer(sums, np.float64, first)[0] = first_sum
            pointer(sums, np.float64, second)[0] = second_sum
        pointer(highest_bits, bits, 0)[0] = highest

    return Compiled(scan, real_name)


def scan(array: Array, clock: Clock | None = None) -> tuple[float, Floats]:
    """Return the entry with the highest bits, and the rows' sums as the gain kernel adds them."""
    thread_pool = ThreadPool(clock)
    kernel = scan_kernel(array.dtype.name).load(thread_pool.clock)
    n_rows, width = array.shape
    zeros = aligned_copy(np.zeros(width, array.dtype))
    ones = aligned_copy(np.ones(width, array.dtype))
    sums = np.empty(n_rows)

    def serve(part: slice) -> Array:
        rows = array[part]
        highest_bits = np.empty(1, _bits_of(array.dtype))
        kernel(
            address(rows),
            len(rows),
            width,
            address(zeros),
            address(ones),
            address(sums[part]),
            address(highest_bits),
        )
        return highest_bits

    tasks = list(slices(n_rows, _TASK_CELLS // width))
    highest_bits = np.max(thread_pool.map(serve, tasks, array.size))
    return float(highest_bits.view(array.dtype)), sums
