"""States on the device, for the bounds and for objectives whose steps the host drives."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpubsm._backends.cuda.device import Device
from gpubsm._backends.cuda.launch import WARPS, WIDE, Job, all_gains
from gpubsm._backends.cuda.sources import SimilarityVariant, Variant
from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._matrices.measures import Measure
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.curves import COVER
from gpubsm._models.states import Columns, States, Workspace
from gpubsm._support.machine import slices
from gpubsm._support.types import Floats, Ints

CELLS_AT_ONCE = 1 << 35  # Between two looks at the clock.
_TILE_BYTES = 1 << 28
_PATCH = 64


def variant_of(columns: Columns) -> Variant:
    sparse, entry = isinstance(columns.matrix, Sparse), columns.matrix.dtype.name
    if columns.rule is COVER and entry == "float32":  # By its bits, as a denormal would be flushed.
        entry = "int32"
    return Variant(columns.rule.name, sparse, entry, columns.state.dtype.name)


def on_gpu(matrix: Any, workspace: Workspace, device: Device) -> list[Any]:
    """A matrix's arrays, uploaded once."""
    if isinstance(matrix, Sparse):
        arrays = [matrix.entries, matrix.offsets, matrix.targets]
    else:
        arrays = [matrix.items, matrix.targets] if matrix.computed else [matrix.entries, None, None]
    return workspace.keep(matrix, lambda: [device.upload(array) for array in arrays])


def similarities(device: Device, measure: Measure, features: Any, items: Any, targets: Any) -> Any:
    """A tile of some rows of `features`, by the kernel. Negative products are not clipped."""
    tile = device.empty((len(items), len(targets)), features.dtype)
    sizes = np.int64(len(items)), np.int64(len(targets)), np.float64(measure.scale)
    arguments = features, targets, np.int64(features.shape[1]), items, *sizes, tile
    blocks = -(-len(items) // _PATCH) * -(-len(targets) // _PATCH)
    variant = SimilarityVariant(measure.metric, features.dtype.name)
    device.launch(variant, "similarities", blocks, arguments, tile.nbytes + targets.nbytes)
    return tile


class Rows:
    """A stored matrix on the device, with its rule and weights."""

    def __init__(self, columns: Columns, workspace: Workspace, device: Device) -> None:
        self.matrix, self.device = columns.matrix, device
        matrix, self.variant = self.matrix, variant_of(columns)
        self.stored = stored = on_gpu(matrix, workspace, device)
        entries, offsets, targets = stored if isinstance(matrix, Dense | Sparse) else [None] * 3
        if self.variant.entry == "int32":
            entries = stored[0].view(np.int32)
        self.job = Job(entries, offsets, targets, device.upload(columns.weights), matrix.shape[1])
        self.most_items = CELLS_AT_ONCE // matrix.row_cells

    def lengths(self, items: Ints) -> Ints:
        if isinstance(self.matrix, Sparse):
            return self.matrix.lengths(items)
        return np.full(len(items), self.matrix.shape[1])

    def job_for(self, items: Ints) -> Job:
        return replace(self.job, items=self.device.upload(items.astype(np.int64)), size=len(items))


class ComputedRows(Rows):
    """Similarities that a kernel computes for the rows asked for."""

    matrix: Similarities

    def __init__(self, columns: Columns, workspace: Workspace, device: Device) -> None:
        super().__init__(columns, workspace, device)
        tile_bytes = min(_TILE_BYTES, workspace.memory_limit, device.free_bytes() // 4)
        self.most_items = tile_bytes // max(1, columns.state.nbytes)

    def job_for(self, items: Ints) -> Job:
        matrix, device, job = self.matrix, self.device, super().job_for(items)
        tile = similarities(device, matrix.measure, self.stored[0], job.items, self.stored[1])
        return replace(job, entries=tile, items=device.upload(np.arange(len(items))))


class DeviceStates(States):
    round_size = 64  # A round costs a trip to the host.

    def __init__(self, rows: Rows, columns: Columns, n_runs: int, workspace: Workspace) -> None:
        self.rows, self.device, self.clock = rows, rows.device, workspace.clock
        self.states = self.device.upload(np.tile(columns.state, (n_runs, 1)))

    def add(self, runs: Ints, items: Ints) -> None:
        for part in slices(len(items), self.rows.most_items):
            job = replace(self.rows.job_for(items[part]), states=self.states)
            owners = self.device.upload(runs[part].astype(np.int64))
            n_bytes = job.bytes_of(self.rows.lengths(items[part]))
            self.device.launch(
                self.rows.variant, "add", job.size, (*job.arguments(), owners), n_bytes
            )

    def gains(self, runs: Ints, items: Ints) -> Floats:
        return self.device.download(self.gains_in_place(runs, items))

    def gains_in_place(self, runs: Ints, items: Ints) -> Any:
        device, gains = self.device, self.device.empty(len(items), np.float64)
        for part in slices(len(items), self.rows.most_items):
            lengths, (rows, back) = (
                self.rows.lengths(items[part]),
                np.unique(items[part], return_inverse=True),
            )
            job, group = self.rows.job_for(rows), 1 if lengths.max() > WIDE else WARPS
            job = replace(
                job,
                items=job.items[device.upload(back)],
                size=len(back),
                states=self.states,
                bounds=gains[part],
            )
            arguments = (
                *job.arguments(),
                device.upload(runs[part].astype(np.int64)),
                np.int64(group),
            )
            device.launch(
                self.rows.variant,
                "pair_gains",
                -(-len(back) // group),
                arguments,
                job.bytes_of(lengths),
            )
        return gains

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        gains = np.empty((len(runs), len(items)))
        consecutive = (np.diff(runs) == 1).all()
        states = self.states[
            slice(int(runs[0]), int(runs[-1]) + 1) if consecutive else self.device.upload(runs)
        ]
        for part in slices(len(items), self.rows.most_items // len(runs)):
            self.clock.check()
            job = replace(self.rows.job_for(items[part]), states=states, n_runs=len(runs))
            gains[:, part] = all_gains(
                self.device, self.rows.variant, job, self.rows.lengths(items[part])
            )
        return gains
