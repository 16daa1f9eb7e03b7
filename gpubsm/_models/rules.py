"""What a gain kernel computes for one cell of a matrix.

A formula takes `xp` first. That is NumPy, or an emitter of the CPU backend, which compiles the very
same lines. So a formula may use only + - * /, and these functions of `xp`:

- in `gain`, `update` and a curve's `slope`: sqrt, log1p (from 0 up), minimum, maximum and where;
- in a curve's `value`, `slope` and `curvature`: minimum, maximum, and any function of one number
  that NumPy shares with `math`, such as sqrt, exp, expm1, log1p or tanh.

A slope has to obey both, unless its curve has a lift.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Formula = Callable[[Any, Any, Any], Any]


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
