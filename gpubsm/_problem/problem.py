"""Costs, a budget and the other rules for a set, checked and in the form that the search uses."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from gpubsm._backends.protocol import Pool
from gpubsm._constraints.base import AlignedConstraint, item_name
from gpubsm._models.knapsack import Knapsack
from gpubsm._models.limits import Limits
from gpubsm._models.model import Model
from gpubsm._problem.integer_costs import common_step, to_integer_costs
from gpubsm._problem.limiting import aligned_constraints, limits_beside
from gpubsm._support.inputs import (
    checked_number,
    checked_vector,
    index_labels,
    is_pandas,
    positions,
)
from gpubsm._support.tolerances import RUNNING_SUM_ROUNDING
from gpubsm._support.types import NO_ITEMS, Array, Floats, Ints


def exact_budget(budget: Any, name: str = "budget") -> Fraction:
    """Check a budget, and return it without rounding a large integer."""
    number = checked_number(budget, name)
    return Fraction(int(budget) if isinstance(budget, numbers.Integral) else number)


class Problem:
    """All that one budget asks for, except the objective. It does not change once it is made."""

    budget: Fraction
    knapsack: Knapsack  # Over all the items.
    budget_left: int  # In integer costs, after the included items.
    candidates: Ints  # The items that may be chosen and that fit, without the included ones.
    candidate_knapsack: Knapsack  # Over those alone.
    cost_scale: int  # Integer costs are the costs times two to this power.
    limits: Limits | None  # Over all the items: what the constraints leave beside the included.
    candidate_limits: Limits | None  # The same ones, over the candidates alone.
    witness: Ints  # Candidates that meet the needs, once `feasibility.py` has found some.

    def __init__(
        self,
        model: Model,
        budget: Fraction | None,
        costs: Any,
        include: Any,
        exclude: Any,
        constraints: Any = (),
    ) -> None:
        """Check the arguments. Without a budget, all items fit."""
        labels = model.labels
        self.costs = _checked_costs(costs, model)
        self.equal_costs = bool((self.costs == self.costs[:1]).all())
        if labels is None and is_pandas(costs, "Series"):
            labels = index_labels(costs.index)
        self.constraints, labels = aligned_constraints(constraints, model.n_items, labels)
        self.labels = None if isinstance(labels, range) else labels

        self.include = positions(include, "include", model.n_items, labels, warn=True)
        self.exclude = positions(exclude, "exclude", model.n_items, labels, warn=True)
        both = np.intersect1d(self.include, self.exclude)
        if len(both):
            name = item_name(int(both[0]), self.labels)
            raise ValueError(f"item {name} is in both include and exclude; drop it from one")
        for constraint in self.constraints:
            if excess := constraint.excess(self.include):
                raise ValueError(f"include has {excess}; include less or loosen that constraint")
        self._set_budget(_enough_for_all(self.costs) if budget is None else budget)

    def with_budget(self, budget: Fraction) -> Problem:
        """Return the problem for another budget, with integer costs on a scale of its own."""
        return self.holding(self.include, budget)

    def holding(self, items: Ints, budget: Fraction) -> Problem:
        """Return the problem with other included items and another budget."""
        other = copy.copy(self)
        other.include = items
        other._set_budget(budget)
        return other

    def deciding(self, include: Ints, unneeded: Ints) -> Problem:
        """Return the problem with other included items, and with more that are excluded."""
        other = copy.copy(self)
        other.exclude = np.union1d(self.exclude, unneeded)
        return other.holding(include, self.budget)

    def under(self, constraints: Sequence[AlignedConstraint], budget: Fraction | None) -> Problem:
        """Return the problem with only some of its constraints, and with a budget or none."""
        other = copy.copy(self)
        other.constraints = list(constraints)
        return other.with_budget(_enough_for_all(self.costs) if budget is None else budget)

    def witnessed_by(self, items: Ints) -> Problem:
        """Return the problem with a set of candidates that is known to be feasible."""
        other = copy.copy(self)
        other.witness = items
        return other

    @property
    def integer_costs(self) -> Ints:
        return self.knapsack.integer_costs

    @property
    def most_items(self) -> int:
        """How many items a feasible set can have at most, beside the included ones."""
        most = self.candidate_knapsack.most_items(self.budget_left)
        return min(most, self.candidate_limits.most_items) if self.candidate_limits else most

    @property
    def allowed(self) -> Ints:
        """The items that are not excluded, whether or not they fit."""
        return np.delete(np.arange(len(self.costs)), self.exclude)

    @property
    def has_needs(self) -> bool:
        """Whether the included items alone miss some lower bound."""
        return self.limits is not None and self.limits.has_needs

    def limits_among(self, items: Ints) -> Limits | None:
        return self.limits.among(items) if self.limits else None

    def within_limits(self, items: Ints) -> bool:
        """Say whether these items, with the included ones, obey every limit."""
        return self.limits is None or self.limits.allow(items)

    def cost_of(self, items: Ints) -> float:
        return math.fsum(self.costs[items].tolist())

    def labels_of(self, items: Ints) -> list[Hashable] | None:
        return None if self.labels is None else [self.labels[item] for item in items.tolist()]

    def pool(self, items: Ints, gains: Floats) -> Pool:
        """Return some candidates as greedy takes them, given their first gains."""
        are_all = items is self.candidates
        return Pool(
            items=items,
            knapsack=self.candidate_knapsack if are_all else self.knapsack[items],
            limits=self.candidate_limits if are_all else self.limits_among(items),
            gains=gains,
            reduced_costs=np.zeros(len(items)),
        )

    def _set_budget(self, budget: Fraction) -> None:
        integer_costs, limit, self.cost_scale = to_integer_costs(self.costs, budget)
        self.budget = budget
        self.knapsack = Knapsack(self.costs, integer_costs, self.cost_scale)
        self.budget_left = limit - sum(integer_costs[self.include].tolist())
        if self.budget_left < 0:
            raise ValueError(
                f"include costs {sum(self.costs[self.include].tolist()):.12g}, more than the "
                f"budget of {float(budget):.12g}; include less or raise the budget"
            )
        eligible = self.knapsack.fits(np.array([self.budget_left]))[0]
        eligible[self.include] = False
        eligible[self.exclude] = False
        self.limits, eligible = limits_beside(self.include, self.constraints, eligible)
        self.candidates = np.flatnonzero(eligible)
        self.candidate_limits = self.limits_among(self.candidates)
        self.witness = NO_ITEMS
        self.candidate_knapsack = self.knapsack[self.candidates]
        # With costs of 2, a budget of 5 is one of 4. That tightens the bounds.
        self.budget_left -= self.budget_left % common_step(self.candidate_knapsack.integer_costs)


def _checked_costs(costs: Any, model: Model) -> Array:
    if costs is None:
        return np.ones(model.n_items, np.int64)
    named = isinstance(costs, Mapping) and set(costs) != set(range(model.n_items))
    if named and model.labels is None:
        raise ValueError("costs has names, but the items have none; pass a list in row order")
    checked = checked_vector(costs, "costs", model.n_items, model.labels, "item")
    return np.abs(checked)  # A cost of -0.0 would give a free item the lowest density.


def _enough_for_all(costs: Array) -> Fraction:
    if costs.dtype.kind == "f":
        return Fraction(math.fsum(costs.tolist()) * (1 + RUNNING_SUM_ROUNDING))
    return Fraction(sum(costs.tolist()))
