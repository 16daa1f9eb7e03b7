"""What a matrix knows of the GPUs that run its passes. `_backends/cuda/` has the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpubsm._matrices.measures import Measure, Side
from gpubsm._matrices.patches import Patch, rows_of
from gpubsm._matrices.processor import Task
from gpubsm._support.inputs import downloaded_rows, on_device
from gpubsm._support.machine import warn_caller
from gpubsm._support.types import Array, Ints

# A patch with this side takes a large card milliseconds, and a small one under a second.
PATCH_SIDE = 1 << 16
_LEAST_SIDE = 512
_PATCHES_PER_GPU = 2  # On each side of a pass, so that all GPUs of a cluster have work.


class Served(NamedTuple):
    """A task's result, and where it was computed."""

    result: Any
    on_gpu: bool
    trouble: str | None = None  # Why a GPU has left it to the host.


@dataclass(kw_only=True)
class Gpus:
    """The GPUs of one call for one matrix, and how much of its work they have really done."""

    serve: Callable[[Measure, Task, Side, Side], Served]
    count: int = 1
    room: float = 0  # The most bytes that the matrix may take if it is stored.
    work_on_gpu: float = 0.0
    work_on_host: float = 0.0
    has_warned: bool = False

    def side_for(self, shape: tuple[int, int]) -> int:
        """Return the side of the patches for a matrix of this shape."""
        if self.count == 1:
            return PATCH_SIDE
        return min(PATCH_SIDE, max(_LEAST_SIDE, max(shape) // (_PATCHES_PER_GPU * self.count)))

    def results(self, patches: Sequence[Patch], found: list[Served], work: float) -> list[Any]:
        """Return the bare results of a pass, and note where its work was done."""
        sizes = [max(1, patch.n_cells) for patch in patches]
        work_per_cell = work / max(1, sum(sizes))
        for size, served in zip(sizes, found, strict=True):
            if served.on_gpu:
                self.work_on_gpu += size * work_per_cell
            else:
                self.work_on_host += size * work_per_cell
            if served.trouble and not self.has_warned:
                self.has_warned = True
                warn_caller(f"using the CPU for parts of a pass, because {served.trouble}")
        return [served.result for served in found]


@dataclass(frozen=True)
class Selection:
    """Some rows of the features. A GPU's patch can have too many to gather them all at once."""

    features: Any  # On the host or on the device.
    places: Ints

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, rows: slice) -> "Selection":
        return Selection(self.features, self.places[rows])

    def on_host(self) -> Array:
        """Return the rows as an array."""
        if on_device(self.features):
            return downloaded_rows(self.features, self.places)
        return rows_of(self.features, self.places)
