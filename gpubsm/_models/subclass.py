"""A user's subclass of `Objective`.

Nothing is known of its attributes, so this module has to look through them for arrays.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._models.model import EVALUATIONS_PER_ADD, Estimates, Growing, Model
from gpubsm._models.states import FIRST_RUN, States, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import Labels, on_device, to_host
from gpubsm._support.machine import slices
from gpubsm._support.tolerances import FLOAT32_ROUNDING, FLOAT64_ROUNDING
from gpubsm._support.types import Floats, Ints

# Guesses at what the user's methods cost.
_LEAST_STATE_BYTES = 8
_COPIES_PER_STATE = 3  # A state, the one handed to `add`, and the one that comes back.
_TEMPORARIES_PER_PAIR = 4  # Arrays of a state's size that a gain makes for each (run, item).
_GAIN_OVERHEAD_WORK = 100
_BYTES_PER_WORK = 4

_MOST_CALL_BYTES = 1 << 24  # It keeps a call short enough for the clock to stop a sweep in time.


class SubclassModel(Model):
    """An objective that is given by a user's four methods."""

    trusted = False

    def __init__(self, objective: Any, labels: Labels) -> None:
        self.objective = objective
        self.n_items = objective.n_items
        self.labels = labels
        self.home = _array_on_device(objective)

    @cached_property
    def estimates(self) -> Estimates:
        empty_state = self.objective.empty_state()
        state_bytes = _COPIES_PER_STATE * getattr(empty_state, "nbytes", _LEAST_STATE_BYTES)
        row_work = _GAIN_OVERHEAD_WORK + state_bytes / _BYTES_PER_WORK

        # It is assumed to round no worse than our own kernels do in its lowest precision.
        values = [*_attributes(self.objective).values(), empty_state]
        uses_float32 = any(getattr(value, "dtype", None) == np.float32 for value in values)
        return Estimates(
            row_work=row_work,
            add_work=Growing(EVALUATIONS_PER_ADD * row_work),
            state_bytes=Growing(state_bytes),
            error=Growing(FLOAT32_ROUNDING if uses_float32 else FLOAT64_ROUNDING),
        )

    def states(self, workspace: Workspace, n_runs: int) -> _SubclassStates:
        return _SubclassStates(self.objective, workspace, n_runs)

    def value(self, items: Ints) -> float:
        workspace = Workspace.beside(self.home, given=items)
        return self.states(workspace, 1).value()

    def losses(self, given: Ints, items: Ints, clock: Clock) -> Floats:
        if not len(items):
            return np.empty(0)
        workspace = Workspace.beside(self.home, given=np.setdiff1d(given, items))
        workspace.clock = clock
        return _gains_beside_others(self.states(workspace, 1), items)


def _gains_beside_others(states: _SubclassStates, items: Ints) -> Floats:
    """Return each item's gain once all the others have joined the only run.

    A state cannot give an item back. Halving takes k log k additions, where k whole sets take k².
    """
    if len(items) == 1:
        return states.gains(FIRST_RUN, items)
    first, second = np.array_split(items, 2)
    of_first = _gains_beside_others(states.with_items(second), first)
    of_second = _gains_beside_others(states.with_items(first), second)
    return np.concatenate([of_first, of_second])


