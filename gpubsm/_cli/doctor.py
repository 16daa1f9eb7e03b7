"""`gpubsm doctor`."""

from argparse import Namespace
from contextlib import closing
from dataclasses import astuple

import numpy as np

from gpubsm._backends.cuda import sources
from gpubsm._backends.cuda.device import INSTALL, Device, Unavailable
from gpubsm._solver import selfcheck
from gpubsm._solver.choice import cpu_obstacle
from gpubsm._support.clock import Clock
from gpubsm._support.machine import format_bytes, thread_count

SHAPE = 1003, 1100


def run(options: Namespace) -> int:
    failed = _check_backends()
    return int(failed or not (options.no_compile or cpu_obstacle() or _compile()))


def _compile() -> bool:
    from gpubsm._backends.cpu.ahead import compile_all

    print("\nCompiling the CPU backend, which takes a few minutes the first time", flush=True)
    with closing(Clock(progress=None)) as clock:
        missing = compile_all(clock)
    advice = f"{missing} functions could not be stored; set NUMBA_CACHE_DIR to a writable folder"
    print(advice if missing else "Everything is compiled for this CPU model")
    return not missing


def _check_backends() -> int:
    print(f"numpy  ready: NumPy {np.__version__}")
    if obstacle := cpu_obstacle():
        print(f"cpu    missing: {obstacle}")
    else:
        import numba

        print(f"cpu    ready: Numba {numba.__version__}, {thread_count()} threads")
    try:
        device = Device()
    except Unavailable as error:
        print(f"cuda   missing: {error}")
        return 0
    print(
        f"cuda   {device.name}, {format_bytes(device.free_bytes())} free,",
        f"CuPy {device.cupy.__version__}",
    )
    print(f"\nEach kernel against NumPy on {SHAPE[0]} x {SHAPE[1]}, with its launches' time:")
    failures = 0
    for variant in sources.VARIANTS:
        device.timings = {}
        try:
            difference = selfcheck.check(device, variant, SHAPE)
        except Exception as error:
            print(f"FAILED {variant}: {error}\nIf a CUDA library is missing, {INSTALL}")
            return 1
        failures += difference is not None
        words = [
            part if isinstance(part, str) else ("dense", "sparse")[part]
            for part in astuple(variant)[:3]
        ]
        times = ", ".join(
            f"{name} {1000 * device.timings[name]:.2f} ms" for name in variant.kernels
        )
        print(
            f"{'FAILED' if difference else 'ok':<7}{' '.join(words):<31}{difference or times}",
            flush=True,
        )
    return int(failures > 0)
