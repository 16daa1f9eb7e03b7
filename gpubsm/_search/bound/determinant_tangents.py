"""Overestimates of a log-determinant, each of which is tightest at some fractional set.

Both forms hold for any invertible matrix W. It is chosen from the fractional set, and nothing rests
on the accuracy of that choice. W is triangular, so its determinant is exact.
"""

from abc import ABC, abstractmethod

import numpy as np

from gpubsm._models.cholesky import CholeskyModel
from gpubsm._models.feature_determinant import FeatureDeterminantModel
from gpubsm._problem.state import Overestimate
from gpubsm._support.clock import Clock
from gpubsm._support.tolerances import EPSILON, EXTRA_ROUNDINGS, SUM_ROUNDING
from gpubsm._support.types import Floats, Ints

# Counted work.
_PRODUCT_WORK = 0.12  # For each multiplication of one matrix product. A step makes about two.
_CELL_WORK = 12.0
_STEP_WORK = 3e5


class Tangents(ABC):
    """The overestimates of one determinant, on some sorted items."""

    @abstractmethod
    def at(self, shares: Floats) -> Overestimate:
        """Return the one for a fractional set. Raises `LinAlgError` if rounding prevents that."""


class KernelTangents(Tangents):
    """Anstreicher's linx bound (2020), with a scale for each item.

    With C = I + K, det C_S is the determinant of the matrix whose i-th column is that of C for a
    chosen item, and that of I for any other. Hadamard's inequality bounds the determinant of W
    times that matrix by the lengths of its columns, whose logarithms add up item by item.
    """

    def __init__(self, model: CholeskyModel, items: Ints, clock: Clock) -> None:
        lower = np.tril(model.square(items, clock))  # The half that `value` reads.
        self._columns = lower + np.tril(lower, -1).T + np.eye(len(items))
        roots = np.sqrt(self._columns.diagonal())
        entry_error = model.matrix.error if isinstance(model, FeatureDeterminantModel) else 0.0
        self._errors = _product_errors(self._columns, 0.0)
        self._errors += entry_error * roots * float(np.linalg.norm(roots))
        # The squared lengths under the last W. They are the scales for the next.
        self._chosen_squares = self._columns.diagonal() ** 2
        self._unchosen_squares = np.ones(len(items))

    def at(self, shares: Floats) -> Overestimate:
        # For fixed shares this is Tyler's iteration (1987), which leads to the best W.
        scaled = self._columns * np.sqrt(shares / self._chosen_squares)
        scatter = scaled @ scaled.T + np.diag((1 - shares) / self._unchosen_squares)
        whitener = _whitener(scatter)
        chosen = _upper_lengths(whitener, self._columns, self._errors)
        unchosen = np.linalg.norm(whitener, axis=0) * (1 + _sum_error(len(shares)))
        self._chosen_squares = chosen**2
        self._unchosen_squares = unchosen**2

        terms = np.log(unchosen / whitener.diagonal())
        gains = np.log(chosen / unchosen)
        rounding = SUM_ROUNDING * float(len(shares) + np.abs(terms).sum() + np.abs(gains).sum())
        return Overestimate(constant=float(terms.sum()) + rounding, gains=gains)


class FeatureTangents(Tangents):
    """The tangents of log det(I + the sum of v v'), which is concave in that sum.

    They suit sets with more items than features. For any positive definite A,
    log det A <= trace(W A W') - 2 log det W - its size.
    """

    def __init__(self, model: FeatureDeterminantModel, items: Ints) -> None:
        self._columns = model.matrix.vectors(items).T
        self._errors = _product_errors(self._columns, model.matrix.error)

    def at(self, shares: Floats) -> Overestimate:
        width = len(self._columns)
        scaled = self._columns * np.sqrt(shares)
        whitener = _whitener(scaled @ scaled.T + np.eye(width))
        trace = float((whitener**2).sum())
        logarithms = -2 * np.log(whitener.diagonal())
        rounding = SUM_ROUNDING * (trace + width + float(np.abs(logarithms).sum()))
        return Overestimate(
            constant=trace + float(logarithms.sum()) - width + rounding,
            gains=_upper_lengths(whitener, self._columns, self._errors) ** 2,
        )


def dimension_for(model: CholeskyModel, n_chosen: int) -> int | None:
    """Return the size of W in the form that suits a determinant, where it is not the kernel's."""
    if not (isinstance(model, FeatureDeterminantModel) and model.matrix.is_linear):
        return None
    width = model.matrix.width
    return width if width < n_chosen else None


def step_work(dimension: int, n_items: int) -> float:
    """Return the counted work of one overestimate."""
    return _STEP_WORK + (_PRODUCT_WORK * dimension + _CELL_WORK) * dimension * n_items


def _whitener(scatter: Floats) -> Floats:
    """Return the inverse of a matrix's lower Cholesky factor."""
    from scipy.linalg import lapack

    inverse, _ = lapack.dtrtri(np.linalg.cholesky(scatter), lower=1)
    return np.tril(inverse)


def _sum_error(length: int) -> float:
    return (length + EXTRA_ROUNDINGS) * EPSILON


def _product_errors(columns: Floats, entry_error: float) -> Floats:
    """Return how far each column's product with a matrix of norm 1 can be off."""
    return (entry_error + _sum_error(len(columns))) * np.linalg.norm(columns, axis=0)


def _upper_lengths(whitener: Floats, columns: Floats, errors: Floats) -> Floats:
    """Return upper limits on the lengths of the columns times W."""
    products = whitener @ columns
    lengths = np.sqrt(np.einsum("ij,ij->j", products, products))
    return (lengths + errors * np.linalg.norm(whitener)) * (1 + _sum_error(len(columns)))
