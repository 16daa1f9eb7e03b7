"""What a gain kernel computes for one cell of a matrix.

A formula takes `xp` first. That is NumPy, or an emitter of the CPU backend, which compiles the very
same lines. So a formula may use only + - * / and `FORMULA_FUNCTIONS`, with < or > as the
condition of `xp.where`. `xp.exp` and `xp.expm1` take nothing above 0, and `xp.log1p` nothing below
it. There is no `**`: write a power as a product, or with `xp.sqrt`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Formula = Callable[[Any, Any, Any], Any]

FORMULA_FUNCTIONS = ("exp", "expm1", "finfo", "log1p", "maximum", "minimum", "sqrt", "where")


@dataclass(frozen=True, kw_only=True, eq=False)
class Rule:
    """A cell's gain and its target's next state, each as `formula(xp, entry, state)`.

    An entry of 0 must gain nothing and change nothing. A gain must not subtract two rounded values,
    since the bounds rely on its relative error being small.
    """

    name: str  # Also that of its functor in kernels/rules.cuh.
    gain: Formula
    update: Formula | None = None  # A rule that only serves bounds has none.
    weighted: bool = True  # False if the state carries the weight, and all entries are 0 or 1.
