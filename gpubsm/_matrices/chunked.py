"""Similarities between the rows of Dask arrays, which stay where Dask computes them."""

from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np

from gpubsm._matrices.ingest import is_dask, two_dimensional
from gpubsm._matrices.measures import Side
from gpubsm._matrices.similarities import Patch, Similarities, Task, extent, normalized, sides
from gpubsm._support.inputs import check_entries
from gpubsm._support.machine import slices, thread_count
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Ints

_PATCHES_PER_THREAD = 8  # Between two looks at the clock.


class Chunked(Similarities):
    """`client` computes its passes, or else Dask's default scheduler."""

    side, has_kernels = 6144, False
    client: Any = None

    def on(self, client: Any) -> "Chunked":
        """With the features held by the workers, who can make them again if one dies."""
        other = object.__new__(Chunked)
        vars(other).update(vars(self), client=client, items=client.persist(self.items))
        other.targets = other.items if self.targets is self.items else client.persist(self.targets)
        return other

    def map(
        self, task: Task, patches: Sequence[Patch], thread_pool: ThreadPool, *per_target: Array
    ) -> list[Any]:
        threads = sum(self.client.nthreads().values()) if self.client else thread_count()
        blocks, found = [_Blocks(self.items), _Blocks(self.targets)], list[Any]()
        for wave in slices(len(patches), _PATCHES_PER_THREAD * max(2, threads)):
            jobs = [
                dask.delayed(_serve)(
                    dask.delayed((task, *sides(patch, [None] * 2, per_target)), traverse=False),
                    *(
                        source.rows(places)
                        for source, places in zip(blocks, patch[:2], strict=True)
                    ),
                )
                for patch in patches[wave]
            ]
            found += dask.compute(*jobs, scheduler=self.client, optimize_graph=False)
            thread_pool.clock.check(wave.stop / len(patches))
        return found

    def _checked(self, data: Any, name: str) -> Any:
        if not is_dask(data):
            return dask.array.from_array(super()._checked(data, name), chunks=(self.side, -1))
        two_dimensional(np.empty((1,) * data.ndim, data.dtype), name)
        if np.isnan(data.shape).any():
            data = data.copy().compute_chunk_sizes()
        data = data.rechunk({1: -1})
        starts = np.cumsum([0, *data.chunks[0]]).tolist()
        dask.compute(
            *map(dask.delayed(_check), data.to_delayed().ravel(), [name] * len(starts), starts)
        )
        return data

    def _extent(self, features: Any, centre: Any) -> tuple[float, float]:
        found = dask.compute(
            *(dask.delayed(extent)(block, centre) for block in features.to_delayed().ravel())
        )
        return max(longest for longest, _ in found), max(widest for _, widest in found)

    def _normalized(self, features: Any) -> Any:
        meta = np.empty((0, 0), self.dtype)
        return features.map_blocks(normalized, self.measure.metric, self.dtype, meta=meta)


class _Blocks:
    def __init__(self, features: Any) -> None:
        self.blocks = features.to_delayed(optimize_graph=False).ravel()
        self.starts = np.cumsum([0, *features.chunks[0]])
        self.made: dict[bytes, Any] = {}

    def rows(self, places: Ints) -> Any:
        """Each block gives up its rows where it lies, so that only those travel."""
        if (key := places.tobytes()) not in self.made:
            owners = np.searchsorted(self.starts, places, "right") - 1
            parts = [
                dask.delayed(np.take)(
                    self.blocks[owner], places[owners == owner] - self.starts[owner], 0
                )
                for owner in np.unique(owners)
            ]
            self.made[key] = dask.delayed(_joined)(
                np.argsort(owners, kind="stable").argsort(), *parts
            )
        return self.made[key]


def _joined(order: Ints, *parts: Array) -> Array:
    return np.concatenate(parts)[order]


def _check(block: Array, name: str, start: int) -> None:
    check_entries(
        block,
        name,
        signed=True,
        locate=lambda flat: np.add(divmod(flat, block.shape[1]), (start, 0)),
    )


def _serve(job: tuple[Task, Side, Side], items: Array, targets: Array) -> Any:
    task, left, right = job
    return task(left._replace(features=items), right._replace(features=targets))
