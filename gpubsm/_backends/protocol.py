"""The one request that backends serve: run greedy from each of several start sets."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpubsm._models.knapsack import Knapsack
from gpubsm._models.limits import Limits
from gpubsm._models.rooms import Rooms
from gpubsm._support.tolerances import TINY
from gpubsm._support.types import NO_ITEMS, Floats, Ints, Mask

NONE = -1  # Pads rows of items.
ROUND_WORK = 1e5  # Of the NumPy calls around one batch of gains.

_FRACTION_BITS = 52  # Of a float64.


@dataclass(frozen=True, kw_only=True)
class Pool:
    """The items that a run may pick, in ascending order, with one entry each in every field."""

    items: Ints
    knapsack: Knapsack
    gains: Floats  # With only the included items taken, so they bound all later gains.
    reduced_costs: Floats  # What an item takes from the bound. A run pays them from its slack.
    limits: Limits | None = None  # With them, the pool has to hold all the start sets.

    @property
    def costs(self) -> Floats:
        return self.knapsack.costs

    @property
    def integer_costs(self) -> Ints:
        return self.knapsack.integer_costs

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, kept: Any) -> Pool:
        return Pool(
            items=self.items[kept],
            knapsack=self.knapsack[kept],
            gains=self.gains[kept],
            reduced_costs=self.reduced_costs[kept],
            limits=self.limits.among(kept) if self.limits else None,
        )

    def places(self, items: Ints) -> Ints:
        """Return each item's place in the pool, or NONE."""
        if not len(self):
            return np.full_like(items, NONE)
        places = np.minimum(np.searchsorted(self.items, items), len(self) - 1)
        return np.where(self.items[places] == items, places, NONE)

    def most_items(self, budget_left: int) -> int:
        """Return how many items a set that fits can have at most."""
        most = self.knapsack.most_items(budget_left)
        return min(most, self.limits.most_items) if self.limits else most

    def rooms(self, sets: Ints, for_needs: bool = False) -> Rooms | None:
        """Return what each padded row of items leaves of the limits, if there are any."""
        return Rooms(self.limits, self.places(sets), for_needs) if self.limits else None

    def fits(self, budgets_left: Ints, rooms: Rooms | None) -> Mask:
        """Mark, as (runs, pool), the items that can join each run's set."""
        fits = self.knapsack.fits(budgets_left)
        return fits & rooms.fits if rooms else fits


@dataclass(frozen=True)
class Starts:
    """Where each run starts. Every field has one row for each run."""

    items: Ints  # The start set, padded with NONE.
    barred: Ints  # Items that the run may not pick. The start set is among them.
    budgets_left: Ints  # After the start set.
    slacks: Floats  # The total of reduced costs that the run may still pick.

    @classmethod
    def of(cls, items: Ints, budgets_left: Ints) -> Starts:
        """Return runs that may pick anything outside their start sets."""
        slacks = np.full(len(budgets_left), np.inf)
        return cls(items=items, barred=items, budgets_left=budgets_left, slacks=slacks)

    @classmethod
    def empty(cls, budget_left: int) -> Starts:
        """Return one run from the empty set."""
        return cls.of(np.empty((1, 0), np.int64), np.array([budget_left]))

    def allowed(self, pool: Pool) -> Mask:
        """Mark, as (runs, pool), the items that each run may pick if they fit."""
        allowed = pool.reduced_costs <= self.slacks[:, None]
        barred = pool.places(self.barred)
        runs, columns = np.nonzero(barred != NONE)
        allowed[runs, barred[runs, columns]] = False
        return allowed

    def progress(self, budget_left: int) -> float | None:
        """Return the spent part of the first run's budget, unless it is one of many guesses."""
        if self.items.size:
            return None
        return float(1 - budget_left / max(1, self.budgets_left[0]))

    def __len__(self) -> int:
        return len(self.budgets_left)

    def __getitem__(self, kept: Any) -> Starts:
        return Starts(
            items=self.items[kept],
            barred=self.barred[kept],
            budgets_left=self.budgets_left[kept],
            slacks=self.slacks[kept],
        )


@dataclass(frozen=True)
class Policy:
    """Which variant of greedy the runs are."""

    augment: bool = False  # Greedy+: also try each S_i + v.
    lazy: bool = True
    epsilon: float = 0.0  # Above 0, densities are rounded down to thresholds.
    least_value: float = -math.inf  # A run that cannot reach this value may end early.
    tolerance: float = math.inf  # A gain that rises or is negative by more is a fault.
    for_needs: bool = False  # Pick only items that add to an unmet need, even if they gain nothing.

    def keys(self, gains: Floats, costs: Floats) -> Floats:
        """Return the densities as they are ranked, and NONE for an item that adds nothing."""
        if self.for_needs:
            gains = np.maximum(gains, TINY)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            densities = gains / costs
        if self.epsilon:
            densities = (densities.view(np.int64) & self.key_mask).view(np.float64)
        return np.where(gains > 0, densities, NONE)

    @property
    def key_mask(self) -> int:
        """Candidates are ranked by their density's float64 bits under this mask, then by row.

        Clearing low bits rounds densities down to thresholds less than a factor 1 - epsilon apart.
        Taking the lowest row at the highest threshold is the thresholding algorithm (Badanidiyuru
        and Vondrák, 2014): an evaluation ends in a pick or moves its item to a lower threshold.
        """
        return -1 << (_FRACTION_BITS - self._kept_bits)

    @property
    def key_spread(self) -> float:
        """A density is at most its key times this."""
        return 1 + 2.0**-self._kept_bits

    @property
    def keeps_bounds(self) -> bool:
        """Whether a run keeps old gains as bounds, and does not evaluate every item each step."""
        return self.lazy or self.epsilon > 0

    @property
    def _kept_bits(self) -> int:
        if not self.epsilon:
            return _FRACTION_BITS
        return min(_FRACTION_BITS, math.ceil(-math.log2(self.epsilon)))


@dataclass
class Runs:
    """What the runs found. If they were stopped, it holds what they had reached."""

    values: Floats  # For each run, what its answer adds to the included items.
    picks: Ints  # (runs, steps): what each run adds to its start set, padded with NONE.
    path: Ints = field(default_factory=lambda: NO_ITEMS)  # The first run's plain greedy picks.
    last_gains: Floats = field(default_factory=lambda: np.empty(0))  # Bounds on gains after those.

    @classmethod
    def blank(cls, pool: Pool, starts: Starts) -> Runs:
        """Return runs that have not begun."""
        steps = pool.most_items(int(starts.budgets_left.max())) + 1
        return cls(
            values=np.full(len(starts), -np.inf),
            picks=np.full((len(starts), steps), NONE),
            last_gains=pool.gains,
        )

    def solution(self, starts: Starts, run: int) -> Ints:
        """Return a run's start set and its picks."""
        return unpadded(np.concatenate([starts.items[run], self.picks[run]]))

    def answer(self, run: int, picks: Ints, value: float) -> None:
        """Replace all of a run's picks."""
        padding = self.picks.shape[1] - len(picks)
        self.picks[run] = np.pad(picks, (0, padding), constant_values=NONE)
        self.values[run] = value

    def put(self, part: slice, batch: Runs) -> None:
        """Copy in a batch that ran some of these runs."""
        self.values[part] = batch.values
        self.picks[part, : batch.picks.shape[1]] = batch.picks
        if part.start == 0:
            self.path = batch.path
            self.last_gains = batch.last_gains


def unpadded(items: Ints) -> Ints:
    return items[items != NONE]
