"""What can be checked against the real CuPy and NVRTC without a GPU."""

import ast
import functools
import inspect
import io
import re

import numpy as np
import pytest

import gpubsm
from gpubsm._backends.cuda import sources
from gpubsm._backends.cuda.device import Device, Unavailable
from tests.cases import FORMS, make_case
from tests.conftest import ROOT
from tests.simulator import arrays, simulated_gpu

ARCHITECTURES = ("sm_75", "sm_80", "sm_90", "sm_120")


def compile_log(variant, architecture):
    from cuda.core import Program, ProgramOptions

    # CuPy adds --std=c++17 and -ftz=true to the backend's options.
    assert set(sources.OPTIONS) <= {"--std=c++17"}
    options = ProgramOptions(
        std="c++17", ftz=True, arch=architecture, ptxas_options=["-v"], no_cache=True
    )
    log = io.StringIO()
    names = list(variant.kernels.values())
    Program(sources.source(), "c++", options).compile("cubin", name_expressions=names, logs=log)
    return log.getvalue()


@pytest.mark.nvrtc
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize(
    "variant", sources.VARIANTS, ids=lambda v: "-".join(map(str, vars(v).values()))
)
def test_every_kernel_compiles_without_spills(variant, architecture):
    log = compile_log(variant, architecture)
    assert len(re.findall(r"Used \d+ registers", log)) == len(variant.kernels)
    assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}


def assert_accepts(function, keywords, name):
    if isinstance(function, type) and function.__module__.startswith("cupy._core"):
        known = function.__doc__  # Cython classes have no signature.
    else:
        try:
            known = " ".join(inspect.signature(function).parameters)
        except (TypeError, ValueError):
            known = function.__doc__
    for keyword in keywords:
        assert re.search(rf"\b{keyword}\b", known), f"{name} takes no {keyword}"


def test_names_in_the_source_exist_in_cupy():
    cupy = pytest.importorskip("cupy")
    owners = {"cupy": cupy, "xp": cupy, "pool": cupy.cuda.MemoryPool, "module": cupy.RawModule}
    owners |= {"before": cupy.cuda.Event, "after": cupy.cuda.Event}
    seen = set()
    for path in (ROOT / "gpubsm").rglob("*.py"):
        if "cpu" in path.parts:  # Its `xp` is the vector emitter.
            continue
        roots = "|".join(owners) if path.name == "device.py" else "cupy|xp"
        for node in ast.walk(ast.parse(path.read_text())):
            target = node.func if isinstance(node, ast.Call) else node
            if isinstance(target, ast.Attribute):
                match = re.fullmatch(rf"(?:[\w.]+\.)?({roots})\.([\w.]+)", ast.unparse(target))
                if match:
                    found = functools.reduce(getattr, match[2].split("."), owners[match[1]])
                    assert_accepts(found, [k.arg for k in getattr(node, "keywords", [])], match[2])
                    seen.add(match[2])
    assert {"RawModule", "cuda.runtime.memGetInfo", "free_bytes", "get_function", "tile"} <= seen


@pytest.mark.cuda_sim
def test_calls_made_on_the_simulator_exist_in_cupy():
    cupy = pytest.importorskip("cupy")
    with simulated_gpu() as gpu:
        for form in FORMS:
            if form[0] in ("cut", "logdet", "subclass"):
                make_case(form, 1).solve(algorithm="greedy+", guesses=1, backend="cuda")
        for name in "Coverage", "FacilityLocation", "GraphCut", "LogDeterminant":
            gpubsm.solve(getattr(gpubsm, name)(gpu.asarray(np.eye(4, dtype=int))), 2)
    assert len(arrays.USED) > 30
    for name, keywords in arrays.USED:
        assert_accepts(functools.reduce(getattr, name.split("."), cupy), keywords, name)


@pytest.mark.parametrize("imported", [False, True])
def test_no_gpu_names_the_cause_and_the_install_command(imported):
    if imported:
        pytest.importorskip("cupy")
    try:
        Device()
    except Unavailable:
        with pytest.raises(RuntimeError, match=r"no NVIDIA GPU.*pip install.*cuda12"):
            gpubsm.solve(gpubsm.Modular([1]), 1, backend="cuda")
    else:
        pytest.skip("this machine has a GPU")
