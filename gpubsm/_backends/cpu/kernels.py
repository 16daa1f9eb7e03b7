"""The C functions of one rule, layout and dtype. Every argument is an int64 or an address.

`table` points to (entries, offsets, targets, weights, n_targets). `states` is (runs, n_targets).
`runs` may be 0, which stands for the first state throughout.
"""

import functools
from dataclasses import dataclass

import numpy as np

from gpubsm._backends.cpu.intrinsics import pointer, prefetch
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.cpu.vector import cell, span_gains
from gpubsm._models.curves import RULES

# Four states and the weights of one span stay in the L1 cache while rows stream past.
# It also limits how many cells are added in float32 before the sum moves to float64.
SPAN = 1024
TILE = 4
_TILE_ROWS = 32


@dataclass(frozen=True)
class Kernels:
    gains: Compiled  # (table, states, runs, items, count, out): out[p] for the pair p.
    add: Compiled  # (table, states, runs, items, count)
    sweep: Compiled | None  # (table, states, runs, n_runs, items, count, out, stride): all pairs.


@functools.cache
def kernels_for(rule: str, sparse: bool, entry_name: str, real_name: str) -> Kernels:
    entry, real = np.dtype(entry_name).type, np.dtype(real_name).type
    entry_bytes = np.dtype(entry_name).itemsize
    weighted = RULES[rule].weighted
    pattern = not weighted  # Sparse coverage stores no entries.

    def dense_gains(table: int, states: int, runs: int, items: int, count: int, out: int) -> None:
        layout = pointer(table, np.int64, 0)
        width, weights = layout[4], pointer(layout[3], real, 0)
        item_list, gains = pointer(items, np.int64, 0), pointer(out, np.float64, 0)
        pair = 0
        while pair < count:
            if width * entry_bytes <= 2048 and pair + 5 < count:
                # Rows this short are over before the hardware's prefetcher notices them.
                for ahead in range(pair + 4, pair + 6):
                    start = layout[0] + item_list[ahead] * width * entry_bytes
                    for line in range(0, width * entry_bytes, 64):
                        prefetch(start + line)
            run = pointer(runs, np.int64, pair)[0] if runs else 0
            state = (pointer(states, real, run * width),)
            row = pointer(layout[0], entry, item_list[pair] * width)
            first = second = 0.0
            if pair + 1 < count and (not runs or pointer(runs, np.int64, pair)[1] == run):
                # Two rows at once keep more reads from memory in flight.
                rows = row, pointer(layout[0], entry, item_list[pair + 1] * width)
                for low in range(0, width, SPAN):
                    sums = span_gains(rule, rows, state, weights, low, min(low + SPAN, width))
                    first, second = first + sums[0], second + sums[1]
                gains[pair], gains[pair + 1] = first, second
                pair += 2
            else:
                for low in range(0, width, SPAN):
                    high = min(low + SPAN, width)
                    first += span_gains(rule, (row,), state, weights, low, high)[0]
                gains[pair] = first
                pair += 1

    def dense_sweep(
        table: int, states: int, runs: int, n_runs: int, items: int, count: int, out: int,
        stride: int,
    ) -> None:  # fmt: skip
        # Both counts are multiples of TILE, and `out` starts at 0.
        layout = pointer(table, np.int64, 0)
        width, weights = layout[4], pointer(layout[3], real, 0)
        gains = pointer(out, np.float64, 0)
        for block in range(0, count, _TILE_ROWS):
            for low in range(0, width, SPAN):
                for first_run in range(0, n_runs, TILE):
                    run = pointer(runs, np.int64, first_run)
                    four_states = (
                        pointer(states, real, run[0] * width),
                        pointer(states, real, run[1] * width),
                        pointer(states, real, run[2] * width),
                        pointer(states, real, run[3] * width),
                    )
                    for first in range(block, min(block + _TILE_ROWS, count), TILE):
                        item = pointer(items, np.int64, first)
                        rows = (
                            pointer(layout[0], entry, item[0] * width),
                            pointer(layout[0], entry, item[1] * width),
                            pointer(layout[0], entry, item[2] * width),
                            pointer(layout[0], entry, item[3] * width),
                        )
                        high = min(low + SPAN, width)
                        sums = span_gains(rule, rows, four_states, weights, low, high)
                        for at in range(TILE * TILE):
                            gains[(first_run + at // TILE) * stride + first + at % TILE] += sums[at]

    def dense_add(table: int, states: int, runs: int, items: int, count: int) -> None:
        layout = pointer(table, np.int64, 0)
        width = layout[4]
        for pair in range(count):
            state = pointer(states, real, pointer(runs, np.int64, pair)[0] * width if runs else 0)
            row = pointer(layout[0], entry, pointer(items, np.int64, pair)[0] * width)
            for target in range(width):
                state[target] = cell(rule, "update", row[target], state[target])

    def sparse_gains(table: int, states: int, runs: int, items: int, count: int, out: int) -> None:
        layout = pointer(table, np.int64, 0)
        entries, offsets = pointer(layout[0], entry, 0), pointer(layout[1], np.int64, 0)
        targets, weights = pointer(layout[2], np.uint32, 0), pointer(layout[3], real, 0)
        item_list = pointer(items, np.int64, 0)
        for pair in range(count):
            if pair + 8 < count:
                prefetch(layout[1] + 8 * item_list[pair + 8])
                ahead = layout[2] + 4 * offsets[item_list[pair + 3]]
                prefetch(ahead)
                prefetch(ahead + 64)
            run = pointer(runs, np.int64, pair)[0] if runs else 0
            state, item, total = pointer(states, real, run * layout[4]), item_list[pair], 0.0
            for place in range(offsets[item], offsets[item + 1]):
                target = targets[place]
                gain = cell(rule, "gain", 1 if pattern else entries[place], state[target])
                total += gain * weights[target] if weighted else gain
            pointer(out, np.float64, pair)[0] = total

    def sparse_add(table: int, states: int, runs: int, items: int, count: int) -> None:
        layout = pointer(table, np.int64, 0)
        entries, offsets = pointer(layout[0], entry, 0), pointer(layout[1], np.int64, 0)
        targets = pointer(layout[2], np.uint32, 0)
        for pair in range(count):
            run = pointer(runs, np.int64, pair)[0] if runs else 0
            state, item = pointer(states, real, run * layout[4]), pointer(items, np.int64, pair)[0]
            for place in range(offsets[item], offsets[item + 1]):
                target = targets[place]
                state[target] = cell(
                    rule, "update", 1 if pattern else entries[place], state[target]
                )

    compiled = functools.partial(Compiled, variant=f"{rule}_{entry_name}_{real_name}")
    if sparse:
        return Kernels(compiled(sparse_gains), compiled(sparse_add), None)
    return Kernels(compiled(dense_gains), compiled(dense_add), compiled(dense_sweep))
