"""One problem for each class of rows, with the class's share of the budget."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from gpubsm._objectives.base import Objective
from gpubsm._solver.result import Result, Stats
from gpubsm._solver.solve import solve
from gpubsm._support.inputs import Labels, checked_number, checked_vector, positions
from gpubsm._support.types import Floats, Ints


class Strata:
    def __init__(self, y: Any, labels: Labels, budget: Any, costs: Any, include: Any) -> None:
        if y is None or np.ndim(y) != 1:
            raise ValueError("stratify=True needs each row's class; pass them as a flat y")
        self.classes, self.labels = np.unique(np.asarray(y), return_inverse=True)[1], labels
        self.budget, self.counted = checked_number(budget, "budget"), costs is None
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
        budget, fixed = (
            math.floor(self.budget) if self.counted else self.budget,
            np.zeros(len(sizes), bool),
        )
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
        started, shares, results, chosen = time.perf_counter(), self.shares(), [], []
        for index, share in enumerate(shares.tolist()):
            rows, own = np.flatnonzero(self.classes == index), dict(options)
            if options["time_limit"] is not None:
                left = max(0.0, options["time_limit"] - (time.perf_counter() - started))
                own["time_limit"] = left / (len(shares) - index)
            results.append(
                solve(
                    objective_of(rows),
                    share,
                    self.costs[rows],
                    include=np.isin(rows, self.include),
                    **own,
                )
            )
            chosen.append(rows[results[-1].selected])
        # The classes take turns, so that the first rows are a stratified selection too.
        turns = np.concatenate(
            [(np.arange(len(rows)) + 0.5) / max(1, len(rows)) for rows in chosen]
        )
        order = np.lexsort((turns, ~np.isin(np.concatenate(chosen), self.include)))
        selected = np.concatenate(chosen)[order]
        value, bound = (
            math.fsum(getattr(r, name) for r in results) for name in ("value", "upper_bound")
        )
        statuses = {result.status for result in results}
        evaluations, run, skipped = np.sum(
            [[r.stats.evaluations, r.stats.guesses_run, r.stats.guesses_skipped] for r in results],
            axis=0,
        ).tolist()
        named = isinstance(self.labels, list)
        return Result(
            selected=selected,
            gains=np.concatenate([result.gains for result in results])[order],
            labels=[self.labels[row] for row in selected] if named and self.labels else None,
            value=value,
            cost=math.fsum(self.costs[selected]),
            upper_bound=bound,
            certified_ratio=value / bound if bound else 1.0,
            guarantee=min(result.guarantee for result in results),
            status=min(statuses, key=["interrupted", "time-limit", "finished", "optimal"].index),
            backend=results[-1].backend,
            stats=Stats(evaluations, run, skipped, time.perf_counter() - started),
            _budget=self.budget,
            _costs=self.costs[selected].astype(np.float64),
        )
