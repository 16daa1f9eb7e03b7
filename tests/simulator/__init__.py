"""A stand-in for CuPy that runs the real kernel sources on the CPU, and is stricter than CuPy."""

import sys
from contextlib import contextmanager

from tests.simulator.fake_cupy import FakeCupy


@contextmanager
def simulated_gpu(**settings):
    real = sys.modules.get("cupy")
    sys.modules["cupy"] = cupy = FakeCupy(**settings)
    try:
        yield cupy
    finally:
        del sys.modules["cupy"]
        if real is not None:
            sys.modules["cupy"] = real
