"""Build a model, open its backends and make the first runs, all within the time limit."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.numpy.backend import NumpyBackend
from gpubsm._models.columns import ColumnModel
from gpubsm._models.model import Model
from gpubsm._paper.guarantees import ALPHA
from gpubsm._problem import effort
from gpubsm._problem.context import Context, Tally, Workers
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._problem.state import Incumbent
from gpubsm._search.filling import filled, random_order
from gpubsm._search.first_run import first_run
from gpubsm._search.pipeline import floors_first
from gpubsm._search.sample import Standby
from gpubsm._solver.choice import open_backend, preferred, starts_from_floors
from gpubsm._support.clock import Clock
from gpubsm._support.types import NO_ITEMS, Ints

_loaded: set[tuple[str, ...]] = {("numpy",)}  # The choices that have made a run in this process.


@dataclass
class Attempt:
    """How far one budget has got."""

    best: Incumbent
    standby: Standby | None
    from_floors: bool
    context: Context | None = None  # Once a first run has finished.
    finished: bool = False
    tally: Tally = field(default_factory=Tally)
    filled: Ints = field(default_factory=lambda: NO_ITEMS)  # The items added after a stop.


class Engine:
    """Serves the budgets of one call, which ascend and share all else."""

    def __init__(
        self, model: Model, problems: list[Problem], options: Options, clock: Clock
    ) -> None:
        self.source, self.problems, self.options, self.clock = model, problems, options, clock
        self.backends: dict[tuple[tuple[str, ...], Model], Backend] = {}
        self.stored: Model | None = None  # With its similarities kept, if they fit.
        self.used: list[Backend] = []
        self.scoring_seconds: dict[Problem, float] = {}  # Only under a time limit.
        # A function's memo has to see every call, so it is set up before the first.
        self.model = model.prepared(Clock(), 0) if model.costly else model

    def workers(self, client: Any) -> AbstractContextManager[Workers]:
        if client is None:
            return nullcontext(Workers())
        from gpubsm._solver.cluster import ClusterWorkers

        return ClusterWorkers(client, self.source, self.problems[-1], self.options)

    def open(self, workers: Workers) -> list[Attempt]:
        """One attempt for each budget, after its first run unless it starts from floors."""
        self.model = workers.spread(self.model)
        clock, standbys, model = self.clock, {}, None
        direct = [
            starts_from_floors(self.model, len(p.candidates), self.options) for p in self.problems
        ]
        with clock.guard():
            if clock.limited and not self.problems[0].goal:
                standbys = {problem: self._quick_standby(problem) for problem in self.problems}
            computes = any(
                part.matrix.computed
                for _, part in self.model.terms
                if isinstance(part, ColumnModel)
            )
            if computes and "cuda" in preferred(self.model, self.problems[-1], self.options):
                from gpubsm._solver.gpu import with_features_on_gpu

                self.model = with_features_on_gpu(self.model)
            for problem, standby in standbys.items():
                self.scoring_seconds[problem] = self._seconds_to_score(problem, standby)
            clock.reserve(sum(self.scoring_seconds.values()))
            if not all(direct):
                model = self.stored = self.model.prepared(clock, self.options.memory)
        scorer = self.model.at_hand()
        attempts = [
            Attempt(Incumbent(problem, scorer, clock), standbys.get(problem), from_floors)
            for problem, from_floors in zip(self.problems, direct, strict=True)
        ]
        for stage in (self._run_before_loading, self._first_run):
            for attempt in attempts:
                with clock.guard():
                    if model and not attempt.from_floors:
                        stage(attempt, model, workers)
        return attempts

    def search_from_floors(self, attempt: Attempt, workers: Workers) -> None:
        """If that does not earn the guarantee, the usual first run follows."""
        best, clock, options = attempt.best, self.clock, self.options
        names = preferred(self.model, best.problem, options)
        self.used.append(self._backend(names, self.model))
        run_in_full = partial(self._run_in_full, attempt, workers)
        floors_first(best, self.used[-1], options, attempt.tally, run_in_full)
        if clock.status is not None:
            clock.check()
        attempt.finished = (
            best.ratio >= ALPHA or best.within(options.gap) or bool(best.problem.goal)
        )
        if not attempt.finished and not attempt.context:
            run_in_full()

    def _run_in_full(self, attempt: Attempt, workers: Workers) -> None:
        if self.stored is None:  # The search's own entries take the other half of the memory.
            self.stored = self.model.prepared(self.clock, self.options.memory // 2)
        self._first_run(attempt, self.stored, workers)

    def spend_the_rest(self, attempt: Attempt) -> None:
        """Fill the budget of an attempt that was stopped. It starts no pass over the items."""
        best, clock, standby = attempt.best, self.clock, attempt.standby
        problem, model = best.problem, best.model
        seconds = effort.FILLING_SECONDS / len(self.problems)
        if model.costly:  # Its calls are the scoring, for which time was reserved.
            seconds += clock.reserved / len(self.problems)
        starts, orders = [best.score], [random_order(problem, self.options.seed)]
        if standby and standby.sampled and not attempt.context:
            orders.append(standby.order)
            sampled = model.score(best.with_included(standby.picks))
            # A run that was cut early has better picks than the sample's, but too few of them.
            starts.insert(0 if len(standby.picks) > 2 * len(best.items) else 1, sampled)
        ways = list(product(starts, orders))
        if model.costly or self.scoring_seconds.get(problem, 0.0) * len(ways) > seconds:
            ways = ways[:1]
        with clock.guard():
            for start, order in ways:
                fill = partial(filled, model, problem, start, order, clock, seconds / len(ways))
                score = clock.insist(fill)
                best.offer_score(score)
                if best.score is score:
                    attempt.filled = np.setdiff1d(score.items, start.items)

    def _seconds_to_score(self, problem: Problem, standby: Standby) -> float:
        """Of the largest answer that fits."""
        size = problem.most_items + len(problem.include)
        if self.model.costly:
            return size * standby.seconds_per_gain
        return self.model.at_hand().seconds_to_score(size)

    def _quick_standby(self, problem: Problem) -> Standby:
        loaded = preferred(self.model, problem, self.options) in _loaded
        seconds = effort.standby_seconds(self.clock.remaining, loaded) / len(self.problems)
        backend = NumpyBackend(
            self.model.at_hand(), problem.include, self.clock, self.options.memory
        )
        return Standby(problem, backend, seconds, self.options.seed)

    def _run_before_loading(self, attempt: Attempt, model: Model, workers: Workers) -> None:
        """Loading or compiling may outlast the time limit, so NumPy tries for a full answer."""
        if attempt.standby and attempt.standby.sampled and self.clock.status is None:
            names = preferred(model, attempt.best.problem, self.options)
            if (names not in _loaded and attempt.standby.whole) or self._backend(names, model).cold:
                self.used.append(self._backend(("numpy",), model))
                with self.clock.share(0.8 / len(self.problems)):
                    attempt.context = first_run(attempt.best, self.used[-1], self.options, workers)

    def _first_run(self, attempt: Attempt, model: Model, workers: Workers) -> None:
        problem, options, clock = attempt.best.problem, self.options, self.clock
        last = not options.searches and not options.guesses
        if attempt.context and last and options.backend == "auto":
            return
        clock.begin("first gains")
        n_items, seconds = len(problem.candidates), clock.remaining / len(self.problems)
        backend = self._backend(names := preferred(model, problem, options), model)
        affordable = seconds * effort.WORK_PER_SECOND * backend.threads * backend.wave_scale
        short = effort.SWEEPS_PER_RUN * n_items * backend.row_work > affordable
        if short and attempt.standby and not attempt.context:
            larger = Standby(problem, backend, 0.7 * seconds, options.seed)
            if larger.sampled and len(larger.picks) >= len(attempt.standby.picks):
                attempt.standby = larger
        try:
            if n_items:
                attempt.context = first_run(attempt.best, backend, options, workers)
                _loaded.add(names)
        finally:
            if not self.used or not backend.cold:
                self.used.append(backend)

    def _backend(self, names: tuple[str, ...], model: Model) -> Backend:
        if (names, model) not in self.backends:
            given = self.problems[0].include
            backend = open_backend(names, model, given, self.options, self.clock)
            self.backends[names, model] = backend
        return self.backends[names, model]
