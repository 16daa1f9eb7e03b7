"""Seeded random numbers for compiled code. Numba's own generator is shared with the caller's."""

import numpy as np

from gpubsm._backends.cpu.intrinsics import helper
from gpubsm._support.types import Ints

# The constants of SplitMix64 (Steele, Lea and Flood, 2014). The first is negated to fit an int64.
_INCREMENT = -0x61C8864680B583EB
_FIRST_MIXER = 0xBF58476D1CE4E5B9
_SECOND_MIXER = 0x94D049BB133111EB


@helper
def uniform(state: Ints) -> float:
    """Advance `state[0]`, and return a number strictly between 0 and 1."""
    state[0] += _INCREMENT
    bits = np.uint64(state[0])
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(_FIRST_MIXER)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(_SECOND_MIXER)
    top_52_bits = np.int64(bits >> np.uint64(12))
    return (float(top_52_bits) + 0.5) * 2.0**-52


@helper
def below(state: Ints, count: int) -> int:
    """Return a whole number from 0 up to `count` - 1."""
    return int(uniform(state) * count)
