"""Greedy against the peers, and the engine's own ratios."""

import numpy as np
import pytest

import gpubsm
from bench import memory, peers, workloads
from bench.conftest import record, seconds, timed, times
from gpubsm._backends.cpu.backend import CpuBackend
from gpubsm._matrices.similarities import Similarities
from gpubsm._objectives.base import model_of
from gpubsm._support.clock import Clock
from gpubsm._support.types import NO_ITEMS

OBJECTIVES = {"D": gpubsm.FacilityLocation, "S": gpubsm.Coverage, "F": gpubsm.FeatureBased}


def solver(name, problem):
    matrix, costs, budget = problem

    def solve(algorithm="plain-greedy", backend="cpu"):
        objective = OBJECTIVES[name](matrix)
        return gpubsm.solve(objective, budget, costs, algorithm=algorithm, backend=backend)

    return solve


def ratio(what, value):
    record("The engine", figure=what, measured=times(value))


@pytest.mark.parametrize("name", "DSF")
def test_plain_greedy(measure, name):
    matrix, costs, budget = problem = workloads.workload(name)
    solve = solver(name, problem)
    ours, result = measure(solve, 15)
    plus = timed(lambda: solve("greedy+"), 15)[0]
    plain_numpy, same = timed(lambda: solve(backend="numpy"), 2)
    # Both peers are warm after these. What apricot takes on a tiny problem is its recompiling.
    tiny = name, matrix[:40, :40].copy(), costs[:40], 5
    compiling = timed(lambda: peers.apricot_greedy(*tiny), 2)[0]
    peers.submodlib_greedy(*tiny)
    apricot, picks = timed(lambda: peers.apricot_greedy(name, *problem))
    submodlib = timed(lambda: peers.submodlib_greedy(name, *problem), 3 if name == "S" else 1)[0]
    assert result.value == pytest.approx(OBJECTIVES[name](matrix).value(picks), rel=1e-6)
    assert result.value == pytest.approx(same.value, rel=1e-6)
    assert costs[picks].sum() <= budget
    record(
        "Plain Greedy against the peers",
        workload=name,
        cpu=seconds(ours),
        numpy=seconds(plain_numpy),
        apricot=seconds(apricot),
        of_which_compiling=seconds(compiling),
        submodlib=seconds(submodlib),
        faster_peer_over_cpu=times(min(apricot, submodlib) / ours),
    )
    ratio(f"Greedy⁺ over Plain Greedy, {name}", plus / ours)
    if name == "D":
        ones = np.ones(len(matrix), np.float32)
        read = min(timed(way, 5)[0] for way in (lambda: matrix @ ones, matrix.max))
        ratio(f"Plain Greedy over one read of D ({seconds(read)})", ours / read)
        default, found = timed(lambda: solve("auto"), 3)
        ratio(
            f"The default over Plain Greedy, D (certified {found.certified_ratio:.4f})",
            default / ours,
        )


def test_gain_kernel(measure):
    matrix, everything = workloads.blobs(2000), np.arange(2000)
    backend = CpuBackend(model_of(gpubsm.FacilityLocation(matrix)), NO_ITEMS, Clock(), 1 << 30)
    states = backend.states_at(everything[:128, None])[0]
    ours, gains = measure(lambda: states.sweep(everything[:128], everything), 20)
    broadcast, expected = timed(
        lambda: [np.maximum(matrix - s, 0).sum(axis=1) for s in matrix[:128]], 3
    )
    assert np.allclose(gains, expected, rtol=1e-4)
    speed = f"{gains.size * 2000 / ours / 1e9:.0f} G cells/s"
    ratio(f"NumPy's broadcast over the gain kernel on G ({speed})", broadcast / ours)


def test_two_threads(measure, monkeypatch):
    objective, costs = gpubsm.FacilityLocation(workloads.blobs(1000)), workloads.costs(1000)

    def solve(threads):
        monkeypatch.setenv("GPUBSM_NUM_THREADS", threads)
        options = {"algorithm": "greedy+", "guesses": 1, "prune": False, "backend": "cpu"}
        return gpubsm.solve(objective, 100, costs, **options).value

    (two, value), (one, same) = measure(lambda: solve("2")), timed(lambda: solve("1"), 5)
    assert value == same
    ratio("One thread over two, 1-Guess Greedy⁺ on `blobs(1000)`, unpruned", one / two)


