"""The best set and the best bound for one budget, which every stage reads and improves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from gpubsm._algorithms import guarantees
from gpubsm._algorithms.bounds.knapsack import Cut, pack
from gpubsm._algorithms.gate import check_bound, check_feasible
from gpubsm._algorithms.options import Options
from gpubsm._algorithms.problem import Problem
from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import Policy, Pool
from gpubsm._objectives.base import Objective
from gpubsm._support.clock import Clock
from gpubsm._support.types import NO_ITEMS, Floats, Ints

T = TypeVar("T")

# Values this close, relatively, count as equal. It covers float64 rounding and the budget's slack.
TIE = 4e-12

# A stage's work is a few greedy runs' worth, but at least this, and less on very large problems.
_LEAST_EFFORT, _EFFORT_IN_RUNS, _LARGE_RUN = 5e8, 6, 5e9


class Workers:
    """Runs `function(backend, task)` for each task: here, or in a subclass on a cluster."""

    count = 1
    shares = 1  # The tasks that a wave of guesses is split into.

    def map(self, backend: Backend, function: Callable[..., T], tasks: Sequence[Any]) -> list[T]:
        return [function(backend, task) for task in tasks]


class Search:
    # Set by the first greedy run.
    backend: Backend
    pool: Pool
    cut: Cut  # The tightest so far, which prunes guesses and picks items for improvement.
    run_work: float  # What the first run took.
    tolerance: float

    def __init__(
        self, problem: Problem, objective: Objective, options: Options, clock: Clock
    ) -> None:
        self.problem, self.room, self.options, self.clock = problem, problem.room, options, clock
        self.objective = objective  # Scores sets in float64.
        self.workers = Workers()
        self.items: Ints = NO_ITEMS  # Beside the included ones.
        self.base_value = self.value = self.score(NO_ITEMS)
        self.upper_bound = self.cut_bound = math.inf
        self.guarantee = 0.0
        self.whole = False
        self.guesses_run = self.guesses_skipped = 0
        self.opened = self.finished = False
        self.descent: Any = None  # The search for a bound, kept so that it can be resumed.
        self.tighten(objective._ceiling * (1 + 1e-13))

    def score(self, items: Ints) -> float:
        return self.objective._value_of(np.sort(np.concatenate([self.problem.include, items])))

    def offer(self, items: Ints) -> float:
        """Keep a feasible set if it is the best so far. Returns its value."""
        problem = self.problem
        chosen = np.concatenate([problem.include, items])
        check_feasible(chosen, problem.costs, problem.budget, problem.include, problem.exclude)
        value = self.score(items)
        if value > self.value or (len(items) and not len(self.items) and value == self.value):
            self.items, self.value = items, value
            self.clock.value = value
            self._check_bound()
        return value

    def tighten(self, bound: float) -> None:
        if self.whole and bound < 2**52:
            bound = math.floor(bound * (1 + 1e-13))
        self.clock.upper_bound = self.upper_bound = min(self.upper_bound, float(bound))
        self._check_bound()

    def _check_bound(self) -> None:
        # In a user's objective it is a fault, which is reported at the end.
        if self.objective._trusted and not self.objective._doubt:
            check_bound(self.value, self.upper_bound)

    def apply(self, cut: Cut) -> float:
        bound = cut.constant + pack(cut.gains, self.pool, self.room).value
        if bound < self.cut_bound:
            self.cut, self.cut_bound = cut, bound
        self.tighten(bound)
        return bound

    def cut_at(self, value: float, size: int, gains: Floats) -> Cut:
        """f(T) <= f(S) + the gains at S of T's items, widened by what rounding could hide."""
        objective = self.backend.objective
        error = objective._error(size + len(self.problem.include) + 1)
        # A built-in objective's states are exact, except for the part of the error that grows.
        drift = error - objective._error(0) if objective._trusted else error
        constant = value * (1 + drift) + 2 * self.absolute_error
        return Cut(constant, np.maximum(gains, 0) * (1 + error))

    def entitlement(self, algorithm: str, guesses: int) -> float:
        costs = self.problem.costs
        equal = bool((costs == costs[:1]).all())
        return guarantees.ratio(algorithm, guesses, self.options.epsilon, equal)

    def earn(self, guarantee: float) -> None:
        """Record a finished algorithm's worst-case ratio, which is a bound too."""
        self.guarantee = max(self.guarantee, guarantee)
        if guarantee:
            # Greedy's choices are only as good as the gains that it saw.
            margin = 1 + 4 * self.error
            self.tighten((self.value * margin + 4 * self.absolute_error) / guarantee)

    def penalized(self) -> Pool:
        """The pool with penalties: a set is worth at most `cut_bound` less its items' penalties."""
        price = pack(self.cut.gains, self.pool, self.room).price
        return replace(self.pool, penalties=np.maximum(price * self.pool.ticks - self.cut.gains, 0))

    @property
    def slack(self) -> float:
        """The most penalty that a better set can have."""
        return self.cut_bound * (1 + 1e-13) - self.target

    @property
    def target(self) -> float:
        """The least value that would be an improvement."""
        exact = self.whole and self.value < 2**52
        return self.value + 1 if exact else max(self.value * (1 + TIE), 1e-300)

    @property
    def error(self) -> float:
        steps = self.pool.most_items(self.room) + len(self.problem.include)
        return self.backend.objective._error(steps)

    @property
    def absolute_error(self) -> float:
        steps = self.pool.most_items(self.room) + len(self.problem.include)
        return self.backend.objective._absolute_error(steps)

    @property
    def effort(self) -> float:
        """The work that a stage gets when no time limit says otherwise."""
        return max(_LEAST_EFFORT, min(_EFFORT_IN_RUNS * self.run_work, _LARGE_RUN + self.run_work))

    @property
    def policy(self) -> Policy:
        return Policy(
            lazy=self.options.lazy, epsilon=self.options.epsilon, tolerance=self.tolerance
        )

    @property
    def optimal(self) -> bool:
        return self.upper_bound < self.target

    @property
    def ratio(self) -> float:
        return 1.0 if self.optimal else self.value / self.upper_bound

    @property
    def sound(self) -> bool:
        """Nothing seen so far speaks against the objective's properties."""
        return not (self.backend.fault or self.objective._doubt)

    @property
    def satisfied(self) -> bool:
        return self.sound and self.ratio >= 1 - (self.options.gap or 0.0)
