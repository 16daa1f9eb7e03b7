"""Objectives that apply a concave curve to each target's total."""

from typing import Any

import numpy as np

from gpubsm._matrices.ingest import real_matrix
from gpubsm._models.capped import CappedModel, ModularModel
from gpubsm._models.columns import ColumnModel
from gpubsm._models.curves import CHANCE, concave_curves
from gpubsm._objectives.base import BuiltIn
from gpubsm._support.inputs import (
    Labels,
    aligned,
    axis_labels,
    check_entries,
    checked_choice,
    checked_number,
    index_labels,
    is_pandas,
    numeric_array,
    per_target,
)


class ProbabilisticCoverage(BuiltIn):
    """f(S) = sum_j w_j (1 - prod_{i in S} (1 - a_ij)): the expected weight reached."""

    def __init__(self, probabilities: Any, weights: Any = None) -> None:
        matrix = real_matrix(probabilities, "probabilities", most=1.0)
        self._adopt(ColumnModel(CHANCE, matrix, weights, axis_labels(probabilities)))


class FeatureBased(BuiltIn):
    """f(S) = sum_j w_j phi(sum_{i in S} a_ij); phi is "sqrt", "log1p" or "sigmoid", x / (1 + x)."""

    def __init__(self, features: Any, weights: Any = None, *, concave: str = "sqrt") -> None:
        curves = concave_curves()
        checked_choice(concave, "concave", list(curves))
        matrix = real_matrix(features, "features")
        self._adopt(ColumnModel(curves[concave], matrix, weights, axis_labels(features)))


class SaturatedCoverage(BuiltIn):
    """f(S) = sum_j w_j min(cap_j, sum_{i in S} a_ij). `caps` is one number or one per target."""

    def __init__(self, amounts: Any, weights: Any = None, *, caps: Any) -> None:
        matrix, labels = real_matrix(amounts, "amounts"), axis_labels(amounts)
        if np.isscalar(caps) or getattr(caps, "ndim", None) == 0 or caps is None:
            caps = np.full(matrix.shape[1], checked_number(caps, "caps"))
        caps = per_target(caps, "caps", matrix.shape[1], labels[1])
        self._adopt(CappedModel(matrix, weights, labels, caps))


class Modular(BuiltIn):
    """f(S) = sum_{i in S} v_i: the knapsack problem."""

    def __init__(self, values: Any) -> None:
        labels: Labels = list(values) if isinstance(values, dict) else None
        labels = index_labels(values.index) if is_pandas(values, "Series") else labels
        array = numeric_array(aligned(values, "values", labels, "item"), "values")
        if array.ndim != 1:
            raise ValueError(f"values has shape {array.shape}; pass one number per item")
        check_entries(array, "values")
        matrix = real_matrix(array.astype(np.float64)[:, None], "values")
        self._adopt(ModularModel(matrix, labels))
