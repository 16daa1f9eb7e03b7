"""Sparse features give what their dense form gives, and stay sparse."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise

from gpubsm import FacilityLocation, Modular, cheapest, frontier, solve
from gpubsm._matrices.similarities import Similarities
from gpubsm._objectives.base import model_of
from gpubsm._support.clock import Clock
from gpubsm._support.threads import ThreadPool

METRICS = ["cosine", "dot", "tanimoto", "rbf", "euclidean"]
WIDTH = 400


def texts(n_rows, n_common, dtype=np.float64):
    """Return rows with three rare words and some common ones. One is empty, and two are equal."""
    random = np.random.default_rng(n_rows)
    x = np.zeros((n_rows, WIDTH), dtype)
    words = random.integers(0, WIDTH, (n_rows, 3))
    np.put_along_axis(x, words, random.normal(1, 1, words.shape), axis=1)
    x[:, :n_common] = random.random((n_rows, n_common)) * (random.random((n_rows, n_common)) < 0.5)
    x[1] = 0
    x[2] = x[3]
    return x


def entries(metric, x, y):
    """Return the matrix's entries for dense features, by the libraries' formulas."""
    x = x.astype(float)
    y = y.astype(float)
    if metric == "euclidean":
        return -cdist(x, y)
    if metric == "rbf":
        return np.exp(-cdist(x, y, "sqeuclidean") / x.shape[1])
    products = pairwise.cosine_similarity(x, y) if metric == "cosine" else x @ y.T
    if metric == "tanimoto":
        products = products / np.maximum(cdist(x, y, "sqeuclidean") + products, 1e-300)
    return np.maximum(products, 0)


def constant(x, y):
    """Return the D of the metric "euclidean"."""
    centre = y.mean(axis=0, dtype=float)
    return sum(np.linalg.norm(rows - centre, axis=1).max() for rows in (x, y))


def similarities(metric, x, y):
    return entries(metric, x, y) + (constant(x, y) if metric == "euclidean" else 0)


def matrix_of(*features, **options):
    return model_of(FacilityLocation.from_features(*features, **options)).matrix


def table_of(matrix):
    return matrix.block(np.arange(matrix.shape[0])).entries


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("n_common", [0, 4])
@pytest.mark.parametrize("sides", ["itself", "both", "x", "targets"])
def test_the_passes(monkeypatch, metric, n_common, sides):
    monkeypatch.setattr(Similarities, "side", 60)  # Then some patches are mirrored.
    monkeypatch.setattr("gpubsm._matrices.split_rows._STEPS_AT_ONCE", 100)
    x = texts(200, n_common)
    y = x if sides == "itself" else texts(130, n_common)
    given = {
        "itself": [sparse.csr_matrix(x)],
        "both": [sparse.coo_array(x), sparse.csc_array(y)],
        "x": [sparse.csr_array(x), y],
        "targets": [x, sparse.csr_array(y)],
    }
    matrix = pickle.loads(pickle.dumps(matrix_of(*given[sides], metric=metric)))
    assert matrix.thin == (n_common == 0 and metric in METRICS[:3])
    table = entries(metric, x, y)
    items = np.arange(len(x))
    targets = np.arange(len(y))
    weights = np.linspace(1, 2, len(y))
    np.testing.assert_allclose(table_of(matrix), table, atol=1e-13)
    assert np.abs(table).max() <= matrix.largest * (1 + 1e-15)

    for rank in 1, 5:
        ranked = matrix.ranked(items, targets, rank, ThreadPool(), np.float64)
        assert ranked == pytest.approx(np.sort(table, axis=0)[-rank])
    high = np.quantile(table, 0.98, axis=0)
    high[5] = np.inf
    lowest = table.min(axis=0)
    for floors in high, lowest:
        gains = matrix.gains(items, floors, weights, ThreadPool(), np.float64)
        assert gains == pytest.approx(np.maximum(table - floors, 0) @ weights)
    swept = matrix.sweep(items, lowest[None], weights, ThreadPool())
    assert swept[0] == pytest.approx((table - lowest) @ weights)
    rises, _ = matrix.rises(items, lowest, weights)
    assert rises.cumsum() == pytest.approx((np.maximum.accumulate(table) - lowest) @ weights)
    if sides == "itself" and metric != "dot":
        assert matrix.own_entries(items) == pytest.approx(table.diagonal())


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("n_common", [0, 4])
def test_float32_stays_within_its_limit(metric, n_common):
    x = texts(100, n_common, np.float32)
    matrix = matrix_of(sparse.csr_array(x), metric=metric)
    assert matrix.dtype == np.float32
    items = np.arange(len(x))
    errors = matrix.dense(items, items, ThreadPool(), np.float32) - entries(metric, x, x)
    assert np.abs(errors).max() <= matrix.entry_error * matrix.largest + matrix.input_error


@pytest.mark.parametrize("n_targets", [1, 60])
def test_distances_do_not_cancel(n_targets):
    x = texts(80, 2)
    x[:, 0] = 1e9 + x[:, 0]  # A common column, far from 0.
    x[5:7, 300] = 1e7  # A rare one, in two rows that are near each other.
    y = x[5 : 5 + n_targets]
    matrix = matrix_of(sparse.csr_array(x), sparse.csr_array(y), metric="euclidean")
    np.testing.assert_allclose(table_of(matrix), -cdist(x, y), rtol=1e-13)
    assert matrix.largest == pytest.approx(constant(x, y), rel=1e-12)


@pytest.mark.parametrize(
    ("metric", "n_common"), [("cosine", 0), ("cosine", 4), ("tanimoto", 0), ("euclidean", 4)]
)
@pytest.mark.parametrize("memory_limit", [None, 100])
def test_the_optimum_is_that_of_brute_force(backend, metric, n_common, memory_limit):
    x = texts(22, n_common)
    y = texts(90, n_common)
    table = similarities(metric, x, y)
    triples = itertools.combinations(range(len(x)), 3)
    optimum = max(table[list(items)].max(axis=0).sum() for items in triples)
    f = FacilityLocation.from_features(sparse.csr_array(x), sparse.csr_array(y), metric=metric)
    result = solve(f, 3, algorithm="exact", backend=backend, memory_limit=memory_limit)
    # A GPU gets sparse features' entries only if they can be stored.
    assert result.backend == ("cpu" if backend == "cuda" and memory_limit else backend)
    assert result.value == pytest.approx(optimum, rel=1e-12)
    assert result.upper_bound == pytest.approx(optimum, rel=1e-9)


@pytest.mark.parametrize("n_common", [0, 4])
def test_calls_that_start_from_floors(monkeypatch, n_common):
    monkeypatch.setattr("gpubsm._solver.choice.FLOORS_FIRST_CELLS", 1)
    x = texts(300, n_common)
    explicit = FacilityLocation(similarities("cosine", x, x))
    f = FacilityLocation.from_features(sparse.csr_array(x))
    quality = Modular(np.linspace(0, 1, len(x)))
    rules = {"include": [1], "exclude": [2]}
    few, many = frontier(f, [3, 30], backend="cpu", gap=0.03, **rules)
    mixed = solve(f + quality, 10, backend="cpu", gap=0.03, **rules)
    for objective, result in (explicit, few), (explicit, many), (explicit + quality, mixed):
        assert result.value == pytest.approx(objective.value(result.selected))
        assert result.certified_ratio >= 0.9
        greedy = solve(objective, len(result.selected), algorithm="greedy", **rules)
        assert result.upper_bound >= greedy.value
    half = cheapest(f, share=0.5, backend="cpu", gap=0.05)
    assert explicit.value(half.selected) >= 0.5 * (len(x) - 1)
    stopped = solve(f, 10, time_limit=0)
    assert stopped.value == pytest.approx(explicit.value(stopped.selected))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("n_common", [0, 4])
def test_the_neighbour_graph(metric, n_common):
    x = texts(300, n_common)
    graph = matrix_of(sparse.csr_array(x), metric=metric, n_neighbors=6).prepared(Clock(), 0)
    kept = graph.as_scipy().toarray()
    table = similarities(metric, x, x)
    assert ((kept > 0).sum(axis=0) <= 6).all()
    np.testing.assert_allclose(np.sort(kept, axis=0)[-6:], np.sort(table, axis=0)[-6:], atol=1e-12)
    np.testing.assert_allclose(kept[kept > 0], table[kept > 0], atol=1e-12)


@pytest.mark.parametrize("metric", METRICS)
def test_very_wide_features_take_no_memory(metric):
    x = texts(100, 2)
    narrow = sparse.csr_array(x)
    columns = narrow.indices.astype(np.int64) << 30
    wide = sparse.csr_array((narrow.data, columns, narrow.indptr), shape=(len(x), WIDTH << 30))
    gamma = 1 / WIDTH if metric == "rbf" else None
    tracemalloc.start()
    try:
        table = table_of(matrix_of(wide, metric=metric, gamma=gamma))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 5e6
    np.testing.assert_allclose(table, entries(metric, x, x), atol=1e-13)


def test_rather_dense_features_are_made_dense():
    assert type(matrix_of(sparse.csr_array(texts(50, 100)))) is Similarities


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float32])
def test_sparse_bits_equal_packed_ones(dtype):
    x = (texts(50, 4) != 0).astype(dtype)
    packed = table_of(matrix_of(x, metric="tanimoto"))
    assert (table_of(matrix_of(sparse.csr_array(x), metric="tanimoto")) == packed).all()


@pytest.mark.parametrize("metric", METRICS)
def test_rows_without_entries(metric):
    zeros = sparse.csr_array((3, 50))
    for x, y in (zeros, zeros), (zeros[:0], zeros), (zeros, zeros[:0]):
        f = FacilityLocation.from_features(x, y, metric=metric)
        dense = FacilityLocation.from_features(x.toarray(), y.toarray(), metric=metric)
        assert solve(f, 2).value == solve(dense, 2).value


def test_repeated_entries_add_up_and_the_input_is_left_alone():
    x = sparse.csr_array(([1.0, 0, 2, 4], [7, 3, 7, 7], [0, 3, 4]), shape=(2, 100))
    matrix = matrix_of(x, metric="dot")
    assert (x.data.tolist(), x.indptr.tolist()) == ([1, 0, 2, 4], [0, 3, 4])
    x.data[:] = 0
    assert table_of(matrix).tolist() == [[9, 12], [12, 16]]


def test_bad_features_are_refused():
    x = texts(9, 0)
    with pytest.raises(ValueError, match="x has 400 features and targets has 399"):
        matrix_of(sparse.csr_array(x), sparse.csr_array(x[:, 1:]))
    with pytest.raises(ValueError, match="float64 cannot square"):
        matrix_of(sparse.csr_array(x * 1e200), metric="euclidean")
    with pytest.raises(ValueError, match="complex"):
        matrix_of(sparse.csr_array(x * 1j))
    with pytest.raises(ValueError, match="pass a 2-D array"):
        matrix_of(sparse.coo_array(x[0]))
    x[4, 77] = np.nan
    with pytest.raises(ValueError, match=r"targets\[4, 77\] is NaN"):
        matrix_of(texts(9, 0), sparse.csr_array(x))


def test_beside_a_dask_array(monkeypatch):
    monkeypatch.setattr("gpubsm._matrices.chunked.Chunked.side", 16)
    dask_array = pytest.importorskip("dask.array")
    x = texts(50, 4)
    y = texts(30, 4)
    matrix = matrix_of(dask_array.from_array(x, chunks=(20, -1)), sparse.coo_matrix(y))
    np.testing.assert_allclose(table_of(matrix), entries("cosine", x, y), atol=1e-13)
    with pytest.raises(ValueError, match=r"sparse chunks; pass x\.compute\(\)"):
        matrix_of(dask_array.from_array(x, chunks=(20, -1)).map_blocks(sparse.csr_array))


@pytest.mark.cuda_sim
@pytest.mark.parametrize("n_common", [4, 100])
def test_beside_an_array_on_the_gpu(gpu, n_common):
    x = texts(50, n_common)
    y = texts(30, n_common)
    matrix = matrix_of(gpu.asarray(x), sparse.csr_array(y))
    np.testing.assert_allclose(table_of(matrix), entries("cosine", x, y), atol=1e-13)


def test_on_a_cluster(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("gpubsm._solver.cluster._LEAST_PASS_WORK", 0)
    settings = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    settings |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        for n_common in 0, 4:
            f = FacilityLocation.from_features(sparse.csr_array(texts(60, n_common)))
            call = {"algorithm": "greedy+", "backend": "numpy", "memory_limit": 100}
            spread = solve(f, 3, client=client, **call)
            assert spread.selected.tolist() == solve(f, 3, **call).selected.tolist()
