"""Any Python function as an objective."""

from __future__ import annotations

import bisect
import copy
import functools
import hashlib
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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

# A set is known by the XOR of its items' 128-bit hashes, so that the memo need not hold its items.
# Two sets in a full memo have the same key with a chance of about 1e-27.
_KEY_BYTES = 16
_MOST_MEMO_SETS = 1 << 20  # They take about 200 MB. Beyond that, it starts again from empty.

_CALL_WORK = 120  # What one call counts as in the search's effort, whatever it really takes.
_STATE_BYTES = Growing(base=64, per_item=8)  # A tuple of positions.


class _ItemSet(NamedTuple):
    items: tuple[int, ...]  # Sorted.
    key: int

    @classmethod
    def of(cls, items: Ints) -> _ItemSet:
        ascending = tuple(sorted(items.tolist()))
        return cls(ascending, functools.reduce(operator.xor, map(_hash, ascending), 0))

    def joined(self, item: int) -> _ItemSet:
        """Return the set with this item in it."""
        place = bisect.bisect_left(self.items, item)
        if place < len(self.items) and self.items[place] == item:
            return self
        items = self.items[:place] + (item,) + self.items[place:]  # noqa: RUF005, since it is faster
        return _ItemSet(items, self.key ^ _hash(item))


@dataclass
class _Memo:
    """What the function has returned, by the sets' keys."""

    values: dict[int, float] = field(default_factory=dict)
    # For each set that a first run has held, the gains that were computed there.
    gains: dict[int, dict[int, float]] = field(default_factory=dict)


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
        self.memo: _Memo | None = None
        self._returned_float32 = False

    def ask(self, chosen: _ItemSet) -> float:
        """Return a set's value, from the memo if it is there."""
        if self.memo is None:
            return self._call(chosen.items)
        if chosen.key not in self.memo.values:
            if len(self.memo.values) >= _MOST_MEMO_SETS:
                self.memo = _Memo()
            self.memo.values[chosen.key] = self._call(chosen.items)
        return self.memo.values[chosen.key]

    def _call(self, items: tuple[int, ...]) -> float:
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
        with_memo.memo = _Memo()
        return with_memo

    def states(self, workspace: Workspace, n_runs: int) -> States:
        with_memo = self.prepared(workspace.clock, memory_limit=0)
        return _SetStates(with_memo, workspace, n_runs)

    def value(self, items: Ints) -> float:
        return self.ask(_ItemSet.of(items))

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
        given = _ItemSet.of(workspace.given)
        self.sets = [given] * n_runs
        self.unread_keys = [given.key]  # Of the first run's sets since `ceilings` last looked.
        self.least_gains = np.full(model.n_items, np.inf)  # The least seen along the first run.

    def add(self, runs: Ints, items: Ints) -> None:
        for run, item in zip(runs.tolist(), items.tolist(), strict=True):
            self.sets[run] = self.sets[run].joined(item)
            if run == 0:
                self.unread_keys.append(self.sets[0].key)

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        gains = np.empty((len(runs), len(items)))
        for row, run in enumerate(runs.tolist()):
            held = self.sets[run]
            for column, item in enumerate(items.tolist()):
                self.clock.check()
                after = self.model.ask(held.joined(item))
                gains[row, column] = after - self.model.ask(held)
            if run == 0:
                known = self._known_gains.setdefault(held.key, {})
                known.update(zip(items.tolist(), gains[row].tolist(), strict=True))
        return gains

    def ceilings(self, items: Ints) -> Floats:
        """Return the least gains that the memo holds along the first run, without any call."""
        for key in self.unread_keys:
            self.clock.check()
            known = self._known_gains.get(key, {})
            seen = np.fromiter(known, np.int64)
            self.least_gains[seen] = np.minimum(self.least_gains[seen], list(known.values()))
        self.unread_keys = []
        return self.least_gains[items]

    @property
    def _known_gains(self) -> dict[int, dict[int, float]]:
        assert self.model.memo is not None
        return self.model.memo.gains


def _hash(item: int) -> int:
    digest = hashlib.blake2b(item.to_bytes(_KEY_BYTES), digest_size=_KEY_BYTES).digest()
    return int.from_bytes(digest)
