"""The gain kernels: small C functions, compiled for each rule, layout and dtype.

Their arguments have the same names throughout:

    matrix    a `MatrixRecord`
    states    (runs, targets), in the variant's `state_dtype`
    runs      the rows of `states` to use; a null pointer stands for the first state throughout
    items     the rows of the matrix to use
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import (
    address_of,
    from_index,
    helper,
    pointer,
    prefetch,
    view_as,
)
from gpubsm._backends.cpu.native import Compiled, address, aligned_copy
from gpubsm._backends.cpu.records import Bytes, Indices, packed
from gpubsm._backends.cpu.target import CACHE_LINE_BYTES
from gpubsm._backends.cpu.vector import cell, span_gains
from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._models.curves import RULES
from gpubsm._models.states import Columns
from gpubsm._support.types import Floats, Ints

# The targets that are summed in one go. Four states and the weights of one span stay in the L1
# cache while rows stream past. It also limits how many cells are added in float32 before the sum
# moves to float64.
SPAN = 1024
# A sweep computes the gains of TILE rows under TILE states at once. `dense_sweep` spells them out.
TILE = 4
# A sweep takes this many rows through all states before it moves on, so that they stay in cache.
SWEEP_ROWS = 32

# Dense rows up to this size are over before the hardware's prefetcher notices them.
_SHORT_ROW_BYTES = 2048
# How many rows ahead the kernels prefetch. A sparse row's offset must arrive before its targets.
_DENSE_ROWS_AHEAD = 4
_OFFSETS_AHEAD = 8
_TARGETS_AHEAD = 3


class Variant(NamedTuple):
    """All that a kernel is compiled for. The rule and the dtypes are given by their names."""

    rule: str
    sparse: bool
    entry_dtype: str
    state_dtype: str  # Also that of the weights.

    @property
    def entries_are_ones(self) -> bool:
        """Whether the matrix is only a pattern. Sparse coverage stores no entries."""
        return self.sparse and not RULES[self.rule].weighted

    def compiled(self, function: object) -> Compiled:
        """Return a closure over this variant as a compiled function."""
        return Compiled(function, f"{self.rule}_{self.entry_dtype}_{self.state_dtype}")


class MatrixRecord(NamedTuple):
    """A stored matrix and its targets' weights, as compiled code reads them."""

    entries: int  # Their address, or 0 if there are none.
    offsets: Ints  # This and `targets` are those of CSR, and are empty for a dense matrix.
    targets: Indices
    weights: Bytes
    n_items: int
    n_targets: int


@dataclass(frozen=True)
class Kernels:
    """The kernels of one variant."""

    # (matrix, states, runs, items, count, out): out[p] is the gain of items[p] in runs[p].
    gains: Compiled
    # (matrix, states, runs, items, count): add items[p] to runs[p].
    add: Compiled
    # (matrix, states, runs, n_runs, items, count, out, stride): add the gain of items[i] in runs[r]
    # to out[r * stride + i]. Both counts are multiples of TILE. A sparse matrix has no such kernel.
    sweep: Compiled | None


class KernelMatrix:
    """A matrix on the host, with the kernels that run the columns' rule over it."""

    def __init__(self, columns: Columns, matrix: Dense | Sparse) -> None:
        self.columns = columns
        self.matrix = matrix
        self.variant = Variant(
            rule=columns.rule.name,
            sparse=matrix.sparse,
            entry_dtype=matrix.dtype.name,
            state_dtype=columns.state.dtype.name,
        )
        self.kernels = kernels_for(self.variant)

        offsets = np.empty(0, np.int64)
        targets = np.empty(0, np.uint32)
        if isinstance(matrix, Sparse):
            offsets = matrix.offsets
            targets = matrix.targets.view(np.uint32)
        self.record = MatrixRecord(
            entries=address(matrix.entries),
            offsets=offsets,
            targets=targets,
            weights=aligned_copy(columns.weights).view(np.uint8),
            n_items=matrix.shape[0],
            n_targets=matrix.shape[1],
        )

    @functools.cached_property
    def packed_record(self) -> bytes:
        """The record as an argument of a kernel, packed once for many calls."""
        return packed(self.record)


@functools.cache
def kernels_for(variant: Variant) -> Kernels:
    """Return a variant's kernels. Each is compiled when it is first loaded."""
    if variant.sparse:
        return Kernels(gains=_sparse_gains(variant), add=_sparse_add(variant), sweep=None)
    return Kernels(
        gains=_dense_gains(variant), add=_dense_add(variant), sweep=_dense_sweep(variant)
    )


@helper
def _run_of(runs: Ints, pair: int) -> int:
    return runs[pair] if address_of(runs) else 0


# Each function below returns one kernel. Numba takes the variables that a kernel closes over as
# constants, and drops the branches that they rule out.


