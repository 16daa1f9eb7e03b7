"""The guesses that could still beat the best value, most promising first."""

import math
from functools import partial

import numpy as np

from gpubsm._backends.protocol import NONE
from gpubsm._paper import subsets
from gpubsm._problem.context import Context
from gpubsm._problem.state import LinearBound
from gpubsm._support.tolerances import RUNNING_SUM_ROUNDING
from gpubsm._support.types import Floats, Ints, Mask

_DRAWS_PER_GUESS = 64  # Most random draws do not fit, or are pruned.
_LARGEST_COUNT = 1e300  # A larger count would overflow a float.


class Listing:
    """Hands out guesses as rows of places in `pool`. Inside, items go by rank in `order`."""

    def __init__(self, context: Context, size: int) -> None:
        self.context = context
        self.size = size
        self.budget = context.problem.budget_left
        # The pool's reduced costs belong to this bound, even if a tighter one is found later.
        self.linear = context.linear
        self.pool = context.priced_pool()
        promise = self.pool.knapsack.densities(self.linear.overestimate.gains)
        self.order = np.lexsort((-promise, self.pool.reduced_costs))
        self.costs = self.pool.integer_costs[self.order]
        self.reduced_costs = self.pool.reduced_costs[self.order]
        # A method would make a cycle with `blocks`, which keeps a GPU's memory after the call.
        self.slack = partial(_slack, context, self.linear)
        self.blocks = subsets.guesses(self.costs, self.budget, self.reduced_costs, self.slack, size)
        self.waiting = np.empty((0, size), np.int64)  # Listed, but not yet taken.
        self.partners: Mask | None = None  # Of the first items in `order`: which can go together.
        self.n_listed = 0
        self.finished = False

    @property
    def pruning(self) -> bool:
        return _is_pruning(self.context)

    @property
    def alive(self) -> Ints:
        """The places of the items that a better set could hold, as a prefix of `order`."""
        return self.order[: np.searchsorted(self.reduced_costs, self.slack(), "right")]

    def take(self, count: int) -> Ints:
        """Return the next guesses, or none once all have been taken."""
        taken = [self._unpruned(self.waiting)]
        n_taken = len(taken[0])
        while n_taken < count:
            block = next(self.blocks, None)
            if block is None:
                break
            self.context.clock.check()
            taken.append(self._unpruned(block))
            n_taken += len(taken[-1])
            self.n_listed += len(block)
        ranks, self.waiting = np.split(np.concatenate(taken), [count])
        self.finished = not n_taken
        return np.where(ranks == NONE, NONE, self.order[ranks])

    def sample(self, count: int) -> Ints:
        """Return some of all the guesses that are left, or fewer if they are hard to hit."""
        random = np.random.default_rng(self.n_listed)
        shape = _DRAWS_PER_GUESS * count, self.size
        drawn = np.sort(random.integers(max(1, len(self.alive)), size=shape), axis=1)
        costs = self.costs[drawn].sum(axis=1, dtype=np.float64)  # Integers could overflow.
        surely_fit = costs < self.budget * (1 - RUNNING_SUM_ROUNDING)
        distinct = np.diff(drawn).all(axis=1)
        return self.order[self._unpruned(drawn[surely_fit & distinct])[:count]]

    def count_left(self) -> int:
        """Estimate how many guesses are still to come."""
        slack = self.slack()
        total = subsets.count_listed(self.costs, self.budget, self.reduced_costs, slack, self.size)
        unlisted = min(max(0, total - self.n_listed), _LARGEST_COUNT)
        part = 1.0 if self.partners is None else self.partners.mean() ** (self.size - 1)
        return int(unlisted * part) + len(self.waiting)

    def count_skipped(self) -> int:
        """Return how many guesses pruning has saved, once the listing has ended."""
        if not self.finished or not self.context.options.prune:
            return 0
        total = subsets.count_affordable(self.costs, self.budget, self.size)
        return max(0, total - self.context.tally.guesses_run)

    def _unpruned(self, ranks: Ints) -> Ints:
        ranks = ranks[row_totals(self.reduced_costs, ranks) <= self.slack()]
        if self.partners is None:
            return ranks
        unpadded = np.where(ranks == NONE, ranks[:, :1], ranks)
        pairs_allowed = self.partners[unpadded[:, :, None], unpadded[:, None]]
        return ranks[pairs_allowed.all(axis=(1, 2))]


def _is_pruning(context: Context) -> bool:
    return context.options.prune and context.state.sound


def _slack(context: Context, linear: LinearBound) -> float:
    """Return the most reduced cost that a guess may hold."""
    state = context.state
    if not _is_pruning(context):
        return math.inf
    return -math.inf if state.optimal else linear.slack(state.net_cutoff)


def row_totals(amounts: Floats, places: Ints) -> Floats:
    """Add up the amounts at each padded row of places."""
    return np.where(places == NONE, 0, amounts[places]).sum(axis=1)
