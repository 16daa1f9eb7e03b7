"""Any Python function as an objective."""

from __future__ import annotations

import bisect
import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpubsm._models.model import FLOAT32_ROUNDING, FLOAT64_ROUNDING, Estimates, Growing, Model
from gpubsm._models.states import States, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.types import Floats, Ints

_MEMO_ENTRIES = 1 << 24  # Item positions over all remembered sets.


class FunctionModel(Model):
    """A prepared one has a memo. That lasts one `solve`, as the function may change in between."""

    trusted, costly = False, True

    def __init__(self, function: Callable[[list[int]], float], n_items: int, owner: Any) -> None:
        self.function, self.n_items, self.owner = function, n_items, owner
        self.memo: dict[tuple[int, ...], float] | None = None
        self._single = False  # Whether it has returned a float32.
        self._entries = 0

    def _call(self, items: tuple[int, ...]) -> float:
        self.owner.calls += 1
        returned: Any = self.function(list(items))
        self._single |= str(getattr(returned, "dtype", "")).endswith("float32")
        try:
            value = float(returned)
        except (TypeError, ValueError):
            value = math.nan
        if not 0 <= value < math.inf:
            raise ValueError(
                f"function({list(items)}) returned {returned!r}; return a finite number from 0 up"
            )
        return value

    def ask(self, items: tuple[int, ...]) -> float:
        if self.memo is None:
            return self._call(items)
        if items not in self.memo:
            if self._entries > _MEMO_ENTRIES:
                self.memo, self._entries = {}, 0
            self.memo[items] = self._call(items)
            self._entries += 16 + len(items)
        return self.memo[items]

    def prepared(self, clock: Clock, memory_limit: int) -> FunctionModel:
        if self.memo is not None:
            return self
        remembering = copy.copy(self)
        remembering.memo = {}
        return remembering

    def states(self, workspace: Workspace, n_runs: int) -> States:
        return _SetStates(self.prepared(workspace.clock, 0), workspace, n_runs)

    def value(self, items: Ints) -> float:
        return self.ask(tuple(items.tolist()))

    @property
    def estimates(self) -> Estimates:
        rounding = FLOAT32_ROUNDING if self._single else FLOAT64_ROUNDING
        return Estimates(120, Growing(960), Growing(64, 8), Growing(rounding, rounding / 256))


class _SetStates(States):
    round_size = 1

    def __init__(self, function: FunctionModel, workspace: Workspace, n_runs: int) -> None:
        self.function, self.clock = function, workspace.clock
        self.sets = [tuple(sorted(workspace.given.tolist()))] * n_runs
        self.unread = self.sets[:1]  # The first run's sets since `ceilings` last looked.
        self.known = np.full(function.n_items, np.inf)

    def add(self, runs: Ints, items: Ints) -> None:
        for run, item in zip(runs.tolist(), items.tolist(), strict=True):
            self.sets[run] = _joined(self.sets[run], item)
            if run == 0:
                self.unread.append(self.sets[0])

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        gains = np.empty((len(runs), len(items)))
        for row, run in enumerate(runs.tolist()):
            held = self.sets[run]
            for column, item in enumerate(items.tolist()):
                self.clock.check()
                after = self.function.ask(_joined(held, item))
                gains[row, column] = after - self.function.ask(held)
        return gains

    def ceilings(self, items: Ints) -> Floats:
        """The gains already paid for along this run."""
        memo = self.function.memo or {}
        for held in self.unread:
            if held in memo:
                self.clock.check()
                joined = [memo.get(_joined(held, item), np.inf) for item in items.tolist()]
                self.known[items] = np.minimum(self.known[items], np.array(joined) - memo[held])
        self.unread = []
        return self.known[items]


def _joined(items: tuple[int, ...], item: int) -> tuple[int, ...]:
    place = bisect.bisect_left(items, item)
    return items if items[place : place + 1] == (item,) else (*items[:place], item, *items[place:])
