"""A user's subclass of `Objective`."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._models.model import FLOAT32_ROUNDING, FLOAT64_ROUNDING, Estimates, Growing, Model
from gpubsm._models.states import States, Workspace
from gpubsm._support.inputs import Labels, on_device, to_host
from gpubsm._support.machine import slices
from gpubsm._support.types import Floats, Ints


class SubclassModel(Model):
    trusted = False

    def __init__(self, objective: Any, labels: Labels) -> None:
        self.objective, self.n_items, self.labels = objective, objective.n_items, labels
        self.home = next(filter(on_device, vars(objective).values()), None)

    @cached_property
    def estimates(self) -> Estimates:
        empty = self.objective.empty_state()
        arrays, size = [*vars(self.objective).values(), empty], 3 * getattr(empty, "nbytes", 8)
        single = any(getattr(array, "dtype", None) == np.float32 for array in arrays)
        error, work = FLOAT32_ROUNDING if single else FLOAT64_ROUNDING, 100 + size / 4
        return Estimates(work, Growing(8 * work), Growing(size), Growing(error))

    def states(self, workspace: Workspace, n_runs: int) -> _SubclassStates:
        return _SubclassStates(self.objective, workspace, n_runs)

    def value(self, items: Ints) -> float:
        return self.states(Workspace.beside(self.home, items), 1).value()


class _SubclassStates(States):
    """Drives a user's four methods, and checks what they return."""

    def __init__(self, objective: Any, workspace: Workspace, n_runs: int) -> None:
        self.xp, self.clock = workspace.xp, workspace.clock
        self.objective, start = workspace.keep(objective, lambda: self._start(objective, workspace))
        self.states = self.xp.repeat(start, n_runs, axis=0)
        # A method is assumed to make a few temporaries of a state's size per pair.
        self.pairs = max(1, min(workspace.memory_limit, 1 << 24) // (4 * max(8, start.nbytes)))

    def _start(self, objective: Any, workspace: Workspace) -> tuple[Any, Any]:
        if self.xp is not np or any(map(on_device, vars(objective).values())):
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
