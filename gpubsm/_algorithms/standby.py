"""An answer from a sample of the items, kept ready in case the time limit cuts greedy short."""

import numpy as np

from gpubsm._algorithms.greedy import run_greedy
from gpubsm._algorithms.knapsack import densities
from gpubsm._algorithms.problem import Problem
from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import Policy, Starts
from gpubsm._support.types import NO_ITEMS, Ints

_SWEEPS_PER_RUN = 8
_SCORING_SECONDS = 0.2  # Of evaluations; scoring a row takes a few times as long as one.


class Standby:
    """The sample grows by the clock, not by an estimate, so it suits a function of any speed."""

    def __init__(self, problem: Problem, backend: Backend, seconds: float, seed: int) -> None:
        clock = backend.clock
        self.problem, self.picks = problem, NO_ITEMS
        self.order = np.random.default_rng(seed).permutation(problem.candidates)
        gains, self.sampled, self.most = np.zeros(len(self.order)), 0, 1
        with clock.guard():
            clock.begin("greedy on a sample")
            states, started = backend.model.states(backend, 1), clock.seconds
            while not self.whole and clock.seconds - started <= seconds / _SWEEPS_PER_RUN:
                part = slice(self.sampled, 2 * self.sampled + states.round_size)
                before = clock.seconds
                gains[part] = backend.sweep(states, self.order[part])
                self.sampled += (count := len(gains[part]))
                rate = count / (clock.seconds - before + 1e-9)
                self.most = max(self.most, self.sampled, int(rate * _SCORING_SECONDS))
        ranked = np.argsort(self.order[: self.sampled])
        pool = problem.pool(self.order[ranked], np.maximum(gains[ranked], 0))
        self.order[: self.sampled] = pool.items[np.argsort(-densities(pool.gains, pool.ticks))]
        if self.sampled and not self.whole:  # Otherwise the real run is just as quick.
            with clock.share(min(1.0, seconds / max(clock.remaining, 1e-9))):
                starts = Starts.empty(problem.room)
                self.picks = run_greedy(backend, pool, starts, Policy()).solution(starts, 0)

    @property
    def whole(self) -> bool:
        return self.sampled == len(self.order)

    def completed(self, items: Ints) -> Ints:
        """`items`, and whatever else fits: sampled items by their first density, then any."""
        ticks, chosen = self.problem.ticks, items.tolist()
        room = self.problem.room - sum(ticks[items].tolist())
        others = self.order[(ticks[self.order] <= room) & ~np.isin(self.order, items)]
        for item, cost in zip(others.tolist(), ticks[others].tolist(), strict=True):
            if len(chosen) >= self.most:
                break
            if cost <= room:
                chosen.append(item)
                room -= cost
        return np.array(chosen, np.int64)
