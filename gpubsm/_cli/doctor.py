"""`gpubsm doctor`: list the backends, compile for the CPU, and test the kernels on a GPU."""

import platform
from argparse import Namespace
from contextlib import closing
from importlib.metadata import version

import numpy as np

import gpubsm
from gpubsm._backends.cpu.obstacles import cpu_obstacle
from gpubsm._backends.cuda.device import INSTALL, Device, Unavailable
from gpubsm._cli import exit_status
from gpubsm._cli.gpu_report import check_gpu
from gpubsm._support.clock import Clock
from gpubsm._support.machine import format_bytes, thread_count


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
        print(f"{missing} functions could not be compiled and stored")
        print("If no error is shown above, set NUMBA_CACHE_DIR to a writable folder")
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
        return device is None or check_gpu(device)
    except Exception as error:  # CuPy, NVRTC and the driver each have their own kinds.
        print(f"FAILED {type(error).__name__}: {error}\nIf a CUDA library is missing, {INSTALL}")
        return False
    finally:
        print("```")
