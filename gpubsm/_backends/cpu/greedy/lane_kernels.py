"""The C function through which a batch of runs reads rows, one for each rule, layout and dtype.

A loaded entry serves every run. No entry below all their states can add to a gain, so dense
facility location keeps a short copy of each row, which shrinks as the states rise.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpubsm._backends.cpu.intrinsics import pointer, prefetch
from gpubsm._backends.cpu.native import Compiled, address, aligned_empty
from gpubsm._backends.cpu.target import N_LANES
from gpubsm._backends.cpu.vector import Emitter, cell
from gpubsm._models.curves import MAX, RULES
from gpubsm._models.states import Columns

# What it is asked to do: copy a state into a lane, evaluate a row, add a row to a lane, or renew
# the floors from some lanes.
LOAD, EVALUATE, ADD, RENEW = range(4)
# The slots of a shelf. ROWS has each item's first entry, length, and the renewal that it has seen.
STATES, FLOORS, ROWS, TARGETS, ENTRIES, CAPACITY, USED, RENEWALS, SHRINKING, N_SLOTS = range(10)

_SPAN = 1024  # Four sums of 256 entries each stay in the states' precision.
_PROBES, _SHRINK_BELOW = 16, 0.2

_I64 = ir.IntType(64)
_F64 = ir.DoubleType()


@intrinsic(prefer_literal=True)
def lane_gains(
    _: Any, name: Any, entries: Any, targets: Any, states: Any, weights: Any, span: Any, out: Any
) -> Any:
    """Add to `out` what the entries in `span` gain under each of N_LANES interleaved states.

    Without `targets` the row is dense, and without `entries` they are all 1.
    """
    rule, absent = RULES[name.literal_value], types.none

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        real = context.get_value_type(weights.dtype)
        xp, (low, high) = Emitter(builder, real, N_LANES), cgutils.unpack_tuple(builder, values[5])
        totals = [cgutils.alloca_once_value(builder, xp.operand(0)) for _ in range(4)]

        def body(place: Any, total: Any) -> None:
            target, entry = place, real(1)
            if targets != absent:
                target = builder.zext(builder.load(builder.gep(values[2], [place])), _I64)
            if entries != absent:
                entry = builder.load(builder.gep(values[1], [place]))
                entry = context.cast(builder, entry, entries.dtype, weights.dtype)
            s = xp.load(values[3], builder.mul(target, _I64(N_LANES)), real)
            w = xp.wrap(xp.splat(builder.load(builder.gep(values[4], [target]))))
            xp.add_gain(total, rule, xp.wrap(xp.splat(entry)), s, w if rule.weighted else None)

        end = builder.sub(high, builder.and_(builder.sub(high, low), _I64(3)))
        with cgutils.for_range_slice(builder, low, end, _I64(4)) as (place, _):
            for step, total in enumerate(totals):
                body(builder.add(place, _I64(step)), total)
        with cgutils.for_range_slice(builder, end, high, _I64(1)) as (place, _):
            body(place, totals[0])
        a, b, c, d = (xp.wrap(builder.load(total)) for total in totals)
        wide = ir.VectorType(_F64, N_LANES)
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
        return builder.bitcast(above.ir, _I64)

    return types.int64(row, floors, types.int64), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.int64), emit


class Shelf:
    """One thread's states and short rows."""

    def __init__(self, columns: Columns, memory: int) -> None:
        (n_items, n_targets), state = columns.matrix.shape, columns.state
        shrinks = columns.rule is MAX and not hasattr(columns.matrix, "offsets")
        capacity = shrinks * int(
            min(memory / (4 + state.itemsize), _SHRINK_BELOW * n_items * n_targets)
        )
        self.rows = np.zeros((n_items * shrinks, 3), np.int64)
        self.arrays = (
            aligned_empty((n_targets, N_LANES), state.dtype),
            np.empty_like(state),
            self.rows,
            np.empty(capacity + n_targets * shrinks, np.uint32),
            np.empty(capacity + n_targets * shrinks, state.dtype),
        )
        self.arrays[STATES][:] = state[:, None]
        self.slots = np.array([*map(address, self.arrays), capacity, 0, 0, 0], np.int64)


