"""Benchmarks record rows beside their targets, and print them as the tables of the docs."""

import time
from collections import defaultdict

import pytest

from gpubsm._backends.cuda.device import Device, Unavailable

TABLES = defaultdict(list)
TIMES = "{:.3g}\N{MULTIPLICATION SIGN}"


def timed(function, rounds=1):
    """The best time of `rounds` calls, and the last result."""
    best = float("inf")
    for _ in range(rounds):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return best, result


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


def seconds(value):
    return f"{value:.3g} s"


def against(value, least=None, most=None, form="{:.3g}", applies=True):
    """A figure with its target. A miss is marked and fails nothing, since timings are noisy."""
    if not applies:
        return form.format(value)
    missed = value < least if most is None else value > most
    target = f"≥ {form.format(least)}" if most is None else f"≤ {form.format(most)}"
    return f"{form.format(value)} ({'**missed** ' * bool(missed)}{target})"


def pytest_terminal_summary(terminalreporter):
    for title, rows in TABLES.items():
        columns = list(dict.fromkeys(column for row in rows for column in row))
        lines = [[column.replace("_", " ") for column in columns], ["---"] * len(columns)]
        lines += [[str(row.get(column, "")) for column in columns] for row in rows]
        terminalreporter.write(f"\n### {title}\n\n")
        terminalreporter.write("".join(f"| {' | '.join(line)} |\n" for line in lines))
