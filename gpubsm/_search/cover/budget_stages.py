"""The stages that treat one budget's problem as a covering program."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpubsm._problem.completion import further_items, made_feasible
from gpubsm._problem.state import Overestimate
from gpubsm._search.bound.lagrangian import ReducedMethod
from gpubsm._search.cover import linear_program
from gpubsm._search.cover.covering import Covering, covering_of, fits_in_memory, is_covering
from gpubsm._search.cover.linear_program import Duals, LinearProgram
from gpubsm._search.cover.plans import plan_of
from gpubsm._search.improve.method import CHAINS, extra_part
from gpubsm._search.stage import Search, Stage, method_of
from gpubsm._support.tolerances import EPSILON, EXTRA_OPERATIONS, TINY, VALUE_TIE
from gpubsm._support.types import NO_ITEMS, Floats, Ints

_DESCENT_PART = 0.1  # Of a stage's work, once the root has started over.
_SCALE_PART = 0.1  # Of a target's weight: the least size of its penalty.
_MOST_ENTRIES = 1e7  # A second copy of more would take longer than its search gains.


class CoverView(ReducedMethod):
    """The problem as a covering program, with multipliers from the root or from HiGHS."""

    @classmethod
    def supports(cls, search: Search) -> bool:
        model = search.state.model
        if not (super().supports(search) and is_covering(model)):
            return False
        n_entries = sum(matrix.n_cells for matrix in model.matrices)
        return n_entries <= _MOST_ENTRIES and fits_in_memory(model, search.options)

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        problem = search.problem
        self.budget = math.ldexp(problem.budget_left, -problem.cost_scale)
        self._n_rounds = 0
        self._pause = 1
        self._next_extra_round = 1
        self._duals: Duals | None = None  # HiGHS's.

    @cached_property
    def covering(self) -> Covering | None:
        covering = covering_of(self.state.model, self.state.problem, self.clock)
        return covering if covering and covering.n_items else None

    def solve_linear_program(self, covering: Covering) -> None:
        """Bound by HiGHS's multipliers, and offer its fractional set rounded down."""
        problem = self.state.problem
        program = LinearProgram(covering, self.clock, self.budget, problem.limits)
        shares = None
        for solution in program.solutions(self._root_duals(covering)):
            worths = np.minimum(solution.duals.targets, covering.weights)
            duals = solution.duals._replace(targets=worths)
            if self._tightens(covering, duals):
                self._duals = duals
            shares = solution.shares
        if shares is not None:
            places = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
            items = further_items(problem, NO_ITEMS, covering.items[places], len(places))
            self._offer([made_feasible(problem, items)])

    def extra_round(self, index: int) -> None:
        """Follow an extra round of annealing. It takes ever fewer turns while it finds nothing."""
        if self.covering is not None and index >= self._next_extra_round:
            has_improved = self.run_round(extra_part(index))
            self._pause = 1 if has_improved else 2 * self._pause
            self._next_extra_round = index + self._pause

    def run_round(self, part: float) -> bool:
        """Run chains of the weighting search, and say whether they have found a better set."""
        from gpubsm._search.cover import weighting

        state = self.state
        covering = self.covering
        assert covering is not None
        self.clock.begin("improvement")
        duals = self._duals or self._root_duals(covering)
        start = covering.places(state.leading_items)
        shortfall = covering.shortfall(start)
        prices = weighting.Prices(
            multipliers=duals.targets,
            scales=duals.targets + _SCALE_PART * covering.weights,
            ceilings=covering.weights,
            payments=duals.payments(covering, state.problem.limits),
        )
        least_fall = max(VALUE_TIE * covering.worth, TINY)
        aim = weighting.Aim(
            budget=self.budget,
            spare=shortfall - least_fall,
            lowers_budget=False,
            least_fall=least_fall,
            enough=max(shortfall - (state.enough - state.leading_net_value), 0.0),
        )
        found = weighting.run_chains(
            covering,
            start,
            limits=state.problem.limits,
            prices=prices,
            aim=aim,
            plan=plan_of(covering, self._n_rounds, needs_all=False),
            work=part * self.stage_work,
            n_chains=CHAINS,
            random=self.core.random,
            thread_pool=self.core.thread_pool,
        )
        self._n_rounds += 1
        # A chain adds costs in float64, so whole numbers have the last word.
        sets = [covering.items[places] for places in found]
        knapsack = state.problem.knapsack
        budget_left = state.problem.budget_left
        return self._offer([one for one in sets if knapsack[one].all_fit_together(budget_left)])

    def _offer(self, sets: list[Ints]) -> bool:
        """Offer some sets, and say whether one is better. The reduced problem goes on from it."""
        state = self.state
        state.score_proposal()
        before = state.net_value
        for items in sets:
            state.offer(items)
        if state.net_value > before and not state.satisfied:
            self.bound.restart_from_best()
            self.bound.tighten(_DESCENT_PART * self.stage_work)
        return state.net_value > before

    def _root_duals(self, covering: Covering) -> Duals:
        """Return what a unit of each demand is worth at the root's multipliers."""
        objective = self.core.objective
        root = self.bound.root
        multipliers = root.multipliers
        of_modular_terms = np.zeros(len(objective.modular))
        own = np.append(multipliers.targets, of_modular_terms)[covering.targets]
        # `relaxations.py` says what the two kinds of multipliers mean.
        given_up = np.where(covering.targets < objective.n_best, own, own * covering.weights)
        return Duals(
            targets=np.maximum(covering.weights - given_up, 0),
            price=math.ldexp(root.price, self.state.problem.cost_scale),
            limits=multipliers.limits,
        )

    def _tightens(self, covering: Covering, duals: Duals) -> bool:
        """Bound the value by min(demand, x) <= (1 - t) demand + t x. Say whether that is best."""
        state = self.state
        given_up: Floats = (covering.weights - duals.targets) * covering.demands
        widening = 1 + (covering.n_targets + EXTRA_OPERATIONS) * EPSILON
        gains = np.zeros(len(state.problem.candidates))
        places = np.searchsorted(state.problem.candidates, covering.items)
        gains[places] = covering.matrix @ duals.targets * widening
        constant = (state.base_value + float(given_up.sum())) * widening + covering.rounding
        overestimate = state.charged(Overestimate(constant=constant, gains=gains), duals.limits)
        return state.tighten_by_overestimate(overestimate) is state.linear


class SolveBudgetProgram(Stage):
    """Take the multipliers and a start from HiGHS, where a program with amounts is small."""

    def supports(self, search: Search) -> bool:
        if not (search.is_open and CoverView.supports(search)):
            return False
        view = method_of(CoverView, search)
        if not view.core.objective.has_curves:
            return False
        return view.covering is not None and linear_program.is_small(
            view.covering, search.problem.limits
        )

    def run(self, search: Search) -> None:
        view = method_of(CoverView, search)
        assert view.covering is not None
        search.clock.begin("bound")
        view.solve_linear_program(view.covering)


@dataclass(frozen=True)
class ImproveByWeighting(Stage):
    """Run rounds of the weighting search with these parts of a stage's work, while they pay."""

    parts: tuple[float, ...]

    def supports(self, search: Search) -> bool:
        if not (search.is_open and CoverView.supports(search)):
            return False
        return method_of(CoverView, search).covering is not None

    def run(self, search: Search) -> None:
        for part in self.parts:
            if not method_of(CoverView, search).run_round(part) or not search.is_open:
                return
