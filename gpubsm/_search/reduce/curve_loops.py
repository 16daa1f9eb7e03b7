"""The declared curves' formulas as compiled functions of (code, total, cap).

Each is a switch over `Curve.code`, whose cases are traced from the formulas in `curves.py`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpubsm._models.curves import CURVES, Curve
from gpubsm._models.rules import Formula

_DOUBLE = ir.DoubleType()


class _Emitter:
    """Stands in for NumPy in a formula, and emits instructions on single float64 numbers."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context = context
        self.builder = builder

    def operand(self, number: "_Number | float") -> Any:
        return number.ir if isinstance(number, _Number) else _DOUBLE(float(number))

    finfo = np.finfo

    def compare(self, relation: str, first: Any, second: Any) -> Any:
        return self.builder.fcmp_ordered(relation, self.operand(first), self.operand(second))

    def where(self, condition: Any, yes: Any, no: Any) -> "_Number":
        return _Number(self, self.builder.select(condition, self.operand(yes), self.operand(no)))

    def minimum(self, first: Any, second: Any) -> "_Number":
        return self.where(self.compare("<", first, second), first, second)

    def maximum(self, first: Any, second: Any) -> "_Number":
        return self.where(self.compare(">", first, second), first, second)

    def __getattr__(self, name: str) -> Callable[[Any], "_Number"]:
        """Offer the other `FORMULA_FUNCTIONS`, which Numba has under the same names in `math`."""
        emit = self.context.get_function(getattr(math, name), types.float64(types.float64))
        return lambda number: _Number(self, emit(self.builder, [self.operand(number)]))


def _operator(instruction: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def apply(self: "_Number", other: Any) -> "_Number":
        operands = [self.ir, self.xp.operand(other)]
        if reflected:
            operands.reverse()
        return _Number(self.xp, getattr(self.xp.builder, instruction)(*operands))

    return apply


class _Number:
    """A number in the code being emitted."""

    dtype = np.dtype(np.float64)

    def __init__(self, xp: _Emitter, value: Any) -> None:
        self.xp = xp
        self.ir = value

    __add__ = _operator("fadd")
    __radd__ = _operator("fadd", reflected=True)
    __sub__ = _operator("fsub")
    __rsub__ = _operator("fsub", reflected=True)
    __mul__ = _operator("fmul")
    __rmul__ = _operator("fmul", reflected=True)
    __truediv__ = _operator("fdiv")
    __rtruediv__ = _operator("fdiv", reflected=True)

    def __lt__(self, other: Any) -> Any:
        return self.xp.compare("<", self, other)

    def __gt__(self, other: Any) -> Any:
        return self.xp.compare(">", self, other)

    def __neg__(self) -> "_Number":
        return _Number(self.xp, self.xp.builder.fneg(self.ir))


def _switch_over_curves(formula_of: Callable[[Curve], Formula | None]) -> Any:
    """Return the compiled function. A curve without that formula gives NaN."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        xp = _Emitter(context, builder)
        code, total, cap = arguments
        result = cgutils.alloca_once(builder, _DOUBLE)
        builder.store(_DOUBLE(math.nan), result)
        end = builder.append_basic_block()
        switch = builder.switch(code, end)
        for curve in CURVES.values():
            if formula := formula_of(curve):
                case = builder.append_basic_block()
                switch.add_case(curve.code, case)
                builder.position_at_end(case)
                number = formula(xp, _Number(xp, total), _Number(xp, cap))
                builder.store(xp.operand(number), result)
                builder.branch(end)
        builder.position_at_end(end)
        return builder.load(result)

    @intrinsic
    def compiled(_: Any, code: Any, total: Any, cap: Any) -> Any:
        return types.float64(types.int64, types.float64, types.float64), emit

    return compiled


curve_value = _switch_over_curves(lambda curve: curve.value)
curve_slope = _switch_over_curves(lambda curve: curve.slope)
curve_curvature = _switch_over_curves(lambda curve: curve.curvature)
