"""States on the device, for the bounds and for objectives whose steps the host drives."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from gpubsm._backends.cuda.device import Device
from gpubsm._backends.cuda.launch import PATCH, WARPS, WIDE, GreedyArgs, all_gains, ceil_div
from gpubsm._backends.cuda.sources import SimilarityVariant, Variant
from gpubsm._matrices.layouts import Dense, Matrix, Sparse
from gpubsm._matrices.measures import Measure
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.curves import COVER
from gpubsm._models.states import Columns, States, Workspace
from gpubsm._support.machine import slices
from gpubsm._support.types import Floats, Ints

CELLS_AT_ONCE = 1 << 35  # The most cells between two looks at the clock.
_MOST_TILE_BYTES = 1 << 28  # For the rows that are computed at once.
_TILES_IN_FREE_MEMORY = 4  # Those rows take at most one part in so many of the free memory.


class StoredArrays(NamedTuple):
    """A stored matrix on the device. A dense one has only entries, and a pattern has none."""

    entries: Any
    offsets: Any = None
    targets: Any = None


def variant_of(columns: Columns) -> Variant:
    """Return the instance of the kernels that computes these gains."""
    entry = columns.matrix.dtype.name
    if columns.rule is COVER and entry == "float32":
        entry = "int32"  # Read as a number, a denormal would be flushed and cover nothing.
    return Variant(
        rule=columns.rule.name,
        sparse=columns.matrix.sparse,
        entry=entry,
        real=columns.state.dtype.name,
    )


def stored_on_gpu(matrix: Matrix, workspace: Workspace, device: Device) -> StoredArrays:
    """Return a dense or sparse matrix's arrays on the device. A workspace uploads them once."""

    def upload() -> StoredArrays:
        if not matrix.sparse:
            return StoredArrays(entries=device.upload(cast(Dense, matrix).entries))
        sparse = cast(Sparse, matrix)
        return StoredArrays(
            entries=device.upload(sparse.entries),
            offsets=device.upload(sparse.offsets),
            targets=device.upload(sparse.targets),
        )

    return workspace.keep(matrix, upload)


def similarities(device: Device, measure: Measure, features: Any, items: Any, targets: Any) -> Any:
    """Return the similarities of the rows `items` of `features` to all `targets`, on the device.

    Negative products are not clipped.
    """
    tile = device.empty((len(items), len(targets)), features.dtype)
    arguments = (
        features,
        targets,
        np.int64(features.shape[1]),
        items,
        np.int64(len(items)),
        np.int64(len(targets)),
        np.float64(measure.scale),
        tile,
    )
    blocks = ceil_div(len(items), PATCH) * ceil_div(len(targets), PATCH)
    variant = SimilarityVariant(measure.metric, features.dtype.name)
    device.launch(variant, "similarities", blocks, arguments, tile.nbytes + targets.nbytes)
    return tile


class Rows(ABC):
    """A matrix as the greedy kernels read it, with its rule and weights."""

    most_items: int  # How many rows one launch may take.

    def __init__(self, columns: Columns, device: Device) -> None:
        self.matrix = columns.matrix
        self.device = device
        self.variant = variant_of(columns)
        self.weights = device.upload(columns.weights)

    def lengths(self, items: Ints) -> Ints:
        """Return how many entries each of these rows has."""
        if self.matrix.sparse:
            return cast(Sparse, self.matrix).lengths(items)
        return np.full(len(items), self.matrix.shape[1])

    @abstractmethod
    def args_for(self, items: Ints) -> GreedyArgs:
        """Return the kernels' arguments with the matrix filled in, and these items as the pool."""


class StoredRows(Rows):
    """The rows of a dense or sparse matrix, all of which lies on the device."""

    def __init__(self, columns: Columns, workspace: Workspace, device: Device) -> None:
        self.arrays = stored_on_gpu(columns.matrix, workspace, device)
        super().__init__(columns, device)
        self.most_items = CELLS_AT_ONCE // self.matrix.row_cells

    def args_for(self, items: Ints) -> GreedyArgs:
        entries = self.arrays.entries
        if self.variant.entry == "int32":
            entries = entries.view(np.int32)
        return GreedyArgs(
            entries=entries,
            offsets=self.arrays.offsets,
            targets=self.arrays.targets,
            weights=self.weights,
            n_targets=self.matrix.shape[1],
            items=self.device.upload(items.astype(np.int64)),
            n_places=len(items),
        )


