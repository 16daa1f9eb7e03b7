"""The compiler and its cache must never cost an answer."""

import math
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest

import gpubsm
from gpubsm._backends.cpu import native
from gpubsm._backends.cpu.vector import cell
from gpubsm._models.curves import RULES
from gpubsm._models.rules import Rule
from gpubsm._solver import ahead
from gpubsm._support.clock import Clock
from gpubsm._support.types import Floats

PRELUDE = """
import os, sys, numpy as np, gpubsm
x = np.random.default_rng(0).random((60, 60))
stored = gpubsm.FacilityLocation(x)
mixed, computed = 2 * stored, gpubsm.FacilityLocation.from_features(x)
"""


def printed(code, cache, **settings):
    """Return what the code prints in a new process, which does not wait for the compiler to end."""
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
    files = sorted(tmp_path.rglob("*.nb[ic]"))  # Before another processor's files join them.
    assert printed(solve.format(", time_limit=1"), tmp_path, NUMBA_CPU_NAME="x86-64") == "5"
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


def test_the_first_example_compiles_nothing(tmp_path):
    code = """
print(gpubsm.solve(gpubsm.Coverage.from_sets([{1, 2, 3}, {2, 3, 4, 5}, {4, 5, 6}]), 2).status)
print("numba" in sys.modules)"""
    assert printed(code, tmp_path).split() == ["optimal", "False"]


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_doctor_compiles_all_that_a_solve_needs(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.check_call([sys.executable, "-m", "gpubsm", "doctor"], env=environment)
    files = set(tmp_path.rglob("*.nbc"))
    code = """
from tests.cases import FORMS, make_case
for form in FORMS:
    case = make_case(form, 0, n=30, width=40)
    case.solve(backend="cpu")
    case.solve(backend="cpu", algorithm="greedy+", guesses=1, lazy=False, memory_limit=1000)"""
    printed(code, tmp_path)
    assert set(tmp_path.rglob("*.nbc")) == files


def test_the_vector_width_follows_the_named_processor_and_not_the_host(tmp_path):
    """Otherwise two hosts would share a cache whose loops disagree with one host's arrays."""
    code = """
from gpubsm._backends.cpu import native, target
print(target.N_LANES, native._BACKEND_DIGEST)"""
    named = {"NUMBA_CPU_NAME": "x86-64"}
    wide = printed(code, tmp_path, NUMBA_CPU_FEATURES="+avx2,+avx512f", **named).split()
    narrow = printed(code, tmp_path, NUMBA_CPU_FEATURES="+avx2,-avx512f", **named).split()
    assert (wide[0], narrow[0]) == ("16", "8")
    assert wide[1] != narrow[1]


def test_compiling_ahead_ignores_another_gpubsm_in_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "gpubsm").mkdir()
    (tmp_path / "gpubsm" / "__init__.py").write_text("raise SystemExit(3)")
    monkeypatch.chdir(tmp_path)
    beyond_all = len(ahead.everything())  # This share has nothing to compile.
    assert ahead._start_process(beyond_all, beyond_all + 1).wait() == 0


def cache_names(package):
    """Return the names in the cache of a backend function and a search function of this package."""
    code = """
from gpubsm._backends.cpu import native
def function() -> None: ...
for module in "gpubsm._backends.cpu.kernels", "gpubsm._search.bound.some_loops":
    function.__module__ = module
    print(native.Compiled(function)._name)"""
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, cwd=package.parent, text=True).split()


def test_an_edit_recompiles_only_what_it_can_reach(tmp_path):
    package = shutil.copytree(
        Path(gpubsm.__file__).parent, tmp_path / "gpubsm", ignore=shutil.ignore_patterns("*.nb[ic]")
    )

    def edit(path):
        with path.open("a") as file:
            file.write("# An edit.\n")

    backend, search = cache_names(package)
    edit(min(package.glob("_search/*/*_loops.py")))
    same_backend, new_search = cache_names(package)
    assert same_backend == backend
    assert new_search != search

    edit(package / "_support" / "tolerances.py")
    new_backend, newest_search = cache_names(package)
    assert new_backend != backend
    assert newest_search != new_search


class Inner(NamedTuple):
    factor: float
    numbers: Floats


class Outer(NamedTuple):
    index: int
    inner: Inner
    offset: float


def read_fields(outer: Outer) -> float:
    return outer.inner.factor * outer.inner.numbers[outer.index] + outer.offset


def test_records_nest():
    function = native.Compiled(read_fields).load(Clock())
    inner = Inner(factor=3.0, numbers=np.array([5.0, 7.0]))
    assert function(Outer(index=1, inner=inner, offset=0.5)) == 21.5
    with pytest.raises(TypeError, match="inner is a tuple"):
        function(Outer(index=1, inner=(3.0,), offset=0.5))


def compiled_gain(monkeypatch, formula):
    """Return a formula as a compiled function of one entry and one state."""
    name = f"Trial{id(formula)}"  # Numba remembers what it has traced under each name.
    monkeypatch.setitem(RULES, name, Rule(name=name, gain=formula))
    compiler = numba.njit("float64(float64, float64)")
    return compiler(lambda entry, state: cell(name, "gain", entry, state))


@pytest.mark.parametrize(
    "formula",
    [
        lambda xp, entry, state: -entry + (2 - state) * (3 / entry) + (1 + 2 * state),
        lambda xp, entry, state: np.float64(2) / entry - xp.finfo(state.dtype).eps * state,
        lambda xp, entry, state: xp.maximum(1, entry) + xp.minimum(1, state) * xp.sqrt(2),
        lambda xp, entry, state: xp.where(entry < state, 1, 0) + xp.where(entry <= state, 2, 0),
        lambda xp, entry, state: xp.where(entry >= state, 1, 0) + xp.where(entry != state, 2, 0),
        lambda xp, entry, state: (
            xp.where(entry == state, 1, 0) + xp.where(np.float32(1) < state, 2, 0)
        ),
    ],
)
def test_a_compiled_formula_agrees_with_numpy(monkeypatch, formula):
    gain = compiled_gain(monkeypatch, formula)
    for entry, state in np.array([(0.5, 3.0), (3.0, 0.5), (2.0, 2.0)]):
        assert gain(entry, state) == formula(np, entry, state)


@pytest.mark.parametrize("name", ["exp", "expm1"])
def test_the_compiled_exponentials_keep_their_digits(monkeypatch, name):
    gain = compiled_gain(monkeypatch, lambda xp, entry, state: getattr(xp, name)(-entry))
    sizes = np.concatenate([[0], np.geomspace(1e-200, 700, 500), np.linspace(0.3, 0.4, 50)])
    found = [gain(size, 0.0) for size in sizes]
    assert np.allclose(found, getattr(np, name)(-sizes), rtol=2e-15, atol=0)


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        (lambda xp, entry, state: xp.tanh(entry), "xp.tanh"),
        (lambda xp, entry, state: np.tanh(entry), "np.tanh"),
        (lambda xp, entry, state: math.tanh(entry), "as a Python number"),
        (lambda xp, entry, state: entry**2, "**"),
        (lambda xp, entry, state: max(entry, state), "min or max"),
        (lambda xp, entry, state: entry if entry > 0 else state, "Python's if"),
        (lambda xp, entry, state: state * (entry > 0), "a comparison as a number"),
    ],
)
def test_a_formula_that_cannot_be_compiled_says_why(monkeypatch, formula, named):
    message = f"{re.escape(named)}.* It offers .*xp.sqrt, xp.where"
    with pytest.raises((AttributeError, TypeError), match=message):
        compiled_gain(monkeypatch, formula)
