"""`cheapest`: the least cost that reaches a goal, by asking the engine about one budget at a time.

A budget whose upper bound falls short of the goal proves that the least cost lies above it.
"""

import math
from contextlib import closing
from dataclasses import fields, replace
from fractions import Fraction
from typing import Any

import numpy as np

from gpubsm._algorithms import effort
from gpubsm._algorithms.covers import as_full_cover, without_redundant
from gpubsm._algorithms.gate import InternalError, check_feasible
from gpubsm._algorithms.options import Options
from gpubsm._algorithms.problem import Goal, Problem
from gpubsm._models.curves import FacilityModel
from gpubsm._models.model import Model
from gpubsm._objectives.base import Objective, model_of
from gpubsm._solver.choice import starts_from_floors
from gpubsm._solver.maps import scene_of
from gpubsm._solver.result import Result, Stats, grouped
from gpubsm._solver.stages import solve_all
from gpubsm._support.clock import Clock, ProgressOption
from gpubsm._support.inputs import all_whole, checked_number
from gpubsm._support.types import Ints

_TIE = 1e-12  # A value this near the goal, relatively, reaches it.
_COST_TIE = 1e-9


def cheapest(
    objective: Objective,
    costs: Any = None,
    *,
    share: float | None = None,
    value: float | None = None,
    include: Any = (),
    exclude: Any = (),
    client: Any = None,
    progress: ProgressOption = None,
    **options: Any,
) -> Result:
    """The least-cost set that is worth `value`, or `share` of all allowed items; by default all.

    It takes `solve`'s options. `gap` ends it once the cost is within a factor 1 + gap of its bound.
    """
    for name in options.keys() - {option.name for option in fields(Options)}:
        raise TypeError(f"cheapest() got an unexpected keyword argument {name!r}")
    if share is not None and value is not None:
        raise ValueError("both share and value are given; pass one of them")
    if share is not None and checked_number(share, "share") > 1:
        raise ValueError(f"share is {share!r}; pass a number from 0 to 1, such as 0.95 for 95%")
    checked = Options(**options)
    with closing(Clock(checked.time_limit, progress)) as clock:
        model = model_of(objective)
        problem = Problem(model, None, costs, include, exclude)
        if not isinstance(model, FacilityModel) or not model.matrix.computed:
            model = model.prepared(Clock(), 0)
        most = model.value(np.union1d(problem.include, problem.candidates))
        goal = (
            most * (1.0 if share is None else float(share))
            if value is None
            else checked_number(value, "value")
        )
        if goal * (1 - _TIE) > most:
            raise ValueError(
                f"a value of {grouped(goal)} is out of reach, as all allowed items together are "
                f"worth {grouped(most)}; ask for at most that, or for a share of it"
            )
        search = _Search(model, problem, goal, most, checked, clock, client)
        with clock.guard():
            search.run()
        return search.result(model, goal, most)


