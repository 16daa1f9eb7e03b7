"""What the stages after the first greedy run work with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import Policy, Pool
from gpubsm._models.model import Model
from gpubsm._problem.cuts import Cuts
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._problem.state import Incumbent
from gpubsm._support.clock import Clock

T = TypeVar("T")


class Workers:
    """Runs `function(backend, task)` for each task: here, or in a subclass on a cluster."""

    count = 1
    shares = 1  # The tasks that a wave of guesses is split into.

    def spread(self, model: Model) -> Model:
        """The model, with its passes over computed similarities run by these workers."""
        return model

    def map(self, backend: Backend, function: Callable[..., T], tasks: Sequence[Any]) -> list[T]:
        return [function(backend, task) for task in tasks]


@dataclass
class Tally:
    guesses_run: int = 0
    guesses_skipped: int = 0
    compiled: bool = False  # Whether the compiled search took part.


@dataclass(frozen=True)
class Context:
    problem: Problem
    options: Options
    clock: Clock
    backend: Backend
    workers: Workers
    pool: Pool
    policy: Policy
    run_work: float  # What the first run took.
    best: Incumbent
    cuts: Cuts
    tally: Tally

    def earn(self, ratio: float) -> None:
        """Record a finished algorithm's worst-case ratio, which is a bound too."""
        best, cuts = self.best, self.cuts
        best.guarantee = max(best.guarantee, ratio)
        if ratio:  # Greedy's choices are only as good as the gains that it saw.
            best.tighten((best.value * (1 + 4 * cuts.error) + 4 * cuts.absolute_error) / ratio)

    @property
    def sound(self) -> bool:
        """Nothing seen so far speaks against the objective's properties."""
        return not (self.backend.fault or self.best.model.doubt)

    @property
    def satisfied(self) -> bool:
        return self.sound and self.best.within(self.options.gap)
