"""Lay out the kernels' arguments and work. This mirrors `kernels/arguments.cuh`."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from gpubsm._backends.cuda.device import THREADS, Device
from gpubsm._backends.cuda.sources import SHARING_RUNS, Variant
from gpubsm._support.types import Floats, Ints, Mask

# These equal the kernels' constants of the same names.
WARPS = 8  # In a block.
WIDE = 1024  # A longer row gets a whole block instead of a warp.
PIECE = 16384  # A longer row is summed in pieces, which blocks can share.
TILE_ITEMS = 64  # How many items a block of `step_tiles` takes.
TILE_RUNS = 32  # How many runs it takes them for.
PATCH = 64  # A block of `similarities` takes so many items, and so many targets.

# The kernels' structs travel as arrays of 8-byte words.
CANDIDATE_WORDS = 2
TILE_RESULT_WORDS = 6
_PIECE_GAIN_WORD = 5  # Where a TileResult has its `piece_gain`.

RUN_RECORD = np.dtype(
    [
        ("budget_left", np.int64),
        ("last_budget_left", np.int64),
        ("slack", np.float64),
        ("last_slack", np.float64),
        ("value", np.float64),
        ("last_value", np.float64),
        ("steps", np.int64),
        ("done", np.int64),
        ("extra_value", np.float64),
        ("extra_step", np.int64),
        ("extra_place", np.int64),
    ]
)

# Several blocks for each multiprocessor of the largest GPUs, so that one run fills the device.
_WANTED_BLOCKS = 2048
_ROW_OVERHEAD = 32  # In entries. Even an empty row takes a warp's turn.

_LEAST_TILED_RUNS = 8  # With fewer, most of the TILE_RUNS of `step_tiles` would be padding.
_MANY_PAIRS = 1 << 18  # So many (item, run) pairs fill the device without splitting any row.

# CuPy checks no types, so every scalar gets the one that the kernel declares.
_SCALAR_TYPES: dict[Any, Any] = {"int": np.int64, "float": np.float64, "bool": np.int32}


@dataclass(frozen=True, kw_only=True)
class GreedyArgs:
    """The kernels' GREEDY_PARAMETERS, in order. The struct of this name explains them.

    Arrays lie on the device, and None is a null pointer.
    """

    # The matrix.
    entries: Any
    offsets: Any = None
    targets: Any = None
    weights: Any = None
    n_targets: int

    # The pool.
    items: Any = None
    costs: Any = None
    integer_costs: Any = None
    reduced_costs: Any = None
    n_places: int = 0
    tiles: Any = None
    n_tiles: int = 0

    # The runs.
    records: Any = None
    states: Any = None
    last_states: Any = None
    stored_gains: Any = None
    tile_results: Any = None
    nominees: Any = None
    picks: Any = None
    counters: Any = None
    n_runs: int = 0
    most_steps: int = 0

    # The policy.
    key_mask: int = -1
    key_spread: float = 1.0
    least_value: float = 0.0
    lazy: bool = False

    def bytes_of(self, lengths: Ints) -> int:
        """Return how many bytes of the matrix the rows of these lengths take."""
        arrays = [array for array in (self.entries, self.targets) if array is not None]
        bytes_per_entry = sum(array.dtype.itemsize for array in arrays)
        return int(lengths.sum()) * bytes_per_entry

    def packed(self) -> tuple[Any, ...]:
        """Return the arguments as a launch takes them."""
        arguments = []
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type in _SCALAR_TYPES:
                value = _SCALAR_TYPES[field.type](value)
            arguments.append(value)
        return tuple(arguments)


class Tiles(NamedTuple):
    """The work of a step's blocks: each field of the struct `Tile`, for all tiles."""

    first: Ints
    n_places: Ints
    piece: Ints
    n_pieces: Ints

    def packed(self) -> Ints:
        """Return them as an array of the structs."""
        return np.column_stack(self)


class Step:
    """The step kernel that suits a batch of runs, and the tiles that its blocks take."""

    def __init__(self, variant: Variant, lengths: Ints, n_runs: int, lazy: bool) -> None:
        if lazy or n_runs == 1:
            self.kernel = "step_rows"
            n_groups = n_runs
            # A lazy step reads few rows. It would only have more tiles to skip if they were split.
            self.tiles = row_tiles(lengths, _wanted_tiles(n_groups), splits=not lazy)
        elif _suits_step_tiles(variant, lengths, n_runs):
            self.kernel = "step_tiles"
            n_groups = ceil_div(n_runs, TILE_RUNS)
            self.tiles = _even_tiles(len(lengths))
        else:
            self.kernel = "step_rows4"
            n_groups = ceil_div(n_runs, SHARING_RUNS)
            self.tiles = row_tiles(lengths, _wanted_tiles(n_groups), splits=True)
        self.n_tiles = len(self.tiles.first)
        self.blocks = self.n_tiles * n_groups


