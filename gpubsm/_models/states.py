"""Batches of states: one for each run of greedy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from gpubsm._matrices.blocks import Block
from gpubsm._matrices.layouts import Matrix
from gpubsm._models.rules import Rule
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import namespace, to_host
from gpubsm._support.machine import DEFAULT_MEMORY_LIMIT
from gpubsm._support.types import NO_ITEMS, Array, Floats, Ints

T = TypeVar("T")

FIRST_RUN: Ints = np.zeros(1, np.int64)


class States(ABC):
    """One state for each run: what an objective must remember of a set to give its gains.

    Indices and gains are host arrays, wherever the states lie.
    """

    states: Any  # A column-wise objective has an array of (runs, targets) here.
    round_size = 8  # How many rows are worth evaluating together in a lazy step's first round.

    @abstractmethod
    def add(self, runs: Ints, items: Ints) -> None:
        """Add `items[p]` to the run `runs[p]`. The runs are distinct."""

    @abstractmethod
    def sweep(self, runs: Ints, items: Ints) -> Floats:
        """Return the gain of every item in every run, as (runs, items).

        An item's gain is unspecified once the run holds it.
        """

    def gains(self, runs: Ints, items: Ints) -> Floats:
        """Return the gain of `items[p]` in the run `runs[p]`. The runs are sorted."""
        gains = np.empty(len(items))
        if not len(runs):
            return gains
        next_run_starts = np.flatnonzero(runs[1:] != runs[:-1]) + 1
        for start, stop in pairwise([0, *next_run_starts.tolist(), len(runs)]):
            run = runs[start : start + 1]
            gains[start:stop] = self.sweep(run, items[start:stop])[0]
        return gains

    def gains_in_place(self, runs: Ints, items: Ints) -> Any:
        """Return `gains`, but leave them on the GPU if they arise there, so that nothing waits."""
        return self.gains(runs, items)

    def ceilings(self, items: Ints) -> Floats:
        """Return upper bounds on the first run's gains, as tight as is cheap."""
        return self.sweep(FIRST_RUN, items)[0]

    def add_to_all(self, items: Ints, n_runs: int) -> None:
        """Add each of the items to every run."""
        for item in items:
            self.add(np.arange(n_runs), np.full(n_runs, item))


@dataclass(frozen=True)
class Columns:
    """A gain kernel's inputs: a rule over a matrix, with each target's weight and first state."""

    matrix: Matrix
    rule: Rule
    weights: Array
    state: Array

    def cast(self, dtype: Any) -> Columns:
        """Return the same inputs with the weights and the state in another precision."""
        weights = np.asarray(self.weights, dtype)
        state = np.asarray(self.state, dtype)
        return replace(self, weights=weights, state=state)

    def cells(self, block: Block, states: Array) -> Array:
        """Return each entry's weighted gain, for states that are lined up with the entries."""
        cells: Array = self.rule.gain(np, block.entries, states)
        if self.rule.weighted:
            cells *= block.at(self.weights)
        return cells

    def gains(self, items: Ints) -> Floats:
        """Return the items' gains at the first state, computed by NumPy."""
        gains = np.empty(len(items))
        for part, block in self.matrix.blocks(items):
            block.entries = block.entries.astype(self.state.dtype, copy=False)
            cells = self.cells(block, block.at(self.state))
            gains[part] = block.row_sums(cells)
        return gains


class Workspace:
    """Where an objective keeps its states. Every state starts with the `given` items in it."""

    xp: Any = np  # The array library that it computes with: NumPy or CuPy.

    def __init__(
        self,
        given: Ints = NO_ITEMS,
        clock: Clock | None = None,
        memory_limit: int = DEFAULT_MEMORY_LIMIT,
    ) -> None:
        self.given = given
        self.clock = clock or Clock()
        self.memory_limit = memory_limit
        self._kept: dict[int, tuple[object, Any]] = {}

    @classmethod
    def beside(cls, array: Any, given: Ints) -> Workspace:
        """Return a workspace that computes where `array` lies."""
        workspace = cls(given)
        workspace.xp = namespace(array)
        return workspace

    def keep(self, owner: object, make: Callable[[], T]) -> T:
        """Return `make()`, which is called only once for each `owner`."""
        if id(owner) not in self._kept:
            self._kept[id(owner)] = owner, make()  # Holding `owner` keeps its id unique.
        _, kept = self._kept[id(owner)]
        return kept

    def place(self, array: Any) -> Any:
        """Return an objective's constant array where this workspace computes. It moves once."""
        return self.keep(array, lambda: self.moved(array))

    def moved(self, array: Any) -> Any:
        """Return an array where this workspace computes."""
        return to_host(array) if self.xp is np else self.xp.asarray(array)

    def passing(self, matrix: Matrix) -> Matrix:
        """Return the same matrix, with its passes run where this workspace is fastest."""
        return matrix

    def column_states(self, columns: Columns, n_runs: int) -> States:
        """Return the states of a column-wise objective. Only a backend has a gain kernel."""
        raise NotImplementedError
