"""Solve a covering program's linear relaxation by HiGHS, for its multipliers and a start.

With few targets, nearly all items are whole at the optimum. So HiGHS gets only the items that
rougher multipliers leave in doubt, and more of them for as long as its own show that some are
missing. Any multipliers give a valid bound, so nothing rests on its accuracy.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpubsm._models.knapsack import largest
from gpubsm._models.limits import Limits
from gpubsm._search.cover.covering import Covering
from gpubsm._support import highs
from gpubsm._support.clock import Clock
from gpubsm._support.tolerances import TINY
from gpubsm._support.types import Floats, Ints, Mask

# A program is small if HiGHS solves it in about a second.
_MOST_ROWS = 1200
_MOST_ITEMS = 20_000  # Even one iteration can take time in proportion to their square.
_MOST_ENTRIES = 1e6
_MOST_WORK = 2e9  # For all rounds. An iteration reads each entry, and takes so much for each row:
_ROW_WORK = 200
_MOST_SECONDS = 60.0

_ITEMS_PER_TARGET = 2  # In the first program.
_LEAST_ITEMS = 1000
_MOST_ROUNDS = 10
_DUAL_TOLERANCE = 1e-6  # A smaller profit, as a part of an item's cost, is HiGHS's own rounding.


class Duals(NamedTuple):
    """An item's profit is its entries times `targets`, less its cost times `price` and charges."""

    targets: Floats
    price: float
    limits: Floats  # For all the problem's limits.

    def payments(self, covering: Covering, limits: Limits | None) -> Floats:
        """Return the price of each item's cost, with what the problem's limits charge for it."""
        payments = self.price * covering.costs
        return payments + limits.weights[covering.items] @ self.limits if limits else payments


class Solution(NamedTuple):
    """A fractional set, and the multipliers that go with it."""

    shares: Floats
    duals: Duals


def is_small(covering: Covering, limits: Limits | None) -> bool:
    """Say whether the linear program is worth solving."""
    first_entries = _first_size(covering) * covering.matrix.nnz / max(covering.n_items, 1)
    n_rows = covering.n_targets + (limits.n_limits if limits else 0)
    return 0 < n_rows <= _MOST_ROWS and first_entries <= _MOST_ENTRIES / 2


def _first_size(covering: Covering) -> int:
    return min(covering.n_items, max(_LEAST_ITEMS, _ITEMS_PER_TARGET * covering.n_targets))


@dataclass
class LinearProgram:
    """It minimizes the shortfall within a `budget`, or without one the cost within the spare."""

    covering: Covering
    clock: Clock
    budget: float | None = None
    limits: Limits | None = None  # On all the problem's items.
    work_left: float = _MOST_WORK

    def solutions(self, rough: Duals) -> Iterator[Solution]:
        """Yield the solutions on ever more items. The last is optimal, unless it gave up."""
        covering = self.covering
        lengths = np.diff(covering.matrix.indptr)
        margins = self._margins(rough)
        size = _first_size(covering)
        is_open = np.zeros(covering.n_items, bool)
        is_open[largest(-np.abs(margins), size)] = True
        for _ in range(_MOST_ROUNDS):
            is_large = is_open.sum() > _MOST_ITEMS or lengths[is_open].sum() > _MOST_ENTRIES
            if is_large or self.work_left <= 0:
                return
            found = self._solved(np.flatnonzero(is_open), np.flatnonzero(~is_open & (margins > 0)))
            self.clock.check()
            if found is not None:
                yield found
                is_missing = self._is_misplaced(found) & ~is_open
                if not is_missing.any():
                    return
                if is_missing.sum() <= size:
                    is_open |= is_missing
                    continue
            if is_open.all():
                return
            size *= 2
            is_open[largest(-np.abs(margins), size)] = True

    def _margins(self, duals: Duals) -> Floats:
        """Return each item's profit, as a part of what it earns and pays."""
        worths = self.covering.matrix @ duals.targets
        payments = duals.payments(self.covering, self.limits)
        return (worths - payments) / (worths + np.abs(payments) + TINY)

    def _is_misplaced(self, solution: Solution) -> Mask:
        margins = self._margins(solution.duals)
        return np.where(solution.shares > 0, -margins, margins) > _DUAL_TOLERANCE

    def _solved(self, free: Ints, taken: Ints) -> Solution | None:
        """Solve for the free items and each target's shortage, as a part of its demand."""
        from scipy.optimize import linprog
        from scipy.sparse import block_array, csr_array, diags_array, eye_array

        covering = self.covering
        unmet = 1 - covering.totals(taken) / covering.demands
        short = np.flatnonzero(unmet > 0)
        demands = covering.demands[short]
        entries = covering.matrix[free][:, short] @ diags_array(1 / demands)
        # HiGHS's tolerances are absolute, so a typical cost and the largest worth count as 1.
        cost_unit = float(covering.costs[free].mean()) or 1.0
        worth_unit = float((covering.weights * covering.demands).max())
        costs = np.append(covering.costs[free] / cost_unit, np.zeros(len(short)))
        worths = np.append(np.zeros(len(free)), covering.weights[short] * demands / worth_unit)

        if self.budget is None:
            objective = costs
            bounded = worths
            capacity = covering.spare / worth_unit
        else:
            objective = worths
            bounded = costs
            capacity = (self.budget - covering.cost(taken)) / cost_unit
        blocks: list[list[Any]] = [
            [-block_array([[entries.T, eye_array(len(short))]])],
            [csr_array(bounded[None])],
        ]
        capacities: list[Any] = [-unmet[short], [capacity]]
        if self.limits:
            weights = self.limits.weights[covering.items]
            no_shortages = csr_array((self.limits.n_limits, len(short)))
            blocks.append([block_array([[weights[free].T, no_shortages]])])
            capacities.append(self.limits.sizes - weights[taken].sum(axis=0))
        rows = block_array(blocks)
        iteration_work = rows.nnz + _ROW_WORK * rows.shape[0]
        solution = highs.solved_within(
            min(self.clock.remaining, _MOST_SECONDS),
            linprog,
            objective,
            A_ub=rows,
            b_ub=np.concatenate(capacities),
            bounds=(0, 1),
            options={"presolve": False, "maxiter": 1 + int(self.work_left / iteration_work)},
        )
        self.work_left -= math.inf if solution is None else solution.nit * iteration_work
        if solution is None or solution.status != highs.SOLVED:
            return None

        shares = np.zeros(covering.n_items)
        shares[taken] = 1
        shares[free] = solution.x[: len(free)]
        unit = cost_unit if self.budget is None else worth_unit
        duals = unit * np.maximum(-solution.ineqlin.marginals, 0)
        of_rows, (of_bounded,), of_limits = np.split(duals, [len(short), len(short) + 1])
        of_targets = np.zeros(covering.n_targets)
        of_targets[short] = of_rows / demands
        price = 1.0 if self.budget is None else of_bounded / cost_unit
        return Solution(shares, Duals(targets=of_targets, price=price, limits=of_limits))
