"""The convex bound for an objective with log-determinants in it.

Its value at a fractional set is concave, and its slopes there are an overestimate's gains. So
mirror ascent looks for the fractional set whose overestimate is tightest. Each step gives a bound.
"""

import math

import numpy as np

from gpubsm._models.cholesky import CholeskyModel
from gpubsm._models.feature_determinant import FeatureDeterminantModel
from gpubsm._models.mixture import MixtureModel
from gpubsm._problem.effort import WORK_PER_SECOND
from gpubsm._problem.state import Overestimate
from gpubsm._search.bound.charges import tighten_within_limits
from gpubsm._search.bound.determinant_tangents import (
    FeatureTangents,
    KernelTangents,
    Tangents,
    dimension_for,
    step_work,
)
from gpubsm._search.bound.fractional_set import FractionalSet
from gpubsm._search.stage import Search, Stage
from gpubsm._support.threads import one_blas_thread
from gpubsm._support.tolerances import SUM_ROUNDING
from gpubsm._support.types import NO_ITEMS, Floats, Ints

_STAGES = 4  # Its work, in stages.
_STAGES_IF_ENDLESS = 20
_TIME_PART = 0.4  # Of the time left under a limit.
_LEAST_STEPS = 10  # With fewer it would not get near its best.
_MOST_STEPS = 300
_COPIES = 5  # Of the matrix of a step, in memory.

# It gives up unless so many times the fall of its recent steps would make it the best bound.
_RECENT_STEPS = 5
_HOPED_FALLS = 4
# It ends once so many steps in a row have not closed this part of its gap.
_PATIENCE = 15
_PROGRESS = 0.005


class BoundDeterminant(Stage):
    """Tighten the bound of log-determinants, if enough steps are affordable."""

    def supports(self, search: Search) -> bool:
        state = search.state
        if not (search.greedy_finished and state.model.trusted and _determinants(search)):
            return False
        return search.is_open and state.sound and _affordable_steps(search) >= _LEAST_STEPS

    def run(self, search: Search) -> None:
        search.clock.begin("bound")
        with search.clock.share(_TIME_PART), one_blas_thread, np.errstate(all="ignore"):
            _Ascent(search).run(min(_affordable_steps(search), _MOST_STEPS))
        search.clock.check()


class _Ascent:
    """Works on the candidates and the included items together, since tangents need both."""

    def __init__(self, search: Search) -> None:
        problem = search.problem
        self.search = search
        self.state = search.state
        self.items = np.union1d(problem.candidates, problem.include)
        self.is_candidate = np.isin(self.items, problem.candidates)
        self.tangents = [
            (factor, _tangents_of(model, self.items, search))
            for factor, model in _determinants(search)
        ]
        self.others = _overestimate_of_others(search)

    def run(self, n_steps: int) -> None:
        state = self.state
        fractional = FractionalSet(state.problem, state.items)
        best: Overestimate | None = None
        lowest_bounds = [math.inf]  # After each step.
        for step in range(n_steps):
            self.search.clock.check(step / n_steps)
            overestimate = self._overestimate_at(fractional.shares)
            if overestimate is None:
                break
            charged = state.charged(overestimate, fractional.multipliers)
            bound = state.tighten_by_overestimate(charged).net_bound
            if bound < lowest_bounds[-1]:
                best = overestimate
            lowest_bounds.append(min(bound, lowest_bounds[-1]))
            if state.satisfied or not self._is_worth_going_on(lowest_bounds):
                break
            fractional.ascend(overestimate.gains)
        if best and state.problem.limits and not state.satisfied:
            tighten_within_limits(state, [best, *self.search.greedy_context().overestimates])

    def _is_worth_going_on(self, lowest_bounds: list[float]) -> bool:
        """Say whether its bound still falls, and may yet get below that of the other methods."""
        lowest = lowest_bounds[-1]
        recent_fall = lowest_bounds[-_RECENT_STEPS:][0] - lowest
        if lowest - _HOPED_FALLS * recent_fall > self.state.net_bound:
            return False
        fall = lowest_bounds[-_PATIENCE:][0] - lowest
        return fall > _PROGRESS * (lowest - self.state.net_value)

    def _overestimate_at(self, shares: Floats) -> Overestimate | None:
        """Return that of the whole objective, or None if the kernel is too badly conditioned."""
        all_shares = np.ones(len(self.items))
        all_shares[self.is_candidate] = shares
        constant = self.others.constant
        gains = self.others.gains.copy()
        size = constant + float(gains.sum())
        for factor, tangents in self.tangents:
            try:
                own = tangents.at(all_shares)
            except np.linalg.LinAlgError:
                return None
            constant += factor * (own.constant + float(own.gains[~self.is_candidate].sum()))
            gains += factor * own.gains[self.is_candidate]
            size += factor * (abs(own.constant) + float(np.abs(own.gains).sum()))
        if not math.isfinite(size):
            return None
        # The terms can cancel, and a set's computed value can be above its true one.
        context = self.search.greedy_context()
        rounding = SUM_ROUNDING * size + context.error * self.state.upper_bound
        return Overestimate(constant=constant + rounding + 2 * context.absolute_error, gains=gains)


def _determinants(search: Search) -> list[tuple[float, CholeskyModel]]:
    terms = search.state.model.terms
    return [(factor, part) for factor, part in terms if factor and isinstance(part, CholeskyModel)]


def _feature_dimension(model: CholeskyModel, search: Search) -> int | None:
    return dimension_for(model, len(search.state.score.items))


def _tangents_of(model: CholeskyModel, items: Ints, search: Search) -> Tangents:
    if isinstance(model, FeatureDeterminantModel) and _feature_dimension(model, search):
        return FeatureTangents(model, items)
    return KernelTangents(model, items, search.clock)


def _affordable_steps(search: Search) -> int:
    n_items = len(search.problem.candidates) + len(search.problem.include)
    dimensions = [_feature_dimension(one, search) or n_items for _, one in _determinants(search)]
    if _COPIES * 8 * n_items * sum(dimensions) > search.options.memory:
        return 0
    is_endless = search.options.algorithm == "exact" or search.clock.limited
    work = search.full_work * (_STAGES_IF_ENDLESS if is_endless else _STAGES)
    work = min(work, _TIME_PART * search.clock.remaining * WORK_PER_SECOND)
    return int(work / sum(step_work(dimension, n_items) for dimension in dimensions))


def _overestimate_of_others(search: Search) -> Overestimate:
    """Bound a mixture's other terms by their gains at the start or at the best set."""
    state = search.state
    problem = search.problem
    terms = [term for term in state.model.terms if not isinstance(term[1], CholeskyModel)]
    if not terms:
        return Overestimate(constant=0.0, gains=np.zeros(len(problem.candidates)))
    others = MixtureModel(terms)
    widening = 1 + search.greedy_context().error
    overestimates = []
    for items in NO_ITEMS, state.items:
        given = np.sort(state.with_included(items))
        gains = np.maximum(others.gains(given, problem.candidates), 0)
        gains[np.isin(problem.candidates, items)] = 0
        constant = others.value(given) * widening
        overestimates.append(Overestimate(constant=constant, gains=gains * widening))

    def bound_of(one: Overestimate) -> float:
        return (
            one.constant + problem.candidate_knapsack.maximize(one.gains, problem.budget_left).value
        )

    return min(overestimates, key=bound_of)