@pytest.mark.parametrize("metric", ["cosine", "rbf"])
def test_the_tile_kernel_against_blas(measure, monkeypatch, metric):
    features = workloads.embeddings(6000) / 8

    def solve():
        objective = gpubsm.FacilityLocation.from_features(features, metric=metric)
        options = {"algorithm": "greedy+", "backend": "cpu", "memory_limit": 1 << 26}
        return gpubsm.solve(objective, 30, **options).value

    compiled, value = measure(solve, 2)
    monkeypatch.setattr(Similarities, "has_kernels", False)
    by_blas, same = timed(solve, 2)
    assert value == pytest.approx(same, rel=1e-6)
    ratio(f"BLAS over the tile kernel, Greedy⁺ on E(6,000) unstored, {metric}", by_blas / compiled)


def test_the_scan_against_two_reads(measure, monkeypatch):
    solve = solver("D", workloads.workload("D"))
    scanned, result = measure(solve, 15)
    monkeypatch.setattr("gpubsm._matrices.ingest._LARGE_CELLS", np.inf)
    unscanned, same = timed(solve, 15)
    assert result.value == same.value
    ratio("Plain Greedy on D without the scan, over with it", unscanned / scanned)


def test_memory(measure):
    figures = measure(lambda: memory.in_new_process("stored", "D", 10_000), 1, warm=False)[1]
    used = (figures["peak"] - figures["interpreter"]) / figures["input"]
    assert used < 1.25  # A copy of the matrix would make it 2.
    ratio("Peak memory on D, less the interpreter, over the matrix", used)


@pytest.mark.parametrize("name", ["GraphCut", "LogDeterminant", "Modular", "mixture"])
def test_other_objectives(measure, name):
    matrix, costs, budget = workloads.blobs(4000), workloads.costs(4000), 200
    matrix = np.maximum(matrix, matrix.T)
    values = matrix.sum(axis=1, dtype=np.float64)
    build = {
        "Modular": lambda: gpubsm.Modular(values),
        "mixture": lambda: 2 * gpubsm.FacilityLocation(matrix) + gpubsm.GraphCut(matrix),
    }.get(name, lambda: getattr(gpubsm, name)(matrix))
    ours, result = measure(
        lambda: gpubsm.solve(build(), budget, costs, algorithm="plain-greedy", backend="cpu")
    )
    row, theirs = {"objective": name, "gpubsm": seconds(ours)}, []
    for peer in "apricot", "submodlib":
        if name in peers.OTHERS[peer]:
            run, data = (
                getattr(peers, f"{peer}_greedy"),
                values[:, None] if name == "Modular" else matrix,
            )
            time, picks = timed(lambda: run(name, data, costs, budget), 2)  # noqa: B023
            row[peer] = f"{seconds(time)}, value {build().value(picks) / result.value:.4f} of ours"
            theirs.append(time)
        else:
            row[peer] = "none"
    assert result.cost <= budget
    record("Other objectives", **row, faster_peer_over_gpubsm=times(min(theirs) / ours))


@pytest.mark.parametrize("name", "DSF")
def test_gpu(gpu, measure, name):
    matrix, costs, budget = problem = workloads.workload(name)
    solve = solver(name, problem)
    from_host, result = measure(lambda: solve(backend="cuda"))
    cpu, expected = timed(solve, 5)
    assert result.value == pytest.approx(expected.value, rel=1e-4)
    row = {"workload": name, "cpu": seconds(cpu), "cuda_from_the_host": seconds(from_host)}
    if name != "S":
        resident = solver(name, (gpu.upload(matrix), costs, budget))
        row["cuda_from_the_device"] = seconds(timed(lambda: resident(backend="cuda"), 5)[0])
    record(f"Plain Greedy on {gpu.name}", **row)
