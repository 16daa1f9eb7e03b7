"""Every curve, declared once. Greedy, the bounds and the compiled search all derive from these.

A column-wise objective is the sum over targets of weight * value(total), where a target's total
folds the chosen items' entries. `rules.py` says what a formula may use. A new curve is appended to
this file, and `FeatureBased` then offers it under its name in lower case.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._models.curve_trials import fault_of
from gpubsm._models.rules import Formula, Rule
from gpubsm._support.types import Floats

# The highest probability at which a tangent may touch. Float32 still tells it from 1.
_NEARLY_ONE = 1 - 2.0**-20

CURVES: dict[str, "Curve"] = {}
RULES: dict[str, Rule] = {}  # The curves and their tangents: all that a gain kernel can run.


@dataclass(frozen=True, kw_only=True)
class Lift:
    """Turns entries into amounts that add up, as logarithms do for probabilities."""

    to_total: Callable[[Floats], Floats]
    to_entry: Callable[[Floats], Floats]  # The inverse.
    ample_total: float  # From here on, float64 cannot tell the curve from its limit.
    tangent_gain: Formula  # As in `Curve.tangent`, with the point of touch given as an entry.


def _the_total(xp: Any, total: Any, cap: Any) -> Any:
    return total


@dataclass(frozen=True, kw_only=True, eq=False)
class Curve(Rule):
    """How one target's value grows with the chosen items. It must be rising and concave.

    Beside a rule's `gain` and `update` it has three formulas of the form `formula(xp, total, cap)`,
    in which `cap` is the target's own parameter, and `state`, which is the rule's state at a total.
    """

    fold: np.ufunc  # np.add or np.maximum.
    value: Formula = _the_total  # 0 at a total of 0.
    slope: Formula | None = None  # The derivative of `value`.
    curvature: Formula | None = None  # The second derivative, negated. It only scales steps.
    state: Formula = _the_total
    capped: bool = False  # The value is min(total, cap), whose kink needs a bound of its own.
    lift: Lift | None = None
    extra_work: float = 0.5  # Of `gain` for one cell, beyond reading it.

    def __post_init__(self) -> None:
        """Refuse a declaration that a bound would misread."""
        if self.update is None:
            raise ValueError(f"the curve {self.name} has no update")
        if self.fold is np.maximum:
            if self.value is not _the_total or self.lift:
                raise ValueError(f"the curve {self.name} takes a maximum; transform its entries")
        elif self.fold is not np.add:
            raise ValueError(f"the curve {self.name} must fold by np.add or np.maximum")
        elif not self.weighted:
            raise ValueError(f"the curve {self.name} adds entries, so it must be weighted")
        elif not self.capped and (self.value is _the_total or not self.slope or not self.curvature):
            raise ValueError(f"the curve {self.name} needs a value, a slope and a curvature")

    def __reduce__(self) -> tuple[Any, ...]:
        return curve_named, (self.name,)

    @property
    def adds(self) -> bool:
        """Whether a total is the sum of the entries. Otherwise it is the best of them."""
        return self.fold is np.add

    @property
    def smooth(self) -> bool:
        """Whether its tangents bound it."""
        return self.adds and not self.capped

    @property
    def code(self) -> int:
        """The number by which compiled code knows the curve."""
        return list(CURVES.values()).index(curve_named(self.name))

    @cached_property
    def tangent(self) -> Rule:
        """The rule that follows the tangent at `touch` up to there, and the curve from there on."""
        name = f"{self.name}Tangent"
        if self.lift:
            return Rule(name=name, gain=self.lift.tangent_gain)

        def gain(xp: Any, entry: Any, touch: Any) -> Any:
            assert self.slope is not None
            on_tangent = xp.minimum(entry, touch) * self.slope(xp, _nonzero(xp, touch), 0)
            on_curve = self.gain(xp, xp.maximum(entry - touch, 0), self.state(xp, touch, 0))
            return on_tangent + on_curve

        return Rule(name=name, gain=gain)


def declare(curve: Curve) -> Curve:
    """Check a curve, and make it known to all backends."""
    if curve.name in RULES:
        raise ValueError(f"the curve {curve.name} is declared twice")
    fault = fault_of(curve)
    if fault:
        raise ValueError(f"the curve {curve.name} {fault}")
    CURVES[curve.name] = curve
    RULES[curve.name] = curve
    if curve.smooth:
        RULES[curve.tangent.name] = curve.tangent
    return curve


def curve_named(name: str) -> Curve:
    if name not in CURVES:
        raise LookupError(f"the curve {name} is not declared in gpubsm/_models/curves.py")
    return CURVES[name]


def concave_curves() -> dict[str, Curve]:
    """Return the curves that `FeatureBased` offers, by the names that users give."""
    offered = [curve for curve in CURVES.values() if curve.smooth and not curve.lift]
    return {curve.name.lower(): curve for curve in offered}


def _nonzero(xp: Any, divisor: Any) -> Any:
    return xp.maximum(divisor, xp.finfo(divisor.dtype).tiny)


def _add_entry(xp: Any, entry: Any, total: Any) -> Any:
    return total + entry


def _chance_tangent_gain(xp: Any, entry: Any, touch: Any) -> Any:
    below = xp.minimum(entry, touch)
    return (1 - touch) * xp.log1p(below / (1 - below)) + xp.maximum(entry - touch, 0)


def _minus_log_of_miss(chance: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return -np.log1p(-chance)


# Facility location. The state is the best entry so far.
MAX = declare(
    Curve(
        name="Max",
        fold=np.maximum,
        gain=lambda xp, entry, best: xp.maximum(entry - best, 0),
        update=lambda xp, entry, best: xp.maximum(entry, best),
        extra_work=0.0,
    )
)

# Coverage. The state is the target's weight while it is uncovered, and then 0.
COVER = declare(
    Curve(
        name="Cover",
        fold=np.maximum,
        state=lambda xp, total, cap: 1 - total,
        gain=lambda xp, entry, uncovered: xp.where(entry > 0, uncovered, 0),
        update=lambda xp, entry, uncovered: xp.where(entry > 0, 0, uncovered),
        weighted=False,
        extra_work=0.0,
    )
)

# Probabilistic coverage. The state is the probability that every item so far has missed.
CHANCE = declare(
    Curve(
        name="Chance",
        fold=np.add,
        lift=Lift(
            to_total=_minus_log_of_miss,
            to_entry=lambda total: np.minimum(-np.expm1(-total), _NEARLY_ONE),
            ample_total=50.0,
            tangent_gain=_chance_tangent_gain,
        ),
        value=lambda xp, total, cap: -xp.expm1(-total),
        slope=lambda xp, total, cap: xp.exp(-total),
        curvature=lambda xp, total, cap: xp.exp(-total),
        state=lambda xp, total, cap: xp.exp(-total),
        gain=lambda xp, entry, missed: entry * missed,
        update=lambda xp, entry, missed: missed * (1 - entry),
        extra_work=0.0,
    )
)

# Saturated coverage. The state is what is left of the cap.
CAP = declare(
    Curve(
        name="Cap",
        fold=np.add,
        capped=True,
        value=lambda xp, total, cap: xp.minimum(total, cap),
        state=lambda xp, total, cap: xp.maximum(cap - total, 0),
        gain=lambda xp, entry, left: xp.minimum(entry, left),
        update=lambda xp, entry, left: xp.maximum(left - entry, 0),
        extra_work=0.0,
    )
)

# The curves of `FeatureBased`. The state of each is its total.
SQRT = declare(
    Curve(
        name="Sqrt",
        fold=np.add,
        value=lambda xp, total, cap: xp.sqrt(total),
        slope=lambda xp, total, cap: 0.5 / xp.sqrt(total),
        curvature=lambda xp, total, cap: 0.25 / total / xp.sqrt(total),
        gain=lambda xp, entry, total: entry / _nonzero(xp, xp.sqrt(total + entry) + xp.sqrt(total)),
        update=_add_entry,
    )
)

LOG1P = declare(
    Curve(
        name="Log1p",
        fold=np.add,
        value=lambda xp, total, cap: xp.log1p(total),
        slope=lambda xp, total, cap: 1 / (1 + total),
        curvature=lambda xp, total, cap: 1 / (1 + total) / (1 + total),
        gain=lambda xp, entry, total: xp.log1p(entry / (1 + total)),
        update=_add_entry,
    )
)

SIGMOID = declare(
    Curve(
        name="Sigmoid",
        fold=np.add,
        value=lambda xp, total, cap: total / (1 + total),
        slope=lambda xp, total, cap: 1 / (1 + total) / (1 + total),
        curvature=lambda xp, total, cap: 2 / (1 + total) / (1 + total) / (1 + total),
        gain=lambda xp, entry, total: entry / ((1 + total) * (1 + total + entry)),
        update=_add_entry,
    )
)
