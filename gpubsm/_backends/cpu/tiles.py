"""Facility location on similarities that are computed, reduced and dropped within the cache.

BLAS would write every tile out and leave its cores idle during the reduction.

The targets' features are packed into panels. The innermost loop keeps the sums of a few items and
one panel in registers. Those entries fill a tile of one block of items by one span of targets,
from which every run takes its gains. A thread's task is some blocks by one chunk of the spans.
"""

import functools
import hashlib
from pathlib import Path
from typing import Any, cast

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
from gpubsm._matrices import metrics
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.curves import MAX
from gpubsm._models.states import Columns, States
from gpubsm._support.clock import Clock
from gpubsm._support.machine import slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Floats, Ints

# The sums of _ROWS items by _VECTORS vectors of targets fill three quarters of the registers.
_ROWS = 6
_VECTORS = VECTOR_BYTES // 16
_VECTORS_PER_CACHE_LINE = 64 // VECTOR_BYTES
_BLOCK_ROWS = 8 * _ROWS  # A tile of so many rows by SPAN targets stays in the L2 cache.

# The chunks' sums are added in order, whichever thread made them. Each takes memory for that,
_MOST_CHUNKS = 16  # so there are only this many,
_LEAST_CHUNK_SPANS = 4  # and none is so short that its call costs much.

_SWEEP_ROWS = 64 * _BLOCK_ROWS  # A sweep holds the chunks' sums for so many items at once.
_CALL_WORK = 1e7  # One call of the kernel does about this much work, if there are enough items.
_TASK_WORK = 2e6  # Calls with less than this are grouped, so that a task is worth handing out.
_RUNS_PER_WORK = 8  # The gains of a cell under so many states take one unit of work.

# The places in the table that describes a matrix to the kernel.
_ITEM_FEATURES, _PANELS, _N_FEATURES, _N_TARGETS, _WEIGHTS, _SCALE = range(6)

# The formulas are compiled into the kernel, so an edit to them must give it new cache files.
_METRICS_DIGEST = hashlib.sha256(Path(metrics.__file__).read_bytes()).hexdigest()[:8]

_I64 = ir.IntType(64)


def _emit_sums(
    xp: Emitter, metric: metrics.Metric, rows: list[Any], panel: Any, n_features: Any
) -> list[list[Any]]:
    """Emit the loop over the features. Return for each row its _VECTORS vectors of sums."""
    builder = xp.builder
    real = xp.type.element
    sums = [
        [cgutils.alloca_once_value(builder, xp.operand(0)) for _ in range(_VECTORS)] for _ in rows
    ]
    panel_width = _I64(_VECTORS * xp.width)
    panel_size = builder.mul(n_features, panel_width)
    with cgutils.for_range(builder, n_features) as loop:
        feature = loop.index
        line = builder.gep(panel, [builder.mul(feature, panel_width)])
        ys = [xp.load(line, _I64(vector * xp.width), real) for vector in range(_VECTORS)]
        for vector in range(0, _VECTORS, _VECTORS_PER_CACHE_LINE):
            in_next_panel = builder.add(panel_size, _I64(vector * xp.width))
            emit_prefetch(builder, builder.gep(line, [in_next_panel]), level=2)
        for row, row_sums in zip(rows, sums, strict=True):
            x = xp.wrap(xp.splat(builder.load(builder.gep(row, [feature]))))
            for y, total in zip(ys, row_sums, strict=True):
                first, second = metric.function_of.factors(x, y)
                before = xp.wrap(builder.load(total))
                builder.store(xp.multiply_add(first, second, before).ir, total)
    return [[xp.wrap(builder.load(total)) for total in row_sums] for row_sums in sums]


