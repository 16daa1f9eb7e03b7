"""The search for the least cost of coverage or amounts, which asks about no budget if it can."""

import math
from dataclasses import replace

import numpy as np

from gpubsm._search.cover.cost_search import CoverSearch
from gpubsm._search.cover.covering import covering_of
from gpubsm._search.pipeline import COVER_SEARCH, SHORT_COVER_SEARCH
from gpubsm._search.stage import run_stages
from gpubsm._solver.least_cost.search import CostSearch
from gpubsm._support.tolerances import SUM_ROUNDING
from gpubsm._support.types import Ints

_COLD_PART = 0.5  # Of the time left under a limit, for a search that waits for no compiler.


class DirectSearch(CostSearch):
    """It takes a covering program through its stages, as their `Ledger`.

    Those know nothing of limits. Their bound still holds under them, and so may their set. Where
    that is not enough, it goes on to ask about budgets.
    """

    _has_compiled = False

    @property
    def backend(self) -> str:
        name = super().backend
        return "cpu" if name == "numpy" and self._has_compiled else name

    def search(self) -> None:
        # The stages have their own greedy, but it comes after presolve, and runs only on the CPU.
        starts_greedily = self.clock.limited or self.options.backend == "cuda"
        if starts_greedily:
            self._reach_greedily()
        if self.clock.limited and _is_cold():
            self._search_on_numpy()
        if self.done or self._search_directly():
            if len(self.filled):
                self._trim_best()
            return
        if not starts_greedily:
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

    def _search_on_numpy(self) -> None:
        options = self.options
        self.options = replace(options, backend="numpy")
        with self.clock.share(_COLD_PART):
            self._narrow()
        self.options = options

    def _search_directly(self) -> bool:
        """Run the stages, and say whether questions about budgets would add nothing."""
        problem = self.problem
        covering = covering_of(self.model, problem, self.clock, self.goal.net_value)
        if covering is None:
            return False
        is_short = problem.limits is not None or self.options.algorithm == "quick"
        search = CoverSearch(covering, self)
        with self.clock.guard():
            run_stages(SHORT_COVER_SEARCH if is_short else COVER_SEARCH, search)
        self._has_compiled = True
        if self.clock.status:  # A stop keeps what the parts have found.
            with self.clock.overtime(math.inf):
                search.report()
            self.clock.check()
        if self.done or self.best is None or problem.limits:
            return self.done
        # If all parts are settled and there is still no proof, rounding has stood in the way.
        return bool(search.open_parts)


def _is_cold() -> bool:
    from gpubsm._search.cover.compiled import COVER_LOOPS

    return any(loop.cold for loop in COVER_LOOPS)
