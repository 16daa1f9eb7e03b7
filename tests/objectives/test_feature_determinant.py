"""`LogDeterminant.from_features`, against kernels by scikit-learn, slogdet and exact fractions."""

import itertools
import math
import pickle
import tracemalloc
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import pairwise

import gpubsm
from gpubsm import LogDeterminant, solve
from gpubsm._models import cholesky
from gpubsm._search.bound import prefixes
from gpubsm._support.machine import TooLargeError

from_features = LogDeterminant.from_features


def tanimoto(x):
    def entry(a, b):
        return a @ b / (a @ a + b @ b - a @ b) if a.any() else 0.0

    return np.array([[entry(a, b) for b in x] for a in x])


KERNELS = {
    "dot": pairwise.linear_kernel,
    "cosine": pairwise.cosine_similarity,
    "tanimoto": tanimoto,
    "rbf": pairwise.rbf_kernel,
}
every_metric = pytest.mark.parametrize("metric", KERNELS)


def features(n_items, width, seed=0):
    """Signed and half empty, with a row of zeros and a repeated row."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(n_items, width)) * (random.random((n_items, width)) < 0.6)
    x[3] = 0
    x[5] = x[4]
    return x


def log_det(kernel, items):
    items = np.array(items, int)
    return np.linalg.slogdet(np.eye(len(items)) + kernel[np.ix_(items, items)])[1]


def exact_log_det(x, items):
    """Eliminate in fractions, so that only the last logarithm is rounded."""
    rows = np.vectorize(Fraction, otypes=[object])(x[list(items)])
    square = rows @ rows.T + np.eye(len(rows), dtype=int)
    for step in range(len(rows)):
        for below in range(step + 1, len(rows)):
            square[below] -= square[step] * (square[below, step] / square[step, step])
    return math.log1p(square.diagonal().prod() - 1)


def assert_agrees(f, kernel):
    n_items = len(kernel)
    for items in [], [3], [0, 4, 5], range(n_items):
        assert f.value(items) == pytest.approx(log_det(kernel, items), rel=1e-11)
    given = [1, 4, 7]
    gains = [log_det(kernel, sorted({*given, item})) for item in range(n_items)]
    assert f.gains(given) == pytest.approx(np.array(gains) - log_det(kernel, given), abs=1e-9)


@every_metric
@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sparse.csr_array, sparse.coo_matrix])
@pytest.mark.parametrize("width", [4, 30])
def test_values_and_gains(metric, form, width):
    x = features(20, width)
    assert_agrees(from_features(form(x), metric=metric), KERNELS[metric](x))


@every_metric
@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint8, np.float16, np.float32])
def test_narrow_input_is_computed_in_float64(metric, dtype):
    x = np.abs(40 * features(12, 9)).clip(0, 127).astype(dtype)
    kernel = KERNELS[metric](x.astype(np.float64))
    assert_agrees(from_features(x, metric=metric), kernel)
    if dtype is not np.float16:  # SciPy has no such sparse arrays.
        assert_agrees(from_features(sparse.csr_array(x), metric=metric), kernel)


def test_tanimoto_on_bits_is_jaccard():
    bits = np.random.default_rng(0).random((12, 70)) < 0.3
    kernel = 1 - pairwise.pairwise_distances(bits, metric="jaccard")
    assert_agrees(from_features(bits, metric="tanimoto"), kernel)


@every_metric
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_greedy_picks_what_it_does_on_the_stored_kernel(metric, form, backend):
    x = features(100, 12) + np.eye(100, 12)
    costs = np.random.default_rng(1).uniform(1, 3, 100)
    options = {"algorithm": "greedy+", "include": [9, 2], "exclude": [0], "backend": backend}
    ours = solve(from_features(form(x), metric=metric), 40, costs, **options)
    stored = solve(LogDeterminant(KERNELS[metric](x)), 40, costs, **options)
    assert ours.selected.tolist() == stored.selected.tolist()
    assert ours.gains == pytest.approx(stored.gains)
    assert ours.upper_bound == pytest.approx(stored.upper_bound)


@every_metric
@pytest.mark.parametrize("width", [3, 200])
@pytest.mark.usefixtures("tree_alone")
def test_exact_proves_the_optimum_of_a_mixture(metric, width, backend):
    x = features(13, width)
    random = np.random.default_rng(width)
    costs = random.integers(2, 5, 13)
    quality = random.random(13) / 4
    kernel = KERNELS[metric](x)
    sets = (list(s) for size in range(6) for s in itertools.combinations(range(13), size))
    best = max(2 * log_det(kernel, s) + quality[s].sum() for s in sets if costs[s].sum() <= 11)
    f = 2 * from_features(x, metric=metric) + gpubsm.Modular(quality)
    result = solve(f, 11, costs, algorithm="exact", backend=backend)
    assert result.status == "optimal"
    assert result.value == pytest.approx(best, rel=1e-11)


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@pytest.mark.parametrize("scale", [1e-100, 1e-6, 1e3, 1e5])
def test_bounds_hold_where_products_cancel(scale, backend):
    random = np.random.default_rng(2)
    x = scale * (random.normal(size=(8, 1)) * [1, 2, 3, 4, 5] + 1e-5 * random.normal(size=(8, 5)))
    x /= 7
    best = max(exact_log_det(x, items) for items in itertools.combinations(range(8), 3))
    f = from_features(x)
    result = solve(f, 3, algorithm="exact", backend=backend)
    assert result.value == pytest.approx(exact_log_det(x, result.selected), rel=1e-11, abs=0)
    assert result.upper_bound >= best * (1 - 1e-12)
    assert f.value(range(8)) == pytest.approx(exact_log_det(x, range(8)), rel=1e-11, abs=0)


def test_gains_that_rounding_would_hide_are_refused():
    with pytest.raises(ValueError, match="lost in rounding; scale the features down"):
        solve(from_features(1e8 * features(30, 2)), 5)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_rbf_keeps_small_distances_far_from_the_origin(form):
    x = features(12, 6)
    x[6:] += 1e9
    kernel = np.exp(-0.3 * np.square(x[:, None] - x).sum(axis=2))
    assert_agrees(from_features(form(x), metric="rbf", gamma=0.3), kernel)


def test_runs_of_several_groups_of_rows(monkeypatch):
    x = features(14, 20)
    costs = np.linspace(1, 3, 14)
    options = {"algorithm": "greedy+", "guesses": 1, "prune": False}
    expected = solve(from_features(x), 16, costs, **options)
    monkeypatch.setattr(cholesky, "_GROUP", 2)
    assert_agrees(from_features(x), x @ x.T)
    assert solve(from_features(x), 16, costs, **options).value == pytest.approx(expected.value)


def test_a_narrowed_model_has_the_same_gains():
    x = features(40, 6)
    items = np.arange(1, 40, 3)
    given = items[[7, 2]]
    for f in from_features(x), LogDeterminant(x @ x.T):
        narrowed = cholesky.Narrowed(f._model, items, None)
        others = np.setdiff1d(items, given)
        assert narrowed.gains(given, others) == pytest.approx(f.gains(given)[others])


def test_local_search_improves_on_greedy(monkeypatch):
    monkeypatch.setattr("gpubsm._problem.effort._LEAST_STAGE", 3e7)
    x = features(2000, 8)
    f = from_features(x, metric="cosine") + gpubsm.Modular(np.full(2000, 0.01))
    greedy = solve(f, 8, algorithm="greedy+", include=[0])
    result = solve(f, 8, include=[0], backend="numpy")
    assert result.value > greedy.value
    assert result.value == pytest.approx(log_det(KERNELS["cosine"](x), result.selected) + 0.08)


@every_metric
@pytest.mark.parametrize("scale", [1e-3, 1, 30])
def test_no_set_is_above_a_tangent(metric, scale, monkeypatch):
    seen = []
    better_tangent = prefixes.PrefixBound._better_tangent

    def watched(method, items, at_items):
        with monkeypatch.context() as patch:
            patch.setattr(method.state, "seems_within", lambda _: False)
            patch.setattr(method.state, "tighten_by_overestimate", seen.append)
            return better_tangent(method, items, at_items)

    monkeypatch.setattr(prefixes.PrefixBound, "_better_tangent", watched)
    monkeypatch.setattr("gpubsm._search.branch.stages.ProveIfSmall.run", lambda *_: None)
    x = scale * features(8, 2)
    quality = np.linspace(0, 0.1, 8) * min(scale, 1) ** 2
    f = 3 * from_features(x, metric=metric) + gpubsm.Modular(quality)
    solve(f, 4.7, np.linspace(1, 1.2, 8), include=[0], backend="numpy")
    assert seen
    kernel = KERNELS[metric](x)
    for chosen in itertools.product([False, True], repeat=7):
        items = np.flatnonzero([True, *chosen])
        value = 3 * log_det(kernel, items) + quality[items].sum()
        assert value <= (seen[0].constant + seen[0].gains @ chosen) * (1 + 1e-9)


def test_more_items_than_dimensions_are_certified_closely(monkeypatch):
    monkeypatch.setattr("gpubsm._search.improve.repair.RuinAndRepair._run", lambda *_: None)
    x = np.random.default_rng(0).normal(size=(600, 50))
    costs = np.linspace(1, 1.02, 600)
    result = solve(from_features(x, metric="cosine"), 200, costs, backend="numpy")
    assert result.certified_ratio > 0.9


def test_frontier_and_cheapest_agree_with_the_stored_kernel():
    x = features(12, 4)
    f = from_features(x)
    stored = LogDeterminant(x @ x.T)
    for result, budget in zip(gpubsm.frontier(f, [2, 5]), [2, 5], strict=True):
        assert result.value == pytest.approx(solve(stored, budget).value)
    assert gpubsm.cheapest(f, share=0.8).cost == gpubsm.cheapest(stored, share=0.8).cost


@pytest.mark.parametrize("is_sparse", [False, True])
def test_memory_stays_far_below_the_kernel(is_sparse):
    x = features(20_000, 8)
    if is_sparse:
        x = sparse.hstack([sparse.csr_array(x), sparse.csr_array((20_000, 10**5))])
    tracemalloc.start()
    try:
        f = from_features(x)
        solve(f, 10, algorithm="greedy+", backend="numpy")
        f.value(range(20_000))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 5e7


def test_a_set_too_large_to_score_is_refused(monkeypatch):
    monkeypatch.setattr("gpubsm._support.machine.free_memory", lambda: 1e9)
    with pytest.raises(TooLargeError, match=r"20,000 items.*give cheapest a value"):
        gpubsm.cheapest(from_features(features(20_000, 2), metric="rbf"), share=0.5)


def test_a_stopped_run_fills_its_budget():
    x = features(3000, 30)
    result = solve(from_features(x), 50, time_limit=1e-6)
    assert (result.status, len(result.selected)) == ("time-limit", 50)
    assert result.value == pytest.approx(log_det(x @ x.T, result.selected))


def test_labels_pickles_and_later_edits():
    x = np.array([[3.0, 0], [-2, 0], [0, 1]])
    f = from_features(pd.DataFrame(x, index=["a", "b", "c"], copy=False), metric="rbf")
    expected = f.value(["a", "b"])
    x[:] = 0
    copy = pickle.loads(pickle.dumps(f))
    assert copy.value(["a", "b"]) == expected
    assert solve(copy, 2).labels == ["a", "b"]


def test_a_dask_array_is_gathered():
    dask_array = pytest.importorskip("dask.array")
    x = features(12, 4)
    assert_agrees(from_features(dask_array.from_array(x, chunks=(5, 3))), x @ x.T)


@pytest.mark.cuda_sim
@every_metric
def test_features_on_a_gpu(metric, gpu):
    x = features(24, 5).astype(np.float32)
    f = from_features(gpu.asarray(x), metric=metric)
    assert_agrees(f, KERNELS[metric](x.astype(np.float64)))
    expected = solve(from_features(x, metric=metric), 3).value
    for backend in "auto", "numpy":
        assert solve(f, 3, backend=backend).value == pytest.approx(expected)


@every_metric
@pytest.mark.parametrize("shape", [(0, 3), (4, 0), (4, 3)])
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_empty_features(metric, shape, form):
    value = solve(from_features(form(np.zeros(shape)), metric=metric), 2).value
    assert value == pytest.approx(math.log(3) if metric == "rbf" and shape[0] else 0)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([[1]], {"metric": "euclidean"}, 'not give a positive semidefinite.*metric="rbf"'),
        ([[1]], {"metric": "cosin"}, "cosine"),
        ([[1]], {"gamma": 1}, "gamma has no effect"),
        ([[1]], {"metric": "rbf", "gamma": -1}, "gamma"),
        ([1, 2], {}, "2-D"),
        ([[1, np.nan]], {}, r"x\[0, 1\]"),
        (sparse.csr_array([[0, 0], [0, np.inf]]), {}, r"x\[1, 1\]"),
        ([[1], [1e200]], {}, "row 1 of x is too long"),
        ([[0], [1e-200]], {"metric": "cosine"}, "row 1 of x is too short"),
        (sparse.csr_array([[0], [1e-200]]), {"metric": "cosine"}, "row 1 of x is too short"),
    ],
)
def test_bad_input(x, options, message):
    with pytest.raises(ValueError, match=message):
        from_features(x, **options)


def test_cheapest_for_a_value_does_not_factor_all_items():
    x = np.random.default_rng(0).normal(size=(150_000, 3))  # Their kernel would take 180 GB.
    f = gpubsm.LogDeterminant.from_features(x, metric="rbf")
    result = gpubsm.cheapest(f, value=2.7, algorithm="greedy")
    assert (result.cost, result.value >= 2.7) == (4, True)
