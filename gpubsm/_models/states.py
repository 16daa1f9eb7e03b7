"""Batches of states: one for each run of greedy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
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
    """One state per run. Indices and gains are host arrays, wherever the states lie."""

    states: Any  # Of a column-wise objective: (runs, targets).
    round_size = 8  # Rows worth evaluating together in the first round of a lazy step.

    @abstractmethod
    def add(self, runs: Ints, items: Ints) -> None:
        """Add `items[p]` to the run `runs[p]`. The runs are distinct."""

    @abstractmethod
    def sweep(self, runs: Ints, items: Ints) -> Floats:
        """(runs, items) gains. An item's gain is unspecified once the run holds it."""

    def gains(self, runs: Ints, items: Ints) -> Floats:
        """The gain of `items[p]` in the run `runs[p]`. `runs` is sorted."""
        gains = np.empty(len(items))
        changes = (np.flatnonzero(runs[1:] != runs[:-1]) + 1).tolist()
        for low, high in pairwise([0, *changes, len(runs)] if len(runs) else []):
            gains[low:high] = self.sweep(runs[low : low + 1], items[low:high])[0]
        return gains

    def gains_in_place(self, runs: Ints, items: Ints) -> Any:
        """The same, left on the device if that is where they are, so that nothing waits for it."""
        return self.gains(runs, items)

    def ceilings(self, items: Ints) -> Floats:
        """Upper bounds on the first run's gains, as tight as is cheap."""
        gains: Floats = self.sweep(FIRST_RUN, items)[0]
        return gains

    def add_to_all(self, items: Ints, n_runs: int) -> None:
        for item in items:
            self.add(np.arange(n_runs), np.full(n_runs, item))


@dataclass(frozen=True)
class Columns:
    """A rule over a matrix, with the per-target arrays that it starts from."""

    matrix: Matrix
    rule: Rule
    weights: Array
    state: Array

    def cast(self, dtype: Any) -> Columns:
        weights, state = (np.asarray(array, dtype) for array in (self.weights, self.state))
        return Columns(self.matrix, self.rule, weights, state)

    def cells(self, block: Block, states: Array) -> Array:
        cells: Array = self.rule.gain(np, block.entries, states)
        if self.rule.weighted:
            cells *= block.at(self.weights)
        return cells

    def gains(self, items: Ints) -> Floats:
        gains = np.empty(len(items))
        for part, block in self.matrix.blocks(items):
            block.entries = block.entries.astype(self.state.dtype, copy=False)
            gains[part] = block.row_sums(self.cells(block, block.at(self.state)))
        return gains


class Workspace:
    """Where an objective keeps its states. Every state starts with the `given` items in it."""

    xp: Any = np

    def __init__(
        self,
        given: Ints = NO_ITEMS,
        clock: Clock | None = None,
        memory_limit: int = DEFAULT_MEMORY_LIMIT,
    ) -> None:
        self.given, self.clock, self.memory_limit = given, clock or Clock(), memory_limit
        self._kept: dict[int, tuple[object, Any]] = {}

    @classmethod
    def beside(cls, array: Any, given: Ints) -> Workspace:
        """A workspace that computes where `array` lies."""
        workspace = cls(given)
        workspace.xp = namespace(array)
        return workspace

    def keep(self, owner: object, make: Callable[[], T]) -> T:
        """`make()`, computed once per `owner`."""
        if id(owner) not in self._kept:
            self._kept[id(owner)] = owner, make()  # Holding `owner` keeps its id unique.
        kept: T = self._kept[id(owner)][1]
        return kept

    def place(self, array: Any) -> Any:
        """An objective's constant array, where this workspace computes."""
        return self.keep(array, lambda: to_host(array) if self.xp is np else self.xp.asarray(array))

    def passing(self, matrix: Matrix) -> Matrix:
        """The same matrix, with its passes run where this workspace is fastest."""
        return matrix

    def column_states(self, columns: Columns, n_runs: int) -> States:
        raise NotImplementedError  # Only a backend has a gain kernel.
