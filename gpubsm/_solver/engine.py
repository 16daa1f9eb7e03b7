"""Build an objective, open its backends and make the first runs, all within the time limit."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from gpubsm._algorithms.incumbent import Search, Workers
from gpubsm._algorithms.opening import first_run
from gpubsm._algorithms.options import Options
from gpubsm._algorithms.problem import Problem
from gpubsm._algorithms.standby import Standby
from gpubsm._backends.base import Backend
from gpubsm._objectives.base import Objective
from gpubsm._solver.choice import open_backend, preferred
from gpubsm._support.clock import Clock

# The part of the time limit, or of its first seconds, that goes into a standby answer. It gets more
# while Numba or CuPy has yet to load, which takes about a second and cannot be interrupted.
_STANDBY_PART, _LOADING_PART, _FIRST_SECONDS = 0.03, 0.3, 3.0
_WORK_PER_SECOND, _SWEEPS_PER_RUN = 1e9, 4

_loaded = {("numpy",)}  # The choices of backend that have made a run in this process.


class Engine:
    """Serves the budgets of one call, which ascend and share all else."""

    def __init__(
        self, objective: Objective, problems: list[Problem], options: Options, clock: Clock
    ) -> None:
        self.source, self.problems, self.options, self.clock = objective, problems, options, clock
        self.backends: dict[tuple[str, ...], Backend] = {}
        self.used: list[Backend] = []
        # A function's memo has to see every call, so it is set up before the first.
        self.objective = objective._prepared(Clock(), 0) if objective._costly else objective

    def workers(self, client: Any) -> AbstractContextManager[Workers]:
        if client is None:
            return nullcontext(Workers())
        from gpubsm._solver.cluster import ClusterWorkers

        return ClusterWorkers(client, self.source, self.problems[-1], self.options)

    def open(self) -> list[Search]:
        """A search for each budget, with an answer even if the clock stops the first run."""
        clock, standbys, prepared = self.clock, {}, None
        with clock.guard():
            if clock.limited:
                standbys = {problem: self._quick_standby(problem) for problem in self.problems}
            prepared = self.objective._prepared(clock, self.options.memory)
        scorer = self.objective._at_hand()
        searches = [Search(problem, scorer, self.options, clock) for problem in self.problems]
        with clock.guard():
            if prepared is not None and clock.limited:
                for search in searches:
                    self._run_before_loading(search, prepared, standbys[search.problem])
            for search in searches if prepared is not None else []:
                self._first_run(search, prepared, standbys)
        for search in searches:
            if not search.opened and (standby := standbys.get(search.problem)) and standby.sampled:
                cut = search.items
                search.offer(standby.completed(standby.picks))
                if len(cut):
                    search.offer(standby.completed(cut))
        return searches

    def _quick_standby(self, problem: Problem) -> Standby:
        loaded = preferred(self.objective, len(problem.candidates), self.options) in _loaded
        seconds = min(self.clock.remaining, _FIRST_SECONDS) / len(self.problems)
        seconds *= _STANDBY_PART if loaded else _LOADING_PART
        arguments = problem.include, self.clock, self.options.memory
        backend = Backend(self.objective._at_hand(), *arguments)
        return Standby(problem, backend, seconds, self.options.seed)

    def _run_before_loading(self, search: Search, objective: Objective, standby: Standby) -> None:
        """Loading or compiling may outlast the time limit, so NumPy tries for a full answer."""
        names = preferred(objective, len(standby.order), self.options)
        quick = names not in _loaded and standby.whole
        if standby.sampled and (quick or self._backend(names, objective).cold):
            self.used.append(self._backend(("numpy",), objective))
            with self.clock.share(0.8 / len(self.problems)):
                first_run(search, self.used[-1])

    def _first_run(
        self, search: Search, objective: Objective, standbys: dict[Problem, Standby]
    ) -> None:
        problem, options, clock = search.problem, self.options, self.clock
        clock.begin("first gains")
        last = options.algorithm != "auto" and not options.guesses
        if search.opened and last and options.backend == "auto":
            return
        n_items = len(problem.candidates)
        backend = self._backend(names := preferred(objective, n_items, options), objective)
        speed = _WORK_PER_SECOND * backend.threads * backend.wave_scale
        seconds = clock.remaining / len(self.problems)
        if not search.opened and _SWEEPS_PER_RUN * n_items * objective._row_work > speed * seconds:
            larger = Standby(problem, backend, 0.7 * seconds, options.seed)
            if larger.sampled and len(larger.picks) >= len(standbys[problem].picks):
                standbys[problem] = larger
        try:
            if n_items:
                first_run(search, backend)
                _loaded.add(names)
        finally:
            if not self.used or not backend.cold:
                self.used.append(backend)

    def _backend(self, names: tuple[str, ...], objective: Objective) -> Backend:
        if names not in self.backends:
            given = self.problems[0].include
            self.backends[names] = open_backend(names, objective, given, self.options, self.clock)
        return self.backends[names]
