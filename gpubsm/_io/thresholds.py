"""Cover targets by a threshold on listed similarities."""

import math
from functools import partial
from typing import Any

import numpy as np

import gpubsm
from gpubsm._io.data import Data
from gpubsm._io.distances import distinct_pairs
from gpubsm._io.request import Request
from gpubsm._io.similarities import own_columns
from gpubsm._io.symmetry import FEWEST_TELLING_NAMES, are_numbered, is_stated, is_symmetric
from gpubsm._matrices.ingest import is_sparse, pattern_of_pairs
from gpubsm._models.coverage import CoverageModel, Likeness
from gpubsm._objectives.base import model_of
from gpubsm._support.types import Array, Floats, Ints, Mask


def threshold_objective(data: Data, request: Request, weights: Any) -> gpubsm.Objective:
    """Return the coverage in which an item covers the targets at least this similar to it."""
    threshold = request.threshold
    assert threshold is not None
    if not math.isfinite(threshold):
        raise ValueError(f"--threshold {threshold}: pass a number such as 0.9")
    if not data.has_values:
        raise ValueError("there are no similarities; name their column with --value")

    values = _listed_values(data)
    own_targets = _own_targets(data, values, request)
    own_items = np.flatnonzero(own_targets >= 0)
    if is_sparse(values):
        pairs = values.tocoo()
        near = _at_least(pairs.data, threshold, data.notes)
        rows = np.append(pairs.row[near], own_items)
        columns = np.append(pairs.col[near], own_targets[own_items])
        incidence = pattern_of_pairs(rows, columns, values.shape)
    else:
        incidence = _at_least(values, threshold, data.notes)
        incidence[own_items, own_targets[own_items]] = True

    if len(own_items):
        data.notes.append("each item covers itself")
    if data.layout == "matrix" and not len(own_items):
        data.notes.append("if the rows are feature vectors, pass --format features")

    objective = gpubsm.Coverage(incidence, weights)
    # The model keeps the values, to assign each target to its most similar item.
    model = model_of(objective)
    assert isinstance(model, CoverageModel)
    model.likeness = Likeness(
        of_pairs=partial(_looked_up, values, _listed_pairs(values)), own_targets=own_targets
    )
    return objective


def _listed_values(data: Data) -> Any:
    """Return the values as a dense array, or as a CSR matrix that lists each pair once."""
    if data.layout != "matrix":
        return distinct_pairs(data).tocsr()
    if not is_sparse(data.array):
        return data.array
    values = data.array.tocsr()
    values.sum_duplicates()
    return values


def _at_least(values: Any, threshold: float, notes: list[str]) -> Mask:
    """Mark the values that reach the threshold, and note how many are blank."""
    known = np.isfinite(values)  # The readers make a blank cell infinite.
    missing = known.size - np.count_nonzero(known)
    if missing:
        notes.append(f"pairs without a similarity cover nothing ({missing:,} here)")
    return np.asarray(known & (values >= threshold))


def _own_targets(data: Data, values: Any, request: Request) -> Ints:
    """Return the target that is each item itself, or -1 unless the file shows that it has one."""
    columns = own_columns(data)
    if columns is not None and _sides_are_alike(data, values, columns, request):
        return columns
    return np.full(data.items.size, -1)


def _sides_are_alike(data: Data, values: Any, columns: Ints, request: Request) -> bool:
    """Say whether each item is the same thing as the target in its entry of `columns`."""
    if data.targets is data.items or data.one_set:
        return True
    n_shared = np.count_nonzero(columns >= 0)
    if not are_numbered(data.items.names) and not are_numbered(data.targets.names):
        return bool(2 * n_shared >= min(values.shape))

    # Two sides can use the same numbers for different things, so the values must show it.
    square = n_shared == data.items.size == data.targets.size
    if request.symmetric == "no" or not square or n_shared < FEWEST_TELLING_NAMES:
        return False
    in_order = (columns == np.arange(n_shared)).all()
    if data.layout == "matrix" and in_order and not is_stated(values.diagonal()).any():
        return True  # As in a graph of nearest neighbours.
    return is_symmetric(values if in_order else values[:, columns])


def _listed_pairs(values: Any) -> Any:
    """Mark the pairs that a sparse matrix lists, since a listed 0 looks like a missing pair."""
    if not is_sparse(values):
        return None
    return type(values)((np.ones(values.nnz, bool), values.indices, values.indptr), values.shape)


def _looked_up(values: Any, listed: Any, items: Array, targets: Array) -> Floats:
    """Return the values of these pairs, and NaN where a pair is blank or not listed."""
    if not len(items):
        return np.empty(0)
    found = np.asarray(values[items, targets], np.float64).ravel()
    known = np.isfinite(found)
    if listed is not None:
        known &= np.asarray(listed[items, targets]).ravel()
    return np.where(known, found, np.nan)
