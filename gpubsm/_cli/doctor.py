"""`gpubsm doctor`."""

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
from gpubsm._solver import selfcheck
from gpubsm._solver.choice import cpu_obstacle
from gpubsm._support.clock import Clock
from gpubsm._support.machine import format_bytes, thread_count

SHAPES = (4001, 1100), (67, 300), (9, 100_000)  # Wide, narrow and split rows.
COPIED_BYTES = 1 << 28


def run(options: Namespace) -> int:
    device = _list_backends()
    compiled = options.no_compile or cpu_obstacle() or _compile()
    return int(_report(device) or not compiled)


def _compile() -> bool:
    from gpubsm._solver.ahead import compile_all

    print("\nCompiling the CPU backend, which takes a few minutes the first time", flush=True)
    with closing(Clock(progress=None)) as clock:
        missing = compile_all(clock)
    advice = f"{missing} functions could not be stored; set NUMBA_CACHE_DIR to a writable folder"
    print(advice if missing else "Everything is compiled for this CPU model")
    return not missing


def _list_backends() -> Device | None:
    print(f"numpy  ready: NumPy {np.__version__}")
    if obstacle := cpu_obstacle():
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


def _report(device: Device | None) -> bool:
    """True if a kernel failed."""
    print("\nTo report a problem, paste this:\n```")
    print(f"gpubsm {gpubsm.__version__}, Python {platform.python_version()}, {platform.platform()}")
    numba = cpu_obstacle() or f"Numba {version('numba')}"
    print(f"NumPy {np.__version__}, SciPy {version('scipy')}, {numba}")
    try:
        return device is not None and _check_kernels(device)
    except Exception as error:  # CuPy, NVRTC and the driver each have their own kinds.
        print(f"FAILED {type(error).__name__}: {error}\nIf a CUDA library is missing, {INSTALL}")
        return True
    finally:
        print("```")


def _check_kernels(device: Device) -> bool:
    cupy, runtime = device.cupy, device.cupy.cuda.runtime
    facts = runtime.getDeviceProperties(device.id)
    print(
        f"{device.name}, sm_{facts['major']}{facts['minor']}, CuPy {cupy.__version__},",
        f"driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}",
    )
    block = cupy.zeros(min(COPIED_BYTES, device.free_bytes() // 4), np.uint8)
    bandwidth = 2 * len(block) / min(device.timed(block.copy) for _ in range(3))
    square = device.upload(np.full((64, 64), 1 + 2.0**-20, np.float32))
    failed = not float(cupy.matmul(square, square).max()) > 64
    print(f"{'FAILED' if failed else 'ok':<7}cuBLAS in true float32")
    print(f"Each kernel against NumPy, and its share of the {bandwidth / 1e9:.0f} GB/s of a copy:")
    for variant in sources.VARIANTS:
        device.timings = timings = dict[str, Any]()
        found = (selfcheck.check(device, variant, shape) for shape in SHAPES)
        difference = next(filter(None, found), None)
        failed |= difference is not None
        words = [("dense", "sparse")[w] if isinstance(w, bool) else w for w in astuple(variant)[:3]]
        shares = [f"{name} {size / time / bandwidth:.0%}" for name, (time, size) in timings.items()]
        outcome, detail = ("FAILED", difference) if difference else ("ok", ", ".join(shares))
        print(f"{outcome:<7}{' '.join(words):<31}{detail}", flush=True)
    return failed
