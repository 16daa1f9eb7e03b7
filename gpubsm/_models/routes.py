"""The p-median problem on a table of distances, in which some pairs may have no route.

A pair without a route gets a finite distance, `no_route`. That is the caller's penalty, which may
differ between targets, or else a distance so long that reaching the most weight always comes first.
"""

import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from gpubsm._matrices.ingest import real_dtype
from gpubsm._matrices.layouts import Dense, Matrix, Sparse
from gpubsm._models.columns import name_of, target_weights
from gpubsm._models.facility import FacilityModel
from gpubsm._support.inputs import Labels, all_whole, checked_number, namespace, per_target, to_host
from gpubsm._support.machine import require_memory
from gpubsm._support.types import Floats, VectorLike

_UNREACHED = -1.0  # The longest route of a target that has none.

_MOST_DECIMALS = 4  # Weights with up to so many decimals are told apart exactly.
_IGNORED_DECIMALS = 7  # Beyond so many more, a weight's digits are the rounding of its decimals.
_EXACT_INTEGERS = 2**53  # Float64 holds every whole number below this.
_UNTIDY_STEP = 1e-6  # Totals of other weights are told apart down to this part of their sum.


def median_model(
    distances: Any, weights: Any, labels: tuple[Labels, Labels], penalty: float | VectorLike | None
) -> FacilityModel:
    """Build the model from a checked array, or a `Sparse` in which a missing pair has no route."""
    if isinstance(distances, Sparse):
        entries = distances.entries
        pattern = distances
    else:
        entries = distances
        pattern = None

    if penalty is not None:
        table = _DistanceTable(entries, pattern, np.float64)
        if isinstance(penalty, Mapping) or np.ndim(cast(Any, penalty)):
            penalties = per_target(penalty, "penalty", distances.shape[1], labels[1])
            return _model_with_penalties(table, weights, labels, penalties)
        return _penalized_model(table, weights, labels, checked_number(penalty, "penalty"))

    farthest = float(entries.max()) if entries.size else 0.0
    if pattern is None and farthest < math.inf:
        table = _DistanceTable(entries, pattern, real_dtype(entries.dtype))
        return FacilityModel(table.negate(farthest), weights, labels, distance=True)

    return _reach_first_model(_DistanceTable(entries, pattern, np.float64), weights, labels)


class _DistanceTable:
    """A copy of the caller's distances, dense or sparse, that becomes the model's matrix."""

    def __init__(self, entries: Any, pattern: Sparse | None, dtype: Any) -> None:
        size = entries.size * np.dtype(dtype).itemsize
        require_memory(size, "a copy of d", "pass coordinates to from_points")
        self.xp = namespace(entries)
        self.dtype = dtype
        self.entries = self.xp.array(entries, dtype=dtype, order="C")
        self.pattern = pattern  # Where the entries lie, if they are sparse.

    def longest_routes(self) -> Floats:
        """Return each target's longest finite distance, or `_UNREACHED`."""
        finite = self.xp.where(self.entries < math.inf, self.entries, _UNREACHED)
        if self.pattern is None:
            return to_host(finite.max(axis=0))
        longest = np.full(self.pattern.shape[1], _UNREACHED)
        np.maximum.at(longest, self.pattern.targets, finite)
        return longest

    def cut_off(self, limits: Floats) -> None:
        """Cut each target's distances off at its own limit, in place."""
        by_entry = limits if self.pattern is None else limits[self.pattern.targets]
        self.xp.minimum(self.entries, self.xp.asarray(by_entry), out=self.entries)

    def negate(self, farthest: float) -> Matrix:
        """Cut the distances off at `farthest` and negate them, in place. Return the matrix."""
        entries = self.xp.minimum(self.entries, self.dtype(farthest), out=self.entries)
        entries *= -1
        pattern = self.pattern
        if pattern is None:
            return Dense(entries, farthest + 0.0)  # The sum turns -0.0 into 0.0.
        return Sparse(pattern.offsets, pattern.targets, entries, pattern.shape[1], farthest)


def _penalized_model(
    table: _DistanceTable, weights: Any, labels: tuple[Labels, Labels], penalty: float
) -> FacilityModel:
    """Build the model in which no target counts more than the penalty."""
    model = _model_with_no_route(table, weights, labels, penalty)
    model.penalized = True
    return model


def _model_with_penalties(
    table: _DistanceTable, weights: Any, labels: tuple[Labels, Labels], penalties: Floats
) -> FacilityModel:
    """Build the model in which no target counts more than its own penalty."""
    largest = float(penalties.max(initial=0))
    table.cut_off(penalties)
    matrix = table.negate(largest)
    model = FacilityModel(matrix, weights, labels, distance=True, penalties=penalties)
    model.no_route = largest
    model.keeps_whole = all_whole(penalties)
    model.penalized = True
    return model


def _reach_first_model(
    table: _DistanceTable, given_weights: Any, labels: tuple[Labels, Labels]
) -> FacilityModel:
    """Build the model that first reaches the most weight, and then has the least distance."""
    longest = table.longest_routes()
    all_weights = target_weights(given_weights, len(longest), labels[1])
    # Targets that no item reaches would only add a huge constant, so they get no weight.
    stranded = np.where(longest < 0, all_weights, 0.0)
    weights = all_weights - stranded
    no_route = _outweighing_distance(weights, longest)

    model = _model_with_no_route(table, weights, labels, no_route)
    model.stranded = stranded
    model.weights_name = name_of(given_weights)
    least_weight = float(weights[weights > 0].min(initial=math.inf))
    model.least_unreached = no_route * least_weight
    return model


def _model_with_no_route(
    table: _DistanceTable, weights: Any, labels: tuple[Labels, Labels], no_route: float
) -> FacilityModel:
    model = FacilityModel(table.negate(no_route), weights, labels, distance=True)
    model.no_route = no_route
    model.keeps_whole = no_route.is_integer()
    return model


def _outweighing_distance(weights: Floats, longest: Floats) -> float:
    """Return a distance so long that reaching more weight is worth any total of the real ones."""
    positive = weights[weights > 0]
    if not len(positive):
        return float(max(longest.max(initial=0), 0) + 1)
    longest_total = float(weights @ longest)
    # Twice what is needed, so that rounding cannot make a tie.
    distance = max(2 * longest_total / _least_difference(positive), 2 * longest.max())
    return float(np.ceil(distance)) or 1.0


def _least_difference(weights: Floats) -> float:
    """Return the least amount by which two totals of these positive weights are told apart."""
    for decimals in range(_MOST_DECIMALS + 1):
        scale = 10.0**decimals
        if weights.max() * scale >= _EXACT_INTEGERS:
            break
        scaled = weights * scale
        if all_whole(np.round(scaled, _IGNORED_DECIMALS)) and scaled.min() >= 1:
            divisor = np.gcd.reduce(np.round(scaled).astype(np.int64))
            return float(divisor) / scale
    return min(float(weights.min()), _UNTIDY_STEP * float(weights.sum()))
