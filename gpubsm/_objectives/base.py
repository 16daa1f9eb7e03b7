"""The base class of every objective."""

from __future__ import annotations

import copy
import math
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from gpubsm._models.states import FIRST_RUN, States, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import Labels, checked_count, on_device, positions, to_host
from gpubsm._support.machine import slices
from gpubsm._support.types import NO_ITEMS, Floats, Ints

if TYPE_CHECKING:
    from gpubsm._algorithms.bounds.duals import Dual

FLOAT64_ROUNDING = 512 * float(np.finfo(np.float64).eps)
FLOAT32_ROUNDING = 512 * float(np.finfo(np.float32).eps)


class Objective:
    """A monotone submodular value of sets of items.

    A subclass sets `n_items` and writes `empty_state`, `add`, `marginal_gains` and `state_values`.
    They use `self.xp`, which is NumPy or CuPy; array attributes move to the GPU with it.
    """

    n_items: int
    xp: Any = np

    # The private hooks below are what built-in objectives override in place of the four methods.
    _item_labels: Labels = None
    _coordinates: Any = None  # (sites, targets, metric) of point input, for maps.
    _trusted = False  # Known to be monotone and submodular.
    _costly = False  # Every evaluation is a call of the user's function.

    def __init__(self, n_items: int) -> None:
        self.n_items = checked_count(n_items, "n_items")

    def empty_state(self) -> Any:
        """The state of the empty set: one array of any shape."""
        raise self._unwritten("empty_state")

    def add(self, states: Any, items: Any) -> Any:
        """The (G, ...) states after `items[g]` joins `states[g]`."""
        raise self._unwritten("add")

    def marginal_gains(self, states: Any, items: Any) -> Any:
        """The (G, m) gains of `items[g, :]` given `states[g]`."""
        raise self._unwritten("marginal_gains")

    def state_values(self, states: Any) -> Any:
        """The (G,) values of the states."""
        raise self._unwritten("state_values")

    def value(self, items: Any) -> float:
        """f(items), for positions or a boolean mask."""
        return self._value_of(np.sort(positions(items, "items", self.n_items, self._item_labels)))

    def gains(self, items: Any = ()) -> Floats:
        """Every item's marginal gain given `items`; 0 for those among them."""
        given = positions(items, "items", self.n_items, self._item_labels)
        others = np.setdiff1d(np.arange(self.n_items), given)
        gains = np.zeros(self.n_items)
        if len(others):
            gains[others] = self._exact_states(given).sweep(FIRST_RUN, others)[0]
        return gains

    def __add__(self, other: Objective | int) -> Objective:
        from gpubsm._models.mixture import Mixture

        if isinstance(other, Objective):
            return Mixture([(1.0, self), (1.0, other)])
        return self if isinstance(other, int) and other == 0 else NotImplemented  # For sum().

    def __mul__(self, factor: float) -> Objective:
        from gpubsm._models.mixture import Mixture

        return Mixture([(factor, self)]) if isinstance(factor, numbers.Real) else NotImplemented

    __radd__ = __add__
    __rmul__ = __mul__
    __array_ufunc__ = None  # Lets a NumPy scalar on the left reach __rmul__.

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {getattr(self, 'n_items', '?')} items>"

    def _new_states(self, workspace: Workspace, n_runs: int) -> States:
        return _SubclassStates(self, workspace, n_runs)

    def _exact_states(self, given: Ints) -> States:
        """One state in the best precision, wherever the objective's arrays lie."""
        array = next(filter(on_device, vars(self).values()), None)
        return self._new_states(Workspace.beside(array, given), 1)

    def _value_of(self, items: Ints) -> float:
        states = self._exact_states(items)
        assert isinstance(states, _SubclassStates)
        return states.value()

    def _gains_in_order(self, items: Ints) -> Floats:
        states, gains = self._exact_states(NO_ITEMS), np.empty(len(items))
        for step in range(len(items)):
            gains[step] = states.gains(FIRST_RUN, items[step : step + 1])[0]
            states.add(FIRST_RUN, items[step : step + 1])
        return gains

    def _prepared(self, clock: Clock, memory_limit: int) -> Objective:
        """The objective that one `solve` works on, with deferred building done."""
        return self

    def _at_hand(self) -> Objective:
        """One that can score a few items now, even if deferred building has not been done."""
        return self

    def _dual(self) -> Dual | None:
        return None

    def _error(self, n_added: int) -> float:
        """A limit on the relative error of a backend's gains, after `n_added` items."""
        arrays = [*vars(self).values(), self.empty_state()]
        single = any(getattr(array, "dtype", None) == np.float32 for array in arrays)
        return FLOAT32_ROUNDING if single else FLOAT64_ROUNDING

    def _add_work(self, n_added: int) -> float:
        """The work of adding an item to a state with array operations."""
        return 8 * self._row_work

    def _run_bytes(self, n_steps: int) -> int:
        return 3 * int(getattr(self.empty_state(), "nbytes", 8))

    def _absolute_error(self, n_added: int) -> float:
        """How far a backend's view of any set's value may be off, beyond `_error`."""
        return 0.0

    @property
    def _doubt(self) -> str | None:
        """Why no certificate can be given, if that is known before any run."""
        return None

    @property
    def _ceiling(self) -> float:
        """A bound on every value that needs no evaluation."""
        return math.inf

    @property
    def _row_work(self) -> float:
        """The work of one evaluation. A unit of work is roughly a nanosecond on one core."""
        return 100 + self._run_bytes(1) / 4

    @property
    def _whole(self) -> bool:
        """Every value is known to be a whole number."""
        return False

    @property
    def _on_device(self) -> bool:
        return any(on_device(attribute) for attribute in vars(self).values())

    def _unwritten(self, method: str) -> NotImplementedError:
        return NotImplementedError(
            f"{type(self).__name__} has no {method}(); a subclass of Objective writes empty_state, "
            "add, marginal_gains and state_values"
        )


