"""Stratified selection: one problem for each class of rows, or stratum.

Each class is first solved with its share of the budget. What the classes leave unspent, the
surplus, is then passed on to those that can use it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubsm._objectives.base import Objective, model_of
from gpubsm._problem.options import Options
from gpubsm._solver.result import Result, summed_stats
from gpubsm._solver.solve import solve
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import Labels, checked_number, checked_vector, positions
from gpubsm._support.tolerances import BUDGET_SLACK, SUM_ROUNDING, VALUE_TIE
from gpubsm._support.types import Array, Floats, Ints

# The whole selection gets the first of these that any class has.
_STATUSES = ("interrupted", "time-limit", "finished", "optimal")


# A share of rows this far below a whole number is that number, less the rounding of a division.
_WHOLE_SHARE_ROUNDING = 1e-9

# The part of the time left that the first round uses, so that passing on gets some too.
_FIRST_ROUND_PART = 0.9

# The part of the time left that a round of passing on uses, since another round may follow.
_LATER_ROUND_PART = 0.5

# All of a class's rows are valued, for a tighter bound, if that takes no longer than this.
_QUICK_SECONDS = 0.1


@dataclass
class _Stratum:
    """One class and its results, which number the rows by their places in `rows`."""

    rows: Ints
    costs: Array
    share: float  # Its part of the budget in the first round.
    included_cost: float
    ceiling: float  # No set of its rows is worth more.
    first: Result  # The result with its share.
    last: Result  # The result with what was passed on to it.
    refused: bool = False  # Whether it bought nothing with the last offer.

    @property
    def next_cost(self) -> float:
        """The cost of the cheapest row that it has not chosen."""
        others = np.delete(self.costs, self.last.selected)
        return float(others.min()) if len(others) else math.inf

    def bound(self, surplus: float) -> float:
        """Return a bound on its value, however much of the surplus it gets.

        Put any set that fits the larger budget in greedy's order. The first items that fit the
        share cost more than the share less one item, and are worth at least their part by cost.
        """
        bound_at_share = self.first.upper_bound
        if not surplus or math.isinf(bound_at_share):
            return bound_at_share
        budget_left = self.share - self.included_cost
        larger_budget = budget_left + surplus
        fitting_costs = self.costs[self.costs <= larger_budget * (1 + SUM_ROUNDING)]
        if not len(fitting_costs):
            return bound_at_share
        least_prefix_cost = budget_left - float(fitting_costs.max())
        bound = self.ceiling
        if least_prefix_cost > 0:
            bound = min(bound_at_share * larger_budget / least_prefix_cost, bound)
        return max(self.last.value, bound)


class _Solver:
    """Solves for one class at a time, within one time limit for all, and keeps the results."""

    def __init__(self, objective_of: Callable[[Ints], Objective], options: dict[str, Any]) -> None:
        self.objective_of = objective_of
        self.options = options
        self.clock = Clock(Options(**options).time_limit)
        self.results: list[Result] = []

    def solve(
        self, rows: Ints, budget: float, costs: Array, include: Ints, time_part: float
    ) -> tuple[Result, float]:
        """Return the result for some rows, and a bound on the value of all of them.

        It uses `time_part` of the time that is left.
        """
        options = dict(self.options)
        if any(result.status == "interrupted" for result in self.results):
            options["time_limit"] = 0.0
        elif self.clock.limited:
            options["time_limit"] = max(0.0, self.clock.remaining) * time_part
        objective = self.objective_of(rows)
        result = solve(objective, budget, costs, include=include, **options)
        self.results.append(result)
        return result, _ceiling_of(objective, len(rows))


def _ceiling_of(objective: Objective, n_rows: int) -> float:
    """Return a bound on the value of every set: that of all rows, unless it is slow to find."""
    model = model_of(objective).at_hand()
    if model.ceiling == math.inf or model.seconds_to_score(n_rows) < _QUICK_SECONDS:
        return model.value(np.arange(n_rows)) + model.input_error
    return model.ceiling + model.input_error


def _numbered_classes(y: Any) -> Ints:
    """Return each row's class as a number from 0."""
    for row, label in enumerate(np.asarray(y, object).tolist()):
        if _is_missing(label):
            raise ValueError(
                f"y has no class for row {row}, and stratify=True needs one; drop such rows, or "
                'give them a class of their own, such as "unknown"'
            )
    try:
        return np.unique(np.asarray(y), return_inverse=True)[1]
    except TypeError:
        raise ValueError("y mixes types that cannot be sorted; convert it to strings") from None


