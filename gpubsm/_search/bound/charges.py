"""Find the limits' multipliers for some overestimates, as the duals of a linear program.

The program maximizes the lowest of the overestimates over the fractional sets. Its duals also say
how to mix those. Any duals give a valid bound, so nothing rests on HiGHS's accuracy. Where the
program is too large, a coordinate descent finds rougher ones.
"""

from typing import Any, NamedTuple

import numpy as np

from gpubsm._models.knapsack import largest
from gpubsm._models.limits import Limits, entries_of, running_totals
from gpubsm._problem.state import Overestimate, SearchState
from gpubsm._support import highs
from gpubsm._support.tolerances import TINY
from gpubsm._support.types import Floats, Ints

# The program starts with so many items for each chosen one. Each round brings in as many more.
_ITEMS_PER_CHOSEN = 4
_SPARE_ITEMS = 200
_MOST_ROUNDS = 8
_MOST_ENTRIES = 2e4  # For each overestimate. A larger program takes much longer than greedy.
_MOST_SECONDS = 60.0
_DUAL_TOLERANCE = 1e-7  # HiGHS's own, as a part of the largest gain.

_MOST_SWEEPS = 10
_LEAST_PROGRESS = 0.02  # The part of the gap that a sweep has to close, for another to follow.


class _Duals(NamedTuple):
    shares: Floats  # Of the overestimates. They add up to 1.
    price: float
    multipliers: Floats


def tighten_within_limits(state: SearchState, overestimates: list[Overestimate]) -> bool:
    """Bound by the best mixture of some overestimates, charged for the limits.

    Returns False if the program could not be solved.
    """
    problem = state.problem
    limits = problem.candidate_limits
    assert limits is not None
    constants = np.array([one.constant for one in overestimates])
    gains = np.array([one.gains for one in overestimates])
    n_newcomers = _ITEMS_PER_CHOSEN * len(state.items) + _SPARE_ITEMS
    knapsack = problem.candidate_knapsack

    # The best set makes the program feasible.
    places = np.searchsorted(problem.candidates, state.items)
    promise = knapsack.densities(gains.mean(axis=0))
    for _ in range(_MOST_ROUNDS):
        places = np.union1d(places, largest(promise, n_newcomers))
        duals = _solve(state, constants, gains[:, places], places)
        if duals is None:
            return False
        mixed = Overestimate(constant=float(duals.shares @ constants), gains=duals.shares @ gains)
        charged = state.charged(mixed, duals.multipliers)
        state.tighten_by_overestimate(charged)

        promise = charged.gains - duals.price * knapsack.integer_costs
        promise[places] = -np.inf
        if state.satisfied or promise.max() <= _DUAL_TOLERANCE * np.abs(mixed.gains).max():
            break
    return True


def descend_within_limits(state: SearchState, overestimate: Overestimate) -> None:
    """Bound by one overestimate, charged for the upper bounds by coordinate descent."""
    limits = state.problem.candidate_limits
    assert limits is not None
    costs = state.problem.candidate_knapsack.integer_costs
    multipliers = np.zeros(limits.n_limits)
    price = state.tighten_by_overestimate(overestimate).packing.price
    last_bound = np.inf
    for _ in range(_MOST_SWEEPS):
        for own in limits.by_constraint(~limits.is_need):
            state.clock.check()
            numbers = np.flatnonzero(own)
            multipliers[numbers] = 0
            profits = overestimate.gains - price * costs - limits.weights @ multipliers
            multipliers[numbers] = _filling_prices(limits, numbers, profits)
        linear = state.tighten_by_overestimate(state.charged(overestimate, multipliers))
        price = linear.packing.price
        if last_bound - linear.net_bound < _LEAST_PROGRESS * (linear.net_bound - state.net_value):
            return
        last_bound = linear.net_bound


def _filling_prices(limits: Limits, numbers: Ints, profits: Floats) -> Floats:
    """Return the profit for a unit at which each of these limits fills, or 0 if it does not.

    An item that is in several of them splits its profit between them.
    """
    owners, entries = entries_of(limits.by_limit, numbers)
    places = limits.by_limit.indices[entries]
    shares = profits[places] / np.bincount(places)[places]
    owners = owners[shares > 0]
    amounts = limits.by_limit.data[entries[shares > 0]]
    densities = shares[shares > 0] / amounts * limits.units[numbers[owners]]

    order = np.lexsort((-densities, owners))
    left_out = order[running_totals(amounts[order], owners) > limits.capacities[numbers[owners]]]
    prices = np.zeros(len(numbers))
    np.maximum.at(prices, owners[left_out], densities[left_out])
    return prices


def _solve(state: SearchState, constants: Floats, gains: Floats, places: Ints) -> _Duals | None:
    """Solve the program on the candidates at these places, unless it is too large or fails."""
    from scipy.optimize import linprog
    from scipy.sparse import block_array, csr_array

    problem = state.problem
    state.clock.check()
    assert problem.candidate_limits is not None
    limits = problem.candidate_limits.among(places)
    if gains.size + (limits.amounts.nnz if limits else 0) > _MOST_ENTRIES * len(gains):
        return None

    # The last variable is the lowest overestimate. The largest gain and the budget count as 1.
    scale = max(float(np.abs(gains).max()), TINY)
    budget = max(problem.budget_left, 1)
    costs = problem.candidate_knapsack.integer_costs[places] / budget
    blocks: list[list[Any]] = [
        [csr_array(-gains / scale), np.ones((len(gains), 1))],
        [csr_array(costs[None]), None],
    ]
    with np.errstate(over="ignore"):  # An overestimate this far above the lowest cannot matter.
        heights = np.minimum((constants - constants.min()) / scale, 2 * len(places))
    capacities = [heights, [problem.budget_left / budget]]
    if limits:
        blocks.append([limits.weights.T, None])
        capacities.append(limits.sizes)
    solution = highs.solved_within(
        min(state.clock.remaining, _MOST_SECONDS),
        linprog,
        np.append(np.zeros(len(places)), -1),
        A_ub=block_array(blocks),
        b_ub=np.concatenate(capacities),
        bounds=[(0, 1)] * len(places) + [(None, None)],
        options={"presolve": False},  # With dense rows, it takes longer than the solving.
    )
    if solution is None or solution.status != highs.SOLVED:
        return None

    duals = np.maximum(-solution.ineqlin.marginals, 0)
    shares, (price,), own_multipliers = np.split(duals, [len(gains), len(gains) + 1])
    multipliers = np.zeros(problem.candidate_limits.n_limits)
    if limits:
        multipliers[limits.numbers] = scale * own_multipliers
    return _Duals(
        shares=shares / shares.sum(), price=scale * price / budget, multipliers=multipliers
    )
