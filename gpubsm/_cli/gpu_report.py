"""The GPU's part of `gpubsm doctor`: a line for each test, and the timings."""

from dataclasses import astuple
from typing import Any

import numpy as np

from gpubsm._backends.cuda import sources
from gpubsm._backends.cuda.device import INSTALL, Device
from gpubsm._backends.cuda.products import Products, cublas_obstacle
from gpubsm._solver import passcheck, selfcheck
from gpubsm._solver.passtiming import time_pass
from gpubsm._support.tolerances import FILTER_MARGIN_FACTOR

# The matrices that each kernel is tested on. They give wide, narrow and split rows.
SHAPES = ((4001, 1100), (67, 300), (9, 100_000))
PASS_SHAPES = ((2001, 1100), (67, 300))  # A pass's kernels take all rows alike.

# The features whose products are compared with the margin. cuBLAS picks its method by the shape.
MARGIN_SHAPES = ((2048, 384), (256, 4096))

TIMED_SHAPE = (65_536, 384)  # The features of the pass that is timed.

# The copy that measures the GPU's bandwidth is larger than its caches.
COPIED_BYTES = 1 << 28

# The copy takes at most a quarter of the free memory, as its destination needs as much again.
_FREE_BYTES_PER_COPIED_BYTE = 4

# The quickest of so many copies counts, since the first one includes a warm-up.
_TIMED_COPIES = 3


def check_gpu(device: Device) -> bool:
    """Test cuBLAS and every kernel, print a line for each, and return whether all passed."""
    _print_gpu_versions(device)
    bandwidth = _copy_bandwidth(device)
    passed = [_check_cublas(device), *_check_margins(device)]
    print(f"Each kernel against NumPy, and its share of the {bandwidth / 1e9:.0f} GB/s of a copy:")
    passed += [_check_variant(device, variant, bandwidth) for variant in sources.VARIANTS]
    device.timings = None
    _print_pass_timing(device)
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
    """Print and return whether cuBLAS works. TF32 only makes some passes slower."""
    obstacle = cublas_obstacle(device)
    if obstacle:
        detail = f"{obstacle}; {INSTALL}"
    elif Products(device).keeps_float32:
        detail = "cuBLAS in true float32"
    else:
        detail = "cuBLAS rounds float32 to TF32, so gpubsm's own kernel takes those products"
    print(f"{_outcome(not obstacle)}{detail}")
    return not obstacle


def _check_margins(device: Device) -> list[bool]:
    """Print and return for each usable filter whether it errs no more than its margin assumes."""
    random = np.random.default_rng(0)
    samples = {"the worst rows": passcheck.worst_rows()}
    for n_rows, n_features in MARGIN_SHAPES:
        # With one sign, the errors of a sum cannot cancel.
        samples[f"{n_features} features"] = random.random((n_rows, n_features), np.float32)

    shares: dict[str, dict[str, float]] = {}
    for name, rows in samples.items():
        for cell, share in passcheck.filter_errors(device, rows).items():
            shares.setdefault(cell, {})[name] = share

    passed = []
    for cell, by_sample in shares.items():
        passed.append(max(by_sample.values()) * FILTER_MARGIN_FACTOR <= 1)
        detail = ", ".join(f"{share:.0%} on {name}" for name, share in by_sample.items())
        print(f"{_outcome(passed[-1])}the {cell} filter's error, of its margin: {detail}")
    return passed


def _check_variant(device: Device, variant: sources.AnyVariant, bandwidth: float) -> bool:
    """Print and return whether one variant's kernels agree with NumPy on every shape."""
    timings: dict[str, Any] = {}
    device.timings = timings  # The device adds each kernel's seconds and bytes to it.
    for shape in PASS_SHAPES if isinstance(variant, sources.PassVariant) else SHAPES:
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
    words = ["pass"] if isinstance(variant, sources.PassVariant) else []
    for setting in astuple(variant)[:3]:  # The first three tell any two variants apart.
        if isinstance(setting, bool):  # The only flag says whether the matrix is sparse.
            words.append("sparse" if setting else "dense")
        else:
            words.append(setting)
    print(f"{_outcome(passed)}{' '.join(words):<31}{detail}", flush=True)


def _print_pass_timing(device: Device) -> None:
    timing = time_pass(device, TIMED_SHAPE)
    n_rows, n_features = TIMED_SHAPE
    print(
        f"A symmetric pass over {n_rows:,} x {n_features} took {timing.seconds:.3g} s, "
        f"and kept {timing.n_entries:,} entries"
    )
    for dtype, seconds in timing.product_seconds.items():
        print(
            f"The whole product by bare cuBLAS in {dtype} took {seconds:.3g} s, "
            f"so the pass took {timing.seconds / seconds:.2f} times that"
        )


def _outcome(passed: bool) -> str:
    """Return the first column of a test's line."""
    return "ok     " if passed else "FAILED "
