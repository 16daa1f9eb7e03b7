"""What the GPU path sends between host and device, counted on the simulator."""

import threading

import numpy as np
import pytest

import gpubsm
from bench.workloads import blob_points, blobs, costs, random_cover
from gpubsm._backends.cuda import backend as cuda
from gpubsm._backends.cuda import device
from gpubsm._backends.protocol import Policy, Starts
from gpubsm._objectives.base import model_of
from gpubsm._paper.greedy import run_greedy
from gpubsm._problem import effort
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem, exact_budget
from gpubsm._solver import choice
from gpubsm._support.clock import Clock
from gpubsm._support.types import NO_ITEMS

pytestmark = pytest.mark.cuda_sim

N, BUDGET = 400, 40
PRICES = costs(N)


def build(kind, put=np.asarray):
    matrix = np.maximum(blobs(N), blobs(N).T)
    if kind == "coverage":
        return gpubsm.Coverage(random_cover(N, 5, 20))
    if kind == "computed":
        return gpubsm.FacilityLocation.from_features(put(blob_points(N, 16)))
    facility = gpubsm.FacilityLocation(put(matrix))
    return facility if kind == "dense" else facility + 0.01 * gpubsm.GraphCut(put(matrix))


def counted(gpu, objective, budget=BUDGET, **options):
    gpubsm.solve(gpubsm.Modular([1]), 1, backend="cuda")  # The first-use check.
    del gpu.downloads[:]
    result = gpubsm.solve(objective, budget, PRICES, backend="cuda", **options)
    return result, len(gpu.downloads), sum(gpu.downloads)


def scale_effort(monkeypatch, work):
    for name in "stage_work", "reduced_stage_work":
        monkeypatch.setattr(effort, name, lambda _: work)


@pytest.mark.parametrize("resident", [False, True])
@pytest.mark.parametrize("kind", ["dense", "coverage", "computed", "mixture"])
def test_round_trips_of_the_default_call(gpu, monkeypatch, kind, resident):
    monkeypatch.setattr(choice, "FLOORS_FIRST_CELLS", N * N)
    objective = build(kind, gpu.asarray if resident else np.asarray)
    _, own, greedy_bytes = counted(gpu, objective, algorithm="greedy+")
    own *= kind != "computed"  # Its default call makes no greedy run there.
    trips = []
    for work in 2e7, 2e8:
        scale_effort(monkeypatch, work)
        result, count, n_bytes = counted(gpu, objective)
        trips.append(count - own)
    assert result.backend == "cuda"
    assert max(trips) <= 200
    assert trips[1] <= trips[0] + 30 * (kind == "mixture") + 10  # A better set is bounded anew.
    # The floors keep about 4 / k of the entries, and a mixture's search needs a core of rows.
    reduced = (
        8
        * N
        * N
        * (1.3 if (kind, resident) == ("mixture", True) else 0.3)
        * (1 + (kind == "computed"))
    )
    assert n_bytes - greedy_bytes <= reduced + 8 * 2 * N * max(trips)
    cpu = gpubsm.solve(build(kind), BUDGET, PRICES, backend="cpu")
    assert result.value >= cpu.value * (1 - 1e-4)
    assert result.certified_ratio >= cpu.certified_ratio - 1e-3
    print(kind, resident, trips, n_bytes - greedy_bytes)


@pytest.mark.parametrize("kind", ["dense", "coverage", "computed", "mixture"])
def test_round_trips_do_not_grow_with_the_guesses_in_a_batch(gpu, kind):
    model = model_of(build(kind))
    card = cuda.CudaBackend(device.Device(), False, model, NO_ITEMS, Clock(), 1 << 30)
    problem, items = Problem(model, exact_budget(4), None, (), ()), np.arange(64)
    pool, trips = problem.pool(items, card.sweep(model.states(card, 1), items)), []
    for count in 8, 48:
        del gpu.downloads[:]
        run_greedy(card, pool, Starts.of(items[:count, None], np.full(count, 3)), Policy())
        trips.append(len(gpu.downloads))
    assert trips[1] <= trips[0] + 4 < 30


def test_round_trips_a_lazy_step_skips_most_stored_gains(gpu, monkeypatch):
    scanned, run_batch = [], cuda.run_batch

    def watched(*arguments):
        scanned.append((batch := run_batch(*arguments)).scanned)
        return batch

    gpubsm.solve(gpubsm.Modular([1]), 1, backend="cuda")
    monkeypatch.setattr(cuda, "run_batch", watched)
    call = gpubsm.Coverage(random_cover(20_000)), 60, costs(20_000)
    found, cpu = (
        gpubsm.solve(*call, algorithm="plain-greedy", backend=name) for name in ("cuda", "cpu")
    )
    assert found.selected.tolist() == cpu.selected.tolist()
    assert 0 < sum(scanned) / len(found.selected) <= 2_000
    print(sum(scanned) / len(found.selected))


