"""States on the device, for the bounds and for objectives whose steps the host drives."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpubsm._backends.cuda.device import Device
from gpubsm._backends.cuda.launch import Job, all_gains
from gpubsm._backends.cuda.sources import SimilarityVariant, Variant
from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.states import Columns, States, Workspace
from gpubsm._support.machine import slices
from gpubsm._support.types import Floats, Ints

CELLS_AT_ONCE = 1 << 35  # Between two looks at the clock.
_TILE_BYTES = 1 << 28
_PATCH = 64


def variant_of(columns: Columns) -> Variant:
    sparse, entry = isinstance(columns.matrix, Sparse), columns.matrix.dtype.name
    return Variant(columns.rule.name, sparse, entry, columns.state.dtype.name)


class Rows:
    """A stored matrix on the device, with its rule and weights."""

    def __init__(self, columns: Columns, workspace: Workspace, device: Device) -> None:
        self.matrix, self.device = columns.matrix, device
        matrix, self.variant = self.matrix, variant_of(columns)
        stored = workspace.keep(matrix, lambda: [device.upload(array) for array in self._arrays()])
        self.stored = stored
        entries, offsets, targets = stored if isinstance(matrix, Dense | Sparse) else [None] * 3
        self.job = Job(entries, offsets, targets, device.upload(columns.weights), matrix.shape[1])
        self.most_items = CELLS_AT_ONCE // matrix.row_cells

    def lengths(self, items: Ints) -> Ints:
        if isinstance(self.matrix, Sparse):
            return self.matrix.lengths(items)
        return np.full(len(items), self.matrix.shape[1])

    def job_for(self, items: Ints) -> Job:
        return replace(self.job, items=self.device.upload(items.astype(np.int64)), size=len(items))

    def _arrays(self) -> list[Any]:
        if isinstance(self.matrix, Sparse):
            return [self.matrix.entries, self.matrix.offsets, self.matrix.targets]
        assert isinstance(self.matrix, Dense)
        return [self.matrix.entries, None, None]


class ComputedRows(Rows):
    """Similarities that a kernel computes for the rows asked for."""

    matrix: Similarities

    def __init__(self, columns: Columns, workspace: Workspace, device: Device) -> None:
        super().__init__(columns, workspace, device)
        tile_bytes = min(_TILE_BYTES, workspace.memory_limit, device.free_bytes() // 4)
        self.most_items = tile_bytes // max(1, columns.state.nbytes)

    def job_for(self, items: Ints) -> Job:
        matrix, device, job = self.matrix, self.device, super().job_for(items)
        tile = device.empty((len(items), job.width), matrix.dtype)
        sizes = np.int64(len(items)), np.int64(job.width), np.float64(matrix.measure.scale)
        arguments = *self.stored, np.int64(matrix.items.shape[1]), job.items, *sizes, tile
        blocks = -(-len(items) // _PATCH) * -(-job.width // _PATCH)
        device.launch(
            SimilarityVariant(matrix.measure.metric, matrix.dtype.name),
            "similarities",
            blocks,
            arguments,
        )
        return replace(job, entries=tile, items=device.upload(np.arange(len(items))))

    def _arrays(self) -> list[Any]:
        return [self.matrix.items, self.matrix.targets]


class DeviceStates(States):
    round_size = 64  # A round costs a trip to the host.

    def __init__(self, rows: Rows, columns: Columns, n_runs: int, workspace: Workspace) -> None:
        self.rows, self.device, self.clock = rows, rows.device, workspace.clock
        self.states = self.device.upload(np.tile(columns.state, (n_runs, 1)))

    def add(self, runs: Ints, items: Ints) -> None:
        for part in slices(len(items), self.rows.most_items):
            job = replace(self.rows.job_for(items[part]), states=self.states)
            owners = self.device.upload(runs[part].astype(np.int64))
            self.device.launch(self.rows.variant, "add", job.size, (*job.arguments(), owners))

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
