"""The computer proof of Greedy's guarantee, from the paper's recurrence for m(i)."""

from typing import NamedTuple

import numpy as np

from gpubsm._support.inputs import checked_count
from gpubsm._support.machine import slices
from gpubsm._support.types import Floats, Ints

_PAIRS_AT_ONCE = 1 << 12

# A case is a sum of positive terms, each rounded at most five times by a factor within 1 + 2^-53.
# This factor takes off more than all of them can add.
_DOWN = 1 - 2.0**-50


class LowerBound(NamedTuple):
    ratio: float  # What is proven for Greedy: the smaller of rho and `minimum`.
    proven: bool  # Whether that is rho.
    minimum: float  # The least m(steps), rounded down.
    costs: tuple[float, float]  # The estimates of c(r) and c(r') that give it.
    pairs: int


def greedy_lower_bound(rho: float = 0.427, steps: int = 1000) -> LowerBound:
    """Try to prove that Greedy's ratio is at least `rho`, with delta = 1 / `steps`.

    Every step errs toward zero, and m(i) never falls when m(i - 1) rises, so the result is a true
    lower bound.
    """
    steps = checked_count(steps, "steps", 2)
    if not 0 < rho < 0.5:
        raise ValueError(f"rho is {rho!r}; pass a number between 0 and 0.5")
    # The paper's definition says j <= j', but its proof and its program have j' <= j.
    counts = np.minimum(np.arange(steps), steps - 1 - np.arange(steps)) + 1
    larger = np.repeat(np.arange(steps), counts)
    smaller = np.arange(len(larger)) - np.repeat(counts.cumsum() - counts, counts)
    parts = slices(len(larger), _PAIRS_AT_ONCE)
    last = np.concatenate([_last_m(larger[at], smaller[at], steps, rho) for at in parts])
    worst = int(last.argmin())
    minimum, costs = float(last[worst]), (int(larger[worst]) / steps, int(smaller[worst]) / steps)
    return LowerBound(min(rho, minimum), minimum >= rho, minimum, costs, len(last))


def _last_m(larger: Ints, smaller: Ints, steps: int, rho: float) -> Floats:
    """m(steps) for each pair of costs, which are in units of delta."""
    # With delta cancelled, each of the three cases is (rest * m + level) / (rest + 1).
    rest = np.stack([np.full_like(larger, steps), steps - larger, steps - larger - smaller])
    level = np.array([[1.0], [1 - rho], [1 - 2 * rho]])
    last_step = np.stack([steps - larger - 1, steps - smaller - 1, larger + smaller]).ravel()
    slopes, intercepts = rest / (rest + 1) * _DOWN, level / (rest + 1) * _DOWN
    ending = np.argsort(last_step)
    ended = np.searchsorted(last_step[ending], np.arange(steps + 1))

    m, cases = np.zeros(len(larger)), np.empty_like(slopes)
    for i in range(1, steps + 1):
        over = ending[ended[i - 1] : ended[i]]
        slopes.flat[over] = intercepts.flat[over] = 0
        np.multiply(slopes, m, out=cases)
        cases += intercepts
        for case in cases:
            np.maximum(m, case, out=m)
    return m
