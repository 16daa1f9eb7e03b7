"""Objectives from sets, graphs, points, distances and features."""

import tracemalloc
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise

from gpubsm import Coverage, FacilityLocation, solve
from gpubsm._matrices import neighbours
from gpubsm._objectives.base import model_of
from gpubsm._support.clock import Clock


def test_from_sets():
    sets = {"a": ["x", ("y", 1), "x"], "b": {("y", 1), 7}, "c": []}
    f = Coverage.from_sets(sets, weights={"x": 1, ("y", 1): 2, 7: 4, "unused": 9})
    assert f.gains().tolist() == [3, 6, 0]
    assert solve(f, 1).labels == ["b"]
    assert Coverage.from_sets([{2}, {0, 1}], weights=[1, 2, 9]).gains().tolist() == [9, 3]
    with pytest.raises(ValueError, match="no entry for the target 7"):
        Coverage.from_sets(sets, weights={"x": 1, ("y", 1): 2})
    with pytest.raises(ValueError, match="list or set"):
        Coverage.from_sets(["abc"])


def test_from_graph():
    graph = nx.karate_club_graph()
    expected = [len({node, *graph[node]} - {0, *graph[0]}) for node in graph]
    forms = (
        graph,
        np.array(graph.edges),
        list(graph.edges),
        nx.to_numpy_array(graph),
        nx.to_scipy_sparse_array(graph),
    )
    for form in forms:
        assert Coverage.from_graph(form).gains([0]).tolist() == expected
    assert Coverage.from_graph(nx.DiGraph([("a", "b"), ("a", "c")])).gains().tolist() == [3, 1, 1]
    assert solve(Coverage.from_graph([("a", "b"), ("c", "b")]), 1).labels == ["b"]
    assert Coverage.from_graph([(0, 1), (1, 2)]).gains().tolist() == [2, 3, 2]
    assert Coverage.from_graph([(0, 1), (1, 0)]).gains().tolist() == [2, 2]


def test_from_points_matches_all_distances():
    random = np.random.default_rng(0)
    sites = random.uniform([-90, -180], [90, 180], (60, 2))
    targets = random.uniform([-90, -180], [90, 180], (200, 2))
    weights = random.random(200)
    on_earth = 6371.0088 * pairwise.haversine_distances(np.radians(sites), np.radians(targets))
    for metric, distances in ("euclidean", cdist(sites, targets)), ("haversine", on_earth):
        for radius in 0, *distances[3, :20], 1e6:  # A distance equal to the radius counts.
            f = Coverage.from_points(sites, targets, radius=radius, metric=metric, weights=weights)
            assert f.gains() == pytest.approx((distances <= radius) @ weights)
        f = Coverage.from_distances(distances, radius=50)
        assert f.gains().tolist() == (distances <= 50).sum(axis=1).tolist()
    assert Coverage.from_points([[1, 1], [1, 1], [2, 1]], radius=0).gains().tolist() == [2, 2, 1]
    with pytest.raises(ValueError, match=r"sites\[0, 0\] is 120; pass two columns, latitude then"):
        Coverage.from_points([[120, 30]], radius=1, metric="haversine")


def test_p_median():
    random = np.random.default_rng(0)
    distances = random.uniform(1, 50, (9, 30))
    weights = random.integers(1, 9, 30)
    f = FacilityLocation.from_distances(distances, weights=weights)
    least = min(weights @ distances[list(s)].min(0) for s in combinations(range(9), 3))
    assert f.total_distance(solve(f, 3).selected) == pytest.approx(least)
    with pytest.raises(ValueError, match="missing pair"):
        FacilityLocation.from_distances(sp.csr_array(distances))


def similarities(metric, x, y):
    """Return the whole table, from SciPy's and scikit-learn's formulas."""
    x = x.astype(float)
    y = y.astype(float)
    if metric == "euclidean":
        centre = y.mean(axis=0)
        constant = sum(np.linalg.norm(rows - centre, axis=1).max() for rows in (x, y))
        return constant - cdist(x, y)
    formulas = {
        "cosine": pairwise.cosine_similarity,
        "dot": pairwise.linear_kernel,
        "rbf": pairwise.rbf_kernel,
    }
    return np.maximum(formulas[metric](x, y), 0)


