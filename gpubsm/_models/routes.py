"""The p-median problem on a table of distances, in which some pairs may have no route."""

import math
from typing import Any

import numpy as np

from gpubsm._matrices.ingest import real_dtype
from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._models.facility import FacilityModel
from gpubsm._support.inputs import Labels, all_whole, checked_number, namespace, per_target, to_host
from gpubsm._support.machine import require_memory
from gpubsm._support.types import Floats


def median_model(
    distances: Any, weights: Any, labels: tuple[Labels, Labels], penalty: float | None
) -> FacilityModel:
    """From a checked array, or a `Sparse` in which a missing pair has no route."""
    sparse = isinstance(distances, Sparse)
    entries = distances.entries if sparse else distances
    xp, farthest = namespace(entries), float(entries.max()) if entries.size else 0.0
    complete = farthest < math.inf and not sparse and penalty is None
    dtype = real_dtype(entries.dtype) if complete else np.float64
    require_memory(
        entries.size * np.dtype(dtype).itemsize, "a copy of d", "pass coordinates to from_points"
    )
    negated, stranded = xp.array(entries, dtype=dtype, order="C"), None
    if penalty is not None:
        farthest = checked_number(penalty, "penalty")
    elif not complete:
        if sparse:
            longest = np.full(distances.shape[1], -1.0)
            np.maximum.at(longest, distances.targets, np.where(negated < math.inf, negated, -1))
        else:
            longest = to_host(xp.where(negated < math.inf, negated, -1).max(axis=0))
        given = (
            np.ones(len(longest))
            if weights is None
            else per_target(weights, "weights", len(longest), labels[1])
        )
        stranded, name = given * (longest < 0), getattr(weights, "name", None)
        weights = given - stranded
        farthest = _outweighing(weights, longest)
    negated = xp.minimum(negated, dtype(farthest), out=negated)
    negated *= -1
    matrix = (
        Sparse(distances.offsets, distances.targets, negated, distances.shape[1], farthest)
        if sparse
        else Dense(negated, farthest + 0.0)
    )
    model = FacilityModel(matrix, weights, labels, True)
    model.keeps_whole = complete or farthest.is_integer()
    if not complete:
        model.no_route, model.penalized, model.stranded = farthest, penalty is not None, stranded
    if stranded is not None:
        model.least_unreached = farthest * float(weights[weights > 0].min(initial=math.inf))
        model.weights_name = name if isinstance(name, str) else None
    return model


def _outweighing(weights: Floats, longest: Floats) -> float:
    """A distance so long that reaching more weight is worth any total of the real ones."""
    positive = weights[weights > 0]
    if not len(positive):
        return float(max(longest.max(initial=0), 0) + 1)
    # The least by which two totals of weights differ; for untidy ones, a millionth of their sum.
    step = min(float(positive.min()), 1e-6 * float(positive.sum()))
    for scale in 10.0 ** np.arange(5):
        if (
            positive.max() * scale < 2**53
            and all_whole(np.round(positive * scale, 7))
            and positive.min() * scale >= 1
        ):
            step = float(np.gcd.reduce(np.round(positive * scale).astype(np.int64))) / scale
            break
    return float(np.ceil(max(2 * float(weights @ longest) / step, 2 * longest.max())) or 1)
