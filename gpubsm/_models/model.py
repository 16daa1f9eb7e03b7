"""All that the engine knows of an objective."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.layouts import Matrix
from gpubsm._models.scores import Score
from gpubsm._models.states import FIRST_RUN, States, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import Labels
from gpubsm._support.types import NO_ITEMS, Floats, Ints

# With array operations, adding an item to a state takes about as long as so many evaluations.
EVALUATIONS_PER_ADD = 8

_STEP_WORK = 5e4  # The overhead of the NumPy calls that add one item to a state.
_SECONDS_PER_WORK = 1e-9


class Growing(NamedTuple):
    """An amount that grows linearly with the number of items in a state."""

    base: float = 0.0
    per_item: float = 0.0

    def at(self, n_items: int) -> float:
        """Return the amount for a state that holds so many items."""
        return self.base + self.per_item * n_items


_NOTHING = Growing()


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """What a model's evaluations cost, and how far rounding can move them.

    A unit of work is roughly a nanosecond on one core. The work and the bytes only steer the
    search, but certificates rest on the two errors.
    """

    row_work: float  # The work of one item's gain.
    add_work: Growing  # The work of adding an item to a state with array operations.
    state_bytes: Growing
    error: Growing  # A limit on the relative error of a backend's gains.
    absolute_error: Growing = _NOTHING  # How much further off a backend's view of a value may be.


class Model(ABC):
    """A monotone submodular function, with what the engine needs to know about it.

    A new kind sets `n_items` and writes `estimates`, `states` and `value`. The other methods have
    defaults that it may replace with faster ones. All but `states` compute in float64.
    """

    n_items: int
    home: Any = None  # An array on the GPU that holds the data, if one does.
    ceiling = math.inf  # A bound on every value that needs no evaluation.
    saturates = False  # Sets can reach that ceiling, so users go by what is left below it.
    trusted = True  # The function is known to be monotone and submodular.
    doubt: str | None = None  # Why no certificate can be given, if that is known before any run.
    costly = False  # Every evaluation is a call of the user's function.

    # For reports and maps.
    labels: Labels = None
    target_labels: Labels = None
    weights_name: str | None = None
    coordinates: Any = None  # The (sites, targets, metric) of point input.

    # For distance problems.
    distance = False  # A value is `ceiling` less a total distance.
    no_route = math.inf  # The distance that stands for a pair without a route, if there are any.
    penalized = False  # Whether `no_route` is the caller's penalty.
    least_unreached = math.inf  # A lower total distance leaves no target without a route.

    @property
    @abstractmethod
    def estimates(self) -> Estimates:
        """The cost and the accuracy of this model's evaluations."""

    @abstractmethod
    def states(self, workspace: Workspace, n_runs: int) -> States:
        """Return the states of so many new runs, each holding the workspace's given items."""

    @abstractmethod
    def value(self, items: Ints) -> float:
        """Return the value of sorted, distinct items."""

    def value_of_many(self, items: Ints) -> float:
        """Return the value of a set that holds most of the items.

        To save a pass over the data, the result may be too low by up to `input_error`.
        """
        return self.value(items)

    def gains(self, given: Ints, items: Ints) -> Floats:
        """Return what each of `items` alone would add to the set `given`."""
        try:
            states = self.states(Workspace.beside(self.home, given), 1)
            return states.sweep(FIRST_RUN, items)[0]
        except MemoryError:
            if self.home is None or not self.trusted:
                raise
        rows = np.union1d(given, items)  # The GPU is full.
        return self.changed(lambda matrix: matrix.hosted(rows)).gains(given, items)

    def gains_in_order(self, items: Ints) -> Floats:
        """Return what each item adds to those before it."""
        if self.home is not None and self.trusted:
            # Copying the rows once is cheaper than a trip to the GPU for each item.
            rows = np.sort(items)
            on_host = self.changed(lambda matrix: matrix.hosted(rows))
            return on_host.gains_in_order(items)

        states = self.states(Workspace.beside(self.home, NO_ITEMS), 1)
        gains = np.empty(len(items))
        for step in range(len(items)):
            item = items[step : step + 1]
            gains[step] = states.gains(FIRST_RUN, item)[0]
            states.add(FIRST_RUN, item)
        return gains

    def losses(self, given: Ints, items: Ints, clock: Clock) -> Floats:
        """Return what the union of `given` and `items` would lose without each of `items`."""
        both = np.union1d(given, items)
        value = self.value(both)
        losses = np.empty(len(items))
        for place, item in enumerate(items.tolist()):
            clock.check()
            losses[place] = value - self.value(both[both != item])
        return losses

    def score(self, items: Ints) -> Score:
        """Return the score of distinct items, which come in the order taken."""
        return Score(self, items)

    def seconds_to_score(self, n_items: int) -> float:
        """Estimate how long the value and the gains of so many items take, erring high."""
        estimates = self.estimates
        work_per_item = _STEP_WORK + estimates.row_work + estimates.add_work.at(n_items)
        return n_items * work_per_item * _SECONDS_PER_WORK

    @property
    def whole(self) -> bool:
        """Whether every value is known to be a whole number."""
        return False

    @property
    def offset(self) -> float:
        """The constant by which a set's value exceeds its net value."""
        return self.ceiling if self.distance else 0.0

    @property
    def stands_in(self) -> bool:
        """Whether `at_hand` gave it in place of an unbuilt model, whose values can be lower."""
        return False

    @property
    def input_error(self) -> float:
        """How far the way that the input is stored can move `value` from the user's formula."""
        return 0.0

    @property
    def terms(self) -> Sequence[tuple[float, Model]]:
        """The parts of a mixture, with their factors. Any other model is its own only part."""
        return [(1.0, self)]

    @property
    def matrices(self) -> list[Matrix]:
        """The matrices that hold its data."""
        return []

    def prepared(self, clock: Clock, memory_limit: int) -> Model:
        """Return the model that one `solve` runs on, with deferred building and checking done."""
        return self

    def at_hand(self) -> Model:
        """Return a model that can score a few items now, without any deferred building."""
        return self

    def changed(self, change: Callable[[Matrix], Matrix]) -> Model:
        """Return this model with each matrix in another form, such as on another device."""
        return self


class MatrixModel(Model):
    """A model whose data is one matrix.

    Its `estimates` and `whole` can take a pass over the matrix, so it works them out only once.
    """

    matrix: Matrix
    _known_estimates: Estimates | None = None
    _known_whole: bool | None = None

    @abstractmethod
    def _find_estimates(self) -> Estimates:
        """Work out `estimates`."""

    def _find_whole(self) -> bool:
        """Work out `whole`."""
        return False

    def _forget_findings(self) -> None:
        """Have `estimates` and `whole` worked out again, because what they rest on has changed."""
        self._known_estimates = None
        self._known_whole = None

    @property
    def estimates(self) -> Estimates:
        if self._known_estimates is None:
            self._known_estimates = self._find_estimates()
        return self._known_estimates

    @property
    def whole(self) -> bool:
        if self._known_whole is None:
            self._known_whole = self._find_whole()
        return self._known_whole

    @property
    def matrices(self) -> list[Matrix]:
        return [self.matrix]

    def changed(self, change: Callable[[Matrix], Matrix]) -> Model:
        return self.with_matrix(change(self.matrix))

    def with_matrix(self, matrix: Matrix) -> Model:
        """Return this model on another form of its matrix, or on some of its rows."""
        if matrix is self.matrix:
            return self
        other = copy.copy(self)
        other.matrix = matrix
        other.n_items = matrix.shape[0]
        other.home = matrix.home
        other._forget_findings()
        return other
