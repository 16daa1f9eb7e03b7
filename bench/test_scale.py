"""Large instances, each also at a tenth of its size, and a cluster."""

import numpy as np
import pytest

import gpubsm
from bench import cases, memory, workloads
from bench.conftest import TIMES, against, record, seconds, timed

GB = "{:.3g} GB"


@pytest.mark.parametrize("size", [10_000, 100_000])
def test_embeddings(measure, size):
    figures = measure(lambda: memory.in_new_process("features", size), 1, warm=False)[1]
    assert 400 < figures["items"] < 600
    record(
        "Exact facility location from 64-dimensional embeddings",
        items=f"{size:,}",
        chosen=figures["items"],
        time=seconds(figures["seconds"]),
        rows_computed_per_item=f"{figures['rows']:.2f}",
        over_one_tiled_product=against(
            figures["seconds"] / figures["baseline"], most=6, form=TIMES, applies=size == 100_000
        ),
        peak_memory=against(figures["peak"] / 1e9, most=2, form=GB, applies=size == 100_000),
    )


@pytest.mark.parametrize("size", [100_000, 1_000_000])
def test_coverage(measure, size):
    figures = measure(lambda: memory.in_new_process("coverage", size), 1, warm=False)[1]
    assert figures["gain"] >= 1
    time, used = figures["seconds"], figures["peak"] - figures["interpreter"]
    record(
        "Coverage with 30 targets an item",
        items=f"{size:,}",
        chosen=f"{figures['items']:,}",
        time=seconds(time),
        over_one_product=against(
            time / figures["baseline"], most=25, form=TIMES, applies=size == 10**6
        ),
        peak_memory=GB.format(figures["peak"] / 1e9),
        over_the_matrix=against(used / figures["input"], most=3, form=TIMES, applies=size == 10**6),
        default_over_greedy=against(
            figures["default"] / time, most=30, form=TIMES, applies=size == 10**6
        ),
        default_certifies=f"{figures['certified']:.3f}",
    )


@pytest.mark.skipif(not cases.listed(), reason="the public instances are absent; set GPUBSM_DATA")
@pytest.mark.parametrize("stride", [10, 1])
def test_cities(measure, stride):
    figures = measure(lambda: memory.in_new_process("cities", stride), 1, warm=False)[1]
    assert figures["items"] == 200 // stride
    record(
        "Cities within 100 km, by population",
        cities=f"{figures['size']:,}",
        chosen=figures["items"],
        time=seconds(figures["seconds"]),
        peak_memory=GB.format(figures["peak"] / 1e9),
        certified=against(figures["certified"], 0.99, form="{:.4f}", applies=stride == 1),
    )


@pytest.mark.parametrize("size", [240, 720])
def test_dask(measure, size):
    from distributed import Client, LocalCluster

    objective = gpubsm.Coverage(workloads.random_cover(600 + size, 20, 60)[:size])
    costs = np.random.default_rng(0).integers(100, 200, size)
    options = {"algorithm": "greedy+", "guesses": 2, "prune": False, "backend": "cpu"}

    def on(n_workers, clock):
        settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        settings |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
        with LocalCluster(n_workers=n_workers, **settings) as cluster, Client(cluster) as client:
            gpubsm.solve(objective, 300, costs, client=client, **options)
            return clock(lambda: gpubsm.solve(objective, 4000, costs, client=client, **options))

    (one, first), (two, second) = on(1, timed), on(2, lambda job: measure(job, 1, warm=False))
    assert first.value == second.value
    record(
        "Dask workers with one thread each",
        guesses=f"{first.stats.guesses_run:,}",
        one_worker=seconds(one),
        two_workers=seconds(two),
        speed_up=against(one / two, 1.6, form=TIMES, applies=size == 720),
    )
