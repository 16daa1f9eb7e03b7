"""Any Python function as an objective."""

from __future__ import annotations

import bisect
import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpubsm._models.model import EVALUATIONS_PER_ADD, Estimates, Growing, Model
from gpubsm._models.states import States, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.tolerances import (
    FLOAT32_DRIFT,
    FLOAT32_ROUNDING,
    FLOAT64_DRIFT,
    FLOAT64_ROUNDING,
)
from gpubsm._support.types import Floats, Ints

ItemSet = tuple[int, ...]  # Sorted, so that a set has one key in the memo.

# The memo's size is counted in words: one for each item of a set, and some for the set itself.
_MOST_MEMO_WORDS = 1 << 24  # Beyond 128 MiB it starts again from empty.
_WORDS_PER_SET = 16

_CALL_WORK = 120  # What one call counts as in the search's effort, whatever it really takes.
_STATE_BYTES = Growing(base=64, per_item=8)  # A tuple of positions.


class FunctionModel(Model):
    """A user's function of a list of positions.

    Only a prepared copy has a memo. That lasts one `solve`, as the function may change in between.
    """

    trusted = False
    costly = True

    def __init__(self, function: Callable[[list[int]], float], n_items: int, owner: Any) -> None:
        self.function = function
        self.n_items = n_items
        self.owner = owner  # The public objective, which counts the calls.
        self.memo: dict[ItemSet, float] | None = None
        self._memo_words = 0
        self._returned_float32 = False

    def ask(self, items: ItemSet) -> float:
        """Return a set's value, from the memo if it is there."""
        if self.memo is None:
            return self._call(items)
        if items not in self.memo:
            if self._memo_words > _MOST_MEMO_WORDS:
                self.memo = {}
                self._memo_words = 0
            self.memo[items] = self._call(items)
            self._memo_words += _WORDS_PER_SET + len(items)
        return self.memo[items]

    def _call(self, items: ItemSet) -> float:
        """Call the user's function, and check what it returns."""
        self.owner.calls += 1
        returned: Any = self.function(list(items))
        # The dtype is compared by name, since it may be PyTorch's or another library's.
        if str(getattr(returned, "dtype", "")).endswith("float32"):
            self._returned_float32 = True
        try:
            value = float(returned)
        except (TypeError, ValueError):
            value = math.nan
        if not 0 <= value < math.inf:
            raise ValueError(
                f"function({list(items)}) returned {returned!r}; return a finite number from 0 up"
            )
        return value

    def prepared(self, clock: Clock, memory_limit: int) -> FunctionModel:
        if self.memo is not None:
            return self
        with_memo = copy.copy(self)
        with_memo.memo = {}
        return with_memo

    def states(self, workspace: Workspace, n_runs: int) -> States:
        with_memo = self.prepared(workspace.clock, memory_limit=0)
        return _SetStates(with_memo, workspace, n_runs)

    def value(self, items: Ints) -> float:
        return self.ask(tuple(items.tolist()))

    @property
    def estimates(self) -> Estimates:
        # The function is assumed to round no worse than our own kernels do in its precision.
        if self._returned_float32:
            error = Growing(base=FLOAT32_ROUNDING, per_item=FLOAT32_DRIFT)
        else:
            error = Growing(base=FLOAT64_ROUNDING, per_item=FLOAT64_DRIFT)
        return Estimates(
            row_work=_CALL_WORK,
            add_work=Growing(EVALUATIONS_PER_ADD * _CALL_WORK),
            state_bytes=_STATE_BYTES,
            error=error,
        )


class _SetStates(States):
    """A state is the run's set itself, and a gain is the difference of two values."""

    round_size = 1  # A call that a lazy step did not need is never worth making.

    def __init__(self, model: FunctionModel, workspace: Workspace, n_runs: int) -> None:
        self.model = model
        self.clock = workspace.clock
        given = tuple(sorted(workspace.given.tolist()))
        self.sets = [given] * n_runs
        self.unread_sets = self.sets[:1]  # The first run's sets since `ceilings` last looked.
        self.least_gains = np.full(model.n_items, np.inf)  # The least seen along the first run.

    def add(self, runs: Ints, items: Ints) -> None:
        for run, item in zip(runs.tolist(), items.tolist(), strict=True):
            self.sets[run] = _joined(self.sets[run], item)
            if run == 0:
                self.unread_sets.append(self.sets[0])

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        gains = np.empty((len(runs), len(items)))
        for row, run in enumerate(runs.tolist()):
            held = self.sets[run]
            for column, item in enumerate(items.tolist()):
                self.clock.check()
                after = self.model.ask(_joined(held, item))
                gains[row, column] = after - self.model.ask(held)
        return gains

    def ceilings(self, items: Ints) -> Floats:
        """Return the least gains that the memo holds along the first run, without any call."""
        memo = self.model.memo or {}
        for held in self.unread_sets:
            if held not in memo:
                continue
            self.clock.check()
            values_with = [memo.get(_joined(held, item), np.inf) for item in items.tolist()]
            gains = np.array(values_with) - memo[held]
            self.least_gains[items] = np.minimum(self.least_gains[items], gains)
        self.unread_sets = []
        return self.least_gains[items]


def _joined(items: ItemSet, item: int) -> ItemSet:
    """Return the set with this item in it."""
    place = bisect.bisect_left(items, item)
    if place < len(items) and items[place] == item:
        return items
    return (*items[:place], item, *items[place:])
