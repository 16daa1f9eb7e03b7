"""The rules that shrink a set cover keep its least cost."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import gpubsm
from gpubsm._objectives.base import model_of
from gpubsm._problem.problem import Problem
from gpubsm._search.reduce import presolve
from gpubsm._solver.least_cost.covers import as_full_cover
from gpubsm._support.clock import Clock


def least_cost(covers, costs):
    """That of covering every target that can be covered, by HiGHS."""
    rows = LinearConstraint(covers.T, lb=covers.any(axis=0))
    options = {"mip_rel_gap": 0}
    return milp(costs, constraints=rows, integrality=1, bounds=Bounds(0, 1), options=options).fun


def nearby(seed, n=40):
    """Neighbourhoods in the plane, which often lie within one another, and some repeated rows."""
    random = np.random.default_rng(seed)
    points = random.random((n, 2))
    covers = np.linalg.norm(points[:, None] - points, axis=2) < random.uniform(0.1, 0.35)
    covers[:4] = covers[4:8]
    costs = [np.ones(n), random.integers(0, 4, n), random.uniform(1, 1.5, n)][seed % 3]
    return covers, costs


def remainder_of(covers, costs):
    model = model_of(gpubsm.Coverage(covers))
    problem = Problem(model, None, costs, (), ())
    return presolve.presolved(as_full_cover(model, problem, Clock()), problem, Clock())


@pytest.mark.parametrize("work", [1e8, 1e3])
def test_the_rules_keep_the_least_cost(monkeypatch, work):
    monkeypatch.setattr(presolve, "_LEAST_WORK", work)
    monkeypatch.setattr(presolve, "_WORK_PER_ENTRY", 0)
    monkeypatch.setattr(presolve, "_ROUND_WORK", 0)
    monkeypatch.setattr(presolve, "_ROUND_WORK_PER_ENTRY", 0)
    n_open = n_needed = n_dropped = 0
    for seed in range(40):
        covers, costs = nearby(seed)
        pattern, problem = remainder_of(covers, costs)
        rest = np.zeros(pattern.shape, bool)
        rest[tuple(pattern.pairs().T)] = True
        assert not rest[problem.include].any()
        assert not rest[problem.exclude].any()
        cost = costs[problem.include].sum() + (least_cost(rest, costs) if rest.size else 0)
        assert cost == pytest.approx(least_cost(covers, costs)), seed
        n_open += len(problem.candidates)
        n_needed += len(problem.include)
        n_dropped += len(problem.exclude)
    assert min(n_open, n_needed, n_dropped) > 0


@pytest.mark.parametrize("seed", range(9))
def test_answers_come_back_in_the_callers_terms(seed):
    covers, costs = nearby(seed)
    result = gpubsm.cheapest(gpubsm.Coverage(covers), costs, include=[9], exclude=[10, 11])
    chosen = result.selected.tolist()
    allowed = covers.copy()
    allowed[[10, 11]] = False
    reachable = allowed.any(axis=0)
    assert (result.value, chosen[0], {10, 11} & set(chosen)) == (reachable.sum(), 9, set())
    assert result.cost == pytest.approx(costs[9] + least_cost(allowed & ~covers[9], costs))
    assert result.status == "optimal"
    for item in chosen[1:]:
        assert covers[np.setdiff1d(chosen, item)].any(axis=0).sum() < reachable.sum()


def test_costs_that_float64_cannot_tell_apart():
    costs = np.array([2**55 + 1, 2**55, 2**55 + 2])
    _, problem = remainder_of(np.ones((3, 2), bool), costs)
    assert problem.include.tolist() == [1]