@functools.cache
def shelf_kernel(rule: str, sparse: bool, entry_name: str, real_name: str) -> Compiled:
    entry, real = np.dtype(entry_name).type, np.dtype(real_name).type
    pattern, shrinks = sparse and not RULES[rule].weighted, rule == MAX.name and not sparse
    entry_bytes = np.dtype(entry_name).itemsize

    def serve(request: int, table: int, shelf: int, item: int, other: int) -> None:
        # `other` is the address of the state or of the gains, a lane, or a bit for each lane.
        layout, slots = pointer(table, np.int64, 0), pointer(shelf, np.int64, 0)
        width, weights = layout[4], pointer(layout[3], real, 0)
        states, floors = pointer(slots[STATES], real, 0), pointer(slots[FLOORS], real, 0)
        if request == LOAD:
            for target in range(width):
                states[target * N_LANES + item] = pointer(other, real, 0)[target]
            slots[USED] = slots[SHRINKING] = 0
            return
        if request == RENEW:
            if shrinks:
                for target in range(width):
                    lowest = real(np.inf)
                    for lane in range(N_LANES):
                        state = states[target * N_LANES + lane]
                        lowest = min(lowest, state if other >> lane & 1 else real(np.inf))
                    floors[target] = lowest
                slots[RENEWALS] += 1
                if not slots[SHRINKING]:
                    above = 0
                    for probe in range(_PROBES):
                        sample = pointer(layout[0], entry, item * probe // _PROBES * width)
                        for target in range(width):
                            above += sample[target] > floors[target]
                    slots[SHRINKING] = slots[RENEWALS] * (above < _SHRINK_BELOW * _PROBES * width)
            return

        gains = pointer(other, np.float64, 0)
        if shrinks and slots[SHRINKING]:
            held = pointer(slots[ROWS], np.int64, 3 * item)
            known = held[2] >= slots[SHRINKING]
            first, count = held[0] if known else slots[USED], held[1] if known else 0
            targets, entries = (
                pointer(slots[TARGETS], np.uint32, first),
                pointer(slots[ENTRIES], real, first),
            )
            if not known:
                full = pointer(layout[0], entry, item * width)
                for low in range(0, width - 63, 64):
                    for line in range(0, 64 * entry_bytes, 64):
                        prefetch(layout[0] + (item * width + low + 512) * entry_bytes + line)
                    bits = above_bits(full, floors, low)
                    while bits:
                        target = low + lowest_bit(bits)
                        targets[count], entries[count] = target, full[target]
                        count, bits = count + 1, bits & bits - 1
                for target in range(width & ~63, width):
                    targets[count], entries[count] = target, full[target]
                    count += full[target] > floors[target]
                if first + count <= slots[CAPACITY]:
                    held[0], held[1], held[2], slots[USED] = (
                        first,
                        count,
                        slots[RENEWALS],
                        first + count,
                    )
            elif held[2] < slots[RENEWALS]:
                count = 0
                for place in range(held[1]):
                    kept, value = targets[place], entries[place]
                    targets[count], entries[count] = kept, value
                    count += value > floors[kept]
                held[1], held[2] = count, slots[RENEWALS]
            if request == EVALUATE:
                for low in range(0, count, _SPAN):
                    lane_gains(
                        rule,
                        entries,
                        targets,
                        states,
                        weights,
                        (low, min(low + _SPAN, count)),
                        gains,
                    )
            else:
                for place in range(count):
                    at = np.int64(targets[place]) * N_LANES + other
                    states[at] = max(states[at], entries[place])
            return

        offsets, columns = pointer(layout[1], np.int64, 0), pointer(layout[2], np.uint32, 0)
        start, end = (offsets[item], offsets[item + 1]) if sparse else (0, width)
        row = pointer(layout[0], entry, 0 if sparse else item * width)
        if request == EVALUATE:
            for low in range(start, end, _SPAN):
                span = low, min(low + _SPAN, end)
                if pattern:
                    lane_gains(rule, None, columns, states, weights, span, gains)
                elif sparse:
                    lane_gains(rule, row, columns, states, weights, span, gains)
                else:
                    lane_gains(rule, row, None, states, weights, span, gains)
        else:
            for place in range(start, end):
                at = (np.int64(columns[place]) if sparse else place) * N_LANES + other
                states[at] = cell(rule, "update", 1 if pattern else row[place], states[at])

    return Compiled(serve, f"{rule}_{sparse}_{entry_name}_{real_name}")
