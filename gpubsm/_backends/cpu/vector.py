"""Emit a rule's lines as LLVM vector code.

Explicit vectors use the CPU's full width, and fix the order of every sum: a row has the same gain
in any tile, on any thread.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpubsm._backends.cpu.intrinsics import emit_prefetch
from gpubsm._backends.cpu.target import VECTOR_BYTES
from gpubsm._models.curves import RULES
from gpubsm._models.rules import Rule

# The runs of a batch, whose states are interleaved target by target. More would outgrow the cache.
LANES = VECTOR_BYTES // 4
_PREFETCH_ENTRIES = 512

_I32, _I64, _F64 = ir.IntType(32), ir.IntType(64), ir.DoubleType()


def _operator(instruction: str, swapped: bool = False) -> Callable[[Lanes, Any], Lanes]:
    def apply(self: Lanes, other: Any) -> Lanes:
        operands = [self.ir, self.xp.operand(other)]
        return self.xp.wrap(
            getattr(self.xp.builder, instruction)(*operands[:: -1 if swapped else 1])
        )

    return apply


class Lanes:
    """A vector in the code being emitted, with the operators that rules use."""

    def __init__(self, xp: Emitter, value: Any) -> None:
        self.xp, self.ir, self.dtype = xp, value, xp.dtype

    __add__ = __radd__ = _operator("fadd")
    __mul__ = __rmul__ = _operator("fmul")
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", swapped=True)
    __truediv__ = _operator("fdiv")
    __rtruediv__ = _operator("fdiv", swapped=True)

    def __gt__(self, other: Any) -> Any:
        return self.xp.builder.fcmp_ordered(">", self.ir, self.xp.operand(other))


class Emitter:
    """Stands in for NumPy as a rule's `xp`."""

    finfo = np.finfo

    def __init__(self, builder: Any, real: Any, width: int | None = None) -> None:
        self.builder = builder
        self.dtype: Any = np.dtype(np.float64 if real == _F64 else np.float32)
        self.width = width or VECTOR_BYTES // self.dtype.itemsize
        self.type = ir.VectorType(real, self.width)

    def wrap(self, value: Any) -> Lanes:
        return Lanes(self, value)

    def operand(self, value: Any) -> Any:
        return value.ir if isinstance(value, Lanes) else self.type([float(value)] * self.width)

    def where(self, condition: Any, yes: Any, no: Any) -> Lanes:
        return self.wrap(self.builder.select(condition, self.operand(yes), self.operand(no)))

    def maximum(self, a: Lanes, b: Any) -> Lanes:
        return self.where(a > b, a, b)

    def minimum(self, a: Lanes, b: Any) -> Lanes:
        return self.where(a > b, b, a)

    def sqrt(self, a: Lanes) -> Lanes:
        return self.wrap(self.call(f"llvm.sqrt.{_suffix(self.type)}", self.type, a.ir))

    def multiply_add(self, a: Any, b: Any, c: Any) -> Lanes:
        name = f"llvm.fmuladd.{_suffix(self.type)}"
        return self.wrap(self.call(name, self.type, *map(self.operand, (a, b, c))))

    def log1p(self, x: Lanes) -> Lanes:
        """For x >= 0. LLVM has no vector logarithm, and libm's is ten times slower."""
        builder, digits = self.builder, np.finfo(self.dtype).nmant
        integers = ir.VectorType(ir.IntType(8 * self.dtype.itemsize), self.width)
        shift = integers([digits] * self.width)
        # 1 + x = 2^e m with m in [0.71, 1.42), and log m = 2 atanh((m - 1) / (m + 1)).
        bits = builder.bitcast((1 + x).ir, integers)
        low = builder.bitcast(self.operand(math.sqrt(0.5)), integers)
        exponent = builder.ashr(builder.sub(bits, low), shift)
        m = self.wrap(builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), self.type))
        narrow = ir.VectorType(_I32, self.width)
        e = self.wrap(builder.sitofp(builder.trunc(exponent, narrow), self.type))
        fraction = self.where(e > 0, m - 1, x)
        z = fraction / (2 + fraction)
        n_terms = 5 if digits < 52 else 11
        series: Any = 2 / (2 * n_terms - 1)
        for term in reversed(range(n_terms - 1)):
            series = self.multiply_add(series, z * z, 2 / (2 * term + 1))
        return self.multiply_add(e, math.log(2), series * z)

    def decay(self, x: Lanes) -> Lanes:
        """exp(-x) for x >= 0, and nearly 0 where that would be denormal."""
        builder, facts = self.builder, np.finfo(self.dtype)
        integers = ir.VectorType(ir.IntType(8 * self.dtype.itemsize), self.width)
        # x = n ln 2 - r with |r| <= ln 2 / 2. The first part of ln 2 multiplies exactly.
        x = self.minimum(x, (-facts.minexp - 1) * math.log(2))
        n = builder.fptosi((x * math.log2(math.e) + 0.5).ir, integers)
        halvings = self.wrap(builder.sitofp(n, self.type))
        r = (halvings * 0.693359375 - x) + halvings * -2.1219444005469057e-4
        degree = 7 if facts.nmant < 52 else 13
        series: Any = 1 / math.factorial(degree)
        for power in reversed(range(degree)):
            series = self.multiply_add(series, r, 1 / math.factorial(power))
        exponents = builder.shl(n, integers([facts.nmant] * self.width))
        bits = builder.sub(builder.bitcast(series.ir, integers), exponents)
        return self.wrap(builder.bitcast(bits, self.type))

    def splat(self, scalar: Any) -> Any:
        vector = ir.VectorType(scalar.type, self.width)(ir.Undefined)
        first = self.builder.insert_element(vector, scalar, _I32(0))
        return self.builder.shuffle_vector(first, vector, ir.VectorType(_I32, self.width)(None))

    def load(self, pointer: Any, offset: Any, element: Any, mask: Any = None) -> Lanes:
        """Lanes outside `mask` are 0, which no rule gains from."""
        builder, kind = self.builder, ir.VectorType(element, self.width)
        address = builder.bitcast(builder.gep(pointer, [offset]), kind.as_pointer())
        if mask is None:
            value = builder.load(address, align=1, typ=kind)
        else:
            name = f"llvm.masked.load.{_suffix(kind)}.p0"
            value = self.call(name, kind, address, _I32(1), mask, kind(None))
        if isinstance(element, ir.IntType):
            value = builder.uitofp(value, self.type)
        elif kind != self.type:
            value = builder.fpext(value, self.type)
        return self.wrap(value)

    def sweep(self, low: Any, high: Any, body: Callable[[Any, Any], None]) -> None:
        """Emit `body(offset, mask)` over [low, high): whole vectors, then a masked one."""
        builder = self.builder
        rest = builder.and_(builder.sub(high, low), _I64(self.width - 1))
        end = builder.sub(high, rest)
        with cgutils.for_range_slice(builder, low, end, _I64(self.width)) as (offset, _):
            body(offset, None)
        with builder.if_then(builder.icmp_signed(">", rest, _I64(0))):
            lanes = ir.VectorType(_I32, self.width)(list(range(self.width)))
            body(end, builder.icmp_signed("<", lanes, self.splat(builder.trunc(rest, _I32))))

    def accumulate(self, rule: Rule, total: Any, a: Lanes, s: Lanes, w: Lanes | None) -> None:
        gain, before = rule.gain(self, a, s), self.wrap(self.builder.load(total))
        self.builder.store(
            (before + gain if w is None else self.multiply_add(gain, w, before)).ir, total
        )

    def total(self, vector: Any) -> Any:
        """The sum of the lanes, as a float64."""
        builder, width = self.builder, self.width
        while width > 1:
            width //= 2
            halves = [ir.VectorType(_I32, width)(list(range(k, k + width))) for k in (0, width)]
            vector = builder.fadd(
                *(builder.shuffle_vector(vector, vector, half) for half in halves)
            )
        return builder.fpext(builder.extract_element(vector, _I32(0)), _F64)

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, arguments)


