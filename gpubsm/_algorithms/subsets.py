"""List and count the sets of k items that fit, without visiting those that penalties rule out."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from gpubsm._backends.protocol import NONE
from gpubsm._support.types import Floats, Ints

_EXACT_NODES = 3000
_SAMPLES, _SAMPLED_ITEMS = 512, 4096


def guesses(
    ticks: Ints, room: int, penalties: Floats, slack: Callable[[], float], size: int
) -> Iterator[Ints]:
    """Blocks of shape (sets, size). `penalties` ascend, and `slack()` may shrink meanwhile.

    Sets come in order of their last place, so the best items are combined first. A smaller set is
    listed, padded, if nothing can join it; any other is no better than a listed superset.
    """
    cheapest = np.argsort(ticks, kind="stable")[:size].tolist()

    def extend(chosen: list[int], below: int, room: int, paid: float) -> Iterator[Ints]:
        below = min(below, int(np.searchsorted(penalties, slack() - paid, "right")))
        places = np.flatnonzero(ticks[:below] <= room)
        if chosen and all(place in chosen or ticks[place] > room for place in cheapest):
            yield np.array([chosen + [NONE] * (size - len(chosen))])
        elif len(chosen) == size - 1:
            block = np.empty((len(places), size), np.int64)
            block[:, :-1], block[:, -1] = chosen, places
            yield block
        else:
            for place in places.tolist():
                if paid + penalties[place] > slack():
                    return
                left = room - int(ticks[place])
                yield from extend([*chosen, place], place, left, paid + penalties[place])

    return extend([], len(ticks), room, 0.0)


def count_affordable(ticks: Ints, room: int, size: int) -> int:
    """Exact, unless that would take long."""
    ticks = np.sort(ticks[ticks <= room])
    if len(ticks) < size or sum(ticks[len(ticks) - size :].tolist()) <= room:
        return math.comb(len(ticks), size)
    if size == 2:
        partners = np.searchsorted(ticks, room - ticks, "right")
        return int(np.minimum(partners, np.arange(len(ticks))).sum())
    if math.comb(len(ticks), size - 2) > _EXACT_NODES or size > 16:
        return estimate_by_size(ticks, room, np.zeros(len(ticks)), 0.0, size)[-1]
    return sum(
        count_affordable(ticks[:last], room - int(ticks[last]), size - 1)
        for last in range(size - 1, len(ticks))
    )


def count_listed(ticks: Ints, room: int, penalties: Floats, slack: float, size: int) -> int:
    """About how many sets `guesses` would visit."""
    alive = penalties <= slack
    ticks, penalties = ticks[alive], penalties[alive]
    if size == 1 or not len(ticks):
        return len(ticks)
    counts = estimate_by_size(ticks, room, penalties, slack, size)
    if size * penalties.max() <= slack:
        counts[-1] = count_affordable(ticks, room, size)
    return max(counts)


def estimate_by_size(
    ticks: Ints, room: int, penalties: Floats, slack: float, size: int
) -> list[int]:
    """Knuth's estimate of a tree's width at each depth, from seeded random descents."""
    random = np.random.default_rng(0)
    total = len(ticks)
    kept = random.permutation(total)[:_SAMPLED_ITEMS]
    ticks, penalties = ticks[kept], penalties[kept]
    rooms, slacks = np.full(_SAMPLES, room), np.full(_SAMPLES, slack)
    free, weights = np.ones((_SAMPLES, len(kept)), bool), np.ones(_SAMPLES)
    counts = [0] * size
    for depth in range(min(size, len(kept))):
        free &= (ticks <= rooms[:, None]) & (penalties <= slacks[:, None])
        choices = free.sum(axis=1)
        weights *= choices * (total - depth) / (len(kept) - depth) / (depth + 1)
        counts[depth] = round(weights.mean())
        if not 0 < counts[depth] < 1e100:
            counts[-1] = counts[depth]
            break
        nth = random.integers(np.maximum(choices, 1))
        picks = (free.cumsum(axis=1, dtype=np.int16) > nth[:, None]).argmax(axis=1)
        free[np.arange(_SAMPLES), picks] = False
        rooms, slacks = np.maximum(rooms - ticks[picks], -1), slacks - penalties[picks]
    return counts
