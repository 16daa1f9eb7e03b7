"""The root node of a reduced problem, and its compiled descent. Importing this loads Numba."""

import math
from typing import Any

import numpy as np

from gpubsm._problem.state import Margin
from gpubsm._search.bound.node_loops import Aim, NodeSolver, Steps
from gpubsm._search.bound.stack_loops import (
    FREE,
    IN,
    OUT,
    PRICE,
    STEP_SIZE,
    TOLL,
    WORK,
    start_counting,
)
from gpubsm._search.reduce.reduction import Multipliers, Reduction
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Ints

_LEAST_STEP_SIZE = 2e-3
_REVIVED_STEP_SIZE = 32 * _LEAST_STEP_SIZE  # For another descent after one has converged.
_PERIOD = 8
# Steps without progress before the step size is halved: fewer where steps are dear or few.
_PATIENCE = 25
_PATIENCE_IF_LARGE = 12
_LARGE_ENTRIES = 5e5
_LEAST_PATIENCE = 4
_MOST_HALVINGS = 12
# The work of a step, for guessing whether a descent is long enough to need watching.
_ENTRY_WORK = 2.0
_ITEM_WORK = 40.0
# Limits count for more, since screening saves less of their work.
_AMOUNT_WORK = 8.0
_LIMIT_WORK = 50.0
_MOST_SLOWDOWN = 6.0


class Root:
    """Unless it `is_complete`, its reduced problem may lack items that a better set needs.

    It then proves nothing and fixes no item, but its multipliers still guide the search.
    """

    def __init__(
        self,
        reduction: Reduction,
        multipliers: Multipliers,
        thread_pool: ThreadPool,
        *,
        margin: Margin,
        is_complete: bool,
        step_size: float = 1.0,
    ) -> None:
        self.reduction = reduction
        self.thread_pool = thread_pool
        self.margin = margin
        self.is_complete = is_complete
        self.closed = False  # No set reaches the cutoff.
        self.work = 0.0
        self.tree: Any = None  # The tree below it, which has to go when the root does.
        self._solver = NodeSolver(reduction.reduced, 2, thread_pool.clock)
        self._stack = self._solver.stack
        self._stack.bounds[0] = math.inf
        self._stack.fixings[0] = FREE
        highest = reduction.reduced.targets.highest_multipliers
        self._stack.hints[0] = np.minimum(multipliers.as_hints(reduction.limits), highest)
        self._stack.figures[STEP_SIZE] = step_size

    @property
    def bound(self) -> float:
        return -math.inf if self.closed else float(self._stack.bounds[0])

    @property
    def fixings(self) -> Array:
        return self._stack.fixings[0]

    @property
    def n_free(self) -> int:
        return int((self.fixings == FREE).sum())

    @property
    def multipliers(self) -> Multipliers:
        """A copy of those of the best bound."""
        reduction = self.reduction
        of_targets, of_own_limits = np.split(self._stack.hints[0], [reduction.targets.n_targets])
        of_limits = np.zeros(reduction.n_problem_limits)
        if reduction.limits:
            of_limits[reduction.limits.numbers] = of_own_limits
        return Multipliers(targets=of_targets.copy(), limits=of_limits)

    @property
    def budget_price(self) -> float:
        """The density at which the bound's knapsack fills."""
        return float(self._stack.figures[PRICE])

    @property
    def price(self) -> float:
        """What one more unit of integer cost is worth to the bound, with its part of the toll."""
        rows = self.reduction.rows
        return self.budget_price + self.toll * rows.most_items / max(1, rows.budget)

    @property
    def toll(self) -> float:
        """What the bound charges for each item, beside the price of its cost."""
        return float(self._stack.figures[TOLL])

    @property
    def converged(self) -> bool:
        return bool(self.closed or self._stack.figures[STEP_SIZE] < _LEAST_STEP_SIZE)

    @property
    def _slowdown(self) -> float:
        """How much dearer the limits make a step. A descent still needs as many of them."""
        reduction = self.reduction
        limits = reduction.limits
        if limits is None:
            return 1.0
        limits_work = _AMOUNT_WORK * limits.amounts.nnz + _LIMIT_WORK * limits.n_limits
        return min(1 + limits_work / self._step_work, _MOST_SLOWDOWN)

    @property
    def _step_work(self) -> float:
        return _ENTRY_WORK * self.reduction.n_entries + _ITEM_WORK * len(self.reduction.items)

    def by_promise(self) -> Ints:
        """Return the places of the items that are not fixed out, the densest in the bound first."""
        by_item = self._solver.by_item
        places = np.flatnonzero(self.fixings != OUT)
        densities = (by_item.gains - self.toll) * by_item.inverse_costs
        densities[self.fixings == IN] = np.inf
        return places[np.argsort(-densities[places], kind="stable")]

    def descend(self, value: float, work: float, most_steps: int) -> Ints:
        """Step towards a set's value, and return the places of the best knapsack set on the way."""
        reduction = self.reduction
        figures = self._stack.figures
        patience = _PATIENCE if reduction.n_entries < _LARGE_ENTRIES else _PATIENCE_IF_LARGE
        steps = Steps(
            most=most_steps,
            patience=min(patience, _LEAST_PATIENCE + most_steps // _MOST_HALVINGS),
            first_size=_REVIVED_STEP_SIZE if self.converged else figures[STEP_SIZE],
            least_size=_LEAST_STEP_SIZE,
            period=_PERIOD,
            most_fall=reduction.most_fall,
            screens=True,
            resumes=self.work > 0 and not self.converged,
        )
        work *= self._slowdown
        margin = self.margin
        aim = Aim(
            value=value, unit=margin.unit, rate=margin.rate, work=work, fixes=self.is_complete
        )
        start_counting(self._stack, cutoff=margin.cutoff(value), found=-math.inf)

        def serve(thread: int, task: int) -> None:
            self.closed = self._solver.explore(steps, aim) == 0

        likely_work = min(work, most_steps * self._step_work * self._slowdown)
        stop = reduction.rows.stop
        self.thread_pool.run_compiled(serve, 1, likely_work, stop, lambda: figures[WORK] / work)
        self.work += figures[WORK]
        return np.flatnonzero(self._stack.found == IN)