class _SubclassStates(States):
    """States that drive a user's four methods, and check what they return."""

    def __init__(self, objective: Any, workspace: Workspace, n_runs: int) -> None:
        self.xp = workspace.xp
        self.clock = workspace.clock
        self.objective, start = workspace.keep(objective, lambda: _started(objective, workspace))
        self.states = self.xp.repeat(start, n_runs, axis=0)

        call_bytes = min(workspace.memory_limit, _MOST_CALL_BYTES)
        pair_bytes = _TEMPORARIES_PER_PAIR * max(_LEAST_STATE_BYTES, start.nbytes)
        self.pairs_per_call = max(1, call_bytes // pair_bytes)

    def add(self, runs: Ints, items: Ints) -> None:
        moving = self.xp.asarray(runs)
        before = self.states[moving]
        after = self.objective.add(before, self.xp.asarray(items))
        self._check_shape("add", after, before.shape)
        # An integer or float32 empty state must not truncate what `add` computes.
        dtype = np.result_type(before.dtype, after.dtype)
        self.states = self.states.astype(dtype, copy=False)
        self.states[moving] = after

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        gains = np.empty((len(runs), len(items)))
        for columns in slices(len(items), self.pairs_per_call):
            for rows in slices(len(runs), self.pairs_per_call // len(items)):
                some_runs = runs[rows]
                items_by_run = np.tile(items[columns], (len(some_runs), 1))
                gains[rows, columns] = self._marginal_gains(some_runs, items_by_run)
        return gains

    def gains(self, runs: Ints, items: Ints) -> Floats:
        if len(self.states) == 1:  # A sweep does not copy the state for each item.
            return super().gains(runs, items)
        gains = np.empty(len(items))
        for part in slices(len(items), self.pairs_per_call):
            gains[part] = self._marginal_gains(runs[part], items[part, None])[:, 0]
        return gains

    def with_items(self, items: Ints) -> _SubclassStates:
        """Return a copy whose only run also holds these items."""
        self.clock.check()
        extended = copy.copy(self)
        extended.states = self.states.copy()
        extended.add_to_all(items, n_runs=1)
        return extended

    def value(self) -> float:
        """Return the value of the only run."""
        values = self.objective.state_values(self.states)
        self._check_shape("state_values", values, (1,))
        return float(self._checked_finite("state_values", values)[0])

    def _marginal_gains(self, runs: Ints, items_by_run: Ints) -> Floats:
        """Return the gains of `items_by_run[p, :]` in the run `runs[p]`, by one call."""
        self.clock.check()
        states = self.states[self.xp.asarray(runs)]
        gains = self.objective.marginal_gains(states, self.xp.asarray(items_by_run))
        self._check_shape("marginal_gains", gains, items_by_run.shape)
        return self._checked_finite("marginal_gains", gains)

    def _check_shape(self, method: str, returned: Any, expected: tuple[int, ...]) -> None:
        shape = getattr(returned, "shape", None)
        if shape != expected:
            raise ValueError(
                f"{type(self.objective).__name__}.{method} returned shape {shape}; "
                f"return an array of shape {expected}"
            )

    def _checked_finite(self, method: str, returned: Any) -> Floats:
        """Return what a method returned on the host and in float64, if it is all finite."""
        numbers = to_host(returned).astype(np.float64)
        finite = np.isfinite(numbers)
        if not finite.all():
            raise ValueError(
                f"{type(self.objective).__name__}.{method} returned {numbers[~finite][0]}; "
                "return finite numbers"
            )
        return numbers


def _attributes(objective: Any) -> dict[str, Any]:
    """Return the dict of a user's objective's attributes. Writing to it bypasses any setters."""
    return vars(objective)


def _array_on_device(objective: Any) -> Any:
    """Return one of the objective's arrays that lies on a GPU, or None."""
    for value in _attributes(objective).values():
        if on_device(value):
            return value
    return None


def _started(objective: Any, workspace: Workspace) -> tuple[Any, Any]:
    """Return the objective where the workspace computes, and a batch of its one first state."""
    xp = workspace.xp
    if xp is not np or _array_on_device(objective) is not None:
        objective = _moved(objective, workspace)
    start = xp.array(objective.empty_state())[None]
    for item in workspace.given:
        start = objective.add(start, xp.asarray([item]))
    return objective, start


def _moved(objective: Any, workspace: Workspace) -> Any:
    """Return a copy of the objective, with its `xp` and its numeric arrays the workspace's."""
    moved = copy.copy(objective)
    attributes = _attributes(moved)
    for name, value in list(attributes.items()):
        numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
        if numeric or on_device(value):
            attributes[name] = workspace.place(value)
    attributes["xp"] = workspace.xp
    return moved