def _suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


@intrinsic(prefer_literal=True)
def span_gains(_: Any, name: Any, rows: Any, states: Any, weights: Any, low: Any, high: Any) -> Any:
    """The gains of a tuple of dense rows under a tuple of states, over the targets [low, high).

    The result is state-major. The tile lives in registers, so each load serves several cells.
    """
    rule = RULES[name.literal_value]
    result = types.UniTuple(types.float64, len(rows) * len(states))

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        entry, real = (context.get_value_type(kind.dtype) for kind in (rows[0], weights))
        xp = Emitter(builder, real)
        row_starts, state_starts = (cgutils.unpack_tuple(builder, value) for value in values[1:3])
        totals = [cgutils.alloca_once_value(builder, xp.operand(0)) for _ in range(len(result))]

        def body(offset: Any, mask: Any) -> None:
            entries = [xp.load(start, offset, entry, mask) for start in row_starts]
            if len(states) == 1 and mask is None:  # Then the rows' memory sets the pace.
                ahead = builder.add(offset, _I64(_PREFETCH_ENTRIES))
                for start in row_starts:
                    emit_prefetch(builder, builder.gep(start, [ahead]), level=2)
            w = xp.load(values[3], offset, real, mask) if rule.weighted else None
            for run, start in enumerate(state_starts):
                s = xp.load(start, offset, real, mask)
                for row, a in enumerate(entries):
                    xp.accumulate(rule, totals[run * len(entries) + row], a, s, w)

        xp.sweep(values[4], values[5], body)
        return context.make_tuple(builder, result, [xp.total(builder.load(t)) for t in totals])

    return result(name, rows, states, weights, types.int64, types.int64), emit


