"""Turn the best set and the best bound of one budget into a `Result`."""

import math
from typing import NamedTuple

import numpy as np

from gpubsm._models.facility import FacilityScore
from gpubsm._models.model import Model
from gpubsm._problem.problem import Problem
from gpubsm._problem.state import SearchState
from gpubsm._search.filling import kept_items
from gpubsm._search.stage import Search
from gpubsm._solver.maps import scene_of
from gpubsm._solver.notes import missing_proof, nothing_affordable, unbuilt_graph
from gpubsm._solver.result import Result, Stats
from gpubsm._solver.uses import reports_on
from gpubsm._support.machine import warn_caller
from gpubsm._support.tolerances import (
    LEAST_VALUE,
    MOST_VALUE,
    USER_ERROR_FACTOR,
    USER_VALUE_ROUNDING,
    WIDEST_TIE,
)
from gpubsm._support.types import NO_ITEMS, Floats, Ints


class BudgetLine(NamedTuple):
    """A bound on every set of one budget's candidates, as a linear function of the set's cost."""

    cost: float
    net_bound: float  # At that cost.
    price: float  # What it rises by for each unit of cost.


class Answer(NamedTuple):
    """A result, with the figures that a distance problem's constant would blur in it."""

    result: Result
    net_value: float
    net_bound: float  # Infinite where the certificate is withheld.
    line: BudgetLine | None


class _Certificate(NamedTuple):
    """A set's figures and their bounds, in the user's terms."""

    value: float
    upper_bound: float
    proven: bool
    total_distance: float | None = None
    distance_bound: float | None = None
    unreached: float | None = None


def answer_of(search: Search, model: Model) -> Answer:
    """Report a search in the terms of the user's model.

    A tie may make the status "optimal", but every bound is reported as it was proven.
    """
    state = search.state
    problem = search.problem
    score = state.score
    if model.distance:
        if state.model.ceiling != model.ceiling:  # A shorter reach changes the value and gains.
            score = model.score(score.items)
        assert isinstance(score, FacilityScore)
        certificate = _of_distance(state, score)
    else:
        certificate = _of_value(state)

    selected = score.items
    gains = score.gains
    status = "finished" if search.finished else search.clock.status or "time-limit"
    fault = _fault(search, model, gains)
    if fault is None:
        selected, gains = _without_useless(selected, gains, problem, model)
        bound = certificate.upper_bound
        net_bound = state.net_bound + model.input_error
        ratio = certificate.value / bound if certificate.value else float(certificate.proven)
        guarantee = state.guarantee
        if certificate.proven:
            status = "optimal"
    else:
        advice = "" if model.trusted else "; gpubsm.check_objective looks for a counterexample"
        warn_caller(f"the objective is {fault}. The certificate and guarantee are withheld{advice}")
        bound = math.inf
        net_bound = math.inf
        ratio = 0.0
        guarantee = 0.0

    notes = nothing_affordable(problem) + unbuilt_graph(model)
    if fault is None and not state.satisfied:
        notes += missing_proof(search.options.algorithm == "quick", search.tally.unproven)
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
        backend=search.engine.backend_name(problem, search.tally.compiled),
        stats=Stats(
            evaluations=sum(backend.evaluations for backend in set(search.engine.used)),
            guesses_run=search.tally.guesses_run,
            guesses_skipped=search.tally.guesses_skipped,
            seconds=search.clock.seconds,
        ),
        _budget=float(problem.budget),
        _costs=costs,
        _coordinates=model.coordinates,
        total_distance=certificate.total_distance,
        distance_bound=certificate.distance_bound,
        unreached=certificate.unreached,
        _scene=scene_of(model, selected),
        _filled=int(np.isin(selected, search.filled).sum()),
        _constraints=reports_on(problem, selected),
        _notes=notes,
    )
    line = _budget_line(state) if fault is None else None
    return Answer(result=result, net_value=state.net_value, net_bound=net_bound, line=line)


def _budget_line(state: SearchState) -> BudgetLine | None:
    """Return the state's linear bound in the user's costs, if it rises with them."""
    problem = state.problem
    linear = state.linear
    if linear is None or not linear.packing.price > 0:
        return None
    included_cost = problem.cost_of(problem.include)
    with np.errstate(over="ignore"):
        price = float(np.ldexp(linear.packing.price, problem.cost_scale))
    if not LEAST_VALUE < price < MOST_VALUE:
        return None
    return BudgetLine(
        cost=included_cost + math.ldexp(problem.budget_left, -problem.cost_scale),
        net_bound=linear.net_bound + state.model.input_error,
        price=price,
    )


def _of_value(state: SearchState) -> _Certificate:
    input_error = state.model.input_error
    return _Certificate(
        value=state.value,
        upper_bound=max(state.value, state.upper_bound) + input_error,
        proven=state.optimal and input_error <= WIDEST_TIE * abs(state.value),
    )


def _of_distance(state: SearchState, score: FacilityScore) -> _Certificate:
    distance = score.total_distance
    gap = max(0.0, state.net_bound - state.net_value)
    proven = state.optimal
    least = -state.net_bound if gap else distance
    if -state.net_value >= score.model.least_unreached:  # That counts targets without a route.
        least = distance - gap if gap < distance else 0.0
        if distance and not state.whole:
            proven = proven and gap <= WIDEST_TIE * distance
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
    """Drop the items that add nothing and meet no need, which a guess or a repair can leave."""
    useful = kept_items(selected, ~(gains > 0), problem)
    if model.distance and not useful.any():  # Any site is nearer than none.
        useful[:1] = True
    return selected[useful], gains[useful]


def _fault(search: Search, model: Model, gains: Floats) -> str | None:
    """Return the evidence that the objective is not monotone and submodular, if there is any."""
    for backend in search.engine.used:
        if backend.fault:
            return backend.fault
    if model.doubt or model.trusted:
        return model.doubt
    return _inconsistency(search.state, float(gains.sum()))


def _inconsistency(state: SearchState, total_gain: float) -> str | None:
    model = state.model
    value = state.value
    error = USER_ERROR_FACTOR * model.estimates.error.at(len(state.items))
    tolerance = max(USER_VALUE_ROUNDING, error) * (abs(value) + abs(total_gain))
    rise = value - model.value(NO_ITEMS)
    if value < -tolerance:
        return f"negative ({value:g}), so ratios mean nothing"
    if abs(rise - total_gain) > tolerance:
        return f"inconsistent: the gains add up to {total_gain:g}, but the value rose by {rise:g}"
    if value > state.upper_bound + tolerance:
        return f"not submodular: a set is worth {value:g}, above the bound {state.upper_bound:g}"
    return None