def features(dtype, n_targets=70):
    """Return items and targets, each with one row of zeros."""
    x = np.random.default_rng(31).normal(size=(31, 5)).astype(dtype)
    y = np.random.default_rng(n_targets).normal(size=(n_targets, 5)).astype(dtype)
    x[4] = 0
    y[2] = 0
    return x, y


@pytest.mark.parametrize("metric", ["cosine", "dot", "rbf", "euclidean"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_from_features_kept_or_in_tiles(backend, metric, dtype):
    x, y = features(dtype, 70 if backend == "cuda" else 9001)
    weights = np.linspace(1, 2, len(y))
    costs = np.linspace(1, 2, len(x))
    too_small_to_store = 3 * len(x) * len(y)
    explicit = FacilityLocation(similarities(metric, x, y), weights)
    f = FacilityLocation.from_features(x, y, metric=metric, weights=weights)
    for options in {"include": [7]}, {"guesses": 1, "lazy": False, "exclude": range(6, 31)}:
        expected = solve(explicit, 6, costs, algorithm="greedy+", backend="numpy", **options)
        for limit in None, too_small_to_store:
            result = solve(
                f, 6, costs, algorithm="greedy+", backend=backend, memory_limit=limit, **options
            )
            assert sorted(result.selected) == sorted(expected.selected)
            assert result.value == pytest.approx(expected.value, rel=1e-6)
            assert result.upper_bound == pytest.approx(expected.upper_bound, rel=0.1)


@pytest.mark.parametrize("metric", ["cosine", "dot", "rbf", "euclidean"])
def test_the_neighbour_graph(metric):
    x, y = features(np.float64)
    full = similarities(metric, x, y)
    third_highest = np.sort(full, axis=0)[-3]
    graph = FacilityLocation(np.where(full >= third_highest, full, 0))
    f = FacilityLocation.from_features(x, y, metric=metric, n_neighbors=3)
    assert f.gains([1]) == pytest.approx(graph.gains([1]))
    expected = solve(graph, 4, algorithm="greedy").value
    assert solve(f, 4, algorithm="greedy").value == pytest.approx(expected)


@pytest.mark.parametrize("n_copies", [1, 40])
def test_whole_columns_are_computed_only_for_ties(monkeypatch, n_copies):
    """The first floors leave one target in twenty short of 32 entries, and ties defeat any."""
    n_whole = []
    find = neighbours._Neighbours.find_in_whole_columns

    def counting(graph, short):
        n_whole.append(len(short))
        find(graph, short)

    monkeypatch.setattr(neighbours._Neighbours, "find_in_whole_columns", counting)
    random = np.random.default_rng(0)
    x = random.normal(size=(1200, 16))
    x[: 10 * n_copies] = np.tile(np.eye(16)[0], (10 * n_copies, 1))
    graph = model_of(FacilityLocation.from_features(x, n_neighbors=32)).matrix
    entries = graph.prepared(Clock(), 0).as_scipy().toarray()
    full = similarities("cosine", x, x)
    assert np.sort(entries, axis=0)[-32:] == pytest.approx(np.sort(full, axis=0)[-32:])
    assert entries[entries > 0] == pytest.approx(full[entries > 0])
    assert (n_whole[0] > 0) == (n_copies > 1)


def peak_bytes(function):
    """Return the most memory that a call takes, once an earlier one has imported and compiled."""
    function()
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_large_matrices_are_never_made(tmp_path, name):
    x = np.random.default_rng(0).random((4000, 3), np.float32)
    np.save(tmp_path / "a.npy", x @ x.T)
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r")
    options = {"algorithm": "greedy+", "backend": name, "memory_limit": 1 << 22}
    for build in (
        lambda: FacilityLocation.from_features(x),
        lambda: FacilityLocation(mapped),
        lambda: Coverage(mapped),
    ):
        assert peak_bytes(lambda build=build: solve(build(), 3, **options)) < mapped.nbytes / 8


def test_jobs_that_cannot_fit_are_refused():
    with pytest.raises(MemoryError, match=r"needs 3.638 TiB.*sparse"):
        FacilityLocation(np.broadcast_to(np.float32(1), (10**6, 10**6)))
    with pytest.raises(MemoryError, match="smaller radius"):
        Coverage.from_points(np.random.default_rng(0).random((500_000, 2)), radius=2)
    f = FacilityLocation.from_features(np.ones((10**6, 1), np.float32))
    with pytest.raises(MemoryError, match="lower memory_limit"):
        solve(f, 1, memory_limit=10**15)
