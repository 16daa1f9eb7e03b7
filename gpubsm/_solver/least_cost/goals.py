"""What a caller of `cheapest` asks for, turned into the least net value that meets it."""

import math
from dataclasses import dataclass

from gpubsm._models.column_sum import column_sum
from gpubsm._models.facility import FacilityModel, FacilityScore
from gpubsm._models.model import Model
from gpubsm._models.scores import Score
from gpubsm._problem.problem import Problem
from gpubsm._solver.formatting import grouped
from gpubsm._support.clock import Clock
from gpubsm._support.tolerances import EXACT_INTEGERS, GOAL_TIE, OFFSET_ROUNDING, WHOLE_GOAL_TIE
from gpubsm._support.types import Ints

_VALUING_PART = 0.2  # Of a time limit, for finding what all items together are worth.
_SLOW_SECONDS = 10.0  # An estimate above this is not spent on it, where the goal is known without.


@dataclass(frozen=True)
class Wish:
    """At most one of these is set. With none, the goal is all that the items are worth."""

    share: float | None = None
    value: float | None = None
    distance: float | None = None  # A total distance, in a distance problem.


@dataclass(frozen=True)
class Threshold:
    """A wish as figures of the objective."""

    value: float  # The goal as a value.
    net_value: float  # The least net value that reaches it, a tie included.
    most: float  # No set of allowed items is worth more.
    # It asks for all that the allowed items are worth. A large constant can hide that in `value`.
    is_everything: bool


def threshold_of(wish: Wish, model: Model, problem: Problem, clock: Clock) -> Threshold:
    """Work out the goal. Without time to value all items, one out of reach shows only later."""
    allowed = problem.allowed
    hurried = clock.limited and model.ceiling < math.inf
    hurried = hurried and model.seconds_to_score(len(allowed)) > _VALUING_PART * clock.remaining
    if wish.distance is not None:
        assert isinstance(model, FacilityModel)
        return _of_distance(wish.distance, model, allowed, hurried)
    if wish.value is None:
        is_partial = wish.share is not None and wish.share < 1  # So no set has to tie with it.
        most = model.value_of_many(allowed) if hurried or is_partial else model.value(allowed)
        return of_value(most if wish.share is None else most * wish.share, model, most)
    # A determinant of all the items can take far longer than the search.
    is_slow = not column_sum(model) and model.seconds_to_score(len(allowed)) > _SLOW_SECONDS
    if hurried or (is_slow and model.ceiling < math.inf):
        return of_value(wish.value, model, model.ceiling)
    if any(matrix.computed for matrix in model.matrices):  # Then this can spare a pass.
        most = model.value_of_many(allowed)
        if wish.value < most:
            return of_value(wish.value, model, most)
    everything = model.score(allowed)
    if wish.value * (1 - GOAL_TIE) > everything.value:
        raise out_of_reach(wish, everything)
    return of_value(wish.value, model, everything.value)


def of_value(value: float, model: Model, most: float) -> Threshold:
    """Return the goal for a value, where no set is worth more than `most`."""
    tie = max(GOAL_TIE * value, OFFSET_ROUNDING * model.offset)
    least = _less_tie(value - model.offset, tie, model)
    return Threshold(value=value, net_value=least, most=most, is_everything=value >= most)


def out_of_reach(wish: Wish, everything: Score) -> ValueError:
    """Return the error for a goal that all allowed items together miss."""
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
    """Return the goal for a distance. Its sites must also reach all that the allowed ones can."""
    most = model.ceiling
    unreachable = 0.0
    least_distance = 0.0
    if not (hurried and model.matrix.computed):
        everything = model.score(allowed)
        if distance * (1 + GOAL_TIE) < everything.total_distance:
            raise out_of_reach(Wish(distance=distance), everything)
        most = everything.value
        least_distance = everything.total_distance
        if everything.unreached and not model.penalized:
            unreachable = -everything.net_value - everything.total_distance
    # No real total exceeds half of this, and the other half keeps a further target in reach.
    net_value = -unreachable - min(distance, model.least_unreached / 2)
    least = _less_tie(net_value, GOAL_TIE * abs(net_value), model)
    return Threshold(
        value=max(0.0, net_value + model.offset),
        net_value=least,
        most=most,
        is_everything=distance <= least_distance,
    )


def _less_tie(net_value: float, tie: float, model: Model) -> float:
    if model.whole and abs(net_value) + model.offset < EXACT_INTEGERS:
        return float(math.ceil(net_value - min(tie, WHOLE_GOAL_TIE)))
    return net_value - tie
