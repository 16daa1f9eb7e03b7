"""List and count the sets of k items that fit, without visiting those that penalties rule out."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from gpubsm._backends.protocol import NONE
from gpubsm._support.types import Floats, Ints

_EXACT_NODES = 3000
_SAMPLES, _SAMPLED_ITEMS = 512, 4096


def guesses(
    integer_costs: Ints,
    budget_left: int,
    reduced_costs: Floats,
    slack: Callable[[], float],
    size: int,
) -> Iterator[Ints]:
    """Blocks of shape (sets, size). `reduced_costs` ascend, and `slack()` may shrink meanwhile.

    Sets come in order of their last place, so the best items are combined first. A smaller set is
    listed, padded, if nothing can join it; any other is no better than a listed superset.
    """
    cheapest = np.argsort(integer_costs, kind="stable")[:size].tolist()

    def extend(chosen: list[int], below: int, budget_left: int, paid: float) -> Iterator[Ints]:
        below = min(below, int(np.searchsorted(reduced_costs, slack() - paid, "right")))
        places = np.flatnonzero(integer_costs[:below] <= budget_left)
        if chosen and all(
            place in chosen or integer_costs[place] > budget_left for place in cheapest
        ):
            yield np.array([chosen + [NONE] * (size - len(chosen))])
        elif len(chosen) == size - 1:
            block = np.empty((len(places), size), np.int64)
            block[:, :-1], block[:, -1] = chosen, places
            yield block
        else:
            for place in places.tolist():
                if paid + reduced_costs[place] > slack():
                    return
                left = budget_left - int(integer_costs[place])
                yield from extend([*chosen, place], place, left, paid + reduced_costs[place])

    return extend([], len(integer_costs), budget_left, 0.0)


def count_affordable(integer_costs: Ints, budget_left: int, size: int) -> int:
    """Exact, unless that would take long."""
    integer_costs = np.sort(integer_costs[integer_costs <= budget_left])
    if (
        len(integer_costs) < size
        or sum(integer_costs[len(integer_costs) - size :].tolist()) <= budget_left
    ):
        return math.comb(len(integer_costs), size)
    if size == 2:
        partners = np.searchsorted(integer_costs, budget_left - integer_costs, "right")
        return int(np.minimum(partners, np.arange(len(integer_costs))).sum())
    if math.comb(len(integer_costs), size - 2) > _EXACT_NODES or size > 16:
        return estimate_by_size(
            integer_costs, budget_left, np.zeros(len(integer_costs)), 0.0, size
        )[-1]
    return sum(
        count_affordable(integer_costs[:last], budget_left - int(integer_costs[last]), size - 1)
        for last in range(size - 1, len(integer_costs))
    )


def count_listed(
    integer_costs: Ints, budget_left: int, reduced_costs: Floats, slack: float, size: int
) -> int:
    """About how many sets `guesses` would visit."""
    alive = reduced_costs <= slack
    integer_costs, reduced_costs = integer_costs[alive], reduced_costs[alive]
    if size == 1 or not len(integer_costs):
        return len(integer_costs)
    counts = estimate_by_size(integer_costs, budget_left, reduced_costs, slack, size)
    if size * reduced_costs.max() <= slack:
        counts[-1] = count_affordable(integer_costs, budget_left, size)
    return max(counts)


def estimate_by_size(
    integer_costs: Ints, budget_left: int, reduced_costs: Floats, slack: float, size: int
) -> list[int]:
    """Knuth's estimate of a tree's width at each depth, from seeded random descents."""
    random = np.random.default_rng(0)
    total = len(integer_costs)
    kept = random.permutation(total)[:_SAMPLED_ITEMS]
    integer_costs, reduced_costs = integer_costs[kept], reduced_costs[kept]
    budgets_left, slacks = np.full(_SAMPLES, budget_left), np.full(_SAMPLES, slack)
    free, weights = np.ones((_SAMPLES, len(kept)), bool), np.ones(_SAMPLES)
    counts = [0] * size
    for depth in range(min(size, len(kept))):
        free &= (integer_costs <= budgets_left[:, None]) & (reduced_costs <= slacks[:, None])
        choices = free.sum(axis=1)
        weights *= choices * (total - depth) / (len(kept) - depth) / (depth + 1)
        counts[depth] = round(weights.mean())
        if not 0 < counts[depth] < 1e100:
            counts[-1] = counts[depth]
            break
        nth = random.integers(np.maximum(choices, 1))
        picks = (free.cumsum(axis=1, dtype=np.int16) > nth[:, None]).argmax(axis=1)
        free[np.arange(_SAMPLES), picks] = False
        budgets_left, slacks = (
            np.maximum(budgets_left - integer_costs[picks], -1),
            slacks - reduced_costs[picks],
        )
    return counts
