"""The instance on which Greedy reaches no more than 0.462 of the optimum."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpubsm._objectives.base import Objective, name_items
from gpubsm._support.inputs import checked_count, checked_number
from gpubsm._support.types import Floats

# The four kinds of item, in the order of the rows. They are also the columns of a state.
_Z, _W, _X, _Y = range(4)
_N_KINDS = 4


class HardInstance(NamedTuple):
    """What `hard_instance` returns: the arguments of `solve` for the paper's hard instance.

    Attributes
    ----------
    objective : Objective
        The function. Its 2n + 3 items are labelled z1, z2, w, x1 to xn and y1 to yn, in that order.
    costs : ndarray
        The cost of each item.
    budget : float
        The budget, which is 1.

    Examples
    --------
    >>> from gpubsm import theory
    >>> objective, costs, budget = theory.hard_instance(n=5, epsilon=0.001)
    >>> objective.n_items, costs[:3].round(3), budget
    (13, array([0.461, 0.461, 0.078]), 1.0)
    """

    objective: Objective
    costs: Floats
    budget: float


class _Factors(NamedTuple):
    """For each state, the parts of f = 1 - x_left * (z_left + w_left * y_left)."""

    x_left: Any
    z_left: Any
    w_left: Any
    y_left: Any


class _Trap(Objective):
    """The function of the hard instance. A state counts the chosen items of each kind."""

    def __init__(self, n: int, epsilon: float, alpha: float) -> None:
        super().__init__(2 * n + 3)
        self.alpha = alpha
        self.discount = 1 / (1 + 2 * epsilon)  # It makes z and w a little less dense than X.
        self.x_rate = (1 - alpha) / n
        self.y_rate = (alpha / (1 - 2 * alpha) - 1) / n
        self.kinds = np.repeat([_Z, _W, _X, _Y], [2, 1, n, n])
        x_labels = [f"x{i}" for i in range(1, n + 1)]
        y_labels = [f"y{i}" for i in range(1, n + 1)]
        name_items(self, ["z1", "z2", "w", *x_labels, *y_labels])

    def empty_state(self) -> Any:
        return self.xp.zeros(_N_KINDS)

    def add(self, states: Any, items: Any) -> Any:
        is_of_kind = self.kinds[items][:, None] == self.xp.arange(_N_KINDS)
        return states + is_of_kind

    def marginal_gains(self, states: Any, items: Any) -> Any:
        x_left, z_left, w_left, y_left = self._factors(states)
        z_gain = x_left * self.alpha * self.discount
        w_gain = x_left * y_left * (1 - 2 * self.alpha) * self.discount
        x_gain = x_left * (z_left + w_left * y_left) * self.x_rate
        y_gain = x_left * w_left * y_left * self.y_rate
        gain_by_kind = self.xp.stack([z_gain, w_gain, x_gain, y_gain], axis=1)
        state_rows = self.xp.arange(len(states))[:, None]
        return gain_by_kind[state_rows, self.kinds[items]]

    def state_values(self, states: Any) -> Any:
        x_left, z_left, w_left, y_left = self._factors(states)
        return 1 - x_left * (z_left + w_left * y_left)

    def _factors(self, states: Any) -> _Factors:
        return _Factors(
            x_left=(1 - self.x_rate) ** states[:, _X],
            z_left=self.alpha * (2 - states[:, _Z] * self.discount),
            w_left=(1 - 2 * self.alpha) * (1 - states[:, _W] * self.discount),
            y_left=(1 - self.y_rate) ** states[:, _Y],
        )


def hard_instance(n: int, epsilon: float, alpha: float = 0.461) -> HardInstance:
    """Build the instance which shows that Greedy's ratio is at most 0.462.

    The items are z1, z2, w and two sets X and Y of n items each. The optimum is {z1, z2, w}, but
    with a large `n` and a small `epsilon`, Greedy takes X and Y. With a for alpha, e for epsilon,
    and z, w, x and y for the numbers of chosen items of each kind::

        f = 1 - (1 - (1 - a) / n)^x * (
            a (2 - z / (1 + 2e))
            + (1 - 2a) (1 - w / (1 + 2e)) (1 - (a / (1 - 2a) - 1) / n)^y
        )

    The budget is 1. Each z costs a, w costs 1 - 2a, an item of X costs (1 - a)(1 + e) / n, and one
    of Y costs (3a - 1)(1 + 1.5e) / n.

    Parameters
    ----------
    n : int
        The size of X and of Y. It must be at least alpha / (1 - 2 alpha) - 1, which is 5 for the
        default `alpha`, or f would not be monotone.
    epsilon : float
        A small number above 0, which tips Greedy's choices toward X and Y.
    alpha : float, default 0.461
        The cost of z1 and of z2, between 1/3 and 0.49.

    Returns
    -------
    HardInstance
        The objective, the costs and the budget.

    Raises
    ------
    ValueError
        If an argument is out of range.

    References
    ----------
    M. Feldman, Z. Nutov and E. Shoham, "Practical budgeted submodular maximization", the upper
    bound of Theorem 3.

    Examples
    --------
    >>> import gpubsm
    >>> from gpubsm import theory
    >>> f, costs, budget = theory.hard_instance(n=50, epsilon=0.0001)
    >>> greedy = gpubsm.solve(f, budget, costs, algorithm="greedy")
    >>> round(greedy.value / f.value(["z1", "z2", "w"]), 2)
    0.46
    """
    n = checked_count(n, "n", 1)
    epsilon = checked_number(epsilon, "epsilon")
    if not 1 / 3 < alpha < 0.49:
        raise ValueError(f"alpha is {alpha!r}; pass a number between 1/3 and 0.49")
    least_n = alpha / (1 - 2 * alpha) - 1
    if n < least_n:
        raise ValueError(f"n is {n}; for a monotone objective pass at least {math.ceil(least_n)}")
    z_cost = alpha
    w_cost = 1 - 2 * alpha
    x_cost = (1 - alpha) * (1 + epsilon) / n
    y_cost = (3 * alpha - 1) * (1 + 1.5 * epsilon) / n
    objective = _Trap(n, epsilon, alpha)
    costs = np.array([z_cost, w_cost, x_cost, y_cost])[objective.kinds]
    return HardInstance(objective=objective, costs=costs, budget=1.0)
