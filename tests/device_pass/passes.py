"""What the tests of the GPU's pass share."""

import contextlib
import sys

import numpy as np
import pytest
import scipy.sparse as sp

from gpubsm._backends.cuda.device import Device
from gpubsm._backends.cuda.features import on_gpu
from gpubsm._matrices.measures import Measure
from gpubsm._matrices.sketches import Sketch
from gpubsm._support.threads import ThreadPool

ROOM_FOR_ALL = 1 << 40


def on_device(matrix, room=ROOM_FOR_ALL):
    """Return the matrix with its passes on the simulator. With no room, its features stream."""
    return on_gpu(matrix, Device(), room, memory_limit=None)


def kept_table(matrix, floors, dtype=None):
    """Return the entries that a whole pass finds above the floors, with 0 for the others."""
    pieces = matrix.pieces(np.arange(matrix.shape[0]), floors, ThreadPool(), dtype or matrix.dtype)
    items = np.concatenate([piece.items[piece.rows] for piece in pieces])
    targets = np.concatenate([piece.targets for piece in pieces])
    entries = np.concatenate([piece.entries for piece in pieces])
    table = sp.coo_array((entries.astype(float), (items, targets)), matrix.shape).tocsr()
    assert table.nnz == len(entries)  # None is listed twice.
    return table.toarray()


def exact_entries(matrix):
    """Return all entries in float64, as the host computes them."""
    return matrix.block(np.arange(matrix.shape[0])).entries


def floors_at_rank(entries, rank):
    """Return floors that lie halfway between each target's entries of this rank and the next."""
    ordered = np.sort(entries, axis=0)
    return (ordered[-rank] + ordered[-rank - 1]) / 2


def n_cells(gpu, dtype=None):
    """Return how many cells cuBLAS has computed, in one dtype or in all."""
    return sum(product.n_cells for product in gpu.products if dtype in (None, product.dtype))


def kernels_run(card):
    return set(card.launches)


@contextlib.contextmanager
def counting_host_cells():
    """Yield a list with the cells of each product that the host computes, apart from checks."""
    counts = []

    def counting(function, cells_of):
        def counted(owner, left, right, *others):
            if not _within_first_use_check():
                counts.append(cells_of(left, right))
            return function(owner, left, right, *others)

        return counted

    def of_rows(left, right):
        return len(left) * len(right)

    def of_sides(left, right):
        return len(left.places) * len(right.places)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Measure, "tile", counting(Measure.tile, of_rows))
        patch.setattr(Measure, "highest", counting(Measure.highest, of_rows))
        patch.setattr(Measure, "above", counting(Measure.above, of_sides))
        patch.setattr(Sketch, "closeness", counting(Sketch.closeness, of_rows))
        yield counts


def _within_first_use_check():
    frame = sys._getframe()
    while frame and frame.f_code.co_name != "_check_once":
        frame = frame.f_back
    return frame is not None
