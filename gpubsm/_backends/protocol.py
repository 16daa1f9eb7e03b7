"""The one request that backends serve: run greedy from each of G start sets."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._support.types import NO_ITEMS, Floats, Ints, Mask

NONE = -1  # Pads rows of items.
FREE, IN, OUT = range(3)  # An item's role in a node of a search tree.
ROUND_WORK = 1e5  # Of the NumPy calls around one batch of gains.


@dataclass(frozen=True)
class Pool:
    """The items that a run may pick, in ascending order, with one entry each in every field."""

    items: Ints
    costs: Floats  # In ticks, but not rounded up.
    integer_costs: Ints
    gains: Floats  # With only the included items taken, so they bound all later gains.
    reduced_costs: Floats  # A second cost, which a run pays from its `slack`.

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, kept: Any) -> Pool:
        return Pool(*(getattr(self, column.name)[kept] for column in fields(self)))

    def places(self, items: Ints) -> Ints:
        """Each item's place in the pool, or NONE."""
        if not len(self):
            return np.full_like(items, NONE)
        places = np.minimum(np.searchsorted(self.items, items), len(self) - 1)
        return np.where(self.items[places] == items, places, NONE)

    def most_items(self, budget_left: int) -> int:
        """The size of the largest set that fits."""
        return int(np.searchsorted(self._cheapest_totals, budget_left * (1 + 1e-9), "right"))

    @cached_property
    def _cheapest_totals(self) -> Floats:
        return np.sort(self.integer_costs).cumsum(dtype=np.float64)


@dataclass(frozen=True)
class Starts:
    items: Ints  # (G, k): the sets to start from.
    barred: Ints  # (G, b): items that a run may not pick. The start set is among them.
    budgets_left: Ints  # (G,): ticks left after the start set.
    slacks: Floats  # (G,): penalty left after the start set.

    @classmethod
    def of(cls, items: Ints, budgets_left: Ints) -> Starts:
        return cls(items, items, budgets_left, np.full(len(budgets_left), np.inf))

    @classmethod
    def empty(cls, budget_left: int) -> Starts:
        """One run from the empty set."""
        return cls.of(np.empty((1, 0), np.int64), np.array([budget_left]))

    def allowed(self, pool: Pool) -> Mask:
        """(G, pool): the items that each run may pick, cost aside."""
        allowed, barred = pool.reduced_costs <= self.slacks[:, None], pool.places(self.barred)
        allowed[np.nonzero(barred != NONE)[0], barred[barred != NONE]] = False
        return allowed

    def progress(self, budget_left: int) -> float | None:
        """Of the first run. Whoever sends start sets knows what part of the whole they are."""
        return None if self.items.size else float(1 - budget_left / max(1, self.budgets_left[0]))

    def __len__(self) -> int:
        return len(self.budgets_left)

    def __getitem__(self, kept: Any) -> Starts:
        return Starts(*(getattr(self, column.name)[kept] for column in fields(self)))


@dataclass(frozen=True)
class Policy:
    augment: bool = False  # Greedy+: also try each S_i + v.
    lazy: bool = True
    epsilon: float = 0.0
    floor: float = -math.inf  # A run that cannot reach this value may end early.
    tolerance: float = math.inf  # A gain that rises or is negative by more is a fault.

    def keys(self, gains: Floats, costs: Floats) -> Floats:
        """The densities as they are ranked, and NONE for an item that adds nothing."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            densities = gains / costs
        if self.epsilon:
            densities = (densities.view(np.int64) & self.key_mask).view(np.float64)
        return np.where(gains > 0, densities, NONE)

    @property
    def key_mask(self) -> int:
        """Candidates are ranked by their density's float64 bits under this mask, then by row.

        Clearing low bits rounds densities down to thresholds less than a factor 1 - epsilon apart.
        Taking the lowest row at the highest threshold is the thresholding algorithm: an evaluation
        ends in a pick or moves its item to a lower threshold.
        """
        return -1 << (52 - self._kept_bits)

    @property
    def key_spread(self) -> float:
        """A density is at most its key times this."""
        return 1 + 2.0**-self._kept_bits

    @property
    def keeps_bounds(self) -> bool:
        return self.lazy or self.epsilon > 0

    @property
    def _kept_bits(self) -> int:
        return min(52, math.ceil(-math.log2(self.epsilon))) if self.epsilon else 52


@dataclass
class Runs:
    """Values count from the included items on. A stopped batch holds what it had reached."""

    values: Floats  # (G,)
    picks: Ints  # (G, steps): what each run adds to its start set.
    # Of the first run: its plain greedy picks, and a bound on every pool item's gain after them.
    path: Ints = field(default_factory=lambda: NO_ITEMS)
    last_gains: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def blank(cls, pool: Pool, starts: Starts) -> Runs:
        steps = pool.most_items(int(starts.budgets_left.max())) + 1
        picks = np.full((len(starts), steps), NONE)
        return cls(np.full(len(starts), -np.inf), picks, NO_ITEMS, pool.gains)

    def solution(self, starts: Starts, run: int) -> Ints:
        return unpadded(np.concatenate([starts.items[run], self.picks[run]]))

    def answer(self, run: int, picks: Ints, value: float) -> None:
        """Replace all of a run's picks."""
        self.picks[run] = np.pad(picks, (0, self.picks.shape[1] - len(picks)), constant_values=NONE)
        self.values[run] = value

    def put(self, part: slice, batch: Runs) -> None:
        self.values[part] = batch.values
        self.picks[part, : batch.picks.shape[1]] = batch.picks
        if part.start == 0:
            self.path, self.last_gains = batch.path, batch.last_gains


def unpadded(items: Ints) -> Ints:
    return items[items != NONE]