class _Search:
    """`items` always reach the goal, and no set that does costs less than `least`."""

    def __init__(
        self,
        model: Model,
        problem: Problem,
        goal: float,
        most: float,
        options: Options,
        clock: Clock,
        client: Any,
    ) -> None:
        self.problem, self.options, self.clock, self.client = problem, options, clock, client
        cover = as_full_cover(model, problem, problem.candidates) if goal >= most else None
        self.model, self.least_price = cover or model, float(cover is not None)
        goal = float(cover.weights.sum()) if cover else goal
        whole = self.model.whole and goal < 2**52
        self.goal = math.ceil(goal - min(_TIE * goal, 1e-3)) if whole else goal * (1 - _TIE)
        self.merit = self.goal - (self.model.ceiling if self.model.distance else 0.0)
        costs = problem.costs[problem.candidates]
        whole = all_whole(problem.costs) and problem.budget < 2**52
        self.step = float(np.gcd.reduce(costs.astype(np.int64))) if whole and costs.any() else 0.0
        self.items, self.given = problem.candidates, self.cost_of(problem.candidates[:0])
        self.least, self.rounds, self.results = self.given, 0, list[Result]()
        self.large = starts_from_floors(self.model, len(self.items), options)

    def cost_of(self, items: Ints) -> float:
        return math.fsum(self.problem.costs[np.append(self.problem.include, items)].tolist())

    @property
    def cost(self) -> float:
        return self.cost_of(self.items)

    @property
    def below(self) -> float:
        """The largest budget that would be an improvement."""
        return self.cost - self.step if self.step else self.cost * (1 - _COST_TIE)

    @property
    def proven(self) -> bool:
        return self.below < self.least or (not self.step and self.below <= self.least)

    @property
    def done(self) -> bool:
        return self.proven or self.cost <= (1 + (self.options.gap or 0)) * self.least

    def run(self) -> None:
        with self.clock.overtime(effort.COMPLETING_SECONDS):
            self._complete(self.items[:0])
        self.clock.check()
        if self.options.searches:  # Quick questions close in on the bound, from below.
            low, high = self.least, self.below
            for _ in range(effort.QUICK_BUDGETS):
                high = min(high, self.below)
                if self.done or low > high or high - low < 1e-3 * high * (not self.step):
                    break
                budget = self._rounded(high - (high - low) * (0.1 if low == self.given else 0.5))
                if self._ask(budget, effort.QUICK_EFFORT) is False:
                    low = self.least
                else:
                    high = budget - (self.step or _COST_TIE * budget)
        endless = self.options.searches and (
            self.options.algorithm == "exact" or self.clock.limited
        )
        while not self.done and (endless or self.rounds < effort.FULL_BUDGETS):
            before, self.rounds = self.cost, self.rounds + 1
            self._ask(self.below, math.inf if endless and self.rounds > 1 else 1.0)
            if self.cost == before and (not endless or self.rounds > 1):
                break

    def _rounded(self, budget: float) -> float:
        return self.given + (budget - self.given) // self.step * self.step if self.step else budget

    def _solve(self, problem: Problem, options: Options) -> Result:
        (answer,) = solve_all(
            self.model, [problem], replace(options, gap=None), self.clock, self.client
        )
        self.results.append(answer.result)
        return answer.result

    def _ask(self, budget: float, work: float) -> bool | None:
        """Whether that budget reaches the goal, if it can tell."""
        problem = self.problem.with_budget(Fraction(max(budget, self.given)))
        problem.goal = Goal(self.merit, work, self.least_price)
        result = self._solve(problem, self.options)
        if result.upper_bound < self.goal:
            self.least = max(self.least, budget + self.step)
        found = np.setdiff1d(result.selected, problem.include)
        if result.value >= self.goal:
            self._offer(found)
        elif not self.large and not self.done:
            with self.clock.overtime(effort.RANKING_SECONDS):
                self._complete(found)
        self.clock.check()
        return (
            result.value >= self.goal
            if not result.value < self.goal <= result.upper_bound
            else None
        )

    def _complete(self, items: Ints) -> None:
        """Go on greedily, with a budget that grows until the goal is reached."""
        costs, start = self.problem.costs[self.problem.candidates], self.cost_of(items)
        extra = 4.0 * float(costs.mean()) if len(costs) else 0.0
        options = replace(self.options, algorithm="auto" if self.large else "greedy+", guesses=0)
        while True:
            budget = min((start + extra) * (1 + _TIE), float(self.problem.budget))
            problem = self.problem.holding(np.append(self.problem.include, items), Fraction(budget))
            problem.goal = Goal(self.merit, effort.QUICK_EFFORT)
            result = self._solve(problem, options)
            if result.value >= self.goal:
                values = result.value - result.gains.sum() + result.gains.cumsum()
                prefix = result.selected[: 1 + np.searchsorted(values, self.goal * (1 + 1e-9))]
                return self._offer(np.setdiff1d(prefix, self.problem.include))
            if not len(items) and result.upper_bound < self.goal:
                self.least = max(self.least, self._rounded(start + extra) + self.step)
            self.clock.check()
            if start + extra >= self.cost:
                return None
            extra *= 4

    def _offer(self, items: Ints) -> None:
        items = without_redundant(self.model, self.problem, items, self.goal)
        reaches = self.model.value(np.union1d(self.problem.include, items)) >= self.goal
        if reaches and (self.cost_of(items), len(items)) < (self.cost, len(self.items)):
            self.items = items

    def result(self, model: Model, goal: float, most: float) -> Result:
        problem, results = self.problem, self.results
        if self.items is problem.candidates and self.clock.status is None:
            self._offer(self.items)
        alone = model.gains(problem.include, self.items) if len(self.items) else np.empty(0)
        order = np.argsort(
            -alone / (problem.costs[self.items] + 1e-300 * (1 + alone)), kind="stable"
        )
        selected = np.append(problem.include, self.items[order])
        check_feasible(selected, problem.costs, problem.budget, problem.include, problem.exclude)
        value, distances = model.value(np.sort(selected)), [None] * 2
        if value < goal * (1 - 1e-9) or self.least > self.cost * (1 + _COST_TIE):
            raise InternalError(
                f"a set worth {value:.17g} for the goal {goal:.17g}, or below its cost bound"
            )
        if isinstance(model, FacilityModel) and model.distance:
            score = model.score(selected)
            distances[:] = score.total_distance, score.unreached  # type: ignore[assignment]
        least = self.cost if self.proven and self.step else min(self.least, self.cost)
        counts = (
            sum(getattr(r.stats, name) for r in results)
            for name in ("evaluations", "guesses_run", "guesses_skipped")
        )
        return Result(
            selected=selected,
            gains=model.gains_in_order(selected),
            labels=None
            if problem.labels is None
            else [problem.labels[item] for item in selected.tolist()],
            value=value,
            cost=self.cost,
            upper_bound=max(most, value),
            certified_ratio=least / self.cost if self.cost else 1.0,
            guarantee=0.0,
            status="optimal" if self.proven else self.clock.status or "finished",
            backend=results[-1].backend if results else "numpy",
            stats=Stats(next(counts), next(counts), next(counts), self.clock.seconds),
            _budget=self.cost,
            _costs=problem.costs[selected].astype(np.float64),
            _coordinates=model.coordinates,
            total_distance=distances[0],
            unreached=distances[1],
            cost_bound=least,
            _goal=goal,
            _scene=scene_of(model, selected),
        )
