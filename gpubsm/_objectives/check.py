"""Look for counterexamples to what certificates assume of an objective."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from gpubsm._models.model import Model
from gpubsm._objectives.base import Objective, model_of
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import checked_count
from gpubsm._support.types import Ints

# A difference below this part of the values is put down to rounding, even in float64.
_LEAST_TOLERANCE = 1e-9

# The sets grow from sample to sample, so that the first counterexample is a small one. At this
# rate they can hold all the items after two thirds of the samples.
_SIZE_GROWTH = 1.5

FailureName = Literal["monotonicity", "submodularity", "agreement"]


@dataclass(frozen=True)
class ObjectiveCheck:
    """What `check_objective` found. It is true if nothing failed, and prints as its message.

    Attributes
    ----------
    message : str
        The counterexample in words, or the number of samples that passed.
    failure : {"monotonicity", "submodularity", "agreement"} or None
        What failed: adding `item` lowered the value, or added more to `larger` than to `smaller`,
        or changed the value by something else than its gain. None if nothing did.
    item : int or None
        The item whose addition to `smaller` or `larger` shows the failure.
    smaller : tuple of int
        The smaller set of the counterexample.
    larger : tuple of int
        A superset of `smaller`.

    Examples
    --------
    >>> import gpubsm
    >>> check = gpubsm.check_objective(gpubsm.SetFunction(lambda items: len(items) ** 2, 3))
    >>> bool(check), check.failure
    (False, 'submodularity')
    """

    message: str
    failure: FailureName | None = None
    item: int | None = None
    smaller: tuple[int, ...] = ()
    larger: tuple[int, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether no counterexample was found."""
        return self.failure is None

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return self.message


def check_objective(objective: Objective, *, samples: int = 200, seed: int = 0) -> ObjectiveCheck:
    """Test random sets for monotonicity, submodularity, and gains that agree with values.

    Guarantees and certificates rest on these three. Each sample draws a set T, a subset S of it
    and an item i outside T, and checks, up to rounding, that

        f(S + i) - f(S) >= f(T + i) - f(T) >= 0

    and that the objective's own gains equal these differences. Passing is evidence, not proof.

    Parameters
    ----------
    objective : Objective
        The objective to test, usually a `SetFunction` or your own subclass.
    samples : int, default 200
        The number of samples. Each takes four values and two gains.
    seed : int, default 0
        The seed of the random sets.

    Returns
    -------
    ObjectiveCheck
        The first counterexample, or a true result if there was none.

    Examples
    --------
    >>> import gpubsm
    >>> gpubsm.check_objective(gpubsm.SetFunction(lambda items: len(items) ** 0.5, 5))
    no counterexample in 200 samples
    """
    random = np.random.default_rng(checked_count(seed, "seed"))
    samples = checked_count(samples, "samples", 1)
    n_items = objective.n_items
    model = model_of(objective).prepared(Clock(), 0)
    passed = ObjectiveCheck(message=f"no counterexample in {samples} samples")
    if n_items == 0:
        return passed

    for sample in range(samples):
        exponent = min(1.0, _SIZE_GROWTH * (sample + 1) / samples)
        most_items = min(n_items, 1 + int(n_items**exponent))
        item, smaller, larger = _draw(random, n_items, most_items)
        failure = _find_failure(model, item, smaller, larger)
        if failure is not None:
            return ObjectiveCheck(
                message=f"{failure.name} fails: {failure.evidence}",
                failure=failure.name,
                item=item,
                smaller=tuple(smaller.tolist()),
                larger=tuple(larger.tolist()),
            )
    return passed


def _draw(random: np.random.Generator, n_items: int, most_items: int) -> tuple[int, Ints, Ints]:
    """Return a random item, a sorted set without it, and a sorted superset without it."""
    n_drawn = random.integers(1, most_items + 1)
    drawn = random.choice(n_items, n_drawn, replace=False)
    item = int(drawn[0])
    larger = drawn[1:]
    n_smaller = random.integers(max(1, len(larger)))
    return item, np.sort(larger[:n_smaller]), np.sort(larger)


class _Failure(NamedTuple):
    """A property that does not hold, and the figures that show it."""

    name: FailureName
    evidence: str


def _find_failure(model: Model, item: int, smaller: Ints, larger: Ints) -> _Failure | None:
    """Add the item to both sets, and return the first property that this violates."""
    rises = []
    tolerance = 0.0
    for items in (smaller, larger):
        before = model.value(items)
        after = model.value(np.sort(np.append(items, item)))
        rise = after - before
        gain = float(model.gains(items, np.array([item]))[0])

        # A `SetFunction` learns its precision from its calls, so this is read after them.
        relative_error = max(_LEAST_TOLERANCE, model.estimates.error.base)
        tolerance = max(tolerance, relative_error * max(abs(before), abs(after)))

        adding = f"adding item {item} to {items.tolist()}"
        if after < before - tolerance:
            evidence = f"{adding} lowers the value from {before:.9g} to {after:.9g}"
            return _Failure(name="monotonicity", evidence=evidence)
        if abs(rise - gain) > tolerance:
            evidence = f"{adding} adds {rise:.9g}, but its gain is {gain:.9g}"
            return _Failure(name="agreement", evidence=evidence)
        rises.append(rise)

    rise_of_smaller, rise_of_larger = rises
    if rise_of_larger > rise_of_smaller + tolerance:
        evidence = (
            f"item {item} adds {rise_of_smaller:.9g} to {smaller.tolist()}, but "
            f"{rise_of_larger:.9g} to its superset {larger.tolist()}"
        )
        return _Failure(name="submodularity", evidence=evidence)
    return None
