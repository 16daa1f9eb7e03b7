"""An answer from a sample of the items, kept ready in case the time limit cuts greedy short."""

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import Policy, Starts
from gpubsm._paper.greedy import run_greedy
from gpubsm._problem.knapsack import densities
from gpubsm._problem.problem import Problem
from gpubsm._support.types import NO_ITEMS

_SWEEPS_PER_RUN = 8


class Standby:
    """The sample grows by the clock, not by an estimate, so it suits a function of any speed.

    `picks` is greedy's answer on the sample. `order` has the sampled items by their first density,
    and then the others at random.
    """

    def __init__(self, problem: Problem, backend: Backend, seconds: float, seed: int) -> None:
        clock = backend.clock
        self.picks = NO_ITEMS
        self.order = np.random.default_rng(seed).permutation(problem.candidates)
        self.sampled = 0
        self.seconds_per_gain = 0.0
        gains = np.zeros(len(self.order))
        with clock.guard():
            clock.begin("greedy on a sample")
            states, started = backend.model.states(backend, 1), clock.seconds
            while not self.whole and clock.seconds - started <= seconds / _SWEEPS_PER_RUN:
                part = slice(self.sampled, 2 * self.sampled + states.round_size)
                before = clock.seconds
                gains[part] = backend.sweep(states, self.order[part])
                count = len(gains[part])
                self.sampled += count
                self.seconds_per_gain = (clock.seconds - before) / count
        ranked = np.argsort(self.order[: self.sampled])
        pool = problem.pool(self.order[ranked], np.maximum(gains[ranked], 0))
        self.order[: self.sampled] = pool.items[
            np.argsort(-densities(pool.gains, pool.integer_costs))
        ]
        if self.sampled and not self.whole:  # Otherwise the real run is just as quick.
            with clock.share(min(1.0, seconds / max(clock.remaining, 1e-9))):
                starts = Starts.empty(problem.budget_left)
                self.picks = run_greedy(backend, pool, starts, Policy()).solution(starts, 0)

    @property
    def whole(self) -> bool:
        return self.sampled == len(self.order)
