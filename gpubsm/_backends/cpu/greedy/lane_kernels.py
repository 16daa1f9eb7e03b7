"""The gain kernels of the lockstep loop: C functions, compiled for each rule, layout and dtype.

The states of N_LANES runs are interleaved, so that one target's states fill one vector. An entry is
then loaded once and serves every run, and sparse rows use vectors as well as dense ones do.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpubsm._backends.cpu.greedy.short_rows import (
    ENTRIES_USED,
    IN_USE_SINCE,
    VERSION,
    ShortRows,
    copies_pay,
    new_short_rows,
    short_row,
)
from gpubsm._backends.cpu.intrinsics import from_index, pointer, view_as
from gpubsm._backends.cpu.kernels import KernelMatrix, MatrixRecord, Variant
from gpubsm._backends.cpu.native import Compiled, aligned_empty
from gpubsm._backends.cpu.records import Bytes
from gpubsm._backends.cpu.target import N_LANES
from gpubsm._backends.cpu.vector import Emitter, cell
from gpubsm._models.curves import MAX, RULES
from gpubsm._support.types import Floats

_N_SUMS = 4  # Entries take turns among so many sums, so that no addition waits for the last one.
_SPAN = _N_SUMS * 256  # Each sum takes 256 entries in the states' dtype, and then moves to float64.

_I64 = ir.IntType(64)


class LaneStates(NamedTuple):
    """The states of one thread's runs."""

    by_target: Bytes  # (targets, lanes), in the states' dtype.
    short_rows: ShortRows  # They are empty unless the variant uses them.


@dataclass(frozen=True)
class LaneKernels:
    """The kernels of one variant. Each takes a `MatrixRecord` and `LaneStates` first."""

    load: Compiled  # (lane, state): copy a state into a lane.
    gains: Compiled  # (item, out): add the item's gain in each lane to `out`.
    add: Compiled  # (item, lane): add the item to one lane's state.
    raise_floors: Compiled | None  # (lanes): set the floors from the lanes whose bits are set.


def _uses_short_rows(variant: Variant) -> bool:
    return variant.rule == MAX.name and not variant.sparse


def new_lane_states(matrix: KernelMatrix, short_rows_memory: int) -> LaneStates:
    """Return lanes that all hold the start state."""
    state = matrix.columns.state
    n_items, n_targets = matrix.matrix.shape
    by_target = aligned_empty((n_targets, N_LANES), state.dtype)
    by_target[:] = state[:, None]
    if _uses_short_rows(matrix.variant):
        short_rows = new_short_rows(n_items, n_targets, state.dtype, short_rows_memory)
    else:
        short_rows = new_short_rows(n_items=0, n_targets=0, dtype=state.dtype, memory=0)
    return LaneStates(by_target=by_target.view(np.uint8), short_rows=short_rows)


@functools.cache
def lane_kernels_for(variant: Variant) -> LaneKernels:
    """Return a variant's kernels. Each is compiled when it is first loaded."""
    load = _load(variant.state_dtype)
    if variant.sparse:
        return LaneKernels(
            load=load, gains=_sparse_gains(variant), add=_sparse_add(variant), raise_floors=None
        )
    return LaneKernels(
        load=load,
        gains=_dense_gains(variant),
        add=_dense_add(variant),
        raise_floors=_raise_floors(variant) if _uses_short_rows(variant) else None,
    )


