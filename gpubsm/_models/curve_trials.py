"""Try a curve's formulas as it is declared.

One that is wrong would give false proofs, and one that cannot be compiled would fail only on
problems that are large enough to use compiled code.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from gpubsm._models.rules import FORMULA_FUNCTIONS
from gpubsm._support.tolerances import FLOAT32_ROUNDING, FLUSHED
from gpubsm._support.types import Array, Floats

_TOTALS = np.geomspace(1e-3, 10, 41)
_ENTRIES = np.array([0.0, 1e-3, 0.3, 0.9])  # They can be probabilities.
_FLOAT32_SIZES = np.geomspace(1e-12, 1e12, 49)  # Input beyond these is computed in float64.
_CAP = 2.0
_STEP = 1e-4  # Of a total, for a derivative by differences.
# What those differences can tell apart. A trial finds slips, and proves nothing.
_RELATIVE_TOLERANCE = 1e-5
_ABSOLUTE_TOLERANCE = 1e-8
_GAIN_ROUNDING = FLOAT32_ROUNDING / 2  # The other half is for the sum of the cells.


def fault_of(curve: Any) -> str | None:
    """Return what is wrong with a `Curve`, as words that can follow its name, or None."""
    for trial in _fault_of_syntax, _fault_of_value, _fault_of_rule, _fault_of_precision:
        fault = trial(curve)
        if fault:
            return fault
    return None


def _fault_of_syntax(curve: Any) -> str | None:
    totals, entries = np.meshgrid(_TOTALS, _ENTRIES)
    of_cell = _Number(entries), _Number(curve.state(np, totals, _CAP))
    of_total = _Number(totals), _Number(np.full_like(totals, _CAP))
    for name in "gain", "update", "value", "slope", "curvature":
        formula = getattr(curve, name)
        arguments = of_cell if name in ("gain", "update") else of_total
        try:
            if formula:
                formula(_Functions(), *arguments)
        except TypeError as error:
            functions = ", ".join(f"xp.{function}" for function in FORMULA_FUNCTIONS)
            return f"cannot compile its {name} ({error}); use only + - * / and {functions}"
    return None


def _fault_of_value(curve: Any) -> str | None:
    if curve.value(np, np.zeros(1), _CAP)[0] != 0:
        return "must have the value 0 at a total of 0"
    if curve.capped and not _agree(curve.value(np, _TOTALS, _CAP), np.minimum(_TOTALS, _CAP)):
        return "is capped, so its value must be min(total, cap)"
    if not curve.smooth:
        return None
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


def _fault_of_precision(curve: Any) -> str | None:
    """Compare the gain in float32 with that in float64, from tiny sizes to huge ones."""
    sizes = _FLOAT32_SIZES
    totals, entries = np.meshgrid(np.append(0, sizes), sizes[sizes < 1] if curve.lift else sizes)
    entries = entries.astype(np.float32)
    with np.errstate(all="ignore"):
        states = curve.state(np, totals, _CAP).astype(np.float32)
        single = curve.gain(np, entries, states)
        double = curve.gain(np, entries.astype(np.float64), states.astype(np.float64))
    if np.allclose(single, double, rtol=_GAIN_ROUNDING, atol=FLUSHED):
        return None
    return "has a gain that overflows or loses its digits in float32; it must subtract nothing"


def _derivative(formula: Any) -> Floats:
    steps = _STEP * _TOTALS
    return (formula(np, _TOTALS + steps, _CAP) - formula(np, _TOTALS - steps, _CAP)) / (2 * steps)


def _agree(found: Floats, expected: Floats) -> bool:
    return np.allclose(found, expected, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE)


def _values(number: Any) -> Any:
    return number.values if isinstance(number, _Number) else number


def _operator(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def apply(self: "_Number", other: Any) -> "_Number":
        if reflected:
            return _Number(operation(_values(other), self.values))
        return _Number(operation(self.values, _values(other)))

    return apply


class _Number:
    """An array with only the operators that the compilers have. Any other raises TypeError."""

    __array_ufunc__ = None  # So a formula cannot use NumPy in place of `xp`.

    def __init__(self, values: Array) -> None:
        self.values = values
        self.dtype = values.dtype

    __add__ = __radd__ = _operator(operator.add)
    __mul__ = __rmul__ = _operator(operator.mul)
    __sub__ = _operator(operator.sub)
    __rsub__ = _operator(operator.sub, reflected=True)
    __truediv__ = _operator(operator.truediv)
    __rtruediv__ = _operator(operator.truediv, reflected=True)
    __lt__ = _operator(operator.lt)
    __gt__ = _operator(operator.gt)

    def __neg__(self) -> "_Number":
        return _Number(-self.values)

    def __bool__(self) -> bool:
        raise TypeError("it uses Python's if, and, or, min or max")


class _Functions:
    """The `xp` for a `_Number`. It also checks the ranges in which the compiled functions hold."""

    finfo = np.finfo

    def __getattr__(self, name: str) -> Callable[..., _Number]:
        if name not in FORMULA_FUNCTIONS:
            raise TypeError(f"it uses xp.{name}")

        def apply(*numbers: Any) -> _Number:
            arguments = [_values(number) for number in numbers]
            if name in ("exp", "expm1") and np.max(arguments[0]) > 0:
                raise TypeError(f"xp.{name} takes nothing above 0")
            if name == "log1p" and np.min(arguments[0]) < 0:
                raise TypeError("xp.log1p takes nothing below 0")
            return _Number(np.asarray(getattr(np, name)(*arguments)))

        return apply
