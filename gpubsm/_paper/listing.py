"""The guesses that could still beat the best value, most promising first."""

import math

import numpy as np

from gpubsm._backends.protocol import NONE
from gpubsm._paper import subsets
from gpubsm._problem.context import Context
from gpubsm._problem.knapsack import densities
from gpubsm._support.types import Array, Ints, Mask


class Listing:
    """Guesses are rows of places in `pool`."""

    def __init__(self, context: Context, size: int) -> None:
        self.context, self.size, self.pool = context, size, context.cuts.penalized()
        promise = densities(context.cuts.cut.gains, self.pool.integer_costs)
        self.order = np.lexsort((-promise, self.pool.reduced_costs))
        self.integer_costs, self.reduced_costs = (
            self.pool.integer_costs[self.order],
            self.pool.reduced_costs[self.order],
        )
        self.blocks = subsets.guesses(
            self.integer_costs, context.problem.budget_left, self.reduced_costs, self.slack, size
        )
        self.waiting = np.empty((0, size), np.int64)
        self.partners: Mask | None = None  # Of the first items in `order`: which can go together.
        self.listed, self.finished = 0, False

    @property
    def pruning(self) -> bool:
        return self.context.options.prune and self.context.sound

    @property
    def alive(self) -> Ints:
        """The places of the items that a better set could hold, as a prefix of `order`."""
        return self.order[: np.searchsorted(self.reduced_costs, self.slack(), "right")]

    def slack(self) -> float:
        if not self.pruning:
            return math.inf
        return -math.inf if self.context.best.optimal else self.context.cuts.slack

    def take(self, count: int) -> Ints:
        taken = [self._kept(self.waiting)]
        size = len(taken[0])
        while size < count and (block := next(self.blocks, None)) is not None:
            self.context.clock.check()
            taken.append(self._kept(block))
            size, self.listed = size + len(taken[-1]), self.listed + len(block)
        guesses, self.waiting = np.split(np.concatenate(taken), [count])
        self.finished = not size
        return np.where(guesses == NONE, NONE, self.order[guesses])

    def sample(self, count: int) -> Ints:
        """Some of all the guesses that are left, or fewer if they are hard to hit."""
        random, n_alive = np.random.default_rng(self.listed), len(self.alive)
        drawn = np.sort(random.integers(max(1, n_alive), size=(64 * count, self.size)), axis=1)
        fits = self.integer_costs[drawn].sum(
            axis=1, dtype=np.float64
        ) < self.context.problem.budget_left * (1 - 1e-9)
        return self.order[self._kept(drawn[fits & np.diff(drawn).all(axis=1)])[:count]]

    def left(self) -> int:
        """About how many guesses are still to come."""
        budget_left = self.context.problem.budget_left
        total = subsets.count_listed(
            self.integer_costs, budget_left, self.reduced_costs, self.slack(), self.size
        )
        part = 1.0 if self.partners is None else self.partners.mean() ** (self.size - 1)
        return int(min(max(0, total - self.listed), 1e300) * part) + len(self.waiting)

    def skipped(self) -> int:
        if not self.finished or not self.context.options.prune:
            return 0
        total = subsets.count_affordable(
            self.integer_costs, self.context.problem.budget_left, self.size
        )
        return max(0, total - self.context.tally.guesses_run)

    def _kept(self, ranks: Ints) -> Ints:
        ranks = ranks[totals(self.reduced_costs, ranks) <= self.slack()]
        if self.partners is None:
            return ranks
        filled = np.where(ranks == NONE, ranks[:, :1], ranks)
        return ranks[self.partners[filled[:, :, None], filled[:, None]].all(axis=(1, 2))]


def totals(amounts: Array, places: Ints) -> Array:
    return np.where(places == NONE, 0, amounts[places]).sum(axis=1)
