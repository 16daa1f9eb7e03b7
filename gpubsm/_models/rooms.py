"""Keep track of which items the limits still let into each of several growing sets."""

import numpy as np

from gpubsm._models.limits import Limits, entries_of
from gpubsm._support.types import Ints, Mask


class Rooms:
    """The room that each run's set has left in each limit.

    An item that no longer fits never fits again, so a step looks only at the limits that it uses.
    """

    def __init__(self, limits: Limits, sets: Ints, for_needs: bool = False) -> None:
        """Start from the rows of `sets`, which are padded with -1.

        If the runs are `for_needs`, an item fits only while it adds to a need that is unmet.
        """
        self._limits = limits
        self._for_needs = for_needs
        self.rooms = np.tile(limits.capacities, (len(sets), 1))
        runs, columns = np.nonzero(sets >= 0)
        self._take(runs, sets[runs, columns])

        self.fits = np.ones((len(sets), limits.n_items), bool)  # As (runs, items).
        self._shut_out(*np.nonzero(self.rooms < limits.largest_amounts))
        if for_needs:
            # For each run and item, the number of unmet needs that the item would add to.
            self._n_unmet = np.zeros(self.fits.shape, np.int32)
            runs, places, _ = self._items_in(*np.nonzero((self.rooms < 0) & limits.is_need))
            np.add.at(self._n_unmet, (runs, places), 1)
            self.fits &= self._n_unmet > 0

    @property
    def feasible(self) -> Mask:
        """Mark the runs whose sets obey every limit."""
        return np.asarray((self.rooms >= 0).all(axis=1))

    def can_meet_needs(self, allowed: Mask) -> Mask:
        """Mark the runs whose needs would be met by all that `allowed` marks, as (runs, items)."""
        is_need = self._limits.is_need
        most_added = allowed.astype(np.int64) @ self._limits.amounts[:, is_need]
        return np.asarray((most_added <= self.rooms[:, is_need]).all(axis=1))

    def meets_needs(self) -> Mask:
        """Mark, as (runs, items), the items that would meet all of a run's unmet needs alone."""
        runs, limits = np.nonzero((self.rooms < 0) & self._limits.is_need)
        n_unmet = np.bincount(runs, minlength=len(self.rooms))
        runs, places, too_little = self._items_in(runs, limits)
        n_met = np.zeros(self.fits.shape, np.int32)
        np.add.at(n_met, (runs[~too_little], places[~too_little]), 1)
        return np.asarray(n_met == n_unmet[:, None])

    def add(self, runs: Ints, places: Ints) -> None:
        """Add the item at `places[p]` to the run `runs[p]`. The runs are distinct."""
        runs, limits, amounts = self._take(runs, places)
        rooms = self.rooms[runs, limits]
        is_tight = rooms < self._limits.largest_amounts[limits]
        self._shut_out(runs[is_tight], limits[is_tight])
        if self._for_needs:
            newly_met = (rooms >= 0) & (rooms + amounts < 0)
            runs, places, _ = self._items_in(runs[newly_met], limits[newly_met])
            np.subtract.at(self._n_unmet, (runs, places), 1)
            self.fits[runs, places] &= self._n_unmet[runs, places] > 0

    def _take(self, runs: Ints, places: Ints) -> tuple[Ints, Ints, Ints]:
        """Take items' amounts from their runs' rooms. Return the run, limit and amount of each."""
        matrix = self._limits.amounts
        owners, entries = entries_of(matrix, places)
        runs = runs[owners]
        limits = matrix.indices[entries]
        amounts = matrix.data[entries]
        np.subtract.at(self.rooms, (runs, limits), amounts)
        return runs, limits, amounts

    def _shut_out(self, runs: Ints, limits: Ints) -> None:
        """Mark the items that are too large for these runs' rooms in these limits."""
        is_upper = ~self._limits.is_need[limits]
        if is_upper.any():
            runs, places, too_large = self._items_in(runs[is_upper], limits[is_upper])
            self.fits[runs[too_large], places[too_large]] = False

    def _items_in(self, runs: Ints, limits: Ints) -> tuple[Ints, Ints, Mask]:
        """List each limit's items: the run, the item, and whether the limit is broken with it."""
        matrix = self._limits.by_limit
        owners, entries = entries_of(matrix, limits)
        too_large = matrix.data[entries] > self.rooms[runs, limits][owners]
        return runs[owners], matrix.indices[entries], too_large
