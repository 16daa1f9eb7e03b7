"""Short copies of dense rows, which speed up facility location in lockstep.

A target's floor is the lowest of its states among the runs that are still going. An entry that is
not above its floor adds nothing to any run's gain, and soon that is true of most entries. From then
on, the first read of a row copies the other entries, and later reads use that copy. The floors rise
now and then, and a copy shrinks again when it is next read.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpubsm._backends.cpu.intrinsics import address_of, from_index, helper, prefetch
from gpubsm._backends.cpu.records import Bytes, Indices
from gpubsm._backends.cpu.target import CACHE_LINE_BYTES
from gpubsm._backends.cpu.vector import Emitter
from gpubsm._support.types import Array, Ints

# The slots of `ShortRows.counters`.
ENTRIES_USED = 0  # How much of `targets` and `entries` the copies take up.
VERSION = 1  # How often the floors have been set. It never goes back.
IN_USE_SINCE = 2  # The version at which these runs began to use copies, or 0 if they have not.
_N_COUNTERS = 3

# The columns of `ShortRows.index`.
_FIRST = 0  # Where an item's copy starts in `targets` and `entries`.
_LENGTH = 1
_COPY_VERSION = 2  # The version of the floors that the copy has seen.
_N_COLUMNS = 3

# Copies pay once less than this part of the entries is above the floors.
_LARGEST_PART = 0.2
_SAMPLED_ROWS = 16  # That part is estimated from so many rows.

_WORD = 64  # The entries that are compared at once: one for each bit of an int64.
_PREFETCH_ENTRIES = 512  # How far ahead a full row is fetched, to hide the latency of memory.


class ShortRows(NamedTuple):
    """One thread's copies. The floors and the entries have the states' dtype."""

    floors: Bytes
    index: Ints  # (items, _N_COLUMNS)
    targets: Indices  # The copies, one after another. There is space for one more full row.
    entries: Bytes
    capacity: int  # The most entries that are kept.
    counters: Ints


def new_short_rows(n_items: int, n_targets: int, dtype: np.dtype[Any], memory: int) -> ShortRows:
    """Return space for the copies of a matrix's rows, in about `memory` bytes at most."""
    bytes_per_entry = np.dtype(np.uint32).itemsize + dtype.itemsize
    capacity = int(min(memory / bytes_per_entry, _LARGEST_PART * n_items * n_targets))
    return ShortRows(
        floors=np.empty(n_targets, dtype).view(np.uint8),
        index=np.zeros((n_items, _N_COLUMNS), np.int64),
        targets=np.empty(capacity + n_targets, np.uint32),
        entries=np.empty(capacity + n_targets, dtype).view(np.uint8),
        capacity=capacity,
        counters=np.zeros(_N_COUNTERS, np.int64),
    )


@intrinsic
def _bits_above(_: Any, row: Any, floors: Any, offset: Any) -> Any:
    """Return a bit for each of _WORD entries from `offset` on, set if it is above its floor."""
    entry_dtype = row.dtype
    floor_dtype = floors.dtype

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row, floors, offset = values
        real = context.get_value_type(floor_dtype)
        xp = Emitter(builder, real, _WORD)
        entries = xp.load(row, offset, context.get_value_type(entry_dtype))
        above = entries > xp.load(floors, offset, real)
        return builder.bitcast(above.ir, ir.IntType(_WORD))

    return types.int64(row, floors, types.int64), emit


@intrinsic
def _lowest_bit(_: Any, bits: Any) -> Any:
    """Return the position of the lowest bit that is set. There must be one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.int64), emit


@helper
def copies_pay(matrix_entries: Array, n_items: int, n_targets: int, floors: Array) -> bool:
    """Return whether few enough entries are above the floors, judging by evenly spaced rows."""
    n_above = 0
    for sample in range(_SAMPLED_ROWS):
        item = n_items * sample // _SAMPLED_ROWS
        row = from_index(matrix_entries, item * n_targets)
        for target in range(n_targets):
            n_above += row[target] > floors[target]  # Without a branch, so that it uses vectors.
    return n_above < _LARGEST_PART * _SAMPLED_ROWS * n_targets


@helper
def _copy_above_floors(
    row: Array, n_targets: int, floors: Array, targets: Array, entries: Array
) -> int:
    """Write the row's entries that are above their floors, and their targets. Return how many."""
    word_bytes = address_of(from_index(row, _WORD)) - address_of(row)
    whole_words_end = n_targets - n_targets % _WORD
    count = 0
    for low in range(0, whole_words_end, _WORD):
        ahead = address_of(from_index(row, low + _PREFETCH_ENTRIES))
        for line in range(0, word_bytes, CACHE_LINE_BYTES):
            prefetch(ahead + line)
        bits = _bits_above(row, floors, low)
        while bits:
            target = low + _lowest_bit(bits)
            targets[count] = target
            entries[count] = row[target]
            count += 1
            bits &= bits - 1  # This clears the lowest bit.
    for target in range(whole_words_end, n_targets):
        targets[count] = target
        entries[count] = row[target]
        count += row[target] > floors[target]  # A hot loop: write always, and keep by counting.
    return count


@helper
def short_row(
    short: ShortRows, item: int, row: Array, n_targets: int, floors: Array, all_entries: Array
) -> tuple[int, int]:
    """Make or shrink an item's copy, as needed. Return where it starts, and its length.

    `row` is the item's full row. `floors` and `all_entries` are those of `short`, in their dtype.
    """
    counters = short.counters
    copy = from_index(short.index, item * _N_COLUMNS)

    if copy[_COPY_VERSION] < counters[IN_USE_SINCE]:  # Any copy that it has is of earlier runs.
        first = counters[ENTRIES_USED]
        targets = from_index(short.targets, first)
        entries = from_index(all_entries, first)
        length = _copy_above_floors(row, n_targets, floors, targets, entries)
        if first + length <= short.capacity:  # Otherwise it serves once, and is overwritten.
            copy[_FIRST] = first
            copy[_LENGTH] = length
            copy[_COPY_VERSION] = counters[VERSION]
            counters[ENTRIES_USED] = first + length
        return first, length

    if copy[_COPY_VERSION] < counters[VERSION]:
        targets = from_index(short.targets, copy[_FIRST])
        entries = from_index(all_entries, copy[_FIRST])
        length = 0
        for at in range(copy[_LENGTH]):
            target = targets[at]
            entry = entries[at]
            targets[length] = target
            entries[length] = entry
            length += entry > floors[target]  # A hot loop: write always, and keep by counting.
        copy[_LENGTH] = length
        copy[_COPY_VERSION] = counters[VERSION]
    return copy[_FIRST], copy[_LENGTH]