@intrinsic(prefer_literal=True)
def _panel_entries(
    _: Any, name: Any, rows: Any, panel: Any, n_features: Any, scale: Any, out: Any
) -> Any:
    """Write the entries of `rows` for one panel of targets to `out`, with the rows SPAN apart."""
    metric = metrics.metric_named(name.literal_value)
    signature = types.void(name, rows, panel, types.int64, out.dtype, out)
    dtype = out.dtype

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        _name, rows, panel, n_features, scale, out = values
        xp = Emitter(builder, context.get_value_type(dtype))
        sums = _emit_sums(xp, metric, cgutils.unpack_tuple(builder, rows), panel, n_features)
        scales = xp.wrap(xp.splat(scale))
        for row, row_sums in enumerate(sums):
            for vector, total in enumerate(row_sums):
                # No state is below 0 where an entry must not be, so nothing needs clipping.
                entry = metric.entry(xp, total, scales)
                place = builder.gep(out, [_I64(row * SPAN + vector * xp.width)])
                builder.store(entry.ir, builder.bitcast(place, xp.type.as_pointer()), align=1)
        return context.get_dummy_value()

    return signature, emit


def _panel_width(dtype: np.dtype[Any]) -> int:
    """Return the number of targets in a panel."""
    return _VECTORS * VECTOR_BYTES // dtype.itemsize


@functools.cache
def tile_kernel(metric: str, real_name: str) -> Compiled:
    """Return the kernel of a declared metric and a dtype. It is compiled at first use."""
    real = np.dtype(real_name).type
    panel_width = _panel_width(np.dtype(real_name))
    rule = MAX.name

    def tile_gains(
        table: int,
        states: int,
        runs: int,
        n_runs: int,
        items: int,
        n_items: int,
        first_target: int,
        end_target: int,
        tile: int,
        out: int,
        out_stride: int,
    ) -> None:
        # It adds the items' gains over these targets to `out`, which has a row for each run.
        # With no `out`, it adds the one item to the runs' states instead.
        matrix = pointer(table, np.int64, 0)
        features = matrix[_ITEM_FEATURES]
        panels = matrix[_PANELS]
        n_features = matrix[_N_FEATURES]
        n_targets = matrix[_N_TARGETS]
        scale = pointer(matrix[_SCALE], real, 0)[0]
        for start in range(0, n_items, _BLOCK_ROWS):
            block = pointer(items, np.int64, start)
            n_rows = min(_BLOCK_ROWS, n_items - start)
            last = n_rows - 1
            for low in range(first_target, end_target, SPAN):
                length = min(SPAN, end_target - low)

                # Fill the tile.
                for column in range(0, length, panel_width):
                    panel = pointer(panels, real, (low + column) * n_features)
                    for row in range(0, n_rows, _ROWS):
                        # A tuple has _ROWS rows, so at the end the last one is repeated.
                        rows = (
                            pointer(features, real, block[row] * n_features),
                            pointer(features, real, block[min(row + 1, last)] * n_features),
                            pointer(features, real, block[min(row + 2, last)] * n_features),
                            pointer(features, real, block[min(row + 3, last)] * n_features),
                            pointer(features, real, block[min(row + 4, last)] * n_features),
                            pointer(features, real, block[min(row + 5, last)] * n_features),
                        )
                        corner = pointer(tile, real, row * SPAN + column)
                        _panel_entries(metric, rows, panel, n_features, scale, corner)

                # Let each run read it.
                for place in range(n_runs):
                    run = pointer(runs, np.int64, place)[0]
                    state = pointer(states, real, run * n_targets + low)
                    if out:
                        gains = pointer(out, np.float64, place * out_stride + start)
                        weights = pointer(matrix[_WEIGHTS], real, low)
                        for row in range(n_rows):
                            entries = (pointer(tile, real, row * SPAN),)
                            gains[row] += span_gains(rule, entries, (state,), weights, 0, length)[0]
                    else:
                        added = pointer(tile, real, 0)
                        for target in range(length):
                            state[target] = max(state[target], added[target])

    return Compiled(tile_gains, f"{metric}_{real_name}_{_METRICS_DIGEST}")


