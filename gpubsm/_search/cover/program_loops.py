"""A covering program as compiled loops see it, and their greedy."""

from typing import Any, NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import atomic_read, helper, routine
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.cpu.records import Bytes, Indices
from gpubsm._search.cover.covering import Covering
from gpubsm._support.types import Floats, Ints

_THRESHOLD_PART = 0.95  # Greedy takes any item with this part of the best density.


class Lines(NamedTuple):
    """The rows of a sparse matrix."""

    offsets: Ints
    indices: Indices
    entries: Floats


class Program(NamedTuple):
    """The fields of a `Covering`."""

    n_items: int
    n_targets: int
    by_item: Lines
    costs: Floats
    demands: Floats
    weights: Floats
    spare: float
    stop: Ints  # Loops end once its first entry is set.


def lines_of(matrix: Any) -> Lines:
    return Lines(
        offsets=matrix.indptr.astype(np.int64, copy=False),
        indices=matrix.indices.astype(np.uint32),
        entries=matrix.data,
    )


def program_of(covering: Covering) -> Program:
    return Program(
        n_items=covering.n_items,
        n_targets=covering.n_targets,
        by_item=lines_of(covering.matrix),
        costs=covering.costs,
        demands=covering.demands,
        weights=covering.weights,
        spare=covering.spare,
        stop=np.zeros(1, np.int64),
    )


class Filling(NamedTuple):
    """A set that greedy completes."""

    chosen: Bytes  # A flag for each item.
    unmet: Floats  # What is left of each demand. It is negative where there is a surplus.
    prices: Floats  # What a unit of each demand counts for in a density.
    densities: Floats  # For each item, the last that was computed. They start as infinity.
    dearest_first: Ints  # All the items.


@helper
def _gain(program: Program, unmet: Floats, prices: Floats, item: int, added: float) -> float:
    """Return what an item meets of the demands. With `added` as 1, it is in the set already."""
    rows = program.by_item
    gain = 0.0
    for place in range(rows.offsets[item], rows.offsets[item + 1]):
        target = rows.indices[place]
        entry = rows.entries[place]
        gain += prices[target] * min(max(unmet[target] + added * entry, 0.0), entry)
    return gain


@helper
def add_row(rows: Lines, totals: Floats, item: int, factor: float) -> None:
    for place in range(rows.offsets[item], rows.offsets[item + 1]):
        totals[rows.indices[place]] += factor * rows.entries[place]


@routine
def shortfall_of(program: Program, unmet: Floats) -> float:
    shortfall = 0.0
    for target in range(program.n_targets):
        shortfall += program.weights[target] * max(unmet[target], 0.0)
    return shortfall


@routine
def _add_densest(program: Program, filling: Filling) -> None:
    """Add items until the goal is reached, by thresholds (Badanidiyuru and Vondrák, 2014)."""
    threshold = np.inf
    while threshold > 0 and not atomic_read(program.stop, 0):
        shortfall = shortfall_of(program, filling.unmet)  # Afresh, so that no rounding builds up.
        if shortfall <= program.spare:
            return
        highest = 0.0
        for item in range(program.n_items):
            if filling.chosen[item]:
                continue
            if filling.densities[item] >= threshold and shortfall > program.spare:
                gain = _gain(program, filling.unmet, filling.prices, item, 0.0)
                filling.densities[item] = gain / program.costs[item]
                if filling.densities[item] >= threshold:
                    shortfall -= _gain(program, filling.unmet, program.weights, item, 0.0)
                    add_row(program.by_item, filling.unmet, item, -1.0)
                    filling.chosen[item] = True
                    continue
            highest = max(highest, filling.densities[item])
        threshold = _THRESHOLD_PART * highest


def _complete(program: Program, filling: Filling) -> float:
    """Complete the set, drop the items that it does not need, and return its shortfall.

    Every cost must be above 0.
    """
    _add_densest(program, filling)
    shortfall = shortfall_of(program, filling.unmet)
    for at in range(program.n_items):
        item = filling.dearest_first[at]
        if filling.chosen[item]:
            loss = _gain(program, filling.unmet, program.weights, item, 1.0)
            if shortfall + loss <= program.spare:
                shortfall += loss
                add_row(program.by_item, filling.unmet, item, 1.0)
                filling.chosen[item] = False
    return shortfall


COMPLETE = Compiled(_complete)
