"""Two Dask workers in this process, each with a simulated GPU of its own, as under dask-cuda."""

import threading

import dask.array
import numpy as np
import pytest
from distributed import Client, LocalCluster

import gpubsm
from bench.workloads import blob_points
from gpubsm._backends.cuda import device
from gpubsm._problem import effort
from gpubsm._solver import choice, cluster
from tests.cases import going_near
from tests.device_pass.passes import counting_host_cells, kernels_run
from tests.simulator import simulated_gpu

pytestmark = pytest.mark.cuda_sim

X = blob_points(1100, 24)
CALLERS_GPU = 0
WORKERS_GPUS = (1, 2)


@pytest.fixture
def client():
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    settings |= {"protocol": "tcp"}
    settings |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, processes=False, **settings) as local, Client(local) as client:
        yield client


@pytest.fixture(autouse=True)
def small_passes_count_as_large(monkeypatch):
    monkeypatch.setattr(choice, "FLOORS_FIRST_CELLS", 1)
    monkeypatch.setattr(effort, "reduced_stage_work", lambda _: 5e7)
    monkeypatch.setattr(cluster, "_LEAST_PASS_WORK", 1e4)


def use_gpu(number):
    import cupy

    cupy.cuda.Device(number).use()


@pytest.fixture
def gpus(client):
    with simulated_gpu(n_devices=3) as gpu:
        for address, number in zip(client.nthreads(), WORKERS_GPUS, strict=True):
            client.submit(use_gpu, number, workers=[address]).result()
        yield gpu


OBJECTIVES = {
    "array": lambda: gpubsm.FacilityLocation.from_features(X),
    "dask": lambda: gpubsm.FacilityLocation.from_features(dask.array.from_array(X, (400, -1))),
    "neighbours": lambda: gpubsm.FacilityLocation.from_features(X, n_neighbors=6),
    "mixture": lambda: (
        gpubsm.FacilityLocation.from_features(X, metric="rbf") + gpubsm.FeatureBased(abs(X))
    ),
}


def assert_as_on_cpu(result, kind):
    on_cpu = gpubsm.solve(OBJECTIVES[kind](), 15, backend="cpu")
    assert 0.99 * on_cpu.value <= result.value <= on_cpu.upper_bound * (1 + 1e-6)
    assert result.upper_bound >= on_cpu.value * (1 - 1e-6)


@pytest.mark.parametrize("kind", OBJECTIVES)
@pytest.mark.parametrize("near", [False, True])
def test_both_workers_launch_kernels_and_neither_multiplies(client, gpus, kind, near):
    f = OBJECTIVES[kind]()
    gpubsm.solve(f, 2, client=client, backend="cuda")  # The first-use checks launch kernels too.
    gpus.clear_logs()
    f = OBJECTIVES[kind]()
    with counting_host_cells() as host_cells:
        if near:
            with going_near():
                result = gpubsm.solve(f, 15, client=client, backend="cuda")
        else:
            result = gpubsm.solve(f, 15, client=client, backend="cuda")
    assert result.backend == "cuda"
    assert sum(host_cells) == 0
    for number in WORKERS_GPUS:
        assert {"unit_rows", "screen"} <= kernels_run(gpus.cards[number])
        assert gpus.cards[number].used == 0
    on_workers = sum(one.n_cells for one in gpus.products if one.device != CALLERS_GPU)
    assert on_workers > len(X) ** 2 / 2
    assert_as_on_cpu(result, kind)


def without_gpus(monkeypatch, gpus, in_workers=False):
    def working_cupy():
        if in_workers or threading.current_thread() is threading.main_thread():
            raise device.Unavailable("no NVIDIA GPU", gpu_present=False)
        return gpus

    monkeypatch.setattr(device, "_working_cupy", working_cupy)


