"""Seeded random numbers for compiled code. Numba's own generator is shared with the caller's."""

import numpy as np

from gpubsm._backends.cpu.intrinsics import helper
from gpubsm._support.types import Ints


@helper
def uniform(state: Ints) -> float:
    """SplitMix64, on `state[0]`. The result lies strictly between 0 and 1."""
    state[0] += -0x61C8864680B583EB
    bits = np.uint64(state[0])
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52


@helper
def below(state: Ints, count: int) -> int:
    return int(uniform(state) * count)
