import os
from collections import Counter
from pathlib import Path

import pytest

from gpubsm._backends.cuda.device import Device, Unavailable
from tests.simulator import simulated_gpu

os.environ["MPLBACKEND"] = "agg"

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("GPUBSM_DATA", ROOT.parent / "shared" / "data"))
CUDA_SLICE = (
    "facility-dense-float32",
    "test_regressions",
    "launches_sync",
    "Max-False-float32-float32-sm_80",
)
SAMPLE_STRIDE = 5  # It shares no factor with the number of backends, so it meets them all.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark what `make test` leaves to `make test-slow`, so that it ends within five minutes."""
    n_cases = Counter()
    for item in items:
        cuda = item.get_closest_marker("cuda_sim") or item.get_closest_marker("nvrtc")
        if cuda:  # Each kernel variant takes seconds to build.
            if not any(word in item.nodeid for word in CUDA_SLICE):
                item.add_marker(pytest.mark.slow)
        elif item.get_closest_marker("sampled") and not item.get_closest_marker("gpu"):
            if n_cases[item.function] % SAMPLE_STRIDE:
                item.add_marker(pytest.mark.slow)
            n_cases[item.function] += 1


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip("the public instances are absent; point GPUBSM_DATA at them")
    return DATA


@pytest.fixture
def tree_alone(monkeypatch):
    """With no other source of good sets, a node that is closed wrongly shows in the answer."""
    monkeypatch.setattr("gpubsm._search.improve.repair.RuinAndRepair._run", lambda *_: None)
    monkeypatch.setattr("gpubsm._search.improve.chains.run_chains", lambda *_, **__: [])


def require_gpu():
    try:
        Device()
    except Unavailable:
        pytest.skip("needs an NVIDIA GPU")


@pytest.fixture(
    params=[
        "numpy",
        "cpu",
        pytest.param("simulator", marks=pytest.mark.cuda_sim),
        pytest.param("gpu", marks=pytest.mark.gpu),
    ]
)
def backend(request):
    if request.param == "simulator":
        with simulated_gpu():
            yield "cuda"
    elif request.param == "gpu":
        require_gpu()
        yield "cuda"
    else:
        yield request.param


@pytest.fixture
def gpu():
    with simulated_gpu() as cupy:
        yield cupy
