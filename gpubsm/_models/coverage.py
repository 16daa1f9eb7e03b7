"""Coverage: a target counts in full once any chosen item covers it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from gpubsm._matrices.blocks import Block, SparseBlock
from gpubsm._matrices.layouts import Dense, Matrix
from gpubsm._models.columns import ColumnModel
from gpubsm._models.curves import COVER
from gpubsm._support.inputs import Labels, all_whole
from gpubsm._support.types import Array, Floats, Ints

_ASSIGNED_PAIRS = 1 << 20  # The similarities of so many pairs are asked for at once.


class Likeness(NamedTuple):
    """The similarities from which a threshold made a pattern."""

    of_pairs: Callable[[Array, Array], Floats]  # It takes each pair's item, and its target.
    own_targets: Ints  # The target that is each item itself, or -1.
    tie: float = 0.0  # Rounding can part two equal similarities by this much.


class CoverageModel(ColumnModel):
    """Weighted coverage, in which an item covers the targets where its entry is not 0."""

    saturates = True

    # For coverage that was built from distances.
    radius: float | None = None
    nearness: Any = None  # A function from items to the matrix of their distances, negated.

    likeness: Likeness | None = None  # For coverage that was built from similarities.

    def __init__(self, matrix: Matrix, weights: Any, labels: tuple[Labels, Labels]) -> None:
        super().__init__(COVER, matrix, weights, labels)

    @property
    def real(self) -> Any:
        return np.float64  # The states are weights, whatever the matrix holds.

    def lift(self, entries: Floats) -> Floats:
        if self.matrix.sparse:
            return entries  # It is a pattern of ones already.
        return np.sign(entries)

    def gains_in_order(self, items: Ints) -> Floats:
        if isinstance(self.matrix, Dense):
            return super().gains_in_order(items)

        # Each target's weight goes to the first item that covers it.
        uncovered = len(items)
        first = np.full(len(self.weights), uncovered)
        for part, block in self.matrix.blocks(items):
            pattern = cast(SparseBlock, block)
            np.minimum.at(first, pattern.targets, pattern.rows + part.start)
        gains = np.bincount(first, self.weights, minlength=uncovered + 1)
        return gains[:uncovered].astype(np.float64)

    def assignment(self, items: Ints) -> tuple[Ints, Floats]:
        """Return each target's item, or -1 if none covers it, and its distance to the nearest.

        With similarities it is the most similar item, and that similarity. With neither, a target
        goes to the first item that covers it, at a distance of NaN.
        """
        if self.likeness is not None:
            return self._most_similar(items, self.likeness)
        n_targets = len(self.weights)
        if self.nearness is None or not len(items):
            return self._first_to_cover(items), np.full(n_targets, np.nan)

        no_floors = np.full(n_targets, -np.inf)
        nearest, negated = self.nearness(items).owners(np.arange(len(items)), no_floors)
        totals = self.matrix.at_hand().fold(np.maximum, np.sign, items, np.zeros(n_targets))
        owners = np.where(totals > 0, items[nearest], -1)
        return owners, 0.0 - negated  # A plain minus would give -0.0.

    def _most_similar(self, items: Ints, likeness: Likeness) -> tuple[Ints, Floats]:
        """Return for each target the most similar item that covers it, and their similarity."""
        n_targets = len(self.weights)
        owners = np.full(n_targets, -1)
        best = np.full(n_targets, -np.inf)
        for part, block in self.matrix.at_hand().blocks(items, _ASSIGNED_PAIRS):
            pairs = _as_pairs(block)
            similarities = likeness.of_pairs(items[part][pairs.rows], pairs.targets)
            raised = best.copy()
            pairs.fold(np.fmax, similarities, raised)
            improved = raised > best + likeness.tie
            wins = pairs.at(improved) & (similarities >= pairs.at(raised) - likeness.tie)
            targets, rows = pairs.first_rows(wins)
            owners[targets] = items[part][rows]
            best[targets] = raised[targets]
        best[owners < 0] = np.nan

        # A kept row stands for itself, even beside a copy or a longer row.
        keepers = items[likeness.own_targets[items] >= 0]
        keepers = keepers[owners[likeness.own_targets[keepers]] != keepers]
        own_targets = likeness.own_targets[keepers]
        owners[own_targets] = keepers
        best[own_targets] = likeness.of_pairs(keepers, own_targets)
        return owners, best

    def _first_to_cover(self, items: Ints) -> Ints:
        """Return for each target the first of the items that covers it, or -1."""
        uncovered = len(items)
        first = np.full(len(self.weights), float(uncovered))  # Places in `items`.
        for part, block in self.matrix.at_hand().blocks(items):
            places = np.where(block.entries > 0, _rows_of(block) + part.start, uncovered)
            block.fold(np.minimum, places, first)
        return np.append(items, -1)[first.astype(int)]

    def _find_whole(self) -> bool:
        return all_whole(self.weights)


def _as_pairs(block: Block) -> SparseBlock:
    """Return a block of a pattern without its zeros."""
    if isinstance(block, SparseBlock):
        return block
    rows, targets = np.nonzero(block.entries)
    entries = np.ones(len(rows))
    return SparseBlock(entries=entries, rows=rows, targets=targets, n_rows=len(block.entries))


def _rows_of(block: Block) -> Array:
    """Return each entry's row within the block, lined up with the entries."""
    if isinstance(block, SparseBlock):
        return block.rows
    return np.arange(len(block.entries))[:, None]
