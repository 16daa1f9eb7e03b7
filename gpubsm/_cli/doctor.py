"""`gpubsm doctor`: list the backends, compile for the CPU, and test the kernels on a GPU."""

import platform
from argparse import Namespace
from contextlib import closing
from dataclasses import astuple
from importlib.metadata import version
from typing import Any

import numpy as np

import gpubsm
from gpubsm._backends.cuda import sources
from gpubsm._backends.cuda.device import INSTALL, Device, Unavailable
from gpubsm._cli import exit_status
from gpubsm._solver import selfcheck
from gpubsm._solver.choice import cpu_obstacle
from gpubsm._support.clock import Clock
from gpubsm._support.machine import format_bytes, thread_count

# The matrices that each kernel is tested on. They give wide, narrow and split rows.
SHAPES = ((4001, 1100), (67, 300), (9, 100_000))

# The copy that measures the GPU's bandwidth is larger than its caches.
COPIED_BYTES = 1 << 28

# The copy takes at most a quarter of the free memory, as its destination needs as much again.
_FREE_BYTES_PER_COPIED_BYTE = 4

# The quickest of so many copies counts, since the first one includes a warm-up.
_TIMED_COPIES = 3


def run(options: Namespace) -> int:
    """Run the command, and return its exit status."""
    device = _list_backends()
    compiled = True
    if not options.no_compile and not cpu_obstacle():
        compiled = _compile()
    kernels_work = _print_report(device)
    return exit_status.SUCCESS if compiled and kernels_work else exit_status.FAILURE


def _list_backends() -> Device | None:
    """Print which backends are ready, and return the GPU if there is one."""
    print(f"numpy  ready: NumPy {np.__version__}")
    obstacle = cpu_obstacle()
    if obstacle:
        print(f"cpu    missing: {obstacle}")
    else:
        print(f"cpu    ready: Numba {version('numba')}, {thread_count()} threads")
    try:
        device = Device()
    except Unavailable as error:
        print(f"cuda   missing: {error}")
        return None
    print(f"cuda   {device.name}, {format_bytes(device.free_bytes())} free")
    return device


def _compile() -> bool:
    """Compile the CPU backend, and return whether all of it could be stored."""
    from gpubsm._solver.ahead import compile_all

    print("\nCompiling the CPU backend, which takes a few minutes the first time", flush=True)
    with closing(Clock(progress=None)) as clock:
        missing = compile_all(clock)
    if missing:
        print(f"{missing} functions could not be stored; set NUMBA_CACHE_DIR to a writable folder")
        return False
    print("Everything is compiled for this CPU model")
    return True


def _print_report(device: Device | None) -> bool:
    """Print the versions and any GPU's tests for a bug report, and return whether all passed."""
    print("\nTo report a problem, paste this:\n```")
    print(f"gpubsm {gpubsm.__version__}, Python {platform.python_version()}, {platform.platform()}")
    numba = cpu_obstacle() or f"Numba {version('numba')}"
    print(f"NumPy {np.__version__}, SciPy {version('scipy')}, {numba}")
    try:
        return device is None or _check_gpu(device)
    except Exception as error:  # CuPy, NVRTC and the driver each have their own kinds.
        print(f"FAILED {type(error).__name__}: {error}\nIf a CUDA library is missing, {INSTALL}")
        return False
    finally:
        print("```")


def _check_gpu(device: Device) -> bool:
    """Test cuBLAS and every kernel, print a line for each, and return whether all passed."""
    _print_gpu_versions(device)
    bandwidth = _copy_bandwidth(device)
    passed = [_check_cublas(device)]
    print(f"Each kernel against NumPy, and its share of the {bandwidth / 1e9:.0f} GB/s of a copy:")
    passed += [_check_variant(device, variant, bandwidth) for variant in sources.VARIANTS]
    return all(passed)


def _print_gpu_versions(device: Device) -> None:
    runtime = device.cupy.cuda.runtime
    properties = runtime.getDeviceProperties(device.id)
    architecture = f"sm_{properties['major']}{properties['minor']}"
    print(
        f"{device.name}, {architecture}, CuPy {device.cupy.__version__}, "
        f"driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}"
    )


def _copy_bandwidth(device: Device) -> float:
    """Return the bytes per second that a copy on the GPU reads and writes."""
    size = min(COPIED_BYTES, device.free_bytes() // _FREE_BYTES_PER_COPIED_BYTE)
    block = device.cupy.zeros(size, np.uint8)
    seconds = min(device.seconds_of(block.copy) for _ in range(_TIMED_COPIES))
    return 2 * size / seconds


def _check_cublas(device: Device) -> bool:
    """Print and return whether matrix products keep the precision of float32."""
    side = 64
    just_above_one = 1 + 2.0**-20  # The TF32 format of tensor cores would round this to 1.
    square = device.upload(np.full((side, side), just_above_one, np.float32))
    passed = float(device.cupy.matmul(square, square).max()) > side
    print(f"{_outcome(passed)}cuBLAS in true float32")
    return passed


def _check_variant(device: Device, variant: sources.AnyVariant, bandwidth: float) -> bool:
    """Print and return whether one variant's kernels agree with NumPy on every shape."""
    timings: dict[str, Any] = {}
    device.timings = timings  # The device adds each kernel's seconds and bytes to it.
    for shape in SHAPES:
        difference = selfcheck.check(device, variant, shape)
        if difference:
            _print_variant(variant, passed=False, detail=difference)
            return False
    shares = [
        f"{kernel} {n_bytes / seconds / bandwidth:.0%}"
        for kernel, (seconds, n_bytes) in timings.items()
    ]
    _print_variant(variant, passed=True, detail=", ".join(shares))
    return True


def _print_variant(variant: sources.AnyVariant, passed: bool, detail: str) -> None:
    words = []
    for setting in astuple(variant)[:3]:  # The first three tell any two variants apart.
        if isinstance(setting, bool):  # The only flag says whether the matrix is sparse.
            words.append("sparse" if setting else "dense")
        else:
            words.append(setting)
    print(f"{_outcome(passed)}{' '.join(words):<31}{detail}", flush=True)


def _outcome(passed: bool) -> str:
    """Return the first column of a test's line."""
    return "ok     " if passed else "FAILED "
