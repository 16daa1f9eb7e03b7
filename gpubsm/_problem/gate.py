"""The last check on every set and bound. It shares no code with the search, nor integer costs."""

import math
from fractions import Fraction

import numpy as np

from gpubsm._problem.problem import Problem
from gpubsm._support.tolerances import (
    BUDGET_SLACK,
    EPSILON,
    GATE_BOUND_ROUNDING,
    INTEGER_COST_ROUNDING,
)
from gpubsm._support.types import Array, Ints

_EXACT_BUDGETS = 2**61  # Below this, whole costs are compared without any slack.


class InternalError(RuntimeError):
    """gpubsm has caught itself in a fault, and refuses to return the answer."""

    def __init__(self, fault: str) -> None:
        super().__init__(f"gpubsm reached {fault}. That is a bug in gpubsm; please report it")


def check_feasible(chosen: Ints, problem: Problem) -> None:
    """Raise unless the set, with its included items, obeys the problem as the user stated it."""
    items = set(chosen.tolist())
    unknown = (chosen < 0) | (chosen >= len(problem.costs))
    if len(items) != len(chosen) or unknown.any():
        raise InternalError("a set with a repeated or unknown item")
    has_included = items.issuperset(problem.include.tolist())
    if not has_included or not items.isdisjoint(problem.exclude.tolist()):
        raise InternalError("a set that disobeys include or exclude")
    _check_cost(chosen, problem.costs, problem.budget)
    for constraint in problem.constraints:
        if breach := constraint.excess(chosen) or constraint.shortage(chosen):
            raise InternalError(f"a set with {breach}")


def check_bound(value: float, bound: float) -> None:
    """Raise if a set is worth more than what was proven of all sets."""
    if not value <= bound + abs(bound) * GATE_BOUND_ROUNDING:
        raise InternalError(f"a value of {value:.17g}, above its own bound of {bound:.17g}")


def _check_cost(chosen: Ints, costs: Array, budget: Fraction) -> None:
    prices = costs[chosen].tolist()
    spent = Fraction(math.fsum(prices) if costs.dtype.kind == "f" else sum(prices))
    if spent <= budget:
        return
    slack = BUDGET_SLACK + EPSILON + len(costs) * INTEGER_COST_ROUNDING
    limit = budget * (1 + Fraction(slack))
    if budget < _EXACT_BUDGETS and (np.floor(costs) == costs).all():
        spent = Fraction(sum(map(int, prices)))
        limit = min(limit, Fraction(math.ceil(budget)))
    if spent > limit:
        raise InternalError(f"a set that costs {float(spent):.17g} of {float(budget):.17g}")
