"""The budgets of `frontier` and of `cheapest` share one pass over computed similarities."""

import itertools
from collections import Counter

import numpy as np
import pytest

import gpubsm
from bench.workloads import blob_points
from gpubsm import FacilityLocation, Modular
from gpubsm._matrices.measures import Measure
from gpubsm._problem import effort
from gpubsm._search.reduce import core, sharing
from gpubsm._solver import choice
from gpubsm._solver.least_cost import search, stand_in
from tests.algorithms.test_mixtures import FORMS, mixture
from tests.cases import reducing

pytestmark = pytest.mark.sampled

N = 900
X = blob_points(N, 8)
OBJECTIVES = {
    "cosine": lambda: FacilityLocation.from_features(X),
    "euclidean": lambda: FacilityLocation.from_features(X, metric="euclidean"),
    "quality": lambda: FacilityLocation.from_features(X) + Modular(np.abs(X[:, 0]) / 100),
}


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(choice, "FLOORS_FIRST_CELLS", 1e4)
    monkeypatch.setattr(core, "PRECISE_WORK", 1e4)
    monkeypatch.setattr(effort, "reduced_stage_work", lambda _: 1e7)


@pytest.fixture
def passes(monkeypatch):
    """The searches for entries above floors, each as a part of the whole matrix."""
    parts, above = [], Measure._above

    def counted(measure, left, right, dtype):
        parts.append(len(left.places) * len(right.places) / N**2)
        return above(measure, left, right, dtype)

    monkeypatch.setattr(Measure, "_above", counted)
    return parts


@pytest.mark.parametrize("kind", OBJECTIVES)
@pytest.mark.parametrize("core_size", [N, 300])
def test_a_frontier_makes_one_pass(monkeypatch, passes, kind, core_size):
    monkeypatch.setattr(core.Core, "affordable_size", lambda *_: core_size)
    f, costs = OBJECTIVES[kind](), np.random.default_rng(0).integers(1, 4, N)
    budgets = [30, 45, 60, 80, 100]
    curve = gpubsm.frontier(f, budgets, costs, exclude=[0], include=[1])
    assert 0.5 < sum(passes) < 1.5
    for budget, shared in zip(budgets, curve, strict=True):
        alone = gpubsm.solve(f, budget, costs, exclude=[0], include=[1])
        assert shared.value == pytest.approx(f.value(shared.selected))
        assert shared.upper_bound >= alone.value
        assert shared.value >= 0.998 * alone.value
        assert shared.certified_ratio >= 0.99


def test_budgets_that_would_keep_most_entries_share_no_pass(monkeypatch):
    shared = []
    make_pass = sharing.make_pass
    monkeypatch.setattr(sharing, "make_pass", lambda *a: shared.append(a) or make_pass(*a))
    gpubsm.frontier(OBJECTIVES["cosine"](), [2, 3, 4])
    assert not shared
    gpubsm.frontier(OBJECTIVES["cosine"](), [2, 60, 90])
    assert len(shared) == 1


def test_budgets_whose_entries_do_not_fit_make_their_own_passes():
    f = OBJECTIVES["cosine"]()
    tight = gpubsm.frontier(f, [2, 60, 90], memory_limit=3_000_000)
    for result, ample in zip(tight, gpubsm.frontier(f, [2, 60, 90]), strict=True):
        assert result.upper_bound >= ample.value >= result.value * 0.998
        assert ample.upper_bound >= result.value >= ample.value * 0.998


@pytest.mark.parametrize("kind", OBJECTIVES)
@pytest.mark.parametrize("size", [12, 200])
def test_cheapest_makes_one_pass(passes, kind, size):
    f, costs = OBJECTIVES[kind](), np.random.default_rng(0).uniform(1, 2, N)
    known = gpubsm.solve(f, size, costs)
    passes.clear()
    result = gpubsm.cheapest(f, costs, value=known.value)
    assert sum(passes) < 1.6
    assert result.value == pytest.approx(f.value(result.selected))
    assert result.value >= known.value * (1 - 1e-12)
    assert 0.7 * known.cost <= result.cost_bound <= known.cost
    assert result.cost <= known.cost + max(0.03 * known.cost, 2)
    assert all(
        f.value(np.setdiff1d(result.selected, i)) < known.value for i in result.selected[-9:]
    )


