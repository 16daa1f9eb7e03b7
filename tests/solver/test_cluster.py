"""A real cluster of processes on the loopback address."""

import json
import os
import signal

import numpy as np
import pytest
from distributed import Client, LocalCluster

import gpubsm
from gpubsm._cli.main import main
from tests.cases import make_case


@pytest.fixture(scope="module")
def client():
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    settings |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, processes=True, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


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
    assert not any(
        "gpubsm" in str(names)
        for names in client.run(lambda dask_worker: list(dask_worker.plugins)).values()
    )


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


def test_improvement_and_the_time_limit(client):
    case = make_case(("facility", True, "float64"), 0, n=80, width=400)
    before = sum(tasks_done(client))
    assert case.solve(client=client).value >= case.solve(algorithm="greedy+").value
    assert sum(tasks_done(client)) >= before + 2
    endless = {"algorithm": "greedy", "guesses": 6, "prune": False, "time_limit": 1}
    assert case.solve(client=client, **endless).status == "time-limit"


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
    client.restart()
    assert gpubsm.solve(gpubsm.Modular([1, 2, 3]), 2, **options).value == 5
