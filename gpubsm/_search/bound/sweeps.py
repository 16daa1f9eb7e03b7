"""A cut for every item, from levels that were found on a few."""

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._matrices.layouts import Matrix
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.model import FLOAT64_ROUNDING
from gpubsm._problem.knapsack import Cut
from gpubsm._search.bound.relaxations import Dual
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Floats, Ints


def cut_at(dual: Dual, levels: Floats, backend: Backend, matrix: Matrix, items: Ints) -> Cut:
    """On merits. It holds whatever the kernels' rounding."""
    model, (lowest, forced) = dual.model, dual.given(backend.given)
    constant, columns = dual.at(np.clip(levels, lowest, dual.highest))
    if model.distance:
        constant = float((columns.weights * columns.state).sum())
    if isinstance(matrix, Similarities):
        floors = np.where(columns.weights > 0, columns.state, np.inf)
        gains = matrix.gains(
            items, floors, columns.weights, ThreadPool(backend.clock), matrix.dtype
        )
        backend.evaluations += len(items)
    else:
        gains = backend.sweep(backend.column_states(columns.cast(dual.real), 1), items)
    if len(forced):
        constant += columns.gains(forced).sum() * (1 + FLOAT64_ROUNDING)
    estimates = model.estimates
    constant += abs(constant) * 1e-14 + 2 * estimates.absolute_error.base
    return Cut(float(constant), gains * (1 + estimates.error.base))
