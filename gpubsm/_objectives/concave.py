"""Objectives that apply a concave curve to each target's total."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpubsm._algorithms.bounds import duals
from gpubsm._matrices.ingest import real_matrix
from gpubsm._models import rules
from gpubsm._models.columns import ColumnObjective
from gpubsm._support.inputs import (
    Labels,
    aligned,
    all_whole,
    axis_labels,
    check_entries,
    checked_choice,
    checked_number,
    index_labels,
    is_pandas,
    numeric_array,
    per_target,
)
from gpubsm._support.types import Floats

_CURVES = {
    "sqrt": (np.sqrt, rules.SQRT, duals.SQRT_TANGENTS),
    "log1p": (np.log1p, rules.LOG1P, duals.LOG1P_TANGENTS),
    "sigmoid": (lambda x: x / (1 + x), rules.SIGMOID, duals.SIGMOID_TANGENTS),
}


class ProbabilisticCoverage(ColumnObjective):
    """f(S) = sum_j w_j (1 - prod_{i in S} (1 - a_ij)): the expected weight reached."""

    _rule = rules.CHANCE

    def __init__(self, probabilities: Any, weights: Any = None) -> None:
        matrix = real_matrix(probabilities, "probabilities", most=1.0)
        self._set_up(matrix, weights, axis_labels(probabilities))

    def _lift(self, entries: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return -np.log1p(-entries)

    def _curve(self, totals: Floats) -> Floats:
        return -np.expm1(-totals)

    def _state(self, totals: Floats) -> Floats:
        return np.exp(-totals)

    def _dual(self) -> duals.Dual:
        return duals.TangentDual(self, duals.CHANCE_TANGENTS)


class FeatureBased(ColumnObjective):
    """f(S) = sum_j w_j phi(sum_{i in S} a_ij); phi is "sqrt", "log1p" or "sigmoid", x / (1 + x)."""

    def __init__(self, features: Any, weights: Any = None, *, concave: str = "sqrt") -> None:
        self._concave = checked_choice(concave, "concave", list(_CURVES))
        self._rule = _CURVES[concave][1]
        self._set_up(real_matrix(features, "features"), weights, axis_labels(features))

    def _curve(self, totals: Floats) -> Floats:
        curve: Any = _CURVES[self._concave][0]
        return np.asarray(curve(totals))

    def _dual(self) -> duals.Dual:
        return duals.TangentDual(self, _CURVES[self._concave][2])


class SaturatedCoverage(ColumnObjective):
    """f(S) = sum_j w_j min(cap_j, sum_{i in S} a_ij). `caps` is one number or one per target."""

    _rule = rules.CAP

    def __init__(self, amounts: Any, weights: Any = None, *, caps: Any) -> None:
        matrix, labels = real_matrix(amounts, "amounts"), axis_labels(amounts)
        if np.isscalar(caps) or getattr(caps, "ndim", None) == 0 or caps is None:
            caps = np.full(matrix.shape[1], checked_number(caps, "caps"))
        caps = per_target(caps, "caps", matrix.shape[1], labels[1])
        self._keeps_whole = all_whole(caps)
        # No total gets further than this, and a larger cap might not fit float32.
        self._caps = np.minimum(caps, np.ceil(2 * matrix.largest * matrix.shape[0]))
        self._set_up(matrix, weights, labels)

    def _curve(self, totals: Floats) -> Floats:
        return np.minimum(totals, self._caps)

    def _state(self, totals: Floats) -> Floats:
        return np.maximum(self._caps - totals, 0)

    def _dual(self) -> duals.Dual:
        return duals.CapDual(self, self._caps)


class Modular(ColumnObjective):
    """f(S) = sum_{i in S} v_i: the knapsack problem."""

    # One target whose cap is never reached, so every column-wise kernel serves.
    _rule = rules.CAP
    _keeps_whole = True

    def __init__(self, values: Any) -> None:
        labels: Labels = list(values) if isinstance(values, dict) else None
        labels = index_labels(values.index) if is_pandas(values, "Series") else labels
        array = numeric_array(aligned(values, "values", labels, "item"), "values")
        if array.ndim != 1:
            raise ValueError(f"values has shape {array.shape}; pass one number per item")
        check_entries(array, "values")
        self._set_up(real_matrix(array.astype(np.float64)[:, None], "values"), None, (labels, None))

    def _state(self, totals: Floats) -> Floats:
        return np.full(1, np.inf)

    def _error(self, n_added: int) -> float:
        return super()._error(0)
