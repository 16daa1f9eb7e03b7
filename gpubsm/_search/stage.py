"""What a stage is, and what it works on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, TypeVar

from gpubsm._backends.base import Backend
from gpubsm._models.model import Model
from gpubsm._problem import effort
from gpubsm._problem.context import Context, Tally, Workers
from gpubsm._problem.effort import Sweep
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._problem.state import Goal, SearchState
from gpubsm._support.clock import Clock
from gpubsm._support.types import NO_ITEMS, Ints

T = TypeVar("T")


class Engine(Protocol):
    """The model and the backends that all budgets of a call share. `_solver/engine.py` has it."""

    options: Options
    clock: Clock
    workers: Workers
    n_budgets: int
    largest: Problem  # That of the largest budget.
    shared: object  # What a stage has left for all budgets, or None.
    used: list[Backend]  # The backends that have worked.

    def model_at_hand(self) -> Model:
        """Return a model that can score a few items now, whether or not it has been built."""

    def for_model(self, model: Model, problem: Problem) -> Engine:
        """Return an engine of this call for another model, which works in this process alone."""

    def move_to_gpu(self) -> None:
        """Give the passes over computed similarities to GPUs, if any are going to be used."""

    def backend_name(self, problem: Problem, compiled: bool) -> str:
        """Return where most of the work ran. `compiled` says whether the compiled search did."""

    def build_deferred(self) -> None:
        """Do the deferred building, and leave computed similarities as they are."""

    def build(self) -> Model:
        """Do the deferred building, and store computed similarities if they fit."""

    def backend(self, problem: Problem) -> Backend:
        """Return the fastest backend for the built model."""

    def unbuilt_backend(self, problem: Problem) -> Backend:
        """Return the fastest backend that stores no computed similarities."""

    def numpy_backend(self) -> Backend:
        """Return a backend for the built model that has nothing to load or compile."""

    def is_loaded(self, problem: Problem) -> bool:
        """Say whether the fastest backend has already made a run in this process."""

    def note_loaded(self, problem: Problem) -> None:
        """Record that it has."""

    def compiles(self, problem: Problem) -> bool:
        """Say whether the search may use compiled code. Asking can load Numba."""

    def starts_from_floors(self, problem: Problem) -> bool:
        """Say whether greedy on the full problem would take much longer than the whole search."""


@dataclass(kw_only=True)
class Search:
    """One budget on its way through the stages."""

    problem: Problem
    engine: Engine
    goal: Goal | None
    effort: float  # A factor on every stage's counted work.
    starts_from_floors: bool  # The first answer comes from `Reduce`, and `Greedy` is skipped.
    share_of_opening: float = 1.0  # Of the time left in an opening stage, beside later budgets.
    arrays_only: bool = False  # While set, no stage may wait for the compiler.
    context: Context | None = None  # Greedy's backend and first gains, once it has finished.
    first_items: Ints | None = None  # The best set before the search, which is in greedy's order.
    scoring_seconds: float | None = None  # Estimated for the answer, under a time limit.
    finished: bool = False
    ordered: Ints = field(default_factory=lambda: NO_ITEMS)  # The last set ordered on a sample.
    filled: Ints = field(default_factory=lambda: NO_ITEMS)  # The items added after a stop.
    tally: Tally = field(default_factory=Tally)
    _kept: dict[type, Any] = field(default_factory=dict)

    @property
    def options(self) -> Options:
        return self.engine.options

    @property
    def clock(self) -> Clock:
        return self.engine.clock

    @cached_property
    def state(self) -> SearchState:
        """The best set and the bounds.

        It is made at first use. Stages before `BuildModel` must leave it alone, or it would score
        all sets on the unbuilt model.
        """
        model = self.engine.model_at_hand()
        return SearchState(self.problem, model, self.clock, self.options.gap, self.goal)

    @property
    def has_state(self) -> bool:
        return "state" in vars(self)

    @property
    def greedy_finished(self) -> bool:
        """Whether greedy has run to its end on the full problem, and left a `context`."""
        return self.context is not None

    @property
    def is_open(self) -> bool:
        """Whether the answer is not yet as near its bound as was asked for."""
        return not self.state.satisfied

    @property
    def compiles(self) -> bool:
        return not self.arrays_only and self.engine.compiles(self.problem)

    @property
    def sweep(self) -> Sweep:
        """What it takes to compute every candidate's gain once."""
        return Sweep.of(self.engine.model_at_hand(), len(self.problem.candidates))

    @property
    def full_work(self) -> float:
        """The counted work of one stage on the full problem."""
        return self.effort * effort.stage_work(self.greedy_context().run_work)

    def greedy_context(self) -> Context:
        """Return the context, for a stage that supports only searches that have one."""
        assert self.context is not None
        return self.context

    def find(self, kind: type[T]) -> T | None:
        """Return the object of this class that an earlier stage has kept."""
        return self._kept.get(kind)

    def keep(self, kept: T, kind: type | None = None) -> T:
        """Leave an object for later stages, in place of any other of its class or of `kind`."""
        self._kept[kind or type(kept)] = kept
        return kept

    def forget(self, *kinds: type) -> None:
        """Free the memory of the objects of these classes."""
        for kind in kinds:
            self._kept.pop(kind, None)

    def release(self, but: type) -> None:
        """Free the memory of all that stages have kept, except the object of one class."""
        self._kept = {kind: kept for kind, kept in self._kept.items() if kind is but}


class Stage(ABC):
    """One step of a pipeline. It holds only settings, so that calls can share it."""

    @abstractmethod
    def supports(self, search: Search) -> bool:
        """Say whether the stage suits this problem, and has anything to do at this point."""

    @abstractmethod
    def run(self, search: Search) -> None:
        """Offer sets and bounds to `search.state`. A stop may end it at any look at the clock."""


class _Clocked(Protocol):
    @property
    def clock(self) -> Clock: ...


_S = TypeVar("_S", bound=_Clocked, contravariant=True)


class _StageOf(Protocol[_S]):
    def supports(self, search: _S) -> bool: ...
    def run(self, search: _S) -> None: ...


def run_stages(stages: Iterable[_StageOf[_S]], search: _S) -> None:
    """Run those that support the search, in order. Raises `Stopped` if one is cut short."""
    clock = search.clock
    for stage in stages:
        if stage.supports(search):
            _raise_if_stopped(clock)
            stage.run(search)
            _raise_if_stopped(clock)


def _raise_if_stopped(clock: Clock) -> None:
    """A stage may absorb a stop, in order to keep its partial work."""
    if clock.status is not None:
        clock.check()


class Method(ABC):
    """One way to bound, improve or branch. It lasts for a search, and goes on where it left off."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self.state = search.state
        self.clock = search.clock

    @classmethod
    @abstractmethod
    def supports(cls, search: Search) -> bool:
        """Say whether the method suits this problem."""

    @property
    def stage_work(self) -> float:
        """The counted work of one stage, of which the method is given parts."""
        return self.search.full_work


M = TypeVar("M", bound=Method)


def method_of(kind: type[M], search: Search) -> M:
    """Return the search's one instance of a method."""
    return search.find(kind) or search.keep(kind(search))


def first_supported(kinds: Iterable[type[M]], search: Search) -> M:
    """Return the first of these methods that supports the search. The last must support any."""
    return method_of(next(kind for kind in kinds if kind.supports(search)), search)