def ceil_div(total: Any, size: int) -> Any:
    """Return how many parts of this size cover the total, which may be an array."""
    return -(-total // size)


def _suits_step_tiles(variant: Variant, lengths: Ints, n_runs: int) -> bool:
    if variant.sparse or n_runs < _LEAST_TILED_RUNS:
        return False
    # That kernel splits no rows, so a few very long ones would leave most of the device idle.
    return int(lengths.max()) <= PIECE or len(lengths) * n_runs > _MANY_PAIRS


def _wanted_tiles(n_groups: int) -> int:
    """Return how many tiles fill the device, with at least one for each warp to nominate from."""
    return max(WARPS, _WANTED_BLOCKS // n_groups)


def _even_tiles(n_places: int) -> Tiles:
    """Return the tiles of `step_tiles`."""
    first = np.arange(0, n_places, TILE_ITEMS)
    return Tiles(
        first=first,
        n_places=np.minimum(n_places - first, TILE_ITEMS),
        piece=np.zeros_like(first),
        n_pieces=np.ones_like(first),
    )


def row_tiles(lengths: Ints, wanted: int, *, splits: bool) -> Tiles:
    """Cut rows of these lengths into about `wanted` tiles of equal work, for `step_rows`.

    If it `splits`, a row that is more than a tile's work gets a tile for each of its pieces.
    """
    total_work = int(lengths.sum()) + _ROW_OVERHEAD * len(lengths)
    # A tile of narrow rows has at least a row for each warp.
    least_work = WARPS * (min(int(lengths.mean()), WIDE) + _ROW_OVERHEAD)
    tile_work = max(total_work // wanted, least_work)
    is_split = splits & (lengths > max(PIECE, tile_work))
    first = np.flatnonzero(_opens_tile(lengths, tile_work, is_split))
    n_places = np.diff(first, append=len(lengths))

    # A split row stands alone, and its tile is repeated for each piece.
    n_pieces = np.where(is_split[first], ceil_div(lengths[first], PIECE), 1)
    pieces_before = n_pieces.cumsum() - n_pieces
    return Tiles(
        first=np.repeat(first, n_pieces),
        n_places=np.repeat(n_places, n_pieces),
        piece=np.arange(n_pieces.sum()) - np.repeat(pieces_before, n_pieces),
        n_pieces=np.repeat(n_pieces, n_pieces),
    )


def _opens_tile(lengths: Ints, tile_work: int, is_split: Mask) -> Mask:
    """Return a mask of the rows at which a new tile begins."""
    work_so_far = np.cumsum(lengths + _ROW_OVERHEAD)
    wide = lengths > WIDE
    opens = np.arange(len(lengths)) % THREADS == 0  # A block has a thread for each place.
    opens[1:] |= np.diff((work_so_far - 1) // tile_work) > 0
    opens[1:] |= wide[1:] != wide[:-1]  # A tile's rows are all wide or all narrow.
    opens[1:] |= is_split[1:] | is_split[:-1]
    return opens


def all_gains(device: Device, variant: Variant, args: GreedyArgs, lengths: Ints) -> Floats:
    """Return the gains as (runs, items), for arguments that have a matrix, items and states."""
    step = Step(variant, lengths, args.n_runs, lazy=False)
    piece_tiles = np.flatnonzero(step.tiles.n_pieces > 1)
    args = replace(
        args,
        n_places=len(lengths),
        tiles=device.upload(step.tiles.packed()),
        n_tiles=step.n_tiles,
        stored_gains=device.empty((args.n_runs, len(lengths)), np.float64),
    )
    if len(piece_tiles):
        shape = args.n_runs, step.n_tiles, TILE_RESULT_WORDS
        args = replace(args, tile_results=device.empty(shape, np.int64))

    device.launch(variant, step.kernel, step.blocks, args.packed(), args.bytes_of(lengths))
    gains = device.download(args.stored_gains)
    if len(piece_tiles):
        # No `commit` follows, so the host adds up the pieces of the split rows.
        results = device.download(args.tile_results)
        piece_gains = results[:, piece_tiles, _PIECE_GAIN_WORD].view(np.float64)
        places = step.tiles.first[piece_tiles]
        gains[:, places] = 0
        np.add.at(gains.T, places, piece_gains.T)
    return gains
