"""The least cost of a goal, against brute force and the public optima."""

import itertools
import pickle

import numpy as np
import pytest

import gpubsm
from bench import cases
from gpubsm._objectives.base import model_of
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._problem.state import Goal
from gpubsm._solver.least_cost.search import CostSearch
from gpubsm._support.clock import Clock
from tests.cases import COLUMNWISE, OTHERS, make_case


def test_no_item_is_redundant():
    sets = gpubsm.Coverage.from_sets([{1, 2, 3, 4}, {1, 2, 5}, {3, 4, 6}])
    for algorithm in "auto", "greedy":
        assert sorted(gpubsm.cheapest(sets, algorithm=algorithm).selected) == [1, 2]
    result = pickle.loads(pickle.dumps(gpubsm.cheapest(sets)))
    assert repr(result).startswith("cost 2, proven least")
    assert (result.to_dict()["cost_bound"], result.status) == (2, "optimal")


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@pytest.mark.parametrize("kind", COLUMNWISE + OTHERS)
def test_against_brute_force(kind, backend):
    for seed, share in enumerate([1, 0.9, 0.5, 1, 0.75, 0]):
        case = make_case((kind, False, "float64"), seed, n=8, ties=seed % 2)
        free = sorted(set(range(8)) - {*case.include, *case.exclude})
        goal = share * case.f(case.include + free) * (1 - 1e-12)
        sets = (
            [*case.include, *some]
            for size in range(9)
            for some in itertools.combinations(free, size)
        )
        least = min(case.costs[items].sum() for items in sets if case.f(items) >= goal)
        limits = {"include": case.include, "exclude": case.exclude, "backend": backend}
        for algorithm in "exact", "greedy+":
            result = gpubsm.cheapest(
                case.objective, case.costs, share=share, algorithm=algorithm, **limits
            )
            chosen = result.selected.tolist()
            assert case.f(chosen) >= goal
            assert set(case.include) <= set(chosen) <= {*case.include, *free}
            assert result.cost_bound <= least + 1e-9 <= result.cost + 2e-9
            assert all(case.f(set(chosen) - {item}) < goal for item in chosen if item in free)
            assert algorithm != "exact" or (result.cost, result.status) == (
                pytest.approx(least),
                "optimal",
            )


@pytest.mark.parametrize(
    ("name", "share", "cost"),
    [("scp41", 1, 429), ("scpa1", 1, 253), ("scp41", 0.9, 238), ("scpa1", 0.9, 136)],
)
def test_public_optima(data, name, share, cost):
    incidence, _, costs = cases.load({"file": f"orlib/{name}.txt"})
    result = gpubsm.cheapest(gpubsm.Coverage(incidence), costs, share=share)
    assert result.cost == result.cost_bound == cost


def test_a_gap_or_a_time_limit_leaves_a_set_that_reaches_the_goal():
    random = np.random.default_rng(0)
    f, costs = gpubsm.Coverage(random.random((600, 600)) < 0.03), random.uniform(1, 2, 600)
    near, hurried = (
        gpubsm.cheapest(f, costs, share=0.8, gap=0.5),
        gpubsm.cheapest(f, costs, value=480, time_limit=0.3),
    )
    assert near.cost <= 1.5 * near.cost_bound
    assert (hurried.status, min(near.value, hurried.value) >= 480) == ("time-limit", True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"value": 7}, "worth 6; ask for at most that"),
        ({"value": 6, "exclude": [2]}, "worth 3"),
        ({"share": 95}, "0.95 for 95%"),
        ({"share": 1, "value": 1}, "pass one of them"),
    ],
)
def test_errors(options, cause):
    with pytest.raises(ValueError, match=cause):
        gpubsm.cheapest(gpubsm.Modular([1, 2, 3]), **options)


def test_exact_proves_a_cost_although_the_kernel_rounds():
    x = 30 * np.random.default_rng(0).normal(size=(24, 10))
    f = gpubsm.LogDeterminant(x @ x.T)
    best_four = max(map(f.value, itertools.combinations(range(24), 4)))
    result = gpubsm.cheapest(f, value=1.01 * best_four, algorithm="exact")
    assert (result.cost, result.cost_bound, result.status) == (5, 5, "optimal")


def test_completing_ends_if_free_items_fall_short_of_the_goal():
    model = model_of(gpubsm.Modular([1, 1, 1]))
    problem = Problem(model, None, [1, 0, 0], (), [0])
    search = CostSearch(model, problem, Goal(net_value=2.5), Options(), Clock(), None)
    search.run()
    assert search.best is None


def test_a_cost_is_proven_on_float32_cosines():
    random = np.random.default_rng(0)
    x, costs = random.normal(size=(40, 6)).astype(np.float32), random.integers(1, 6, 40)
    single, double = (
        gpubsm.cheapest(gpubsm.FacilityLocation.from_features(rows), costs, share=0.85)
        for rows in (x, x.astype(float))
    )
    assert single.cost == single.cost_bound == double.cost


@pytest.mark.filterwarnings("error")
def test_free_items_of_great_value():
    assert gpubsm.cheapest(gpubsm.Modular([1e9, 3e9, 3e9]), [0, 0, 0], value=3.5e9).cost == 0