def packed_targets(matrix: Similarities) -> Array:
    """Return the targets' features in the order (panel, feature, target of the panel).

    The kernel then reads each panel in one stream.
    """
    n_targets, n_features = matrix.targets.shape
    width = _panel_width(matrix.dtype)
    padded = np.pad(matrix.targets, [(0, -n_targets % width), (0, 0)])
    panels = padded.reshape(len(padded) // width, width, n_features)
    return aligned_copy(panels.transpose(0, 2, 1).ravel())


class CompiledTileStates(States):
    """Each run's best entry for each target, with gains from the tile kernel."""

    round_size = 24  # A round reads every target's features, however few rows it has.

    def __init__(
        self, columns: Columns, panels: Array, n_runs: int, threads: int, clock: Clock
    ) -> None:
        matrix = cast(Similarities, columns.matrix)
        n_targets = matrix.shape[1]
        self.matrix = matrix
        self.threads = threads
        self.clock = clock
        self.states = aligned_copy(columns.state, n_runs)

        # The table has only the addresses of these three, so they must be kept alive.
        self.panels = panels
        self.weights = aligned_copy(columns.weights)
        self.scale = np.array([matrix.measure.scale], matrix.dtype)
        self.table = np.empty(_SCALE + 1, np.int64)
        self.table[_ITEM_FEATURES] = address(matrix.items)
        self.table[_PANELS] = address(self.panels)
        self.table[_N_FEATURES] = matrix.items.shape[1]
        self.table[_N_TARGETS] = n_targets
        self.table[_WEIGHTS] = address(self.weights)
        self.table[_SCALE] = address(self.scale)

        self.kernel = tile_kernel(matrix.measure.metric, matrix.dtype.name).load(clock).ctypes
        chunk_spans = _LEAST_CHUNK_SPANS + n_targets // SPAN // _MOST_CHUNKS
        self.chunks = list(slices(n_targets, chunk_spans * SPAN))

    def add(self, runs: Ints, items: Ints) -> None:
        for pair in slices(len(items), 1):
            self._run_kernel(runs[pair], items[pair], None)

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        gains = np.empty((len(runs), len(items)))
        for part in slices(len(items), _SWEEP_ROWS):
            by_chunk = np.zeros((len(self.chunks), len(runs), part.stop - part.start))
            self._run_kernel(runs, items[part], by_chunk)
            gains[:, part] = by_chunk.sum(axis=0)
            self.clock.check()
        return gains

    def _run_kernel(self, runs: Ints, items: Ints, out: Floats | None) -> None:
        """Add the gains to `out[chunk, run, item]`. Without `out`, add one item to one run."""
        runs = indices(runs)
        items = indices(items)
        row_work = 1 + self.matrix.shape[1] * (self.matrix.cell_work + len(runs) / _RUNS_PER_WORK)
        blocks_per_call = int(1 + _CALL_WORK * len(self.chunks) / row_work / _BLOCK_ROWS)
        calls = [
            (part, chunk)
            for part in slices(len(items), blocks_per_call * _BLOCK_ROWS)
            for chunk in range(len(self.chunks))
        ]
        # Taking an address is slow beside a short call, so the calls compute theirs from these.
        table_address = address(self.table)
        states_address = address(self.states)
        runs_address = address(runs)
        items_address = address(items)
        out_address = address(out)

        def serve(task: slice) -> None:
            tile = aligned_empty((_BLOCK_ROWS, SPAN), self.states.dtype)
            tile_address = address(tile)
            for part, chunk in calls[task]:
                gains_address = 0
                if out is not None:
                    first_gain = chunk * len(runs) * len(items) + part.start
                    gains_address = out_address + first_gain * out.itemsize
                self.kernel(
                    table_address,
                    states_address,
                    runs_address,
                    len(runs),
                    items_address + part.start * items.itemsize,
                    part.stop - part.start,
                    self.chunks[chunk].start,
                    self.chunks[chunk].stop,
                    tile_address,
                    gains_address,
                    len(items),
                )

        work = max(len(items), _ROWS) * row_work  # Fewer items take as long as _ROWS do.
        calls_per_task = int(1 + len(calls) * _TASK_WORK / work)
        tasks = list(slices(len(calls), calls_per_task))
        ThreadPool(self.clock, self.threads).map(serve, tasks, reports=False)
