"""Give each target a floor, and keep only the entries above it.

A target counts at least its floor, so no set is worth less than before, and every bound on the
sparse problem holds for the full one. A set that clears all floors is worth the same in both.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from gpubsm._matrices.layouts import Matrix, Sparse
from gpubsm._matrices.pieces import Piece
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.columns import ColumnModel
from gpubsm._models.curves import COVER, MAX
from gpubsm._search.reduce.kept import KeptEntries
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import NO_ITEMS, Floats, Ints

# A target keeps enough entries that a good set has a few of them, and some more for small sets.
_ENTRIES_PER_SET = 4
_ENTRIES_PER_SET_IF_LARGE = 2.5
_EXTRA_ENTRIES = 16
_SMALL_CELLS = 2e4  # A smaller matrix is kept whole.
_LARGE_CELLS = 1e7
_MOST_KEPT_PART = 0.6  # Floors that keep more are not worth finding.

# A floor is a target's entry of this rank in a sample. A lower rank needs a smaller sample.
_RANK = 8
_ROUGH_RANK = 4
_MOST_SAMPLE_CELLS = 1 << 25


class Shortfall(NamedTuple):
    """The targets that a set leaves below their floors, and how much that flatters its value."""

    targets: Ints
    loss: float


NO_SHORTFALL = Shortfall(targets=NO_ITEMS, loss=0.0)


def kept_part(n_items: int, n_targets: int, n_chosen: int) -> float:
    """Return the part of each target's entries that should lie above its floor."""
    n_cells = n_items * n_targets
    if n_cells < _SMALL_CELLS:
        return 1.0
    per_set = _ENTRIES_PER_SET if n_cells < _LARGE_CELLS else _ENTRIES_PER_SET_IF_LARGE
    return per_set / n_chosen + _EXTRA_ENTRIES / n_items


