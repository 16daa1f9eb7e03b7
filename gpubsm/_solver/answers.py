"""Turn the best set and the best bound of one budget into a `Result`."""

import math
from typing import NamedTuple

import numpy as np

from gpubsm._models.facility import FacilityScore
from gpubsm._models.model import Model
from gpubsm._problem.problem import Problem
from gpubsm._problem.state import Incumbent
from gpubsm._search.filling import useful_items
from gpubsm._solver.engine import Attempt, Engine
from gpubsm._solver.maps import scene_of
from gpubsm._solver.notes import nothing_affordable, unbuilt_graph
from gpubsm._solver.result import Result, Stats
from gpubsm._support.machine import warn_caller
from gpubsm._support.types import NO_ITEMS, Floats, Ints

# A tie is relative to the merit, and an input's rounding to the total weight. Either can be large
# beside the figure that the user reads. "optimal" is said only while it stays below this part.
_WIDEST_TIE = 1e-6


class Answer(NamedTuple):
    """A result, with the figures that a distance problem's constant would blur in it."""

    result: Result
    net_value: float
    net_bound: float  # Infinite where the certificate is withheld.


class _Certificate(NamedTuple):
    value: float
    upper_bound: float
    proven: bool
    total_distance: float | None = None
    distance_bound: float | None = None
    unreached: float | None = None


def answer_of(attempt: Attempt, engine: Engine) -> Answer:
    """A tie may make the status "optimal", but every bound is reported as it was proven."""
    best = attempt.best
    model = engine.model.at_hand()
    backends = engine.used
    problem = best.problem
    selected = best.score.items
    gains = best.score.gains
    if model.distance:
        # The search may have shortened the reach, which changes the value and the gains.
        score = best.score if best.model.ceiling == model.ceiling else model.score(selected)
        assert isinstance(score, FacilityScore)
        gains = score.gains
        certificate = _of_distance(best, score)
    else:
        certificate = _of_value(best)

    status = "finished" if attempt.finished else engine.clock.status or "time-limit"
    fault = next((backend.fault for backend in backends if backend.fault), model.doubt)
    if fault is None and not model.trusted:
        fault = _inconsistency(best, float(gains.sum()))
    if fault is None:
        selected, gains = _without_useless(selected, gains, problem, model)
        bound = certificate.upper_bound
        guarantee = best.guarantee
        net_bound = best.net_bound + model.input_error
        ratio = certificate.value / bound if certificate.value else float(certificate.proven)
        status = "optimal" if certificate.proven else status
    else:
        advice = "" if model.trusted else "; gpubsm.check_objective looks for a counterexample"
        warn_caller(f"the objective is {fault}. The certificate and guarantee are withheld{advice}")
        bound = net_bound = math.inf
        ratio = guarantee = 0.0

    tally = attempt.context.tally if attempt.context else attempt.tally
    name = backends[-1].name if backends else "numpy"
    costs = problem.costs[selected].astype(np.float64)
    result = Result(
        selected=selected,
        gains=gains,
        labels=problem.labels_of(selected),
        value=certificate.value,
        cost=math.fsum(costs),
        upper_bound=bound,
        certified_ratio=ratio,
        guarantee=guarantee,
        status=status,
        backend="cpu" if name == "numpy" and tally.compiled else name,
        stats=Stats(
            evaluations=sum(backend.evaluations for backend in set(backends)),
            guesses_run=tally.guesses_run,
            guesses_skipped=tally.guesses_skipped,
            seconds=engine.clock.seconds,
        ),
        _budget=float(problem.budget),
        _costs=costs,
        _coordinates=model.coordinates,
        total_distance=certificate.total_distance,
        distance_bound=certificate.distance_bound,
        unreached=certificate.unreached,
        _scene=scene_of(model, selected),
        _filled=int(np.isin(selected, attempt.filled).sum()),
        _notes=nothing_affordable(problem) + unbuilt_graph(model),
    )
    return Answer(result, best.net_value, net_bound)


def _of_value(best: Incumbent) -> _Certificate:
    input_error = best.model.input_error
    return _Certificate(
        value=best.value,
        upper_bound=max(best.value, best.upper_bound) + input_error,
        proven=best.optimal and input_error <= _WIDEST_TIE * abs(best.value),
    )


def _of_distance(best: Incumbent, score: FacilityScore) -> _Certificate:
    distance = score.total_distance
    gap = max(0.0, best.net_bound - best.net_value)
    proven = best.optimal
    least = -best.net_bound if gap else distance
    if -best.net_value >= score.model.least_unreached:  # The merit counts targets without a route.
        least = distance - gap if gap < distance else 0.0
        if distance and not best.whole:
            proven = proven and gap <= _WIDEST_TIE * distance
    bound = score.value
    if gap:
        bound = max(bound + gap, math.nextafter(bound, math.inf))
    return _Certificate(
        value=score.value,
        upper_bound=bound,
        proven=proven,
        total_distance=distance,
        distance_bound=min(distance, max(0.0, least)),
        unreached=score.unreached,
    )


def _without_useless(
    selected: Ints, gains: Floats, problem: Problem, model: Model
) -> tuple[Ints, Floats]:
    """A guess or a repair can leave an item that adds nothing."""
    useful = useful_items(gains, problem)
    if model.distance and not useful.any():  # Any site is nearer than none.
        useful[:1] = True
    return selected[useful], gains[useful]


def _inconsistency(best: Incumbent, total_gain: float) -> str | None:
    model = best.model
    value = best.value
    tolerance = max(1e-8, 16 * model.estimates.error.at(len(best.items))) * (
        abs(value) + abs(total_gain)
    )
    rise = value - model.value(NO_ITEMS)
    if value < -tolerance:
        return f"negative ({value:g}), so ratios mean nothing"
    if abs(rise - total_gain) > tolerance:
        return f"inconsistent: the gains add up to {total_gain:g}, but the value rose by {rise:g}"
    if value > best.upper_bound + tolerance:
        return f"not submodular: a set is worth {value:g}, above the bound {best.upper_bound:g}"
    return None
