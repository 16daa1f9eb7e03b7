"""A fractional set within the budget and the limits, which moves by mirror ascent."""

import numpy as np

from gpubsm._problem.problem import Problem
from gpubsm._support.tolerances import TINY
from gpubsm._support.types import Floats, Ints

# A step size is the change in the logit of an item with a typical gain.
_FIRST_STEP_SIZE = 2.0
_GROWTH = 1.1  # While the shares keep their direction.
_SHRINKING = 0.6  # Once they turn.

_FIRST_LEAD = 1.0  # Of a good set's items over the others, in logits.
_WIDEST_LOGIT = 20.0  # Beyond it a share is 0 or 1, and would take long to come back.
_HALVINGS = 30  # In the search for the budget's price.
_LIMIT_SWEEPS = 8
_LONGEST_LIMIT_STEP = 1.0  # In logits.


class FractionalSet:
    """Each candidate has a share, which is the logistic function of its logit."""

    def __init__(self, problem: Problem, items: Ints) -> None:
        """Start from shares that lean towards the `items` of a good set."""
        self._costs = problem.candidate_knapsack.integer_costs / max(problem.budget_left, 1)
        self._limits = problem.candidate_limits
        self.multipliers = np.zeros(self._limits.n_limits if self._limits else 0)
        self._logits = np.zeros(len(problem.candidates))
        self._move(np.isin(problem.candidates, items).astype(np.float64), _FIRST_LEAD)
        self.multipliers[:] = 0
        self._step_size = _FIRST_STEP_SIZE
        self._last_change = np.zeros(len(problem.candidates))

    @property
    def shares(self) -> Floats:
        return _logistic(self._logits)

    def ascend(self, gains: Floats) -> None:
        """Take a step along the candidates' gains."""
        shares = self.shares
        typical_gain = max(float(np.abs(gains) @ shares / shares.sum()), TINY)
        self._move(gains, self._step_size / typical_gain)
        change = self.shares - shares
        self._step_size *= _GROWTH if change @ self._last_change >= 0 else _SHRINKING
        self._last_change = change

    def _move(self, gains: Floats, step_size: float) -> None:
        """Add the gains to the logits, less the charges that keep the set feasible."""
        logits = self._logits + step_size * gains
        charges = np.zeros(len(logits))
        limits = self._limits
        if limits:
            multipliers = step_size * self.multipliers
            for _ in range(_LIMIT_SWEEPS):
                shares = _logistic(self._within_budget(logits - limits.weights @ multipliers))
                multipliers = np.maximum(multipliers + self._newton_step(shares), 0)
            self.multipliers = multipliers / step_size
            charges = limits.weights @ multipliers
        self._logits = np.clip(self._within_budget(logits - charges), -_WIDEST_LOGIT, _WIDEST_LOGIT)

    def _within_budget(self, logits: Floats) -> Floats:
        """Lower the logits in proportion to the costs, by the least price that fits the budget."""

        def overspends(price: float) -> bool:
            return bool(self._costs @ _logistic(logits - price * self._costs) > 1)

        if not overspends(0.0):
            return logits
        low = 0.0
        high = 1.0
        while overspends(high):
            low = high
            high *= 2
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            if overspends(middle):
                low = middle
            else:
                high = middle
        return logits - high * self._costs

    def _newton_step(self, shares: Floats) -> Floats:
        """Return the change in each limit's multiplier that would about remove its excess."""
        assert self._limits is not None
        weights = self._limits.weights
        excesses = shares @ weights - self._limits.sizes
        # An item that is in several limits moves with each of them.
        n_limits = np.diff(weights.indptr)
        slopes = (shares * (1 - shares) * n_limits) @ (weights * weights)
        return np.clip(excesses / (slopes + TINY), -_LONGEST_LIMIT_STEP, _LONGEST_LIMIT_STEP)


def _logistic(logits: Floats) -> Floats:
    return (1 + np.tanh(logits / 2)) / 2
