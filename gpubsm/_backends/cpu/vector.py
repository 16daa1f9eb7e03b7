"""Turn a rule's formulas into LLVM vector code.

A formula of `_models/curves.py` is traced: it is called with an `Emitter` in place of NumPy and
with `Lanes` in place of arrays, and each operation on those writes one instruction or a few.

Explicit vectors use the CPU's full width, and fix the order of every sum: a row has the same gain
in any tile, on any thread.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpubsm._backends.cpu.intrinsics import emit_prefetch
from gpubsm._backends.cpu.target import VECTOR_BYTES
from gpubsm._models.curves import RULES
from gpubsm._models.rules import FORMULA_FUNCTIONS, Rule

_PREFETCH_ENTRIES = 512  # How far ahead a row is fetched, to hide the latency of memory.

# The lengths of two series, by dtype. What they leave out is below the dtype's rounding error.
_LOG_TERMS = {"float32": 5, "float64": 11}
_EXP_DEGREE = {"float32": 7, "float64": 13}
_SERIES_REACH = math.log(2) / 2  # Up to here, that of the exponential holds without halving.
# ln 2 in two parts. The first has so few bits that a whole number multiplies it exactly.
_LN2_HIGH = 0.693359375
_LN2_LOW = -2.1219444005469057e-4

# NumPy takes over an operator whose left operand is one of its scalars, and calls these.
_OPERATORS_BY_UFUNC: dict[np.ufunc, Callable[[Any, Any], Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
    np.equal: operator.eq,
    np.not_equal: operator.ne,
}

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_F64 = ir.DoubleType()


def _not_offered(what: str) -> str:
    """Return the message for a formula that uses something that cannot be traced."""
    functions = ", ".join(f"xp.{name}" for name in FORMULA_FUNCTIONS)
    return (
        f"a formula uses {what}, which the CPU backend cannot compile. It offers + - * /, "
        f"comparisons as the condition of xp.where, and {functions}. Rewrite the formula with "
        "these, or add what it needs in gpubsm/_backends/cpu/vector.py"
    )


def _refusal(what: str) -> Callable[..., NoReturn]:
    """Return a method that raises an error which names `what`."""

    def refuse(*_: Any) -> NoReturn:
        raise TypeError(_not_offered(what))

    return refuse


class _Traced:
    """A value in the code being emitted. It refuses by name what its subclasses do not offer."""

    def __init__(self, value: Any) -> None:
        self.ir = value

    # Without the first, Python would take one branch for all entries and compile a wrong kernel.
    __bool__ = _refusal("Python's if, and, or, not, min or max on an entry or a state")
    __float__ = _refusal("an entry or a state as a Python number, as in math.exp")
    __abs__ = _refusal("abs")
    __pow__ = __rpow__ = _refusal("the operator **")
    __mod__ = __rmod__ = _refusal("the operator %")
    __floordiv__ = __rfloordiv__ = _refusal("the operator //")
    __and__ = __rand__ = _refusal("the operator &")
    __or__ = __ror__ = _refusal("the operator |")
    __invert__ = _refusal("the operator ~")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **_: Any) -> Any:
        left = operands[0]
        if ufunc in _OPERATORS_BY_UFUNC and not isinstance(left, _Traced):
            return _OPERATORS_BY_UFUNC[ufunc](float(left), self)
        raise TypeError(_not_offered(f"np.{ufunc.__name__}"))


class Condition(_Traced):
    """The result of a comparison, with one bit for each lane. Only `Emitter.where` takes it."""

    __add__ = __radd__ = __sub__ = __rsub__ = __neg__ = _refusal("a comparison as a number")
    __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __float__ = __add__


class Lanes(_Traced):
    """A vector of real numbers in the code being emitted, with the operators that formulas use."""

    def __init__(self, xp: Emitter, value: Any) -> None:
        super().__init__(value)
        self.xp = xp
        self.dtype = xp.dtype

    def __add__(self, other: Any) -> Lanes:
        return self._arithmetic(self.xp.builder.fadd, self, other)

    def __sub__(self, other: Any) -> Lanes:
        return self._arithmetic(self.xp.builder.fsub, self, other)

    def __mul__(self, other: Any) -> Lanes:
        return self._arithmetic(self.xp.builder.fmul, self, other)

    def __truediv__(self, other: Any) -> Lanes:
        return self._arithmetic(self.xp.builder.fdiv, self, other)

    def __radd__(self, other: Any) -> Lanes:
        return self + other

    def __rsub__(self, other: Any) -> Lanes:
        return self._arithmetic(self.xp.builder.fsub, other, self)

    def __rmul__(self, other: Any) -> Lanes:
        return self * other

    def __rtruediv__(self, other: Any) -> Lanes:
        return self._arithmetic(self.xp.builder.fdiv, other, self)

    def __neg__(self) -> Lanes:
        return self.xp.wrap(self.xp.builder.fneg(self.ir))

    def __pos__(self) -> Lanes:
        return self

    def __gt__(self, other: Any) -> Condition:
        return self.xp.compare(">", self, other)

    def __ge__(self, other: Any) -> Condition:
        return self.xp.compare(">=", self, other)

    def __lt__(self, other: Any) -> Condition:
        return self.xp.compare("<", self, other)

    def __le__(self, other: Any) -> Condition:
        return self.xp.compare("<=", self, other)

    def __eq__(self, other: Any) -> Condition:  # type: ignore[override]
        return self.xp.compare("==", self, other)

    def __ne__(self, other: Any) -> Condition:  # type: ignore[override]
        return self.xp.compare("!=", self, other)

    def _arithmetic(self, instruction: Callable[[Any, Any], Any], left: Any, right: Any) -> Lanes:
        return self.xp.wrap(instruction(self.xp.operand(left), self.xp.operand(right)))


class Emitter:
    """Stands in for NumPy as a formula's `xp`, and helps kernels to load and to sum vectors.

    `real` is LLVM's type of one number. A vector holds `width` of them, by default a register full.
    """

    def __init__(self, builder: Any, real: Any, width: int | None = None) -> None:
        self.builder = builder
        self.dtype: Any = np.dtype(np.float64 if real == _F64 else np.float32)
        self.width = width or VECTOR_BYTES // self.dtype.itemsize
        self.type = ir.VectorType(real, self.width)
        self._bits_type = ir.VectorType(ir.IntType(8 * self.dtype.itemsize), self.width)

    # What formulas use. A new function here also goes into FORMULA_FUNCTIONS.

    finfo = np.finfo

    def where(self, condition: Condition, yes: Any, no: Any) -> Lanes:
        if not isinstance(condition, Condition):
            raise TypeError(_not_offered("xp.where without comparing an entry or a state"))
        return self.wrap(self.builder.select(condition.ir, self.operand(yes), self.operand(no)))

    def maximum(self, a: Any, b: Any) -> Lanes:
        return self.where(self.compare(">", a, b), a, b)

    def minimum(self, a: Any, b: Any) -> Lanes:
        return self.where(self.compare(">", a, b), b, a)

    def sqrt(self, x: Any) -> Lanes:
        return self.wrap(self.call(f"llvm.sqrt.{_suffix(self.type)}", self.type, self.operand(x)))

    def log1p(self, x: Any) -> Lanes:
        """Return log(1 + x) for x >= 0.

        LLVM has no vector logarithm, and libm's is ten times slower. So this writes 1 + x as
        2^e m with m in [0.71, 1.42), and sums the series of log m = 2 atanh((m - 1) / (m + 1)).
        """
        x = self.wrap(self.operand(x))
        exponent, mantissa = self._split(1 + x)
        # Where the exponent is 0, x is m - 1 without the rounding of 1 + x.
        fraction = self.where(exponent > 0, mantissa - 1, x)
        z = fraction / (2 + fraction)
        coefficients = [2 / (2 * term + 1) for term in range(_LOG_TERMS[self.dtype.name])]
        series = self._polynomial(coefficients, z * z)
        return self.multiply_add(exponent, math.log(2), series * z)

    def exp(self, x: Any) -> Lanes:
        """Return exp(x) for x <= 0."""
        return self.decay(0 - self.wrap(self.operand(x)))

    def expm1(self, x: Any) -> Lanes:
        """Return exp(x) - 1 for x <= 0. Near 0 that would cancel, so there it sums the series."""
        x = self.wrap(self.operand(x))
        degree = _EXP_DEGREE[self.dtype.name]
        coefficients = [1 / math.factorial(power + 1) for power in range(degree + 1)]
        series = x * self._polynomial(coefficients, x)
        return self.where(x > -_SERIES_REACH, series, self.exp(x) - 1)

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(_not_offered(f"xp.{name}"))

    # What kernels use.

    def wrap(self, value: Any) -> Lanes:
        """Give one of LLVM's vectors the operators of `Lanes`."""
        return Lanes(self, value)

    def operand(self, value: Any) -> Any:
        """Return LLVM's vector for `Lanes`, or for a number that is the same in every lane."""
        if isinstance(value, Lanes):
            return value.ir
        return self.type([float(value)] * self.width)

    def compare(self, relation: str, left: Any, right: Any) -> Condition:
        """Compare lane by lane. As in NumPy, a NaN satisfies only "!="."""
        builder = self.builder
        instruction = builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered
        return Condition(instruction(relation, self.operand(left), self.operand(right)))

    def multiply_add(self, a: Any, b: Any, c: Any) -> Lanes:
        """Return a * b + c, in one instruction where the processor has one."""
        operands = [self.operand(value) for value in (a, b, c)]
        return self.wrap(self.call(f"llvm.fmuladd.{_suffix(self.type)}", self.type, *operands))

    def decay(self, x: Lanes) -> Lanes:
        """Return exp(-x) for x >= 0, and nearly 0 where that would be denormal.

        It writes x as n ln 2 - r with |r| <= ln 2 / 2, and halves the series of exp(r) n times.
        """
        builder = self.builder
        limits = np.finfo(self.dtype)
        x = self.minimum(x, (-limits.minexp - 1) * math.log(2))
        n = builder.fptosi((x * math.log2(math.e) + 0.5).ir, self._bits_type)
        halvings = self.wrap(builder.sitofp(n, self.type))
        r = (halvings * _LN2_HIGH - x) + halvings * _LN2_LOW
        degree = _EXP_DEGREE[self.dtype.name]
        series = self._polynomial([1 / math.factorial(power) for power in range(degree + 1)], r)
        exponent_bits = builder.shl(n, self._bits_type([limits.nmant] * self.width))
        bits = builder.sub(builder.bitcast(series.ir, self._bits_type), exponent_bits)
        return self.wrap(builder.bitcast(bits, self.type))

    def splat(self, scalar: Any) -> Any:
        """Return LLVM's vector with this scalar in every lane."""
        undefined = ir.VectorType(scalar.type, self.width)(ir.Undefined)
        in_first_lane = self.builder.insert_element(undefined, scalar, _I32(0))
        all_from_first = ir.VectorType(_I32, self.width)(None)
        return self.builder.shuffle_vector(in_first_lane, undefined, all_from_first)

    def load(self, pointer: Any, offset: Any, element: Any, mask: Any = None) -> Lanes:
        """Load a vector from an array of type `element`, and convert it to the emitter's type.

        Lanes outside `mask` are not read. They are 0, which no rule gains from.
        """
        builder = self.builder
        stored_type = ir.VectorType(element, self.width)
        address = builder.bitcast(builder.gep(pointer, [offset]), stored_type.as_pointer())
        if mask is None:
            value = builder.load(address, align=1, typ=stored_type)
        else:
            name = f"llvm.masked.load.{_suffix(stored_type)}.p0"
            alignment = _I32(1)
            zeros = stored_type(None)
            value = self.call(name, stored_type, address, alignment, mask, zeros)
        if isinstance(element, ir.IntType):
            value = builder.uitofp(value, self.type)
        elif stored_type != self.type:
            value = builder.fpext(value, self.type)
        return self.wrap(value)

    def for_vectors(self, low: Any, high: Any, body: Callable[[Any, Any], None]) -> None:
        """Emit `body(offset, mask)` over [low, high): whole vectors, then a masked one."""
        builder = self.builder
        n_left_over = builder.and_(builder.sub(high, low), _I64(self.width - 1))
        end = builder.sub(high, n_left_over)
        with cgutils.for_range_slice(builder, low, end, _I64(self.width)) as (offset, _):
            body(offset, None)
        with builder.if_then(builder.icmp_signed(">", n_left_over, _I64(0))):
            limit = self.splat(builder.trunc(n_left_over, _I32))
            mask = builder.icmp_signed("<", _lane_numbers(0, self.width), limit)
            body(end, mask)

    def new_sum(self) -> Any:
        """Return a variable that holds a vector of zeros."""
        return cgutils.alloca_once_value(self.builder, self.operand(0))

    def add_gain(
        self, variable: Any, rule: Rule, entry: Lanes, state: Lanes, weight: Lanes | None
    ) -> None:
        """Add the rule's gain, times the weight if there is one, to a variable from `new_sum`."""
        gain = rule.gain(self, entry, state)
        before = self.wrap(self.builder.load(variable))
        after = before + gain if weight is None else self.multiply_add(gain, weight, before)
        self.builder.store(after.ir, variable)

    def sum_of_lanes(self, vector: Any) -> Any:
        """Return the sum of the lanes as a float64. It adds the two halves until one is left."""
        builder = self.builder
        width = self.width
        while width > 1:
            width //= 2
            lower = builder.shuffle_vector(vector, vector, _lane_numbers(0, width))
            upper = builder.shuffle_vector(vector, vector, _lane_numbers(width, 2 * width))
            vector = builder.fadd(lower, upper)
        return builder.fpext(builder.extract_element(vector, _I32(0)), _F64)

    def call(self, name: str, result_type: Any, *arguments: Any) -> Any:
        """Call one of LLVM's own functions by its name."""
        function_type = ir.FunctionType(result_type, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, function_type, name)
        return self.builder.call(function, arguments)

    def _split(self, x: Lanes) -> tuple[Lanes, Lanes]:
        """Return e and m such that x = 2^e m, with m from sqrt(1/2) to sqrt(2)."""
        builder = self.builder
        mantissa_length = self._bits_type([np.finfo(self.dtype).nmant] * self.width)
        bits = builder.bitcast(x.ir, self._bits_type)
        least_bits = builder.bitcast(self.operand(math.sqrt(0.5)), self._bits_type)
        exponent = builder.ashr(builder.sub(bits, least_bits), mantissa_length)
        mantissa_bits = builder.sub(bits, builder.shl(exponent, mantissa_length))
        mantissa = self.wrap(builder.bitcast(mantissa_bits, self.type))
        # Before AVX-512, only 32-bit integers convert to real numbers as a vector.
        narrow_exponent = builder.trunc(exponent, ir.VectorType(_I32, self.width))
        return self.wrap(builder.sitofp(narrow_exponent, self.type)), mantissa

    def _polynomial(self, coefficients: list[float], x: Lanes) -> Lanes:
        """Evaluate a polynomial by Horner's rule. The constant coefficient comes first."""
        result = self.wrap(self.operand(coefficients[-1]))
        for coefficient in reversed(coefficients[:-1]):
            result = self.multiply_add(result, x, coefficient)
        return result


