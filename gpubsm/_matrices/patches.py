"""The patches into which a pass over computed entries is cut."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.measures import Side
from gpubsm._support.machine import slices
from gpubsm._support.types import Array, Ints, Mask

_FULL_PATCH_ROWS = 256  # A patch with fewer items makes up for that with more targets,
_MOST_WIDENING = 8  # up to so many times as many.

Job = Callable[[Side, Side], Any]  # A task, together with what is going to process it.


class Given(NamedTuple):
    """What a pass knows of all the targets and items, as far as its task needs that."""

    floors: Array | None = None
    weights: Array | None = None
    is_kept: Mask | None = None  # The items whose entries are wanted, unless all are.


class Patch(NamedTuple):
    """A block of items and one of targets."""

    items: Ints
    targets: Ints
    mirrored: bool = False  # It also stands for its mirror image, in a symmetric matrix.

    @property
    def n_cells(self) -> int:
        return len(self.items) * len(self.targets)

    def sides(self, given: Given) -> tuple[Side, Side]:
        """Return a task's two sides, as yet without their features."""
        left = _side(self.items, given, as_items=True, as_targets=self.mirrored)
        right = _side(self.targets, given, as_items=self.mirrored, as_targets=True)
        return left, right


def _side(places: Ints, given: Given, *, as_items: bool, as_targets: bool) -> Side:
    floors, weights, is_kept = given
    return Side(
        places=places,
        features=None,
        floors=floors[places] if as_targets and floors is not None else None,
        weights=weights[places] if as_targets and weights is not None else None,
        is_kept=is_kept[places] if as_items and is_kept is not None else None,
    )


def strip(items: Ints, targets: Ints, side: int) -> list[Patch]:
    """Cut only the targets, so that each patch has all the items."""
    return [Patch(items, targets[part]) for part in slices(len(targets), side)]


def grid(items: Ints, targets: Ints, side: int) -> list[Patch]:
    """Cut both the items and the targets."""
    widening = max(1, min(_MOST_WIDENING, _FULL_PATCH_ROWS // max(1, len(items))))
    rows = [items[part] for part in slices(len(items), side)]
    columns = [targets[part] for part in slices(len(targets), widening * side)]
    return [Patch(left, right) for left in rows for right in columns]


def triangle(rows: Ints, side: int, most_diagonal: int) -> list[Patch]:
    """Cover the pairs among these rows by mirrored patches, and small ones on the diagonal."""
    blocks = [rows[part] for part in slices(len(rows), side)]
    patches = []
    for index, left in enumerate(blocks):
        patches += [Patch(left, right, mirrored=True) for right in blocks[:index]]
        patches += _halved_diagonal(left, most_diagonal)
    return patches


def _halved_diagonal(rows: Ints, most_diagonal: int) -> list[Patch]:
    if len(rows) <= most_diagonal:
        return [Patch(rows, rows)]
    first, second = np.array_split(rows, 2)
    return [
        *_halved_diagonal(first, most_diagonal),
        Patch(second, first, mirrored=True),
        *_halved_diagonal(second, most_diagonal),
    ]


def are_consecutive(places: Ints) -> bool:
    return len(places) > 0 and bool((np.diff(places) == 1).all())


def rows_of(features: Any, places: Ints) -> Any:
    """Return `features[places]`, without a copy if the places are consecutive."""
    if are_consecutive(places):
        return features[int(places[0]) : int(places[-1]) + 1]
    return features[places]
