"""Whole calls whose passes run on the GPU, and what they report."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpubsm
from bench.workloads import blob_points, costs
from gpubsm import FacilityLocation
from gpubsm._objectives.base import model_of
from gpubsm._problem import effort
from gpubsm._search.reduce.core import Core
from gpubsm._solver import choice
from gpubsm._solver import gpu as opening
from gpubsm._support.machine import DEFAULT_MEMORY_LIMIT
from tests.cases import going_near
from tests.device_pass.passes import counting_host_cells, kernels_run, on_device
from tests.simulator import simulated_gpu

pytestmark = pytest.mark.cuda_sim

N = 700
X = blob_points(N, 24)
PRICES = costs(N)
GROUPS = np.arange(N) % 5
OBJECTIVES = {
    "cosine": lambda: FacilityLocation.from_features(X),
    "rbf": lambda: FacilityLocation.from_features(X.astype(float), metric="rbf"),
    "distances": lambda: FacilityLocation.from_points(X),
    "targets": lambda: FacilityLocation.from_features(X, targets=X[::2] + 0.1),
    "fingerprints": lambda: FacilityLocation.from_features(X > 0, metric="tanimoto"),
    "mixture": lambda: (
        FacilityLocation.from_features(X)
        + 0.5 * FacilityLocation.from_features(X[:, :16], metric="rbf")
        + gpubsm.FeatureBased(np.abs(X))
        + gpubsm.Modular(np.abs(X[:, 0]))
    ),
}


@pytest.fixture(autouse=True)
def short_searches_from_floors(monkeypatch):
    monkeypatch.setattr(choice, "FLOORS_FIRST_CELLS", 1)
    monkeypatch.setattr(effort, "reduced_stage_work", lambda _: 5e7)


def net_value_and_bound(result):
    if result.total_distance is None:
        return result.value, result.upper_bound
    return -result.total_distance, -result.distance_bound


def assert_agree(result, on_cpu, loss=0.01):
    value, bound = net_value_and_bound(result)
    cpu_value, cpu_bound = net_value_and_bound(on_cpu)
    assert result.backend == "cuda"
    assert cpu_value - loss * abs(cpu_value) <= value <= cpu_bound + 1e-9 * abs(cpu_bound)
    assert bound >= cpu_value - 1e-9 * abs(cpu_value)


@pytest.mark.parametrize("kind", OBJECTIVES)
@pytest.mark.parametrize("way", ["one stage", "two stages", "quick"])
def test_the_host_multiplies_nothing(gpu, kind, way):
    def solve(backend):
        if way == "one stage":
            return gpubsm.solve(OBJECTIVES[kind](), 20, PRICES, backend=backend)
        algorithm = "quick" if way == "quick" else "auto"
        with going_near():
            return gpubsm.solve(
                OBJECTIVES[kind](), 20, PRICES, algorithm=algorithm, backend=backend
            )

    with counting_host_cells() as host_cells:
        result = solve("cuda")
    assert sum(host_cells) == 0
    assert "screen" in kernels_run(gpu.card)
    with counting_host_cells() as host_cells:
        on_cpu = solve("cpu")
    assert sum(host_cells) > 0
    assert_agree(result, on_cpu, loss=0.03 if way == "quick" else 0.01)
    assert result.value == pytest.approx(OBJECTIVES[kind]().value(result.selected))


@pytest.mark.parametrize("kind", ["cosine", "mixture"])
def test_a_frontier_under_constraints(gpu, kind):
    def frontier(backend):
        quota = gpubsm.Quota(GROUPS, at_least=1, at_most=3)
        options = {"constraints": [quota], "include": [3], "exclude": [4], "backend": backend}
        with going_near():
            return gpubsm.frontier(OBJECTIVES[kind](), [15, 30], PRICES, **options)

    for result, on_cpu in zip(frontier("cuda"), frontier("cpu"), strict=True):
        assert_agree(result, on_cpu)
        assert set(np.bincount(GROUPS[result.selected], minlength=5)) <= {1, 2, 3}


def test_cheapest_uploads_the_features_once(gpu):
    f = OBJECTIVES["cosine"]()
    goal = gpubsm.solve(f, 12, PRICES, backend="cpu").value
    result = gpubsm.cheapest(f, value=goal, costs=PRICES, backend="cuda")
    assert result.backend == "cuda"
    assert result.value >= goal
    assert result.cost <= 12.5
    assert gpu.uploads.count(X.nbytes) == 1
    assert gpu.card.used_when_freed == 0


@pytest.mark.parametrize("phase", ["near pairs", "certifying pass", "bound"])
def test_a_stop_leaves_an_answer_and_frees_the_gpu(gpu, phase):
    def interrupt(report):
        if report.phase == phase:
            raise KeyboardInterrupt

    f = OBJECTIVES["cosine"]()
    with going_near():
        result = gpubsm.solve(f, 10, backend="cuda", progress=interrupt, time_limit=200)
    assert (result.status, len(result.selected)) == ("interrupted", 10)
    assert result.value == pytest.approx(f.value(result.selected))
    assert result.upper_bound >= gpubsm.solve(f, 10, backend="cpu").value
    assert gpu.card.used == 0


@pytest.mark.parametrize(
    "f",
    [
        FacilityLocation.from_points(X[:, :2]),
        FacilityLocation.from_features(sp.random_array((N, 5000), density=0.004, rng=0)),
    ],
    ids=["coordinates", "sparse"],
)
def test_passes_that_stay_on_the_host_are_reported_so(gpu, f):
    assert gpubsm.solve(f, 10, backend="cuda").backend == "cpu"


def test_a_graph_of_features_on_the_gpu_is_built_there(gpu):
    f = FacilityLocation.from_features(gpu.asarray(X[:200]), n_neighbors=5)
    assert gpubsm.solve(f, 10).backend == "cuda"


@pytest.mark.parametrize("large_from", [1, np.inf])
def test_the_cpu_backend_launches_nothing(gpu, monkeypatch, large_from):
    monkeypatch.setattr(choice, "FLOORS_FIRST_CELLS", large_from)
    f = FacilityLocation.from_features(gpu.asarray(X[:120]))
    assert gpubsm.cheapest(f, PRICES[:120], share=0.6, backend="cpu").backend == "cpu"
    assert not gpu.launches
    assert not gpu.products


def test_a_missing_cublas_is_announced_before_the_pass():
    reports = []
    with simulated_gpu(has_cublas=False):
        with pytest.raises(RuntimeWarning, match=r"libcublas.*pip install"):
            gpubsm.solve(OBJECTIVES["cosine"](), 10, backend="cuda", progress=reports.append)
        assert not {"floors", "certifying pass"} & {report.phase for report in reports}
        with pytest.warns(RuntimeWarning, match="several times slower"):
            result = gpubsm.solve(OBJECTIVES["cosine"](), 10, backend="cuda")
        assert_agree(result, gpubsm.solve(OBJECTIVES["cosine"](), 10, backend="cpu"))

        with pytest.raises(RuntimeError, match="a determinant needs it"):
            gpubsm.solve(gpubsm.LogDeterminant(np.eye(4)), 2, backend="cuda")


@pytest.mark.parametrize(
    ("on_card", "on_host", "memory_limit", "expected"),
    [
        (8 << 30, 64 << 30, None, 8 << 30),
        (80 << 30, 20 << 30, None, 10 << 30),
        (1 << 26, 64 << 30, None, DEFAULT_MEMORY_LIMIT),
        (8 << 30, 64 << 30, 1 << 28, 1 << 28),
    ],
)
def test_the_cores_memory_follows_the_gpus(monkeypatch, on_card, on_host, memory_limit, expected):
    memories = []
    affordable_size = Core.affordable_size

    def noting(core, *arguments):
        memories.append(core.memory)
        return affordable_size(core, *arguments)

    monkeypatch.setattr(Core, "affordable_size", noting)
    monkeypatch.setattr(opening, "free_memory", lambda: on_host)
    with simulated_gpu(memory=on_card):
        gpubsm.solve(OBJECTIVES["cosine"](), 10, backend="cuda", memory_limit=memory_limit)
    assert memories[0] == pytest.approx(expected, rel=0.001)


def test_effort_and_time_go_by_the_gpus_speed(gpu):
    model = model_of(OBJECTIVES["cosine"]())
    on_host = effort.Sweep.of(model, N)
    on_gpu = effort.Sweep.of(model.changed(on_device), N)
    assert on_gpu.size == pytest.approx(on_host.size)
    assert on_gpu.work < on_host.work / 10
    assert on_gpu.seconds < on_host.seconds


@pytest.mark.parametrize("n_neighbors", [None, 5])
def test_auto_takes_the_gpu_where_the_pass_is_long(gpu, monkeypatch, n_neighbors):
    def backend():
        return gpubsm.solve(FacilityLocation.from_features(X, n_neighbors=n_neighbors), 10).backend

    assert backend() == "cpu"
    assert not gpu.launches
    monkeypatch.setattr(effort, "WORK_PER_SECOND", 1e3)
    assert backend() == "cuda"
