"""Sets that have to reach a goal: what they can do without, and the case of covering everything."""

from collections.abc import Iterator

import numpy as np

from gpubsm._matrices.blocks import SparseBlock
from gpubsm._matrices.layouts import Sparse
from gpubsm._models.columns import column_model
from gpubsm._models.coverage import CoverageModel
from gpubsm._models.curves import MAX
from gpubsm._models.model import Model
from gpubsm._models.scores import Score
from gpubsm._problem.problem import Problem
from gpubsm._support.clock import Clock
from gpubsm._support.threads import ThreadPool
from gpubsm._support.tolerances import LOSS_ROUNDING, TINY
from gpubsm._support.types import Floats, Ints

_LIGHTEST_PART = 1e-6  # Of the heaviest target. Rounding could hide a lighter one.


def ever_smaller(
    model: Model, problem: Problem, score: Score, goal: float, clock: Clock
) -> Iterator[Score]:
    """Drop items while the rest reach the net value `goal`, and yield each smaller set.

    Those that save most for the least loss go first. The last set has no redundant item, unless
    a need calls for it.
    """
    # Losses only grow as the set shrinks, so an item that is needed once stays so.
    open_items = score.items[len(problem.include) :]
    while len(open_items):
        clock.check()
        losses = model.losses(np.setdiff1d(score.items, open_items), open_items, clock)
        spare = score.net_value - goal + LOSS_ROUNDING * max(abs(score.net_value), abs(score.value))
        open_items = open_items[losses <= spare]
        losses = losses[losses <= spare]
        if not len(open_items):
            return
        costs = problem.costs[open_items].astype(np.float64)
        with np.errstate(over="ignore"):  # A free item goes last.
            order = np.lexsort((-costs, np.maximum(losses, 0) / (costs + TINY)))
        open_items = open_items[order]
        count = max(1, int(np.searchsorted(losses[order].cumsum(), spare, "right")))
        while count:
            dropped = open_items[:count]
            if problem.limits:
                dropped = dropped[~problem.limits.needed(score.items, dropped)]
            smaller = model.score(score.items[~np.isin(score.items, dropped)])
            if smaller.net_value >= goal:
                score = smaller
                yield score
                break
            count //= 2
            clock.check()
        open_items = open_items[max(1, count) :]


def densest_first(model: Model, problem: Problem, items: Ints) -> Ints:
    """Return a set with the included items first, and then by what each adds to those alone."""
    others = np.setdiff1d(items, problem.include)
    if not len(others):
        return problem.include
    alone = model.gains(problem.include, others)
    densities = alone / (problem.costs[others] + TINY * (1 + alone))
    return np.append(problem.include, others[np.argsort(-densities, kind="stable")])


def as_full_cover(model: Model, problem: Problem, clock: Clock) -> Sparse | None:
    """Return the set cover that is the same as reaching all of the model's value, if there is one.

    In coverage and facility location, that is covering each target's best entry. The pattern
    has rows only for the candidates.
    """
    columns = column_model(model)
    if not columns or columns.curve.adds or columns.matrix.computed or columns.matrix.entry_error:
        return None
    best = columns.totals(np.union1d(problem.candidates, problem.include))
    is_open = (best > columns.totals(problem.include)) & (columns.weights > 0)
    just_below = np.nextafter(best, -np.inf) if columns.curve is MAX else 0.0
    floors = np.where(is_open, just_below, np.inf)
    pieces = columns.matrix.pieces(problem.candidates, floors, ThreadPool(clock), np.float64)
    held = columns.matrix.holding(pieces, np.float32)
    return Sparse(held.offsets, held.targets, None, len(best), 1.0)


def weighted_cover(pattern: Sparse, problem: Problem) -> CoverageModel:
    """Return a model whose full value is that of a cover. Any weights have the same covers.

    With the cost of its cheapest item, a target weighs what leaving it out would save at most, so a
    unit of value is worth a unit of cost.
    """
    return CoverageModel(pattern, _cheapest_costs(pattern, problem), (None, None))


def _cheapest_costs(pattern: Sparse, problem: Problem) -> Floats:
    """Return the cost of each target's cheapest candidate, or 0 if it has none."""
    costs = problem.costs.astype(np.float64)
    cheapest = np.full(pattern.shape[1], np.inf)
    for part, block in pattern.blocks(problem.candidates):
        assert isinstance(block, SparseBlock)
        block.fold(np.minimum, costs[problem.candidates[part]][block.rows], cheapest)
    found = cheapest < np.inf
    # No target may be free to leave out.
    least = costs[costs > 0].min() if costs.any() else 1.0
    least = max(least, _LIGHTEST_PART * cheapest[found].max(initial=0))
    return np.where(found, np.maximum(cheapest, least), 0)
