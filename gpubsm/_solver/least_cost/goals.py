"""What a caller of `cheapest` asks for, turned into the least merit that meets it."""

import math
from dataclasses import dataclass

import numpy as np

from gpubsm._models.facility import FacilityModel, FacilityScore
from gpubsm._models.model import Model
from gpubsm._models.scores import Score
from gpubsm._problem.problem import Problem
from gpubsm._solver.result import grouped
from gpubsm._support.clock import Clock
from gpubsm._support.types import Ints

_TIE = 1e-12  # A value this near the goal, relatively, reaches it.
_WHOLE_TIE = 1e-3  # The most that a tie is worth where all values are whole numbers.
_OFFSET_ROUNDING = 2e-15  # Of a distance problem's constant, which a value is counted from.
_VALUING_PART = 0.2  # Of a time limit, for finding what all items together are worth.


@dataclass(frozen=True)
class Wish:
    """At most one of these is set. With none, the goal is all that the items are worth."""

    share: float | None = None
    value: float | None = None
    distance: float | None = None  # A total distance, in a distance problem.


@dataclass(frozen=True)
class Threshold:
    value: float  # The goal as a value.
    net_value: float  # The least merit that reaches it, a tie included.
    most: float  # No set of allowed items is worth more.


def threshold_of(wish: Wish, model: Model, problem: Problem, clock: Clock) -> Threshold:
    """Where there is no time to value all items, a goal out of reach comes to light later."""
    allowed = np.union1d(problem.include, problem.candidates)
    hurried = clock.limited and model.ceiling < math.inf
    hurried = hurried and model.seconds_to_score(len(allowed)) > _VALUING_PART * clock.remaining
    if wish.distance is not None:
        assert isinstance(model, FacilityModel)
        return _of_distance(wish.distance, model, allowed, hurried)
    if wish.value is None:
        most = model.value_of_many(allowed) if hurried else model.value(allowed)
        return of_value(most if wish.share is None else most * wish.share, model, most)
    if hurried:
        return of_value(wish.value, model, model.ceiling)
    everything = model.score(allowed)
    if wish.value * (1 - _TIE) > everything.value:
        raise out_of_reach(wish, everything)
    return of_value(wish.value, model, everything.value)


def of_value(value: float, model: Model, most: float) -> Threshold:
    tie = max(_TIE * value, _OFFSET_ROUNDING * model.offset)
    return Threshold(value=value, net_value=_less_tie(value - model.offset, tie, model), most=most)


def out_of_reach(wish: Wish, everything: Score) -> ValueError:
    if wish.distance is not None:
        assert isinstance(everything, FacilityScore)
        return ValueError(
            f"a total distance of {grouped(wish.distance)} is out of reach, as all allowed sites "
            f"together leave {grouped(everything.total_distance)}; ask for at least that"
        )
    return ValueError(
        f"a value of {grouped(wish.value or 0)} is out of reach, as all allowed items together are "
        f"worth {grouped(everything.value)}; ask for at most that, or for a share of it"
    )


def _of_distance(distance: float, model: FacilityModel, allowed: Ints, hurried: bool) -> Threshold:
    """The sites must also reach all the weight that the allowed ones can."""
    most = model.ceiling
    unreachable = 0.0
    if not (hurried and model.matrix.computed):
        everything = model.score(allowed)
        if distance * (1 + _TIE) < everything.total_distance:
            raise out_of_reach(Wish(distance=distance), everything)
        most = everything.value
        if everything.unreached and not model.penalized:
            unreachable = -everything.net_value - everything.total_distance
    # No real total exceeds half of this, and the other half keeps a further target in reach.
    net_value = -unreachable - min(distance, model.least_unreached / 2)
    least = _less_tie(net_value, _TIE * abs(net_value), model)
    return Threshold(value=max(0.0, net_value + model.offset), net_value=least, most=most)


def _less_tie(net_value: float, tie: float, model: Model) -> float:
    if model.whole and abs(net_value) + model.offset < 2**52:
        return float(math.ceil(net_value - min(tie, _WHOLE_TIE)))
    return net_value - tie
