"""The guarantees, and the functions behind that of 1-Guess Greedy+."""

from types import MappingProxyType
from typing import Any

import numpy as np

from gpubsm._paper.guarantees import ratio

_ALGORITHMS = {
    "Plain Greedy": ("plain-greedy", 0),
    "Greedy": ("greedy", 0),
    "Greedy+": ("greedy+", 0),
    "1-Guess Greedy+": ("greedy+", 1),
    "2-Guess Plain Greedy": ("plain-greedy", 2),
    "3-Guess Plain Greedy": ("plain-greedy", 3),
}

GUARANTEES = MappingProxyType(
    {name: ratio(*call, 0.0, False) for name, call in _ALGORITHMS.items()}
)


def z(y: Any) -> Any:
    """The z in [y, 1/2] with y / z - 1 = ln(z / (1 - y)), for y in [0, 1/2]."""
    from scipy.special import lambertw

    y = _within(y, "y", 1 / 2)
    # With u = y / z the equation is u exp(u) = e y / (1 - y).
    return (1 - y) * np.exp(lambertw(np.e * y / (1 - y)).real - 1)


def p(x: Any) -> Any:
    """x + (1 - x)(1 - z(x / (1 - x))), for x in [0, 1/3]."""
    x = _within(x, "x", 1 / 3)
    return x + (1 - x) * (1 - z(np.minimum(x / (1 - x), 0.5)))


def p_minimum() -> tuple[float, float]:
    """(x, p(x)) at the minimum, found numerically."""
    from scipy.optimize import minimize_scalar

    found = minimize_scalar(p, bounds=(0, 1 / 3), method="bounded", options={"xatol": 1e-12})
    return float(found.x), float(found.fun)


def _within(value: Any, name: str, most: float) -> Any:
    array = np.asarray(value, np.float64)
    if not ((array >= 0) & (array <= most)).all():
        raise ValueError(f"{name} is {value!r}; pass values from 0 to {most:.4g}")
    return array
