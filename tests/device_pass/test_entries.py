"""A pass on the GPU finds the same entries as one on the host, whatever its products' errors."""

import numpy as np
import pytest

import gpubsm
from bench.workloads import blob_points, embeddings
from gpubsm._backends.cuda import margins, processor, products
from gpubsm._matrices.similarities import Similarities
from gpubsm._objectives.base import model_of
from gpubsm._solver.gpu import device_for
from gpubsm._solver.passcheck import worst_rows
from gpubsm._support.threads import ThreadPool
from tests.device_pass.passes import (
    exact_entries,
    floors_at_rank,
    kept_table,
    kernels_run,
    n_cells,
    on_device,
)
from tests.simulator import simulated_gpu

pytestmark = pytest.mark.cuda_sim

METRICS = ("cosine", "dot", "rbf", "euclidean", "tanimoto")
ROUNDING = {"float32": 2e-6, "float64": 1e-13}  # Of an entry, as a part of the largest.


def assert_same_entries(matrix, floors, dtype=None):
    """Only an entry within rounding of its floor may be kept by one pass and not by the other."""
    exact = exact_entries(matrix)
    rounding = ROUNDING[np.dtype(dtype or matrix.dtype).name] * np.abs(exact).max()
    found = kept_table(on_device(matrix), floors, dtype)
    on_host = kept_table(matrix, floors, dtype)
    is_clear = np.abs(exact - floors) > rounding
    assert (is_clear & (exact > floors)).sum() >= matrix.shape[1] / 2
    assert np.abs(found - on_host)[is_clear].max() <= rounding
    assert np.abs(found - np.where(exact > floors, exact, 0))[is_clear].max() <= rounding


@pytest.fixture
def always_filtering(monkeypatch):
    monkeypatch.setattr(processor, "_MOST_SURVIVING", {"float16": 1.0, "float32": 1.0})


@pytest.mark.parametrize("metric", ["cosine", "rbf", "euclidean"])
def test_real_embeddings(gpu, data, metric):
    vectors = np.load(data / "texts" / "questions.npz")["vectors"][:30_000:20].astype(np.float32)
    if metric != "cosine":
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    matrix = Similarities(vectors, None, metric, 1.0 if metric == "rbf" else None)
    assert_same_entries(matrix, floors_at_rank(exact_entries(matrix), 4))
    assert {"screen", "recompute"} <= kernels_run(gpu.card)
    assert n_cells(gpu, "float16") > len(vectors) ** 2 / 2
    assert n_cells(gpu, "float64") == 0


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("features", ["float32", "float64"])
@pytest.mark.parametrize("symmetric", [True, False])
def test_every_metric_in_small_tiles(gpu, monkeypatch, metric, features, symmetric):
    monkeypatch.setattr(processor, "WORKSPACE_BYTES", 1 << 18)
    x = np.abs(blob_points(520, 29)).astype(features)
    matrix = Similarities(x if symmetric else x[:330], None if symmetric else x[330:], metric, None)
    floors = floors_at_rank(exact_entries(matrix), 2)
    floors[::7] = np.inf
    assert_same_entries(matrix, floors)
    assert_same_entries(matrix, floors, np.float64)
    assert "screen" in kernels_run(gpu.card)


@pytest.mark.parametrize("metric", ["dot", "rbf", "euclidean", "tanimoto"])
@pytest.mark.parametrize("scale", [1e-30, 1e-7, 1e7, 1e30])
def test_rows_far_outside_the_range_of_half_precision(gpu, always_filtering, metric, scale):
    random = np.random.default_rng(0)
    x = scale * random.random((100, 20)) * 10 ** random.uniform(-1, 1, (100, 1))
    x[7] = 0
    matrix = Similarities(x, None, metric, scale**-2 if metric == "rbf" else None)
    assert_same_entries(matrix, floors_at_rank(exact_entries(matrix), 3))
    assert "recompute" in kernels_run(gpu.card)


def test_tight_clusters_far_from_the_origin(gpu, always_filtering):
    x = 1e6 + blob_points(150, 20).astype(float)
    x[100:] = x[:50] + 1e-4
    matrix = Similarities(x, None, "euclidean", None)
    assert_same_entries(matrix, floors_at_rank(exact_entries(matrix), 2))


def test_fingerprints(gpu):
    bits = np.random.default_rng(0).random((400, 200)) < 0.2
    matrix = Similarities(bits, None, "tanimoto", None)
    assert matrix.measure.packed
    assert_same_entries(matrix, floors_at_rank(exact_entries(matrix), 2))
    assert "recompute" in kernels_run(gpu.card)


