"""The CUDA backend on the simulator, beyond the behaviour suite."""

import functools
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
from gpubsm._backends.cuda.backend import CudaBackend
from gpubsm._backends.cuda.greedy import run_batch
from gpubsm._backends.cuda.states import StoredRows
from gpubsm._backends.protocol import Policy, Starts
from gpubsm._objectives.base import model_of
from gpubsm._problem.problem import Problem, exact_budget
from gpubsm._solver import selfcheck
from gpubsm._support.clock import Clock
from gpubsm._support.types import NO_ITEMS
from tests.cases import RootOfSums, make_case
from tests.conftest import ROOT
from tests.simulator import kernels, simulated_gpu
from tests.simulator.arrays import DeviceArray

pytestmark = pytest.mark.cuda_sim

DENSE = sources.Variant(rule="Max", sparse=False, entry="float32", real="float32")
SPARSE = sources.Variant(rule="Cap", sparse=True, entry="float64", real="float64")
FEATURES = sources.SimilarityVariant("rbf", "float32")
SIFT = sources.SiftVariant("float64")
PASS = sources.PassVariant("rbf", "float32")
PASS_WITH_LENGTHS = sources.PassVariant("tanimoto", "float64")

# Each is a variant, a shape just off a tile boundary, and the numbers of runs to try.
QUICK_CHECKS = [
    (DENSE, (65, 33), (1, 5, 33)),
    (DENSE, (9, 1025), (1, 9)),
    (SPARSE, (35, 257), (1, 5)),
    (FEATURES, (65, 67), (1,)),
    (SIFT, (9, 2049), ()),
    (PASS, (33, 65), ()),
]
FURTHER_CHECKS = [
    (DENSE, (1, 1), (1,)),
    (DENSE, (63, 31), (31,)),
    (DENSE, (3, 16385), (1, 3)),
    (PASS_WITH_LENGTHS, (63, 1025), ()),
    (PASS, (1, 1), ()),
]


def uneven_rows():
    """Return an objective with empty, narrow, wide and split rows side by side, and its costs."""
    random = np.random.default_rng(0)
    lengths = [0, 3, 1024, 1025, 2, 16384, 16385, 40, 33000, 0, 1, 2000, 31, 33]
    n_targets = max(lengths) + 1
    matrix = sp.lil_array((len(lengths), n_targets))
    for row, length in enumerate(lengths):
        matrix[row, random.choice(n_targets, length, replace=False)] = random.random(length)
    prices = np.maximum(1, lengths) * random.uniform(1, 1.2, len(lengths))
    return gpubsm.FacilityLocation(matrix), prices


def exercise(quick=False):
    """Run every kernel on awkward sizes, and return the differences from NumPy."""
    gpu = device.Device()
    checks = QUICK_CHECKS if quick else QUICK_CHECKS + FURTHER_CHECKS
    differences = []
    for variant, shape, run_counts in checks:
        difference = selfcheck.check(gpu, variant, shape, run_counts)
        if difference:
            differences.append(difference)

    objective, prices = uneven_rows()
    solve = functools.partial(gpubsm.solve, objective, 45000, prices, algorithm="greedy+")
    for options in {}, {"lazy": False, "guesses": 1, "prune": False}:
        found = solve(backend="cuda", **options).selected.tolist()
        expected = solve(backend="numpy", **options).selected.tolist()
        if found != expected:
            differences.append(f"uneven rows with {options} give {found}, and not {expected}")
    return differences


def in_new_process(settings, call, **environment):
    """Assert in a new process that `call` finds no difference, since a broken kernel can crash.

    `call` and the simulator's `settings` are Python source, which may use this module's names.
    """
    code = (
        "from tests.backends.test_cuda import *\n"
        f"with simulated_gpu({settings}):\n"
        f"    found = {call}\n"
        "    assert not found, found"
    )
    return subprocess.run(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )


