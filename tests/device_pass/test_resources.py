"""What a pass costs the GPU in traffic, products and memory, and what happens without memory."""

import gc

import numpy as np
import pytest

import gpubsm
from bench.workloads import blob_points, costs, embeddings
from gpubsm._backends.cuda import processor
from gpubsm._backends.cuda.device import Device
from gpubsm._matrices.similarities import Similarities
from gpubsm._problem import effort
from gpubsm._solver import choice
from gpubsm._support.threads import ThreadPool
from tests.cases import going_near
from tests.device_pass.passes import counting_host_cells, kernels_run, n_cells, on_device
from tests.simulator import simulated_gpu
from tests.simulator.memory import OutOfMemoryError

pytestmark = pytest.mark.cuda_sim

KEPT_PER_TARGET = 8  # A real pass of a million keeps a smaller part of its cells.
SAMPLE_STEP = 4


@pytest.mark.parametrize("metric", ["cosine", "rbf"])
def test_traffic_and_cells_of_a_symmetric_pass(metric):
    n = 8192
    matrix = Similarities(blob_points(n, 64), None, metric, None)
    everything = np.arange(n)
    rank = KEPT_PER_TARGET // SAMPLE_STEP
    floors = matrix.ranked(everything[::SAMPLE_STEP], everything, rank, ThreadPool(), np.float64)
    is_kept = everything % 2 == 0
    with simulated_gpu(build="metered") as gpu:
        matrix = on_device(matrix)
        gpu.clear_logs()
        for patches in matrix.waves(everything, floors, 1):
            matrix.sift(patches, floors, np.ones(n), is_kept, ThreadPool(), np.float32)
    cells = n_cells(gpu)
    print(f"{cells / n**2:.3f} n² cells, and {gpu.traffic / cells:.2f} bytes for each")
    assert n**2 / 2 < n_cells(gpu, "float16") <= cells <= 0.55 * n**2
    assert 2 < gpu.traffic / cells <= 6


@pytest.fixture(scope="module")
def x():
    return embeddings(1200)


@pytest.fixture(autouse=True)
def starting_from_floors(monkeypatch):
    monkeypatch.setattr(choice, "FLOORS_FIRST_CELLS", 1)
    monkeypatch.setattr(effort, "reduced_stage_work", lambda _: 1e8)


def cosine_value(x, selected):
    units = x / np.linalg.norm(x.astype(float), axis=1, keepdims=True)
    return np.maximum(units[selected] @ units.T, 0).max(axis=0).sum()


def assert_right(result, x, budget, prices=None):
    """The value is the set's, and the answer and the bound agree with those of the CPU."""
    on_cpu = gpubsm.solve(gpubsm.FacilityLocation.from_features(x), budget, prices, backend="cpu")
    assert result.value == pytest.approx(cosine_value(x, result.selected), rel=1e-6)
    assert result.cost <= budget
    assert 0.998 * on_cpu.value <= result.value <= on_cpu.upper_bound
    assert on_cpu.value <= result.upper_bound <= 1.005 * on_cpu.upper_bound


