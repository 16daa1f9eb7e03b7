"""A stand-in for CuPy that runs the real kernel sources on the CPU, and is stricter than CuPy."""

import sys
from contextlib import contextmanager

from tests.simulator.fake_cupy import FakeCupy


@contextmanager
def simulated_gpu(**settings):
    """Have `import cupy` give a new `FakeCupy` with these settings, and yield that."""
    real_cupy = sys.modules.get("cupy")
    fake_cupy = FakeCupy(**settings)
    sys.modules["cupy"] = fake_cupy
    try:
        yield fake_cupy
    finally:
        del sys.modules["cupy"]
        if real_cupy is not None:
            sys.modules["cupy"] = real_cupy
