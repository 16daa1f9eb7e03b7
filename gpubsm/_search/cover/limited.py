"""The stage that minimizes a covering program's cost under quotas and conflicts."""

from dataclasses import dataclass

import numpy as np

from gpubsm._search.cover import linear_program
from gpubsm._search.cover.cost_search import CoverSearch
from gpubsm._search.cover.cost_stages import SURE_ROUNDS, CoverStage
from gpubsm._search.cover.linear_program import Duals, LinearProgram
from gpubsm._search.cover.plans import plan_of
from gpubsm._search.improve.method import CHAINS
from gpubsm._support.tolerances import COST_TIE, EPSILON, EXTRA_OPERATIONS, SUM_ROUNDING
from gpubsm._support.types import Ints

# A limit can bind whole sets and not fractional ones. So the rounds also charge each limit that the
# best set without limits breaks, by these parts of a chosen item's cost in turn.
_TOLLS = (0.0, 0.5, 0.15, 1.5)


@dataclass(frozen=True)
class CoverWithinLimits(CoverStage):
    """Go on from the bound without limits: by HiGHS if the program is small, and by weighting.

    Each round of the weighting search has one of these parts of a stage's work.
    """

    parts: tuple[float, ...]

    def supports(self, search: CoverSearch) -> bool:
        return bool(search.parts) and not search.ledger.done

    def run(self, search: CoverSearch) -> None:
        covering = search.whole  # A limit may leave no room for the free items.
        limits = search.ledger.problem.limits
        assert limits is not None
        (unlimited,) = search.parts
        multipliers = np.zeros(covering.n_targets)
        multipliers[np.isin(covering.targets, unlimited.covering.targets)] = unlimited.multipliers
        duals = Duals(targets=multipliers, price=1.0, limits=np.zeros(limits.n_limits))
        start = covering.places(np.append(search.taken, unlimited.covering.items[unlimited.best]))

        if linear_program.is_small(covering, limits):
            search.clock.begin("bound")
            for solution in LinearProgram(covering, search.clock, limits=limits).solutions(duals):
                duals = solution.duals
                start = np.flatnonzero(solution.shares > 0)
                search.ledger.bound_cost(_least_cost(search, duals))
        self._search(search, duals, start)

    def _search(self, search: CoverSearch, duals: Duals, start: Ints) -> None:
        from gpubsm._search.cover import weighting
        from gpubsm._search.cover.part import prices_of_cost

        covering = search.whole
        ledger = search.ledger
        limits = ledger.problem.limits
        (unlimited,) = search.parts
        assert limits is not None
        item_cost = unlimited.cost / max(1, len(unlimited.best))
        is_tight = limits.rooms_after(unlimited.covering.items[unlimited.best]) < 0
        least_fall = ledger.step or COST_TIE * unlimited.cost
        for index, part in enumerate(self.parts):
            if ledger.done:
                return
            search.clock.begin("improvement")
            tolls = _TOLLS[index % len(_TOLLS)] * item_cost * is_tight
            payments = duals._replace(limits=duals.limits + tolls).payments(covering, limits)
            aim = weighting.Aim(
                budget=ledger.found_cost - least_fall,
                spare=covering.spare,
                lowers_budget=True,
                least_fall=least_fall,
                enough=unlimited.least,
            )
            found = weighting.run_chains(
                covering,
                start,
                limits=limits,
                prices=prices_of_cost(covering, duals.targets, payments),
                aim=aim,
                plan=plan_of(covering, index, covering.needs_all),
                work=part * search.stage_work,
                n_chains=CHAINS,
                random=unlimited.setting.random,
                thread_pool=unlimited.setting.thread_pool,
            )
            if found:
                start = min(found, key=covering.cost)
                ledger.offer_items(covering.items[start])
            elif index + 1 >= SURE_ROUNDS:
                return


def _least_cost(search: CoverSearch, duals: Duals) -> float:
    """Return the bound of `node_loops.py`, with each candidate charged for the limits."""
    covering = search.whole
    problem = search.ledger.problem
    assert problem.candidate_limits is not None
    rounding = (covering.n_targets + EXTRA_OPERATIONS) * EPSILON
    demanded = float(duals.targets @ covering.demands)
    saved = covering.price_of(duals.targets) * (covering.spare + covering.rounding)
    # Charges are made for overestimates, so this is one of the cost negated.
    gains = -problem.costs[problem.candidates].astype(np.float64) * (1 - rounding)
    places = np.searchsorted(problem.candidates, covering.items)
    gains[places] += covering.matrix @ duals.targets * (1 + rounding)
    constant = saved * (1 + rounding) - demanded * (1 - rounding)
    constant, gains = problem.candidate_limits.charged(constant, gains, duals.limits)
    profits = float(np.maximum(gains, 0).sum())
    return -constant - profits - SUM_ROUNDING * (abs(constant) + profits)
