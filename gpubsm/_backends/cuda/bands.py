"""A band: the rows on one side of a tile, with what the kernels need of them on the device."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpubsm._backends.cuda import margins
from gpubsm._backends.cuda.device import Device
from gpubsm._backends.cuda.launch import WARPS, ceil_div
from gpubsm._backends.cuda.sources import PassVariant
from gpubsm._matrices.bits import WORD_BITS
from gpubsm._matrices.gpus import Selection
from gpubsm._matrices.measures import Measure, Side
from gpubsm._matrices.patches import are_consecutive, rows_of
from gpubsm._support.inputs import on_device

_FLOAT32_EXACT_COUNTS = 1 << 24  # Float32 holds every whole number up to this one.
_ALIGNED_CELLS = 8  # Tensor cores are fastest on rows whose length is a multiple of this.


class Units(NamedTuple):
    """The filter's form of some rows."""

    rows: Any  # All of one length.
    lengths: Any  # Their own.


class Form(NamedTuple):
    """The shape and the dtype that a row has for the kernels."""

    n_features: int
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, measure: Measure, features: Any) -> "Form":
        if not measure.packed:
            return cls(features.shape[1], features.dtype)
        n_bits = features.shape[1] * WORD_BITS
        return cls(n_bits, np.dtype(np.float32 if n_bits <= _FLOAT32_EXACT_COUNTS else np.float64))

    @property
    def n_bytes(self) -> int:
        return self.n_features * self.dtype.itemsize


def gathered(device: Device, selection: Selection) -> Any:
    """Return the rows as one array on the device. Consecutive ones there are not copied."""
    if not on_device(selection.features):
        return device.upload(selection.on_host())
    features = device.upload(selection.features)  # It refuses those of another GPU.
    if are_consecutive(selection.places):
        return rows_of(features, selection.places)
    return features[device.upload(selection.places)]


class Band:
    """All but the features is uploaded or computed when it is first needed."""

    def __init__(self, device: Device, measure: Measure, side: Side) -> None:
        self.device = device
        self.measure = measure
        self.side = side
        self.features = gathered(device, side.features)
        if measure.packed:
            form = Form.of(measure, self.features)
            bits = device.cupy.unpackbits(self.features.view(np.uint8).ravel())
            self.features = bits.reshape(len(self), form.n_features).astype(form.dtype)
        self._units: dict[str, Units] = {}

    def __len__(self) -> int:
        return len(self.side.places)

    @cached_property
    def numbers(self) -> Any:
        """The rows' numbers in the whole matrix."""
        return self.device.upload(self.side.places.astype(np.int32))

    @cached_property
    def floors(self) -> Any:
        return self._in_float64(self.side.floors)

    @cached_property
    def weights(self) -> Any:
        return self._in_float64(self.side.weights)

    @cached_property
    def limits(self) -> Any:
        """What the filter compares with in place of the floors."""
        if self.side.floors is None:
            return None
        floors = self.side.floors.astype(np.float64)
        return self.device.upload(margins.limits(self.measure, floors))

    def squared_lengths(self, real: str) -> Any:
        rows = self.features.astype(real, copy=False)
        return (rows * rows).sum(axis=1)

    def units(self, variant: PassVariant, cell: str, centre: Any) -> Units:
        """Return the filter's form of the rows. Every call must name the same centre, or None."""
        if cell not in self._units:
            n_rows, n_features = self.features.shape
            width = _ALIGNED_CELLS * max(1, ceil_div(n_features, _ALIGNED_CELLS))
            rows = self.device.empty((n_rows, width), cell)
            lengths = self.device.empty(n_rows, np.float32)
            inputs = (self.features, np.int64(n_rows), np.int64(n_features), centre)
            arguments = (*inputs, np.int64(width), as_kernel_cells(rows), lengths)
            n_bytes = self.features.nbytes + rows.nbytes
            blocks = ceil_div(n_rows, WARPS)
            self.device.launch(variant, f"unit_rows {cell}", blocks, arguments, n_bytes)
            self._units[cell] = Units(rows=rows, lengths=lengths)
        return self._units[cell]

    def _in_float64(self, numbers: Any) -> Any:
        return None if numbers is None else self.device.upload(numbers.astype(np.float64))


def as_kernel_cells(array: Any) -> Any:
    """The kernels take half-precision numbers by their bits."""
    return array.view(np.uint16) if array.dtype == np.float16 else array