def test_a_tile_with_too_many_survivors_is_computed_in_full(gpu):
    matrix = Similarities(embeddings(200), None, "cosine", None)
    assert_same_entries(matrix, floors_at_rank(exact_entries(matrix), 60))
    assert "recompute" not in kernels_run(gpu.card)
    assert {"sift_tile", "collect"} <= kernels_run(gpu.card)


@pytest.mark.parametrize("rank", [2, 60])
def test_the_gains_of_the_items_that_are_not_kept(gpu, rank):
    matrix = Similarities(embeddings(300).astype(float), None, "cosine", None)
    exact = exact_entries(matrix)
    floors = floors_at_rank(exact, rank)
    weights = np.random.default_rng(0).random(300)
    gains = on_device(matrix).gains(np.arange(300), floors, weights, ThreadPool(), np.float64)
    assert gains == pytest.approx(np.maximum(exact - floors, 0) @ weights, rel=1e-10)


def at_the_floors(metric):
    """Return rows that half precision rounds the worst way, and floors just below an entry."""
    rows = worst_rows()
    if metric != "cosine":  # Distances are filtered from the rows' mean, which must stay at 0.
        rows = np.stack([rows[:128], -rows[:128]], axis=1).reshape(rows.shape)
    matrix = Similarities(rows, None, metric, 1.0 if metric == "rbf" else None)
    exact = exact_entries(matrix)
    return matrix, np.sort(exact, axis=0)[-40] - 1e-5 * np.abs(exact).max()


@pytest.mark.parametrize("metric", METRICS)
def test_entries_that_sit_at_the_floors(gpu, always_filtering, metric):
    assert_same_entries(*at_the_floors(metric))
    assert "sift_tile" not in kernels_run(gpu.card)


@pytest.mark.parametrize("metric", METRICS)
def test_half_of_the_margin_misses_entries(gpu, always_filtering, monkeypatch, metric):
    margin = margins.margin
    monkeypatch.setattr(margins, "margin", lambda *arguments: margin(*arguments) / 2)
    with pytest.raises(AssertionError):
        assert_same_entries(*at_the_floors(metric))


def test_sums_that_cublas_may_split_exceed_the_margin(gpu, always_filtering, monkeypatch):
    matrix = Similarities(np.abs(embeddings(100)), None, "cosine", None)
    floors = floors_at_rank(exact_entries(matrix), 4)
    assert_same_entries(matrix, floors)
    assert gpu.cuda.cublas.getMathMode(None) == 0  # The caller's own products are as before.

    monkeypatch.setattr(products, "_ADD_IN_FLOAT32", 0)
    with pytest.warns(RuntimeWarning, match="goes on in a higher precision"):
        kept_table(on_device(matrix), floors)


@pytest.mark.parametrize("features", ["float32", "float64"])
def test_an_error_near_the_margin_ends_the_filter(always_filtering, features):
    _, floors = at_the_floors("cosine")
    matrix = Similarities(worst_rows().astype(features), None, "cosine", None)
    with simulated_gpu(fault=0.001) as gpu:
        with pytest.warns(RuntimeWarning, match="float16 products are off by"):
            assert_same_entries(matrix, floors)
        gpu.clear_logs()
        assert_same_entries(matrix, floors)
        assert n_cells(gpu, "float16") == 0 < n_cells(gpu, "float32")


def test_the_first_use_finds_an_error_that_would_leave_no_survivor_to_show_it(always_filtering):
    matrix, floors = at_the_floors("cosine")
    with simulated_gpu(fault=0.004):
        with pytest.warns(RuntimeWarning, match="float16 products are off by"):
            device_for(model_of(gpubsm.FacilityLocation.from_features(worst_rows())))
        assert_same_entries(matrix, floors)


@pytest.mark.parametrize("switch", ["variable", "other"])
@pytest.mark.parametrize("features", ["float32", "float64"])
def test_tf32_changes_no_entry(monkeypatch, switch, features):
    if switch == "variable":
        monkeypatch.setenv("CUPY_TF32", "1")
    matrix = Similarities(embeddings(150).astype(features), None, "cosine", None)
    with simulated_gpu(tf32=switch == "other"):
        assert_same_entries(matrix, floors_at_rank(exact_entries(matrix), 40))


@pytest.mark.parametrize("metric", METRICS)
def test_without_cublas_our_own_kernel_multiplies(metric):
    matrix = Similarities(np.abs(blob_points(150, 20)), None, metric, None)
    with simulated_gpu(has_cublas=False) as gpu:
        assert_same_entries(matrix, floors_at_rank(exact_entries(matrix), 2))
    assert "similarities" in kernels_run(gpu.card)
