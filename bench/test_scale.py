"""Large instances, large files, and a cluster."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

import gpubsm
from bench import memory, workloads
from bench.conftest import gigabytes, needs_data, record, seconds, timed, times
from gpubsm._objectives.base import model_of
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._support.threads import ThreadPool

EMBEDDINGS = [(30_000, k, name) for k in (30, 300, 3000) for name in ("auto", "greedy+")]


@pytest.mark.parametrize(("size", "chosen", "algorithm"), EMBEDDINGS)
def test_embeddings(size, chosen, algorithm):
    found = memory.in_new_process("embeddings", size, chosen, algorithm)
    assert found["items"] == chosen
    record(
        "Embeddings",
        items=f"{size:,}",
        chosen=f"{chosen:,}",
        method="the default" if algorithm == "auto" else "Greedy⁺",
        value=f"{found['value']:,.0f}",
        certified=f"{found['certified_ratio']:.4f}",
        time=seconds(found["seconds"]),
        products=f"{found['seconds'] / found['product']:.2f}",
        peak_memory=gigabytes(found["peak"]),
    )


def on_a_graph(x, chosen):
    from apricot import FacilityLocationSelection
    from sklearn.neighbors import kneighbors_graph

    graph = kneighbors_graph(x, 100, mode="distance", metric="cosine", include_self=True)
    graph.data = 1 - graph.data.astype(float)
    return (
        FacilityLocationSelection(chosen, metric="precomputed", optimizer="lazy")
        .fit(graph.T.tocsr())
        .ranking
    )


def by_k_means(x, chosen):
    from sklearn.cluster import KMeans
    from sklearn.metrics import pairwise_distances_argmin
    from sklearn.preprocessing import normalize

    x = normalize(x)
    return pairwise_distances_argmin(KMeans(chosen, random_state=0).fit(x).cluster_centers_, x)


@pytest.mark.parametrize(
    ("method", "select"), [("apricot on 100 neighbours", on_a_graph), ("k-means", by_k_means)]
)
def test_what_people_do_today(method, select):
    x = workloads.embeddings(30_000)
    time, rows = timed(lambda: select(x, 300))
    value = gpubsm.FacilityLocation.from_features(x).value(rows)
    cost = {"time": seconds(time), "products": f"{time / memory.product(x):.2f}"}
    record("Embeddings", items="30,000", chosen=300, method=method, value=f"{value:,.0f}", **cost)


@pytest.mark.parametrize("size", [100_000, 1_000_000])
def test_coverage(size):
    found = memory.in_new_process("stored", "coverage", size)
    default = found["default"]
    assert default["value"] >= found["value"]
    record(
        "Coverage with 30 targets an item",
        items=f"{size:,}",
        chosen=f"{found['items']:,}",
        Greedy_plus=f"{seconds(found['seconds'])}, {gigabytes(found['peak'])}",
        default=f"{seconds(default['seconds'])}, {gigabytes(default['peak'])}",
        which_adds=f"{default['value'] / found['value'] - 1:.2%}",
        certified=f"{default['certified_ratio']:.3f}",
    )


@needs_data
@pytest.mark.parametrize(("radius", "sites", "time_limit"), [(200, 400, None), (None, 100, 30)])
def test_cities(radius, sites, time_limit):
    found = memory.in_new_process("cities", radius, sites, time_limit)
    assert found["items"] == sites
    if radius:
        row = (
            f"cover within {radius} km",
            f"{found['value']:,.0f} people",
            f"{found['certified_ratio']:.4f}",
        )
    else:
        gap = found["total_distance"] / found["distance_bound"] - 1
        row = (
            f"p-median, `time_limit={time_limit}`",
            f"{found['total_distance']:.4g} km",
            f"within {gap:.2%}",
        )
    cost = {"time": seconds(found["seconds"]), "peak_memory": gigabytes(found["peak"])}
    record("22,841 cities", problem=row[0], sites=sites, answer=row[1], certified=row[2], **cost)


@pytest.mark.parametrize("size", [300_000, 3_000_000])
def test_reading(tmp_path, size):
    import pyarrow.csv

    path, ends = (
        tmp_path / "pairs.csv",
        np.random.default_rng(0).integers(size // 30, size=(size, 2)),
    )
    path.write_text("item,target\n" + "".join(f"site_{a},customer_{b}\n" for a, b in ends.tolist()))
    arrow = timed(lambda: [c.dictionary_encode() for c in pyarrow.csv.read_csv(path).columns], 3)[0]
    flags = ["solve", str(path), "--budget", "100", "--algorithm", "greedy+"]
    peak = memory.in_new_process("command", *flags)["peak"]
    whole = timed(lambda: subprocess.check_output([sys.executable, "-m", "gpubsm", *flags]), 3)[0]
    record(
        "Reading pairs with text names",
        pairs=f"{size:,}",
        pyarrow=seconds(arrow),
        whole_command=seconds(whole),
        ratio=times(whole / arrow),
        peak_memory=gigabytes(peak),
    )


@contextmanager
def the_pass(client):
    from gpubsm._solver.cluster import ClusterWorkers

    model = model_of(gpubsm.FacilityLocation.from_features(workloads.embeddings(24_000)))
    items = np.arange(model.n_items)
    floors = model.matrix.ranked(items[::25], items, 8, ThreadPool(), np.float32).astype(float)
    with ClusterWorkers(client, model, Problem(model, None, None, (), ()), Options()) as workers:
        matrix = workers.spread(model).matrix
        matrix.pieces(items[:500], floors, ThreadPool(), np.float32)
        yield lambda: matrix.pieces(items, floors, ThreadPool(), np.float32)


@contextmanager
def guesses(client):
    call = (
        gpubsm.Coverage(workloads.random_cover(1000, 20, 60)[:400]),
        4000,
        100 + np.arange(400) % 100,
    )
    options = {"algorithm": "greedy+", "prune": False, "backend": "cpu", "client": client}
    gpubsm.solve(*call, guesses=1, **options)
    yield lambda: gpubsm.solve(*call, guesses=2, **options)


@pytest.mark.parametrize(
    ("name", "job"),
    [("the pass over E(24,000)", the_pass), ("79,800 guesses on coverage", guesses)],
)
def test_dask(name, job):
    import dask
    from distributed import Client, LocalCluster

    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    settings |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    # The waiting cluster's profiler would take time from the one at work.
    with dask.config.set({"distributed.worker.profile.enabled": False}), ExitStack() as stack:
        calls = []
        for n_workers in (1, 2):
            cluster = stack.enter_context(LocalCluster(n_workers=n_workers, **settings))
            calls.append(stack.enter_context(job(stack.enter_context(Client(cluster)))))
        # In turns, since a shared machine's speed drifts within a minute.
        one, two = np.min([[timed(call)[0] for call in calls] for _ in range(6)], axis=0)
    record(
        "Dask workers with one thread each",
        job=name,
        one_worker=seconds(one),
        two_workers=seconds(two),
        speed_up=times(one / two),
    )
