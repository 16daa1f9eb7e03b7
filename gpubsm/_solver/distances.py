"""What is special about distance problems, whose value is a large constant less the distance."""

from __future__ import annotations

import numpy as np

from gpubsm._algorithms.incumbent import TIE, Search
from gpubsm._objectives.facility import FacilityLocation

DISTANCE_TIE = 1e-9  # Totals this close, relatively, count as equal.


def total_distance(search: Search) -> float | None:
    """Of the best set. None if this is no distance problem."""
    objective = search.objective
    if not isinstance(objective, FacilityLocation) or objective._reach is None:
        return None
    return objective._distance_of(np.concatenate([search.problem.include, search.items]))


def least_distance(search: Search) -> float:
    """No feasible set has a lower total."""
    top = search.objective._ceiling
    rounding = 0.0 if search.whole and top < 2**52 else TIE * top
    return max(0.0, top - search.upper_bound - rounding)


def narrowed(search: Search) -> FacilityLocation | None:
    """The objective with a shorter reach, if the constant is swallowing the distance."""
    objective, distance = search.objective, total_distance(search)
    if not distance or not isinstance(objective, FacilityLocation):
        return None
    # A named algorithm keeps the paper's value, so it starts over only within its rounding error.
    named = search.options.algorithm != "auto"
    part = max(objective._error(0), 1e-10) if named else 4 * TIE / DISTANCE_TIE
    if distance >= part * objective._ceiling:
        return None
    shorter = objective._narrowed(distance)
    return shorter if shorter._ceiling < objective._ceiling / 2 else None
