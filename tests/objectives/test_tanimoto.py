"""The metric "tanimoto", against scikit-learn's Jaccard and against its formula."""

import itertools
import pickle
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from sklearn.metrics import pairwise_distances

from gpubsm import FacilityLocation, cheapest, solve
from gpubsm._matrices.similarities import Similarities
from gpubsm._objectives.base import model_of
from gpubsm._support.threads import ThreadPool


def fingerprints(n_rows, n_bits=77):
    bits = np.random.default_rng(n_rows).random((n_rows, n_bits)) < 0.2
    bits[1] = False
    return bits


def vectors(kind, n_rows):
    random = np.random.default_rng(n_rows)
    if kind == "bits":
        return fingerprints(n_rows)
    x = random.poisson(0.7, (n_rows, 9)) if kind == "counts" else random.normal(size=(n_rows, 9))
    x[1] = 0
    return x.astype(np.float32) if kind == "float32" else x


def formula(x, y):
    x = x.astype(float)
    y = y.astype(float)
    products = x @ y.T
    divisors = np.add.outer((x * x).sum(axis=1), (y * y).sum(axis=1)) - products
    return np.maximum(products, 0) / np.where(divisors > 0, divisors, 1)


def matrix_of(x, targets=None):
    return model_of(FacilityLocation.from_features(x, targets, metric="tanimoto")).matrix


def table_of(matrix):
    return matrix.block(np.arange(matrix.shape[0])).entries


@pytest.mark.parametrize("n_bits", [1, 64, 77, 256, 2048])
@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float32])
def test_bits_give_exactly_jaccards_index(n_bits, dtype):
    x = fingerprints(40, n_bits)
    y = fingerprints(50, n_bits)
    x[0] = y[0] = True
    jaccard = 1 - pairwise_distances(x, y, metric="jaccard")
    jaccard[np.outer(~x.any(axis=1), ~y.any(axis=1))] = 0  # scikit-learn counts these as equal.
    matrix = matrix_of(x.astype(dtype), y.astype(dtype))
    assert matrix.measure.packed
    assert table_of(matrix) == pytest.approx(jaccard, abs=1e-15)
    assert (table_of(matrix) == formula(x, y)).all()


def test_bits_against_counts_are_not_packed():
    x = fingerprints(20, 9)
    y = vectors("counts", 30)
    assert (table_of(matrix_of(x, y)) == formula(x, y)).all()
    assert (table_of(matrix_of(y, x)) == formula(y, x)).all()


@pytest.mark.parametrize("kind", ["bits", "counts", "float32", "float64"])
def test_the_passes(monkeypatch, kind):
    monkeypatch.setattr(Similarities, "side", 100)  # Then some patches are mirrored.
    x = vectors(kind, 300)
    table = formula(x, x)
    matrix = pickle.loads(pickle.dumps(matrix_of(x)))
    items = np.arange(len(x))
    weights = np.linspace(1, 2, len(x))
    assert matrix.own_entries(items) == pytest.approx(table.max(axis=0))

    floors = np.quantile(table, 0.9, axis=0)
    gains = matrix.gains(items, floors, weights, ThreadPool(), np.float64)
    assert gains == pytest.approx(np.maximum(table - floors, 0) @ weights, rel=1e-12)
    ranked = matrix.ranked(items, items, 3, ThreadPool(), np.float64)
    assert ranked == pytest.approx(np.sort(table, axis=0)[-3], rel=1e-12)
    rises, _ = matrix.rises(items, np.zeros(len(x)), weights)
    assert rises.cumsum() == pytest.approx(np.maximum.accumulate(table) @ weights, rel=1e-12)


@pytest.mark.parametrize("kind", ["bits", "counts", "float32"])
@pytest.mark.parametrize("memory_limit", [None, 1000])
def test_the_optimum_is_that_of_brute_force(backend, kind, memory_limit):
    x = vectors(kind, 14)
    y = vectors(kind, 40)
    table = formula(x, y)
    triples = itertools.combinations(range(len(x)), 3)
    optimum = max(table[list(items)].max(axis=0).sum() for items in triples)
    f = FacilityLocation.from_features(x, y, metric="tanimoto")
    result = solve(f, 3, algorithm="exact", backend=backend, memory_limit=memory_limit)
    assert result.value == pytest.approx(optimum, rel=1e-12)
    assert optimum * (1 - 1e-12) <= result.upper_bound <= optimum * 1.001


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1, 1e25])
def test_rounding_stays_within_its_limit(dtype, scale):
    random = np.random.default_rng(0)
    x = 1 + 1e-3 * random.normal(size=(6, 50))  # Near duplicates are where it is steepest.
    x[:3] *= scale
    x = x.astype(dtype)
    matrix = matrix_of(x)
    items = np.arange(len(x))
    table = matrix.dense(items, items, ThreadPool(), matrix.dtype)
    assert table.max() <= matrix.largest == 1
    rows = np.vectorize(Fraction)(x.astype(float))
    products = rows @ rows.T
    exact = products / (np.add.outer(products.diagonal(), products.diagonal()) - products)
    assert np.abs(table - exact.astype(float)).max() <= matrix.entry_error


def test_rows_too_small_to_square_are_refused():
    with pytest.raises(
        ValueError, match=r"targets has a row that only reaches 1e-200.*set it to 0"
    ):
        matrix_of([[1, 2]], [[1, 2], [1e-200, 0]])


@pytest.mark.parametrize("shape", [(0, 5), (4, 0), (4, 5)])
def test_nothing_but_zeros(shape):
    f = FacilityLocation.from_features(np.zeros(shape, bool), metric="tanimoto")
    assert solve(f, 2).value == 0


def test_the_whole_value_takes_each_distinct_row():
    x = np.tile(fingerprints(6), (2, 1))
    result = cheapest(FacilityLocation.from_features(x, metric="tanimoto"), share=1)
    assert (result.value, len(result.selected)) == (10, 5)


def test_bits_are_never_widened():
    x = np.tile(fingerprints(200, 4096), (20, 1))
    tracemalloc.start()
    try:
        f = FacilityLocation.from_features(x, metric="tanimoto")
        f.value([0, 2, 3])
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert model_of(f).matrix.nbytes == x.size / 8
    assert peak < x.size / 2


@pytest.mark.parametrize("kind", ["bits", "counts", "float64"])
def test_dask_arrays(kind):
    dask_array = pytest.importorskip("dask.array")
    x = vectors(kind, 50)
    matrix = matrix_of(dask_array.from_array(x, chunks=(20, 5)))
    assert matrix.measure.packed == (kind == "bits")
    assert table_of(matrix) == pytest.approx(formula(x, x), rel=1e-12)
    assert matrix.own_entries(np.arange(3)).tolist() == [1, 0, 1]


@pytest.mark.cuda_sim
@pytest.mark.parametrize("kind", ["bits", "counts", "float64"])
@pytest.mark.parametrize("tf32", ["0", "1"])
def test_features_on_the_gpu(gpu, monkeypatch, kind, tf32):
    monkeypatch.setenv("CUPY_TF32", tf32)
    monkeypatch.setattr("gpubsm._backends.cuda.passes.TILE_BYTES", 4000)
    x = vectors(kind, 50)
    matrix = matrix_of(gpu.asarray(x))
    assert matrix.measure.packed == (kind == "bits")
    assert table_of(matrix) == pytest.approx(formula(x, x), rel=1e-12)
    assert table_of(matrix.hosted()) == pytest.approx(formula(x, x), rel=1e-12)
    assert matrix.own_entries(np.arange(3)).tolist() == [1, 0, 1]