class Floors:
    """The floors, and some items' entries above them.

    Only facility location on a full matrix has floors that move. Otherwise they are the totals of
    the included items.
    """

    def __init__(
        self, model: ColumnModel, matrix: Matrix, include: Ints, thread_pool: ThreadPool, dtype: Any
    ) -> None:
        self.model = model
        self.matrix = matrix
        self.thread_pool = thread_pool
        self.dtype = dtype  # In which computed entries are worked out.
        self.random = np.random.default_rng(0)
        self.movable = model.curve is MAX and not matrix.sparse
        self.lowest = model.totals(include)  # At these floors, nothing is flattered.
        self.totals = self.lowest  # The floors.
        self.n_targets = len(self.lowest)
        self.items = NO_ITEMS  # Those whose entries are held.
        self.held = matrix.holding([], dtype)
        self._held_above = np.full(self.n_targets, np.inf)
        self.kept: KeptEntries | None = None  # Those of an earlier pass over all candidates.

    @property
    def thresholds(self) -> Floats:
        """Entries up to these make no difference."""
        counts = self.model.weights > 0
        if self.model.curve is MAX:
            return np.where(counts, self.totals, np.inf)
        if self.model.curve is COVER:
            counts &= self.lowest == 0
        return np.where(counts, 0, np.inf)

    def estimate(self, items: Ints, n_chosen: int) -> None:
        """Set floors from a sample of the items, which a good set of this size should clear."""
        part = kept_part(len(items), self.n_targets, n_chosen)
        if not self.movable or part >= _MOST_KEPT_PART:
            return
        rank = _RANK if _RANK * self.n_targets / part < _MOST_SAMPLE_CELLS else _ROUGH_RANK
        size = min(len(items), round(rank / part))
        rank = max(1, round(part * size))
        sample = self.sample(items, size)
        if self.kept:
            held = self.matrix.holding(self._pieces(sample, self.kept.floors), self.dtype)
            found = _ranked_among(held, sample, rank, self.kept.floors)
            found[self.model.weights == 0] = -np.inf
        else:
            # Any floors are valid, and most GPUs are slow in float64.
            dtype = self.matrix.dtype if self.matrix.n_gpus else self.dtype
            targets = np.arange(self.n_targets)
            found = self.matrix.ranked(sample, targets, rank, self.thread_pool, dtype)
        self.totals = np.maximum(found, self.lowest)

    def raise_towards(self, chosen: Ints, rank: int, highest: Floats) -> None:
        """Raise the floors to the chosen items' held entries of that rank, or up to `highest`."""
        if self.movable:
            ranked = _ranked_among(self.held, chosen, rank, self.totals)
            self.totals = np.maximum(self.totals, np.minimum(ranked, highest))

    def narrow(self, distance: float) -> None:
        """Raise the lowest floors. No better set leaves one target twice this total away."""
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            self.lowest = np.fmax(self.lowest, -2 * distance / self.model.weights)
        self.totals = np.maximum(self.totals, self.lowest)

    def lower(self, targets: Ints, chosen: Ints, rank: int) -> None:
        """Lower these targets' floors to the chosen items' entries of that rank."""
        if not self.movable:
            return
        floors = self.lowest[targets]
        if len(chosen) >= rank:
            floors = np.maximum(floors, self._ranked(chosen, targets, rank))
        self.totals = self.totals.copy()
        self.totals[targets] = np.minimum(floors, self.totals[targets])

    def shortfall(self, chosen: Ints) -> Shortfall:
        """Compare a set of held items with the floors."""
        if not self.movable:
            return NO_SHORTFALL
        reached = self.held.fold(np.maximum, np.asarray, chosen, self.totals.copy())
        targets = np.flatnonzero((reached == self.thresholds) & (self.totals > self.lowest))
        best = self.lowest[targets]
        if len(chosen) and len(targets):
            best = np.maximum(best, self._ranked(chosen, targets, 1))
        losses = self.model.weights[targets] * np.maximum(self.totals[targets] - best, 0)
        return Shortfall(targets=targets[losses > 0], loss=float(losses.sum()))

    def entries_per_item(self, items: Ints) -> float:
        """Estimate how many of an item's entries lie above the floors."""
        if isinstance(self.matrix, Sparse):
            return float(self.matrix.lengths(items).mean())
        return self.n_targets * self.matrix.part_above(items, self.thresholds, self.thread_pool)

    def hold(self, items: Ints) -> None:
        """Have these items' entries at hand. It passes only over those that it lacks."""
        thresholds = self.thresholds
        known = np.isin(items, self.items)
        lowered = thresholds < self._held_above
        not_lowered = np.where(lowered, np.inf, thresholds)
        pieces = self.held.pieces(items[known], not_lowered, self.thread_pool, self.dtype)
        self.release()  # Their memory is needed.
        if lowered.any() and known.any():
            only_lowered = np.where(lowered, thresholds, np.inf)
            pieces += self._pieces(items[known], only_lowered)
        pieces += self._pieces(items[~known], thresholds)
        self.held = self.matrix.holding(pieces, self.dtype)
        self.items = items
        self._held_above = thresholds

    def release(self) -> None:
        """Hold no entries."""
        self.items = NO_ITEMS
        self.held = self.matrix.holding([], self.dtype)

    def gains_above(self, items: Ints, floors: Floats) -> Floats:
        """Return what computed entries have above other floors. Those at hand need no pass."""
        kept = self._held_as_kept() if np.isin(items, self.items).all() else self.kept
        gains = np.empty(len(items))
        is_missing = np.ones(len(items), bool)
        if kept:
            is_missing = ~kept.is_kept[items]
            gains[~is_missing] = kept.most_gains(items[~is_missing], floors, self.thread_pool)
        if is_missing.any():
            matrix = cast(Similarities, self.matrix)
            gains[is_missing] = matrix.gains(
                items[is_missing], floors, self.model.weights, self.thread_pool, matrix.dtype
            )
        return gains

    def sample(self, indices: Ints, count: int) -> Ints:
        """Return up to `count` of the indices, in ascending order."""
        return np.sort(self.random.choice(indices, min(count, len(indices)), replace=False))

    def _held_as_kept(self) -> KeptEntries:
        matrix = cast(Similarities, self.matrix)
        is_held = np.isin(np.arange(matrix.shape[0]), self.items)
        kept = KeptEntries(matrix, self.model.weights, self._held_above, self.dtype, is_held)
        kept.layers.append(self.held)
        return kept

    def _pieces(self, items: Ints, thresholds: Floats) -> list[Piece]:
        """Find entries that are not held: among the kept ones, or else by a pass."""
        if self.kept:
            return self.kept.pieces(items, thresholds, self.thread_pool)
        return self.matrix.pieces(items, thresholds, self.thread_pool, self.dtype)

    def _ranked(self, items: Ints, targets: Ints, rank: int) -> Floats:
        return self.matrix.ranked(items, targets, rank, self.thread_pool, self.dtype)


def _ranked_among(held: Sparse, items: Ints, rank: int, floors: Floats) -> Floats:
    """Return each target's `rank`-th highest entry among the items, or else its floor."""
    block = held.block(items)
    order = np.lexsort((-block.entries, block.targets))
    counts = np.bincount(block.targets, minlength=len(floors))
    firsts = counts.cumsum() - counts
    ranked = floors.copy()
    ranked[counts >= rank] = block.entries[order[firsts[counts >= rank] + rank - 1]]
    return ranked
