"""The search for the least cost of coverage or amounts, which asks about no budget if it can."""

import math
from dataclasses import replace

import numpy as np

from gpubsm._search.cover.cost_search import CoverSearch
from gpubsm._search.cover.covering import covering_of
from gpubsm._search.filling import FILLING_SECONDS
from gpubsm._search.pipeline import COVER_OPENING, pipeline_of_cover
from gpubsm._search.stage import run_stages
from gpubsm._solver.least_cost.search import COMPLETING_SECONDS, CostSearch
from gpubsm._support.tolerances import SUM_ROUNDING
from gpubsm._support.types import NO_ITEMS, Ints

_MOST_QUESTIONS = 4  # In a row, while each finds a cheaper set.
_QUESTION_EFFORT = 0.5  # A factor on the counted work.
_OPENING_SECONDS = 2e-7  # For each entry, item and target, with a short presolve.
_SCORING_PART = 0.3  # Of that, for scoring and ordering the answer.
_COLD_PART = 0.5  # Of the time left under a limit, for a search that waits for no compiler.


class DirectSearch(CostSearch):
    """It takes a covering program through its stages, as their `Ledger`.

    Their tree knows nothing of limits, so under those it goes on to ask about budgets.
    """

    _has_compiled = False

    @property
    def backend(self) -> str:
        name = super().backend
        return "cpu" if name == "numpy" and self._has_compiled else name

    @property
    def done(self) -> bool:
        return self.best is not None and super().done

    @property
    def found_cost(self) -> float:
        return math.inf if self.best is None else self.cost - self.included_cost

    def search(self) -> None:
        # The stages have a greedy of their own, which has to be compiled and runs only on the CPU.
        is_cold = self.clock.limited and _is_cold()
        starts_greedily = is_cold or self.options.backend == "cuda"
        if starts_greedily:
            self._reach_greedily()
        if is_cold:
            self._search_on_numpy()
        if self.done or self._search_directly():
            if len(self.filled):
                self._trim_best()
            return
        if not starts_greedily and (self.best is None or len(self.filled)):
            self._reach_greedily()
        self._narrow()

    def offer_items(self, items: Ints) -> None:
        if self.problem.within_limits(items):
            self._offer(self.model.score(np.append(self.problem.include, items)))

    def bound_cost(self, least: float) -> None:
        if self.step:
            self.rule_out(math.nextafter(self.included_cost + least, -math.inf))
        else:
            self.rule_out((self.included_cost + least) * (1 - SUM_ROUNDING))

    def ask_below(self) -> Ints:
        for _ in range(_MOST_QUESTIONS):
            if self.done or self._is_near:
                break
            before = self.cost
            self.options = replace(self.options, seed=self.options.seed + 1)  # Or it would repeat.
            self._rules_out(self.below, _QUESTION_EFFORT)
            if self.cost == before:
                break
        return NO_ITEMS if self.best is None else self.best.items

    def _prepare_for_a_stop(self) -> bool:
        """Do without a random set if the opening should end in time, since it is hardly slower."""
        size = sum(matrix.n_cells + sum(matrix.shape) for matrix in self.model.matrices)
        seconds = _OPENING_SECONDS * size
        if seconds > self.clock.remaining or self.problem.limits or _is_cold():
            return super()._prepare_for_a_stop()
        self.clock.reserve(_SCORING_PART * seconds)
        return True

    def _search_on_numpy(self) -> None:
        options = self.options
        self.options = replace(options, backend="numpy")
        with self.clock.share(_COLD_PART):
            self._narrow()
        self.options = options

    def _search_directly(self) -> bool:
        """Run the stages, and say whether questions about budgets would add nothing."""
        search = self._opened()
        self.clock.check()
        if search is None:
            return False
        with self.clock.guard():
            run_stages(pipeline_of_cover(self.options, self.problem), search)
        if self.clock.status:  # A stop keeps what the parts have found.
            with self.clock.overtime(FILLING_SECONDS):
                search.report()
            self.clock.check()

        if self.best is None:
            return False
        if self.problem.limits:
            return self.done or self._is_near
        # If all parts are settled and there is still no proof, rounding has stood in the way.
        return self.done or bool(search.open_parts)

    def _opened(self) -> CoverSearch | None:
        """Return the search with its first set, unless its numbers or a stop prevent that."""
        is_full_cover = self.goal.least_price > 0  # Its weights only guide the other searches.
        goal = math.inf if is_full_cover else self.goal.net_value
        with self.clock.overtime(COMPLETING_SECONDS - self.clock.seconds):
            covering = covering_of(self.model, self.problem, self.clock, goal)
            if covering is not None:
                search = CoverSearch(covering, self)
                run_stages(COVER_OPENING, search)
                self._has_compiled = True
                return search
        return None


def _is_cold() -> bool:
    from gpubsm._search.cover.compiled import COVER_LOOPS

    return any(loop.cold for loop in COVER_LOOPS)
