"""Sets that have to reach a goal: what they can do without, and the case of covering everything."""

from collections.abc import Iterator

import numpy as np

from gpubsm._matrices.blocks import SparseBlock
from gpubsm._models.columns import ColumnModel
from gpubsm._models.coverage import CoverageModel
from gpubsm._models.facility import FacilityModel
from gpubsm._models.model import Model
from gpubsm._models.scores import Score
from gpubsm._problem.problem import Problem
from gpubsm._support.clock import Clock
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Floats, Ints

_LOSS_ROUNDING = 1e-12  # As a part of the value. Losses only pick what to try.


def ever_smaller(
    model: Model, problem: Problem, score: Score, goal: float, clock: Clock
) -> Iterator[Score]:
    """Drop items for as long as the rest reach the merit `goal`, and yield each smaller set.

    Those that save most for the least loss go first. The last set has no redundant item.
    """
    # Losses only grow as the set shrinks, so an item that is needed once stays so.
    open_items = score.items[len(problem.include) :]
    while len(open_items):
        clock.check()
        losses = model.losses(np.setdiff1d(score.items, open_items), open_items, clock)
        spare = (
            score.net_value - goal + _LOSS_ROUNDING * max(abs(score.net_value), abs(score.value))
        )
        open_items = open_items[losses <= spare]
        losses = losses[losses <= spare]
        if not len(open_items):
            return
        costs = problem.costs[open_items].astype(np.float64)
        order = np.lexsort((-costs, np.maximum(losses, 0) / (costs + 1e-300)))
        open_items = open_items[order]
        count = max(1, int(np.searchsorted(losses[order].cumsum(), spare, "right")))
        while count:
            smaller = model.score(score.items[~np.isin(score.items, open_items[:count])])
            if smaller.net_value >= goal:
                score = smaller
                yield score
                break
            count //= 2
            clock.check()
        open_items = open_items[max(1, count) :]


def as_full_cover(model: Model, problem: Problem, clock: Clock) -> CoverageModel | None:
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
    allowed = problem.candidates
    best = model.totals(np.union1d(allowed, problem.include))
    known = model.totals(problem.include)
    bars = np.nextafter(best, -np.inf) if isinstance(model, FacilityModel) else 0.0
    bars = np.where((best > known) & (model.weights > 0), bars, np.inf)
    matrix = model.matrix.holding(
        model.matrix.pieces(allowed, bars, ThreadPool(clock), np.float64), np.float32
    )
    matrix.entries = None
    matrix.dtype = np.dtype(np.float64)
    matrix.largest = 1.0
    return CoverageModel(
        matrix,
        _cheapest_item(CoverageModel(matrix, None, (None, None)), problem, allowed),
        (None, None),
    )


def _cheapest_item(model: ColumnModel, problem: Problem, allowed: Ints) -> Floats:
    costs = problem.costs.astype(np.float64)
    cheapest = np.full(len(model.weights), np.inf)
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
