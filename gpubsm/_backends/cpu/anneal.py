"""Ruin and repair for coverage and facility location, compiled.

Every item's gain is kept up to date through the transposed matrix, so a move touches only the
targets that it changes. Items go by their place in ascending order of cost.
"""

import math
from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.chance import below, uniform
from gpubsm._backends.cpu.intrinsics import atomic_read, helper, routine
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.cpu.records import Bytes, Indices
from gpubsm._backends.protocol import MOST_DROPPED, NEWCOMER_CHANCE
from gpubsm._support.types import Floats, Ints

_RIVAL_CHANCE = 0.5  # That a drop shares a target with the move's first item.
_ITEM_BITS = (1 << 28) - 1
_NOISE = 0.02  # On densities, so that ties fall differently each time.


class Instance(NamedTuple):
    """The matrix by rows and by columns. Coverage has `weights`, facility location has entries."""

    row_offsets: Ints
    row_targets: Indices
    row_entries: Floats
    column_offsets: Ints
    column_items: Indices
    column_entries: Floats  # Descending within each column.
    weights: Floats
    ticks: Ints
    size: int
    covers: int
    stop: Ints


class Chain(NamedTuple):
    gains: Floats
    saved_gains: Floats
    rates: Floats  # 1 / cost with noise, or 0 while an item may not be picked.
    levels: Floats  # Per target: how many chosen items cover it, or their best entry.
    chosen: Bytes  # Per item: 0 or 1.
    members: Ints  # The current set, and after it the candidate's additions.
    best: Ints
    counters: Ints  # The random state, and the work done.


def new_chain(instance: Instance, first_gains: Floats, members: Ints, seed: int) -> Chain:
    size = len(first_gains)
    return Chain(
        gains=first_gains.copy(),
        saved_gains=np.empty(size),
        rates=np.empty(size),
        levels=np.zeros(len(instance.column_offsets) - 1),
        chosen=np.zeros(size, np.uint8),
        members=np.resize(members, 2 * size + 1),
        best=np.empty(size, np.int64),
        counters=np.array([seed, 0]),
    )


@routine
def _toggle(instance: Instance, chain: Chain, item: int, track: bool) -> None:
    """Put an item in or take it out. Unless `track`, the gains are left as they are."""
    adding = chain.chosen[item] == 0
    chain.chosen[item] = adding
    gains, levels, column_items = chain.gains, chain.levels, instance.column_items
    low, high = instance.row_offsets[item], instance.row_offsets[item + 1]
    work = 2 * np.int64(high - low)
    for place in range(low, high):
        target = instance.row_targets[place]
        before = levels[target]
        if instance.covers:
            levels[target] = after = before + 1 if adding else before - 1
            if track and before + after == 1:
                change = (before - after) * instance.weights[target]
                first, last = instance.column_offsets[target], instance.column_offsets[target + 1]
                for other in range(first, last):
                    gains[column_items[other]] += change
                work += 15 + last - first
            continue
        entry = after = instance.row_entries[place]
        if entry <= before if adding else entry < before:
            continue
        first, last = instance.column_offsets[target], instance.column_offsets[target + 1]
        if not adding:
            after = 0.0
            for other in range(first, last):
                if chain.chosen[column_items[other]]:
                    after = instance.column_entries[other]
                    break
        levels[target] = after
        work += 60
        if track:
            lower, sign = min(before, after), -1.0 if adding else 1.0
            for other in range(first, last):
                if instance.column_entries[other] <= lower:
                    break
                gains[column_items[other]] += sign * (
                    min(instance.column_entries[other], entry) - lower
                )
                work += 2
    chain.counters[1] += work


@helper
def _release(instance: Instance, chain: Chain, item: int) -> None:
    chain.rates[item] = (1 + _NOISE * uniform(chain.counters)) / (instance.ticks[item] + 1e-9)


@helper
def _next_pick(instance: Instance, chain: Chain, room: int, least_gain: float) -> int:
    ticks, gains, rates = instance.ticks, chain.gains, chain.rates
    count, high = 0, instance.size
    while count < high:
        middle = (count + high) // 2
        count, high = (middle + 1, high) if ticks[middle] <= room else (count, middle)
    chain.counters[1] += 30 + count // 2
    # With the item in the score's low bits, the arg-max is a maximum, which vectorizes.
    top = 0
    for item in range(count):
        score = np.float64(gains[item] * rates[item] * (gains[item] > least_gain)).view(np.int64)
        top = max(top, score & ~_ITEM_BITS | np.int64(item))
    if top <= _ITEM_BITS:
        return -1
    if room - ticks[top & _ITEM_BITS] < ticks[0]:  # The last pick goes by gain.
        top = 0
        for item in range(count):
            score = np.float64(gains[item] * (rates[item] > 0)).view(np.int64)
            top = max(top, score & ~_ITEM_BITS | np.int64(item))
    return top & _ITEM_BITS