@pytest.mark.parametrize("kind", ["array", "neighbours"])
def test_the_caller_needs_no_gpu(client, gpus, monkeypatch, kind):
    without_gpus(monkeypatch, gpus)
    options = {"client": client, "backend": "cuda"}
    f = OBJECTIVES[kind]()
    result = gpubsm.solve(f, 15, **options)
    assert result.backend == "cuda"
    assert_as_on_cpu(result, kind)
    assert_as_on_cpu(gpubsm.solve(f, 15, **options), kind)  # A graph is built by now.

    least = gpubsm.cheapest(OBJECTIVES[kind](), value=0.9 * result.value, gap=0.3, **options)
    assert least.backend == "cuda"
    assert least.value >= 0.9 * result.value
    assert not gpus.cards[CALLERS_GPU].launches


def test_cuda_is_refused_without_a_gpu_anywhere(client, gpus, monkeypatch):
    without_gpus(monkeypatch, gpus, in_workers=True)
    with pytest.raises(RuntimeError, match="no NVIDIA GPU"):
        gpubsm.solve(gpubsm.FeatureBased(abs(X)), 3, client=client, backend="cuda")


@pytest.mark.parametrize(
    "build",
    [
        lambda x: gpubsm.FacilityLocation.from_features(x, n_neighbors=6),
        lambda x: gpubsm.Coverage.from_features(x, threshold=0.8),
        lambda x: gpubsm.FacilityLocation.from_features(x) + gpubsm.FeatureBased(abs(x)),
    ],
    ids=["neighbours", "threshold", "mixture"],
)
def test_arrays_of_the_callers_gpu_need_no_room_on_the_workers(client, gpus, build):
    x = np.tile(X[:400], 8)
    options = {"client": client, "backend": "cuda", "gap": 0.05}
    on_host = gpubsm.solve(build(x), 5, **options)
    for number in WORKERS_GPUS:
        gpus.cards[number].memory = gpus.cards[number].reported = x.nbytes // 2
    result = gpubsm.solve(build(gpus.asarray(x)), 5, **options)
    assert result.backend == "cuda"
    assert result.value == pytest.approx(on_host.value, rel=0.05)


def test_workers_give_back_the_memory_of_their_guesses(client, gpus):
    f = gpubsm.FacilityLocation(abs(X[:30] @ X[:40].T))
    gpubsm.solve(f, 3, client=client, backend="cuda", algorithm="greedy+", guesses=1, prune=False)
    used = [gpus.cards[number] for number in WORKERS_GPUS if gpus.cards[number].launches]
    assert {card.used_when_freed for card in used} == {0}


@pytest.mark.parametrize("kind", ["array", "dask"])
def test_a_worker_without_a_usable_gpu_uses_its_cpu(client, gpus, kind):
    full = gpus.cards[WORKERS_GPUS[0]]
    full.memory = full.reported = 0
    with pytest.warns(RuntimeWarning, match="1 of 2 workers use their CPUs.*no free memory"):
        result = gpubsm.solve(OBJECTIVES[kind](), 15, client=client, backend="cuda")
    assert_as_on_cpu(result, kind)


def test_workers_without_any_gpu_are_announced(client, gpus):
    for number in WORKERS_GPUS:
        gpus.cards[number].memory = gpus.cards[number].reported = 0
    with pytest.warns(RuntimeWarning, match="workers.* CPUs"):
        result = gpubsm.solve(OBJECTIVES["array"](), 15, client=client, backend="cuda")
    assert result.backend == "cpu"
    assert_as_on_cpu(result, "array")


def test_guesses_go_on_with_the_cpu_if_a_workers_gpu_fills_up(client, gpus, monkeypatch):
    f = gpubsm.FacilityLocation(abs(X[:30] @ X[:40].T))
    options = {"algorithm": "greedy+", "guesses": 1, "prune": False}
    backend_of = cluster._Resident.backend

    def then_filling_up(resident):
        backend = backend_of(resident)
        gpus.card.memory = 0
        return backend

    monkeypatch.setattr(cluster._Resident, "backend", then_filling_up)
    result = gpubsm.solve(f, 4, client=client, backend="cuda", **options)
    assert any(gpus.cards[number].refusals for number in WORKERS_GPUS)
    assert result.value == pytest.approx(gpubsm.solve(f, 4, backend="cpu", **options).value)
