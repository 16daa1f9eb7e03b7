"""One problem for each class of rows, with its share of the budget and what the others leave."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubsm._objectives.base import Objective, model_of
from gpubsm._problem.options import Options
from gpubsm._problem.state import TIE
from gpubsm._solver.result import Result, summed_stats
from gpubsm._solver.solve import solve
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import Labels, checked_number, checked_vector, positions
from gpubsm._support.types import Array, Floats, Ints

_STATUSES = ("interrupted", "time-limit", "finished", "optimal")  # The first of these wins.
_ROUNDING = 1e-13  # Of a sum of costs.
_FIRST_ROUND_PART = 0.9  # Of the time left, so that passing on gets some too.
_QUICK_SECONDS = 0.1  # All of a class's rows are valued if that takes no longer.


class Strata:
    def __init__(self, y: Any, labels: Labels, budget: Any, costs: Any, include: Any) -> None:
        if y is None or np.ndim(y) != 1:
            raise ValueError("stratify=True needs each row's class; pass them as a flat y")
        self.classes = np.unique(np.asarray(y), return_inverse=True)[1]
        self.labels = labels
        self.budget = checked_number(budget, "budget")
        self.counted = costs is None
        n_rows = len(self.classes)
        self.costs = (
            np.ones(n_rows)
            if costs is None
            else checked_vector(costs, "sample_cost", n_rows, labels, "item")
        )
        self.include = positions(include, "include", n_rows, labels, warn=True)

    def shares(self) -> Floats:
        """In proportion to the rows. A class gets at least what its included rows cost."""
        sizes = np.bincount(self.classes)
        least = np.bincount(self.classes[self.include], self.costs[self.include], len(sizes))
        if least.sum() > self.budget * (1 + 1e-12):
            raise ValueError(f"include costs {least.sum():g}, more than the budget; include less")
        budget = math.floor(self.budget) if self.counted else self.budget
        fixed = np.zeros(len(sizes), bool)
        while True:
            rate = (budget - least[fixed].sum()) / max(1, sizes[~fixed].sum())
            shares = np.where(fixed, least, rate * sizes)
            if not (short := shares < least).any():
                break
            fixed |= short
        if self.counted:  # Whole rows, by the largest remainders.
            whole = np.floor(shares + 1e-9)
            whole[np.argsort(whole - shares, kind="stable")[: round(budget - whole.sum())]] += 1
            return whole
        return shares

    def solve(self, objective_of: Callable[[Ints], Objective], options: dict[str, Any]) -> Result:
        """Solve each class at its share, and then pass on what the classes have not spent."""
        solver = _Solver(objective_of, options)
        strata = []
        shares = self.shares().tolist()
        for index, share in enumerate(shares):
            rows = np.flatnonzero(self.classes == index)
            costs = self.costs[rows]
            include = np.flatnonzero(np.isin(rows, self.include))
            part = _FIRST_ROUND_PART / (len(shares) - index)
            result, ceiling = solver.solve(rows, share, costs, include, part)
            given = math.fsum(costs[include])
            strata.append(_Stratum(rows, costs, share, given, ceiling, first=result, last=result))
        surplus = math.fsum(max(0.0, stratum.share - stratum.first.cost) for stratum in strata)
        surplus = surplus if surplus > _ROUNDING * self.budget and len(strata) > 1 else 0.0
        if surplus:
            self._pass_on(strata, solver)
        return self._result(strata, surplus, solver)

    def _pass_on(self, strata: list["_Stratum"], solver: "_Solver") -> None:
        """Each class in turn is offered its part of what is left, or the price of one more row."""
        waiting = [stratum for stratum in strata if stratum.last.value < stratum.ceiling]
        while waiting:
            turns = sorted(waiting, key=lambda stratum: stratum.last.cost - stratum.share)
            waiting = []
            for turn, stratum in enumerate(turns):
                left = self.budget - math.fsum(other.last.cost for other in strata)
                if stratum.next_cost > left + _ROUNDING * self.budget:
                    continue
                part = len(stratum.rows) / sum(len(later.rows) for later in turns[turn:])
                offer = max(left * (1 if stratum.refused else part), stratum.next_cost)
                before = stratum.last
                stratum.last, _ = solver.solve(
                    stratum.rows, before.cost + offer, stratum.costs, before.selected, part / 2
                )
                # A class that had no use for its part may still want a dearer row.
                stratum.refused = len(stratum.last.selected) == len(before.selected)
                if not stratum.refused or offer < left:
                    waiting.append(stratum)

    def _result(self, strata: list["_Stratum"], surplus: float, solver: "_Solver") -> Result:
        chosen = [stratum.rows[stratum.last.selected] for stratum in strata]
        # The classes take turns, so that the first rows are a stratified selection too.
        turns = np.concatenate(
            [(np.arange(len(rows)) + 0.5) / max(1, len(rows)) for rows in chosen]
        )
        order = np.lexsort((turns, ~np.isin(np.concatenate(chosen), self.include)))
        selected = np.concatenate(chosen)[order]
        value = math.fsum(stratum.last.value for stratum in strata)
        bound = math.fsum(stratum.bound(surplus) for stratum in strata)
        ratio = value / bound if bound else 1.0
        guarantee = min(stratum.first.guarantee for stratum in strata)
        statuses = {result.status for result in solver.results}
        if surplus:  # The classes' own proofs and guarantees speak only of their first shares.
            statuses.discard("optimal")
            statuses.add("optimal" if bound <= value * (1 + TIE) else "finished")
            guarantee = min(guarantee, ratio)
        named = isinstance(self.labels, list)
        return Result(
            selected=selected,
            gains=np.concatenate([stratum.last.gains for stratum in strata])[order],
            labels=[self.labels[row] for row in selected] if named and self.labels else None,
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


@dataclass
class _Stratum:
    """One class. Its results count rows by their places in `rows`."""

    rows: Ints
    costs: Array
    share: float
    given: float  # What its included rows cost.
    ceiling: float  # No set of its rows is worth more.
    first: Result  # At its share.
    last: Result  # With what was passed on to it.
    refused: bool = False  # Whether it bought nothing with the last offer.

    @property
    def next_cost(self) -> float:
        """The cost of the cheapest row that it has not chosen."""
        others = np.delete(self.costs, self.last.selected)
        return float(others.min()) if len(others) else math.inf

    def bound(self, surplus: float) -> float:
        """A bound on its value, however much of the surplus it gets.

        Put any set that fits the larger budget in greedy's order. The first items that fit the
        share cost more than the share less one item, and are worth at least their part by cost.
        """
        if not surplus or math.isinf(self.first.upper_bound):
            return self.first.upper_bound
        room = self.share - self.given
        fitting = self.costs[self.costs <= (room + surplus) * (1 + _ROUNDING)]
        if not len(fitting):
            return self.first.upper_bound
        prefix = room - float(fitting.max())
        scaled = self.first.upper_bound * (room + surplus) / prefix if prefix > 0 else math.inf
        return max(self.last.value, min(scaled, self.ceiling))


class _Solver:
    """Solves for one class at a time, within one time limit for all."""

    def __init__(self, objective_of: Callable[[Ints], Objective], options: dict[str, Any]) -> None:
        self.objective_of = objective_of
        self.options = options
        self.clock = Clock(Options(**options).time_limit)
        self.results: list[Result] = []

    def solve(
        self, rows: Ints, budget: float, costs: Array, include: Ints, part: float
    ) -> tuple[Result, float]:
        """Use that part of the time left. Also returns a bound on the value of all the rows."""
        options = dict(self.options)
        interrupted = any(result.status == "interrupted" for result in self.results)
        if interrupted:
            options["time_limit"] = 0.0
        elif self.clock.limited:
            options["time_limit"] = max(0.0, self.clock.remaining) * part
        objective = self.objective_of(rows)
        self.results.append(solve(objective, budget, costs, include=include, **options))
        model = model_of(objective).at_hand()
        every = np.arange(len(rows))
        if model.ceiling == math.inf or model.seconds_to_score(len(rows)) < _QUICK_SECONDS:
            return self.results[-1], model.value(every) + model.input_error
        return self.results[-1], model.ceiling + model.input_error
