"""Sets that have to reach a goal: what they can do without, and the case of covering everything."""

import numpy as np

from gpubsm._algorithms.problem import Problem
from gpubsm._matrices.blocks import SparseBlock
from gpubsm._models.columns import ColumnModel
from gpubsm._models.curves import CoverageModel, FacilityModel
from gpubsm._models.model import Model
from gpubsm._support.machine import Crew
from gpubsm._support.types import Floats, Ints


def without_redundant(model: Model, problem: Problem, items: Ints, goal: float) -> Ints:
    """Drop items for as long as the rest reach the goal, those that save most for least first."""
    given, needed = problem.include, np.zeros(len(items), bool)

    def value(kept: Ints) -> float:
        return model.value(np.union1d(given, kept))

    while len(items):
        spare, losses = value(items) - goal, model.losses(given, items)
        spare += 1e-12 * abs(goal)  # Losses only pick what to try.
        places = np.flatnonzero((losses <= spare) & ~needed)
        if not len(places):
            break
        costs = problem.costs[items[places]].astype(np.float64)
        places = places[np.lexsort((-costs, np.maximum(losses[places], 0) / (costs + 1e-300)))]
        count = max(1, int(np.searchsorted(losses[places].cumsum(), spare, "right")))
        while count and value(np.delete(items, places[:count])) < goal:
            count //= 2
        needed[places[0]] = not count
        items, needed = np.delete(items, places[:count]), np.delete(needed, places[:count])
    return items


def as_full_cover(model: Model, problem: Problem, allowed: Ints) -> CoverageModel | None:
    """Reaching all that coverage or facility location can is covering each target's best entry.

    Any weights then have the same covers. With the cost of its cheapest item, a target weighs what
    leaving it out would save at most, so a unit of value is worth a unit of cost.
    """
    if (
        not isinstance(model, CoverageModel | FacilityModel)
        or model.matrix.computed
        or model.matrix.entry_error
    ):
        return None
    best, known = model.totals(np.union1d(allowed, problem.include)), model.totals(problem.include)
    bars = np.nextafter(best, -np.inf) if isinstance(model, FacilityModel) else 0.0
    bars = np.where((best > known) & (model.weights > 0), bars, np.inf)
    matrix = model.matrix.holding(
        model.matrix.pieces(allowed, bars, Crew(), np.float64), np.float32
    )
    matrix.entries, matrix.dtype, matrix.largest = None, np.dtype(np.float64), 1.0
    return CoverageModel(
        matrix,
        _cheapest_item(CoverageModel(matrix, None, (None, None)), problem, allowed),
        (None, None),
    )


def _cheapest_item(model: ColumnModel, problem: Problem, allowed: Ints) -> Floats:
    costs, cheapest = problem.costs.astype(np.float64), np.full(len(model.weights), np.inf)
    for part, block in model.matrix.blocks(allowed):
        assert isinstance(block, SparseBlock)
        block.fold(np.minimum, costs[allowed[part]][block.rows], cheapest)
    found = cheapest < np.inf
    # No target may be free to leave out, or so light that rounding hides it.
    least = max(
        costs[costs > 0].min(initial=np.inf if costs.any() else 1),
        1e-6 * cheapest[found].max(initial=0),
    )
    return np.where(found, np.maximum(cheapest, least), 0)
