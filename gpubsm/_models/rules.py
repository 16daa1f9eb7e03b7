"""The scalar rule of each column-wise objective: a cell's gain and the state's update.

`a` is a matrix entry and `s` its target's state. `xp` is NumPy, or the CPU backend's emitter, which
compiles these same lines to vector instructions. `kernels/rules.cuh` holds the CUDA form.
An entry of 0 must gain nothing and change nothing. No gain subtracts two rounded values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Formula = Callable[[Any, Any, Any], Any]


@dataclass(frozen=True)
class Rule:
    name: str
    gain: Formula
    update: Formula | None = None  # Rules that only serve bounds have none.
    weighted: bool = True  # False when the state carries the weight.

    def __reduce__(self) -> tuple[Any, ...]:
        return rule_named, (self.name,)


def rule_named(name: str) -> Rule:
    return RULES[name]


def _total(xp: Any, a: Any, s: Any) -> Any:
    return s + a


def _nonzero(xp: Any, divisor: Any) -> Any:
    return xp.maximum(divisor, xp.finfo(divisor.dtype).tiny)


# s: the best entry so far.
MAX = Rule("Max", lambda xp, a, s: xp.maximum(a - s, 0), lambda xp, a, s: xp.maximum(a, s))

# s: the target's weight while it is uncovered.
COVER = Rule(
    "Cover",
    lambda xp, a, s: xp.where(a > 0, s, 0),
    lambda xp, a, s: xp.where(a > 0, 0, s),
    weighted=False,
)

# s: the probability that every item so far missed.
CHANCE = Rule("Chance", lambda xp, a, s: a * s, lambda xp, a, s: s * (1 - a))

# s: what is left of the cap.
CAP = Rule("Cap", lambda xp, a, s: xp.minimum(a, s), lambda xp, a, s: xp.maximum(s - a, 0))

# s: the sum so far.
SQRT = Rule("Sqrt", lambda xp, a, s: a / _nonzero(xp, xp.sqrt(s + a) + xp.sqrt(s)), _total)
LOG1P = Rule("Log1p", lambda xp, a, s: xp.log1p(a / (1 + s)), _total)
SIGMOID = Rule("Sigmoid", lambda xp, a, s: a / ((1 + s) * (1 + s + a)), _total)


def _tangent(curve: Rule, inverse_slope: Callable[[Any, Any], Any]) -> Rule:
    """Follow the tangent at `s` up to `s`, and the curve from there on."""

    def gain(xp: Any, a: Any, s: Any) -> Any:
        return xp.minimum(a, s) / inverse_slope(xp, s) + curve.gain(xp, xp.maximum(a - s, 0), s)

    return Rule(f"{curve.name}Tangent", gain)


def _chance_tangent(xp: Any, a: Any, s: Any) -> Any:
    # The same for 1 - exp(-x) at x = -log(1 - a). s < 1 is the curve's height at the tangent.
    below = xp.minimum(a, s)
    return (1 - s) * xp.log1p(below / (1 - below)) + xp.maximum(a - s, 0)


SQRT_TANGENT = _tangent(SQRT, lambda xp, s: _nonzero(xp, 2 * xp.sqrt(s)))
LOG1P_TANGENT = _tangent(LOG1P, lambda xp, s: 1 + s)
SIGMOID_TANGENT = _tangent(SIGMOID, lambda xp, s: (1 + s) * (1 + s))
CHANCE_TANGENT = Rule("ChanceTangent", _chance_tangent)

RULES = {rule.name: rule for rule in list(globals().values()) if isinstance(rule, Rule)}
