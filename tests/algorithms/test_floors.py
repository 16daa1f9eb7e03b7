"""The reduced problem must certify the full one, whatever the data and the memory."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gpubsm
from bench.workloads import blob_points
from gpubsm import FacilityLocation
from gpubsm._matrices.measures import Measure
from gpubsm._matrices.points import great_circle_km
from gpubsm._matrices.similarities import Similarities
from gpubsm._objectives.base import model_of
from gpubsm._problem import effort
from gpubsm._search.reduce import core
from gpubsm._solver import choice

pytestmark = pytest.mark.sampled


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(choice, "FLOORS_FIRST_CELLS", 1e4)
    monkeypatch.setattr(core, "PRECISE_WORK", 1e4)
    monkeypatch.setattr(core, "SCORING_WORK", 1e4)
    monkeypatch.setattr(effort, "reduced_stage_work", lambda _: 3e7)
    monkeypatch.setattr(Similarities, "side", 256)


def similarities(x, metric):
    x = x.astype(float)
    if metric == "cosine":
        return np.maximum(1 - cdist(x, x, "cosine"), 0)
    return np.maximum(x @ x.T, 0) if metric == "dot" else np.exp(-cdist(x, x, "sqeuclidean") / 8)


@pytest.mark.parametrize("metric", ["cosine", "dot", "rbf"])
@pytest.mark.parametrize("twist", ["plain", "uneven", "duplicates", "outliers", "rules", "tight"])
@pytest.mark.parametrize("size", [1, 4, 60])
def test_computed_and_stored_agree(metric, twist, size):
    random, x, options = np.random.default_rng(size), blob_points(700, 8), {}
    costs = weights = np.ones(700)
    if twist == "uneven":
        costs, weights = 10 ** random.uniform(-1, 1, (2, 700))
        weights[:50] = 0
    elif twist == "duplicates":
        x = x[random.integers(70, size=700)]
    elif twist == "outliers":
        x[:5] *= 30
    elif twist == "rules":
        options, size = {"include": [3, 500], "exclude": np.arange(100, 300)}, size + 2
    elif twist == "tight":
        options = {"memory_limit": 1}
    stored = FacilityLocation(similarities(x, metric), weights)
    computed = FacilityLocation.from_features(x, metric=metric, weights=weights)
    found, other = (gpubsm.solve(f, size, costs, **options) for f in (computed, stored))
    greedy = gpubsm.solve(stored, size, costs, algorithm="greedy+", **options)
    assert found.value == pytest.approx(stored.value(found.selected), rel=1e-6)
    assert found.gains.sum() == pytest.approx(found.value, rel=1e-9)
    assert found.value >= greedy.value * (1 - 1e-4)
    assert (
        found.upper_bound
        >= other.value * (1 - 1e-6)
        <= other.upper_bound
        >= found.value * (1 - 1e-6)
    )
    assert found.certified_ratio > 0.97
    assert found.guarantee > 0.63


@pytest.mark.parametrize("metric", ["euclidean", "haversine"])
def test_points_equal_their_distances_with_few_of_them_computed(monkeypatch, metric):
    random, cells = np.random.default_rng(0), []
    points, weights = random.uniform(-60, 60, (2500, 2)), random.integers(1, 100, 2500)
    distances = cdist(points, points) if metric == "euclidean" else great_circle_km(points)
    above = Measure._above

    def counted(measure, left, right, dtype):
        cells.append(len(left.places) * len(right.places))
        return above(measure, left, right, dtype)

    monkeypatch.setattr(Measure, "_above", counted)
    objective = FacilityLocation.from_points(points, metric=metric, weights=weights)
    found = gpubsm.solve(objective, 300)
    other = gpubsm.solve(FacilityLocation.from_distances(distances, weights=weights), 300)
    assert found.total_distance == pytest.approx(distances[found.selected].min(0) @ weights)
    assert found.distance_bound <= other.total_distance <= 1.02 * found.distance_bound
    assert 0 < sum(cells) < 0.7 * distances.size


@pytest.mark.parametrize("algorithm", ["plain-greedy", "greedy+"])
def test_named_algorithms_keep_their_value_above_their_state(backend, monkeypatch, algorithm):
    x, costs = blob_points(150, 6).astype(float), np.random.default_rng(0).uniform(1, 3, 150)
    passes, pieces = [], Similarities.pieces
    monkeypatch.setattr(Similarities, "pieces", lambda *a: passes.append(len(a[1])) or pieces(*a))
    options = {"algorithm": algorithm, "backend": backend, "memory_limit": 100_000}
    found = gpubsm.solve(FacilityLocation.from_features(x), 50, costs, **options)
    stored = gpubsm.solve(FacilityLocation(similarities(x, "cosine")), 50, costs, **options)
    assert found.selected.tolist() == stored.selected.tolist()
    assert 150 in passes or backend == "cuda"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_first_gains_from_the_check_of_a_large_matrix(monkeypatch, dtype):
    random = np.random.default_rng(0)
    matrix, costs = random.random((201, 1100), dtype), random.integers(1, 4, 201)
    matrix[100:200] = matrix[:100]
    variants = [{}, {"include": [3]}, {"exclude": [0, 5]}, {"algorithm": "greedy"}, {"guesses": 1}]

    def answers(weights=None):
        options = {"algorithm": "greedy+", "backend": "cpu"}
        results = [
            gpubsm.solve(FacilityLocation(matrix, weights), 7, costs, **options | variant)
            for variant in variants
        ]
        return [(r.selected.tolist(), r.upper_bound, r.stats.evaluations) for r in results]

    expected = answers(), answers(np.arange(1100))
    monkeypatch.setattr("gpubsm._matrices.ingest._LARGE_CELLS", 0)
    assert (answers(), answers(np.arange(1100))) == expected
    checked = model_of(FacilityLocation(matrix)).matrix
    assert checked.largest == matrix.max()
    assert checked.row_sums == pytest.approx(matrix.sum(axis=1), rel=1e-5)
    for row, column, entry in (150, 7, -1), (200, 1099, np.nan), (1, 1024, np.inf):
        spoilt = matrix.copy()
        spoilt[row, column] = entry
        with pytest.raises(ValueError, match=rf"similarity\[{row}, {column}\] is"):
            FacilityLocation(spoilt)


def test_included_items_within_the_gap_do_not_leave_the_budget_unspent():
    x = 1 + np.random.default_rng(0).random((300, 8))
    f = gpubsm.FacilityLocation.from_features(x)
    assert f.value([0]) > 0.9 * len(x)
    assert len(gpubsm.solve(f, 5, include=[0], gap=0.1).selected) == 5
