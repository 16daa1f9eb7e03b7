"""The computer proof of Greedy's guarantee, from the paper's recurrence for m(i)."""

from typing import NamedTuple

import numpy as np

from gpubsm._support.inputs import checked_count
from gpubsm._support.machine import slices
from gpubsm._support.types import Floats, Ints

# The recurrence runs for so many pairs together, whose arrays then stay in the cache.
_PAIRS_AT_ONCE = 1 << 12

# A case is a sum of positive terms, each rounded at most five times by a factor within 1 + 2^-53.
# This factor takes off more than all of them can add.
_ROUND_DOWN = 1 - 2.0**-50


class LowerBound(NamedTuple):
    """What `greedy_lower_bound` proved.

    Attributes
    ----------
    ratio : float
        The ratio that is proven for Greedy: the smaller of rho and `minimum`.
    proven : bool
        Whether that is rho.
    minimum : float
        The least m(steps) over all pairs of costs, rounded down.
    costs : tuple of two floats
        The estimates of c(r) and c(r') that give the minimum.
    pairs : int
        The number of pairs of costs that were tried.

    Examples
    --------
    A coarse grid does not prove 0.427, but it proves something:

    >>> from gpubsm import theory
    >>> proof = theory.greedy_lower_bound(rho=0.427, steps=50)
    >>> proof.proven, round(proof.ratio, 2), proof.pairs
    (False, 0.41, 650)
    """

    ratio: float
    proven: bool
    minimum: float
    costs: tuple[float, float]
    pairs: int


def greedy_lower_bound(rho: float = 0.427, steps: int = 1000) -> LowerBound:
    """Try to prove that Greedy's ratio is at least `rho`, by the paper's computer proof.

    Let the budget and the optimum be 1, and r and r' the two costliest items of an optimal set. If
    either is worth rho, so is Greedy's answer. Otherwise the answer is worth at least m(steps).
    Here delta = 1 / steps, c and c' are the costs of r and r' rounded down to multiples of delta,
    m(0) = 0, and m(i) is the largest of m = m(i - 1) and these three cases::

        (m + delta) / (1 + delta)                                     if i delta <= 1 - c - delta
        ((1 - c) m + delta (1 - rho)) / (1 - c + delta)               if i delta <= 1 - c' - delta
        ((1 - c - c') m + delta (1 - 2 rho)) / (1 - c - c' + delta)   if i delta <= c + c'

    The proof takes the least m(steps) over all pairs with c' <= c and c + c' < 1. Every step errs
    toward zero, and m(i) never falls when m(i - 1) rises, so the result is a true lower bound.

    Parameters
    ----------
    rho : float, default 0.427
        The ratio to prove, between 0 and 0.5.
    steps : int, default 1000
        The number of steps, from 2 up. More steps prove more, and the time grows with their cube.

    Returns
    -------
    LowerBound
        The ratio that is proven, and the worst pair of costs.

    Raises
    ------
    ValueError
        If an argument is out of range.

    References
    ----------
    M. Feldman, Z. Nutov and E. Shoham, "Practical budgeted submodular maximization", the lower
    bound of Theorem 3.

    Examples
    --------
    >>> from gpubsm import theory
    >>> theory.greedy_lower_bound(rho=0.4, steps=50).proven
    True
    """
    steps = checked_count(steps, "steps", 2)
    if not 0 < rho < 0.5:
        raise ValueError(f"rho is {rho!r}; pass a number between 0 and 0.5")
    larger, smaller = _cost_pairs(steps)
    last_m = np.empty(len(larger))
    for part in slices(len(larger), _PAIRS_AT_ONCE):
        last_m[part] = _last_m(larger[part], smaller[part], steps, rho)
    worst = int(last_m.argmin())
    minimum = float(last_m[worst])
    return LowerBound(
        ratio=min(rho, minimum),
        proven=minimum >= rho,
        minimum=minimum,
        costs=(int(larger[worst]) / steps, int(smaller[worst]) / steps),
        pairs=len(last_m),
    )


def _cost_pairs(steps: int) -> tuple[Ints, Ints]:
    """Return all j and j' with j' <= j and j + j' < steps: the costs c and c' in units of delta.

    The paper's definition says j <= j', but its proof and its program have j' <= j.
    """
    partners = [np.arange(min(j, steps - 1 - j) + 1) for j in range(steps)]
    larger = np.repeat(np.arange(steps), [len(of_j) for of_j in partners])
    return larger, np.concatenate(partners)


def _last_m(larger: Ints, smaller: Ints, steps: int, rho: float) -> Floats:
    """Return m(steps) for each pair of costs, which are in units of delta."""
    # These arrays have a row for each of the three cases, and a column for each pair. With delta
    # cancelled, a case is (rest * m + target) / (rest + 1), and holds up to its last step.
    rest = np.stack([np.full_like(larger, steps), steps - larger, steps - larger - smaller])
    target = np.array([[1.0], [1 - rho], [1 - 2 * rho]])
    last_step = np.stack([steps - larger - 1, steps - smaller - 1, larger + smaller])
    slopes = rest / (rest + 1) * _ROUND_DOWN
    intercepts = target / (rest + 1) * _ROUND_DOWN

    # The cases in the order in which they end, and how many have ended before each step.
    last_step = last_step.ravel()
    by_last_step = np.argsort(last_step)
    n_ended_before = np.searchsorted(last_step[by_last_step], np.arange(steps + 1))

    m = np.zeros(len(larger))
    cases = np.empty_like(slopes)
    for step in range(1, steps + 1):
        # A case that has ended becomes 0, which never exceeds m.
        just_ended = by_last_step[n_ended_before[step - 1] : n_ended_before[step]]
        slopes.flat[just_ended] = 0
        intercepts.flat[just_ended] = 0
        np.multiply(slopes, m, out=cases)
        cases += intercepts
        for case in cases:
            np.maximum(m, case, out=m)
    return m
