"""The guarantees, and the functions behind that of 1-Guess Greedy+."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpubsm._paper.guarantees import ratio
from gpubsm._support.types import Floats

# The `algorithm` and `guesses` of `solve` for each of the paper's names.
_ALGORITHMS = {
    "Plain Greedy": ("plain-greedy", 0),
    "Greedy": ("greedy", 0),
    "Greedy+": ("greedy+", 0),
    "1-Guess Greedy+": ("greedy+", 1),
    "2-Guess Plain Greedy": ("plain-greedy", 2),
    "3-Guess Plain Greedy": ("plain-greedy", 3),
}

# The search for p's minimum ends within this of its x, which leaves p(x) exact up to rounding.
_X_TOLERANCE = 1e-12

# These hold without thresholding, and for any costs.
GUARANTEES: Mapping[str, float] = MappingProxyType(
    {
        name: ratio(algorithm, guesses, 0.0, False)
        for name, (algorithm, guesses) in _ALGORITHMS.items()
    }
)


def z(y: ArrayLike) -> Any:
    """Return the paper's z(y), the only z in [y, 1/2] with y / z - 1 = ln(z / (1 - y)).

    If the costliest item of an optimal set is worth the share y of the optimum, Greedy+ reaches at
    least 1 - z(y) of it. The function rises from z(0) = 1/e to z(1/2) = 1/2.

    Parameters
    ----------
    y : float or array-like
        Values from 0 to 1/2.

    Returns
    -------
    float or ndarray
        z(y), in the shape of `y`.

    Raises
    ------
    ValueError
        If a value is out of range.

    References
    ----------
    M. Feldman, Z. Nutov and E. Shoham, "Practical budgeted submodular maximization", the proof of
    Theorem 2.

    Examples
    --------
    >>> from gpubsm import theory
    >>> theory.z([0, 0.5]).round(4)
    array([0.3679, 0.5   ])
    """
    from scipy.special import lambertw

    y = _checked_range(y, "y", 1 / 2)
    # With u = y / z the equation is u exp(u) = e y / (1 - y), which Lambert's W solves.
    u = lambertw(np.e * y / (1 - y)).real
    return (1 - y) * np.exp(u - 1)


def p(x: ArrayLike) -> Any:
    """Return the paper's p(x) = x + (1 - x)(1 - z(x / (1 - x))).

    If the most valuable item of an optimal set is worth the share x of the optimum, and x is at
    most 1/3, 1-Guess Greedy+ reaches at least p(x) of it.

    Parameters
    ----------
    x : float or array-like
        Values from 0 to 1/3.

    Returns
    -------
    float or ndarray
        p(x), in the shape of `x`.

    Raises
    ------
    ValueError
        If a value is out of range.

    References
    ----------
    M. Feldman, Z. Nutov and E. Shoham, "Practical budgeted submodular maximization", the proof of
    Theorem 2.

    Examples
    --------
    >>> from gpubsm import theory
    >>> theory.p([0, 1 / 3]).round(4)
    array([0.6321, 0.6667])
    """
    x = _checked_range(x, "x", 1 / 3)
    y = np.minimum(x / (1 - x), 0.5)  # Rounding must not take it out of z's range.
    return x + (1 - x) * (1 - z(y))


def p_minimum() -> tuple[float, float]:
    """Find the minimum of `p` on [0, 1/3] numerically.

    The paper proves that it is (3 - ln 4) / (4 - ln 4), the guarantee of 1-Guess Greedy+.

    Returns
    -------
    x : float
        Where the minimum lies.
    minimum : float
        p(x).

    References
    ----------
    M. Feldman, Z. Nutov and E. Shoham, "Practical budgeted submodular maximization", Theorem 2.

    Examples
    --------
    >>> from gpubsm import theory
    >>> x, minimum = theory.p_minimum()
    >>> round(minimum, 4)
    0.6174
    """
    from scipy.optimize import minimize_scalar

    found = minimize_scalar(p, bounds=(0, 1 / 3), method="bounded", options={"xatol": _X_TOLERANCE})
    return float(found.x), float(found.fun)


def _checked_range(value: ArrayLike, name: str, most: float) -> Floats:
    """Return the value as an array, whose entries must lie from 0 to `most`."""
    array = np.asarray(value, np.float64)
    if not ((array >= 0) & (array <= most)).all():
        raise ValueError(f"{name} is {value!r}; pass values from 0 to {most:.4g}")
    return array
