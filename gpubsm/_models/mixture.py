"""Non-negative mixtures, made by `2 * f + g`."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from gpubsm._matrices.layouts import Matrix
from gpubsm._models.model import Estimates, Growing, Model
from gpubsm._models.scores import MixedScore, Score
from gpubsm._models.states import States, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import checked_number, on_device, to_host
from gpubsm._support.types import Floats, Ints

T = TypeVar("T")


class MixtureModel(Model):
    def __init__(self, terms: Sequence[tuple[float, Model]]) -> None:
        scaled = [(checked_number(factor, "a mixture's factor"), part) for factor, part in terms]
        self._terms = [(c * inner, leaf) for c, part in scaled for inner, leaf in part.terms]
        parts = [part for _, part in self._terms]
        sizes = sorted({part.n_items for part in parts})
        if len(sizes) > 1:
            raise ValueError(f"the objectives have {sizes} items; mix objectives of the same items")
        names = [part.labels for part in parts if isinstance(part.labels, list)]
        if any(labels != names[0] for labels in names):
            raise ValueError("the objectives name their items differently; put them in one order")
        self.n_items, self.labels = sizes[0], names[0] if names else parts[0].labels
        for name in "coordinates", "doubt", "home":
            found = (getattr(part, name) for part in parts)
            setattr(self, name, next((one for one in found if one is not None), None))
        self.trusted = all(part.trusted for part in parts)
        self.costly = any(part.costly for part in parts)
        self.ceiling = sum(factor * part.ceiling for factor, part in self._terms if factor)
        known = sum(c * (part.ceiling if part.trusted else 1) for c, part in self._terms)
        if not math.isfinite(known):
            raise ValueError("the mixture's values can overflow float64; scale its factors down")

    @property
    def terms(self) -> Sequence[tuple[float, Model]]:
        return self._terms

    @property
    def estimates(self) -> Estimates:
        factors, each = [c for c, _ in self._terms], [part.estimates for _, part in self._terms]
        return Estimates(
            sum(one.row_work for one in each),
            Growing(*np.sum([one.add_work for one in each], axis=0).tolist()),
            Growing(*np.sum([one.state_bytes for one in each], axis=0).tolist()),
            Growing(*np.max([one.error for one in each], axis=0).tolist()),
            Growing(*np.dot(factors, [one.absolute_error for one in each]).tolist()),
        )

    @property
    def stands_in(self) -> bool:
        return any(part.stands_in for _, part in self._terms)

    @property
    def input_error(self) -> float:
        return sum(factor * part.input_error for factor, part in self._terms)

    @cached_property
    def whole(self) -> bool:  # type: ignore[override]
        return all(factor.is_integer() and part.whole for factor, part in self._terms)

    def states(self, workspace: Workspace, n_runs: int) -> States:
        return _MixedStates([(c, part.states(workspace, n_runs)) for c, part in self._terms])

    def value(self, items: Ints) -> float:
        return float(_mixed(self._terms, lambda part: part.value(items)))

    def value_of_many(self, items: Ints) -> float:
        return float(_mixed(self._terms, lambda part: part.value_of_many(items)))

    def gains(self, given: Ints, items: Ints) -> Floats:
        return _mixed(self._terms, lambda part: part.gains(given, items))

    def gains_in_order(self, items: Ints) -> Floats:
        return _mixed(self._terms, lambda part: part.gains_in_order(items))

    def losses(self, given: Ints, items: Ints, clock: Clock) -> Floats:
        return _mixed(self._terms, lambda part: part.losses(given, items, clock))

    def score(self, items: Ints) -> Score:
        return MixedScore(self, [(factor, part.score(items)) for factor, part in self._terms])

    def seconds_to_score(self, n_items: int) -> float:
        return sum(part.seconds_to_score(n_items) for _, part in self._terms)

    def prepared(self, clock: Clock, memory_limit: int) -> Model:
        share = memory_limit // len(self._terms)
        return MixtureModel([(c, part.prepared(clock, share)) for c, part in self._terms])

    def changed(self, change: Callable[[Matrix], Matrix]) -> Model:
        other = MixtureModel([(factor, part.changed(change)) for factor, part in self._terms])
        other.labels = self.labels
        return other

    def at_hand(self) -> Model:
        return MixtureModel([(factor, part.at_hand()) for factor, part in self._terms])


def _mixed(terms: Sequence[tuple[float, T]], of: Callable[[T], Any]) -> Any:
    with np.errstate(over="ignore"):  # The first sweep refuses values that large.
        return sum(factor * of(part) for factor, part in terms)


class _MixedStates(States):
    def __init__(self, terms: list[tuple[float, States]]) -> None:
        self.terms = terms
        self.round_size = min(states.round_size for _, states in terms)

    def add(self, runs: Ints, items: Ints) -> None:
        for _, states in self.terms:
            states.add(runs, items)

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        return _mixed(self.terms, lambda states: states.sweep(runs, items))

    def gains(self, runs: Ints, items: Ints) -> Floats:
        parts = [(factor, states.gains_in_place(runs, items)) for factor, states in self.terms]
        groups = (
            [term for term in parts if on_device(term[1]) == there] for there in (True, False)
        )
        return sum(to_host(_mixed(group, lambda gains: gains)) for group in groups)  # type: ignore[return-value]

    def ceilings(self, items: Ints) -> Floats:
        return _mixed(self.terms, lambda states: states.ceilings(items))