def _is_missing(label: Any) -> bool:
    """Say whether a label is None, NaN, NaT or pandas' NA."""
    try:
        return label is None or bool(label != label)
    except TypeError:  # NA is neither true nor false.
        return True


class Strata:
    """The checked arguments of a stratified selection, whose classes are the values in `y`."""

    def __init__(self, y: Any, labels: Labels, budget: Any, costs: Any, include: Any) -> None:
        if y is None or np.ndim(y) != 1:
            raise ValueError("stratify=True needs each row's class; pass them as a flat y")
        self.classes = _numbered_classes(y)
        n_rows = len(self.classes)
        self.labels = labels
        self.budget = checked_number(budget, "budget")
        self.counts_rows = costs is None  # Whether the budget is a number of rows.
        if self.counts_rows:
            self.costs = np.ones(n_rows)
        else:
            self.costs = checked_vector(costs, "sample_cost", n_rows, labels, "item")
        self.include = positions(include, "include", n_rows, labels, warn=True)

    def solve(self, objective_of: Callable[[Ints], Objective], options: dict[str, Any]) -> Result:
        """Solve each class with its share, and then pass on what the classes have not spent.

        `objective_of` builds the objective of one class from its rows.
        """
        solver = _Solver(objective_of, options)
        strata = self._first_round(solver)
        surplus = self._surplus(strata)
        if surplus:
            self._pass_on(strata, solver)
        return self._result(strata, surplus, solver)

    def _shares(self) -> Floats:
        """Split the budget in proportion to the classes' rows, giving each its included rows."""
        sizes = np.bincount(self.classes)
        included_costs = np.bincount(
            self.classes[self.include], weights=self.costs[self.include], minlength=len(sizes)
        )
        total_included = included_costs.sum()
        if total_included > self.budget * (1 + BUDGET_SLACK):
            raise ValueError(
                f"include costs {total_included:g}, more than the budget; include less"
            )
        if not self.counts_rows:
            return _proportional_shares(self.budget, sizes, included_costs)
        n_rows = math.floor(self.budget)
        return _whole_shares(_proportional_shares(n_rows, sizes, included_costs), n_rows)

    def _first_round(self, solver: _Solver) -> list[_Stratum]:
        """Solve each class with its share."""
        shares = self._shares().tolist()
        strata = []
        for index, share in enumerate(shares):
            rows = np.flatnonzero(self.classes == index)
            costs = self.costs[rows]
            include = np.flatnonzero(np.isin(rows, self.include))
            time_part = _FIRST_ROUND_PART / (len(shares) - index)
            result, ceiling = solver.solve(rows, share, costs, include, time_part)
            stratum = _Stratum(
                rows=rows,
                costs=costs,
                share=share,
                included_cost=math.fsum(costs[include]),
                ceiling=ceiling,
                first=result,
                last=result,
            )
            strata.append(stratum)
        return strata

    def _surplus(self, strata: list[_Stratum]) -> float:
        """Return what the first round left unspent, or 0 if there is nothing to pass on."""
        unspent = math.fsum(max(0.0, stratum.share - stratum.first.cost) for stratum in strata)
        if len(strata) > 1 and unspent > SUM_ROUNDING * self.budget:
            return unspent
        return 0.0

    def _pass_on(self, strata: list[_Stratum], solver: _Solver) -> None:
        """Offer each class in turn its part of what is left, or the cost of one more row."""
        waiting = [stratum for stratum in strata if stratum.last.value < stratum.ceiling]
        while waiting:
            # The class that is furthest below its share goes first.
            turns = sorted(waiting, key=lambda stratum: stratum.last.cost - stratum.share)
            waiting = []
            for turn, stratum in enumerate(turns):
                budget_left = self.budget - math.fsum(other.last.cost for other in strata)
                if stratum.next_cost > budget_left + SUM_ROUNDING * self.budget:
                    continue
                part = len(stratum.rows) / sum(len(later.rows) for later in turns[turn:])
                # A class that had no use for its part may still want a dearer row.
                offer = budget_left if stratum.refused else budget_left * part
                offer = max(offer, stratum.next_cost)

                before = stratum.last
                stratum.last, _ = solver.solve(
                    stratum.rows,
                    budget=before.cost + offer,
                    costs=stratum.costs,
                    include=before.selected,
                    time_part=part * _LATER_ROUND_PART,
                )
                stratum.refused = len(stratum.last.selected) == len(before.selected)
                if not stratum.refused or offer < budget_left:
                    waiting.append(stratum)

    def _interleaved(self, strata: list[_Stratum]) -> tuple[Ints, Floats]:
        """Return all chosen rows and their gains, with the included rows first.

        The classes take turns, so that the first rows are a stratified selection too.
        """
        rows_by_class = [stratum.rows[stratum.last.selected] for stratum in strata]
        rows = np.concatenate(rows_by_class)
        gains = np.concatenate([stratum.last.gains for stratum in strata])
        # Each class's rows are spread evenly between 0 and 1.
        turns = np.concatenate(
            [(np.arange(len(chosen)) + 0.5) / max(1, len(chosen)) for chosen in rows_by_class]
        )
        not_included = ~np.isin(rows, self.include)
        order = np.lexsort((turns, not_included))
        return rows[order], gains[order]

    def _result(self, strata: list[_Stratum], surplus: float, solver: _Solver) -> Result:
        """Join the classes' results into one, whose value and bound are the sums of theirs."""
        selected, gains = self._interleaved(strata)
        value = math.fsum(stratum.last.value for stratum in strata)
        bound = math.fsum(stratum.bound(surplus) for stratum in strata)
        ratio = value / bound if bound else 1.0
        guarantee = min(stratum.first.guarantee for stratum in strata)
        statuses = {result.status for result in solver.results}
        if surplus:  # The classes' own proofs and guarantees speak only of their first shares.
            statuses.discard("optimal")
            statuses.add("optimal" if bound <= value * (1 + VALUE_TIE) else "finished")
            guarantee = min(guarantee, ratio)
        labels = None
        if self.labels and isinstance(self.labels, list):  # A default index names nothing.
            labels = [self.labels[row] for row in selected]
        return Result(
            selected=selected,
            gains=gains,
            labels=labels,
            value=value,
            cost=math.fsum(self.costs[selected]),
            upper_bound=bound,
            certified_ratio=ratio,
            guarantee=guarantee,
            status=min(statuses, key=_STATUSES.index),
            backend=solver.results[-1].backend,
            stats=summed_stats(solver.results, solver.clock.seconds),
            _budget=self.budget,
            _costs=self.costs[selected].astype(np.float64),
            _filled=sum(result._filled for result in solver.results),
        )


def _proportional_shares(budget: float, sizes: Ints, least: Array) -> Floats:
    """Split a budget in proportion to `sizes`, with no share below its entry in `least`."""
    at_least = np.zeros(len(sizes), bool)  # The shares that are held at their least.
    while True:
        budget_per_row = (budget - least[at_least].sum()) / max(1, sizes[~at_least].sum())
        shares = np.where(at_least, least, budget_per_row * sizes)
        too_small = shares < least
        if not too_small.any():
            return shares
        at_least |= too_small


def _whole_shares(shares: Floats, total: int) -> Floats:
    """Round shares to whole numbers with the same total, by the largest remainder method."""
    whole = np.floor(shares + _WHOLE_SHARE_ROUNDING)
    n_left_over = round(total - whole.sum())
    largest_remainders_first = np.argsort(whole - shares, kind="stable")
    whole[largest_remainders_first[:n_left_over]] += 1
    return whole
