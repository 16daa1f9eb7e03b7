"""Memory maps and narrow dtypes are widened a block at a time, and mean what float64 would."""

import pickle
import sys
import tracemalloc
import types

import dask.array
import numpy as np
import pytest
from ml_dtypes import bfloat16

import gpubsm
from bench.workloads import blob_points
from gpubsm import FacilityLocation
from gpubsm._matrices import lazy_rows
from gpubsm._objectives.base import model_of
from gpubsm.sklearn import SubsetSelector

FORMS = ["int8", "uint8", "float16", "bfloat16", "map32", "map64", "map8", "mapped columns"]


def in_form(form, x, folder):
    """Whole numbers below 128, which every form holds exactly."""
    if form == "bfloat16":
        return x.astype(bfloat16)
    if not form.startswith("map"):
        return (np.abs(x) if form == "uint8" else x).astype(form)
    dtype = {"map64": np.float64, "map8": np.int8}.get(form, np.float32)
    np.save(folder / "x.npy", x.astype(dtype, order="F" if form == "mapped columns" else "C"))
    return np.load(folder / "x.npy", mmap_mode="r")


def whole_points(size, width):
    x = (blob_points(size, width) * 12).round()
    x[3] = 0
    return x


@pytest.fixture
def always_lazy(monkeypatch):
    monkeypatch.setattr(lazy_rows, "LEAST_CELLS", 0)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("metric", ["cosine", "dot", "tanimoto", "rbf", "euclidean"])
def test_the_answers_are_those_of_float64(form, metric, tmp_path, always_lazy):
    x = in_form(form, whole_points(60, 16), tmp_path)
    keywords = {"metric": metric, "gamma": 1e-4 if metric == "rbf" else None}
    f = FacilityLocation.from_features(x, **keywords)
    wide = FacilityLocation.from_features(np.array(x, np.float64), **keywords)
    assert isinstance(model_of(f).matrix.items, lazy_rows.LazyRows)
    assert f.value(range(50)) == pytest.approx(wide.value(range(50)), rel=1e-6)
    for options in {}, {"algorithm": "greedy+", "memory_limit": 1}:
        result = gpubsm.solve(f, 5, backend="cpu", **options)
        expected = gpubsm.solve(wide, 5, **options).value
        assert result.value == pytest.approx(expected, rel=1e-5)
        assert result.upper_bound >= expected * (1 - 1e-12)


@pytest.mark.parametrize("form", ["int8", "float16", "bfloat16", "map32"])
def test_no_wide_copy_is_made(form, tmp_path):
    x = in_form(form, whole_points(20_000, 512), tmp_path)
    own_copy = 0 if form == "map32" else x.nbytes
    tracemalloc.start()
    f = FacilityLocation.from_features(x)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held <= peak < own_copy + x.size / 2
    assert f.value([0]) > 0


def test_a_narrow_array_is_copied_and_can_be_pickled(always_lazy):
    x = whole_points(30, 8).astype(np.int8)
    f = FacilityLocation.from_features(x)
    value = f.value([0, 1])
    x[:] = 0
    assert f.value([0, 1]) == pickle.loads(pickle.dumps(f)).value([0, 1]) == value


@pytest.mark.parametrize("dtype", [np.int8, np.float16, bfloat16])
def test_a_narrow_dask_array_stays_narrow(dtype, always_lazy):
    x = whole_points(200, 8)
    f = FacilityLocation.from_features(dask.array.from_array(x.astype(dtype), chunks=(64, -1)))
    wide = FacilityLocation.from_features(x)
    assert model_of(f).matrix.items.dtype == dtype
    assert gpubsm.solve(f, 4).value == pytest.approx(gpubsm.solve(wide, 4).value, rel=1e-5)
    result = gpubsm.cheapest(f, share=0.8, algorithm="greedy+")
    assert result.cost == gpubsm.cheapest(wide, share=0.8, algorithm="greedy+").cost


def test_thresholds_and_neighbours(always_lazy):
    x = whole_points(80, 8)
    builders = [
        lambda rows: gpubsm.Coverage.from_features(rows, threshold=0.6),
        lambda rows: FacilityLocation.from_features(rows, n_neighbors=5),
    ]
    for build in builders:
        for dtype in np.int8, bfloat16:
            value = build(x.astype(dtype)).value(range(9))
            assert value == pytest.approx(build(x.astype(np.float64)).value(range(9)))


@pytest.mark.cuda_sim
def test_the_gpu_gets_them_in_blocks(gpu, always_lazy, monkeypatch):
    monkeypatch.setattr("gpubsm._backends.cuda.device.UPLOAD_BYTES", 256)
    x = whole_points(40, 8)
    f = FacilityLocation.from_features(x.astype(np.int8))
    result = gpubsm.solve(f, 4, algorithm="greedy+", backend="cuda")
    expected = gpubsm.solve(FacilityLocation.from_features(x), 4, algorithm="greedy+")
    assert result.backend == "cuda"
    assert result.value == pytest.approx(expected.value, rel=1e-6)


def test_bfloat16_is_accepted_wherever_numbers_are():
    x = np.abs(whole_points(12, 4))
    narrow = x.astype(bfloat16)
    assert gpubsm.FeatureBased(narrow).value([1, 2]) == gpubsm.FeatureBased(x).value([1, 2])
    assert gpubsm.solve(gpubsm.Modular(narrow[:, 0]), 20, narrow[:, 1]).cost <= 20
    assert np.array_equal(SubsetSelector(3).fit(narrow).indices_, SubsetSelector(3).fit(x).indices_)


def test_a_nan_in_bfloat16_is_refused_by_its_place():
    x = whole_points(12, 4).astype(bfloat16)
    x[7, 2] = np.nan
    with pytest.raises(ValueError, match=r"x\[7, 2\] is NaN"):
        FacilityLocation.from_features(x)


class Bfloat16Tensor:
    """As much of a PyTorch tensor as is used. NumPy cannot take its dtype through DLPack."""

    dtype = "torch.bfloat16"

    def __init__(self, array):
        self.array = array

    def __dlpack_device__(self):
        return 1, 0

    def view(self, dtype):
        return self.array.view(dtype)


def test_a_bfloat16_tensor(monkeypatch):
    x = whole_points(12, 4)
    expected = FacilityLocation.from_features(x).value([1, 2])
    monkeypatch.setitem(sys.modules, "torch", types.SimpleNamespace(int16=np.int16))
    tensor = Bfloat16Tensor(x.astype(bfloat16))
    assert FacilityLocation.from_features(tensor).value([1, 2]) == expected
