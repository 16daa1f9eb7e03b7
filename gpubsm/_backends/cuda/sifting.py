"""Find what lies above the floors in one tile: through a filter, or from all of its entries.

kernels/stretches.cuh explains lines, stretches and marks.
"""

from typing import Any, NamedTuple

import numpy as np

from gpubsm._backends.cuda import margins
from gpubsm._backends.cuda.bands import Band, as_kernel_cells
from gpubsm._backends.cuda.device import THREADS, Device
from gpubsm._backends.cuda.launch import WARPS, ceil_div
from gpubsm._backends.cuda.sources import PassVariant
from gpubsm._matrices.pieces import Piece
from gpubsm._matrices.rounding import sum_error
from gpubsm._support.types import Array, Floats, Ints, Mask

# These equal the kernels' constants and struct of the same names.
STRETCH = 32
SQUARE = 64
LINE_RESULT = np.dtype([("gain", np.float64), ("error", np.float64), ("n_above", np.int64)])

_WORD_BYTES = 8


class Found(NamedTuple):
    """What the lines in one direction of a tile have above their targets' floors."""

    piece: Piece | None  # The entries of the lines that are kept, if there are any.
    gains: Floats  # Of the other lines, and 0 for those.


class _Direction:
    """The rows of a tile as lines, or its columns, with the arrays that the kernels fill."""

    def __init__(self, lines: Band, targets: Band, *, of_rows: bool) -> None:
        self.device = lines.device
        self.lines = lines
        self.targets = targets
        self.steps = (len(targets), 1) if of_rows else (1, len(lines))
        is_kept = lines.side.is_kept
        self.is_kept: Mask = np.ones(len(lines), bool) if is_kept is None else is_kept
        self.wants_entries = bool(self.is_kept.any())
        self.wants_gains = not self.is_kept.all()
        self.marks: Any = None
        self.counts: Any = None  # Of each line's marks.

    def by_stretch(self, dtype: Any) -> Any:
        return self.device.empty((ceil_div(len(self.targets), STRETCH), len(self.lines)), dtype)

    def make_marks(self) -> None:
        self.marks = self.by_stretch(np.uint32)
        self.counts = self.device.cupy.zeros(len(self.lines), np.int32)

    def listing(self, tile: Any, counts: Ints, real: str) -> "_Listing":
        """Make room for the marked entries of the lines that are kept."""
        device = self.device
        starts = np.append(0, np.cumsum(counts * self.is_kept, dtype=np.int64))
        n_listed = int(starts[-1])
        numbers = device_starts = targets = entries = None
        if n_listed:
            numbers = self.targets.numbers
            device_starts = device.upload(starts)
            targets = device.empty(n_listed, np.int32)
            entries = device.empty(n_listed, real)
        line_step, target_step = self.steps
        layout = (tile, np.int64(line_step), np.int64(target_step), np.int64(len(self.lines)))
        arguments = (*layout, self.marks, numbers, device_starts, targets, entries)
        return _Listing(arguments=arguments, targets=targets, entries=entries)

    def piece(self, counts: Ints, targets: Any, entries: Any) -> Piece:
        rows = np.arange(len(self.lines), dtype=np.uint16)
        return Piece(
            items=self.lines.side.places,
            rows=np.repeat(rows, counts * self.is_kept),
            targets=self.device.download(targets),
            entries=self.device.download(entries),
        )


class _Listing(NamedTuple):
    """The arguments that `collect` and `recompute` start with. The lists are None if empty."""

    arguments: tuple[Any, ...]
    targets: Any
    entries: Any


def _directions(rows: Band, columns: Band) -> list[_Direction]:
    directions = [_Direction(rows, columns, of_rows=True)]
    if rows.side.floors is not None:  # The tile is mirrored.
        directions.append(_Direction(columns, rows, of_rows=False))
    return directions


def _launch_on_squares(
    device: Device, variant: PassVariant, kernel: str, tile: Any, arguments: tuple[Any, ...]
) -> None:
    n_rows, n_columns = tile.shape
    blocks = ceil_div(n_rows, SQUARE) * ceil_div(n_columns, SQUARE)
    arguments = (tile, np.int64(n_rows), np.int64(n_columns), *arguments)
    device.launch(variant, kernel, blocks, arguments, tile.nbytes)


