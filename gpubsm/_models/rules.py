"""What a gain kernel computes for one cell of a matrix.

A formula takes `xp` first. That is NumPy, or an emitter of the CPU backend, which compiles the very
same lines. So a formula may use only arithmetic and the functions of `xp`.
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
    weighted: bool = True  # False if the state carries the target's weight.
