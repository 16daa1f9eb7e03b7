"""The search for the least cost that reaches a goal: ask the engine about one budget at a time.

A budget whose upper bound falls short of the goal proves that the least cost lies above it.
"""

import itertools
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from gpubsm._models.column_sum import column_sum
from gpubsm._models.model import Model
from gpubsm._models.scores import Score
from gpubsm._problem.feasibility import Impossible, Undecided, with_witness
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._problem.state import Goal
from gpubsm._search.filling import FILLING_SECONDS, random_order, reaching, shortest_prefix
from gpubsm._search.pipeline import Pipeline, pipeline_to_goal, pipeline_to_price
from gpubsm._solver.answers import Answer, BudgetLine
from gpubsm._solver.budgets import Runner
from gpubsm._solver.least_cost.bracket import Bracket
from gpubsm._solver.least_cost.covers import densest_first, ever_smaller
from gpubsm._solver.result import Result
from gpubsm._support.clock import Clock
from gpubsm._support.tolerances import BUDGET_SLACK, COST_TIE, LINE_ROUNDING
from gpubsm._support.types import NO_ITEMS, Ints

# It asks quickly about some budgets, and then in full about the one just below its best cost.
_QUICK_BUDGETS = 10
_QUICK_EFFORT = 0.1  # A factor on the counted work.
_FULL_BUDGETS = 8
_REACHING_EFFORTS = (1.0, 4.0)  # For a first set, where limits keep greedy from the goal.
_WITNESS_SECONDS = 2.0  # For showing that a budget can meet the needs or not, by default.
COMPLETING_SECONDS = 0.5  # From the start, for a greedy answer even under a shorter limit.
_GROWTH = 4  # Of the budget from one greedy run to the next, and the first one's number of items.
_FIRST_STEP = 0.1  # Of the way down from the best cost, while no budget has been ruled out.
_LEAST_QUICK_PART = 0.75  # Of the first answer's cost. "quick" looks no lower.
_NARROW = 1e-3  # A range of fractional budgets that quick questions leave to the full ones.

# With many items, the value is nearly smooth in the budget. Newton's method then needs few steps.
_MANY_ITEMS = 50
_NEWTON_EFFORTS = (0.1, 0.3)
# Within this part of the cost, further questions save little. They are worth asking only for a
# proof, which needs few open items and a gap of less than a few of them.
_NEAR = 0.01
_TOO_MANY_TO_PROVE = 300
_PROVABLE_GAP = 3


