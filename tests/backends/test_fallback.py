"""A Numba that cannot compile our code costs speed, and no answer."""

import subprocess
import sys

import numpy as np
import pytest

import gpubsm
from gpubsm._backends.cpu import native, obstacles
from gpubsm._solver import ahead

POINTS = np.random.default_rng(0).random((80, 2))
COVERAGE = gpubsm.Coverage.from_points(POINTS, radius=0.3)
SIMILARITY = gpubsm.FacilityLocation.from_features(POINTS, metric="rbf")
HARD = gpubsm.Coverage(np.random.default_rng(0).random((200, 200)) < 0.1)
GROUPS = gpubsm.Quota(np.arange(80) % 3, at_most=1)

CALLS = {
    "solve": lambda **options: gpubsm.solve(SIMILARITY, 3, **options),
    "limited": lambda **options: gpubsm.solve(HARD, 8, time_limit=0.3, **options),
    "constrained": lambda **options: gpubsm.solve(COVERAGE, 3, constraints=[GROUPS], **options),
    "frontier": lambda **options: gpubsm.frontier(COVERAGE, [2, 3], **options)[1],
    "cheapest": lambda **options: gpubsm.cheapest(COVERAGE, **options),
}


@pytest.fixture
def broken_compiler(monkeypatch):
    def refuse(self, cache):
        raise NotImplementedError("no such instruction\nand a long explanation")

    for function in ahead.everything():
        monkeypatch.setattr(function, "_loaded", None)
        monkeypatch.setattr(function, "_loading", {})
    monkeypatch.setattr(native.Compiled, "_compile", refuse)
    monkeypatch.setattr(native.Compiled, "_remove_cache_files", lambda self: None)
    monkeypatch.setattr(obstacles, "_failures", [])


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_call_starts_over_on_numpy(broken_compiler, call):
    with pytest.warns(RuntimeWarning, match=r"NumPy backend: Numba .*instruction\); run pip"):
        result = call()
    assert result.backend == "numpy"
    assert result.value >= call(backend="numpy", algorithm="greedy").value


def test_an_explicit_cpu_backend_is_an_error(broken_compiler):
    for _ in range(2):  # The second call knows of the failure from the start.
        with pytest.raises(RuntimeError, match=r'cannot compile.*or use backend="numpy"'):
            CALLS["solve"](backend="cpu")


def test_a_numba_whose_internals_have_moved():
    code = """
import numba.core.codegen, numpy, pytest, gpubsm
del numba.core.codegen.get_host_cpu_features
with pytest.warns(RuntimeWarning, match="cannot compile gpubsm .ImportError"):
    assert gpubsm.solve(gpubsm.FacilityLocation(numpy.eye(3000)), 2).backend == "numpy"
"""
    subprocess.run([sys.executable, "-c", code], check=True)
