"""The paper's Algorithm 2: run greedy from every set of k items, and keep the best answer."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpubsm._algorithms import effort, subsets
from gpubsm._algorithms.context import Context
from gpubsm._algorithms.greedy import greedy
from gpubsm._algorithms.knapsack import densities
from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import NONE, Policy, Pool, Runs, Starts
from gpubsm._support.types import Array, Ints


class TooManyGuesses(ValueError):
    pass


def k_guess(context: Context, algorithm: str, size: int, enough: Callable[[], bool]) -> None:
    """The search already holds the run without guesses, which some guess would repeat."""
    context.clock.begin("guesses")
    best, most = context.best, context.pool.most_items(context.problem.room)
    listing = _Listing(context, max(1, min(size, most)))
    counted, spent, wave_size = context.clock.limited, 0.0, effort.FIRST_WAVE
    try:
        while len(places := listing.take(wave_size * context.workers.shares)):
            if enough():
                return
            if not counted and (
                spent > effort.TRIAL_WORK or wave_size > 256 or not listing.pruning
            ):
                listing.refuse_if_endless()
                counted = True
            work = _run_wave(context, algorithm, listing, places)
            spent += work
            by_work = effort.WAVE_WORK * context.backend.wave_scale * len(places) / (work + 1)
            by_memory = context.options.memory / (16 * (most + 2 * size + 4))
            wave_size = max(
                1, int(min(4 * wave_size, effort.LARGEST_WAVE, max(by_work, 8), by_memory))
            )
            context.clock.check(context.tally.guesses_run / listing.expected)
    finally:
        context.tally.guesses_skipped = listing.skipped()
    context.earn(algorithm, size)
    blur = context.cuts.absolute_error + 1e-15 * best.offset
    if size >= most and blur <= 1e-12 * abs(best.merit):
        best.tighten_merit(best.merit)  # Every maximal set was a guess.


class _Listing:
    """The guesses that could still beat the best value, most promising first."""

    def __init__(self, context: Context, size: int) -> None:
        self.context, self.size, self.pool = context, size, context.cuts.penalized()
        promise = densities(context.cuts.cut.gains, self.pool.ticks)
        self.order = np.lexsort((-promise, self.pool.penalties))
        self.ticks, self.penalties = self.pool.ticks[self.order], self.pool.penalties[self.order]
        self.blocks = subsets.guesses(
            self.ticks, context.problem.room, self.penalties, self.slack, size
        )
        self.waiting = np.empty((0, size), np.int64)
        self.expected = max(1, math.comb(int((self.penalties <= self.slack()).sum()), size))
        self.finished = False

    @property
    def pruning(self) -> bool:
        return self.context.options.prune and self.context.sound

    def slack(self) -> float:
        if not self.pruning:
            return math.inf
        return -math.inf if self.context.best.optimal else self.context.cuts.slack

    def take(self, count: int) -> Ints:
        """Up to `count` guesses, as places in the pool."""
        alive = _totals(self.penalties, self.waiting) <= self.slack()
        taken = [self.waiting[alive]]
        size = len(taken[0])
        while size < count and (block := next(self.blocks, None)) is not None:
            self.context.clock.check()
            taken.append(block)
            size += len(block)
        guesses, self.waiting = np.split(np.concatenate(taken), [count])
        self.finished = not size
        return np.where(guesses == NONE, NONE, self.order[guesses])

    def refuse_if_endless(self) -> None:
        if self.expected * 2**self.size <= effort.MOST_GUESSES:
            return
        room = self.context.problem.room
        count = subsets.count_listed(self.ticks, room, self.penalties, self.slack(), self.size)
        self.expected = max(1, count)
        if count > effort.MOST_GUESSES:
            left = "left after pruning" if self.pruning else "without pruning"
            shown = f"{count:,}" if count < 10**18 else f"10^{len(str(count)) - 1}"
            raise TooManyGuesses(
                f"guesses={self.size} has about {shown} guesses {left}, and the limit is "
                f'{effort.MOST_GUESSES:,}; use algorithm="auto", fewer guesses, or set a time_limit'
            )

    def skipped(self) -> int:
        if not self.finished or not self.context.options.prune:
            return 0
        total = subsets.count_affordable(self.ticks, self.context.problem.room, self.size)
        return max(0, total - self.context.tally.guesses_run)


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


def _run_wave(context: Context, algorithm: str, listing: _Listing, places: Ints) -> float:
    """Returns the work that it took."""
    pool, backend, policy = listing.pool, context.backend, context.policy
    items = np.where(places == NONE, NONE, pool.items[places])
    starts = Starts.of(items, context.problem.room - _totals(pool.ticks, places))
    margin = 4 * context.cuts.error * context.best.target + 2 * context.cuts.absolute_error
    floor = context.best.target - context.best.base_value - margin
    if listing.pruning:
        policy = replace(policy, floor=floor)
        if not policy.epsilon:
            starts = replace(starts, slacks=context.cuts.slack - _totals(pool.penalties, places))
    shares = min(len(starts), context.workers.shares)
    waves = [
        _Wave(algorithm, pool, starts[share::shares], policy, context.best.target, margin, floor)
        for share in range(shares)
    ]
    before = backend.work
    for best in context.workers.map(backend, _best_of, waves):
        if best is not None:
            context.best.offer(best)
    if context.clock.status is None:
        context.tally.guesses_run += int((places[:, -1] != NONE).sum())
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
            values[items.tobytes()] = backend.model.value(items)
        if values[items.tobytes()] >= wave.target:
            yield run, values[items.tobytes()]
            if backend.clock.status is not None:
                return
