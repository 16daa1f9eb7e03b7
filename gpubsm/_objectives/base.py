"""The base class of every objective."""

from __future__ import annotations

import numbers
from typing import Any, TypeVar

import numpy as np

from gpubsm._models.mixture import MixtureModel
from gpubsm._models.model import Model
from gpubsm._models.subclass import SubclassModel
from gpubsm._support.inputs import Labels, checked_count, positions
from gpubsm._support.types import Floats, Ints


class Objective:
    """A monotone submodular value of sets of items.

    A subclass sets `n_items` and writes `empty_state`, `add`, `marginal_gains` and `state_values`.
    They use `self.xp`, which is NumPy or CuPy; array attributes move to the GPU with it.
    """

    n_items: int
    xp: Any = np

    def __init__(self, n_items: int) -> None:
        self.n_items = checked_count(n_items, "n_items")

    def empty_state(self) -> Any:
        """The state of the empty set: one array of any shape."""
        raise _unwritten(self, "empty_state")

    def add(self, states: Any, items: Any) -> Any:
        """The (G, ...) states after `items[g]` joins `states[g]`."""
        raise _unwritten(self, "add")

    def marginal_gains(self, states: Any, items: Any) -> Any:
        """The (G, m) gains of `items[g, :]` given `states[g]`."""
        raise _unwritten(self, "marginal_gains")

    def state_values(self, states: Any) -> Any:
        """The (G,) values of the states."""
        raise _unwritten(self, "state_values")

    def value(self, items: Any) -> float:
        """f(items), for positions or a boolean mask."""
        model = model_of(self)
        return model.value(np.sort(positions(items, "items", model.n_items, model.labels)))

    def gains(self, items: Any = ()) -> Floats:
        """Every item's marginal gain given `items`; 0 for those among them."""
        model = model_of(self)
        given = positions(items, "items", model.n_items, model.labels)
        others, gains = np.setdiff1d(np.arange(model.n_items), given), np.zeros(model.n_items)
        if len(others):
            gains[others] = model.gains(given, others)
        return gains

    def __add__(self, other: Objective | int) -> Objective:
        if isinstance(other, Objective):
            return built(Mixture, MixtureModel([(1.0, model_of(self)), (1.0, model_of(other))]))
        return self if isinstance(other, int) and other == 0 else NotImplemented  # For sum().

    def __mul__(self, factor: float) -> Objective:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return built(Mixture, MixtureModel([(factor, model_of(self))]))

    __radd__ = __add__
    __rmul__ = __mul__
    __array_ufunc__ = None  # Lets a NumPy scalar on the left reach __rmul__.

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {getattr(self, 'n_items', '?')} items>"


class BuiltIn(Objective):
    """Has a model of its own in place of the four methods."""

    _model: Any

    def _adopt(self, model: Model) -> None:
        self._model, self.n_items = model, model.n_items

    def _sorted(self, items: Any) -> Ints:
        return np.sort(positions(items, "items", self.n_items, self._model.labels))


class Mixture(BuiltIn):
    """Made by `2 * f + g`."""


Kind = TypeVar("Kind", bound=BuiltIn)


def built(kind: type[Kind], model: Model) -> Kind:
    objective = kind.__new__(kind)
    objective._adopt(model)
    return objective


def model_of(objective: Objective) -> Model:
    if isinstance(objective, BuiltIn):
        return objective._model
    if not isinstance(objective, Objective):
        raise TypeError(
            f"objective is a {type(objective).__name__}; wrap it in one, for example "
            "gpubsm.Coverage(matrix) or gpubsm.SetFunction(function, n_items)"
        )
    if not hasattr(objective, "n_items"):
        raise ValueError(f"{type(objective).__name__} has no n_items; set it in __init__")
    return SubclassModel(objective, vars(objective).get("_gpubsm_labels"))


def name_items(objective: Objective, labels: Labels) -> None:
    model_of(objective).labels = vars(objective)["_gpubsm_labels"] = labels


def _unwritten(objective: Objective, method: str) -> NotImplementedError:
    return NotImplementedError(
        f"{type(objective).__name__} has no {method}(); a subclass of Objective writes "
        "empty_state, add, marginal_gains and state_values"
    )
