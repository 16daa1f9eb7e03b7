"""Matrix products that are as inexact as NVIDIA's documents allow.

Tensor cores multiply exactly, and add in at least single precision. The order and the rounding of
those additions are unspecified, and so is what becomes of subnormal inputs. Unless its math mode
forbids that, cuBLAS may also split a sum, and add up the parts in the output's own precision.
Every such error here lowers the product, which is what makes a filter miss an entry.
"""

import os
import threading
from typing import NamedTuple

import numpy as np

DISALLOW_REDUCED_PRECISION_REDUCTION = 16  # As in cublas_api.h.

_TERMS_PER_PART = 16  # Of a sum that is split.
_TF32_DROPPED_BITS = 13


class Product(NamedTuple):
    """One call of cuBLAS."""

    dtype: str
    n_cells: int
    device: int


class Cublas:
    """The module `cupy.cuda.cublas`, and the products behind `cupy.matmul`."""

    def __init__(self, tf32, fault):
        self.tf32 = tf32
        self.fault = fault
        self._handle = threading.local()  # CuPy has one for each thread.

    def getMathMode(self, handle):
        return getattr(self._handle, "mode", 0)

    def setMathMode(self, handle, mode):
        self._handle.mode = mode

    def multiply(self, left, right):
        dtype = np.result_type(left, right)
        if dtype == np.float16:
            splits = not self.getMathMode(None) & DISALLOW_REDUCED_PRECISION_REDUCTION
            return self._half_product(left, right, _TERMS_PER_PART if splits else len(right))
        if dtype == np.float32 and (self.tf32 or os.environ.get("CUPY_TF32", "0") != "0"):
            return np.matmul(_as_tf32(left), _as_tf32(right))
        return np.matmul(left, right)

    def _half_product(self, left, right, terms_per_part):
        left = _flushed(left)
        right = _flushed(right)
        total = np.zeros((len(left), right.shape[1]), np.float16)
        for start in range(0, len(right), max(1, terms_per_part)):
            xs = left[:, start : start + terms_per_part]
            ys = right[start : start + terms_per_part]
            # Each addition may cut off a whole last place of the sum so far.
            lost_part = len(ys) * np.finfo(np.float32).eps + self.fault
            total = _rounded_down(total + (xs @ ys - lost_part * (abs(xs) @ abs(ys))))
        return total


def _flushed(halves):
    """Return the numbers in float64, with 0 for the subnormal ones."""
    return np.where(abs(halves) < np.finfo(np.float16).tiny, 0, halves).astype(np.float64)


def _rounded_down(numbers):
    nearest = numbers.astype(np.float16)
    return np.where(nearest > numbers, np.nextafter(nearest, np.float16(-np.inf)), nearest)


def _as_tf32(numbers):
    bits = np.ascontiguousarray(numbers, np.float32).view(np.uint32)
    return (bits >> _TF32_DROPPED_BITS << _TF32_DROPPED_BITS).view(np.float32)