def sift_entries(variant: PassVariant, tile: Any, rows: Band, columns: Band) -> list[Found]:
    """Sift a tile of entries that are in full precision."""
    device = rows.device
    real = tile.dtype.name
    directions = _directions(rows, columns)
    stretch_gains = []
    arguments: list[Any] = []
    for one in directions:
        if one.wants_entries:
            one.make_marks()
        gains = one.by_stretch(np.float64) if one.wants_gains else None
        stretch_gains.append(gains)
        arguments += [one.targets.floors, one.targets.weights, one.marks, one.counts, gains]
    if len(directions) == 1:
        arguments += [None] * len(arguments)
    _launch_on_squares(device, variant, f"sift_tile {real}", tile, tuple(arguments))

    found = []
    for one, by_stretch in zip(directions, stretch_gains, strict=True):
        gains = np.zeros(len(one.lines))
        if by_stretch is not None:
            gains = np.where(one.is_kept, 0, device.download(by_stretch.sum(axis=0)))
        piece = _collected(variant, tile, one) if one.wants_entries else None
        found.append(Found(piece=piece, gains=gains))
    return found


def _collected(variant: PassVariant, tile: Any, direction: _Direction) -> Piece | None:
    device = direction.device
    counts = device.download(direction.counts)
    listing = direction.listing(tile, counts, tile.dtype.name)
    if listing.targets is None:
        return None
    blocks = ceil_div(len(direction.lines), THREADS)
    kernel = f"collect {tile.dtype.name}"
    device.launch(variant, kernel, blocks, listing.arguments, direction.marks.nbytes)
    return direction.piece(counts, listing.targets, listing.entries)


class Screening:
    """One tile on its way through a filter. Making it marks and counts the survivors."""

    def __init__(
        self, variant: PassVariant, product: Any, rows: Band, columns: Band, centre: Any
    ) -> None:
        """`product` is that of the two bands' units, which were taken from the `centre`."""
        self.device = rows.device
        self.variant = variant
        self.cell = product.dtype.name
        self.tile = as_kernel_cells(product)
        self.centre = centre
        self.n_features = rows.features.shape[1]
        self.error = 0.0  # The largest that a survivor has shown.
        self._directions = _directions(rows, columns)

        outputs: list[tuple[Any, Any]] = [(None, None), (None, None)]
        for index, one in enumerate(self._directions):
            one.make_marks()
            outputs[index] = one.marks, one.counts
        arguments = (
            np.float32(margins.margin(self.cell, self.n_features)),
            *(self._lengths(rows), rows.limits, *outputs[0]),
            *(self._lengths(columns), columns.limits, *outputs[1]),
        )
        _launch_on_squares(self.device, variant, f"screen {self.cell}", self.tile, arguments)
        self._counts = [self.device.download(one.counts) for one in self._directions]

    @property
    def surviving_part(self) -> float:
        n_survivors = sum(int(counts.sum()) for counts in self._counts)
        return float(n_survivors / (self.tile.size * len(self._directions)))

    def recompute(self, real: str) -> list[Found]:
        """Work out the survivors in the precision `real`, and note the filter's error."""
        pairs = zip(self._directions, self._counts, strict=True)
        return [self._recompute(direction, counts, real) for direction, counts in pairs]

    def _recompute(self, direction: _Direction, counts: Ints, real: str) -> Found:
        lines = direction.lines
        if not counts.any():
            return Found(piece=None, gains=np.zeros(len(lines)))
        listing = direction.listing(self.tile, counts, real)
        results = self._run_kernel(direction, listing, real, int(counts.sum()))
        self.error = max(self.error, float(results["error"].max()))

        piece = None
        if listing.targets is not None:
            is_above = listing.targets >= 0
            above = listing.targets[is_above], listing.entries[is_above]
            piece = direction.piece(results["n_above"], *above)
        return Found(piece=piece, gains=np.where(direction.is_kept, 0, results["gain"]))

    def _run_kernel(
        self, direction: _Direction, listing: _Listing, real: str, n_survivors: int
    ) -> Array:
        """Return a LINE_RESULT for each line."""
        lines = direction.lines
        targets = direction.targets
        results = self.device.empty(len(lines) * LINE_RESULT.itemsize // _WORD_BYTES, np.int64)
        arguments = (
            *listing.arguments,
            *(np.int64(len(targets)), np.int64(self.n_features)),
            *(lines.features, self._lengths(lines)),
            *(targets.features, self._lengths(targets)),
            *(targets.floors, targets.weights if direction.wants_gains else None),
            np.float64(lines.measure.scale),
            np.float32(sum_error(self.n_features, np.float32, expanded=False)),
            results,
        )
        n_bytes = n_survivors * targets.features.nbytes // len(targets)
        kernel = f"recompute {self.cell} {real}"
        self.device.launch(self.variant, kernel, ceil_div(len(lines), WARPS), arguments, n_bytes)
        return self.device.download(results).view(LINE_RESULT)

    def _lengths(self, band: Band) -> Any:
        return band.units(self.variant, self.cell, self.centre).lengths
