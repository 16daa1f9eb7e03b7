"""Objectives that apply a concave curve to each target's total."""

from __future__ import annotations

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
from gpubsm._support.types import ConcaveName, MatrixLike, VectorLike


class ProbabilisticCoverage(BuiltIn):
    """The expected weight of the targets reached, where each item reaches each by chance.

        f(S) = sum_j w_j (1 - prod_{i in S} (1 - a_ij))

    Parameters
    ----------
    probabilities : array-like or sparse matrix of shape (n_items, n_targets)
        The probability a_ij, from 0 to 1, that item i reaches target j, independently of the other
        items. A DataFrame's index names the items, and its columns the targets. A row-major
        float32 or float64 array is used in place, so leave it unchanged.
    weights : array-like, Series or dict, optional
        The weight w_j of each target, from 0 up; 1 by default. A Series or dict is aligned with
        the targets' names.

    Raises
    ------
    ValueError
        If a probability is NaN or outside [0, 1], or the weights do not match the targets.

    References
    ----------
    K. El-Arini, G. Veda, D. Shahaf and C. Guestrin, "Turning down the noise in the blogosphere",
    KDD 2009.

    Examples
    --------
    >>> import gpubsm
    >>> gpubsm.ProbabilisticCoverage([[0.5, 0.0], [0.5, 1.0]]).value([0, 1])
    1.75
    """

    def __init__(self, probabilities: MatrixLike, weights: VectorLike | None = None) -> None:
        matrix = real_matrix(probabilities, "probabilities", most=1.0)
        self._set_model(ColumnModel(CHANCE, matrix, weights, axis_labels(probabilities)))


class FeatureBased(BuiltIn):
    """A concave function of each feature's total, which rewards having some of every feature.

        f(S) = sum_j w_j phi(sum_{i in S} a_ij)

    Parameters
    ----------
    features : array-like or sparse matrix of shape (n_items, n_features)
        The amount a_ij, from 0 up, of feature j in item i. Nothing is rescaled. A DataFrame's
        index names the items, and its columns the features. A row-major float32 or float64 array
        is used in place, so leave it unchanged.
    weights : array-like, Series or dict, optional
        The weight w_j of each feature, from 0 up; 1 by default. A Series or dict is aligned with
        the features' names.
    concave : {"sqrt", "log1p", "sigmoid"}, default "sqrt"
        The curve phi(x): sqrt(x), log(1 + x) or x / (1 + x).

    Raises
    ------
    ValueError
        If an amount is negative or not finite, the weights do not match the features, or there is
        no such curve.

    References
    ----------
    K. Kirchhoff and J. Bilmes, "Submodularity for data selection in machine translation",
    EMNLP 2014.

    Examples
    --------
    >>> import gpubsm
    >>> f = gpubsm.FeatureBased([[16, 0], [9, 0], [0, 4]])
    >>> f.value([0, 1]), f.value([0, 2])
    (5.0, 6.0)
    """

    def __init__(
        self,
        features: MatrixLike,
        weights: VectorLike | None = None,
        *,
        concave: ConcaveName = "sqrt",
    ) -> None:
        curves = concave_curves()
        checked_choice(concave, "concave", list(curves))
        matrix = real_matrix(features, "features")
        self._set_model(ColumnModel(curves[concave], matrix, weights, axis_labels(features)))


class SaturatedCoverage(BuiltIn):
    """The amount that each target gets, which counts only up to the target's cap.

        f(S) = sum_j w_j min(cap_j, sum_{i in S} a_ij)

    Parameters
    ----------
    amounts : array-like or sparse matrix of shape (n_items, n_targets)
        The amount a_ij, from 0 up, that item i gives to target j. A DataFrame's index names the
        items, and its columns the targets. A row-major float32 or float64 array is used in place,
        so leave it unchanged.
    weights : array-like, Series or dict, optional
        The weight w_j of each target, from 0 up; 1 by default. A Series or dict is aligned with
        the targets' names.
    caps : float, array-like, Series or dict
        One cap for all targets, or one for each, given like `weights`. There is no default.

    Raises
    ------
    ValueError
        If an amount or a cap is negative or not finite, or the weights or caps do not match the
        targets.

    References
    ----------
    H. Lin and J. Bilmes, "A class of submodular functions for document summarization", ACL 2011.

    Examples
    --------
    >>> import gpubsm
    >>> gpubsm.SaturatedCoverage([[4, 0], [3, 2]], caps=5).value([0, 1])
    7.0
    """

    def __init__(
        self, amounts: MatrixLike, weights: VectorLike | None = None, *, caps: float | VectorLike
    ) -> None:
        matrix = real_matrix(amounts, "amounts")
        item_labels, target_labels = axis_labels(amounts)
        n_targets = matrix.shape[1]
        if _is_single(caps):
            caps = np.full(n_targets, checked_number(caps, "caps"))
        target_caps = per_target(caps, "caps", n_targets, target_labels)
        self._set_model(CappedModel(matrix, weights, (item_labels, target_labels), target_caps))


def _is_single(caps: object) -> bool:
    """Return whether this is meant as one cap for all. None is, so that it fails as a number."""
    return caps is None or np.isscalar(caps) or getattr(caps, "ndim", None) == 0


class Modular(BuiltIn):
    """The sum of the chosen items' own values. Under a budget, this is the knapsack problem.

        f(S) = sum_{i in S} v_i

    Parameters
    ----------
    values : array-like, Series or dict
        The value v_i of each item, from 0 up. A Series or dict also names the items.

    Raises
    ------
    ValueError
        If a value is negative or not finite, or there is not one number per item.

    Examples
    --------
    >>> import gpubsm
    >>> f = gpubsm.Modular({"tent": 10, "stove": 7, "rope": 6})
    >>> gpubsm.solve(f, budget=6, costs={"tent": 4, "stove": 3, "rope": 3})
    value 13, proven optimal
    2 items, cost 6 of 6: stove, rope
    """

    def __init__(self, values: VectorLike) -> None:
        labels = _labels_of(values)
        array = numeric_array(aligned(values, "values", labels, "item"), "values")
        if array.ndim != 1:
            raise ValueError(f"values has shape {array.shape}; pass one number per item")
        check_entries(array, "values")
        column = array.astype(np.float64)[:, None]  # The engine sees a single target.
        self._set_model(ModularModel(real_matrix(column, "values"), labels))


def _labels_of(values: Any) -> Labels:
    """Return the keys of a dict or the index of a Series. Other values have no labels."""
    if isinstance(values, dict):
        return list(values)
    if is_pandas(values, "Series"):
        return index_labels(values.index)
    return None