class ComputedRows(Rows):
    """The rows of a matrix of similarities, which a kernel computes when they are asked for."""

    def __init__(self, columns: Columns, workspace: Workspace, device: Device) -> None:
        matrix = cast(Similarities, columns.matrix)
        self.measure = matrix.measure
        self.item_features, self.target_features = workspace.keep(
            matrix, lambda: (device.upload(matrix.items), device.upload(matrix.targets))
        )
        super().__init__(columns, device)
        free_bytes = device.free_bytes() // _TILES_IN_FREE_MEMORY
        tile_bytes = min(_MOST_TILE_BYTES, workspace.memory_limit, free_bytes)
        self.most_items = tile_bytes // max(1, columns.state.nbytes)

    def args_for(self, items: Ints) -> GreedyArgs:
        device = self.device
        rows = device.upload(items.astype(np.int64))
        tile = similarities(device, self.measure, self.item_features, rows, self.target_features)
        return GreedyArgs(
            entries=tile,
            weights=self.weights,
            n_targets=self.matrix.shape[1],
            items=device.upload(np.arange(len(items))),  # The tile has only these rows.
            n_places=len(items),
        )


class DeviceStates(States):
    """The states of a column-wise objective, which lie on the device."""

    round_size = 64  # A round costs a trip to the host.

    def __init__(self, rows: Rows, columns: Columns, n_runs: int, workspace: Workspace) -> None:
        self.rows = rows
        self.device = rows.device
        self.clock = workspace.clock
        self.states = self.device.upload(np.tile(columns.state, (n_runs, 1)))

    def add(self, runs: Ints, items: Ints) -> None:
        for part in slices(len(items), self.rows.most_items):
            args = replace(self.rows.args_for(items[part]), states=self.states)
            pair_runs = self.device.upload(runs[part].astype(np.int64))
            arguments = (*args.packed(), pair_runs)
            n_bytes = args.bytes_of(self.rows.lengths(items[part]))
            self.device.launch(self.rows.variant, "add", args.n_places, arguments, n_bytes)

    def gains(self, runs: Ints, items: Ints) -> Floats:
        return self.device.download(self.gains_in_place(runs, items))

    def gains_in_place(self, runs: Ints, items: Ints) -> Any:
        gains = self.device.empty(len(items), np.float64)
        for part in slices(len(items), self.rows.most_items):
            self._queue_pair_gains(runs[part], items[part], out=gains[part])
        return gains

    def _queue_pair_gains(self, runs: Ints, items: Ints, out: Any) -> None:
        """Queue the kernel that writes the gain of `items[p]` in the run `runs[p]` to `out[p]`."""
        device = self.device
        # A row that several runs ask for is computed only once.
        distinct, places = np.unique(items, return_inverse=True)
        args = self.rows.args_for(distinct)
        args = replace(
            args,
            items=args.items[device.upload(places)],
            n_places=len(items),
            states=self.states,
            stored_gains=out,
        )
        lengths = self.rows.lengths(items)
        pairs_per_block = 1 if lengths.max() > WIDE else WARPS
        pair_runs = device.upload(runs.astype(np.int64))
        arguments = (*args.packed(), pair_runs, np.int64(pairs_per_block))
        blocks = ceil_div(len(items), pairs_per_block)
        device.launch(self.rows.variant, "pair_gains", blocks, arguments, args.bytes_of(lengths))

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        states = self._states_of(runs)
        gains = np.empty((len(runs), len(items)))
        for part in slices(len(items), self.rows.most_items // len(runs)):
            self.clock.check()
            args = replace(self.rows.args_for(items[part]), states=states, n_runs=len(runs))
            lengths = self.rows.lengths(items[part])
            gains[:, part] = all_gains(self.device, self.rows.variant, args, lengths)
        return gains

    def _states_of(self, runs: Ints) -> Any:
        """Return these runs' states as one array, which is a view if the runs are consecutive."""
        if (np.diff(runs) == 1).all():
            return self.states[int(runs[0]) : int(runs[-1]) + 1]
        return self.states[self.device.upload(runs)]
