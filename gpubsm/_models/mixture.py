"""Non-negative mixtures, made by `2 * f + g`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpubsm._models.states import States, Workspace
from gpubsm._objectives.base import Objective
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import checked_number
from gpubsm._support.types import Floats, Ints


class Mixture(Objective):
    def __init__(self, terms: list[tuple[float, Objective]]) -> None:
        self._terms: list[tuple[float, Objective]] = []
        for factor, part in terms:
            factor = checked_number(factor, "a mixture's factor")
            inner = part._terms if isinstance(part, Mixture) else [(1.0, part)]
            self._terms += [(factor * inner_factor, leaf) for inner_factor, leaf in inner]
        self._parts = parts = [part for _, part in self._terms]
        sizes = sorted({part.n_items for part in parts})
        if len(sizes) > 1:
            raise ValueError(f"the objectives have {sizes} items; mix objectives of the same items")
        names = [part._item_labels for part in parts if isinstance(part._item_labels, list)]
        if any(labels != names[0] for labels in names):
            raise ValueError("the objectives name their items differently; put them in one order")
        self.n_items, self._item_labels = sizes[0], names[0] if names else parts[0]._item_labels
        self._coordinates = next((p._coordinates for p in parts if p._coordinates), None)
        self._trusted = all(part._trusted for part in parts)
        self._costly = any(part._costly for part in parts)
        known = (c * part._ceiling for c, part in self._terms if math.isfinite(part._ceiling))
        if not math.isfinite(sum(known) + max(c for c, _ in self._terms)):
            raise ValueError("the mixture's values can overflow float64; scale its factors down")

    def _mixed(self, of: Callable[[Objective], Any]) -> Any:
        return sum(factor * of(part) for factor, part in self._terms)

    def _new_states(self, workspace: Workspace, n_runs: int) -> States:
        return _MixedStates([(c, part._new_states(workspace, n_runs)) for c, part in self._terms])

    def _exact_states(self, given: Ints) -> States:
        return _MixedStates([(factor, part._exact_states(given)) for factor, part in self._terms])

    def _value_of(self, items: Ints) -> float:
        return float(self._mixed(lambda part: part._value_of(items)))

    def _gains_in_order(self, items: Ints) -> Floats:
        gains: Floats = self._mixed(lambda part: part._gains_in_order(items))
        return gains

    def _prepared(self, clock: Clock, memory_limit: int) -> Objective:
        share = memory_limit // len(self._terms)
        return Mixture([(factor, part._prepared(clock, share)) for factor, part in self._terms])

    def _at_hand(self) -> Objective:
        return Mixture([(factor, part._at_hand()) for factor, part in self._terms])

    def _error(self, n_added: int) -> float:
        return max(part._error(n_added) for part in self._parts)

    def _add_work(self, n_added: int) -> float:
        return sum(part._add_work(n_added) for part in self._parts)

    def _run_bytes(self, n_steps: int) -> int:
        return sum(part._run_bytes(n_steps) for part in self._parts)

    def _absolute_error(self, n_added: int) -> float:
        return float(self._mixed(lambda part: part._absolute_error(n_added)))

    @property
    def _doubt(self) -> str | None:
        return next((part._doubt for part in self._parts if part._doubt), None)

    @property
    def _ceiling(self) -> float:
        return sum(factor * part._ceiling for factor, part in self._terms if factor)

    @property
    def _row_work(self) -> float:
        return sum(part._row_work for part in self._parts)

    @property
    def _whole(self) -> bool:
        return all(factor.is_integer() and part._whole for factor, part in self._terms)

    @property
    def _on_device(self) -> bool:
        return any(part._on_device for part in self._parts)


def leaves(objective: Objective) -> list[Objective]:
    return objective._parts if isinstance(objective, Mixture) else [objective]


class _MixedStates(States):
    def __init__(self, terms: list[tuple[float, States]]) -> None:
        self.terms = terms
        self.round_size = min(states.round_size for _, states in terms)

    def _mixed(self, of: Callable[[States], Floats]) -> Floats:
        with np.errstate(over="ignore"):  # The first sweep refuses values that large.
            total: Any = sum(factor * of(states) for factor, states in self.terms)
        return total

    def add(self, runs: Ints, items: Ints) -> None:
        for _, states in self.terms:
            states.add(runs, items)

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        return self._mixed(lambda states: states.sweep(runs, items))

    def gains(self, runs: Ints, items: Ints) -> Floats:
        return self._mixed(lambda states: states.gains(runs, items))

    def ceilings(self, items: Ints) -> Floats:
        return self._mixed(lambda states: states.ceilings(items))
