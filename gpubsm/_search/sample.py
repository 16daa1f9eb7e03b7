"""Greedy on a sample of the items, kept ready in case the time limit cuts the full run short."""

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.numpy.backend import NumpyBackend
from gpubsm._paper.greedy import greedy_set
from gpubsm._problem import effort
from gpubsm._problem.problem import Problem
from gpubsm._search.stage import Search, Stage
from gpubsm._support.tolerances import TINY
from gpubsm._support.types import NO_ITEMS, Floats

_GAINS_PART = 1 / 8  # Of a sample's time, for its first gains. Greedy takes the rest.
# The first sample takes a part of the first few seconds. The part is larger while Numba or CuPy has
# yet to load, which takes a second and cannot be interrupted.
_FIRST_SECONDS = 3.0
_PART_IF_LOADED = 0.03
_PART_IF_NOT_LOADED = 0.3
_LARGER_PART = 0.7  # Of a budget's time, for a larger sample where a full run would not end.


class Sample:
    """It grows by the clock and not by an estimate, so it suits a function of any speed."""

    def __init__(self, problem: Problem, backend: Backend, seconds: float, seed: int) -> None:
        self.picks = NO_ITEMS  # Greedy's answer on the sample.
        # The sampled items by their first density, and then the others at random.
        self.order = np.random.default_rng(seed).permutation(problem.candidates)
        self.size = 0
        self.seconds_per_gain = 0.0
        gains = self._draw(backend, _GAINS_PART * seconds)
        ascending = np.argsort(self.order[: self.size])
        pool = problem.pool(self.order[ascending], np.maximum(gains[ascending], 0))
        self.order[: self.size] = pool.items[np.argsort(-pool.knapsack.densities(pool.gains))]
        if self.size and not self.whole:  # Otherwise the real run is just as quick.
            clock = backend.clock
            with clock.share(min(1.0, seconds / max(clock.remaining, TINY))):
                self.picks = greedy_set(backend, pool, problem.budget_left)

    @property
    def whole(self) -> bool:
        """Whether it holds every candidate."""
        return self.size == len(self.order)

    def _draw(self, backend: Backend, seconds: float) -> Floats:
        """Compute first gains along `order`, in batches that double, until the time is up."""
        clock = backend.clock
        gains = np.zeros(len(self.order))
        with clock.guard():
            clock.begin("greedy on a sample")
            states = backend.model.states(backend, 1)
            started = clock.seconds
            while not self.whole and clock.seconds - started <= seconds:
                batch = self.order[self.size : 2 * self.size + states.round_size]
                before = clock.seconds
                gains[self.size : self.size + len(batch)] = backend.sweep(states, batch)
                self.size += len(batch)
                self.seconds_per_gain = (clock.seconds - before) / len(batch)
        return gains


class SampleGreedy(Stage):
    """Draw a small sample on NumPy, before anything is built or loaded."""

    def supports(self, search: Search) -> bool:
        return search.clock.limited

    def run(self, search: Search) -> None:
        engine = search.engine
        problem = search.problem
        clock = search.clock
        model = engine.model_at_hand()
        # On so large a matrix, a sample's answer is hardly better than a random one.
        is_huge = search.starts_from_floors and search.sweep.size >= effort.HUGE_SWEEP
        part = _PART_IF_LOADED if is_huge or engine.is_loaded(problem) else _PART_IF_NOT_LOADED
        seconds = part * min(clock.remaining, _FIRST_SECONDS) / engine.n_budgets
        backend = NumpyBackend(model, problem.include, clock, search.options.memory)
        search.keep(Sample(problem, backend, seconds, search.options.seed))


class SampleMore(Stage):
    """Spend most of the time on a larger sample, if a run on all items is unlikely to end."""

    def supports(self, search: Search) -> bool:
        if not search.find(Sample) or search.greedy_finished or search.starts_from_floors:
            return False
        backend = search.engine.backend(search.problem)
        run_work = effort.SWEEPS_PER_RUN * len(search.problem.candidates) * backend.row_work
        speed = effort.WORK_PER_SECOND * backend.threads * backend.wave_scale
        return run_work > _seconds_for_one_budget(search) * speed

    def run(self, search: Search) -> None:
        backend = search.engine.backend(search.problem)
        seconds = _LARGER_PART * _seconds_for_one_budget(search)
        smaller = search.find(Sample)
        larger = Sample(search.problem, backend, seconds, search.options.seed)
        if smaller and larger.size and len(larger.picks) >= len(smaller.picks):
            search.keep(larger)
        # Its gains count, even if no time is left for the next stage.
        if not backend.is_cold(search.problem.limits):
            search.engine.used.append(backend)


def _seconds_for_one_budget(search: Search) -> float:
    return search.clock.remaining / search.engine.n_budgets