@helper
def _rival(instance: Instance, chain: Chain, item: int) -> int:
    """A random item that shares a target with `item`."""
    low, high = instance.row_offsets[item], instance.row_offsets[item + 1]
    if low == high:
        return item
    target = instance.row_targets[low + below(chain.counters, high - low)]
    low, high = instance.column_offsets[target], instance.column_offsets[target + 1]
    return np.int64(instance.column_items[low + below(chain.counters, high - low)])


def _anneal(
    instance: Instance, chain: Chain, size: int, room: int, work: float, moves: int,
    hot: float, cold: float, goal: float,
) -> int:  # fmt: skip
    """Search from the first `size` members. Returns the size of `chain.best`."""
    ticks, gains, members = instance.ticks, chain.gains, chain.members
    track, untracked = np.bool_(True), np.bool_(False)
    least_gain = 0.0
    for item in range(instance.size):
        _release(instance, chain, item)
        least_gain = max(least_gain, 1e-9 * gains[item])  # Less is what rounding leaves of 0.
    for at in range(size):
        chain.best[at], chain.rates[members[at]] = members[at], 0.0
        room -= ticks[members[at]]
        _toggle(instance, chain, members[at], track)
    for item in range(instance.size):
        chain.saved_gains[item] = gains[item]
    best_size, value, best_value = size, 0.0, 0.0

    for move in range(moves):
        progress = max(chain.counters[1] / work, move / moves)
        if progress >= 1 or best_value >= goal or atomic_read(instance.stop, 0):
            break
        # Dropped members move to members[kept:size], and additions follow up to `end`.
        kept, end, left, change = size, size, room, 0.0
        drops, focus = 1 + below(chain.counters, MOST_DROPPED), -1
        if uniform(chain.counters) < NEWCOMER_CHANCE:
            item = below(chain.counters, instance.size)
            if not chain.chosen[item]:
                members[end], chain.rates[item], focus = item, 0.0, item
                end, left, change, drops = end + 1, left - ticks[item], gains[item], drops // 2
                _toggle(instance, chain, item, track)
        while kept and (size - kept < drops or left < 0):
            at = below(chain.counters, kept)
            if focus >= 0 and uniform(chain.counters) < _RIVAL_CHANCE:
                for _ in range(16):
                    item = _rival(instance, chain, focus)
                    if (
                        chain.chosen[item]
                        and item != focus
                        and (end == size or item != members[size])
                    ):
                        at = 0
                        while members[at] != item:
                            at += 1
                        break
                chain.counters[1] += 200 + at // 2
            item, kept = members[at], kept - 1
            members[at], members[kept] = members[kept], item
            _toggle(instance, chain, item, track)
            left, change = left + ticks[item], change - gains[item]
            focus = item if focus < 0 else focus
        while True:
            item = _next_pick(instance, chain, left, least_gain)
            if item < 0:
                break
            members[end], chain.rates[item] = item, 0.0
            end, left, change = end + 1, left - ticks[item], change + gains[item]
            _toggle(instance, chain, item, track)

        temperature = hot * (cold / hot) ** progress
        chain.counters[1] += 200 + instance.size // 4
        if left >= 0 and change >= temperature * math.log(uniform(chain.counters)):
            for at in range(kept, size):
                _release(instance, chain, members[at])
            for at in range(size, end):
                members[kept + at - size] = members[at]
            size, room, value = kept + end - size, left, value + change
            for item in range(instance.size):
                chain.saved_gains[item] = gains[item]
            if value > best_value + least_gain:
                best_size, best_value = size, value
                for at in range(size):
                    chain.best[at] = members[at]
        else:
            for at in range(kept, end):
                _toggle(instance, chain, members[at], untracked)
            for at in range(size, end):
                _release(instance, chain, members[at])
            for item in range(instance.size):
                gains[item] = chain.saved_gains[item]
    return best_size


ANNEAL = Compiled(_anneal)
