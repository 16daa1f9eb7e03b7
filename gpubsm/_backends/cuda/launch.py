"""Lay out the kernels' arguments and work. This mirrors `kernels/arguments.cuh`."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from gpubsm._backends.cuda.device import THREADS, Device
from gpubsm._backends.cuda.sources import Variant
from gpubsm._support.types import Floats, Ints

WARPS, WIDE, PIECE = 8, 1024, 16384
TILE_ITEMS, TILE_RUNS = 64, 32
VOTE_WORDS = 6

# Several blocks for each multiprocessor of the largest GPUs, so that one run fills the device.
TARGET_BLOCKS = 2048

RUN = np.dtype(
    [
        *[(name, np.int64) for name in ("budget_left", "last_budget_left")],
        *[(name, np.float64) for name in ("slack", "last_slack", "value", "last_value")],
        *[(name, np.int64) for name in ("steps", "done")],
        ("extra_value", np.float64),
        *[(name, np.int64) for name in ("extra_step", "extra_place")],
    ]
)


@dataclass
class Job:
    """JOB_PARAMETERS, in order. Structs travel as int64 arrays, and None is a null pointer."""

    entries: Any
    offsets: Any
    targets: Any
    weights: Any
    width: int
    items: Any = None
    costs: Any = None
    integer_costs: Any = None
    reduced_costs: Any = None
    size: int = 0
    tiles: Any = None
    n_tiles: int = 0
    runs: Any = None
    states: Any = None
    last_states: Any = None
    bounds: Any = None
    votes: Any = None
    seeds: Any = None
    picks: Any = None
    counters: Any = None
    n_runs: int = 0
    most_steps: int = 0
    key_mask: int = -1
    key_spread: float = 1.0
    least_value: float = 0.0
    lazy: bool = False

    def bytes_of(self, lengths: Ints) -> int:
        arrays = [array for array in (self.entries, self.targets) if array is not None]
        return int(lengths.sum()) * sum(array.dtype.itemsize for array in arrays)

    def arguments(self) -> tuple[Any, ...]:
        # CuPy checks no types, so every scalar gets the one that the kernel declares.
        scalars: dict[Any, Any] = {"int": np.int64, "float": np.float64, "bool": np.int32}
        values = ((field.type, getattr(self, field.name)) for field in fields(self))
        return tuple(scalars[kind](value) if kind in scalars else value for kind, value in values)


class Step:
    """The step kernel that suits a batch, and the tiles that its blocks take."""

    def __init__(self, variant: Variant, lengths: Ints, n_runs: int, lazy: bool) -> None:
        size, longest = len(lengths), int(lengths.max())
        # A few very long rows would leave most of the device idle in `step_tiles`.
        tiled = not variant.sparse and n_runs >= 8 and (longest <= PIECE or size * n_runs > 1 << 18)
        if lazy or n_runs == 1:
            self.kernel, group = "step_rows", 1
        else:
            self.kernel, group = ("step_tiles", TILE_RUNS) if tiled else ("step_rows4", 4)
        n_groups = -(-n_runs // group)
        if self.kernel == "step_tiles":
            first = np.arange(0, size, TILE_ITEMS)
            count = np.minimum(size - first, TILE_ITEMS)
            self.tiles = np.column_stack([first, count, np.zeros_like(first), np.ones_like(first)])
        else:
            self.tiles = row_tiles(lengths, max(WARPS, TARGET_BLOCKS // n_groups))
        self.blocks = len(self.tiles) * n_groups


def row_tiles(lengths: Ints, wanted: int) -> Ints:
    """About `wanted` tiles of equal work, as rows of (first, count, piece, pieces)."""
    work = np.cumsum(lengths + 32)
    # A tile of narrow rows has at least a row for each warp.
    share = max(int(work[-1]) // wanted, WARPS * (min(int(lengths.mean()), WIDE) + 32))
    wide, split = lengths > WIDE, lengths > PIECE
    opens = np.arange(len(lengths)) % THREADS == 0
    opens[1:] |= (
        (np.diff((work - 1) // share) > 0) | (wide[1:] != wide[:-1]) | split[1:] | split[:-1]
    )
    first = np.flatnonzero(opens)
    count = np.diff(first, append=len(lengths))
    pieces = np.maximum(1, -(-lengths[first] // PIECE))
    piece = np.arange(pieces.sum()) - np.repeat(pieces.cumsum() - pieces, pieces)
    first, count, pieces = (np.repeat(column, pieces) for column in (first, count, pieces))
    return np.column_stack([first, count, piece, pieces])


def all_gains(device: Device, variant: Variant, job: Job, lengths: Ints) -> Floats:
    """(runs, items) gains of a job that has its matrix, `items` and `states`."""
    step, shape = Step(variant, lengths, job.n_runs, lazy=False), (job.n_runs, len(lengths))
    split = np.flatnonzero(step.tiles[:, 3] > 1)
    job.size, job.tiles, job.n_tiles = len(lengths), device.upload(step.tiles), len(step.tiles)
    job.bounds = device.empty(shape, np.float64)
    job.votes = (
        device.empty((job.n_runs, job.n_tiles, VOTE_WORDS), np.int64) if len(split) else None
    )
    device.launch(variant, step.kernel, step.blocks, job.arguments(), job.bytes_of(lengths))
    gains = device.download(job.bounds)
    if len(split):
        pieces = device.download(job.votes)[:, split, -1].view(np.float64)
        gains[:, step.tiles[split, 0]] = 0
        np.add.at(gains.T, step.tiles[split, 0], pieces.T)
    return gains
