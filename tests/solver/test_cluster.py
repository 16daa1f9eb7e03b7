"""A real cluster of processes on the loopback address."""

import json
import os
import signal

import dask.array
import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from distributed import Client, Event, LocalCluster, get_worker
from distributed.comm import CommClosedError

import gpubsm
from bench.workloads import blob_points
from gpubsm._cli.main import main
from gpubsm._matrices.measures import Measure
from gpubsm._matrices.sketches import Sketch
from gpubsm._solver.batch import Batch
from tests.cases import make_case

pytestmark = pytest.mark.sampled


@pytest.fixture(scope="module")
def client():
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    settings |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        # It would give up for good on a worker that is down again 15 s after an earlier kill.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=2, processes=True, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


def residents():
    from gpubsm._solver.cluster import _residents

    return len(_residents)


def tasks_done(client):
    return sorted(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.parametrize("kind", ["facility", "logdet", "function"])
@pytest.mark.parametrize("prune", [True, False])
def test_the_value_equals_the_local_one(client, kind, prune):
    case = make_case((kind, False, "float64"), 1, n=24, width=30)
    options = {"algorithm": "greedy+", "guesses": 2, "prune": prune}
    before = tasks_done(client)
    remote, local = case.solve(client=client, **options), case.solve(**options)
    assert remote.value == pytest.approx(local.value, rel=1e-11)
    assert (remote.stats.guesses_skipped > 0) == (local.stats.guesses_skipped > 0)
    assert prune or tasks_done(client)[0] > before[0]
    assert not any(client.run(residents).values())


@pytest.mark.parametrize("options", [{}, {"algorithm": "greedy+", "guesses": 1, "prune": False}])
def test_workers_keep_to_the_constraints(client, options):
    f = make_case(("logdet", False, "float64"), 0, n=80, width=30).objective
    groups = np.arange(80) % 8
    call = options | {"constraints": [gpubsm.Quota(groups, at_most=2)]}
    before = tasks_done(client)
    remote = gpubsm.solve(f, 14, client=client, **call)
    assert tasks_done(client) != before
    assert np.bincount(groups[remote.selected]).max() == 2
    assert remote.value == pytest.approx(gpubsm.solve(f, 14, **call).value, rel=0.01)


def test_a_stalled_worker_holds_up_only_the_tasks_in_its_hands(client):
    (stalled, free), go, results = list(client.nthreads()), Event(client=client), {}

    def where():
        if (address := get_worker().address) == stalled:
            go.wait(60)
        return address

    batch = Batch(client, dict.fromkeys(range(12), (where,)), results, last_attempt=True)
    batch.start([stalled, free])
    assert len(batch.waiting) == 8
    while len(results) < 10 and not batch.collect(0.05):
        pass
    assert set(results.values()) == {free}
    go.set()
    assert batch.collect(60)
    assert sorted(results) == list(range(12))


def test_a_worker_killed_midway(client, monkeypatch):
    case = make_case(("sqrt", False, "float64"), 0, n=60, width=200)
    options = {"algorithm": "plain-greedy", "guesses": 2, "prune": False, "backend": "numpy"}
    victims, submit, count = list(client.run(os.getpid).values()), client.submit, iter(range(5))

    def submit_then_kill(*args, **keywords):
        future = submit(*args, **keywords)
        if next(count, None) is None and victims:
            os.kill(victims.pop(), signal.SIGKILL)  # Both go in turn, so new ones must take over.
        return future

    monkeypatch.setattr(client, "submit", submit_then_kill)
    assert case.solve(client=client, **options).value == case.solve(**options).value
    assert not victims
    client.wait_for_workers(2)


def test_a_worker_that_dies_while_the_problem_is_sent(client, monkeypatch):
    case, failures = make_case(("sqrt", False, "float64"), 0), [CommClosedError("reset by peer")]
    options, scatter = {"algorithm": "greedy", "guesses": 1, "prune": False}, client.scatter

    def fail_once(*args, **keywords):
        if failures:
            raise failures.pop()
        return scatter(*args, **keywords)

    monkeypatch.setattr(client, "scatter", fail_once)
    assert case.solve(client=client, **options).value == case.solve(**options).value
    assert not failures


def test_improvement_and_the_time_limit(client):
    case = make_case(("facility", True, "float64"), 0, n=200, width=400)
    before = sum(tasks_done(client))
    assert case.solve(client=client, backend="numpy").value >= case.solve(algorithm="greedy+").value
    assert sum(tasks_done(client)) >= before + 2
    endless = {"algorithm": "greedy", "guesses": 6, "prune": False, "time_limit": 1}
    assert case.solve(client=client, **endless).status == "time-limit"


@pytest.mark.parametrize("kind", ["array", "dask"])
@pytest.mark.parametrize("killing", [False, True])
def test_the_pass_over_embeddings(client, monkeypatch, tmp_path, kind, killing):
    monkeypatch.setattr("gpubsm._solver.cluster._LEAST_PASS_WORK", 1e6)
    x = given = blob_points(3500, 24)
    local = gpubsm.solve(gpubsm.FacilityLocation.from_features(x), 100, gap=0.01)
    if kind == "dask":
        for part, rows in enumerate(np.array_split(x, 5)):
            pd.DataFrame(rows).rename(columns=str).to_parquet(tmp_path / f"{part}.parquet")
        given = dask.dataframe.read_parquet(tmp_path).to_dask_array()
        monkeypatch.setattr(dask.array.Array, "__array__", only_small(dask.array.Array.__array__))
    victims, before = list(client.run(os.getpid).values())[:killing], sum(tasks_done(client))

    def kill(progress):
        if progress.phase == "greedy" or (progress.phase == "floors" and progress.fraction):
            for victim in victims:
                os.kill(victim, signal.SIGKILL)
            victims.clear()

    objective = gpubsm.FacilityLocation.from_features(given)
    remote = gpubsm.solve(objective, 100, gap=0.01, client=client, progress=kill)
    client.wait_for_workers(2)
    assert remote.value == pytest.approx(
        gpubsm.FacilityLocation.from_features(x).value(remote.selected)
    )
    assert remote.upper_bound >= local.value
    assert remote.certified_ratio >= 0.99
    assert not victims
    assert killing or sum(tasks_done(client)) > before + 4


@pytest.mark.parametrize("kind", ["array", "dask"])
@pytest.mark.parametrize("killed_in", [None, "near pairs", "certifying pass"])
def test_both_stages_run_on_the_cluster(client, monkeypatch, kind, killed_in):
    monkeypatch.setattr("gpubsm._solver.cluster._LEAST_PASS_WORK", 0)
    monkeypatch.setattr("gpubsm._problem.effort.HUGE_SWEEP", 0)
    monkeypatch.setattr("gpubsm._problem.effort.reduced_stage_work", lambda _: 1e8)
    monkeypatch.setattr("gpubsm._search.near.core._FEW_ENTRIES", 0)
    x = given = blob_points(3500, 24)
    local = gpubsm.solve(gpubsm.FacilityLocation.from_features(x), 50, gap=0.01)
    if kind == "dask":
        given = dask.array.from_array(x, chunks=(1200, -1))
        monkeypatch.setattr(dask.array.Array, "__array__", only_small(dask.array.Array.__array__))
    victims, phases = list(client.run(os.getpid).values())[: bool(killed_in)], []

    def kill(progress):
        phases.append(progress.phase)
        if progress.phase == killed_in and "bound" in phases and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    def refuse(*_):
        raise AssertionError("features were multiplied on the calling machine")

    for owner, name in (Measure, "tile"), (Measure, "_above"), (Sketch, "closeness"):
        monkeypatch.setattr(owner, name, refuse)
    objective = gpubsm.FacilityLocation.from_features(given)
    remote = gpubsm.solve(objective, 50, gap=0.01, client=client, progress=kill)
    client.wait_for_workers(2)
    assert {"near pairs", "certifying pass"} <= set(phases)
    assert not victims
    assert remote.value == pytest.approx(local.value, rel=2e-3)
    assert remote.certified_ratio >= 0.99


def only_small(gather):
    def guarded(array, *arguments, **options):
        assert array.ndim < 2, "the features were gathered"
        return gather(array, *arguments, **options)

    return guarded


@pytest.mark.parametrize("metric", ["cosine", "rbf", "euclidean"])
def test_a_dask_array_is_like_any_other(metric):
    x, y = blob_points(90, 5), blob_points(70, 5, seed=1)
    chunked = dask.array.from_array(x, chunks=(25, 2))
    with dask.config.set(scheduler="threads"):
        for options in {}, {"targets": y}, {"n_neighbors": 9}:
            one, two = (
                gpubsm.FacilityLocation.from_features(z, metric=metric, **options)
                for z in (x, chunked)
            )
            found = [
                gpubsm.solve(f, 5, algorithm="greedy", memory_limit=20_000) for f in (one, two)
            ]
            assert found[0].value == pytest.approx(found[1].value, rel=1e-6)
        x[60, 3] = np.nan
        with pytest.raises(ValueError, match=r"x\[60, 3\] is NaN"):
            gpubsm.FacilityLocation.from_features(dask.array.from_array(x, chunks=25))


def test_the_scheduler_flag(client, tmp_path, capsys):
    matrix = np.random.default_rng(0).random((12, 20))
    np.save(tmp_path / "a.npy", matrix)
    flags = ["--budget", "4", "--algorithm", "greedy", "--guesses", "1", "--json"]
    assert (
        main(["solve", str(tmp_path / "a.npy"), *flags, "--scheduler", client.scheduler.address])
        == 0
    )
    local = gpubsm.solve(gpubsm.FacilityLocation(matrix), 4, algorithm="greedy", guesses=1)
    assert json.loads(capsys.readouterr().out)["value"] == local.value


def only_here(caller, function):
    if os.getpid() != caller:
        raise ImportError("no module named private_code")
    return function


class Unloadable:
    def __call__(self, items):
        return len(items) ** 0.5

    def __reduce__(self):
        return only_here, (os.getpid(), len)


def test_a_problem_that_workers_cannot_load_leaves_the_cluster_usable(client):
    options = {"algorithm": "greedy", "guesses": 1, "prune": False, "client": client}
    with pytest.raises(RuntimeError, match=r"could not load the problem.*private_code"):
        gpubsm.solve(gpubsm.SetFunction(Unloadable(), 9), 3, **options)
    assert not [name for name in client.cluster.scheduler.worker_plugins if "gpubsm" in name]
    assert gpubsm.solve(gpubsm.Modular([1, 2, 3]), 2, **options).value == 5


@pytest.mark.parametrize("call", ["solve", "frontier", "cheapest"])
def test_every_term_of_a_mixture_makes_its_pass_on_the_cluster(client, monkeypatch, call):
    monkeypatch.setattr("gpubsm._solver.cluster._LEAST_PASS_WORK", 0)
    monkeypatch.setattr("gpubsm._solver.choice.FLOORS_FIRST_CELLS", 1)
    monkeypatch.setattr("gpubsm._problem.effort.reduced_stage_work", lambda _: 1e7)
    x, y = blob_points(300, 6), blob_points(300, 4, seed=1)

    def answer(given, **options):
        f = gpubsm.Modular(np.abs(x[:, 0])) + gpubsm.FacilityLocation.from_features(x)
        f += gpubsm.Coverage.from_features(y, threshold=0.95)
        f += 2 * gpubsm.FacilityLocation.from_features(given, metric="rbf")
        if call == "cheapest":
            return gpubsm.cheapest(f, share=0.8, **options)
        if call == "frontier":
            return gpubsm.frontier(f, [20, 30], **options)[1]
        return gpubsm.solve(f, 30, **options)

    local = answer(y)
    here, above = [], Measure._above
    monkeypatch.setattr(Measure, "_above", lambda *a: here.append(len(a[1].places)) or above(*a))
    remote = answer(dask.array.from_array(y, chunks=100), client=client)
    assert remote.value == pytest.approx(local.value, rel=5e-3)
    assert remote.certified_ratio > 0.95
    assert max(here, default=0) < len(x)
