"""A stored stand-in for a computed model, so that all of `cheapest`'s budgets share one pass."""

from abc import ABC, abstractmethod

import numpy as np

from gpubsm._models.column_sum import column_sum
from gpubsm._models.mixture import bytes_to_store
from gpubsm._models.model import Model
from gpubsm._models.scores import Score
from gpubsm._models.states import Workspace
from gpubsm._problem.effort import Sweep
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._search.filling import random_order
from gpubsm._search.reduce.core import is_precise
from gpubsm._search.reduce.stand_ins import model_above, on_sampled_targets
from gpubsm._search.reduce.sum_floors import SumFloors
from gpubsm._support.clock import Clock
from gpubsm._support.machine import require_memory
from gpubsm._support.threads import ThreadPool
from gpubsm._support.tolerances import SUM_ROUNDING
from gpubsm._support.types import Ints

# A good set reaches a goal with about half as many items as a random one. Floors are set for a
# third, since floors that are too low cost less than another pass.
_SIZE_PART = 1 / 3
_FIRST_SIZE = 256  # Of the random set. It grows by a factor until it reaches the goal.
_GROWTH = 4
_LOWERED_RANK = 3  # A floor that a set does not clear goes down to its entry of this rank.
_MEMORY_FOR_LOWERING = 2  # A factor on the memory limit.
_MOST_TIME_PART = 0.5  # Of the time left under a limit, for the pass.
_TRUSTED_ERRORS = 100  # A goal within so many errors of the highest value needs float64.


class Outgrown(Exception):
    """The entries that the stand-in needs no longer fit in memory."""


class StandIn(ABC):
    """A set that reaches the goal is worth at least `goal` less `error` in the stored `model`."""

    model: Model
    goal: float
    error: float

    @abstractmethod
    def lower_if_flattering(self, score: Score) -> bool:
        """Change `model` and `goal` if a set only seems to reach the goal. Say whether it did."""


class AllEntries(StandIn):
    """It stores every entry, which suits few chosen items."""

    def __init__(self, model: Model, goal: float, clock: Clock, memory: int) -> None:
        self.model = model.prepared(clock, memory)
        self.goal = goal
        self.error = self.model.estimates.absolute_error.base + model.input_error

    def lower_if_flattering(self, score: Score) -> bool:
        return False


class AboveFloors(StandIn):
    """It stores the entries above the floors, and counts its values from there."""

    def __init__(
        self, model: Model, goal: float, floors: SumFloors, problem: Problem, memory: int
    ) -> None:
        self._floors = floors
        self._problem = problem
        self._memory = memory
        self._goal_value = goal + model.offset
        self.error = _error(floors, model, goal)
        self._store()

    def lower_if_flattering(self, score: Score) -> bool:
        floors = self._floors
        chosen = np.sort(score.items)
        shortfall = floors.shortfall(chosen)
        if score.net_value - shortfall.loss >= self.goal:
            return False
        floors.lower(shortfall.targets, chosen, _LOWERED_RANK)
        if floors.bytes_to_hold(self._problem.candidates) > _MEMORY_FOR_LOWERING * self._memory:
            raise Outgrown
        self._store()
        return True

    def _store(self) -> None:
        self._floors.hold(self._problem.candidates)
        self.model = model_above(self._floors, self._problem.include)
        self.goal = self._goal_value - self._floors.value_of_floors()


class Sizing:
    """A first look at a computed model: how many items the goal takes, and what can be stored."""

    def __init__(
        self,
        model: Model,
        problem: Problem,
        goal: float,
        most: float,
        options: Options,
        clock: Clock,
    ) -> None:
        """No set's net value is above `most`."""
        self._model = model
        self._problem = problem
        self._goal = goal
        self._options = options
        self._clock = clock
        clock.begin("floors")
        self._sweep = Sweep.of(model, len(problem.candidates))
        self._floors = self._new_floors(precise=is_precise(options, self._sweep.size))
        is_at_top = most - goal < _TRUSTED_ERRORS * _error(self._floors, model, goal)
        self._needs_float64 = is_at_top or options.algorithm == "exact"
        if is_at_top:
            self._floors = self._new_floors(precise=True)
        self.random_set = self._random_set()  # It about reaches the goal.

    def stand_in(self) -> StandIn | None:
        """Make the pass, and return the smaller of the two stand-ins, if time and memory allow."""
        model = self._model
        floors = self._floors
        memory = self._options.memory
        if self._sweep.seconds > _MOST_TIME_PART * self._clock.remaining:
            return None
        floors.estimate(self._problem.candidates, max(1, round(_SIZE_PART * len(self.random_set))))
        above_bytes = floors.bytes_to_hold(self._problem.candidates)
        all_bytes = bytes_to_store(model)
        # All entries come in the features' own precision.
        if all_bytes <= min(above_bytes, memory) and not self._needs_float64:
            return AllEntries(model, self._goal, self._clock, memory)
        if above_bytes > memory:
            return None
        require_memory(above_bytes, "keeping the entries that matter", "lower memory_limit")
        return AboveFloors(model, self._goal, floors, self._problem, memory)

    def _new_floors(self, precise: bool) -> SumFloors:
        objective = column_sum(self._model)
        assert objective is not None
        workspace = Workspace.beside(self._model.home, self._problem.include)
        return SumFloors(objective, workspace, ThreadPool(self._clock), precise=precise)

    def _random_set(self) -> Ints:
        """Return as many random items as reach the goal, judged by a sample of the targets."""
        include = self._problem.include
        order = random_order(self._problem, self._options.seed)
        missing = self._goal - self._model.score(include).net_value
        size = _FIRST_SIZE
        while True:
            items = np.append(include, order[:size])
            rows = np.sort(items)
            sample = on_sampled_targets(self._floors, rows)
            gains = sample.gains_in_order(np.searchsorted(rows, items))[len(include) :]
            n_needed = 1 + int(np.searchsorted(gains.cumsum(), missing))
            if n_needed <= len(gains) or size >= len(order):
                return order[:n_needed]
            size *= _GROWTH


def _error(floors: SumFloors, model: Model, goal: float) -> float:
    """Return how much less than the goal a set that reaches it can seem to be worth."""
    computing = floors.error(model.ceiling) + floors.distance_error(goal)
    # The floors' value is taken from the goal, and their rounding does not cancel.
    return computing + model.input_error + SUM_ROUNDING * (abs(goal) + model.offset)