@intrinsic(prefer_literal=True)
def _add_span_gains(
    _: Any,
    rule_name: Any,
    entries: Any,
    targets: Any,
    states: Any,
    weights: Any,
    span: Any,
    out: Any,
) -> Any:
    """Add to `out` what the entries in `span`, a pair (low, high), gain in each lane.

    If `targets` is None the row is dense, and if `entries` is None they are all 1.
    """
    rule = RULES[rule_name.literal_value]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, entry_start, target_start, state_start, weight_start, span_pair, out_start = values
        low, high = cgutils.unpack_tuple(builder, span_pair)
        real = context.get_value_type(weights.dtype)
        xp = Emitter(builder, real, N_LANES)
        sums = [xp.new_sum() for _ in range(_N_SUMS)]

        def element(start: Any, index: Any) -> Any:
            return builder.load(builder.gep(start, [index]))

        def add_entry(at: Any, variable: Any) -> None:
            target = at
            if targets != types.none:
                target = builder.zext(element(target_start, at), _I64)
            entry = real(1)
            if entries != types.none:
                stored = element(entry_start, at)
                entry = context.cast(builder, stored, entries.dtype, weights.dtype)
            state = xp.load(state_start, builder.mul(target, _I64(N_LANES)), real)
            weight = xp.wrap(xp.splat(element(weight_start, target))) if rule.weighted else None
            xp.add_gain(variable, rule, xp.wrap(xp.splat(entry)), state, weight)

        n_left_over = builder.and_(builder.sub(high, low), _I64(_N_SUMS - 1))
        end = builder.sub(high, n_left_over)
        with cgutils.for_range_slice(builder, low, end, _I64(_N_SUMS)) as (at, _):
            for turn, variable in enumerate(sums):
                add_entry(builder.add(at, _I64(turn)), variable)
        with cgutils.for_range_slice(builder, end, high, _I64(1)) as (at, _):
            add_entry(at, sums[0])

        first, second, third, fourth = (xp.wrap(builder.load(variable)) for variable in sums)
        gains = (first + second) + (third + fourth)
        doubles = ir.VectorType(ir.DoubleType(), N_LANES)
        out_vector = builder.bitcast(out_start, doubles.as_pointer())
        before = builder.load(out_vector, align=1, typ=doubles)
        builder.store(builder.fadd(before, builder.fpext(gains.ir, doubles)), out_vector, align=1)
        return context.get_dummy_value()

    pair = types.UniTuple(types.int64, 2)
    return types.void(rule_name, entries, targets, states, weights, pair, out), emit


# Each function below returns one kernel. Numba takes the variables that a kernel closes over as
# constants, and drops the branches that they rule out.


@functools.cache
def _load(state_dtype: str) -> Compiled:
    real = np.dtype(state_dtype).type

    def load_lane(matrix: MatrixRecord, lanes: LaneStates, lane: int, state: Bytes) -> None:
        states = view_as(lanes.by_target, real)
        source = view_as(state, real)
        for target in range(matrix.n_targets):
            states[target * N_LANES + lane] = source[target]
        # The new state may lie below the floors, so the copies no longer hold.
        lanes.short_rows.counters[ENTRIES_USED] = 0
        lanes.short_rows.counters[IN_USE_SINCE] = 0

    return Compiled(load_lane, state_dtype)


def _raise_floors(variant: Variant) -> Compiled:
    entry_type = np.dtype(variant.entry_dtype).type
    real = np.dtype(variant.state_dtype).type

    def raise_floors(matrix: MatrixRecord, lanes: LaneStates, going: int) -> None:
        states = view_as(lanes.by_target, real)
        floors = view_as(lanes.short_rows.floors, real)
        for target in range(matrix.n_targets):
            lowest = real(np.inf)
            for lane in range(N_LANES):
                state = states[target * N_LANES + lane]
                lowest = min(lowest, state if (going >> lane) & 1 else real(np.inf))
            floors[target] = lowest

        counters = lanes.short_rows.counters
        counters[VERSION] += 1
        if not counters[IN_USE_SINCE]:
            entries = pointer(matrix.entries, entry_type, 0)
            if copies_pay(entries, matrix.n_items, matrix.n_targets, floors):
                counters[IN_USE_SINCE] = counters[VERSION]

    return variant.compiled(raise_floors)


