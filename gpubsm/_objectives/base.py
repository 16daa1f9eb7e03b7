"""The base class of every objective, and the way from an objective to the engine's `Model`."""

from __future__ import annotations

import numbers
from typing import Any, TypeVar

import numpy as np

from gpubsm._models.mixture import MixtureModel
from gpubsm._models.model import Model
from gpubsm._models.subclass import SubclassModel
from gpubsm._support.inputs import Labels, checked_count, positions
from gpubsm._support.types import Array, Floats, Ints, ItemsLike


class Objective:
    """A monotone submodular function f of sets of items, and the base class for your own.

    Every objective has `n_items`, `value` and `gains`. Objectives over the same items can be added
    and multiplied by numbers from 0 up, as in ``2 * f + g``. Such a mixture is certified as tightly
    as its terms are, unless one of them is a `GraphCut`, a `LogDeterminant` or your own objective.

    A subclass sets `n_items` and writes `empty_state`, `add`, `marginal_gains` and `state_values`.
    A state is an array that holds what f needs to know of a set, and the methods work on a batch of
    G states at once. Guarantees and certificates hold only if f is monotone and submodular and the
    gains agree with the values, which `check_objective` tests. The built-in objectives do not
    implement these four methods.

    Parameters
    ----------
    n_items : int
        The number of items to choose from. They are numbered from 0.

    Attributes
    ----------
    n_items : int
        The number of items.
    xp : module
        The array module for the four methods to use: NumPy, or CuPy under ``backend="cuda"``. There
        they see a shallow copy of the object in which every numeric array attribute is on the GPU.
        Arrays inside lists or dicts are not moved.

    See Also
    --------
    SetFunction : Any Python function of a set as an objective.

    Examples
    --------
    The square root of the total size of the chosen items:

    >>> import numpy as np
    >>> import gpubsm
    >>> class RootOfSize(gpubsm.Objective):
    ...     def __init__(self, sizes):
    ...         super().__init__(n_items=len(sizes))
    ...         self.sizes = np.asarray(sizes, float)
    ...
    ...     def empty_state(self):
    ...         return self.xp.zeros(1)
    ...
    ...     def add(self, states, items):
    ...         return states + self.sizes[items][:, None]
    ...
    ...     def marginal_gains(self, states, items):
    ...         return self.xp.sqrt(states + self.sizes[items]) - self.xp.sqrt(states)
    ...
    ...     def state_values(self, states):
    ...         return self.xp.sqrt(states[:, 0])
    >>> gpubsm.solve(RootOfSize([16, 1, 9]), budget=2)
    value 5, proven optimal
    2 items, cost 2 of 2: 0, 2
    """

    n_items: int
    xp: Any = np

    # Set by `name_items`. It has a prefix, because it lives among a user's own attributes.
    _gpubsm_labels: Labels = None

    def __init__(self, n_items: int) -> None:
        self.n_items = checked_count(n_items, "n_items")

    def empty_state(self) -> Array:
        """Return the state of the empty set. A subclass writes this method.

        Returns
        -------
        ndarray
            One state, of any shape.
        """
        raise _unwritten(self, "empty_state")

    def add(self, states: Array, items: Ints) -> Array:
        """Add one item to each state of a batch. A subclass writes this method.

        Parameters
        ----------
        states : ndarray of shape (G, ...)
            The states. They are a copy, which the method may change and return.
        items : ndarray of shape (G,)
            ``items[g]`` joins ``states[g]``.

        Returns
        -------
        ndarray of shape (G, ...)
            The new states.
        """
        raise _unwritten(self, "add")

    def marginal_gains(self, states: Array, items: Ints) -> Array:
        """Return what items would add to each state of a batch. A subclass writes this method.

        Parameters
        ----------
        states : ndarray of shape (G, ...)
            The states.
        items : ndarray of shape (G, m)
            ``items[g]`` are the m items to evaluate at ``states[g]``.

        Returns
        -------
        ndarray of shape (G, m)
            Each item's gain f(S + i) - f(S), where S is the state's set.
        """
        raise _unwritten(self, "marginal_gains")

    def state_values(self, states: Array) -> Array:
        """Return the value of each state of a batch. A subclass writes this method.

        Parameters
        ----------
        states : ndarray of shape (G, ...)
            The states.

        Returns
        -------
        ndarray of shape (G,)
            f(S) for each state's set S.
        """
        raise _unwritten(self, "state_values")

    def value(self, items: ItemsLike) -> float:
        """Return the value f(S) of a set of items.

        Parameters
        ----------
        items : array-like or iterable
            The set S: positions, a mask, labels that are strings, or ``by_label(labels)``. An item
            that is repeated counts once.

        Returns
        -------
        float
            The value.

        Examples
        --------
        >>> import gpubsm
        >>> gpubsm.Coverage([[1, 1, 0], [0, 1, 1]]).value([0, 1])
        3.0
        """
        model = model_of(self)
        return model.value(sorted_positions(items, model))

    def gains(self, items: ItemsLike = ()) -> Floats:
        """Return the marginal gain f(S + i) - f(S) of every item i.

        Parameters
        ----------
        items : array-like or iterable, optional
            The set S, in any form that `value` takes. By default it is empty.

        Returns
        -------
        ndarray of shape (n_items,)
            The gains, which are 0 for the items of S.

        Examples
        --------
        >>> import gpubsm
        >>> gpubsm.Coverage([[1, 1, 0], [0, 1, 1]]).gains([0])
        array([0., 1.])
        """
        model = model_of(self)
        given = positions(items, "items", model.n_items, model.labels)
        others = np.setdiff1d(np.arange(model.n_items), given)
        gains = np.zeros(model.n_items)
        if len(others):
            gains[others] = model.gains(given, others)
        return gains

    def __add__(self, other: Objective | int) -> Objective:
        if isinstance(other, Objective):
            terms = [(1.0, model_of(self)), (1.0, model_of(other))]
            return built(Mixture, MixtureModel(terms))
        if isinstance(other, int) and other == 0:  # sum() starts from 0.
            return self
        return NotImplemented

    def __mul__(self, factor: float) -> Objective:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return built(Mixture, MixtureModel([(factor, model_of(self))]))

    __radd__ = __add__
    __rmul__ = __mul__
    __array_ufunc__ = None  # Lets a NumPy scalar on the left reach __rmul__.

    def __repr__(self) -> str:
        n_items = getattr(self, "n_items", "?")  # A subclass may have forgotten to set it.
        return f"<{type(self).__name__} of {n_items} items>"


