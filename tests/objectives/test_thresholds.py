"""Coverage from features and a threshold, against similarities computed by hand."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.metrics.pairwise import cosine_similarity, linear_kernel, rbf_kernel

import gpubsm
from gpubsm import Coverage
from gpubsm._matrices.similarities import Similarities
from gpubsm._objectives.base import model_of
from gpubsm._support import machine
from gpubsm._support.clock import Clock

KERNELS = {"cosine": cosine_similarity, "dot": linear_kernel, "rbf": rbf_kernel}


def clustered(n, width=12, seed=0):
    random = np.random.default_rng(seed)
    centres = random.normal(size=(max(2, n // 6), width))
    rows = centres[random.integers(len(centres), size=n)] + 0.4 * random.normal(size=(n, width))
    return rows.astype(np.float32)


def as_mask(matrix):
    block = matrix.block(np.arange(matrix.shape[0]))
    mask = np.zeros(matrix.shape, bool)
    mask[block.rows, block.targets] = True
    return mask


def pattern(f):
    """Return the pairs, which must be the same before and after they are built."""
    matrix = model_of(f).matrix
    unbuilt = as_mask(matrix.at_hand())
    assert (as_mask(matrix) == unbuilt).all()
    return unbuilt


def by_hand(x, targets, threshold, metric="cosine"):
    others = x if targets is None else targets
    mask = KERNELS[metric](x.astype(float), others.astype(float)) >= threshold
    return mask | np.eye(len(x), dtype=bool) if targets is None else mask


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("own_targets", [False, True])
@pytest.mark.parametrize(("metric", "threshold"), [("cosine", 0.8), ("dot", 9), ("rbf", 0.6)])
def test_pairs(monkeypatch, dtype, own_targets, metric, threshold):
    monkeypatch.setattr(Similarities, "side", 64)
    rows = clustered(300).astype(dtype)
    x, targets = (rows[:170], rows[170:]) if own_targets else (rows, None)
    f = Coverage.from_features(x, targets, threshold=threshold, metric=metric)
    assert (pattern(f) == by_hand(x, targets, threshold, metric)).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("metric", KERNELS)
def test_float64_decides_near_the_threshold(dtype, metric):
    x = clustered(40, width=200)
    similarities = KERNELS[metric](x.astype(float))
    for threshold in np.sort(similarities[np.triu_indices(40, 1)])[-8:]:
        for factor, counts in [(1, True), (1 + 1e-10, False)]:
            f = Coverage.from_features(x.astype(dtype), threshold=threshold * factor, metric=metric)
            assert (pattern(f)[similarities == threshold] == counts).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_threshold_of_one_finds_exact_duplicates(dtype):
    distinct = clustered(300, width=50)
    distinct[1] = distinct[0] + 1e-4  # Float32 cannot tell its cosine from 1.
    copies = np.random.default_rng(0).integers(300, size=900)
    x = distinct[copies].astype(dtype)
    x[::2] *= 3
    f = Coverage.from_features(x, threshold=1)
    x[:] = 0  # The objective has its own copy.
    assert (pattern(f) == (copies[:, None] == copies)).all()


def test_an_outlier_or_a_tiny_threshold_lets_no_other_pair_in():
    x = np.array([[1e9, 0, 0], [0, 1, 0], [0, 0.999, 1], [0, 1, 0]], np.float32)
    assert (pattern(Coverage.from_features(x, threshold=1, metric="dot"))[1] == [0, 1, 0, 1]).all()
    assert (pattern(Coverage.from_features(x, threshold=1e-30)) == by_hand(x, None, 1e-30)).all()


@pytest.mark.parametrize("scale", [1e-20, 1e19])
@pytest.mark.parametrize("backend", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda_sim)])
def test_products_at_the_ends_of_float32(gpu, scale, backend):
    """A GPU flushes the small ones to 0, and the large ones overflow anywhere."""
    x = clustered(120, width=14) * np.float32(scale)
    threshold = 9 * scale**2
    f = Coverage.from_features(x, threshold=threshold, metric="dot")
    gpubsm.solve(f, 3, algorithm="greedy", backend=backend)
    assert (pattern(f) == by_hand(x, None, threshold, "dot")).all()


def test_zero_rows_are_kept():
    x = np.array([[0, 0], [1, 1], [0, 0], [2, 2]])
    f = Coverage.from_features(x, threshold=0.9)
    kept = gpubsm.cheapest(f, costs=[1, 1, 1, 2]).selected
    assert f.assign(kept).tolist() == [0, 1, 2, 1]
    assert Coverage.from_features(x, x, threshold=0.9).assign([0, 1]).tolist() == [-1, 1, -1, 1]


@pytest.mark.parametrize("seed", range(4))
def test_cheapest_keeps_the_fewest_rows(seed):
    x = clustered(12, width=3, seed=seed)
    mask = by_hand(x, None, 0.9)
    subsets = (list(s) for k in range(13) for s in itertools.combinations(range(12), k))
    fewest = next(len(rows) for rows in subsets if mask[rows].any(axis=0).all())
    result = gpubsm.cheapest(Coverage.from_features(x, threshold=0.9), backend="numpy")
    assert (result.cost, result.status) == (fewest, "optimal")
    assert mask[result.selected].any(axis=0).all()


def test_assign_takes_the_most_similar_row():
    x = clustered(700)
    kept = np.arange(0, 700, 2)
    similarities = cosine_similarity(x[kept].astype(float), x.astype(float))
    expected = np.where(similarities.max(axis=0) >= 0.85, kept[similarities.argmax(axis=0)], -1)
    f = Coverage.from_features(x, threshold=0.85)
    assert (f.assign(kept) == expected).all()
    assert (f.assign([]) == -1).all()
    copies = Coverage.from_features([[1, 2], [3, 6], [7, 14]], threshold=1)
    assert copies.assign([1, 2]).tolist() == [1, 1, 2]


def test_labels_weights_and_pickles():
    x = pd.DataFrame({"a": [1, 0], "b": [0, 1]}, index=["east", "north"], dtype="float32")
    targets = pd.DataFrame({"b": [0, 5], "a": [5, 0]}, index=["e", "n"], dtype="float32")
    f = Coverage.from_features(x, targets, threshold=1, weights={"n": 3, "e": 2})
    result = gpubsm.solve(pickle.loads(pickle.dumps(f)), 1)
    assert (result.labels, result.value) == (["north"], 3)


def test_a_stop_before_the_build_still_gives_true_answers():
    x = clustered(400)
    mask = by_hand(x, None, 0.8)
    f = Coverage.from_features(x, threshold=0.8)
    result = gpubsm.solve(f, 10, time_limit=1e-9, backend="numpy")
    assert result.value == mask[result.selected].any(axis=0).sum()
    most = np.flatnonzero(~mask[0] & ~mask[1])
    assert model_of(f).at_hand().value(most) == mask[most].any(axis=0).sum()
    result = gpubsm.cheapest(f, value=len(x), time_limit=1e-9, backend="numpy")
    assert mask[result.selected].any(axis=0).all()
    assert not model_of(f).matrix.is_built
    result = gpubsm.cheapest(f, time_limit=1e-9, backend="numpy")  # The pass is the quickest way.
    assert mask[result.selected].any(axis=0).all()
    assert model_of(f).matrix.is_built


def test_another_source_builds_it_for_both():
    x = clustered(50)
    matrix = model_of(Coverage.from_features(x, threshold=0.8)).matrix
    passes = []
    source = Similarities(x, None, "cosine", None)
    source.cluster = lambda *arguments: passes.append(arguments)
    built = matrix.with_source(source).prepared(Clock(), 0)
    assert len(passes) == 1
    assert matrix.at_hand() is built


def test_dask_arrays():
    da = pytest.importorskip("dask.array")
    x = np.tile(clustered(60), (2, 1))
    f = Coverage.from_features(da.from_array(x, chunks=(50, 5)), threshold=1)
    assert (pattern(f) == by_hand(x, None, 1 - 1e-12)).all()
    assert f.assign(range(60)).tolist() == 2 * list(range(60))


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (1, 1)])
def test_empty_input(shape):
    f = Coverage.from_features(np.ones(shape, np.float32), threshold=0.5)
    assert gpubsm.cheapest(f).cost == shape[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"threshold": 0}, "every pair meets"),
        ({"threshold": -0.5}, "above 0 and at most 1"),
        ({"threshold": 80}, "no similarity reaches"),
        ({"threshold": np.nan}, "above 0"),
        ({"threshold": "0.8"}, "above 0"),
        ({"threshold": np.inf, "metric": "dot"}, "above 0$"),
        ({"threshold": 1, "metric": "euclidean"}, "from_points.*radius"),
        ({"threshold": 1, "metric": "cos"}, "choose from 'cosine'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        Coverage.from_features(np.eye(2), **arguments)


def test_too_many_pairs(monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 1e8)
    with pytest.raises(machine.TooLargeError, match="higher threshold"):
        Coverage.from_features(np.ones((5000, 2)), threshold=0.5)


def fingerprints():
    """Return bits with some empty rows, and the counts that each pair has in common and in all."""
    bits = np.random.default_rng(0).random((200, 13)) < 0.6
    bits[:2] = False
    common = bits.astype(int) @ bits.T
    return bits, common, bits.sum(axis=1)[:, None] + bits.sum(axis=1) - common


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float32, np.float64])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.coo_matrix])
def test_a_tanimoto_equal_to_the_threshold_counts(dtype, form):
    bits, common, in_all = fingerprints()
    for tenths in 3, 7, 10:
        x = form(bits.astype(dtype))
        f = Coverage.from_features(x, threshold=tenths / 10, metric="tanimoto")
        expected = (10 * common >= tenths * in_all) & (common > 0)
        assert (pattern(f) == expected | np.eye(200, dtype=bool)).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("metric", KERNELS)
@pytest.mark.parametrize("cut", [2, 2.8])
def test_sparse_features(dtype, metric, cut):
    x = np.maximum(clustered(150, width=400) - cut, 0).astype(dtype)
    x[3] = 0
    threshold = np.sort(KERNELS[metric](x.astype(float)), axis=None)[-300]
    f = Coverage.from_features(sp.csr_array(x), threshold=threshold, metric=metric)
    assert (pattern(f) == by_hand(x, None, threshold * (1 - 1e-13), metric)).all()


@pytest.mark.parametrize("metric", ["cosine", "tanimoto"])
def test_wide_sparse_rows_are_never_made_dense(metric):
    columns = np.random.default_rng(0).integers(10**9, size=(100, 5))
    x = sp.csr_array(
        (np.ones(500, np.float32), columns.ravel(), np.arange(0, 501, 5)), (100, 10**9)
    )
    f = Coverage.from_features(sp.vstack([x, x]), threshold=1, metric=metric)
    assert f.assign(range(100)).tolist() == 2 * list(range(100))


@pytest.mark.cuda_sim
def test_gpu_arrays(gpu):
    x = np.tile(clustered(30), (2, 1))
    f = Coverage.from_features(gpu.asarray(x), threshold=1)
    assert (pattern(f) == by_hand(x, None, 1 - 1e-12)).all()
    assert f.assign(range(30)).tolist() == 2 * list(range(30))
