"""The instance on which Greedy reaches no more than 0.462 of the optimum."""

from typing import Any, NamedTuple

import numpy as np

from gpubsm._objectives.base import Objective, name_items
from gpubsm._support.inputs import checked_count, checked_number
from gpubsm._support.types import Floats


class HardInstance(NamedTuple):
    """The items are z1, z2, w, then X, then Y."""

    objective: Objective
    costs: Floats
    budget: float


class _Trap(Objective):
    """A state counts the chosen items of each kind: z, w, x and y."""

    def __init__(self, n: int, epsilon: float, alpha: float) -> None:
        super().__init__(2 * n + 3)
        self.alpha, self.share = alpha, 1 / (1 + 2 * epsilon)
        self.x_rate, self.y_rate = (1 - alpha) / n, (alpha / (1 - 2 * alpha) - 1) / n
        self.kinds = np.repeat(np.arange(4), [2, 1, n, n])
        name_items(self, ["z1", "z2", "w", *(f"{kind}{i + 1}" for kind in "xy" for i in range(n))])

    def empty_state(self) -> Any:
        return self.xp.zeros(4)

    def add(self, states: Any, items: Any) -> Any:
        return states + (self.kinds[items][:, None] == self.xp.arange(4))

    def marginal_gains(self, states: Any, items: Any) -> Any:
        left, z_part, w_part, y_left = self._parts(states)
        by_kind = [
            left * self.alpha * self.share,
            left * y_left * (1 - 2 * self.alpha) * self.share,
            left * (z_part + w_part * y_left) * self.x_rate,
            left * w_part * y_left * self.y_rate,
        ]
        return self.xp.stack(by_kind, axis=1)[
            self.xp.arange(len(states))[:, None], self.kinds[items]
        ]

    def state_values(self, states: Any) -> Any:
        left, z_part, w_part, y_left = self._parts(states)
        return 1 - left * (z_part + w_part * y_left)

    def _parts(self, states: Any) -> tuple[Any, Any, Any, Any]:
        return (
            (1 - self.x_rate) ** states[:, 2],
            self.alpha * (2 - states[:, 0] * self.share),
            (1 - 2 * self.alpha) * (1 - states[:, 1] * self.share),
            (1 - self.y_rate) ** states[:, 3],
        )


def hard_instance(n: int, epsilon: float, alpha: float = 0.461) -> HardInstance:
    """The optimum is {z1, z2, w}. With a large `n` and a small `epsilon`, Greedy takes X and Y."""
    n, epsilon = checked_count(n, "n", 1), checked_number(epsilon, "epsilon")
    if not 1 / 3 < alpha < 0.49:
        raise ValueError(f"alpha is {alpha!r}; pass a number between 1/3 and 0.49")
    if n < (least := alpha / (1 - 2 * alpha) - 1):
        raise ValueError(f"n is {n}; for a monotone objective pass at least {int(np.ceil(least))}")
    x_cost, y_cost = (1 - alpha) * (1 + epsilon) / n, (3 * alpha - 1) * (1 + 1.5 * epsilon) / n
    costs = np.repeat([alpha, 1 - 2 * alpha, x_cost, y_cost], [2, 1, n, n])
    return HardInstance(_Trap(n, epsilon, alpha), costs, 1.0)
