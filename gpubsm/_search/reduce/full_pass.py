"""One pass over all pairs, which keeps the entries above the floors of as many items as fit."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from gpubsm._matrices.patches import Patch
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.knapsack import largest
from gpubsm._search.reduce.kept import KeptEntries, bytes_per_kept
from gpubsm._search.reduce.sum_floors import SumFloors
from gpubsm._support.machine import require_memory
from gpubsm._support.types import Floats, Ints

_LEAST_WAVES = 32  # The time left is estimated after each.
_WAVE_ENTRIES = 4e6  # A wave's pieces are held all at once.
_TIMED_FROM_SECONDS = 0.25  # Sooner than that, the speed of a pass is not yet known.
# The pass is dropped if it seems to need so many times the time left. Its first waves are slow, and
# a certificate is worth more than further rounds of search.
_HOPELESS_FROM = 1.5


class _Wave(NamedTuple):
    """A part of one term's pass."""

    kept: KeptEntries
    patches: Sequence[Patch]

    @property
    def work(self) -> float:
        return self.kept.matrix.cell_work * sum(patch.n_cells for patch in self.patches)


class KeptSize(NamedTuple):
    """An estimate of the computed entries above the floors that some items have."""

    entries_per_item: float
    n_bytes: float  # Of all the items together.


def kept_size(floors: SumFloors, items: Ints) -> KeptSize:
    """Estimate from a sample what a pass would keep of these items."""
    entries_per_item = 0.0
    bytes_per_item = 0.0
    for one in floors.computed:
        n_entries = one.entries_per_item(items)
        entries_per_item += n_entries
        bytes_per_item += n_entries * bytes_per_kept(one.dtype)
    return KeptSize(entries_per_item, n_bytes=len(items) * bytes_per_item)


def items_to_keep(floors: SumFloors, items: Ints, promise: Floats, memory: float) -> Ints:
    """Return as many of the most promising items as have room for their entries."""
    kept = items
    for _ in range(2):  # Promising items have more entries than the others, so it looks again.
        size = kept_size(floors, kept).n_bytes
        if size > memory:
            kept = items[np.sort(largest(promise, max(1, int(len(kept) * memory / size))))]
    require_memory(min(size, memory), "keeping the entries that matter", "lower memory_limit")
    return kept


def make_pass(floors: SumFloors, items: Ints, kept_items: Ints) -> list[KeptEntries] | None:
    """Pass over all computed terms. Return None once it is clear that the time will not do."""
    clock = floors.thread_pool.clock
    is_kept = np.zeros(floors.objective.n_items, bool)
    is_kept[kept_items] = True
    found = []
    waves = []
    for one in floors.computed:
        matrix = cast(Similarities, one.matrix)
        kept = KeptEntries(matrix, one.model.weights, one.thresholds, one.dtype, is_kept)
        found.append(kept)
        n_entries = len(items) * one.entries_per_item(items)
        n_waves = max(_LEAST_WAVES, math.ceil(n_entries / _WAVE_ENTRIES))
        waves += [_Wave(kept, patches) for patches in matrix.waves(items, kept.floors, n_waves)]

    work_so_far = np.cumsum([0, *(wave.work for wave in waves)])
    done = work_so_far / max(1.0, work_so_far[-1])
    clock.begin("certifying pass")
    started = clock.seconds
    for (kept, patches), (start, end) in zip(waves, pairwise(done.tolist()), strict=True):
        seconds = clock.seconds - started
        expected = None
        if start and seconds > _TIMED_FROM_SECONDS:
            expected = seconds * (1 - start) / start
            if expected > _HOPELESS_FROM * clock.remaining:
                return None
        with clock.spanning(start, end, expected):
            clock.check(0.0)
            kept.add(patches, floors.thread_pool)
    for kept in found:
        kept.finish()
    return found
