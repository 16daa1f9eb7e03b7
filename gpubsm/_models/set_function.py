"""Any Python function as an objective."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpubsm._models.states import States, Workspace
from gpubsm._objectives.base import FLOAT32_ROUNDING, FLOAT64_ROUNDING, Objective
from gpubsm._support.clock import Clock
from gpubsm._support.types import Floats, Ints

_MEMO_ENTRIES = 1 << 24  # Item positions over all remembered sets.


class SetFunction(Objective):
    """`function` takes a sorted list of positions and returns a number. `calls` counts its calls.

    Within one `solve`, the function is asked about each set once.
    """

    _costly = True

    def __init__(self, function: Callable[[list[int]], float], n_items: int) -> None:
        if not callable(function):
            raise ValueError(f"function is {function!r}; pass a function of a list of positions")
        super().__init__(n_items)
        self.calls = 0
        self._function = function
        self._single = False  # Whether it has returned a float32.

    def _call(self, items: tuple[int, ...]) -> float:
        self.calls += 1
        returned: Any = self._function(list(items))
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

    def _prepared(self, clock: Clock, memory_limit: int) -> Objective:
        return _Remembered(self)

    def _new_states(self, workspace: Workspace, n_runs: int) -> States:
        return _Remembered(self)._new_states(workspace, n_runs)

    def _value_of(self, items: Ints) -> float:
        return self._call(tuple(items.tolist()))

    def _error(self, n_added: int) -> float:
        rounding = FLOAT32_ROUNDING if self._single else FLOAT64_ROUNDING
        return rounding * (1 + n_added / 256)

    def _run_bytes(self, n_steps: int) -> int:
        return 64 + 8 * n_steps


class _Remembered(Objective):
    """A `SetFunction` with a memo. It lasts one `solve`, as the function may change between."""

    _costly = True

    def __init__(self, source: SetFunction) -> None:
        self.n_items, self.source = source.n_items, source
        self.memo: dict[tuple[int, ...], float] = {}
        self.entries = 0

    def ask(self, items: tuple[int, ...]) -> float:
        if items not in self.memo:
            if self.entries > _MEMO_ENTRIES:
                self.memo, self.entries = {}, 0
            self.memo[items] = self.source._call(items)
            self.entries += 16 + len(items)
        return self.memo[items]

    def _new_states(self, workspace: Workspace, n_runs: int) -> States:
        return _SetStates(self, workspace, n_runs)

    def _value_of(self, items: Ints) -> float:
        return self.ask(tuple(items.tolist()))

    def _error(self, n_added: int) -> float:
        return self.source._error(n_added)

    def _run_bytes(self, n_steps: int) -> int:
        return self.source._run_bytes(n_steps)


class _SetStates(States):
    round_size = 1

    def __init__(self, function: _Remembered, workspace: Workspace, n_runs: int) -> None:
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
                gains[row, column] = self.function.ask(_joined(held, item)) - self.function.ask(
                    held
                )
        return gains

    def ceilings(self, items: Ints) -> Floats:
        """The gains already paid for along this run."""
        memo = self.function.memo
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
