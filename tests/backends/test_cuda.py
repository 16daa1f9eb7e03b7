"""The CUDA backend on the simulator, beyond the behaviour suite."""

import heapq
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import gpubsm
from bench.workloads import blobs, costs
from gpubsm._backends.cuda import device, launch, sources
from gpubsm._cli.main import main
from gpubsm._solver import selfcheck
from tests.cases import RootOfSums, make_case
from tests.conftest import ROOT
from tests.simulator import kernels, simulated_gpu

pytestmark = pytest.mark.cuda_sim

DENSE = sources.Variant("Max", False, "float32", "float32")
SPARSE = sources.Variant("Cap", True, "float64", "float64")
FEATURES = sources.SimilarityVariant("rbf", "float32")


def uneven_rows():
    """Empty, narrow, wide and split rows side by side."""
    random = np.random.default_rng(0)
    lengths = [0, 3, 1024, 1025, 2, 16384, 16385, 40, 33000, 0, 1, 2000, 31, 33]
    matrix = sp.lil_array((len(lengths), 33001))
    for row, length in enumerate(lengths):
        matrix[row, random.choice(33001, length, replace=False)] = random.random(length)
    return gpubsm.FacilityLocation(matrix), np.maximum(1, lengths) * random.uniform(
        1, 1.2, len(lengths)
    )


def exercise(quick=False):
    """Every kernel, on sizes just off each tile boundary. Returns the differences from NumPy."""
    gpu = device.Device()
    shapes = [
        (DENSE, (65, 33), (1, 5, 33)),
        (DENSE, (9, 1025), (1, 9)),
        (SPARSE, (35, 257), (1, 5)),
    ]
    shapes += [(FEATURES, (65, 67), (1,)), (sources.SiftVariant("float64"), (9, 2049), ())]
    if not quick:
        shapes += [(DENSE, (1, 1), (1,)), (DENSE, (63, 31), (31,)), (DENSE, (3, 16385), (1, 3))]
    found = [selfcheck.check(gpu, *arguments) for arguments in shapes]
    f, prices = uneven_rows()
    for options in {}, {"lazy": False, "guesses": 1, "prune": False}:
        ours, expected = (
            gpubsm.solve(f, 45000, prices, algorithm="greedy+", backend=name, **options)
            for name in ("cuda", "numpy")
        )
        found.append(ours.selected.tolist() != expected.selected.tolist())
    return [difference for difference in found if difference]


def in_new_process(settings, call="exercise()", **environment):
    code = (
        "from tests.backends.test_cuda import *\n"
        f"with simulated_gpu({settings}):\n    assert not (found := {call}), found"
    )
    return subprocess.run(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )


def sanitized(settings="", call="exercise(quick=True)"):
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    preload = {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    return in_new_process(f"sanitize=True, {settings}", call, **preload)


@pytest.mark.parametrize("order", kernels.ORDERS)
def test_tile_boundaries_in_every_thread_order(order):
    with simulated_gpu(order=order):
        assert not exercise()


def test_under_asan_and_ubsan():
    process = sanitized()
    assert process.returncode == 0, process.stderr[-3000:]


def without(text, replacement=""):
    def edit(code):
        assert code.count(text) == 1
        return code.replace(text, replacement)

    return edit


@pytest.mark.parametrize(
    "before",
    [
        "if (lane() == 0) sums[warp()] = value;\n    ",
        "if (lane() == 0) bests[warp()] = mine;\n    ",
        "if (threadIdx.x == 0) n_listed = 0;\n        ",
        "job.weight(target) : 0;\n                ",
    ],
)
def test_a_missing_barrier_is_caught(before):
    edit = f"edit=without({before + '__syncthreads();'!r}, {before!r})"
    runs = (
        in_new_process(f"order={order!r}, {edit}", "exercise(quick=True)")
        for order in kernels.ORDERS
    )
    failed = next(process for process in runs if process.returncode)
    assert "code.count" not in failed.stderr
    assert "g++" not in failed.stderr


def test_a_missing_bounds_check_is_caught():
    check = "selfcheck.check(device.Device(), DENSE, (9, 33), (9,))"
    process = sanitized("edit=without('inside && run < group ?', 'run < group ?')", check)
    assert "heap-buffer-overflow" in process.stderr


def test_doctor_checks_and_times_every_kernel(gpu, monkeypatch, capsys):
    monkeypatch.setattr("gpubsm._cli.doctor.SHAPES", [(9, 13)])
    monkeypatch.setattr("gpubsm._cli.doctor.COPIED_BYTES", 1000)
    assert main(["doctor", "--no-compile"]) == 0
    report = capsys.readouterr().out.split("```")[1]
    assert report.count("\nok ") == len(sources.VARIANTS) + 1
    assert all(word in report for word in ("gpubsm 0.", "driver", "pair_gains", "sift", "%"))


def test_launches_synchronizations_and_rows(gpu):
    matrix, prices = blobs(2000), costs(2000)
    options = {
        "objective": gpubsm.FacilityLocation(matrix),
        "costs": prices,
        "algorithm": "plain-greedy",
    }
    gpubsm.solve(budget=1, backend="cuda", **options)  # Gets the first-use check out of the way.
    del gpu.launches[:], gpu.downloads[:]
    result = gpubsm.solve(budget=200, backend="cuda", **options)
    cpu = gpubsm.solve(budget=200, backend="cpu", **options)
    assert result.selected.tolist() == cpu.selected.tolist()

    steps, names = len(result.selected), [name for name, _ in gpu.launches]
    assert names == ["step_rows", "begin", *["refresh", "step_rows", "commit"] * (len(names) // 3)]
    assert len(names) // 3 < steps + 16  # Steps issued after the end return at once.
    assert len(gpu.downloads) <= steps / 16
    assert result.stats.evaluations <= 1.5 * min(
        cpu.stats.evaluations, heap_rows(matrix, prices, 200)
    )
    assert gpu.launches[3][1] >= 240
    print(f"{steps} steps, {len(names)} launches, {len(gpu.downloads)} synchronizations")
    print(f"{result.stats.evaluations} rows, against {cpu.stats.evaluations} on the CPU")


def heap_rows(matrix, prices, budget):
    """The rows that textbook lazy greedy evaluates."""
    heap = [
        (-gain / price, item, 0)
        for item, (gain, price) in enumerate(zip(matrix.sum(1), prices, strict=True))
    ]
    heapq.heapify(heap)
    state, step, rows = np.zeros(matrix.shape[1]), 0, len(heap)
    while heap:
        _, item, stamp = heapq.heappop(heap)
        if prices[item] <= budget and stamp == step:
            state, step, budget = np.maximum(state, matrix[item]), step + 1, budget - prices[item]
        elif prices[item] <= budget:
            gain, rows = np.maximum(matrix[item] - state, 0).sum(), rows + 1
            heapq.heappush(heap, (-gain / prices[item], item, step))
    return rows


def test_tiles_cover_uneven_rows_evenly():
    lengths = np.random.default_rng(0).zipf(1.7, 2_000_000).clip(0, 3_000_000)
    first, count, piece, pieces = launch.row_tiles(lengths, 2048).T
    assert (first[piece == 0] == np.r_[0, count[piece == 0].cumsum()[:-1]]).all()
    assert count[piece == 0].sum() == len(lengths)
    assert count.max() <= device.THREADS
    totals = np.r_[0, lengths.cumsum()]
    assert ((totals[first + count] - totals[first]) / pieces).max() <= 2 * (
        totals[-1] + 32 * len(lengths)
    ) / 2048


def test_kernels_stride_over_a_short_grid(gpu, monkeypatch):
    monkeypatch.setattr(device, "MOST_BLOCKS", 2)
    assert not exercise(quick=True)
    assert max(blocks for _, blocks in gpu.launches) == 2


def test_offsets_beyond_32_bits(gpu, tmp_path):
    """A sparse file stands in for a matrix of more than 2**32 cells."""
    from gpubsm._backends.cuda.launch import Job, all_gains
    from tests.simulator.arrays import DeviceArray

    matrix = np.memmap(tmp_path / "big", np.uint8, "w+", shape=(2**22 + 5, 1024))
    matrix[-1, :7] = 1
    card, variant = device.Device(), sources.Variant("Cover", False, "uint8", "float64")
    job = Job(DeviceArray(gpu, matrix), None, None, None, 1024, n_runs=1)
    job.items, job.states = (
        card.upload(np.array([4, len(matrix) - 1])),
        card.upload(np.ones((1, 1024))),
    )
    assert all_gains(card, variant, job, np.full(2, 1024)).tolist() == [[0, 7]]


def test_batches_halve_when_memory_runs_out():
    case = make_case(("facility", False, "float64"), 0, n=12, width=500)
    with simulated_gpu(memory=100_000, reported=10**9) as gpu:
        result = case.solve(algorithm="greedy+", guesses=1, prune=False, backend="cuda")
    assert gpu.refusals > 0
    assert result.value == pytest.approx(case.f(case.paper("greedy+", 1)))


def test_a_matrix_too_large_for_the_device_goes_to_the_cpu():
    f = gpubsm.FacilityLocation(np.eye(200))
    with simulated_gpu(memory=100_000), pytest.warns(RuntimeWarning, match="takes 312.5 KiB"):
        assert gpubsm.solve(f, 3, backend="cuda").backend != "cuda"


class Tensor:
    """Offers only DLPack, as a PyTorch tensor does."""

    def __init__(self, array):
        self.array = array

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()

    def __dlpack__(self, **options):
        return (
            self.array.__dlpack__(**options) if isinstance(self.array, np.ndarray) else self.array
        )


@pytest.mark.parametrize("wrap", [lambda array: array, Tensor])
@pytest.mark.parametrize("name", ["FacilityLocation", "Coverage", "GraphCut", "FeatureBased"])
def test_device_arrays_stay_where_they_lie(gpu, wrap, name):
    host = blobs(96) * (blobs(96) > 0.3)
    host = np.maximum(host, host.T)
    objective, resident = getattr(gpubsm, name), gpu.asarray(host).T
    gpubsm.solve(objective(np.eye(2)), 1, backend="cuda")
    del gpu.uploads[:], gpu.downloads[:]
    result = gpubsm.solve(
        objective(wrap(resident)), 4, gpu.asarray(np.ones(96)), algorithm="greedy+"
    )
    assert result.backend == "cuda"
    assert max(gpu.uploads + gpu.downloads) < host.nbytes / 10
    for other in objective(Tensor(host)), objective(resident):
        assert result.value == pytest.approx(
            gpubsm.solve(other, 4, algorithm="greedy+", backend="cpu").value
        )


def test_device_input_is_checked(gpu):
    with pytest.raises(ValueError, match=r"similarity\[0, 1\] is NaN"):
        gpubsm.FacilityLocation(gpu.asarray([[1, np.nan]]))


def test_a_users_objective_can_hold_device_arrays(gpu):
    host = np.random.default_rng(0).random((9, 4))
    result = gpubsm.solve(RootOfSums(gpu.asarray(host)), 3, algorithm="greedy")
    assert result.backend == "cuda"
    assert result.value == gpubsm.solve(RootOfSums(host), 3, algorithm="greedy").value


def test_auto_takes_the_gpu_for_big_jobs_only(gpu, monkeypatch):
    f = gpubsm.Coverage(np.eye(5))
    assert gpubsm.solve(f, 2).backend == "numpy"
    monkeypatch.setattr("gpubsm._solver.choice.gpu_wins", lambda *_: True)
    assert gpubsm.solve(f, 2).backend == "cuda"


def broken_compiler(code):
    raise RuntimeError("libnvrtc.so.12 not found")


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (broken_compiler, r"libnvrtc.*pip install"),
        (without("larger(a - s, Real(0)); }", "a; }"), "failed its check"),
    ],
)
def test_an_unusable_gpu(monkeypatch, edit, cause):
    monkeypatch.setattr("gpubsm._solver.choice.gpu_wins", lambda *_: True)
    f = gpubsm.Coverage(np.eye(5))
    with simulated_gpu(edit=edit):
        with pytest.warns(RuntimeWarning, match=cause):
            assert gpubsm.solve(f, 2).backend == "numpy"
        with pytest.raises(RuntimeError, match=cause):
            gpubsm.solve(f, 2, backend="cuda")


def test_the_stand_in_is_stricter_than_cupy(gpu):
    code = "template <class T> __global__ void fill(T *out, int n) "
    code += "{ if (threadIdx.x < n) out[threadIdx.x] = 1; }"
    name = "fill<float>"
    fill = gpu.RawModule(code=code, options=(), name_expressions=[name]).get_function(name)
    out, four = gpu.empty(8, np.float32), np.int32(4)
    fill((1,), (32,), (out, four))
    assert out.get()[3] == 1
    assert out.get()[4] > 1e30
    wrong = [
        (out,),
        (out, 4),
        (out, np.int64(4)),
        (out.get(), four),
        (out[::2], four),
        (gpu.empty(8), four),
    ]
    for arguments in wrong:
        with pytest.raises(TypeError):
            fill((1,), (32,), arguments)
    for grid in (0,), (2**31,), (1, 70000):
        with pytest.raises(ValueError, match="illegal grid"):
            fill(grid, (32,), (out, four))