@intrinsic(prefer_literal=True)
def cell(_: Any, name: Any, formula: Any, entry: Any, state: Any) -> Any:
    """A rule's "gain" or "update" for one entry."""
    line = getattr(RULES[name.literal_value], formula.literal_value)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        xp = Emitter(builder, values[3].type, width=1)
        a, s = (xp.wrap(xp.splat(value)) for value in values[2:])
        return builder.extract_element(line(xp, a, s).ir, _I32(0))

    return state(name, formula, state, state), emit


@intrinsic(prefer_literal=True)
def lane_gains(
    _: Any, name: Any, entries: Any, targets: Any, states: Any, weights: Any, span: Any, out: Any
) -> Any:
    """Add to `out` what the entries in `span` gain under each of LANES interleaved states.

    Without `targets` the row is dense, and without `entries` they are all 1.
    """
    rule, absent = RULES[name.literal_value], types.none

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        real = context.get_value_type(weights.dtype)
        xp, (low, high) = Emitter(builder, real, LANES), cgutils.unpack_tuple(builder, values[5])
        totals = [cgutils.alloca_once_value(builder, xp.operand(0)) for _ in range(4)]

        def body(place: Any, total: Any) -> None:
            target, entry = place, real(1)
            if targets != absent:
                target = builder.zext(builder.load(builder.gep(values[2], [place])), _I64)
            if entries != absent:
                entry = builder.load(builder.gep(values[1], [place]))
                entry = context.cast(builder, entry, entries.dtype, weights.dtype)
            s = xp.load(values[3], builder.mul(target, _I64(LANES)), real)
            w = xp.wrap(xp.splat(builder.load(builder.gep(values[4], [target]))))
            xp.accumulate(rule, total, xp.wrap(xp.splat(entry)), s, w if rule.weighted else None)

        end = builder.sub(high, builder.and_(builder.sub(high, low), _I64(3)))
        with cgutils.for_range_slice(builder, low, end, _I64(4)) as (place, _):
            for step, total in enumerate(totals):
                body(builder.add(place, _I64(step)), total)
        with cgutils.for_range_slice(builder, end, high, _I64(1)) as (place, _):
            body(place, totals[0])
        a, b, c, d = (xp.wrap(builder.load(total)) for total in totals)
        wide = ir.VectorType(_F64, LANES)
        sums = builder.bitcast(values[6], wide.as_pointer())
        found = builder.fpext(((a + b) + (c + d)).ir, wide)
        builder.store(builder.fadd(builder.load(sums, align=1, typ=wide), found), sums, align=1)
        return context.get_dummy_value()

    pair = types.UniTuple(types.int64, 2)
    return types.void(name, entries, targets, states, weights, pair, out), emit


@intrinsic
def above_bits(_: Any, row: Any, floors: Any, offset: Any) -> Any:
    """A bit for each of 64 entries that lies above its floor."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        real = context.get_value_type(floors.dtype)
        xp, entry = Emitter(builder, real, 64), context.get_value_type(row.dtype)
        above = xp.load(values[0], values[2], entry) > xp.load(values[1], values[2], real)
        return builder.bitcast(above, _I64)

    return types.int64(row, floors, types.int64), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.int64), emit