class CostSearch(Bracket):
    """Narrows the bracket from both sides."""

    # Greedy would take many passes, so it does not complete the sets that fall short.
    is_large = False
    reserved_part = 1.0  # Of the time that a set without a search takes, for the work after a stop.

    def __init__(
        self,
        model: Model,
        problem: Problem,
        goal: Goal,
        options: Options,
        clock: Clock,
        client: Any,
        error: float = 0.0,
    ) -> None:
        """A set that truly reaches the goal can be worth up to `error` less in this model."""
        super().__init__(problem)
        self.model = model
        self.goal = goal
        self.options = options
        self.clock = clock
        self.client = client
        self.error = error
        self.unfinished = NO_ITEMS  # Greedy's last set that fell short of the goal.
        self.is_out_of_reach = False  # Whether the limits are proven to keep every set below it.
        self.filling_seconds = 0.0  # What the last set without a search took.
        net_value = clock.insist(lambda: model.score(problem.include).net_value)
        if len(problem.candidates) and net_value < self._needed:
            self.least += float(problem.costs[problem.candidates].min())
        self.first_least = self.least  # Before any budget has been ruled out.
        self.results: list[Result] = []
        self.passed_on_gpu = False  # Whether GPUs have made a pass that all budgets share.

    @property
    def done(self) -> bool:
        """Whether the cost is as near its bound as was asked for."""
        return self.proven or self.cost <= (1 + (self.options.gap or 0)) * self.least

    @property
    def is_endless(self) -> bool:
        """Whether the call goes on until it has a proof, or its time is up."""
        options = self.options
        return options.algorithm == "exact" or (options.algorithm == "auto" and self.clock.limited)

    @property
    def backend(self) -> str:
        """The name of the backend that worked last."""
        return self.results[-1].backend if self.results else "numpy"

    @property
    def _is_near(self) -> bool:
        """Whether the default call may end, although the cost is not proven."""
        if self.is_endless or self.options.gap is not None:
            return False
        gap = self.cost - self.least
        item_cost = (self.cost - self.included_cost) / max(1, self._n_chosen)
        provable = self._n_chosen < _TOO_MANY_TO_PROVE and gap < _PROVABLE_GAP * item_cost
        return not provable and gap <= _NEAR * (self.least - self.included_cost)

    @property
    def _n_chosen(self) -> int:
        """The size of the best set, without the included items."""
        return len(self.best.items) - len(self.problem.include) if self.best else 0

    @property
    def _needed(self) -> float:
        """The net value that a bound must fall short of, to rule out a budget."""
        return self.goal.net_value - self.error

    @property
    def can_score_again(self) -> bool:
        """Whether there is time for work of the size of scoring the answer, even after a stop."""
        clock = self.clock
        left = 0.0 if clock.status == "interrupted" else clock.remaining + clock.reserved
        return self.filling_seconds < max(left, FILLING_SECONDS)

    def run(self) -> None:
        """Search until it is done or stopped.

        `best` stays None only if all items miss the goal, or the limits stand in the way.
        """
        clock = self.clock
        with clock.guard():
            if clock.limited and clock.status is None and not self._prepare_for_a_stop():
                return
            if clock.status is None:
                self.search()
        if self.best is None:
            clock.insist(lambda: self._fill(self.unfinished))
        elif len(self.filled) and len(self.unfinished) and self.can_score_again:
            with clock.guard():
                self._fill(self.unfinished)
        if self.best and clock.status and self.can_score_again:
            with clock.overtime(FILLING_SECONDS):
                self._offer(self.best, self.filled)

    def search(self) -> None:
        """Reach the goal greedily, and then ask about smaller budgets. A stop raises `Stopped`."""
        self._reach_greedily()
        self._narrow()

    def densest_first(self, model: Model, problem: Problem, items: Ints) -> Ints:
        """Return an answer in the order of a result, for the caller's own model and problem."""
        return densest_first(model, problem, items)

    def _prepare_for_a_stop(self) -> bool:
        """Reach the goal without a search, and keep time for that. Say whether it is in reach."""
        self._fill(NO_ITEMS)
        self.clock.reserve(self.reserved_part * self.filling_seconds)
        return self.best is not None or self.problem.limits is not None

    def _reach_greedily(self) -> None:
        with self.clock.overtime(COMPLETING_SECONDS - self.clock.seconds):
            self._complete(self.problem.include)
        self.clock.check()

    def _narrow(self) -> None:
        if self.best is None:  # Rounding hid the last gains from greedy.
            self._fill(self.unfinished)
        if self.best is None and self.problem.limits:
            self._reach_within_limits()
        if self.best is None:
            return
        if self.options.algorithm == "quick":
            self._bisect()
        else:
            self._narrow_with_bounds()
        if len(self.filled):
            self._trim_best()

    def _narrow_with_bounds(self) -> None:
        if self.options.searches:
            is_smooth = self._n_chosen >= _MANY_ITEMS and not self.goal.least_price
            follows_prices = (is_smooth or self.is_large) and column_sum(self.model) is not None
            if follows_prices:
                self._follow_prices()
            if not (follows_prices and self._is_near):
                self._ask_quickly()
        if not self._is_near:
            self._ask_in_full()

    def _bisect(self) -> None:
        """Close in on the least budget for which a quick answer reaches the goal."""
        low = max(self.least, _LEAST_QUICK_PART * self.cost)
        for _ in range(_QUICK_BUDGETS):
            if self.done or low > self.below or self.cost - low <= _NEAR * self.cost:
                return
            budget = self.rounded((low + self.below) / 2)
            self._rules_out(budget, 1.0)
            if self.cost > budget:
                low = budget + (self.step or COST_TIE * budget)

    def _reach_within_limits(self) -> None:
        """Search without a budget for any set that reaches the goal, since greedy has failed."""
        for effort in _REACHING_EFFORTS:
            model = None
            while self.best is None and not self.is_out_of_reach and model is not self.model:
                model = self.model
                budget = float(self.problem.budget)
                self.is_out_of_reach = self._rules_out(budget, effort, self.is_endless)

    def _trim_best(self) -> None:
        if self.best is not None:
            self._offer(self.model.score(self.best.items))

    def _follow_prices(self) -> None:
        """Solve for a budget, and let its price tell the next one and a bound on the cost."""
        budget = self.cost
        for effort in _NEWTON_EFFORTS:
            if self.done:
                return
            problem = self.problem.with_budget(Fraction(budget))
            answer = self._solve(problem, self.options, pipeline_to_price(effort))
            if answer is None:
                return
            missing = self.goal.net_value - answer.net_value
            if answer.line is not None:
                self._raise_least(answer.line, problem)
            self._learn_from(answer)
            if answer.line is None:
                return
            aim = self.rounded(min(budget + missing / answer.line.price, self.below))
            budget = max(aim, self.least)

    def _raise_least(self, line: BudgetLine, problem: Problem) -> None:
        """Bound the cost by where the line reaches the goal."""
        least = line.cost + (self._needed - line.net_bound) / line.price
        if len(problem.candidates) < len(self.problem.candidates):  # The others are dearer.
            least = min(least, line.cost)
        least -= LINE_ROUNDING * max(line.cost, least)
        self.rule_out(least)

    def _ask_quickly(self) -> None:
        """Close in on the bound from below."""
        low = self.least
        high = self.below
        for _ in range(_QUICK_BUDGETS):
            high = min(high, self.below)
            narrow = not self.step and high - low < _NARROW * high
            if self.done or low > high or narrow:
                return
            part = _FIRST_STEP if low == self.first_least else 0.5
            budget = self.rounded(high - part * (high - low))
            if self._rules_out(budget, _QUICK_EFFORT):
                low = self.least
            else:
                high = budget - (self.step or COST_TIE * budget)

    def _ask_in_full(self) -> None:
        """Ask about the budget just below the best cost, for as long as that finds cheaper sets."""
        endless = self.is_endless
        rounds = 0
        while not self.done and (endless or rounds < _FULL_BUDGETS):
            before = self.cost
            until_settled = endless and rounds > 0
            self._rules_out(self.below, 1.0, until_settled)
            if self.cost == before and (until_settled or not endless):
                return
            rounds += 1

    def _rules_out(self, budget: float, effort: float, until_settled: bool = False) -> bool:
        """Solve for a budget, and say whether that proves it too small for the goal."""
        problem = self.problem.with_budget(Fraction(max(budget, self.included_cost)))
        # An answer's bound allows for the input's rounding, so the search must get that far below.
        goal = replace(self.goal, net_value=self._needed - self.model.input_error)
        if self.best is None:  # A least price suits only budgets near the best.
            goal = replace(goal, least_price=0.0)
        pipeline = pipeline_to_goal(self.options, goal, effort, until_settled)
        answer = self._solve(problem, self.options, pipeline)
        if answer is None:
            return self.least >= budget
        too_small = answer.net_bound < self._needed
        if too_small:
            self.rule_out(budget)
        self._learn_from(answer)
        return too_small

    def _learn_from(self, answer: Answer) -> None:
        """Offer an answer's set, or what it can be completed to."""
        if answer.net_value >= self.goal.net_value:
            self._offer(self._score_of(answer))
        elif not self.is_large and not self.done and self.clock.status is None:
            self._complete(answer.result.selected)
        elif len(answer.result.selected) > len(self.unfinished):
            self.unfinished = answer.result.selected
        self.clock.check()

    def _complete(self, items: Ints, extra: float | None = None) -> None:
        """Go on greedily from these items, with a budget that grows until the goal is reached."""
        costs = self.problem.costs[self.problem.candidates]
        start = self.problem.cost_of(items)
        if not extra:
            extra = _GROWTH * float(costs.mean()) if len(costs) else 0.0
        if len(items) == len(self.problem.include):
            extra = max(extra, self.problem.cost_of(self.problem.witness))
        algorithm = "greedy+"
        if self.is_large:
            algorithm = "quick" if self.options.algorithm == "quick" else "auto"
        options = replace(self.options, algorithm=algorithm, guesses=0)
        # A least price suits only budgets near the best.
        goal = Goal(net_value=self.goal.net_value)
        pipeline = pipeline_to_goal(options, goal, _QUICK_EFFORT, until_settled=False)
        while True:
            budget = min((start + extra) * (1 + BUDGET_SLACK), float(self.problem.budget))
            problem = self.problem.holding(items, Fraction(budget))
            answer = self._solve(problem, options, pipeline)
            if answer is None:
                return
            if answer.net_value >= self.goal.net_value:
                score = self._score_of(answer)
                self._offer(shortest_prefix(self.model, self.problem, score, self.goal.net_value))
                return
            if len(answer.result.selected) > len(self.unfinished):
                self.unfinished = answer.result.selected
            if len(items) == len(self.problem.include) and answer.net_bound < self._needed:
                self.rule_out(start + extra)
            self.clock.check()
            if start + extra >= self.cost or not extra:  # Without it, all candidates are free.
                return
            extra *= _GROWTH

    def _fill(self, items: Ints) -> None:
        """Reach the goal from these items with others in a random order, which needs no pass."""
        model = self.model
        problem = self.problem
        goal = self.goal.net_value
        started = self.clock.seconds
        start = model.score(items if len(items) else problem.include)
        score = reaching(model, problem, start, random_order(problem, self.options.seed), goal)
        if score.net_value < goal and not problem.limits:  # Gains that round to 0 can still add up.
            score = model.score(np.concatenate([problem.include, problem.candidates]))
        if score.net_value >= goal:
            score = shortest_prefix(model, problem, score, goal)
            self.keep(score, np.setdiff1d(score.items, start.items))
        self.filling_seconds = self.clock.seconds - started

    def _offer(self, score: Score, filled: Ints = NO_ITEMS) -> None:
        """Keep a set, or what is left of it without its redundant items, if that is cheaper."""
        goal = self.goal.net_value
        if score.net_value < goal:
            return
        smaller_sets = ever_smaller(self.model, self.problem, score, goal, self.clock)
        for smaller in itertools.chain([score], smaller_sets):
            if self._change_model_if_misled(smaller):
                self._resume_from(score.items)
                return
            self.keep(smaller, filled)
            score = smaller

    def _change_model_if_misled(self, score: Score) -> bool:
        """Change the model if a set only seems to reach the goal in it. Say whether it did."""
        return False

    def _resume_from(self, items: Ints) -> None:
        score = self.model.score(items)
        if score.net_value >= self.goal.net_value:
            self._offer(score)
        else:
            self._complete(items)

    def _solve(self, problem: Problem, options: Options, pipeline: Pipeline) -> Answer | None:
        """Return a budget's answer, or None if no set is known that meets the needs within it."""
        try:
            problem = self._with_witness(problem)
        except Impossible:
            self.rule_out(float(problem.budget))
            return None
        except Undecided:
            self.clock.check()
            return None
        options = replace(options, gap=None)  # The caller's gap speaks of the cost.
        (answer,) = Runner(pipeline, options, self.clock, self.client).solve(self.model, [problem])
        self.results.append(answer.result)
        return answer

    def _with_witness(self, problem: Problem) -> Problem:
        if not problem.has_needs:
            return problem
        witness = self.problem.witness
        if sum(problem.integer_costs[witness].tolist()) <= problem.budget_left:
            return problem.witnessed_by(witness)
        self.clock.check()
        return with_witness(problem, self.clock if self.is_endless else Clock(_WITNESS_SECONDS))

    def _score_of(self, answer: Answer) -> Score:
        return self.model.score(answer.result.selected)
