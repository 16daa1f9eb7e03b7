"""Benchmarks record rows, and print them as the tables of the docs."""

import os
import time
from collections import defaultdict
from unittest import mock

import pytest

from bench import cases
from gpubsm._backends.cuda.device import Device, Unavailable

TABLES = defaultdict(list)
WORST, WORST_ROWS = defaultdict(list), 10
needs_data = pytest.mark.skipif(
    not cases.listed(), reason="set GPUBSM_DATA to the public instances"
)
largest = pytest.mark.skipif("GPUBSM_LARGEST" not in os.environ, reason="set GPUBSM_LARGEST=1")


def timed(function, rounds=1):
    """The best time of `rounds` calls, and the last result."""
    best = float("inf")
    for _ in range(rounds):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return best, result


@pytest.fixture(autouse=True)
def restored_environment():
    """A Dask cluster sets OMP_NUM_THREADS=1 and the like, which would slow down later peers."""
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture
def measure(benchmark):
    """Like `timed`, through pytest-benchmark and after a warm-up. Once per test."""

    def run(function, rounds=5, warm=True):
        result = benchmark.pedantic(function, rounds=rounds, warmup_rounds=int(warm))
        return benchmark.stats.stats.min, result

    return run


@pytest.fixture
def gpu():
    try:
        return Device()
    except Unavailable:
        pytest.skip("needs an NVIDIA GPU")


def record(table, **cells):
    TABLES[table].append(cells)
    print(table, cells, flush=True)


def record_worst(table, badness, **cells):
    """Keep only the rows of the greatest badness, the worst first."""
    print(table, cells, flush=True)
    WORST[table].append((badness, cells))
    WORST[table].sort(key=lambda row: row[0], reverse=True)
    TABLES[table] = [row for _, row in WORST[table][:WORST_ROWS]]


def seconds(value):
    return f"{value:.3g} s"


def times(ratio):
    return f"{ratio:,.{0 if ratio >= 100 else 1 if ratio >= 10 else 2}f}\N{MULTIPLICATION SIGN}"


def gigabytes(size):
    return f"{size / 1e9:.2f} GB"


def pytest_terminal_summary(terminalreporter):
    for title, rows in TABLES.items():
        columns = list(dict.fromkeys(column for row in rows for column in row))
        lines = [[column.replace("_", " ") for column in columns], ["---"] * len(columns)]
        lines += [[str(row.get(column, "")) for column in columns] for row in rows]
        terminalreporter.write(f"\n### {title}\n\n")
        terminalreporter.write("".join(f"| {' | '.join(line)} |\n" for line in lines))
