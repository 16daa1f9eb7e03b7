"""The constraints beside the budget, as linear inequalities in whole numbers.

A set obeys a limit if its items' amounts add up to at most the capacity. What is left of that is
the limit's room. A lower bound is negated to take the same form, and is called a need.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._support.tolerances import EPSILON, SUM_ROUNDING
from gpubsm._support.types import Floats, Ints, Mask

_STRIDE = 4.0  # For a limit on one item, whose items are in no other limit.


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Limits on some items, which go by their place among those.

    The amounts of one limit have one sign, and their total fits an int64. The empty set obeys
    every upper bound and meets no need, so a capacity's sign tells the two apart.
    """

    amounts: Any  # A CSR array of (items, limits).
    capacities: Ints
    units: Floats  # The size of a typical amount. A multiplier is the price of one unit.
    sources: Ints  # The position of each limit's constraint in the caller's list.
    numbers: Ints  # Each limit's place among those of the whole problem.

    @classmethod
    def of(cls, amounts: Any, capacities: Ints, sources: Ints) -> Limits | None:
        """Return those of the limits that some set would break, or None if there are none."""
        kept = _can_break(amounts, capacities)
        if not kept.any():
            return None
        amounts = amounts[:, kept]
        counts = np.bincount(amounts.indices, minlength=amounts.shape[1])
        totals = np.abs(amounts.sum(axis=0))
        return cls(
            amounts=amounts,
            capacities=capacities[kept],
            units=np.maximum(totals / np.maximum(counts, 1), 1),
            sources=sources[kept],
            numbers=np.arange(kept.sum()),
        )

    def among(self, places: Any) -> Limits | None:
        """Return the limits that a set of just these items can break, or None if there are none."""
        amounts = self.amounts[places]
        kept = _can_break(amounts, self.capacities)
        if not kept.any():
            return None
        return Limits(
            amounts=amounts[:, kept],
            capacities=self.capacities[kept],
            units=self.units[kept],
            sources=self.sources[kept],
            numbers=self.numbers[kept],
        )

    @property
    def n_items(self) -> int:
        return int(self.amounts.shape[0])

    @property
    def n_limits(self) -> int:
        return len(self.capacities)

    @cached_property
    def is_need(self) -> Mask:
        return self.capacities < 0

    @cached_property
    def has_needs(self) -> bool:
        return bool(self.is_need.any())

    @cached_property
    def by_limit(self) -> Any:
        """The amounts as a CSR array of (limits, items)."""
        return self.amounts.T.tocsr()

    @cached_property
    def largest_amounts(self) -> Ints:
        """A room from this size up takes any item."""
        largest = np.zeros(self.n_limits, np.int64)
        np.maximum.at(largest, self.amounts.indices, self.amounts.data)
        return largest

    def rooms_after(self, places: Ints) -> Ints:
        """Return the room that a set leaves in each limit. It is negative where it breaks one."""
        rooms = self.capacities.copy()
        self.take(rooms, places)
        return rooms

    def take(self, rooms: Ints, places: Ints) -> None:
        """Take some items' amounts from the rooms."""
        _, entries = entries_of(self.amounts, places)
        np.subtract.at(rooms, self.amounts.indices[entries], self.amounts.data[entries])

    def allow(self, places: Ints) -> bool:
        """Say whether a set obeys every limit."""
        return bool((self.rooms_after(places) >= 0).all())

    def needed(self, places: Ints, unwanted: Ints) -> Mask:
        """Drop `unwanted` items from a set, in order, as its needs allow. Mark those that stay."""
        stays = np.zeros(len(unwanted), bool)
        if not self.has_needs:
            return stays
        rooms = self.rooms_after(places)
        offsets = self.amounts.indptr
        for at, place in enumerate(unwanted.tolist()):
            entries = slice(offsets[place], offsets[place + 1])
            limits = self.amounts.indices[entries]
            rooms_without = rooms[limits] + self.amounts.data[entries]
            stays[at] = (rooms_without < 0).any()
            if not stays[at]:
                rooms[limits] = rooms_without
        return stays

    def by_constraint(self, marked: Mask) -> list[Mask]:
        """Split a mask of limits into one mask for each constraint that they come from."""
        return [marked & (self.sources == source) for source in np.unique(self.sources[marked])]

    @cached_property
    def most_items(self) -> int:
        """How many items a set can have at most, by the strictest single constraint."""
        by_limit = self.by_limit
        limits = np.repeat(np.arange(self.n_limits), np.diff(by_limit.indptr))
        ascending = by_limit.data[np.lexsort((by_limit.data, limits))]
        totals = running_totals(ascending, limits)
        counts = np.bincount(limits[totals <= self.capacities[limits]], minlength=self.n_limits)

        most = self.n_items
        for own in self.by_constraint(~self.is_need):
            is_unlimited = np.ones(self.n_items, bool)
            is_unlimited[by_limit.indices[own[limits]]] = False
            most = min(most, int(counts[own].sum() + is_unlimited.sum()))
        return most

    # The limits in units, as Lagrangian bounds take them.

    @cached_property
    def weights(self) -> Any:
        """The amounts in units, as a CSR array of (items, limits)."""
        weights = self.amounts.astype(np.float64)
        weights.data /= self.units[weights.indices]
        return weights

    @cached_property
    def sizes(self) -> Floats:
        """The capacities in units."""
        return self.capacities / self.units

    @cached_property
    def strides(self) -> Floats:
        """How far a descent's full step moves each multiplier, as a part of an item's worth.

        Limits that overlap move the same items' charges, so they share a stride between them.
        """
        limits = self.amounts.indices
        degrees = np.diff(self.amounts.indptr)
        n_items = np.bincount(limits, minlength=self.n_limits)
        total_degrees = np.bincount(limits, np.repeat(degrees, degrees), self.n_limits)
        return _STRIDE * n_items / np.maximum(total_degrees, 1)

    @cached_property
    def rounding(self) -> float:
        """The relative error of an item's charge, or of the capacities' worth."""
        return SUM_ROUNDING + EPSILON * int(np.diff(self.amounts.indptr).max(initial=0))

    def charged(self, constant: float, gains: Floats, multipliers: Floats) -> tuple[float, Floats]:
        """Charge the items for what they use, and pay the capacities back to the constant.

        With any multipliers from 0 up, that lowers the constant plus the gains of no feasible set.
        Charges can cancel gains and each other, so the rounding is allowed for by their sizes.
        """
        worths = multipliers * self.sizes
        constant_size = abs(constant) + np.abs(worths).sum()
        gain_sizes = np.abs(gains) + abs(self.weights) @ multipliers
        return (
            float(constant + worths.sum() + self.rounding * constant_size),
            gains - self.weights @ multipliers + self.rounding * gain_sizes,
        )


def entries_of(matrix: Any, rows: Ints) -> tuple[Ints, Ints]:
    """Return the entries in some rows of a CSR array: their places in `rows` and in its data."""
    firsts = matrix.indptr[rows]
    lengths = matrix.indptr[rows + 1] - firsts
    owners = np.repeat(np.arange(len(rows)), lengths)
    shifts = firsts - (lengths.cumsum() - lengths)
    return owners, np.arange(len(owners)) + shifts[owners]


def running_totals(amounts: Ints, limits: Ints) -> Ints:
    """Return each amount's sum with those before it in the same limit. The limits ascend."""
    # The total over all limits may wrap around, but its differences are still exact.
    running = np.append(0, amounts.cumsum())
    return running[1:] - running[np.searchsorted(limits, limits)]


def _can_break(amounts: Any, capacities: Ints) -> Mask:
    return np.maximum(amounts.sum(axis=0), 0) > capacities
