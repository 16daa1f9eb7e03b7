"""Costs, budgets, `include` and `exclude`, checked and in the form that the engine uses."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from gpubsm._inputs import (
    all_whole,
    checked_number,
    checked_vector,
    index_labels,
    is_pandas,
    positions,
)
from gpubsm._types import Array, Floats, Ints
from gpubsm.objectives.base import Objective

_SLACK = Fraction(1, 10**12)
_TICK_BITS = 61  # Two costs or budgets can be added without overflowing int64.


def to_ticks(costs: Array, budgets: list[Fraction]) -> tuple[Ints, list[int]]:
    """The rule for what fits: a set fits a budget if its ticks add up to at most the limit.

    Integer sums are exact and the same in any order, so every backend agrees. Whole costs are their
    own ticks. Fractional costs or budgets get a relative slack of 1e-12.
    """
    whole = all_whole(costs)
    # Anything from twice the total up buys everything.
    with np.errstate(over="ignore"):
        plenty = Fraction(min(float(costs.sum(dtype=np.float64)), 1e308)) * 2
    budgets = [
        min(budget if whole and budget.denominator == 1 else budget * (1 + _SLACK), plenty)
        for budget in budgets
    ]
    most = max(budgets)
    if whole and most < 2**_TICK_BITS:
        too_much = 2 << _TICK_BITS
        ticks = np.where(costs.astype(np.float64) < too_much, costs, 0).astype(np.int64)
        ticks[(ticks == 0) & (costs > 0)] = too_much
        return ticks, [math.floor(budget) for budget in budgets]
    if costs.dtype.kind != "f":
        raise ValueError(
            f"budget is {int(most)}; to compare exactly, scale it and costs below 2**61"
        )
    shift = _TICK_BITS - 1 - (most.numerator.bit_length() - most.denominator.bit_length())
    with np.errstate(over="ignore"):
        scaled = np.ceil(np.ldexp(costs.astype(np.float64), shift))
    ticks = np.clip(scaled, costs > 0, 2.0 ** (_TICK_BITS + 1)).astype(np.int64)
    limits = [math.floor(budget * Fraction(2) ** shift) for budget in budgets]
    # Each cost was rounded up by under a tick. The slack of a budget far below the largest might
    # not cover that.
    cheapest = int(ticks.min(initial=1 << 62, where=ticks > 0))
    rounding = [min(len(ticks), limit // cheapest + 1) if limit else 0 for limit in limits]
    return ticks, [
        limit + max(0, lost - math.floor(limit * _SLACK))
        for limit, lost in zip(limits, rounding, strict=True)
    ]


def exact_budget(budget: Any, name: str = "budget") -> Fraction:
    number = checked_number(budget, name)
    return Fraction(int(budget) if isinstance(budget, numbers.Integral) else number)


class Problem:
    """`rooms[b]` is what `include` leaves of `budgets[b]`, in ticks."""

    def __init__(
        self, objective: Objective, budgets: list[Fraction], costs: Any, include: Any, exclude: Any
    ) -> None:
        if not isinstance(objective, Objective):
            raise TypeError(
                f"objective is a {type(objective).__name__}; wrap it in one, for example "
                "gpubsm.Coverage(matrix) or gpubsm.SetFunction(function, n_items)"
            )
        if not hasattr(objective, "n_items"):
            raise ValueError(f"{type(objective).__name__} has no n_items; set it in __init__")
        self.objective, self.budgets = objective, budgets
        n_items, labels = objective.n_items, objective._item_labels
        given = np.ones(n_items, np.int64)
        if costs is not None:
            if labels is None and isinstance(costs, Mapping) and set(costs) != set(range(n_items)):
                raise ValueError(
                    "costs has names, but the items have none; pass a list in row order"
                )
            given = checked_vector(costs, "costs", n_items, labels, "item")
            if labels is None and is_pandas(costs, "Series"):
                labels = index_labels(costs.index)
        self.labels = None if isinstance(labels, range) else labels
        self.costs: Floats = given.astype(np.float64)
        self.ticks, limits = to_ticks(given, budgets)

        self.include = positions(include, "include", n_items, labels, warn=True)
        excluded = positions(exclude, "exclude", n_items, labels, warn=True)
        for item in np.intersect1d(self.include, excluded)[:1]:
            name = item if self.labels is None else repr(self.labels[item])
            raise ValueError(f"item {name} is in both include and exclude; drop it from one")
        used = sum(self.ticks[self.include].tolist())
        self.rooms = [limit - used for limit in limits]
        if min(self.rooms) < 0:
            raise ValueError(
                f"include costs {self.costs[self.include].sum():.12g}, more than the budget of "
                f"{float(min(budgets)):.12g}; include less or raise the budget"
            )
        eligible = self.ticks <= max(self.rooms)
        eligible[self.include] = eligible[excluded] = False
        self.candidates = np.flatnonzero(eligible)

        # With costs of 2, a budget of 5 is one of 4. That tightens the bounds.
        ticks = self.ticks[self.candidates]
        if np.gcd.reduce(ticks[:64]) != 1 and (step := int(np.gcd.reduce(ticks))) > 1:
            self.rooms = [room - room % step for room in self.rooms]
