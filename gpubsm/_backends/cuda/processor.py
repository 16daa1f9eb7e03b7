"""A pass's tasks on the GPU. The features may lie there, or stream through it a band at a time."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpubsm._backends.cuda import margins
from gpubsm._backends.cuda.bands import Band, Form, gathered
from gpubsm._backends.cuda.device import THREADS, USABLE, Device
from gpubsm._backends.cuda.launch import ceil_div
from gpubsm._backends.cuda.products import PROBE_SIDE, Products, tile_by_kernel
from gpubsm._backends.cuda.sifting import SQUARE, Found, Screening, sift_entries
from gpubsm._backends.cuda.sources import PassVariant
from gpubsm._matrices.gpus import Selection, Served
from gpubsm._matrices.measures import Measure, Side, squared_norms
from gpubsm._matrices.pieces import MOST_ROWS
from gpubsm._matrices.processor import Processor, Sifted, Task
from gpubsm._matrices.rises import raise_by_piece
from gpubsm._matrices.sketches import Sketch
from gpubsm._support.machine import full_gpu_as_memory_error, slices
from gpubsm._support.types import Array, Floats

# The memory that a patch works in, whatever its size. It makes tiles of 16,384 by 16,384, which
# keep the largest GPUs busy for longer than the host takes to queue them.
WORKSPACE_BYTES = 1 << 31
_LEAST_LIMITED_BYTES = 1 << 24  # That any memory limit allows.
_LEAST_WORKSPACE_BYTES = 1 << 14
_SHRINKING = 4  # The factor by which it shrinks if the device has less to give than it reported.

# Parts of the workspace. The filters' forms of a band take up to 1.5 times as much again.
_TILE_PART = 1 / 2
_BAND_PART = 1 / 16
_HELD_PART = 1 / 8  # Targets that take no more stay on the device for the whole patch.
_TEMPORARY_TILES = 8  # Array operations on a tile go through so many parts of it in turn.

# The most of a tile that may survive each filter. A survivor reads a row of features, which takes
# about as long as 30 cells of a product in float32, or as 2 in float64 on most cards.
_MOST_SURVIVING = {"float16": 1 / 32, "float32": 1 / 2}
_LEAST_FILTERED_ROWS = 32  # Preparing the other side would take longer than so few exact rows.
_CENTRE_ROWS = 256  # Distances are filtered from the mean of about so many targets.

_FIRST_RISING_ROWS = 4


def workspace_on(device: Device, memory_limit: int | None) -> int:
    """Return the bytes that one patch may work in."""
    most = max(memory_limit or WORKSPACE_BYTES, _LEAST_LIMITED_BYTES)
    return min(WORKSPACE_BYTES, most, int(USABLE * device.free_bytes()))


def serve(
    memory_limit: int | None, measure: Measure, task: Task, left: Side, right: Side
) -> Served:
    """Run a task on the current GPU, or on the host if the GPU has no memory for it."""
    device = Device()
    left = _with_selection(left)
    right = _with_selection(right)
    workspace = workspace_on(device, memory_limit)
    while workspace >= _LEAST_WORKSPACE_BYTES:
        try:
            with full_gpu_as_memory_error():
                processor = DeviceProcessor(measure, device, workspace)
                return Served(task(processor, left, right), on_gpu=True)
        except MemoryError:
            workspace //= _SHRINKING
    return serve_on_host(measure, task, left, right, "the GPU has no free memory")


def serve_on_host(
    measure: Measure, task: Task, left: Side, right: Side, trouble: str | None
) -> Served:
    """Run a task that was meant for a GPU on the host."""
    left = left._replace(features=_with_selection(left).features.on_host())
    right = right._replace(features=_with_selection(right).features.on_host())
    return Served(task(Processor(measure), left, right), on_gpu=False, trouble=trouble)


def _with_selection(side: Side) -> Side:
    """A Dask array's tasks get their rows as an array, or None if they have none."""
    if isinstance(side.features, Selection):
        return side
    features = np.empty((0, 0)) if side.features is None else side.features
    return side._replace(features=Selection(features, np.arange(len(features))))


