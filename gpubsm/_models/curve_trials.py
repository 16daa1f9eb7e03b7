"""Try a curve's formulas against each other, since one that is wrong would give false proofs."""

from typing import Any

import numpy as np

from gpubsm._support.types import Floats

_TOTALS = np.geomspace(1e-3, 10, 41)
_ENTRIES = np.array([0.0, 1e-3, 0.3, 0.9])  # They can be probabilities.
_CAP = 2.0
_STEP = 1e-4  # Of a total, for a derivative by differences.
# What those differences can tell apart. A trial finds slips, and proves nothing.
_RELATIVE_TOLERANCE = 1e-5
_ABSOLUTE_TOLERANCE = 1e-8


def fault_of(curve: Any) -> str | None:
    """Return what is wrong with a `Curve`, as words that can follow its name, or None."""
    if curve.value(np, np.zeros(1), _CAP)[0] != 0:
        return "must have the value 0 at a total of 0"
    if curve.capped and not _agree(curve.value(np, _TOTALS, _CAP), np.minimum(_TOTALS, _CAP)):
        return "is capped, so its value must be min(total, cap)"
    fault = _fault_of_derivatives(curve) if curve.smooth else None
    return fault or _fault_of_rule(curve)


def _fault_of_derivatives(curve: Any) -> str | None:
    slopes = curve.slope(np, _TOTALS, _CAP)
    if not _agree(slopes, _derivative(curve.value)):
        return "has a slope that is not the derivative of its value"
    if (slopes < 0).any() or (np.diff(slopes) > 0).any():
        return "must be rising and concave"
    if not _agree(curve.curvature(np, _TOTALS, _CAP), -_derivative(curve.slope)):
        return "has a curvature that is not the negated derivative of its slope"
    return None


def _fault_of_rule(curve: Any) -> str | None:
    totals, entries = np.meshgrid(np.append(0, _TOTALS), _ENTRIES)
    if not curve.weighted:  # Its matrices are patterns of 0 and 1.
        totals, entries = np.meshgrid([0.0, 1.0], [0.0, 1.0])
    after = curve.fold(totals, curve.lift.to_total(entries) if curve.lift else entries)
    states = curve.state(np, totals, _CAP)
    rises = curve.value(np, after, _CAP) - curve.value(np, totals, _CAP)
    if not _agree(curve.gain(np, entries, states), rises):
        return "has a gain that is not the rise of its value"
    if not _agree(curve.update(np, entries, states), curve.state(np, after, _CAP)):
        return "has an update that does not lead to the state of the new total"
    return None


def _derivative(formula: Any) -> Floats:
    steps = _STEP * _TOTALS
    return (formula(np, _TOTALS + steps, _CAP) - formula(np, _TOTALS - steps, _CAP)) / (2 * steps)


def _agree(found: Floats, expected: Floats) -> bool:
    return np.allclose(found, expected, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE)