def test_guesses_go_on_above_their_floors(gpu, monkeypatch):
    monkeypatch.setattr(cuda, "FLOORED_CELLS", 0)
    monkeypatch.setattr(cuda, "_SPARSE_PART", 0.9)
    call = gpubsm.FacilityLocation(blobs(100)[:24]), 20, 1 + costs(24) / 10
    for prune in True, False:
        options = {"algorithm": "greedy+", "guesses": 1, "prune": prune, "include": [3]}
        counted(gpu, build("coverage"), 1)
        del gpu.launches[:]
        found, plain = (gpubsm.solve(*call, backend=name, **options) for name in ("cuda", "numpy"))
        assert found.value == pytest.approx(plain.value, rel=1e-6)
    assert "sift" in dict(gpu.launches)


@pytest.mark.parametrize("metric", ["cosine", "dot", "rbf", "euclidean"])
def test_features_on_the_device_stay_there(gpu, monkeypatch, metric):
    x = blob_points(60, 300) / 4
    objective = gpubsm.FacilityLocation.from_features(gpu.asarray(x), metric=metric)
    host = gpubsm.solve(
        gpubsm.FacilityLocation.from_features(x, metric=metric), 4, algorithm="greedy+"
    )
    for tf32, limit in ("0", None), ("1", 5000):
        monkeypatch.setenv("CUPY_TF32", tf32)
        found = gpubsm.solve(objective, 4, algorithm="greedy+", memory_limit=limit)
        assert (found.backend, found.value) == ("cuda", pytest.approx(host.value, rel=1e-6))
    assert gpubsm.solve(objective, 4).value >= host.value * (1 - 1e-6)
    assert max(gpu.downloads) < x.nbytes
    assert (
        gpubsm.solve(objective, 4, algorithm="greedy+", backend="cpu", memory_limit=1).value
        == found.value
    )


def test_denormal_entries_cover(gpu):
    matrix = np.float32([[1e-42, 1e-42, -0.0], [0, 0, 1]])
    assert gpubsm.solve(gpubsm.Coverage(gpu.asarray(matrix)), 1, algorithm="greedy").value == 2
    # The simulator does flush them, where they are read as numbers.
    card = cuda.CudaBackend(
        device.Device(), False, model_of(gpubsm.FacilityLocation(matrix)), NO_ITEMS, Clock(), 1
    )
    assert card.sweep(card.model.states(card, 1), np.arange(2)).tolist() == [0, 1]


def test_uploads_come_in_chunks_and_memory_goes_back(gpu, monkeypatch):
    monkeypatch.setattr(device, "UPLOAD_BYTES", 50_000)
    for kind in "dense", "computed":
        counted(gpu, build(kind), 3)
        assert gpu.card.used_when_freed == 0
    assert max(gpu.uploads) <= 50_000


@pytest.mark.parametrize("kind", ["cut", "determinant", "determinant of features"])
def test_other_objectives_upload_in_chunks_too(gpu, monkeypatch, kind):
    monkeypatch.setattr(device, "UPLOAD_BYTES", 50_000)
    x = blob_points(N, 100).astype(np.float64) / 20
    objective = {
        "cut": lambda: gpubsm.GraphCut(abs(x @ x.T)),
        "determinant": lambda: gpubsm.LogDeterminant(x @ x.T),
        "determinant of features": lambda: gpubsm.LogDeterminant.from_features(x),
    }[kind]()
    result, _, _ = counted(gpu, objective, 10, algorithm="greedy")
    on_host = gpubsm.solve(objective, 10, PRICES, algorithm="greedy", backend="numpy")
    assert result.selected.tolist() == on_host.selected.tolist()
    assert 40_000 < max(gpu.uploads) <= 50_000


def test_threads_share_the_memory_budget(gpu):
    arguments = device.Device(), False, model_of(gpubsm.Modular([1])), NO_ITEMS, Clock(), 1
    cards = [cuda.CudaBackend(*arguments)]
    alone, thread = (
        cards[0].batch_bytes,
        threading.Thread(target=lambda: cards.append(cuda.CudaBackend(*arguments))),
    )
    thread.start()
    thread.join()
    assert cards[0].batch_bytes == alone / 2


def test_auto_counts_the_start_up(monkeypatch):
    monkeypatch.setenv("GPUBSM_NUM_THREADS", "2")
    monkeypatch.delitem(choice.sys.modules, "cupy", raising=False)

    def first_choice(objective, **options):
        model = model_of(objective)
        return choice.preferred(
            model, Problem(model, exact_budget(100), None, (), ()), Options(**options)
        )[0]

    stored = gpubsm.FacilityLocation(blobs(3000))
    assert first_choice(stored) == "cpu"
    assert first_choice(stored, algorithm="greedy+", guesses=1) == "cuda"
    assert first_choice(gpubsm.FacilityLocation.from_features(blob_points(100_000, 128))) == "cuda"
    assert first_choice(gpubsm.FacilityLocation.from_points(blob_points(100_000, 2))) == "cpu"