def _suffix(vector_type: Any) -> str:
    """Return how the names of LLVM's functions spell a vector type, such as "v8f32"."""
    return f"v{vector_type.count}{vector_type.element.intrinsic_name}"


def _lane_numbers(low: int, high: int) -> Any:
    """Return the constant vector of the numbers in [low, high)."""
    return ir.VectorType(_I32, high - low)(list(range(low, high)))


@intrinsic(prefer_literal=True)
def span_gains(
    _: Any, rule_name: Any, rows: Any, states: Any, weights: Any, low: Any, high: Any
) -> Any:
    """Return the gains of a tuple of dense rows under a tuple of states, over targets [low, high).

    The result holds the first state's gains, then the second's, and so on. The sums live in
    registers, so each load serves several cells.
    """
    rule = RULES[rule_name.literal_value]
    result_type = types.UniTuple(types.float64, len(rows) * len(states))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, row_tuple, state_tuple, weight_start, low, high = values
        row_starts = cgutils.unpack_tuple(builder, row_tuple)
        state_starts = cgutils.unpack_tuple(builder, state_tuple)
        entry_type = context.get_value_type(rows[0].dtype)
        real = context.get_value_type(weights.dtype)
        xp = Emitter(builder, real)
        sums = [[xp.new_sum() for _ in row_starts] for _ in state_starts]

        def add_vector(offset: Any, mask: Any) -> None:
            entries = [xp.load(start, offset, entry_type, mask) for start in row_starts]
            # With a single state there is so little to compute that memory limits the speed.
            if len(state_starts) == 1 and mask is None:
                ahead = builder.add(offset, _I64(_PREFETCH_ENTRIES))
                for start in row_starts:
                    emit_prefetch(builder, builder.gep(start, [ahead]), level=2)
            weight = xp.load(weight_start, offset, real, mask) if rule.weighted else None
            for state_start, state_sums in zip(state_starts, sums, strict=True):
                state = xp.load(state_start, offset, real, mask)
                for entry, variable in zip(entries, state_sums, strict=True):
                    xp.add_gain(variable, rule, entry, state, weight)

        xp.for_vectors(low, high, add_vector)
        gains = []
        for state_sums in sums:
            gains += [xp.sum_of_lanes(builder.load(variable)) for variable in state_sums]
        return context.make_tuple(builder, result_type, gains)

    return result_type(rule_name, rows, states, weights, types.int64, types.int64), emit


@intrinsic(prefer_literal=True)
def cell(_: Any, rule_name: Any, formula_name: Any, entry: Any, state: Any) -> Any:
    """Return a rule's "gain" or "update" for one entry, in the state's type."""
    formula = getattr(RULES[rule_name.literal_value], formula_name.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, _, entry, state = values
        xp = Emitter(builder, state.type, width=1)
        result = formula(xp, xp.wrap(xp.splat(entry)), xp.wrap(xp.splat(state)))
        return builder.extract_element(xp.operand(result), _I32(0))

    return state(rule_name, formula_name, state, state), emit
