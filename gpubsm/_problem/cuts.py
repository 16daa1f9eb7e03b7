"""The tightest cut so far. It prunes guesses, and picks the items that improvement tries."""

from dataclasses import replace

import numpy as np

from gpubsm._backends.protocol import Pool
from gpubsm._models.model import Model
from gpubsm._problem.knapsack import Cut, pack
from gpubsm._problem.state import Incumbent
from gpubsm._support.types import Floats


class Cuts:
    def __init__(self, best: Incumbent, model: Model, pool: Pool) -> None:
        self.best, self.pool, self.budget_left, self.trusted = (
            best,
            pool,
            best.problem.budget_left,
            model.trusted,
        )
        steps, estimates = (
            pool.most_items(self.budget_left) + len(best.problem.include),
            model.estimates,
        )
        self._error = estimates.error
        # Of a backend's view of any feasible set's value.
        self.error, self.absolute_error = self._error.at(steps), estimates.absolute_error.at(steps)
        self.cut, self.bound = self.at(best.base_value, 0, pool.gains), np.inf
        self.apply(self.cut)

    def apply(self, cut: Cut) -> float:
        bound = cut.constant + pack(cut.gains, self.pool, self.budget_left).value
        if bound < self.bound:
            self.cut, self.bound = cut, bound
        self.best.tighten(bound)
        return bound

    def at(self, value: float, size: int, gains: Floats) -> Cut:
        """f(T) <= f(S) + the gains at S of T's items, widened by what rounding could hide."""
        error = self._error.at(size + len(self.best.problem.include) + 1)
        # A built-in objective's states are exact, except for the part of the error that grows.
        drift = error - self._error.base if self.trusted else error
        constant = value * (1 + drift) + 2 * self.absolute_error
        return Cut(constant, np.maximum(gains, 0) * (1 + error))

    def penalized(self) -> Pool:
        """The pool with penalties: a set is worth at most `bound` less its items' penalties."""
        price = pack(self.cut.gains, self.pool, self.budget_left).price
        return replace(
            self.pool, reduced_costs=np.maximum(price * self.pool.integer_costs - self.cut.gains, 0)
        )

    @property
    def slack(self) -> float:
        """The most penalty that a better set can have."""
        return self.bound * (1 + 1e-13) - self.best.target
