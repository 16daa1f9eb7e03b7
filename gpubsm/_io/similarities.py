"""Tell similarities from distances."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpubsm._io.data import Data
from gpubsm._io.request import Request
from gpubsm._io.titles import says, says_similarity
from gpubsm._matrices.ingest import is_sparse
from gpubsm._support.types import Floats, Ints

_CORNER = 1000  # So many rows and columns of a matrix stand for the whole.
_ROUNDING = 1e-6  # A computed cosine of a vector with itself is not exactly 1.
_PERFECT_SCORES = (1, 100)  # An item's similarity to itself is usually one of these.
_FEWEST_ROWS = 2  # One value is no diagonal.
_ROWS_BEYOND_CHANCE = 4  # Among fewer rows that only have numbers, it could lead by chance.


class _Diagonal(NamedTuple):
    """The values that items have with themselves, and what to compare them with."""

    values: Floats  # There is one for each item that is listed with itself.
    row_maxima: Floats  # The largest other value of each of those items.
    least: float  # The least value of any pair.


def check_meaning(data: Data, request: Request, path: Path) -> None:
    """Ask where the flags take similarities for distances, or the reverse."""
    if request.values_are == "similarities":
        if request.about_distances:
            raise ValueError(
                "--radius and p-median need distances; for similarities pass --threshold, or "
                "--objective facility-location"
            )
    elif request.values_are == "distances":
        if not request.about_distances:
            raise ValueError("for distances, pass --radius or --objective p-median")
    elif request.about_distances:
        evidence = _evidence_of_similarities(data, path)
        if evidence is not None:
            raise ValueError(
                f"the values look like similarities, because {evidence}. Pass --threshold T to "
                "cover targets with a similarity of at least T, or --objective facility-location "
                "for the most total similarity. If they are distances, add --values-are distances"
            )
    elif request.threshold is not None and data.like_distances:
        raise ValueError(
            "the values look like distances; pass --radius to cover targets within it. If they "
            "are similarities, add --values-are similarities"
        )


def _evidence_of_similarities(data: Data, path: Path) -> str | None:
    """Return why the values look like similarities, to follow "because", or else None."""
    if not data.has_values:
        return None
    diagonal = _diagonal(data)
    own = diagonal.values
    if len(own) and not own.any() and not data.diagonal_added:
        return None  # Zeros on the diagonal outweigh any title.
    if says_similarity(data.value_title):
        return f"of the title {data.value_title!r}"
    if data.layout == "matrix" and says(path.stem, "similarity") and says_similarity(path.stem):
        return "of the file's name"
    if says(data.value_title, "distance"):
        return None
    if _diagonal_leads(diagonal, data):
        return "each item has its largest value with itself"
    return None


def _diagonal_leads(diagonal: _Diagonal, data: Data) -> bool:
    """Say whether the diagonal holds the largest value of each row, and hardly by chance."""
    own = diagonal.values
    slack = _ROUNDING * abs(own)
    largest_in_rows = (own >= diagonal.row_maxima - slack).all()
    above_some_value = (own > diagonal.least + slack).any()
    if not (largest_in_rows and above_some_value):
        return False
    worded = not all(name.isdecimal() for name in data.items.names or ())
    shared_names = data.layout == "edges" or (worded and data.targets.names is not None)
    perfect = any(np.allclose(own, score) for score in _PERFECT_SCORES)
    fewest = _FEWEST_ROWS if shared_names or perfect else _ROWS_BEYOND_CHANCE
    return len(own) >= fewest


def _corner(matrix: Any) -> Floats:
    """Return the first rows and columns of a matrix as a dense array."""
    if is_sparse(matrix):
        return matrix.tocsr()[:_CORNER, :_CORNER].toarray()
    return np.asarray(matrix[:_CORNER, :_CORNER])


def own_columns(data: Data) -> Ints | None:
    """Return the target that is each item itself, or -1. Return None if they cannot be matched."""
    if data.items.names is not None and data.targets.names is not None:
        column_of = {name: column for column, name in enumerate(data.targets.names)}
        return np.array([column_of.get(name, -1) for name in data.items.names])
    if data.items.size == data.targets.size:
        return np.arange(data.items.size)
    return None


def _diagonal(data: Data) -> _Diagonal:
    """Collect the diagonal of all listed pairs, or of a matrix's corner. It may be empty."""
    nothing = _Diagonal(values=np.empty(0), row_maxima=np.empty(0), least=math.inf)
    if data.layout == "matrix":
        corner = _corner(data.array)
        rows, columns = np.indices(corner.shape).reshape(2, -1)
        values = corner.ravel()
    else:
        rows, columns = data.array.coords
        values = data.array.data

    own_column = own_columns(data)
    if own_column is None:
        return nothing

    known = np.isfinite(values)
    diagonal = own_column[rows] == columns
    own = known & diagonal
    if not own.any():
        return nothing
    other = known & ~diagonal
    largest = np.full(data.items.size, -np.inf)
    np.maximum.at(largest, rows[other], values[other].astype(float))
    return _Diagonal(
        values=values[own].astype(float),
        row_maxima=largest[rows[own]],
        least=float(values[known].min()),
    )
