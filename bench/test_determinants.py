"""The default call on `LogDeterminant.from_features`: time and peak memory, in a new process."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpubsm
from bench import cases, memory
from bench.conftest import gigabytes, needs_data, record, seconds

ROOT = Path(__file__).parents[1]
ALL_ROWS = 56_783
MOST_SECONDS = 10
MOST_BYTES = 1.5e9


def run(metric, n_rows, budget, by_tokens):
    """Measure one call, with the building of its objective and the loading of what it imports."""
    questions = np.load(cases.DATA / "texts" / "questions.npz")
    x = questions["vectors"][:n_rows].astype(np.float32)
    costs = questions["tokens"][:n_rows] if by_tokens else None
    return memory.measured(
        lambda: gpubsm.solve(gpubsm.LogDeterminant.from_features(x, metric=metric), budget, costs)
    )


def recorded(metric, n_rows, budget, by_tokens):
    arguments = json.dumps([metric, n_rows, budget, by_tokens])
    command = [sys.executable, "-m", "bench.test_determinants", arguments]
    figures = json.loads(subprocess.check_output(command, cwd=ROOT).splitlines()[-1])
    record(
        "Log-determinants from features",
        rows=f"{n_rows:,}",
        metric=metric,
        budget=f"{budget:,} {'tokens' if by_tokens else 'items'}",
        chosen=f"{figures['items']:,}",
        value=f"{figures['value']:,.1f}",
        certified=f"{figures['certified_ratio']:.3f}",
        time=seconds(figures["seconds"]),
        peak_memory=gigabytes(figures["peak"]),
    )
    return figures


@needs_data
@pytest.mark.parametrize("metric", ["dot", "cosine"])
@pytest.mark.parametrize(("budget", "by_tokens"), [(100, False), (360, True)])
def test_a_hundred_of_all_rows(metric, budget, by_tokens):
    figures = recorded(metric, ALL_ROWS, budget, by_tokens)
    assert figures["seconds"] < MOST_SECONDS
    assert figures["peak"] < MOST_BYTES


@needs_data
@pytest.mark.parametrize("metric", ["dot", "cosine"])
def test_a_thousand_of_fewer_rows(metric):
    assert recorded(metric, 10_000, 1000, by_tokens=False)["peak"] < MOST_BYTES


if __name__ == "__main__":
    print(json.dumps(run(*json.loads(sys.argv[1]))))
