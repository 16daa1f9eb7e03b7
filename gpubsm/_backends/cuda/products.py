"""Matrix products on the device: by cuBLAS as far as that can be trusted, or by our own kernel."""

from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._backends.cuda.device import Device, first_line
from gpubsm._backends.cuda.launch import PATCH, ceil_div
from gpubsm._backends.cuda.sources import PassVariant
from gpubsm._support.machine import full_gpu_as_memory_error, warn_caller

# CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION. Without it, cuBLAS may split a sum and add the
# parts in half precision, with an error that nothing limits.
_ADD_IN_FLOAT32 = 16

_JUST_ABOVE_ONE = 1 + 2.0**-20  # The TF32 format of tensor cores would round this to 1.
PROBE_SIDE = 256  # Large enough for cuBLAS to take tensor cores if it may.
_FIRST_CALL_SIDE = 8

# For each (CuPy module, GPU): why cuBLAS cannot be used or None, and the filters that have failed.
_obstacles: dict[tuple[Any, int], str | None] = {}
_failed_filters: dict[tuple[Any, int], set[str]] = {}


def cublas_obstacle(device: Device) -> str | None:
    """Return why cuBLAS cannot be used, or None. CuPy loads it only at the first product."""
    key = device.cupy, device.id
    if key not in _obstacles:
        try:
            with full_gpu_as_memory_error():
                ones = device.upload(np.ones((_FIRST_CALL_SIDE, _FIRST_CALL_SIDE), np.float16))
                total = device.download(_half_product(device, ones, ones))[0, 0]
            is_right = round(float(total)) == _FIRST_CALL_SIDE
            _obstacles[key] = None if is_right else "cuBLAS gives wrong products"
        except MemoryError:  # That says nothing of the library.
            raise
        except Exception as error:  # CuPy, its loader and cuBLAS each have their own kinds.
            _obstacles[key] = f"cuBLAS cannot be used ({first_line(error)})"
    return _obstacles[key]


class Products:
    """Multiplies blocks of rows. It serves one patch, since TF32 can be switched on at any time."""

    def __init__(self, device: Device, probe_side: int = PROBE_SIDE) -> None:
        self.device = device
        self.has_cublas = cublas_obstacle(device) is None
        self._probe_side = probe_side
        self._failed_filters = _failed_filters.setdefault((device.cupy, device.id), set())

    @cached_property
    def keeps_float32(self) -> bool:
        """Whether cuBLAS uses all digits of float32. Measuring that covers every switch."""
        xp = self.device.cupy
        side = self._probe_side
        diagonal = xp.eye(side, dtype=np.float32) * _JUST_ABOVE_ONE
        full = xp.full((side, side), _JUST_ABOVE_ONE, np.float32)
        return float(xp.matmul(diagonal, full.T).min()) > _JUST_ABOVE_ONE

    def is_precise_in(self, dtype: str) -> bool:
        """Say whether cuBLAS keeps the precision of this dtype."""
        return self.has_cublas and (dtype != "float32" or self.keeps_float32)

    def exact(self, left: Any, right: Any, real: str) -> Any:
        """Return the product of each left row and each right row, in the full precision `real`."""
        if self.is_precise_in(real):
            left = left.astype(real, copy=False)
            right = right.astype(real, copy=False)
            return self.device.cupy.matmul(left, right.T)
        variant = PassVariant.of_products(left.dtype.name)
        return tile_by_kernel(self.device, variant, left, right, 0.0, real)

    def may_filter(self, cell: str) -> bool:
        return cell not in self._failed_filters and self.is_precise_in(cell)

    def of_units(self, left: Any, right: Any) -> Any:
        """Return the filter's product, in the dtype of its factors."""
        if left.dtype == np.float16:
            return _half_product(self.device, left, right)
        return self.device.cupy.matmul(left, right.T)

    def give_up_filter(self, cell: str, error: float, margin: float) -> None:
        """Stop filtering in this dtype, for as long as the process lasts."""
        self._failed_filters.add(cell)
        warn_caller(
            f"the GPU's {cell} products are off by {error:.3g}, which is near the margin of "
            f"{margin:.3g}, so it goes on in a higher precision; please report what gpubsm doctor "
            "prints"
        )


def tile_by_kernel(
    device: Device, variant: PassVariant, left: Any, right: Any, scale: float, real: str
) -> Any:
    """Return the entries of a metric of the distance, or else the products, without cuBLAS."""
    tile = device.empty((len(left), len(right)), real)
    sizes = np.int64(len(left)), np.int64(len(right))
    arguments = (left, right, np.int64(left.shape[1]), None, *sizes, np.float64(scale), tile)
    blocks = ceil_div(len(left), PATCH) * ceil_div(len(right), PATCH)
    device.launch(variant, f"similarities {real}", blocks, arguments, tile.nbytes + right.nbytes)
    return tile


def _half_product(device: Device, left: Any, right: Any) -> Any:
    cublas = device.cupy.cuda.cublas
    handle = device.cupy.cuda.get_cublas_handle()
    mode = cublas.getMathMode(handle)
    cublas.setMathMode(handle, mode | _ADD_IN_FLOAT32)
    try:
        return device.cupy.matmul(left, right.T)
    finally:
        cublas.setMathMode(handle, mode)  # The caller's own products use the same handle.
