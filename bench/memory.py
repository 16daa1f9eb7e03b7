"""Time and peak memory of one job, in a process of its own: `python -m bench.memory JOB ...`."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import gpubsm
from bench import cases, workloads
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


def measured(solve, rounds=1):
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak of making the data.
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


def command(*arguments):
    assert main(arguments) == 0
    return {"peak": resident("VmHWM")}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
