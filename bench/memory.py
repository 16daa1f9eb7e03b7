"""Time and peak memory of one job, in a process of its own: `python -m bench.memory JOB ...`."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import gpubsm
from bench import cases, gpu_host, selection, workloads
from bench.conftest import timed
from gpubsm._cli.main import main


def in_new_process(job, *arguments):
    command = [sys.executable, "-m", "bench.memory", job, json.dumps(arguments)]
    return json.loads(
        subprocess.check_output(command, cwd=Path(__file__).parents[1]).splitlines()[-1]
    )


def resident(field):
    """Bytes, from Linux's accounts."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def forget_peak():
    """Leave out the peak of making the data."""
    Path("/proc/self/clear_refs").write_text("5")


def measured(solve, rounds=1):
    forget_peak()
    time, result = timed(solve, rounds)
    figures = {"seconds": time, "peak": resident("VmHWM"), "items": len(result.selected)}
    return figures | {
        name: getattr(result, name)
        for name in ("value", "certified_ratio", "total_distance", "distance_bound")
    }


def product(x):
    """One X Xᵀ in blocks of 1,000 rows, from the time of the first few."""
    out = np.empty((1000, len(x)), x.dtype)
    return timed(lambda: np.matmul(x[:1000], x.T, out=out), 4)[0] * len(x) / 1000


def embeddings(size, chosen, algorithm):
    x = workloads.embeddings(size)

    def solve(rows=size, count=chosen, **options):
        return gpubsm.solve(
            gpubsm.FacilityLocation.from_features(x[:rows]), count, algorithm=algorithm, **options
        )

    solve(3200, 100, memory_limit=10**7, gap=0.005)
    before = product(x)
    return measured(solve) | {"product": min(before, product(x))}


def chosen_rows(data, part, by_tokens, method):
    """Return the figures of one method. Our time includes scoring the answer, and a peer's not."""
    x, tokens = selection.rows_of(data)
    costs = tokens if by_tokens else np.ones(len(x), int)
    budget = round(part * costs.sum())
    if method not in selection.PEERS:
        selection.warm_up(x)
    before = product(x)
    forget_peak()
    if method in selection.PEERS:
        time, rows = timed(lambda: selection.PEERS[method](x, budget, costs))
        peak = resident("VmHWM")
        value = gpubsm.FacilityLocation.from_features(x).value(rows)
        figures = {"items": len(rows), "value": value}
    else:
        time, result = timed(lambda: selection.solved(x, budget, costs, algorithm=method))
        peak = resident("VmHWM")
        assert result.cost > budget - costs.max()
        figures = {
            "items": len(result.selected),
            "value": result.value,
            "certified_ratio": result.certified_ratio,
        }
    one_product = (before + product(x)) / 2
    return figures | {"seconds": time, "products": time / one_product, "peak": peak}


def cities(radius, sites, time_limit):
    points, people = cases.cities()

    def solve(stride=1, limit=time_limit):
        options = {"metric": "haversine", "weights": people[::stride]} | (
            {"radius": radius} if radius else {}
        )
        objective = (gpubsm.Coverage if radius else gpubsm.FacilityLocation).from_points(
            points[::stride], **options
        )
        return gpubsm.solve(objective, sites, time_limit=limit)

    solve(7, None)
    return measured(solve)


def stored(name, size):
    make, build, budget = {
        "D": (workloads.blobs, gpubsm.FacilityLocation, 200),
        "coverage": (lambda n: workloads.random_cover(n, 5, 55), gpubsm.Coverage, size / 80),
    }[name]
    gpubsm.solve(build(make(300)), 50, backend="cpu")
    interpreter, data, costs = resident("VmRSS"), make(size), workloads.costs(size)

    def solve(algorithm="greedy+"):
        return gpubsm.solve(build(data), budget, costs, algorithm=algorithm, backend="cpu")

    figures = measured(solve, 3) | {"interpreter": interpreter}
    return figures | (
        {"input": data.nbytes} if name == "D" else {"default": measured(lambda: solve("auto"))}
    )


def host_beside_gpu(n_rows, n_chosen):
    return gpu_host.measure(n_rows, n_chosen)


def command(*arguments):
    assert main(arguments) == 0
    return {"peak": resident("VmHWM")}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