@pytest.mark.parametrize("given_on_device", [False, True])
def test_peak_memory(gpu, monkeypatch, x, given_on_device):
    workspace = 1 << 20
    monkeypatch.setattr("gpubsm._solver.engine._MOST_STORED_ON_GPU", workspace // 4)
    monkeypatch.setattr(processor, "WORKSPACE_BYTES", workspace)
    monkeypatch.setattr("gpubsm._backends.cuda.features._PART_CELLS", workspace // 32)
    features = gpu.asarray(x) if given_on_device else x
    callers = gpu.card.used
    result = gpubsm.solve(gpubsm.FacilityLocation.from_features(features), 40, backend="cuda")
    assert x.nbytes < gpu.card.peak - callers <= x.nbytes + workspace
    assert result.backend == "cuda"
    assert_right(result, x, 40)


@pytest.mark.parametrize("memory", [0.5, 1.5, 4.5])
def test_the_pass_stays_on_the_gpu_with_any_memory(x, memory):
    prices = costs(len(x))
    f = gpubsm.FacilityLocation.from_features(x)
    with simulated_gpu(memory=int(memory * x.nbytes)) as gpu, counting_host_cells() as host_cells:
        result = gpubsm.solve(f, 60, prices, backend="cuda")
    assert result.backend == "cuda"
    assert n_cells(gpu) > len(x) ** 2 / 2
    assert sum(host_cells) == 0
    assert gpu.card.used_when_freed == 0
    assert_right(result, x, 60, prices)


@pytest.mark.parametrize("memory", [0.5, 100])
def test_a_neighbour_graph_is_built_on_the_gpu(x, memory):
    def solve(backend):
        f = gpubsm.FacilityLocation.from_features(x, n_neighbors=6)
        return gpubsm.solve(f, 30, algorithm="greedy", backend=backend)

    with simulated_gpu(memory=int(memory * x.nbytes)) as gpu, counting_host_cells() as host_cells:
        result = solve(backend="cuda")
    assert result.backend == "cuda"
    assert n_cells(gpu) > len(x) ** 2 / 2
    assert sum(host_cells) == 0
    assert result.value == pytest.approx(solve(backend="cpu").value, rel=1e-6)


def test_a_gpu_with_less_memory_than_it_reports(x):
    f = gpubsm.FacilityLocation.from_features(x)
    with simulated_gpu(memory=x.nbytes // 2, reported=1 << 32) as gpu:
        result = gpubsm.solve(f, 40, backend="cuda")
    assert gpu.card.refusals > 0
    assert result.backend == "cuda"
    assert_right(result, x, 40)


def test_the_greedy_run_for_comparison_stores_no_large_matrix(gpu, monkeypatch):
    x = embeddings(500)[:, :16]
    matrix_bytes = len(x) ** 2 * x.itemsize
    monkeypatch.setattr(processor, "WORKSPACE_BYTES", matrix_bytes // 4)
    monkeypatch.setattr("gpubsm._backends.cuda.states._MOST_TILE_BYTES", matrix_bytes // 4)
    monkeypatch.setattr("gpubsm._solver.engine._MOST_STORED_ON_GPU", matrix_bytes // 4)
    monkeypatch.setattr("gpubsm._search.first_run._greedy_may_win", lambda _: True)
    f = gpubsm.FacilityLocation.from_features(x)
    gpubsm.solve(f, 1, backend="cuda")  # The first-use checks.
    gpu.clear_logs()
    reports = []
    gpubsm.solve(f, 60, backend="cuda", progress=reports.append)
    assert "first gains" in {report.phase for report in reports}
    assert gpu.card.peak < matrix_bytes


def test_features_that_fill_the_gpu_are_streamed_from_a_copy_on_the_host(x):
    with simulated_gpu(memory=int(1.5 * x.nbytes)) as gpu:
        f = gpubsm.FacilityLocation.from_features(gpu.asarray(x))
        result = gpubsm.solve(f, 40, backend="cuda")
    assert result.backend == "cuda"
    assert_right(result, x, 40)


BUILDERS = {
    "cosine": gpubsm.FacilityLocation.from_features,
    "rbf": lambda x: gpubsm.FacilityLocation.from_features(x, metric="rbf"),
    "fingerprints": lambda x: gpubsm.FacilityLocation.from_features(x, metric="tanimoto"),
    "threshold": lambda x: gpubsm.Coverage.from_features(x, threshold=0.8),
    "determinant": gpubsm.LogDeterminant.from_features,
}


@pytest.mark.filterwarnings("ignore:.*CPU:RuntimeWarning")
@pytest.mark.parametrize("kind", BUILDERS)
@pytest.mark.parametrize("is_strided", [False, True])
def test_an_objective_is_built_from_a_full_gpu(gpu, monkeypatch, kind, is_strided):
    x = (SMALL > 0).astype(np.float32)
    columns = slice(15 if is_strided else None)
    features = gpu.asarray(x)[:, columns]
    # CuPy needs room to download a strided view, if only for a block.
    room = x.nbytes // 10 if is_strided else 0
    monkeypatch.setattr("gpubsm._support.inputs._DOWNLOAD_BYTES", x.nbytes // 20)
    gpu.card.memory = gpu.card.used + room
    f = BUILDERS[kind](features)
    assert gpu.card.refusals > 0
    assert f.value([1, 7]) == pytest.approx(BUILDERS[kind](x[:, columns]).value([1, 7]))


@pytest.mark.filterwarnings("ignore:.*CPU:RuntimeWarning")
@pytest.mark.parametrize("backend", ["auto", "cpu"])
def test_a_determinant_outlives_its_gpu(gpu, backend):
    x = SMALL[:40]
    on_host = gpubsm.LogDeterminant.from_features(x)
    f = gpubsm.LogDeterminant.from_features(gpu.asarray(x))
    gpu.card.memory = gpu.card.reported = gpu.card.used
    assert f.value([1, 2]) == pytest.approx(on_host.value([1, 2]))
    best = gpubsm.solve(on_host, 3).value
    assert gpubsm.solve(f, 3, backend=backend).value == pytest.approx(best)
    assert gpubsm.cheapest(f, value=0.99 * best, backend=backend).cost == 3


@pytest.mark.parametrize("algorithm", ["auto", "greedy"])
@pytest.mark.parametrize("status", ["CUDA_ERROR_OUT_OF_MEMORY", "cudaErrorMemoryAllocation"])
def test_a_gpu_too_full_to_load_a_kernel(gpu, monkeypatch, algorithm, status):
    """CuPy raises the driver's and the runtime's errors as `RuntimeError`s."""

    def failing(*_):
        raise RuntimeError(f"{status}: out of memory")

    f = CALLS["computed"]()
    undisturbed = gpubsm.solve(f, 8, algorithm=algorithm, backend="cuda")
    monkeypatch.setattr(Device, "launch", failing)
    with pytest.warns(RuntimeWarning, match="CPU"):
        result = gpubsm.solve(f, 8, algorithm=algorithm, backend="cuda")
    assert result.value == pytest.approx(undisturbed.value, rel=0.01)


@pytest.mark.parametrize("stops", [False, True])
def test_guesses_leave_nothing_for_the_garbage_collector(gpu, monkeypatch, stops):
    def interrupt(*_):
        raise KeyboardInterrupt

    if stops:
        monkeypatch.setattr("gpubsm._paper.guesses.run_wave", interrupt)
    f = gpubsm.FacilityLocation(np.abs(SMALL[:30] @ SMALL.T))
    gc.disable()
    try:
        result = gpubsm.solve(f, 3, algorithm="greedy+", guesses=1, prune=False, backend="cuda")
    finally:
        gc.enable()
    assert (result.status == "interrupted") == stops
    assert gpu.card.used_when_freed == 0


def run_out_after(gpu, monkeypatch, n_launches):
    """Let something else take all of the GPU's free memory, once so many kernels have run."""
    launch = Device.launch

    def launching(*arguments):
        launch(*arguments)
        if len(gpu.launches) >= n_launches:
            gpu.card.memory = gpu.card.reported = 0

    monkeypatch.setattr(Device, "launch", launching)


SMALL = blob_points(300, 20)
CALLS = {
    "computed": lambda: gpubsm.FacilityLocation.from_features(SMALL),
    "stored": lambda: gpubsm.FacilityLocation(np.abs(SMALL @ SMALL.T)),
    "neighbours": lambda: gpubsm.FacilityLocation.from_features(SMALL, n_neighbors=9),
    "mixture": lambda: (
        gpubsm.FacilityLocation.from_features(SMALL) + gpubsm.FeatureBased(np.abs(SMALL))
    ),
}


@pytest.mark.filterwarnings("ignore:.*CPU:RuntimeWarning")
@pytest.mark.parametrize("kind", CALLS)
@pytest.mark.parametrize("algorithm", ["auto", "quick", "greedy"])
def test_running_out_of_memory_at_any_time_loses_no_answer(gpu, kind, algorithm):
    options = {"algorithm": algorithm, "backend": "cuda", "gap": 0.01}
    if algorithm == "greedy":
        del options["gap"]
    gpubsm.solve(CALLS[kind](), 1, **options)  # The first-use checks.
    gpu.clear_logs()
    undisturbed = gpubsm.solve(CALLS[kind](), 8, **options)
    n_launches = len(gpu.launches)

    for part in 0.01, 0.3, 0.6, 0.95:
        gpu.clear_logs()
        gpu.card.memory = gpu.card.reported = 1 << 32
        with pytest.MonkeyPatch.context() as patch:
            run_out_after(gpu, patch, part * n_launches)
            result = gpubsm.solve(CALLS[kind](), 8, **options)
        assert gpu.card.memory == 0
        assert result.value == pytest.approx(CALLS[kind]().value(result.selected))
        assert result.value >= 0.98 * undisturbed.value
        assert result.upper_bound >= undisturbed.value


def test_passes_that_the_host_took_over_are_reported(gpu, monkeypatch):
    f = CALLS["computed"]()
    gpubsm.solve(f, 1, backend="cuda")
    gpu.clear_logs()
    run_out_after(gpu, monkeypatch, 1)
    with pytest.warns(RuntimeWarning, match="CPU"):
        assert gpubsm.solve(f, 8, backend="cuda").backend == "cpu"


def test_the_best_set_so_far_outlives_the_gpu(gpu, monkeypatch, x):
    """The search on the CPU is stopped at once, so all that it returns comes from before."""
    reports = []

    def fail_and_stop(report):
        if report.phase == "certifying pass" and not reports:
            reports.append(report)
            raise OutOfMemoryError
        if reports:
            raise KeyboardInterrupt

    f = gpubsm.FacilityLocation.from_features(x[:600])
    with going_near(), pytest.warns(RuntimeWarning, match="ran out of memory"):
        result = gpubsm.solve(f, 10, backend="cuda", progress=fail_and_stop)
    assert "recompute" in kernels_run(gpu.card)
    assert result.value >= reports[0].value > 0
