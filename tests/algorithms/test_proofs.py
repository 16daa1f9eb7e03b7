"""Branch and bound against brute force and HiGHS, on problems that need a tree."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import cdist

import gpubsm
from bench import cases
from gpubsm._search import pipeline
from gpubsm._search.branch import lagrangian
from gpubsm._search.pipeline import Bound, Improve, Prove, ProveIfSmall, Reduce
from tests.cases import make_case, reducing


def highs(matrix, costs, budget):
    """Facility location's optimum, with one variable for each entry."""
    (n, m), (items, targets) = matrix.shape, np.nonzero(matrix)
    ones, each = np.ones(len(items)), np.arange(len(items))
    opened = sp.coo_array((-ones, (each, items)), (len(each), n))
    served = sp.coo_array((ones, (targets, each)), (m, len(each)))
    rows = sp.block_array([[opened, sp.eye_array(len(each))], [None, served], [costs[None], None]])
    return -milp(
        -np.r_[np.zeros(n), matrix[items, targets]],
        constraints=LinearConstraint(rows, ub=np.r_[0 * ones, np.ones(m), budget]),
        integrality=np.r_[np.ones(n), 0 * ones],
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 0},
    ).fun


def medium(seed):
    random = np.random.default_rng(seed)
    matrix = random.integers(1, 50, (60, 70)) * (random.random((60, 70)) < 0.08) * 1.0
    costs = random.integers(5, 15, 60) * 1.0 if seed % 2 else np.full(60, 10.0)
    return matrix, costs, int(random.integers(60, 200))


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.slow) for n in range(4, 12))]
)
def test_exact_equals_highs(tree_alone, seed):
    matrix, costs, budget = medium(seed)
    weights = matrix.max(axis=0)
    for objective, entries in [
        (gpubsm.FacilityLocation(matrix), matrix),
        (gpubsm.Coverage(matrix, weights), (matrix > 0) * weights),
    ]:
        optimum = highs(entries, costs, budget)
        for large in False, True:
            with reducing(large, part=0.03, core=20):
                result = gpubsm.solve(objective, budget, costs, algorithm="exact")
            assert (result.value, result.status) == (pytest.approx(optimum), "optimal")
        near = gpubsm.solve(objective, budget, costs, algorithm="exact", gap=0.02)
        assert 0.98 * near.upper_bound <= near.value <= optimum + 1e-6 <= near.upper_bound + 2e-6


def hard():
    return gpubsm.FacilityLocation(np.random.default_rng(0).random((90, 90)))


def test_a_tree_cut_short_reports_its_open_nodes(tree_alone, monkeypatch):
    optimum, bounds = gpubsm.solve(hard(), 6, algorithm="exact").value, []
    monkeypatch.setattr(lagrangian.LagrangianBranching, "promising", False)
    monkeypatch.setattr(lagrangian, "FEW_SETS_DIGITS", 0)
    for part in 1e-9, 0.01, 0.02, 0.03, 0.04:
        monkeypatch.setattr(lagrangian, "GLANCE_PART", part)
        bounds.append(gpubsm.solve(hard(), 6).upper_bound)
    assert bounds == sorted(bounds, reverse=True)
    assert any(bounds[0] > bound > optimum for bound in bounds), (bounds, optimum)


def test_a_tree_within_little_memory(tree_alone):
    tight = gpubsm.solve(hard(), 5, algorithm="exact", memory_limit=20_000)
    assert (tight.value, tight.status) == (gpubsm.solve(hard(), 5).value, "optimal")


@pytest.mark.parametrize("kind", ["facility", "chance", "logdet"])
def test_any_number_of_threads_gives_one_answer(monkeypatch, kind):
    case, answers = make_case((kind, False, "float64"), 0, n=90, width=120), set()
    short = (Reduce(), ProveIfSmall(), Bound(), ProveIfSmall(), Improve(slice(0, 1)), Prove(0.1))
    monkeypatch.setattr(pipeline, "DEFAULT", replace(pipeline.DEFAULT, search=short))
    for threads in "1", "2", "5":
        monkeypatch.setenv("GPUBSM_NUM_THREADS", threads)
        result = gpubsm.solve(case.objective, 9, case.costs)
        answers.add((*result.selected.tolist(), result.upper_bound))
    assert len(answers) == 1


@pytest.mark.slow
def test_the_public_p_medians_are_proven(data):
    for case, distances in cases.medians():
        if case["kind"] == "optimal":
            objective = gpubsm.FacilityLocation.from_distances(distances)
            result = gpubsm.solve(objective, int(case["sites"]))
            assert result.total_distance == result.distance_bound == float(case["total_distance"])


def test_distances_are_reported_as_distances():
    points = np.random.default_rng(0).random((300, 2)) * 1000
    objective = gpubsm.FacilityLocation.from_points(points)
    best, rough = (gpubsm.solve(objective, 30, algorithm=name) for name in ("exact", "greedy"))
    assert best.total_distance == pytest.approx(cdist(points[best.selected], points).min(0).sum())
    assert 0 < rough.distance_bound < best.total_distance < rough.total_distance
    excess = np.ceil(1000 * (rough.total_distance / rough.distance_bound - 1)) / 10
    assert f"at most {excess:,.1f}% above the least possible" in repr(rough)
    assert "optimum" not in repr(rough) + repr(gpubsm.frontier(objective, [2, 3]))
    assert rough.plot().axes[0].get_ylabel() == "total distance"
    near = gpubsm.solve(objective, 30, gap=0.01)
    assert near.total_distance <= 1.01 * near.distance_bound
    assert gpubsm.solve(objective, 0.5).to_dict()["total_distance"] is None
    assert gpubsm.solve(gpubsm.Modular([1]), 1).total_distance is None
