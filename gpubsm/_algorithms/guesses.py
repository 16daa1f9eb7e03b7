"""The paper's Algorithm 2: run greedy from every set of k items, and keep the best answer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpubsm._algorithms import subsets
from gpubsm._algorithms.bounds.knapsack import densities
from gpubsm._algorithms.greedy import greedy
from gpubsm._algorithms.incumbent import Search
from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import NONE, Policy, Pool, Runs, Starts
from gpubsm._support.types import Array, Ints

MOST_GUESSES = 10**8

# The best value is shared only between waves, and their sizes depend on counted work alone.
# So the answer is the same for any number of threads.
_FIRST_WAVE, _LARGEST_WAVE, _WAVE_WORK = 16, 1 << 15, 1e9
_TRIAL_WORK = 3e8  # Spent on the most promising guesses before the rest are counted.


class TooManyGuesses(ValueError):
    pass


def k_guess(search: Search, algorithm: str, size: int, enough: Callable[[], bool]) -> None:
    """The search already holds the run without guesses, which some guess would repeat."""
    search.clock.begin("guesses")
    most = search.pool.most_items(search.room)
    listing = _Listing(search, max(1, min(size, most)))
    counted, spent, wave_size = search.clock.limited, 0.0, _FIRST_WAVE
    try:
        while len(places := listing.take(wave_size * search.workers.shares)):
            if enough():
                return
            if not counted and (spent > _TRIAL_WORK or wave_size > 256 or not listing.pruning):
                listing.refuse_if_endless()
                counted = True
            work = _run_wave(search, algorithm, listing, places)
            spent += work
            by_work = _WAVE_WORK * search.backend.wave_scale * len(places) / (work + 1)
            by_memory = search.options.memory / (16 * (most + 2 * size + 4))
            wave_size = max(1, int(min(4 * wave_size, _LARGEST_WAVE, max(by_work, 8), by_memory)))
            search.clock.check(search.guesses_run / listing.expected)
    finally:
        search.guesses_skipped = listing.skipped()
    search.earn(search.entitlement(algorithm, size))
    if size >= most and not search.absolute_error > 1e-12 * search.value:
        search.tighten(search.value)  # Every maximal set was a guess.


class _Listing:
    """The guesses that could still beat the best value, most promising first."""

    def __init__(self, search: Search, size: int) -> None:
        self.search, self.size, self.pool = search, size, search.penalized()
        promise = densities(search.cut.gains, self.pool.ticks)
        self.order = np.lexsort((-promise, self.pool.penalties))
        self.ticks, self.penalties = self.pool.ticks[self.order], self.pool.penalties[self.order]
        self.blocks = subsets.guesses(self.ticks, search.room, self.penalties, self.slack, size)
        self.waiting = np.empty((0, size), np.int64)
        self.expected = max(1, math.comb(int((self.penalties <= self.slack()).sum()), size))
        self.finished = False

    @property
    def pruning(self) -> bool:
        return self.search.options.prune and self.search.sound

    def slack(self) -> float:
        if not self.pruning:
            return math.inf
        return -math.inf if self.search.optimal else self.search.slack

    def take(self, count: int) -> Ints:
        """Up to `count` guesses, as places in the pool."""
        alive = _totals(self.penalties, self.waiting) <= self.slack()
        taken = [self.waiting[alive]]
        size = len(taken[0])
        while size < count and (block := next(self.blocks, None)) is not None:
            self.search.clock.check()
            taken.append(block)
            size += len(block)
        guesses, self.waiting = np.split(np.concatenate(taken), [count])
        self.finished = not size
        return np.where(guesses == NONE, NONE, self.order[guesses])

    def refuse_if_endless(self) -> None:
        if self.expected * 2**self.size <= MOST_GUESSES:
            return
        room = self.search.room
        count = subsets.count_listed(self.ticks, room, self.penalties, self.slack(), self.size)
        self.expected = max(1, count)
        if count > MOST_GUESSES:
            left = "left after pruning" if self.pruning else "without pruning"
            shown = f"{count:,}" if count < 10**18 else f"10^{len(str(count)) - 1}"
            raise TooManyGuesses(
                f"guesses={self.size} has about {shown} guesses {left}, and the limit is "
                f'{MOST_GUESSES:,}; use algorithm="auto", fewer guesses, or set a time_limit'
            )

    def skipped(self) -> int:
        if not self.finished or not self.search.options.prune:
            return 0
        total = subsets.count_affordable(self.ticks, self.search.room, self.size)
        return max(0, total - self.search.guesses_run)


def _totals(amounts: Array, places: Ints) -> Array:
    totals: Array = np.where(places == NONE, 0, amounts[places]).sum(axis=1)
    return totals


@dataclass(frozen=True)
class _Wave:
    algorithm: str
    pool: Pool
    starts: Starts
    policy: Policy
    target: float
    margin: float  # How far rounding can move a run's value.
    floor: float  # The target as a run counts value, less the margin.


def _run_wave(search: Search, algorithm: str, listing: _Listing, places: Ints) -> float:
    """Returns the work that it took."""
    pool, backend, policy = listing.pool, search.backend, search.policy
    items = np.where(places == NONE, NONE, pool.items[places])
    starts = Starts.of(items, search.room - _totals(pool.ticks, places))
    margin = 4 * search.error * search.target + 2 * search.absolute_error
    floor = search.target - search.base_value - margin
    if listing.pruning:
        policy = replace(policy, floor=floor)
        if not policy.epsilon:
            starts = replace(starts, slacks=search.slack - _totals(pool.penalties, places))
    shares = min(len(starts), search.workers.shares)
    waves = [
        _Wave(algorithm, pool, starts[share::shares], policy, search.target, margin, floor)
        for share in range(shares)
    ]
    before = backend.work
    for best in search.workers.map(backend, _best_of, waves):
        if best is not None:
            search.offer(best)
    if search.clock.status is None:
        search.guesses_run += int((places[:, -1] != NONE).sum())
    setup = len(starts) * (1000 + 2 * int((pool.penalties <= listing.slack()).sum()))
    return setup + backend.work - before


def _best_of(backend: Backend, wave: _Wave) -> Ints | None:
    """The wave's best answer, if that reaches the target."""
    pool, starts = wave.pool, wave.starts
    slack = starts.slacks.max()
    if slack < math.inf and pool.penalties.sum() > starts.slacks.min():
        # Screen the guesses on the few items that a better set can hold. A true run that reaches
        # the target picks only such items, so its screened run reaches the target too.
        small = pool[pool.penalties <= max(slack, pool.penalties.min())]
        runs = greedy(backend, wave.algorithm, small, starts, wave.policy)
        passed = [run for run, _ in _reaching(backend, wave, starts, runs)]
        if not passed:
            return None
        starts = Starts.of(starts.items[passed], starts.rooms[passed])
    runs = greedy(backend, wave.algorithm, pool, starts, wave.policy)
    wave = replace(wave, floor=max(wave.floor, runs.values.max() - wave.margin))
    best = max(_reaching(backend, wave, starts, runs), key=lambda found: found[1], default=None)
    return None if best is None else runs.solution(starts, best[0])


def _reaching(
    backend: Backend, wave: _Wave, starts: Starts, runs: Runs
) -> Iterator[tuple[int, float]]:
    """The runs that reach the target, with their values in float64."""
    values: dict[bytes, float] = {}
    for run in np.flatnonzero(runs.values >= wave.floor).tolist():
        items = np.sort(np.concatenate([backend.given, runs.solution(starts, run)]))
        if items.tobytes() not in values:
            values[items.tobytes()] = backend.objective._value_of(items)
        if values[items.tobytes()] >= wave.target:
            yield run, values[items.tobytes()]
            if backend.clock.status is not None:
                return