class _Tile(NamedTuple):
    """Some rows and columns of a patch, and their bands."""

    rows: slice
    columns: slice
    left: Band
    right: Band


class DeviceProcessor(Processor):
    """Cuts a patch into tiles that fit its workspace. The sides' features are `Selection`s."""

    def __init__(self, measure: Measure, device: Device, workspace: int) -> None:
        super().__init__(measure)
        self.device = device
        self.workspace = workspace
        probe_side = math.isqrt(int(_BAND_PART * workspace) // np.dtype(np.float32).itemsize)
        self.products = Products(device, max(2, min(PROBE_SIDE, probe_side)))
        # The filters to try in turn, each with the most of a tile that may survive it.
        self.most_surviving = _MOST_SURVIVING if margins.can_filter(measure) else {}
        self.errors: dict[str, float] = {}  # The largest that each filter's survivors have shown.

    def entries(self, left: Side, right: Side, dtype: Any) -> Array:
        entries = np.empty((len(left.places), len(right.places)), dtype)
        for rows, columns, tile in self.tiles_of_entries(left, right, dtype):
            entries[rows, columns] = self.device.download(tile)
        return entries

    def tiles_of_entries(
        self, left: Side, right: Side, dtype: Any
    ) -> Iterator[tuple[slice, slice, Any]]:
        """Yield the entries on the device, each tile after its rows and its columns."""
        real = self._real(left, dtype)
        for tile in self._tiles(left, right, real):
            entries = self._exact(tile, real)
            if self.measure.declaration.by_product:
                self.device.cupy.maximum(entries, 0, out=entries)
            yield tile.rows, tile.columns, entries

    def ranked(self, left: Side, right: Side, rank: int, dtype: Any) -> Array:
        device = self.device
        real = self._real(left, dtype)
        count = min(rank, len(left.places))
        most_columns = int(_BAND_PART * self.workspace) // (count * np.dtype(real).itemsize)
        ranked = np.empty(len(right.places), dtype)
        for group in slices(len(right.places), most_columns):
            highest: dict[int, Any] = {}  # For each band of targets, by where it starts.
            for tile in self._tiles(left, right.part(group), real):
                start = tile.columns.start
                if start not in highest:
                    highest[start] = device.cupy.full((count, len(tile.right)), -np.inf, real)
                self._keep_highest(tile, real, highest[start])
            ranked[group] = np.concatenate([device.download(part[-1]) for part in highest.values()])
        return np.maximum(ranked, 0) if self.measure.declaration.by_product else ranked

    def sift(self, left: Side, right: Side, dtype: Any) -> Sifted:
        real = self._real(left, dtype)
        mirrored = left.floors is not None
        pieces = []
        gains = [np.zeros(len(side.places)) for side in ([left, right] if mirrored else [left])]
        filters = list(self.most_surviving)
        centre = None
        for tile in self._tiles(left, right, real):
            if centre is None and self.measure.by_distance:
                step = ceil_div(len(tile.right), _CENTRE_ROWS)
                centre = tile.right.features[::step].mean(axis=0, dtype=np.float64)
            found = self._filtered(filters, tile, real, centre) or self._unfiltered(tile, real)
            gains[0][tile.rows] += found[0].gains
            if mirrored:
                gains[1][tile.columns] += found[1].gains
            for one in found:
                if one.piece is not None:
                    entries = one.piece.entries.astype(dtype, copy=False)
                    pieces.append(one.piece._replace(entries=entries))
        return Sifted(pieces=pieces, gains=[] if left.is_kept is None else gains)

    def sweep(self, left: Side, right: Side) -> Floats:
        states = right.floors.T
        real = self._real(left, states.dtype)
        left = left._replace(is_kept=np.zeros(len(left.places), bool))
        gains = np.zeros((len(states), len(left.places)))
        for tile in self._tiles(left, right._replace(floors=None), real):
            entries = self._exact(tile, real)
            for run, state in enumerate(states):
                tile.right.floors = self.device.upload(state[tile.columns].astype(np.float64))
                (found,) = sift_entries(self._variant(tile), entries, tile.left, tile.right)
                gains[run, tile.rows] += found.gains
        return gains

    def rough_gains(self, left: Side, right: Side, dtype: Any) -> Floats:
        one_state = right.floors.astype(dtype)[:, None]
        gains: Floats = self.sweep(left, right._replace(floors=one_state))[0]
        return gains

    def rises(self, left: Side, right: Side) -> tuple[Floats, Floats]:
        best = np.array(right.floors, np.float64)
        rises = np.zeros(len(left.places))
        items = Side(places=np.arange(len(left.places)), features=left.features)
        target_features = right.features
        if self._can_hold(right):
            on_device = gathered(self.device, right.features)
            target_features = Selection(on_device, np.arange(len(best)))
        start = 0
        while start < len(rises):
            # As many rows as came before hold about one new best entry for each target.
            batch = slice(start, max(2 * start, _FIRST_RISING_ROWS))
            targets = Side(np.arange(len(best)), target_features, floors=best.copy())
            for piece in self.sift(items.part(batch), targets, np.float64).pieces:
                rises[piece.items] += raise_by_piece(piece, best, right.weights)
            start = batch.stop
        return rises, best

    def vectors(self, sketch: Sketch, side: Side) -> Array:
        return sketch.vectors(side.features.on_host())

    def closeness(self, sketch: Sketch, side: Side, centres: Array) -> Any:
        """Do on the device what `Sketch.closeness` does, in the features' own precision."""
        device = self.device
        xp = device.cupy
        vectors = Band(device, self.measure, side).features
        real = vectors.dtype.name
        if self.measure.by_distance:
            vectors = (vectors - device.upload(np.asarray(sketch.origin))).astype(real)
        elif self.measure.declaration.takes_lengths:
            lengths = xp.sqrt((vectors * vectors).sum(axis=1, keepdims=True))
            vectors = vectors / xp.where(lengths > 0, lengths, 1)
        closeness = self.products.exact(vectors, device.upload(centres.astype(real)), real)
        if self.measure.by_distance:
            closeness -= device.upload((squared_norms(centres) / 2).astype(real))
            closeness -= (vectors * vectors).sum(axis=1, keepdims=True) / 2
        return closeness

    def closeness_rows(self, side: Side, n_centres: int) -> int:
        form = self._form(side)
        by_cells = int(_BAND_PART * self.workspace) // (n_centres * form.dtype.itemsize)
        return min(self._band_rows(side), by_cells)

    # How a patch is cut into tiles.

    def _tiles(self, left: Side, right: Side, real: str) -> Iterator[_Tile]:
        """Yield tiles that are square where both sides are long. The rows come in order."""
        n_cells = int(_TILE_PART * self.workspace) // np.dtype(real).itemsize
        band_rows = self._band_rows(left)
        height = min(_aligned(min(band_rows, math.isqrt(n_cells))), len(left.places))
        width = _aligned(min(band_rows, n_cells // max(1, height)))
        held: dict[int, Band] = {}
        holds = len(left.places) > height and self._can_hold(right)
        for rows in slices(len(left.places), height):
            left_band = Band(self.device, self.measure, left.part(rows))
            for columns in slices(len(right.places), width):
                band = held.get(columns.start)
                band = band or Band(self.device, self.measure, right.part(columns))
                if holds:
                    held[columns.start] = band
                yield _Tile(rows=rows, columns=columns, left=left_band, right=band)

    def _band_rows(self, side: Side) -> int:
        by_memory = int(_BAND_PART * self.workspace) // max(1, self._form(side).n_bytes)
        return min(MOST_ROWS, max(1, by_memory))

    def _can_hold(self, side: Side) -> bool:
        return len(side.places) * self._form(side).n_bytes <= _HELD_PART * self.workspace

    def _form(self, side: Side) -> Form:
        return Form.of(self.measure, side.features.features)

    def _real(self, side: Side, dtype: Any) -> str:
        """Return the dtype to compute in. It is never narrower than the features."""
        return str(np.result_type(self._form(side).dtype, dtype).name)

    # What is done with one tile.

    def _variant(self, tile: _Tile) -> PassVariant:
        return PassVariant.of(self.measure.declaration, tile.left.features.dtype.name)

    def _filtered(
        self, filters: list[str], tile: _Tile, real: str, centre: Any
    ) -> list[Found] | None:
        """Sift a tile through the first filter that serves. Those before it are dropped."""
        if min(len(tile.left), len(tile.right)) < _LEAST_FILTERED_ROWS:
            return None
        while filters:
            cell = filters[0]
            if cell != real and self.products.may_filter(cell):
                found = self._through_filter(cell, tile, real, centre)
                if found is not None:
                    return found
            del filters[0]
        return None

    def _through_filter(self, cell: str, tile: _Tile, real: str, centre: Any) -> list[Found] | None:
        variant = self._variant(tile)
        factors = (band.units(variant, cell, centre).rows for band in (tile.left, tile.right))
        product = self.products.of_units(*factors)
        screening = Screening(variant, product, tile.left, tile.right, centre)
        if screening.surviving_part > self.most_surviving[cell]:
            return None
        found = screening.recompute(real)

        self.errors[cell] = max(self.errors.get(cell, 0.0), screening.error)
        if screening.error > margins.worst_error(cell, screening.n_features):
            margin = margins.margin(cell, screening.n_features)
            self.products.give_up_filter(cell, screening.error, margin)
            return None
        return found

    def _unfiltered(self, tile: _Tile, real: str) -> list[Found]:
        return sift_entries(self._variant(tile), self._exact(tile, real), tile.left, tile.right)

    def _keep_highest(self, tile: _Tile, real: str, highest: Any) -> None:
        entries = self._exact(tile, real)
        n_rows, n_columns = entries.shape
        sizes = np.int64(n_rows), np.int64(n_columns), np.int64(len(highest))
        blocks = ceil_div(n_columns, THREADS)
        arguments = (entries, *sizes, highest)
        kernel = f"keep_highest {real}"
        self.device.launch(self._variant(tile), kernel, blocks, arguments, entries.nbytes)

    def _exact(self, tile: _Tile, real: str) -> Any:
        """Return a tile's entries in full precision. Plain products are not clipped at 0."""
        metric = self.measure.declaration
        left = tile.left.features
        right = tile.right.features
        if metric.by_distance and metric.cuda_functor is not None:
            variant = self._variant(tile)
            return tile_by_kernel(self.device, variant, left, right, self.measure.scale, real)
        if metric.by_distance:
            sums = self._squared_distances(left, right, real)
        elif self.measure.packed:  # Counts are exact in the bits' own dtype, which is faster.
            sums = self.products.exact(left, right, left.dtype.name).astype(real, copy=False)
        else:
            sums = self.products.exact(left, right, real)
        if not metric.is_plain_product:
            self._apply_formula(sums, tile)
        return sums

    def _squared_distances(self, left: Any, right: Any, real: str) -> Any:
        """Add up squared differences a feature at a time, which is slow but needs no functor."""
        squares = self.device.cupy.zeros((len(left), len(right)), real)
        for feature in range(left.shape[1]):
            differences = left[:, feature, None].astype(real) - right[:, feature]
            differences *= differences
            squares += differences
        return squares

    def _apply_formula(self, sums: Any, tile: _Tile) -> None:
        """Turn a tile's sums into entries in place, by array operations."""
        xp = self.device.cupy
        metric = self.measure.declaration
        scale: Any = self.measure.scale
        if metric.takes_lengths:
            left_squares = tile.left.squared_lengths(sums.dtype.name)
            right_squares = tile.right.squared_lengths(sums.dtype.name)
        for rows in slices(len(sums), ceil_div(len(sums), _TEMPORARY_TILES)):
            if metric.takes_lengths:
                scale = left_squares[rows, None] + right_squares
            entries = metric.entry(xp, sums[rows], scale)
            sums[rows] = xp.maximum(entries, 0) if metric.by_product else entries


def _aligned(n_rows: int) -> int:
    """Round down to whole squares of the kernels, which also suits tensor cores."""
    return n_rows // SQUARE * SQUARE or max(1, n_rows)