def _dense_gains(variant: Variant) -> Compiled:
    rule = variant.rule
    entry_type = np.dtype(variant.entry_dtype).type
    entry_bytes = np.dtype(variant.entry_dtype).itemsize
    real = np.dtype(variant.state_dtype).type

    def dense_gains(
        matrix: MatrixRecord, states: int, runs: Ints, items: Ints, count: int, out: Floats
    ) -> None:
        width = matrix.n_targets
        weights = view_as(matrix.weights, real)
        row_bytes = width * entry_bytes
        pair = np.int64(0)
        while pair < count:
            ahead = pair + _DENSE_ROWS_AHEAD
            if row_bytes <= _SHORT_ROW_BYTES and ahead + 1 < count:
                for later in range(ahead, ahead + 2):
                    row_start = matrix.entries + items[later] * row_bytes
                    for line in range(0, row_bytes, CACHE_LINE_BYTES):
                        prefetch(row_start + line)

            run = _run_of(runs, pair)
            state = pointer(states, real, run * width)
            row = pointer(matrix.entries, entry_type, items[pair] * width)
            gain = 0.0
            if pair + 1 < count and _run_of(runs, pair + 1) == run:
                # Two rows at once keep more reads from memory in flight.
                next_row = pointer(matrix.entries, entry_type, items[pair + 1] * width)
                next_gain = 0.0
                for low in range(0, width, SPAN):
                    high = min(low + SPAN, width)
                    sums = span_gains(rule, (row, next_row), (state,), weights, low, high)
                    gain += sums[0]
                    next_gain += sums[1]
                out[pair] = gain
                out[pair + 1] = next_gain
                pair += 2
            else:
                for low in range(0, width, SPAN):
                    high = min(low + SPAN, width)
                    gain += span_gains(rule, (row,), (state,), weights, low, high)[0]
                out[pair] = gain
                pair += 1

    return variant.compiled(dense_gains)


def _dense_sweep(variant: Variant) -> Compiled:
    rule = variant.rule
    entry_type = np.dtype(variant.entry_dtype).type
    real = np.dtype(variant.state_dtype).type

    def dense_sweep(
        matrix: MatrixRecord,
        states: int,
        runs: Ints,
        n_runs: int,
        items: Ints,
        count: int,
        out: Floats,
        stride: int,
    ) -> None:
        width = matrix.n_targets
        weights = view_as(matrix.weights, real)
        for block_start in range(0, count, SWEEP_ROWS):
            block_end = min(block_start + SWEEP_ROWS, count)
            for low in range(0, width, SPAN):
                high = min(low + SPAN, width)
                for first_run in range(0, n_runs, TILE):
                    tile_states = (
                        pointer(states, real, runs[first_run] * width),
                        pointer(states, real, runs[first_run + 1] * width),
                        pointer(states, real, runs[first_run + 2] * width),
                        pointer(states, real, runs[first_run + 3] * width),
                    )
                    for first_row in range(block_start, block_end, TILE):
                        tile_rows = (
                            pointer(matrix.entries, entry_type, items[first_row] * width),
                            pointer(matrix.entries, entry_type, items[first_row + 1] * width),
                            pointer(matrix.entries, entry_type, items[first_row + 2] * width),
                            pointer(matrix.entries, entry_type, items[first_row + 3] * width),
                        )
                        sums = span_gains(rule, tile_rows, tile_states, weights, low, high)
                        for at in range(TILE * TILE):
                            run = first_run + at // TILE
                            row = first_row + at % TILE
                            out[run * stride + row] += sums[at]

    return variant.compiled(dense_sweep)


def _dense_add(variant: Variant) -> Compiled:
    rule = variant.rule
    entry_type = np.dtype(variant.entry_dtype).type
    real = np.dtype(variant.state_dtype).type

    def dense_add(matrix: MatrixRecord, states: int, runs: Ints, items: Ints, count: int) -> None:
        width = matrix.n_targets
        for pair in range(count):
            state = pointer(states, real, _run_of(runs, pair) * width)
            row = pointer(matrix.entries, entry_type, items[pair] * width)
            for target in range(width):
                state[target] = cell(rule, "update", row[target], state[target])

    return variant.compiled(dense_add)


def _sparse_gains(variant: Variant) -> Compiled:
    rule = variant.rule
    weighted = RULES[rule].weighted
    entries_are_ones = variant.entries_are_ones
    entry_type = np.dtype(variant.entry_dtype).type
    real = np.dtype(variant.state_dtype).type

    def sparse_gains(
        matrix: MatrixRecord, states: int, runs: Ints, items: Ints, count: int, out: Floats
    ) -> None:
        offsets = matrix.offsets
        targets = matrix.targets
        entries = pointer(matrix.entries, entry_type, 0)
        weights = view_as(matrix.weights, real)
        n_targets = matrix.n_targets
        for pair in range(count):
            if pair + _OFFSETS_AHEAD < count:
                prefetch(address_of(from_index(offsets, items[pair + _OFFSETS_AHEAD])))
                later_offset = offsets[items[pair + _TARGETS_AHEAD]]
                later_targets = address_of(from_index(targets, later_offset))
                prefetch(later_targets)
                prefetch(later_targets + CACHE_LINE_BYTES)

            state = pointer(states, real, _run_of(runs, pair) * n_targets)
            item = items[pair]
            total = 0.0
            for at in range(offsets[item], offsets[item + 1]):
                target = targets[at]
                entry = 1 if entries_are_ones else entries[at]
                gain = cell(rule, "gain", entry, state[target])
                total += gain * weights[target] if weighted else gain
            out[pair] = total

    return variant.compiled(sparse_gains)


def _sparse_add(variant: Variant) -> Compiled:
    rule = variant.rule
    entries_are_ones = variant.entries_are_ones
    entry_type = np.dtype(variant.entry_dtype).type
    real = np.dtype(variant.state_dtype).type

    def sparse_add(matrix: MatrixRecord, states: int, runs: Ints, items: Ints, count: int) -> None:
        offsets = matrix.offsets
        targets = matrix.targets
        entries = pointer(matrix.entries, entry_type, 0)
        for pair in range(count):
            state = pointer(states, real, _run_of(runs, pair) * matrix.n_targets)
            item = items[pair]
            for at in range(offsets[item], offsets[item + 1]):
                target = targets[at]
                entry = 1 if entries_are_ones else entries[at]
                state[target] = cell(rule, "update", entry, state[target])

    return variant.compiled(sparse_add)
