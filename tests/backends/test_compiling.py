"""The compiler and its cache must never cost an answer. Each test has a process of its own."""

import os
import subprocess
import sys

import pytest

PRELUDE = """
import os, sys, numpy as np, gpubsm
x = np.random.default_rng(0).random((60, 60))
stored = gpubsm.FacilityLocation(x)
mixed, computed = 2 * stored, gpubsm.FacilityLocation.from_features(x)
"""


def printed(code, cache, **settings):
    """It leaves without waiting for a compilation that is still going on."""
    command = [sys.executable, "-c", f"{PRELUDE}{code}\nsys.stdout.flush(); os._exit(0)"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), **settings}
    return subprocess.check_output(command, env=environment, text=True, timeout=100).strip()


@pytest.mark.parametrize("objective", ["stored", "mixed", "computed"])
def test_a_cold_cache_leaves_a_full_greedy_answer(tmp_path, objective):
    code = f"""
found = gpubsm.solve({objective}, 5, backend="cpu", time_limit=1, memory_limit=10_000)
greedy = gpubsm.solve({objective}, 5, algorithm="greedy+", backend="numpy")
print(found.value >= greedy.value, found.guarantee >= greedy.guarantee)"""
    assert printed(code, tmp_path) == "True True"


def test_a_cache_that_is_warm_foreign_or_damaged(tmp_path):
    solve = 'print(len(gpubsm.solve(mixed, 5, algorithm="greedy", backend="cpu"{}).selected))'
    assert printed(solve.format(""), tmp_path) == "5"
    assert printed(solve.format(", time_limit=1"), tmp_path) == "5"
    assert printed(solve.format(", time_limit=1"), tmp_path, NUMBA_CPU_NAME="x86-64") == "5"
    files = sorted(tmp_path.rglob("*.nb[ic]"))
    for path in files[0], files[-1]:  # The data of one function, and the index of another.
        path.write_bytes(path.read_bytes()[:40])
    assert printed(solve.format(""), tmp_path) == "5"
    assert min(path.stat().st_size for path in files) > 40


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_during_a_compilation(tmp_path):
    code = """
import numba, signal, threading
options = {"algorithm": "greedy", "backend": "cpu"}
def interrupt(progress):
    if threading.active_count() > 1:
        raise KeyboardInterrupt
assert gpubsm.solve(mixed, 5, progress=interrupt, **options).status == "interrupted"
if os.fork():
    os.wait()
else:
    signal.alarm(60)
    print(len(gpubsm.solve(mixed, 5, **options).selected))"""
    assert printed(code, tmp_path) == "5"
