"""One knapsack that stands for the budget and all upper bounds together (Glover, 1968).

Its costs are a weighted sum of theirs, so every feasible set fits it. Greedy picks better by its
densities, and the trees bound by it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpubsm._backends.protocol import Pool
from gpubsm._models.knapsack import Knapsack
from gpubsm._problem.state import SearchState
from gpubsm._support.tolerances import RUNNING_SUM_ROUNDING
from gpubsm._support.types import Floats, Ints

_CAPACITY = 2**50  # In integer costs, which floats then hold exactly.
# The multipliers suit the root, and may leave some items free. So the budget and the number of
# items each get this weight beside them.
_EVEN_PART = 0.05
_BALANCING_STEPS = 12
_MOST_SHIFT = 2.0  # The factor by which one of those steps can change a weight.


class Surrogate(NamedTuple):
    knapsack: Knapsack
    budget: int


def surrogate_for(state: SearchState, items: Ints) -> Surrogate:
    """Return the knapsack of some candidates, weighted by the tightest linear bound's prices."""
    problem = state.problem
    limits = problem.limits
    knapsack = problem.knapsack[items]
    if limits is None:
        return Surrogate(knapsack=knapsack, budget=problem.budget_left)

    # Each weighting is a part of its own capacity, which is 1.
    by_cost = np.minimum(knapsack.integer_costs / max(problem.budget_left, 1), 1)
    parts = _EVEN_PART * (by_cost + 1 / max(problem.most_items, 1))
    capacity = 2 * _EVEN_PART
    linear = state.linear
    if linear and linear.overestimate.multipliers is not None:
        multipliers = np.where(limits.is_need, 0, linear.overestimate.multipliers)
        budget_worth = linear.packing.price * problem.budget_left
        total_worth = budget_worth + multipliers @ limits.sizes
        if 0 < total_worth < np.inf:
            parts += (budget_worth * by_cost + limits.weights[items] @ multipliers) / total_worth
            capacity += 1

    costs = parts / capacity * _CAPACITY
    integer_costs = (costs * (1 - RUNNING_SUM_ROUNDING)).astype(np.int64)
    return Surrogate(knapsack=Knapsack(costs, integer_costs), budget=_CAPACITY)


def ranked_by(pool: Pool, costs: Floats) -> Pool:
    """Return a pool in which greedy divides by these costs, and still spends the real ones."""
    return replace(pool, knapsack=Knapsack(costs, pool.integer_costs))


def balanced(pool: Pool, budget_left: int) -> Pool:
    """Return the pool ranked by surrogate costs, for a first run that has no multipliers to go by.

    Each constraint counts as a whole. Its weight grows while the items of the highest first gains
    would use more of it than of the others.
    """
    limits = pool.limits
    if limits is None:
        return pool
    # Each row holds the items' parts of one capacity.
    rows = [pool.integer_costs / max(budget_left, 1)]
    for own in limits.by_constraint(~limits.is_need):
        rows.append(limits.weights @ own / limits.sizes[own].sum())
    parts = np.array(rows)

    weights = np.full(len(parts), 1 / len(parts))
    for step in range(_BALANCING_STEPS):
        costs = weights @ parts * _CAPACITY
        packing = Knapsack(costs, costs.astype(np.int64)).maximize(pool.gains, _CAPACITY)
        uses = parts[:, packing.places] @ packing.fractions
        most_shift = _MOST_SHIFT ** (1 - step / _BALANCING_STEPS)
        weights *= np.clip(uses**2, 1 / most_shift, most_shift)
        weights /= weights.sum()
    return ranked_by(pool, weights @ parts * _CAPACITY)
