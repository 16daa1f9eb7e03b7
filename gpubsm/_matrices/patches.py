"""The patches into which a pass over computed entries is cut, and the tasks that run on them.

A task gets the two sides of one patch. It may run on another thread, or on a Dask worker.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.blocks import highest_in_rows
from gpubsm._matrices.measures import Measure, Side
from gpubsm._support.machine import slices
from gpubsm._support.types import Array, Floats, Ints

_RANKED_ITEMS = 2048  # Items are ranked in groups of at least so many,
_ITEMS_PER_KEPT = 4  # and of so many for each entry that a group keeps.

# A sweep reduces each tile while it is still in the cache.
_SWEEP_ROWS = 256
_SWEEP_CELLS = 1 << 18

Task = Callable[[Side, Side], Any]


class Patch(NamedTuple):
    """A block of items and one of targets."""

    items: Ints
    targets: Ints
    mirrored: bool = False  # It also stands for its mirror image, in a symmetric matrix.

    @property
    def n_cells(self) -> int:
        return len(self.items) * len(self.targets)

    def sides(
        self, item_features: Any, target_features: Any, per_target: tuple[Array, ...]
    ) -> tuple[Side, Side]:
        """Return a task's arguments. `per_target` holds all floors and weights that it needs."""
        of_targets = [array[self.targets] for array in per_target]
        of_items = [array[self.items] for array in per_target] if self.mirrored else []
        left = Side(self.items, item_features, *of_items)
        right = Side(self.targets, target_features, *of_targets)
        return left, right


def entries_in_patch(measure: Measure, dtype: Any, left: Side, right: Side) -> Array:
    return measure.tile(left.features, right.features, dtype)


def ranked_in_patch(measure: Measure, rank: int, dtype: Any, left: Side, right: Side) -> Array:
    """Return each target's `rank`-th highest entry."""
    groups = slices(len(left.places), max(_RANKED_ITEMS, _ITEMS_PER_KEPT * rank))
    kept = [measure.highest(left.features[group], right.features, rank, dtype) for group in groups]
    return highest_in_rows(np.hstack(kept), rank).min(axis=1)


def gains_in_patch(measure: Measure, dtype: Any, left: Side, right: Side) -> list[Floats]:
    """Return the gains of the left rows, and then those of the right ones if it is mirrored."""
    n_left = len(left.places)
    mirrored = left.floors is not None
    # A mirrored piece has its items on the right, so the rows of both sides are numbered as one.
    places = np.arange(n_left + len(right.places))
    floors = np.append(left.floors if mirrored else np.zeros(n_left), right.floors)
    weights = np.append(left.weights if mirrored else np.zeros(n_left), right.weights)
    left = left._replace(places=places[:n_left])
    right = right._replace(places=places[n_left:])
    gains = np.zeros(len(places))
    for piece in measure.above(left, right, dtype):
        gains[piece.items] += piece.gains(floors, weights)
    if mirrored:
        return [gains[:n_left], gains[n_left:]]
    return [gains[:n_left]]


def sweep_patch(measure: Measure, left: Side, right: Side) -> Floats:
    """Return a row of the items' gains for each state. The states are `right.floors`' columns."""
    states = np.ascontiguousarray(right.floors.T)
    gains = np.zeros((len(states), len(left.places)))
    for rows in slices(len(left.places), _SWEEP_ROWS):
        for columns in slices(len(right.places), _SWEEP_CELLS // (rows.stop - rows.start)):
            tile = measure.tile(left.features[rows], right.features[columns], states.dtype)
            for run, state in enumerate(states[:, columns]):
                cells = np.maximum(tile, state)
                cells -= state
                cells *= right.weights[columns]
                gains[run, rows] += cells.sum(axis=1)
    return gains
