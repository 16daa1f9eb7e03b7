"""Compare a pass's kernels with the host's pass, at first use and for `gpubsm doctor`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpubsm._backends.cuda import margins
from gpubsm._backends.cuda.device import Device
from gpubsm._backends.cuda.processor import DeviceProcessor, workspace_on
from gpubsm._backends.cuda.products import tile_by_kernel
from gpubsm._backends.cuda.sources import FILTER_CELLS, PassVariant
from gpubsm._matrices.gpus import Selection
from gpubsm._matrices.measures import Side
from gpubsm._matrices.pieces import Piece
from gpubsm._matrices.processor import Processor
from gpubsm._matrices.similarities import Similarities
from gpubsm._support.types import Array, Floats

_TOLERANCES = {"float32": 1e-4, "float64": 1e-10}  # Relative to the largest of the numbers.

_FIRST_USE_SHAPE = (35, 67)  # Neither ends where a stretch or a square does.
_N_FEATURES = 37  # More than a warp takes at once.
_KEPT_PART = 0.2  # The most of the entries that lie above the floors.
_LEAST_GAP = 1e-3  # Around a floor.
_RANK = 3

_WORST_ROWS = 256
_WORST_FEATURES = 64
_JUST_ROUNDED_DOWN = 0.98 * 2.0**-11  # Of a power of two, in half precision.


class _Outcome(NamedTuple):
    what: str
    found: Array
    expected: Array


def first_pass_check(device: Device, variant: PassVariant) -> str | None:
    return check_pass(device, variant, _FIRST_USE_SHAPE)


def check_pass(device: Device, variant: PassVariant, shape: tuple[int, int]) -> str | None:
    """Run all of a variant's kernels, and return the first difference from NumPy, or None."""
    random = np.random.default_rng(0)
    rows = random.normal(size=(sum(shape), _N_FEATURES)).astype(variant.feature)
    matrix = Similarities(rows, None, variant.metric, None)
    for real in variant.reals:
        for what, found, expected in _outcomes(device, variant, matrix, shape[0], real):
            error = np.abs(found - expected).max()
            if not error <= _TOLERANCES[real] * max(1.0, np.abs(expected).max()):
                return f"{what} in {real} differ from NumPy's by {error:.3g}"
    return None


def _outcomes(
    device: Device, variant: PassVariant, matrix: Similarities, n_left: int, real: str
) -> Iterator[_Outcome]:
    """Compute one mirrored patch in each of the GPU's ways."""
    measure = matrix.measure
    host = Processor(measure)
    gpu = DeviceProcessor(measure, device, workspace_on(device, None))
    on_host = _mirrored_sides(matrix, n_left)
    left, right = (side._replace(features=Selection(matrix.items, side.places)) for side in on_host)

    expected = host.entries(*on_host, np.float64)
    yield _Outcome("entries", gpu.entries(left, right, real), expected)
    ranked = host.ranked(*on_host, _RANK, np.float64)
    yield _Outcome("ranked entries", gpu.ranked(left, right, _RANK, real), ranked)
    if measure.declaration.by_product:  # These stand in for cuBLAS only later, if at all.
        xs, ys = (side.features for side in on_host)
        tile = tile_by_kernel(device, variant, device.upload(xs), device.upload(ys), 0.0, real)
        yield _Outcome("products", device.download(tile), xs.astype(np.float64) @ ys.T)

    sifted = host.sift(*on_host, np.float64)
    for cell in (*FILTER_CELLS, None):
        gpu.most_surviving = {cell: 1.0} if cell else {}
        found = gpu.sift(left, right, real)
        way = f"through the {cell} filter" if cell else "without a filter"
        tables = (_as_table(matrix, one.pieces) for one in (found, sifted))
        yield _Outcome(f"the entries {way}", *tables)
        yield _Outcome(f"the gains {way}", np.hstack(found.gains), np.hstack(sifted.gains))


def _mirrored_sides(matrix: Similarities, n_left: int) -> tuple[Side, Side]:
    """Return the first rows and the others, with floors that no entry is near."""
    places = np.arange(matrix.shape[0])
    left = matrix.items[:n_left]
    right = matrix.items[n_left:]
    entries = matrix.measure.tile(left, right, np.float64)
    both = Side(
        places=places,
        features=matrix.items,
        floors=np.append(_floors_in_gaps(entries), _floors_in_gaps(entries.T)),
        weights=1 + places / len(places),
        is_kept=places % 3 > 0,
    )
    return both.part(slice(0, n_left)), both.part(slice(n_left, None))


def _floors_in_gaps(entries: Floats) -> Floats:
    """Return a floor for each row, in the middle of the widest gap between its highest entries."""
    n_highest = 1 + int(_KEPT_PART * entries.shape[1])
    highest = np.sort(entries, axis=1)[:, -n_highest:]
    ends = np.hstack([highest, highest[:, -1:] + _LEAST_GAP])
    widest = np.diff(ends, axis=1).argmax(axis=1)
    rows = np.arange(len(entries))
    floors: Floats = (ends[rows, widest] + ends[rows, widest + 1]) / 2
    return floors


def _as_table(matrix: Similarities, pieces: list[Piece]) -> Floats:
    """Return the listed entries by item and target. An entry that is listed twice counts twice."""
    table = np.zeros(matrix.shape)
    for piece in pieces:
        np.add.at(table, (piece.items[piece.rows], piece.targets), piece.entries)
    return table


def worst_rows() -> Array:
    """Return similar unit rows, of whose coordinates half precision rounds all but two down."""
    random = np.random.default_rng(0)
    size = (1 + _JUST_ROUNDED_DOWN) / np.sqrt(_WORST_FEATURES)
    rows = np.full((_WORST_ROWS, _WORST_FEATURES), size)
    rest = np.sqrt(1 - (_WORST_FEATURES - 2) * size**2)
    angles = random.uniform(0, np.pi / 2, _WORST_ROWS)
    rows[:, -2] = rest * np.cos(angles)
    rows[:, -1] = rest * np.sin(angles)
    return rows.astype(np.float32)


def filter_errors(device: Device, rows: Array) -> dict[str, float]:
    """Return each usable filter's largest error on all pairs of the rows, over its margin."""
    matrix = Similarities(rows, None, "cosine", None)
    places = np.arange(len(rows))
    features = Selection(matrix.items, places)
    items = Side(places, features, is_kept=np.zeros(len(rows), bool))
    targets = Side(places, features, floors=np.full(len(rows), -2.0), weights=np.ones(len(rows)))
    gpu = DeviceProcessor(matrix.measure, device, workspace_on(device, None))
    for cell in FILTER_CELLS:
        gpu.most_surviving = {cell: 1.0}
        gpu.sift(items, targets, np.float64)
    return {cell: error / margins.margin(cell, rows.shape[1]) for cell, error in gpu.errors.items()}
