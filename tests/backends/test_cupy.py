"""What can be checked against the real CuPy and NVRTC without a GPU."""

import ast
import dataclasses
import functools
import inspect
import io
import re
from pathlib import Path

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
    """Compile a variant with NVRTC, and return the log with each kernel's use of registers."""
    from cuda.core import Program, ProgramOptions

    # CuPy adds --std=c++17 and -ftz=true to the backend's options.
    assert set(sources.OPTIONS) <= {"--std=c++17"}
    options = ProgramOptions(
        std="c++17", ftz=True, arch=architecture, ptxas_options=["-v"], no_cache=True
    )
    log = io.StringIO()
    names = list(variant.kernels.values())
    program = Program(sources.source(), "c++", options)
    program.compile("cubin", name_expressions=names, logs=log)
    return log.getvalue()


def variant_id(variant):
    return "-".join(str(field) for field in dataclasses.astuple(variant))


@pytest.mark.nvrtc
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("variant", sources.VARIANTS, ids=variant_id)
def test_every_kernel_compiles_without_spills(variant, architecture):
    log = compile_log(variant, architecture)
    assert len(re.findall(r"Used \d+ registers", log)) == len(variant.kernels)
    assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}


def parameters_text(function):
    """Return a text that names the function's parameters: its signature, or else its docstring."""
    if isinstance(function, type) and function.__module__.startswith("cupy._core"):
        return function.__doc__  # Cython classes have no signature.
    try:
        return " ".join(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return function.__doc__


def assert_offers(owner, dotted_name, keywords):
    """Assert that the owner has an attribute of this name, and that it takes these keywords."""
    function = functools.reduce(getattr, dotted_name.split("."), owner)
    known = parameters_text(function)
    for keyword in keywords:
        assert re.search(rf"\b{keyword}\b", known), f"{dotted_name} takes no {keyword}"


def attribute_uses(path, variables):
    """Yield (variable, dotted name, keywords) for each use in a file of these variables' names."""
    use = re.compile(rf"(?:[\w.]+\.)?({'|'.join(variables)})\.([\w.]+)")
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Call):
            target = node.func
            keywords = [keyword.arg for keyword in node.keywords]
        else:
            target = node
            keywords = []
        if isinstance(target, ast.Attribute):
            match = use.fullmatch(ast.unparse(target))
            if match:
                yield match[1], match[2], keywords


def test_names_in_the_source_exist_in_cupy():
    cupy = pytest.importorskip("cupy")
    # What the variables of these names hold.
    everywhere = {"cupy": cupy, "xp": cupy}
    in_device_module = everywhere | {
        "pool": cupy.cuda.MemoryPool,
        "module": cupy.RawModule,
        "before": cupy.cuda.Event,
        "after": cupy.cuda.Event,
    }
    seen = set()
    for path in (ROOT / "gpubsm").rglob("*.py"):
        if "cpu" in path.relative_to(ROOT).parts or path.name.endswith("_loops.py"):
            continue  # In code that Numba compiles, `xp` is an emitter of instructions.
        owners = in_device_module if path.name == "device.py" else everywhere
        for variable, dotted_name, keywords in attribute_uses(path, owners):
            if dotted_name != "cuda.cublas":  # Loading that takes the library itself.
                assert_offers(owners[variable], dotted_name, keywords)
            seen.add(dotted_name)
    assert {"RawModule", "cuda.runtime.memGetInfo", "free_bytes", "get_function", "tile"} <= seen


def test_cupys_cublas_module_has_the_functions_in_use():
    backends = pytest.importorskip("cupy_backends")
    (module,) = Path(backends.__path__[0]).glob("cuda/libs/cublas.*")
    source = ROOT / "gpubsm" / "_backends" / "cuda" / "products.py"
    names = {name for _, name, _ in attribute_uses(source, ["cublas"])}
    assert names
    assert all(name.encode() in module.read_bytes() for name in names)


@pytest.mark.cuda_sim
def test_calls_made_on_the_simulator_exist_in_cupy():
    cupy = pytest.importorskip("cupy")
    with simulated_gpu() as gpu:
        for form in FORMS:
            if form[0] in ("cut", "logdet", "subclass"):
                make_case(form, 1).solve(algorithm="greedy+", guesses=1, backend="cuda")
        for name in "Coverage", "FacilityLocation", "GraphCut", "LogDeterminant":
            identity = gpu.asarray(np.eye(4, dtype=int))
            gpubsm.solve(getattr(gpubsm, name)(identity), 2)
    assert len(arrays.USED) > 30
    for name, keywords in arrays.USED:
        assert_offers(cupy, name, keywords)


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