def _dense_gains(variant: Variant) -> Compiled:
    rule = variant.rule
    uses_short_rows = _uses_short_rows(variant)
    entry_type = np.dtype(variant.entry_dtype).type
    real = np.dtype(variant.state_dtype).type

    def dense_lane_gains(matrix: MatrixRecord, lanes: LaneStates, item: int, out: Floats) -> None:
        width = matrix.n_targets
        states = view_as(lanes.by_target, real)
        weights = view_as(matrix.weights, real)
        row = pointer(matrix.entries, entry_type, item * width)
        short = lanes.short_rows
        if uses_short_rows and short.counters[IN_USE_SINCE]:
            entries = view_as(short.entries, real)
            floors = view_as(short.floors, real)
            first, length = short_row(short, item, row, width, floors, entries)
            end = first + length
            for low in range(first, end, _SPAN):
                span = (low, min(low + _SPAN, end))
                _add_span_gains(rule, entries, short.targets, states, weights, span, out)
        else:
            for low in range(0, width, _SPAN):
                span = (low, min(low + _SPAN, width))
                _add_span_gains(rule, row, None, states, weights, span, out)

    return variant.compiled(dense_lane_gains)


def _dense_add(variant: Variant) -> Compiled:
    rule = variant.rule
    uses_short_rows = _uses_short_rows(variant)
    entry_type = np.dtype(variant.entry_dtype).type
    real = np.dtype(variant.state_dtype).type

    def dense_lane_add(matrix: MatrixRecord, lanes: LaneStates, item: int, lane: int) -> None:
        width = matrix.n_targets
        states = from_index(view_as(lanes.by_target, real), lane)
        row = pointer(matrix.entries, entry_type, item * width)
        short = lanes.short_rows
        if uses_short_rows and short.counters[IN_USE_SINCE]:
            entries = view_as(short.entries, real)
            floors = view_as(short.floors, real)
            first, length = short_row(short, item, row, width, floors, entries)
            for at in range(first, first + length):
                slot = np.int64(short.targets[at]) * N_LANES
                states[slot] = max(states[slot], entries[at])
        else:
            for target in range(width):
                slot = target * N_LANES
                states[slot] = cell(rule, "update", row[target], states[slot])

    return variant.compiled(dense_lane_add)


def _sparse_gains(variant: Variant) -> Compiled:
    rule = variant.rule
    entries_are_ones = variant.entries_are_ones
    entry_type = np.dtype(variant.entry_dtype).type
    real = np.dtype(variant.state_dtype).type

    def sparse_lane_gains(matrix: MatrixRecord, lanes: LaneStates, item: int, out: Floats) -> None:
        states = view_as(lanes.by_target, real)
        weights = view_as(matrix.weights, real)
        entries = pointer(matrix.entries, entry_type, 0)
        end = matrix.offsets[item + 1]
        for low in range(matrix.offsets[item], end, _SPAN):
            span = (low, min(low + _SPAN, end))
            if entries_are_ones:
                _add_span_gains(rule, None, matrix.targets, states, weights, span, out)
            else:
                _add_span_gains(rule, entries, matrix.targets, states, weights, span, out)

    return variant.compiled(sparse_lane_gains)


def _sparse_add(variant: Variant) -> Compiled:
    rule = variant.rule
    entries_are_ones = variant.entries_are_ones
    entry_type = np.dtype(variant.entry_dtype).type
    real = np.dtype(variant.state_dtype).type

    def sparse_lane_add(matrix: MatrixRecord, lanes: LaneStates, item: int, lane: int) -> None:
        states = from_index(view_as(lanes.by_target, real), lane)
        entries = pointer(matrix.entries, entry_type, 0)
        for at in range(matrix.offsets[item], matrix.offsets[item + 1]):
            slot = np.int64(matrix.targets[at]) * N_LANES
            entry = 1 if entries_are_ones else entries[at]
            states[slot] = cell(rule, "update", entry, states[slot])

    return variant.compiled(sparse_lane_add)