@pytest.mark.parametrize("memory_limit", [1, 600_000])
def test_cheapest_without_the_memory_for_a_stand_in(memory_limit):
    f = OBJECTIVES["cosine"]() + Modular(10.0 * (X[:, 0] > 2))
    ample = gpubsm.cheapest(f, share=0.7)
    tight = gpubsm.cheapest(f, share=0.7, memory_limit=memory_limit)
    assert tight.value >= 0.7 * f.value(range(N))
    assert tight.cost_bound <= ample.cost <= tight.cost <= 1.05 * ample.cost


def test_cheapest_through_a_stand_in_equals_brute_force(monkeypatch):
    monkeypatch.setattr(search, "_MANY_ITEMS", 1)
    seen, lower = Counter(), stand_in.AboveFloors.lower_if_flattering

    def noting(self, score):
        changed = lower(self, score)
        seen[changed] += 1
        return changed

    monkeypatch.setattr(stand_in.AboveFloors, "lower_if_flattering", noting)
    for seed in range(24):
        random = np.random.default_rng(seed)
        forms = [FORMS[seed % 4], *random.choice(FORMS, seed % 3)]
        objective, f = mixture(forms, random, 10)
        costs = random.uniform(1, 3, 10) if seed % 2 else random.integers(0, 9, 10)
        include = [3] if seed % 5 == 0 else []
        goal = random.uniform(0.6, 1) * f(range(10))
        sets = (s for size in range(11) for s in itertools.combinations(range(10), size))
        least = min(costs[list(s)].sum() for s in sets if set(include) <= set(s) and f(s) >= goal)
        for algorithm in "exact", "auto":
            options = {"include": include, "algorithm": algorithm, "backend": "cpu"}
            with reducing(part=0.15):
                result = gpubsm.cheapest(objective, costs, value=goal, **options)
            assert f(result.selected) >= goal * (1 - 1e-11), seed
            assert result.cost_bound <= least * (1 + 1e-12), seed
            if algorithm == "exact":
                assert (result.cost, result.status) == (pytest.approx(least), "optimal"), seed
    assert seen[True] > 3 < seen[False]


def test_a_stand_in_does_not_round_stored_float32_entries():
    for seed in range(8):
        random = np.random.default_rng(seed)
        stored = FacilityLocation(random.random((12, 20), np.float32) ** 4)
        f = FacilityLocation.from_features(random.normal(size=(12, 3))) + stored
        best = max(map(f.value, itertools.combinations(range(12), 4)))
        with reducing(part=0.3):
            result = gpubsm.cheapest(f, value=best, algorithm="exact", backend="cpu")
        assert (result.cost, result.cost_bound) == (4, 4), seed


@pytest.mark.cuda_sim
@pytest.mark.parametrize("on_device", [False, True])
def test_a_mixtures_budgets_share_their_pass_on_a_gpu(gpu, passes, on_device):
    x = X[:200]
    stored = np.random.default_rng(0).random((200, 40), np.float32) ** 4

    def objective(place):
        f = FacilityLocation.from_features(place(x)) + FacilityLocation(place(stored))
        return f + gpubsm.FeatureBased(place(stored)) + Modular(np.abs(x[:, 0]) / 100)

    def answers(f, backend):
        curve = gpubsm.frontier(f, [20, 30], include=[5], backend=backend)
        return [*curve, gpubsm.cheapest(f, share=0.7, include=[5], backend=backend)]

    expected = answers(objective(np.asarray), "cpu")
    gpubsm.solve(FacilityLocation.from_features(x), 1, backend="cuda")  # The first-use check.
    passes.clear()
    found = answers(objective(gpu.asarray if on_device else np.asarray), "cuda")
    assert not passes
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.backend == "cuda"
        assert ours.value == pytest.approx(objective(np.asarray).value(ours.selected))
        assert ours.value == pytest.approx(theirs.value, rel=0.01)
        assert ours.certified_ratio > 0.95


@pytest.mark.parametrize("metric", ["dot", "cosine"])
def test_all_of_the_value_of_float32_duplicates(metric):
    random = np.random.default_rng(0)
    copies = random.integers(10, size=N)
    x, costs = random.normal(size=(10, 32)).astype(np.float32)[copies], random.integers(1, 100, N)
    result = gpubsm.cheapest(FacilityLocation.from_features(x, metric=metric), costs)
    assert result.cost == result.cost_bound == sum(costs[copies == row].min() for row in range(10))
