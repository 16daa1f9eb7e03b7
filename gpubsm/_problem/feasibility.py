"""Find a first set that meets a problem's needs, or show that there is none.

That is as hard as any integer program. Thrifty items nearly always do it, and HiGHS does the rest.
"""

import time
from typing import Any

import numpy as np

from gpubsm._models.limits import entries_of, running_totals
from gpubsm._problem.completion import by_thrift, completed
from gpubsm._problem.problem import Problem
from gpubsm._support import highs
from gpubsm._support.clock import Clock
from gpubsm._support.tolerances import COST_TIE, SUM_ROUNDING
from gpubsm._support.types import NO_ITEMS, Floats, Ints, Mask

_DEFAULT_SECONDS = 30.0  # For HiGHS, unless the call has a time limit.
_LEAST_SECONDS = 1.0  # Even under a shorter limit, since there is no answer without a first set.
_MOST_CUTS = 50  # Of sets that only the widening below lets pass.
_ANY_GAP = 1.0  # No cost is negative, so the first set is within this gap.
# HiGHS takes a smaller coefficient for 0, which could make it call a need impossible.
_LEAST_COEFFICIENT = 1e-8
# Each capacity gets ten times HiGHS's tolerance more, so that rounding cannot lose a feasible set.
_WIDENING = 1e-5


class Impossible(Exception):
    """No set obeys the budget and the limits."""


class Undecided(Exception):
    """No feasible set was found in time, and no proof that there is none."""


def with_witness(problem: Problem, clock: Clock) -> Problem:
    """Return the problem with a feasible set. Raises `Impossible` or `Undecided`."""
    if not problem.has_needs:
        return problem
    for by_cost_alone in False, True:
        found = completed(problem, NO_ITEMS, by_thrift(problem, problem.candidates, by_cost_alone))
        if found is not None:
            return problem.witnessed_by(found)
    ones = np.ones(len(problem.costs), np.int64)
    too_dear = _least_total(problem, problem.integer_costs) > problem.budget_left
    if too_dear or _least_total(problem, ones) > problem.most_items:
        raise Impossible
    return problem.witnessed_by(_Program(problem).feasible_set(clock, _ANY_GAP))


def cheapest_witness(problem: Problem, clock: Clock) -> Ints:
    """Return the feasible set of least cost. Raises `Impossible` or `Undecided`."""
    found = completed(problem, NO_ITEMS, by_thrift(problem, problem.candidates, by_cost_alone=True))
    least_cost = _least_total(problem, problem.integer_costs)
    if found is not None and problem.integer_costs[found].sum() <= least_cost * (1 + COST_TIE):
        return found
    return _Program(problem).feasible_set(clock, gap=0.0)


def _least_total(problem: Problem, costs: Ints) -> float:
    """Return a lower bound on what meeting the needs takes of some costs, one constraint at a time.

    Each need is a fractional knapsack. An item that is in several splits its cost between them.
    """
    limits = problem.limits
    assert limits is not None
    least = 0.0
    for own in limits.by_constraint(limits.is_need):
        numbers = np.flatnonzero(own)
        owners, entries = entries_of(limits.by_limit, numbers)
        items = limits.by_limit.indices[entries]
        amounts = -limits.by_limit.data[entries]
        prices = costs[items] / np.bincount(items)[items] / amounts
        order = np.lexsort((prices, owners))
        before = running_totals(amounts[order], owners) - amounts[order]
        taken = np.clip(-limits.capacities[numbers][owners] - before, 0, amounts[order])
        least = max(least, float((prices[order] * taken).sum()))
    return least * (1 - SUM_ROUNDING)


class _Program:
    """The integer program of least cost, on the items that add to some need."""

    def __init__(self, problem: Problem) -> None:
        from scipy.sparse import csr_array, hstack

        self.items = np.sort(by_thrift(problem, problem.candidates))
        limits = problem.limits_among(self.items)
        assert limits is not None
        if (limits.amounts.sum(axis=0) > limits.capacities)[limits.is_need].any():
            raise Impossible
        # The budget is one more inequality, and so is the number of items that it can buy.
        self.costs = problem.integer_costs[self.items]
        ones = np.ones(len(self.items), np.int64)
        amounts = hstack([limits.amounts, csr_array(np.column_stack([self.costs, ones]))])
        self.amounts = amounts.T.tocsr()
        self.capacities = np.append(limits.capacities, [problem.budget_left, problem.most_items])

    def feasible_set(self, clock: Clock, gap: float) -> Ints:
        """Return a set whose cost is within a gap of the least, checked in exact arithmetic."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        seconds = max(clock.remaining, _LEAST_SECONDS) if clock.limited else _DEFAULT_SECONDS
        deadline = time.perf_counter() + seconds
        rows = [LinearConstraint(*self._scaled())]
        costs = self.costs / max(1.0, float(np.median(self.costs)))
        for _ in range(_MOST_CUTS):
            solution = highs.solved_within(
                deadline - time.perf_counter(),
                milp,
                costs,
                constraints=rows,
                integrality=1,
                bounds=Bounds(0, 1),
                # Its presolve loses sets where large amounts nearly tie, and is slow on dense rows.
                options={"mip_rel_gap": gap, "presolve": False},
            )
            if solution is None:
                break
            if solution.status == highs.INFEASIBLE:
                raise Impossible
            if solution.x is None or (gap < _ANY_GAP and solution.status != highs.SOLVED):
                break
            chosen = solution.x > 0.5
            cut = self._cut_off(chosen)
            if cut is None:
                return self.items[chosen]
            rows.append(LinearConstraint(cut[0], ub=cut[1]))
        raise Undecided

    def _scaled(self) -> tuple[Any, float, Floats]:
        """Return the inequalities as HiGHS takes them, each as a part of its capacity."""
        scales = np.maximum(np.abs(self.capacities), 1).astype(np.float64)
        matrix = self.amounts.astype(np.float64)
        parts = matrix.data / np.repeat(scales, np.diff(matrix.indptr))
        matrix.data = np.where(parts < 0, np.clip(parts, -1, -_LEAST_COEFFICIENT), parts)
        return matrix, -np.inf, self.capacities / scales + _WIDENING

    def _cut_off(self, chosen: Mask) -> tuple[Floats, int] | None:
        """Return an inequality that every feasible set obeys and this one breaks, if it is not."""
        uses = self.amounts[:, chosen]
        for row, capacity in enumerate(self.capacities.tolist()):
            used = uses.data[uses.indptr[row] : uses.indptr[row + 1]].tolist()
            if sum(used) > capacity:
                amounts = self.amounts[[row]].toarray()[0]
                if capacity < 0:  # Some other item has to add to this need.
                    return -1.0 * ((amounts < 0) & ~chosen), -1
                # As many items, of these or of any larger ones, are too much as well.
                cover = (amounts > 0) & chosen
                return 1.0 * (cover | (amounts >= max(used))), int(cover.sum()) - 1
        return None