def sanitized(settings="", call="exercise(quick=True)"):
    """Do the same under ASan and UBSan, whose libraries must be loaded before Python."""
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    environment = {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    return in_new_process(f"build='sanitized', {settings}", call, **environment)


def replacing(text, replacement):
    """Return an edit of the kernels' source, which must hold `text` exactly once."""

    def edit(code):
        assert code.count(text) == 1
        return code.replace(text, replacement)

    return edit


@pytest.mark.parametrize("order", kernels.ORDERS)
def test_tile_boundaries_in_every_thread_order(order):
    with simulated_gpu(order=order):
        assert not exercise()


def test_under_asan_and_ubsan():
    process = sanitized()
    assert process.returncode == 0, process.stderr[-3000:]


@pytest.mark.parametrize(
    "before",
    [
        "if (lane() == 0) warp_sums[warp()] = value;\n    ",
        "if (lane() == 0) warp_bests[warp()] = best;\n    ",
        "if (threadIdx.x == 0) n_listed = 0;\n        ",
        "first_target, slab_entries, slab_states, slab_weights);\n                ",
        "square[down][across] = load(tile[cell]);\n            }\n        }\n        ",
    ],
)
def test_a_missing_barrier_is_caught(before):
    with_barrier = before + "__syncthreads();"
    edit = f"edit=replacing({with_barrier!r}, {before!r})"
    for order in kernels.ORDERS:
        process = in_new_process(f"order={order!r}, {edit}", "exercise(quick=True)")
        if process.returncode:
            break
    assert process.returncode
    # It must be the kernel that failed, and not the edit or the build.
    assert "code.count" not in process.stderr
    assert "g++" not in process.stderr


@pytest.mark.parametrize(
    ("check", "variant"), [("inside && ", "DENSE"), ("first_row + down < n_rows && ", "PASS")]
)
def test_a_missing_bounds_check_is_caught(check, variant):
    rest = {"DENSE": "row < area.n_runs", "PASS": "first_column + across < n_columns"}[variant]
    edit = f"edit=replacing({check + rest!r}, {rest!r})"
    process = sanitized(edit, f"selfcheck.check(device.Device(), {variant}, (9, 33), (9,))")
    assert "heap-buffer-overflow" in process.stderr


def test_launches_synchronizations_and_rows(gpu):
    matrix = blobs(2000)
    prices = costs(2000)
    objective = gpubsm.FacilityLocation(matrix)
    solve = functools.partial(gpubsm.solve, objective, costs=prices, algorithm="plain-greedy")
    solve(budget=1, backend="cuda")  # Gets the first-use check out of the way.
    gpu.launches.clear()
    gpu.downloads.clear()
    result = solve(budget=200, backend="cuda")
    on_cpu = solve(budget=200, backend="cpu")
    assert result.selected.tolist() == on_cpu.selected.tolist()

    n_picks = len(result.selected)
    names = [name for name, _ in gpu.launches]
    one_step = ["refresh", "step_rows", "commit"]
    n_steps = len(names) // len(one_step)
    assert names == ["step_rows", "begin", *one_step * n_steps]
    assert n_steps < n_picks + 16  # Steps queued after the end return at once.
    assert len(gpu.downloads) <= n_picks / 16

    fewest_rows = min(on_cpu.stats.evaluations, heap_rows(matrix, prices, 200))
    assert result.stats.evaluations <= 1.5 * fewest_rows
    _, first_step_blocks = gpu.launches[3]
    assert first_step_blocks >= 240
    print(f"{n_picks} steps, {len(names)} launches, {len(gpu.downloads)} synchronizations")
    print(f"{result.stats.evaluations} rows, against {on_cpu.stats.evaluations} on the CPU")


def heap_rows(matrix, prices, budget):
    """Return how many rows textbook lazy greedy evaluates."""
    densities = matrix.sum(axis=1) / prices
    heap = [(-density, item, 0) for item, density in enumerate(densities)]
    heapq.heapify(heap)
    state = np.zeros(matrix.shape[1])
    step = 0
    n_rows = len(heap)
    while heap:
        _, item, evaluated_at = heapq.heappop(heap)
        if prices[item] > budget:
            continue
        if evaluated_at == step:
            state = np.maximum(state, matrix[item])
            budget -= prices[item]
            step += 1
        else:
            gain = np.maximum(matrix[item] - state, 0).sum()
            n_rows += 1
            heapq.heappush(heap, (-gain / prices[item], item, step))
    return n_rows


def test_tiles_cover_uneven_rows_evenly():
    lengths = np.random.default_rng(0).zipf(1.7, 2_000_000).clip(0, 3_000_000)
    wanted = 2048
    tiles = launch.row_tiles(lengths, wanted, splits=True)
    starts = tiles.first[tiles.piece == 0]
    ends = starts + tiles.n_places[tiles.piece == 0]
    assert starts[0] == 0
    assert (starts[1:] == ends[:-1]).all()
    assert ends[-1] == len(lengths)
    assert tiles.n_places.max() <= device.THREADS

    entries_before = np.append(0, lengths.cumsum())
    entries = entries_before[tiles.first + tiles.n_places] - entries_before[tiles.first]
    even_share = (lengths.sum() + 32 * len(lengths)) / wanted
    assert (entries / tiles.n_pieces).max() <= 2 * even_share


@pytest.mark.parametrize("lazy", [True, False])
def test_many_long_rows_make_no_more_tiles_than_short_ones(lazy):
    step = launch.Step(DENSE, np.full(30_000, 30_000), n_runs=1, lazy=lazy)
    assert 2000 < step.n_tiles < 2400


def test_a_lazy_step_skips_the_tiles_of_long_rows(gpu):
    random = np.random.default_rng(0)
    matrix = random.random((40, launch.PIECE + 9), np.float32) ** 8 * random.random((40, 1))
    objective = gpubsm.FacilityLocation(matrix)
    model = model_of(objective)
    backend = CudaBackend(device.Device(), False, model, NO_ITEMS, Clock(), 1 << 30)
    items = np.arange(40)
    pool = Problem(model, exact_budget(6), None, (), ()).pool(items, backend.first_gains(items))
    columns = backend.stored_columns()
    rows = StoredRows(columns, backend, backend.device)
    batch = run_batch(rows, columns.state, pool, Starts.empty(6), Policy(), Clock())
    expected = gpubsm.solve(objective, 6, algorithm="plain-greedy", backend="numpy")
    assert batch.runs.path.tolist() == expected.selected.tolist()
    assert batch.scanned < 6 * len(items) / 2


def test_kernels_stride_over_a_short_grid(gpu, monkeypatch):
    monkeypatch.setattr(device, "MOST_BLOCKS", 2)
    assert not exercise(quick=True)
    assert max(blocks for _, blocks in gpu.launches) == 2


def test_offsets_beyond_32_bits(gpu, tmp_path):
    """A sparse file stands in for a matrix of more than 2**32 cells."""
    n_targets = 1024
    matrix = np.memmap(tmp_path / "big", np.uint8, "w+", shape=(2**22 + 5, n_targets))
    matrix[-1, :7] = 1
    card = device.Device()
    variant = sources.Variant(rule="Cover", sparse=False, entry="uint8", real="float64")
    args = launch.GreedyArgs(
        entries=DeviceArray(gpu, matrix),
        n_targets=n_targets,
        items=card.upload(np.array([4, len(matrix) - 1])),
        states=card.upload(np.ones((1, n_targets))),
        n_runs=1,
    )
    gains = launch.all_gains(card, variant, args, lengths=np.full(2, n_targets))
    assert gains.tolist() == [[0, 7]]


def test_batches_halve_when_memory_runs_out():
    case = make_case(("facility", False, "float64"), 0, n=12, width=500)
    with simulated_gpu(memory=100_000, reported=10**9) as gpu:
        result = case.solve(algorithm="greedy+", guesses=1, prune=False, backend="cuda")
    assert gpu.card.refusals > 0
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
        if isinstance(self.array, np.ndarray):
            return self.array.__dlpack__(**options)
        return self.array  # The simulator needs no capsule.


@pytest.mark.parametrize("wrap", [lambda array: array, Tensor])
@pytest.mark.parametrize("name", ["FacilityLocation", "Coverage", "GraphCut", "FeatureBased"])
def test_device_arrays_stay_where_they_lie(gpu, wrap, name):
    host = blobs(96)
    host = np.where(host > 0.3, host, 0)
    host = np.maximum(host, host.T)
    objective_of = getattr(gpubsm, name)
    resident = gpu.asarray(host).T
    gpubsm.solve(objective_of(np.eye(2)), 1, backend="cuda")  # The first-use check.
    gpu.uploads.clear()
    gpu.downloads.clear()

    prices = gpu.asarray(np.ones(96))
    result = gpubsm.solve(objective_of(wrap(resident)), 4, prices, algorithm="greedy+")
    assert result.backend == "cuda"
    assert max(gpu.uploads + gpu.downloads) < host.nbytes / 10
    for matrix in Tensor(host), resident:
        on_cpu = gpubsm.solve(objective_of(matrix), 4, algorithm="greedy+", backend="cpu")
        assert result.value == pytest.approx(on_cpu.value)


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
        (replacing("larger(entry - best, Real(0)); }", "entry; }"), "failed its check"),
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
