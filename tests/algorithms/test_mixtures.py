"""Mixtures of column-wise and modular terms take the floors, the compiled search and its tree."""

import itertools

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

import gpubsm
from bench.workloads import blob_points
from gpubsm import Coverage, FacilityLocation, Modular
from gpubsm._problem import effort
from tests.algorithms.test_proofs import highs, medium
from tests.cases import COLUMNWISE, build, reducing

FORMS = ("cosine", "rbf", "targets", "points", "radius", "neighbours", "modular", *COLUMNWISE)


@pytest.fixture(autouse=True)
def short_searches(monkeypatch):
    monkeypatch.setattr(effort, "reduced_stage_work", lambda _: 1e7)
    monkeypatch.setattr(effort, "stage_work", lambda _: 5e7)


def term(form, random, n):
    """An objective of n items, and its formula."""
    x = random.normal(size=(n, 3))
    if form == "cosine":
        objective, entries = FacilityLocation.from_features(x), 1 - cdist(x, x, "cosine")
    elif form == "rbf":
        objective = FacilityLocation.from_features(x, metric="rbf", gamma=2)
        entries = np.exp(-2 * cdist(x, x, "sqeuclidean"))
    elif form == "targets":
        y = random.normal(size=(30, 3))
        objective, entries = FacilityLocation.from_features(x, y, metric="dot"), x @ y.T
    elif form == "points":
        objective = FacilityLocation.from_points(x)
        entries = objective.value(range(n)) / n - cdist(x, x)
    elif form == "radius":
        objective, entries = Coverage.from_points(x, radius=1), cdist(x, x) <= 1
    elif form == "neighbours":
        objective, entries = FacilityLocation.from_features(x, metric="dot", n_neighbors=3), x @ x.T
        entries[entries < np.sort(entries, axis=0)[-3]] = 0
    else:
        matrix = random.uniform(0, 3, (n, 9)) * (random.random((n, 9)) < 0.4)
        return build(form, matrix, random.uniform(0, 2, 9), sparse=random.random() < 0.5)
    return objective, lambda s: entries[s].max(0, initial=0).sum()


def mixture(forms, random, n):
    terms = [(10 ** random.uniform(-1, 1), *term(form, random, n)) for form in forms]
    objective = sum(factor * one for factor, one, _ in terms)
    return objective, lambda s: sum(factor * f(list(s)) for factor, _, f in terms)


@pytest.mark.parametrize("first", FORMS)
def test_exact_equals_brute_force(tree_alone, monkeypatch, first):
    monkeypatch.setattr("gpubsm._search.branch.marginal.MarginalBranching.prove", None)
    for seed in range(6):
        random = np.random.default_rng([seed, FORMS.index(first)])
        objective, f = mixture([first, *random.choice(FORMS, 1 + seed % 3)], random, 12)
        costs = random.uniform(1, 3, 12) if seed % 2 else np.full(12, 2.0)
        include = [4] if seed > 3 else []
        sets = (s for size in range(9) for s in itertools.combinations(range(12), size))
        optimum = max(f(s) for s in sets if costs[list(s)].sum() <= 8 and set(include) <= set(s))
        with reducing(seed % 3 > 0):
            result = gpubsm.solve(
                objective, 8, costs, include=include, algorithm="exact", backend="cpu"
            )
        assert result.value == pytest.approx(f(result.selected), rel=1e-10), seed
        assert (result.value, result.status) == (pytest.approx(optimum, rel=1e-10), "optimal"), seed
        assert result.upper_bound >= optimum * (1 - 1e-13), seed


@pytest.mark.parametrize("seed", range(4))
def test_whole_values_equal_highs(tree_alone, seed):
    matrix, costs, budget = medium(seed)
    covers = medium(seed + 100)[0] > 0
    values = np.random.default_rng(seed).integers(0, 40, 60)
    objective = 2 * FacilityLocation(matrix) + 9 * Coverage(csr_array(covers)) + Modular(values)
    optimum = highs(np.hstack([2 * matrix, 9 * covers, np.diag(values)]), costs, budget)
    for large in False, True:
        with reducing(large, part=0.03, core=20):
            result = gpubsm.solve(objective, budget, costs, algorithm="exact")
        assert result.value == result.upper_bound == pytest.approx(optimum)


@pytest.mark.parametrize("other", ["modular", "rbf", "points", "radius", "sqrt", "saturated"])
def test_the_default_is_certified_closely_on_every_backend(backend, other):
    random = np.random.default_rng(0)
    objective, f = mixture(["cosine", other], random, 150)
    costs = random.uniform(1, 3, 150)
    greedy = gpubsm.solve(objective, 20, costs, algorithm="greedy+", backend="numpy")
    with reducing(part=0.3, core=60):
        result = gpubsm.solve(objective, 20, costs, backend=backend)
    assert result.value == pytest.approx(f(result.selected), rel=1e-9)
    assert result.gains.sum() == pytest.approx(result.value)
    assert result.value >= greedy.value * (1 - 1e-3)
    assert result.upper_bound >= greedy.value
    assert result.certified_ratio > 0.985


def test_an_answer_from_the_floors_comes_in_greedys_order():
    x = blob_points(300, 8)
    objective = FacilityLocation.from_features(x) + Modular(np.linspace(0, 30, 300))
    with reducing(part=0.3, core=300):
        result = gpubsm.solve(objective, 12, include=[7], backend="cpu")
    assert (np.diff(result.gains[1:]) <= 1e-4).all()


def test_a_factor_that_would_lose_the_weights_digits():
    amounts = np.random.default_rng(0).uniform(1, 2, (30, 4)) * 1e200
    part = gpubsm.FeatureBased(amounts, np.full(4, 1e-130))
    best = gpubsm.solve(part, 3, algorithm="exact", backend="cpu")
    result = gpubsm.solve(1e-200 * part, 3, algorithm="exact", backend="cpu")
    assert result.upper_bound >= result.value == pytest.approx(1e-200 * best.value, abs=0)


@pytest.mark.parametrize("seed", range(6))
def test_items_of_nearly_equal_value_are_bounded_by_how_many_fit(tree_alone, monkeypatch, seed):
    random = np.random.default_rng(seed)
    matrix = random.random((45, 30)) * (random.random((45, 30)) < 0.1)
    values, costs = random.uniform(9, 9.5, 45), random.integers(7, 15, 45)
    budget = np.sort(costs)[:19].sum() - 1  # The knapsack's last fraction is nearly a whole item.
    objective = FacilityLocation(matrix) + Modular(values)
    optimum = highs(np.hstack([matrix, np.diag(values)]), costs, budget)
    result = gpubsm.solve(objective, budget, costs, algorithm="exact")
    assert (result.value, result.status) == (pytest.approx(optimum), "optimal")

    monkeypatch.setattr(
        "gpubsm._search.branch.lagrangian.LagrangianBranching.prove", lambda *_, **__: 0
    )
    assert optimum - 1e-6 <= gpubsm.solve(objective, budget, costs).upper_bound <= optimum + 2