class BuiltIn(Objective):
    """An objective that has a `Model` of its own in place of the four methods of a subclass."""

    _model: Any

    def _set_model(self, model: Model) -> None:
        self._model = model
        self.n_items = model.n_items


class Mixture(BuiltIn):
    """A sum of objectives with factors from 0 up, as `2 * f + g` makes it."""


BuiltInT = TypeVar("BuiltInT", bound=BuiltIn)


def built(kind: type[BuiltInT], model: Model) -> BuiltInT:
    """Return an objective of the class `kind` around a finished model, without its `__init__`."""
    objective = kind.__new__(kind)
    objective._set_model(model)
    return objective


def model_of(objective: Objective) -> Model:
    """Return the objective as the engine sees it. A user's subclass gets a new model each time."""
    if isinstance(objective, BuiltIn):
        return objective._model
    if not isinstance(objective, Objective):
        raise TypeError(
            f"objective is a {type(objective).__name__}; wrap it in one, for example "
            "gpubsm.Coverage(matrix) or gpubsm.SetFunction(function, n_items)"
        )
    if not hasattr(objective, "n_items"):
        raise ValueError(f"{type(objective).__name__} has no n_items; set it in __init__")
    return SubclassModel(objective, objective._gpubsm_labels)


def name_items(objective: Objective, labels: Labels) -> None:
    """Give the objective's items the labels that results will show."""
    model_of(objective).labels = labels
    # This is for the later models of a user's subclass, which may be a frozen dataclass.
    object.__setattr__(objective, "_gpubsm_labels", labels)


def sorted_positions(items: ItemsLike, model: Model) -> Ints:
    """Return the `items` argument of a public method as sorted, distinct positions."""
    return np.sort(positions(items, "items", model.n_items, model.labels))


def _unwritten(objective: Objective, method: str) -> NotImplementedError:
    return NotImplementedError(
        f"{type(objective).__name__} has no {method}(); a subclass of Objective writes "
        "empty_state, add, marginal_gains and state_values"
    )
