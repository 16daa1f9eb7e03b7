"""Facility location on similarities that are computed, reduced and dropped within the cache.

BLAS would write every tile out and leave its cores idle during the reduction.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpubsm._backends.cpu.intrinsics import emit_prefetch, pointer
from gpubsm._backends.cpu.kernels import SPAN
from gpubsm._backends.cpu.native import Compiled, address, aligned_copy, aligned_empty, indices
from gpubsm._backends.cpu.target import VECTOR_BYTES
from gpubsm._backends.cpu.vector import Emitter, span_gains
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.states import Columns, States
from gpubsm._support.clock import Clock
from gpubsm._support.machine import slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Floats, Ints

# A patch of _ROWS items by _VECTORS vectors of targets fills three quarters of the registers.
_ROWS, _VECTORS = 6, VECTOR_BYTES // 16
_BLOCK_ROWS = 48
_MOST_CHUNKS = 16  # Of the targets. Their sums are added in order, whichever thread made them.
_TASK_WORK = 1e7

_I64 = ir.IntType(64)


@intrinsic(prefer_literal=True)
def _patch(_: Any, metric: Any, rows: Any, panel: Any, depth: Any, scale: Any, out: Any) -> Any:
    """Write the similarities of `rows` and one panel of targets to `out`, SPAN apart."""
    name = metric.literal_value

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        real = context.get_value_type(out.dtype)
        xp = Emitter(builder, real)
        starts = cgutils.unpack_tuple(builder, values[1])
        sums = [
            [cgutils.alloca_once_value(builder, xp.operand(0)) for _ in range(_VECTORS)]
            for _ in starts
        ]
        panel_size = builder.mul(values[3], _I64(_VECTORS * xp.width))
        with cgutils.for_range(builder, values[3]) as loop:
            line = builder.gep(values[2], [builder.mul(loop.index, _I64(_VECTORS * xp.width))])
            targets = [xp.load(line, _I64(vector * xp.width), real) for vector in range(_VECTORS)]
            for vector in range(0, _VECTORS, 64 // VECTOR_BYTES):  # This line of the next panel.
                ahead = builder.add(panel_size, _I64(vector * xp.width))
                emit_prefetch(builder, builder.gep(line, [ahead]), level=2)
            for start, row_sums in zip(starts, sums, strict=True):
                x = xp.wrap(xp.splat(builder.load(builder.gep(start, [loop.index]))))
                for y, total in zip(targets, row_sums, strict=True):
                    a, b = [x - y] * 2 if name in ("rbf", "euclidean") else [x, y]
                    builder.store(xp.multiply_add(a, b, xp.wrap(builder.load(total))).ir, total)
        factor = xp.wrap(xp.splat(values[4]))
        for row, row_sums in enumerate(sums):
            for vector, total in enumerate(row_sums):
                # No state is below 0 where an entry must not be, so nothing needs clipping.
                entry = xp.wrap(builder.load(total))
                if name == "rbf":
                    entry = xp.decay(entry * factor)
                elif name == "euclidean":
                    entry = factor - xp.sqrt(entry)
                place = builder.gep(values[5], [_I64(row * SPAN + vector * xp.width)])
                builder.store(entry.ir, builder.bitcast(place, xp.type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(metric, rows, panel, types.int64, out.dtype, out), emit


def _panel_width(dtype: np.dtype[Any]) -> int:
    return _VECTORS * VECTOR_BYTES // dtype.itemsize


@functools.cache
def tile_kernel(metric: str, real_name: str) -> Compiled:
    real = np.dtype(real_name).type
    panel_width = _panel_width(np.dtype(real_name))

    def tile_gains(
        table: int, states: int, runs: int, n_runs: int, items: int, count: int,
        first: int, last: int, scratch: int, out: int, stride: int,
    ) -> None:  # fmt: skip
        # Over the targets [first, last). With no `out`, it adds the one item to the run instead.
        layout = pointer(table, np.int64, 0)
        features, panels, depth, width = layout[0], layout[1], layout[2], layout[3]
        scale = pointer(layout[5], real, 0)[0]
        for block in range(0, count, _BLOCK_ROWS):
            size, item = min(_BLOCK_ROWS, count - block), pointer(items, np.int64, block)
            for low in range(first, last, SPAN):
                length = min(SPAN, last - low)
                for column in range(0, length, panel_width):
                    panel = pointer(panels, real, (low + column) * depth)
                    for row in range(0, size, _ROWS):
                        rows = (
                            pointer(features, real, item[row] * depth),
                            pointer(features, real, item[min(row + 1, size - 1)] * depth),
                            pointer(features, real, item[min(row + 2, size - 1)] * depth),
                            pointer(features, real, item[min(row + 3, size - 1)] * depth),
                            pointer(features, real, item[min(row + 4, size - 1)] * depth),
                            pointer(features, real, item[min(row + 5, size - 1)] * depth),
                        )
                        corner = pointer(scratch, real, row * SPAN + column)
                        _patch(metric, rows, panel, depth, scale, corner)
                for run in range(n_runs):
                    state = pointer(states, real, pointer(runs, np.int64, run)[0] * width + low)
                    if not out:
                        for target in range(length):
                            state[target] = max(state[target], pointer(scratch, real, target)[0])
                        continue
                    gains, span = (
                        pointer(out, np.float64, run * stride + block),
                        pointer(layout[4], real, low),
                    )
                    for row in range(size):
                        entries = (pointer(scratch, real, row * SPAN),)
                        gains[row] += span_gains("Max", entries, (state,), span, 0, length)[0]

    return Compiled(tile_gains, f"{metric}_{real_name}")


def packed_targets(matrix: Similarities) -> Array:
    """(panels, features, targets of a panel), so that a patch reads its targets in one stream."""
    n_targets, depth = matrix.targets.shape
    width = _panel_width(matrix.dtype)
    padded = np.pad(matrix.targets, [(0, -n_targets % width), (0, 0)])
    return aligned_copy(
        padded.reshape(len(padded) // width, width, depth).transpose(0, 2, 1).ravel()
    )


class CompiledTileStates(States):
    round_size = 24  # A round reads every target's features, however few rows it has.

    def __init__(
        self, columns: Columns, panels: Array, n_runs: int, threads: int, clock: Clock
    ) -> None:
        assert isinstance(columns.matrix, Similarities)
        self.matrix = matrix = columns.matrix
        self.threads, self.clock = threads, clock
        self.states = aligned_copy(columns.state, n_runs)
        self.held = (
            panels,
            aligned_copy(columns.weights),
            np.array([matrix.measure.scale], matrix.dtype),
        )
        sizes = matrix.items.shape[1], matrix.shape[1]
        self.table = np.array(
            [address(matrix.items), address(panels), *sizes, *map(address, self.held[1:])]
        )
        self.kernel = tile_kernel(matrix.measure.metric, matrix.dtype.name).load(clock).ctypes
        self.chunks = list(
            slices(matrix.shape[1], SPAN * (4 + matrix.shape[1] // SPAN // _MOST_CHUNKS))
        )

    def add(self, runs: Ints, items: Ints) -> None:
        for pair in range(len(items)):
            self._for_tiles(runs[pair : pair + 1], items[pair : pair + 1], None)

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        gains = np.empty((len(runs), len(items)))
        for part in slices(len(items), 64 * _BLOCK_ROWS):
            by_chunk = np.zeros((len(self.chunks), len(runs), part.stop - part.start))
            self._for_tiles(runs, items[part], by_chunk)
            gains[:, part] = by_chunk.sum(axis=0)
            self.clock.check()
        return gains

    def _for_tiles(self, runs: Ints, items: Ints, out: Floats | None) -> None:
        runs, items = indices(runs), indices(items)
        head = address(self.table), address(self.states), address(runs), len(runs)
        row_work = 1 + self.matrix.shape[1] * (self.matrix.cell_work + len(runs) / 8)
        blocks = int(1 + _TASK_WORK * len(self.chunks) / row_work / _BLOCK_ROWS)
        tasks = [
            (part, chunk)
            for part in slices(len(items), blocks * _BLOCK_ROWS)
            for chunk in range(len(self.chunks))
        ]

        first_item, first_sum = address(items), address(out)

        def work(some: slice) -> None:
            scratch = aligned_empty((_BLOCK_ROWS, SPAN), self.states.dtype)
            space = address(scratch)
            for part, chunk in tasks[some]:
                rows, targets = (
                    (first_item + 8 * part.start, part.stop - part.start),
                    self.chunks[chunk],
                )
                sums = first_sum and first_sum + 8 * (chunk * len(runs) * len(items) + part.start)
                self.kernel(*head, *rows, targets.start, targets.stop, space, sums, len(items))

        size = int(1 + len(tasks) * 2e6 / (max(len(items), _ROWS) * row_work))
        ThreadPool(self.clock, self.threads).map(
            work, list(slices(len(tasks), size)), reports=False
        )
