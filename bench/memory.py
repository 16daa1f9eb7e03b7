"""Time and peak memory of one job, in a process of its own: `python -m bench.memory JOB SIZE`."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import gpubsm
from bench import cases, workloads
from bench.conftest import timed
from gpubsm._io.files import open_file
from gpubsm._io.request import Request


def in_new_process(job, size):
    command = [sys.executable, "-m", "bench.memory", job, str(size)]
    return json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))


def resident(field):
    """Bytes, from Linux's accounts."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def tiled_product(x):
    """X Xᵀ without keeping it, in the fastest of the tile shapes tried."""
    out = np.empty((256, 1024), x.dtype)
    for low in range(0, len(x) - 255, 256):
        for left in range(0, len(x) - 1023, 1024):
            np.matmul(x[low : low + 256], x[left : left + 1024].T, out=out)
    return len(x) ** 2 / (len(x) // 256 * 256 * (len(x) // 1024 * 1024))


def cities(stride):
    table = open_file(cases.DATA / "places" / "cities15000.txt", Request())
    *place, people = (table.numbers(column, signed=True)[::stride] for column in (4, 5, 14))
    options = {"radius": 100, "metric": "haversine", "weights": people}
    points = np.column_stack(place)
    time, result = timed(
        lambda: gpubsm.solve(gpubsm.Coverage.from_points(points, **options), 200 // stride), 2
    )
    figures = {"size": len(points), "items": len(result.selected), "seconds": time}
    return figures | {"peak": resident("VmHWM"), "certified": result.certified_ratio}


def greedy_plus(job, size):
    make, build, budget, options = {
        "D": (workloads.blobs, gpubsm.FacilityLocation, 200, {}),
        "features": (
            lambda n: workloads.blob_points(n, 64),
            gpubsm.FacilityLocation.from_features,
            720 if size > 50_000 else 800,
            {"memory_limit": 1 << 28},  # So that the tenth is computed in tiles too.
        ),
        "coverage": (lambda n: workloads.random_cover(n, 5, 55), gpubsm.Coverage, size / 80, {}),
    }[job]
    gpubsm.solve(build(make(300)), 5, backend="cpu", algorithm="greedy+", memory_limit=1000)
    interpreter = resident("VmRSS")
    data, costs = make(size), workloads.costs(size)
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak of making the data.

    def solve(algorithm):
        return gpubsm.solve(
            build(data), budget, costs, algorithm=algorithm, backend="cpu", **options
        )

    time, result = timed(lambda: solve("greedy+"), 1 if job == "features" else 3)
    figures = {"seconds": time, "items": len(result.selected), "peak": resident("VmHWM")}
    figures |= {"interpreter": interpreter, "rows": result.stats.evaluations / size}
    if job == "coverage":
        figures["input"] = data.data.nbytes + data.indices.nbytes + data.indptr.nbytes
        vector = np.ones(size, np.float32)
        figures["baseline"] = timed(lambda: data @ vector, 3)[0]
        figures["default"], default = timed(lambda: solve("auto"), 2)
        figures |= {"certified": default.certified_ratio, "gain": default.value / result.value}
    elif job == "features":
        time, scale = timed(lambda: tiled_product(data))
        figures["baseline"] = time * scale
    else:
        figures["input"] = data.nbytes
    return figures


if __name__ == "__main__":
    job, size = sys.argv[1], int(sys.argv[2])
    print(json.dumps(cities(size) if job == "cities" else greedy_plus(job, size)))
