"""Non-negative mixtures, made by `2 * f + g`."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from gpubsm._matrices.layouts import Matrix
from gpubsm._models.model import Estimates, Growing, Model
from gpubsm._models.scores import MixedScore, Score
from gpubsm._models.states import States, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import Labels, checked_number, on_device, to_host
from gpubsm._support.types import Floats, Ints

T = TypeVar("T")


class MixtureModel(Model):
    """A sum of models of the same items, each times a factor. No part is itself a mixture."""

    def __init__(self, terms: Sequence[tuple[float, Model]]) -> None:
        self._terms = _flattened(terms)
        parts = self._parts
        self.n_items = _common_size(parts)
        self.labels = _common_labels(parts)
        self.coordinates = _first_set(part.coordinates for part in parts)
        self.doubt = _first_set(part.doubt for part in parts)
        self.home = _first_set(part.home for part in parts)
        self.trusted = all(part.trusted for part in parts)
        self.saturates = all(part.saturates for part in parts)
        self.costly = any(part.costly for part in parts)
        # A factor of 0 times an infinite ceiling would be NaN.
        self.ceiling = sum(factor * part.ceiling for factor, part in self._terms if factor)
        _check_range(self._terms)

    @property
    def terms(self) -> Sequence[tuple[float, Model]]:
        return self._terms

    @property
    def _parts(self) -> list[Model]:
        return [part for _, part in self._terms]

    @property
    def matrices(self) -> list[Matrix]:
        return [matrix for part in self._parts for matrix in part.matrices]

    @property
    def estimates(self) -> Estimates:
        factors = [factor for factor, _ in self._terms]
        each = [part.estimates for part in self._parts]
        # A `Growing` is a pair, so a list of them is an array of two columns.
        add_work = np.sum([one.add_work for one in each], axis=0)
        state_bytes = np.sum([one.state_bytes for one in each], axis=0)
        error = np.max([one.error for one in each], axis=0)
        absolute_error = np.dot(factors, [one.absolute_error for one in each])
        return Estimates(
            row_work=sum(one.row_work for one in each),
            add_work=_growing(add_work),
            state_bytes=_growing(state_bytes),
            error=_growing(error),
            absolute_error=_growing(absolute_error),
        )

    @property
    def stands_in(self) -> bool:
        return any(part.stands_in for part in self._parts)

    @property
    def input_error(self) -> float:
        return sum(factor * part.input_error for factor, part in self._terms)

    @cached_property
    def whole(self) -> bool:
        return all(factor.is_integer() and part.whole for factor, part in self._terms)

    def states(self, workspace: Workspace, n_runs: int) -> States:
        terms = [(factor, part.states(workspace, n_runs)) for factor, part in self._terms]
        return _MixedStates(terms)

    def value(self, items: Ints) -> float:
        return float(_weighted_sum(self._terms, lambda part: part.value(items)))

    def value_of_many(self, items: Ints) -> float:
        return float(_weighted_sum(self._terms, lambda part: part.value_of_many(items)))

    def gains(self, given: Ints, items: Ints) -> Floats:
        return _weighted_sum(self._terms, lambda part: part.gains(given, items))

    def gains_in_order(self, items: Ints) -> Floats:
        return _weighted_sum(self._terms, lambda part: part.gains_in_order(items))

    def losses(self, given: Ints, items: Ints, clock: Clock) -> Floats:
        return _weighted_sum(self._terms, lambda part: part.losses(given, items, clock))

    def score(self, items: Ints) -> Score:
        return MixedScore(self, [(factor, part.score(items)) for factor, part in self._terms])

    def seconds_to_score(self, n_items: int) -> float:
        return sum(part.seconds_to_score(n_items) for part in self._parts)

    def prepared(self, clock: Clock, memory_limit: int) -> Model:
        # Only computed matrices can be stored. Shared by size, the limit fits all if it can.
        sizes = [bytes_to_store(part) for part in self._parts]
        total_size = max(1, sum(sizes))
        terms = []
        for (factor, part), size in zip(self._terms, sizes, strict=True):
            share = memory_limit * size // total_size
            terms.append((factor, part.prepared(clock, share)))
        return MixtureModel(terms)

    def at_hand(self) -> Model:
        return MixtureModel([(factor, part.at_hand()) for factor, part in self._terms])

    def changed(self, change: Callable[[Matrix], Matrix]) -> Model:
        other = MixtureModel([(factor, part.changed(change)) for factor, part in self._terms])
        other.labels = self.labels
        return other


class _MixedStates(States):
    """The states of a mixture's parts, which move together."""

    def __init__(self, terms: list[tuple[float, States]]) -> None:
        self.terms = terms
        self.round_size = min(states.round_size for _, states in terms)

    def add(self, runs: Ints, items: Ints) -> None:
        for _, states in self.terms:
            states.add(runs, items)

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        return _weighted_sum(self.terms, lambda states: states.sweep(runs, items))

    def gains(self, runs: Ints, items: Ints) -> Floats:
        # The parts on the GPU are summed there, so that the host waits for it only once.
        device_terms = []
        host_terms = []
        for factor, states in self.terms:
            gains = states.gains_in_place(runs, items)
            if on_device(gains):
                device_terms.append((factor, gains))
            else:
                host_terms.append((factor, gains))
        from_device = to_host(_weighted_sum(device_terms, lambda gains: gains))
        from_host = to_host(_weighted_sum(host_terms, lambda gains: gains))
        return from_device + from_host

    def ceilings(self, items: Ints) -> Floats:
        return _weighted_sum(self.terms, lambda states: states.ceilings(items))


def bytes_to_store(model: Model) -> int:
    """Return what all of the model's computed entries would take."""
    return sum(matrix.bytes_to_store for matrix in model.matrices)


def _weighted_sum(terms: Sequence[tuple[float, T]], of: Callable[[T], Any]) -> Any:
    with np.errstate(over="ignore"):  # The first sweep refuses values that large.
        return sum(factor * of(part) for factor, part in terms)


def _flattened(terms: Sequence[tuple[float, Model]]) -> list[tuple[float, Model]]:
    """Check the factors, and replace each mixture among the terms with its own parts."""
    flat = []
    for given_factor, model in terms:
        factor = checked_number(given_factor, "a mixture's factor")
        for inner_factor, part in model.terms:
            flat.append((factor * inner_factor, part))
    return flat


def _common_size(parts: list[Model]) -> int:
    sizes = sorted({part.n_items for part in parts})
    if len(sizes) > 1:
        raise ValueError(f"the objectives have {sizes} items; mix objectives of the same items")
    return sizes[0]


def _common_labels(parts: list[Model]) -> Labels:
    """Return the items' names, on which all the parts that list names must agree."""
    listed = [part.labels for part in parts if isinstance(part.labels, list)]
    if not listed:
        return parts[0].labels
    if any(labels != listed[0] for labels in listed):
        raise ValueError("the objectives name their items differently; put them in one order")
    return listed[0]


def _check_range(terms: Sequence[tuple[float, Model]]) -> None:
    """Refuse factors that overflow. A user's function has no ceiling, and counts as 1."""
    highest = 0.0
    for factor, part in terms:
        highest += factor * (part.ceiling if part.trusted else 1)
    if not math.isfinite(highest):
        raise ValueError("the mixture's values can overflow float64; scale its factors down")


def _first_set(values: Iterable[T | None]) -> T | None:
    """Return the first value that is not None, if there is one."""
    for value in values:
        if value is not None:
            return value
    return None


def _growing(pair: Floats) -> Growing:
    return Growing(base=float(pair[0]), per_item=float(pair[1]))
