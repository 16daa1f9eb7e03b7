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

FLOAT64_ROUNDING = 512 * float(np.finfo(np.float64).eps)
FLOAT32_ROUNDING = 512 * float(np.finfo(np.float32).eps)

_STEP_WORK = 5e4  # Of the NumPy calls that add one item to a state.


class Growing(NamedTuple):
    """An amount that grows with the number of items in a state."""

    base: float = 0.0
    per_item: float = 0.0

    def at(self, n_items: int) -> float:
        return self.base + self.per_item * n_items


_NOTHING = Growing()


@dataclass(frozen=True)
class Estimates:
    """A unit of work is roughly a nanosecond on one core."""

    row_work: float  # Of one evaluation.
    add_work: Growing  # Of adding an item to a state with array operations.
    state_bytes: Growing
    error: Growing  # A limit on the relative error of a backend's gains.
    absolute_error: Growing = _NOTHING  # How much further off its view of a value may be.


class Model(ABC):
    n_items: int
    labels: Labels = None
    target_labels: Labels = None
    weights_name: str | None = None
    coordinates: Any = None  # (sites, targets, metric) of point input, for maps.
    trusted = True  # Known to be monotone and submodular.
    doubt: str | None = None  # Why no certificate can be given, if that is known before any run.
    costly = False  # Every evaluation is a call of the user's function.
    whole = False  # Every value is known to be a whole number.
    ceiling = math.inf  # A bound on every value that needs no evaluation.
    distance = False  # A value is `ceiling` less a total distance.
    no_route = math.inf  # Where some pairs have no route: the distance that stands for that.
    penalized = False  # Whether `no_route` is the caller's penalty.
    least_unreached = math.inf  # A lower total distance leaves no target without a route.
    home: Any = None  # An array on the GPU that holds the data, if one does.

    @property
    @abstractmethod
    def estimates(self) -> Estimates: ...

    @abstractmethod
    def states(self, workspace: Workspace, n_runs: int) -> States:
        """In the workspace's precision. The three methods below use float64."""

    @abstractmethod
    def value(self, items: Ints) -> float:
        """Of sorted, distinct items."""

    def value_of_many(self, items: Ints) -> float:
        """`value` for most of the items. It may save a pass by erring low within `input_error`."""
        return self.value(items)

    def gains(self, given: Ints, items: Ints) -> Floats:
        return self.states(Workspace.beside(self.home, given), 1).sweep(FIRST_RUN, items)[0]

    def gains_in_order(self, items: Ints) -> Floats:
        if self.home is not None and self.trusted:  # One copy of the rows, and not a trip for each.
            return self.changed(lambda matrix: matrix.hosted(np.sort(items))).gains_in_order(items)
        states, gains = self.states(Workspace.beside(self.home, NO_ITEMS), 1), np.empty(len(items))
        for step in range(len(items)):
            gains[step] = states.gains(FIRST_RUN, items[step : step + 1])[0]
            states.add(FIRST_RUN, items[step : step + 1])
        return gains

    def score(self, items: Ints) -> Score:
        """Of distinct items, in the order taken."""
        return Score(self, items)

    def seconds_to_score(self, n_items: int) -> float:
        """About how long the value and the gains of so many items take, erring on the long side."""
        estimates = self.estimates
        step = _STEP_WORK + estimates.row_work + estimates.add_work.at(n_items)
        return n_items * step * 1e-9

    def losses(self, given: Ints, items: Ints, clock: Clock) -> Floats:
        """What the set of both would lose without each of `items`."""
        both = np.union1d(given, items)
        value = self.value(both)
        losses = np.empty(len(items))
        for place, item in enumerate(items.tolist()):
            clock.check()
            losses[place] = value - self.value(both[both != item])
        return losses

    @property
    def offset(self) -> float:
        """A set's value less its merit."""
        return self.ceiling if self.distance else 0.0

    @property
    def stands_in(self) -> bool:
        """Whether `at_hand` gave it for an unbuilt model, whose values can be lower."""
        return False

    @property
    def input_error(self) -> float:
        """How far the way that the input is stored can move `value` from the user's formula."""
        return 0.0

    @property
    def terms(self) -> Sequence[tuple[float, Model]]:
        """The parts of a mixture, with their factors."""
        return [(1.0, self)]

    def prepared(self, clock: Clock, memory_limit: int) -> Model:
        """The model that one `solve` runs on, with deferred building and checking done."""
        return self

    def changed(self, change: Callable[[Matrix], Matrix]) -> Model:
        """With each of its matrices in another form, such as on another device."""
        matrix = getattr(self, "matrix", None)
        return self if matrix is None else self.with_matrix(change(matrix))

    def with_matrix(self, matrix: Matrix) -> Model:
        if matrix is vars(self)["matrix"]:
            return self
        other = copy.copy(self)
        vars(other).update(matrix=matrix, home=matrix.home)
        for cached in "whole", "estimates":
            vars(other).pop(cached, None)
        return other

    def at_hand(self) -> Model:
        """One that can score a few items now, even if deferred building has not been done."""
        return self
