"""What the first greedy run leaves for the stages that run greedy again, or compute gains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import Policy, Pool
from gpubsm._models.model import Model
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._problem.state import LinearBound, Overestimate, SearchState
from gpubsm._support.clock import Clock
from gpubsm._support.types import Floats

T = TypeVar("T")


class Workers:
    """Runs tasks in this process. A subclass runs them on a cluster."""

    is_cluster = False
    count = 1
    shares = 1  # The tasks that a wave of guesses is split into.

    def spread(self, model: Model) -> Model:
        """Return the model, with its passes over computed similarities run by these workers."""
        return model

    def have_gpu(self) -> bool:
        """Say whether any worker in another process has a GPU."""
        return False

    def find_gpus(self, clock: Clock) -> list[int]:
        """Return the free bytes of each GPU that a worker can use for those passes."""
        return []

    def map(self, backend: Backend, function: Callable[..., T], tasks: Sequence[Any]) -> list[T]:
        """Return `function(backend, task)` for each task."""
        return [function(backend, task) for task in tasks]


@dataclass
class Tally:
    """What a result reports of how it was found."""

    guesses_run: int = 0
    guesses_skipped: int = 0
    compiled: bool = False  # Whether the compiled search took part.
    unproven: bool = False  # The answer is from the near pairs, and no pass has bounded it.


@dataclass(frozen=True, kw_only=True)
class Context:
    """A backend that has computed every candidate's first gain, and how far to trust its gains."""

    state: SearchState
    options: Options
    backend: Backend
    workers: Workers
    pool: Pool  # All the candidates.
    policy: Policy
    run_work: float  # What the first run took.
    tally: Tally
    overestimates: list[Overestimate] = field(default_factory=list)  # Those that the run left.

    @property
    def problem(self) -> Problem:
        return self.state.problem

    @property
    def clock(self) -> Clock:
        return self.backend.clock

    @cached_property
    def error(self) -> float:
        """A limit on the relative error of the backend's view of any feasible set's value."""
        return self.backend.model.estimates.error.at(self._most_steps)

    @cached_property
    def absolute_error(self) -> float:
        """How much further off that view may be."""
        return self.backend.model.estimates.absolute_error.at(self._most_steps)

    @property
    def linear(self) -> LinearBound:
        """The tightest linear bound. The first run always leaves one."""
        assert self.state.linear is not None
        return self.state.linear

    @property
    def slack(self) -> float:
        """The most reduced cost that a better set can hold."""
        return self.linear.slack(self.state.net_cutoff)

    def priced_pool(self) -> Pool:
        """Return the pool with the reduced costs of the tightest linear bound."""
        return replace(self.pool, reduced_costs=self.state.reduced_costs(self.linear))

    def overestimate_at(self, value: float, size: int, gains: Floats) -> Overestimate:
        """Return f(T) <= f(S) + the gains at S of T's items, widened by what rounding could hide.

        The set S has this value, and `size` items beside the included ones.
        """
        model = self.backend.model
        error = model.estimates.error.at(size + len(self.problem.include) + 1)
        # A built-in objective's states are exact, except for the part of the error that grows.
        drift = error - model.estimates.error.base if model.trusted else error
        constant = self.state.net_bound_from(value * (1 + drift) + 2 * self.absolute_error)
        return Overestimate(constant=constant, gains=np.maximum(gains, 0) * (1 + error))

    def earn(self, ratio: float, value: float) -> None:
        """Record that an algorithm with this worst-case ratio has ended with at most this value."""
        # Greedy's choices are only as good as the gains that it saw. Each comparison has two sides,
        # and so has the ratio.
        most_value = value * (1 + 4 * self.error) + 4 * self.absolute_error
        self.state.tighten_by_guarantee(ratio, most_value)

    @property
    def _most_steps(self) -> int:
        return self.pool.most_items(self.problem.budget_left) + len(self.problem.include)