class _SubclassStates(States):
    """Drives a user's four methods, and checks what they return."""

    def __init__(self, objective: Objective, workspace: Workspace, n_runs: int) -> None:
        self.xp, self.clock = workspace.xp, workspace.clock
        self.objective, start = workspace.keep(objective, lambda: self._start(objective, workspace))
        self.states = self.xp.repeat(start, n_runs, axis=0)
        # A method is assumed to make a few temporaries of a state's size per pair.
        self.pairs = max(1, min(workspace.memory_limit, 1 << 24) // (4 * max(8, start.nbytes)))

    def _start(self, objective: Objective, workspace: Workspace) -> tuple[Objective, Any]:
        if self.xp is not np or objective._on_device:
            objective = copy.copy(objective)
            vars(objective).update(
                (name, workspace.place(array))
                for name, array in list(vars(objective).items())
                if on_device(array)
                or (isinstance(array, np.ndarray) and array.dtype.kind in "biuf")
            )
            vars(objective)["xp"] = self.xp
        start = self.xp.array(objective.empty_state())[None]
        for item in workspace.given:
            start = objective.add(start, self.xp.asarray([item]))
        return objective, start

    def add(self, runs: Ints, items: Ints) -> None:
        where = self.xp.asarray(runs)
        before = self.states[where]
        after = self.objective.add(before, self.xp.asarray(items))
        self._check_shape("add", after, before.shape)
        # An integer or float32 empty state must not truncate what `add` computes.
        self.states = self.states.astype(np.result_type(before.dtype, after.dtype), copy=False)
        self.states[where] = after

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        gains = np.empty((len(runs), len(items)))
        for columns in slices(len(items), self.pairs):
            for rows in slices(len(runs), self.pairs // len(items)):
                grid = np.tile(items[columns], (len(runs[rows]), 1))
                gains[rows, columns] = self._gains(runs[rows], grid)
        return gains

    def gains(self, runs: Ints, items: Ints) -> Floats:
        if len(self.states) == 1:
            return super().gains(runs, items)
        gains = np.empty(len(items))
        for part in slices(len(items), self.pairs):
            gains[part] = self._gains(runs[part], items[part, None])[:, 0]
        return gains

    def value(self) -> float:
        values = self.objective.state_values(self.states)
        self._check_shape("state_values", values, (1,))
        return float(self._finite("state_values", values)[0])

    def _gains(self, runs: Ints, items: Ints) -> Floats:
        self.clock.check()
        states = self.states[self.xp.asarray(runs)]
        gains = self.objective.marginal_gains(states, self.xp.asarray(items))
        self._check_shape("marginal_gains", gains, items.shape)
        return self._finite("marginal_gains", gains)

    def _check_shape(self, method: str, array: Any, shape: tuple[int, ...]) -> None:
        if getattr(array, "shape", None) != shape:
            raise ValueError(
                f"{type(self.objective).__name__}.{method} returned shape "
                f"{getattr(array, 'shape', None)}; return an array of shape {shape}"
            )

    def _finite(self, method: str, array: Any) -> Floats:
        host = to_host(array).astype(np.float64)
        if not np.isfinite(host).all():
            raise ValueError(
                f"{type(self.objective).__name__}.{method} returned "
                f"{host[~np.isfinite(host)][0]}; return finite numbers"
            )
        return host
