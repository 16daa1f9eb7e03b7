"""Look for counterexamples to what certificates assume of an objective."""

from dataclasses import dataclass

import numpy as np

from gpubsm._models.model import Model
from gpubsm._objectives.base import Objective, model_of
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import checked_count
from gpubsm._support.types import Ints


@dataclass(frozen=True)
class ObjectiveCheck:
    """True if nothing failed.

    Otherwise `failure` is "monotonicity", "submodularity" or "agreement", shown by adding `item` to
    the set `smaller` or to its superset `larger`.
    """

    message: str
    failure: str | None = None
    item: int | None = None
    smaller: tuple[int, ...] = ()
    larger: tuple[int, ...] = ()

    @property
    def ok(self) -> bool:
        return self.failure is None

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return self.message


def check_objective(objective: Objective, *, samples: int = 200, seed: int = 0) -> ObjectiveCheck:
    """Test random sets for monotonicity, submodularity, and gains that agree with values.

    Passing is evidence, not proof. A sample takes four values and two gains.
    """
    random = np.random.default_rng(checked_count(seed, "seed"))
    samples, n_items = checked_count(samples, "samples", 1), objective.n_items
    model = model_of(objective).prepared(Clock(), 0)
    for sample in range(samples if n_items else 0):
        # Sizes grow, so that the first counterexample is a small one.
        most = min(n_items, 1 + int(n_items ** min(1.0, 1.5 * (sample + 1) / samples)))
        order = random.choice(n_items, random.integers(1, most + 1), replace=False)
        item, larger = int(order[0]), order[1:]
        smaller = larger[: random.integers(max(1, len(larger)))]
        if found := _failure(model, item, np.sort(smaller), np.sort(larger)):
            sets = tuple(sorted(smaller.tolist())), tuple(sorted(larger.tolist()))
            return ObjectiveCheck(f"{found[0]} fails: {found[1]}", found[0], item, *sets)
    return ObjectiveCheck(f"no counterexample in {samples} samples")


def _failure(model: Model, item: int, smaller: Ints, larger: Ints) -> tuple[str, str] | None:
    rises, tolerance = [], 0.0
    for items in smaller, larger:
        before, after = (model.value(items), model.value(np.sort(np.append(items, item))))
        gain = float(model.gains(items, np.array([item]))[0])
        tolerance = max(
            tolerance, max(1e-9, model.estimates.error.base) * max(abs(before), abs(after))
        )
        adding = f"adding item {item} to {items.tolist()}"
        if after < before - tolerance:
            return "monotonicity", f"{adding} lowers the value from {before:.9g} to {after:.9g}"
        if abs(after - before - gain) > tolerance:
            return "agreement", f"{adding} adds {after - before:.9g}, but its gain is {gain:.9g}"
        rises.append(after - before)
    if rises[1] > rises[0] + tolerance:
        return "submodularity", (
            f"item {item} adds {rises[0]:.9g} to {smaller.tolist()}, but {rises[1]:.9g} to its "
            f"superset {larger.tolist()}"
        )
    return None
