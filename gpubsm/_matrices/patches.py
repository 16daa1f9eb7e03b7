"""The patches into which a pass over computed entries is cut."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.measures import Side
from gpubsm._support.types import Array, Ints, Mask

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


def are_consecutive(places: Ints) -> bool:
    return len(places) > 0 and bool((np.diff(places) == 1).all())


def rows_of(features: Any, places: Ints) -> Any:
    """Return `features[places]`, without a copy if the places are consecutive."""
    if are_consecutive(places):
        return features[int(places[0]) : int(places[-1]) + 1]
    return features[places]
