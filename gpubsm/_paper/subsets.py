"""List and count the sets of k items that fit a budget, and whose reduced costs fit a slack."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from gpubsm._backends.protocol import NONE
from gpubsm._support.types import Floats, Ints

# Sets are counted exactly only while that takes few calls, and a shallow recursion.
_EXACT_CALLS = 3000
_EXACT_SIZE = 16
_DESCENTS = 512  # Of an estimate.
_SAMPLED_ITEMS = 4096
_ASTRONOMICAL = 1e100  # From here on, a count's size no longer matters.


def guesses(
    costs: Ints, budget: int, reduced_costs: Floats, slack: Callable[[], float], size: int
) -> Iterator[Ints]:
    """Yield blocks of shape (sets, size). `reduced_costs` ascend, and `slack()` may shrink.

    Sets come in order of their last place, so the best items are combined first. A smaller set is
    listed, padded, if nothing can join it; any other is no better than a listed superset.
    """
    return _Lister(costs, reduced_costs, slack, size).extend([], len(costs), budget, 0.0)


class _Lister:
    """Lists the sets of `guesses`, depth first.

    As a recursive closure it would be a reference cycle, and keep a GPU's memory after the call.
    """

    def __init__(
        self, costs: Ints, reduced_costs: Floats, slack: Callable[[], float], size: int
    ) -> None:
        self.costs = costs
        self.reduced_costs = reduced_costs
        self.slack = slack
        self.size = size
        self.cheapest = np.argsort(costs, kind="stable")[:size].tolist()

    def extend(self, chosen: list[int], end: int, left: int, paid: float) -> Iterator[Ints]:
        """Yield the sets that add places before `end` to `chosen`."""
        costs = self.costs
        size = self.size
        end = min(end, int(np.searchsorted(self.reduced_costs, self.slack() - paid, "right")))
        places = np.flatnonzero(costs[:end] <= left)
        nothing_joins = all(place in chosen or costs[place] > left for place in self.cheapest)
        if chosen and nothing_joins:
            yield np.array([chosen + [NONE] * (size - len(chosen))])
        elif len(chosen) == size - 1:
            block = np.empty((len(places), size), np.int64)
            block[:, :-1] = chosen
            block[:, -1] = places
            yield block
        else:
            for place in places.tolist():
                paid_with = paid + self.reduced_costs[place]
                if paid_with > self.slack():
                    return
                yield from self.extend([*chosen, place], place, left - int(costs[place]), paid_with)


def count_affordable(costs: Ints, budget: int, size: int) -> int:
    """Count the sets of this size that fit, or estimate that where counting would take long."""
    costs = np.sort(costs[costs <= budget])
    n_items = len(costs)
    if n_items < size or sum(costs[n_items - size :].tolist()) <= budget:
        return math.comb(n_items, size)
    if size == 2:
        partners = np.searchsorted(costs, budget - costs, "right")
        return int(np.minimum(partners, np.arange(n_items)).sum())
    if math.comb(n_items, size - 2) > _EXACT_CALLS or size > _EXACT_SIZE:
        return estimate_by_size(costs, budget, np.zeros(n_items), 0.0, size)[-1]
    count = 0
    for last in range(size - 1, n_items):
        count += count_affordable(costs[:last], budget - int(costs[last]), size - 1)
    return count


def count_listed(costs: Ints, budget: int, reduced_costs: Floats, slack: float, size: int) -> int:
    """Estimate how many sets `guesses` would visit."""
    alive = reduced_costs <= slack
    costs = costs[alive]
    reduced_costs = reduced_costs[alive]
    if size == 1 or not len(costs):
        return len(costs)
    counts = estimate_by_size(costs, budget, reduced_costs, slack, size)
    if size * reduced_costs.max() <= slack:
        counts[-1] = count_affordable(costs, budget, size)
    return max(counts)


def estimate_by_size(
    costs: Ints, budget: int, reduced_costs: Floats, slack: float, size: int
) -> list[int]:
    """Estimate the sets of each size from 1 up, by seeded random descents (Knuth, 1975)."""
    random = np.random.default_rng(0)
    n_items = len(costs)
    sample = random.permutation(n_items)[:_SAMPLED_ITEMS]
    costs = costs[sample]
    reduced_costs = reduced_costs[sample]

    budgets_left = np.full(_DESCENTS, budget)
    slacks = np.full(_DESCENTS, slack)
    free = np.ones((_DESCENTS, len(sample)), bool)
    weights = np.ones(_DESCENTS)  # How many sets each descent stands for.
    counts = [0] * size
    for depth in range(min(size, len(sample))):
        free &= (costs <= budgets_left[:, None]) & (reduced_costs <= slacks[:, None])
        choices = free.sum(axis=1)
        # The sample stands for all items, and each set can be reached in several orders.
        weights *= choices * (n_items - depth) / (len(sample) - depth) / (depth + 1)
        counts[depth] = round(weights.mean())
        if not 0 < counts[depth] < _ASTRONOMICAL:
            counts[-1] = counts[depth]
            break
        nth_free = random.integers(np.maximum(choices, 1))
        picks = (free.cumsum(axis=1, dtype=np.int16) > nth_free[:, None]).argmax(axis=1)
        free[np.arange(_DESCENTS), picks] = False
        budgets_left = np.maximum(budgets_left - costs[picks], -1)
        slacks = slacks - reduced_costs[picks]
    return counts
