"""The last check on every answer. It shares no code with the search, and knows no ticks."""

import math
from fractions import Fraction

import numpy as np

from gpubsm._support.types import Array, Ints


class InternalError(RuntimeError):
    def __init__(self, fault: str) -> None:
        super().__init__(f"gpubsm reached {fault}. That is a bug in gpubsm; please report it")


def check_feasible(
    chosen: Ints, costs: Array, budget: Fraction, include: Ints, exclude: Ints
) -> None:
    items = set(chosen.tolist())
    if len(items) != len(chosen) or ((chosen < 0) | (chosen >= len(costs))).any():
        raise InternalError("a set with a repeated or unknown item")
    if not items.issuperset(include.tolist()) or not items.isdisjoint(exclude.tolist()):
        raise InternalError("a set that disobeys include or exclude")
    prices = costs[chosen].tolist()
    spent = Fraction(math.fsum(prices) if costs.dtype.kind == "f" else sum(prices))
    if spent > budget:
        # The documented slack, and a little for the rounding of each cost and of their sum.
        limit = budget * (1 + Fraction(1e-12 + 2.0**-52 + len(costs) * 2.0**-59))
        if budget < 2**61 and (np.floor(costs) == costs).all():
            spent = Fraction(sum(map(int, prices)))
            limit = min(limit, Fraction(math.ceil(budget)))
        if spent > limit:
            raise InternalError(f"a set that costs {float(spent):.17g} of {float(budget):.17g}")


def check_bound(value: float, bound: float) -> None:
    if not value <= bound + abs(bound) * 1e-11:
        raise InternalError(f"a value of {value:.17g}, above its own bound of {bound:.17g}")
