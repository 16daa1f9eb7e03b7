"""Pairs over one set of names that are listed once, and hold in both directions."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpubsm._io.data import Axis, Data
from gpubsm._io.distances import distinct_pairs
from gpubsm._io.request import Request
from gpubsm._io.titles import says, says_similarity, words
from gpubsm._matrices.ingest import is_sparse
from gpubsm._support.types import Floats, Ints, Mask

_ROUNDING = 1e-6  # A computed cosine of a vector with itself is not exactly 1.
_CORNER = 1000  # So many rows and columns of a matrix stand for the whole.
FEWEST_TELLING_NAMES = 3  # Two names have just one pair, which is always on one side.
# Words that only say which of the two columns this is, or that programs make up.
_SIDES = {"a", "b", "i", "j", "x", "y", "left", "right", "first", "second"}
_PLACEHOLDERS = {"col", "column", "v", "var", "field", "f", "c", "unnamed"}


def both_ways(data: Data, titles: tuple[str, str], request: Request) -> Data:
    """Return the table of pairs, completed if it lists each pair of one set of names once."""
    if request.symmetric == "no" and request.threshold is None:
        return data
    if request.symmetric is None and not (data.has_values and needs_values(request)):
        return data
    item_names = data.items.names
    target_names = data.targets.names
    assert item_names is not None and target_names is not None
    alike = _titles_are_alike(titles)
    disjoint = set(item_names).isdisjoint(target_names)
    if disjoint and not (alike or request.symmetric == "yes"):
        return data

    # The items come first among all the names, so the rows keep their indices.
    names = list(dict.fromkeys([*item_names, *target_names]))
    size = len(names)
    index_of = {name: index for index, name in enumerate(names)}
    columns = np.array([index_of[name] for name in target_names], np.int32)[data.array.col]
    pairs = type(data.array)((data.array.data, (data.array.row, columns)), shape=(size, size))
    if request.symmetric is None:
        mirrors = _is_listed_once(pairs, data, names, titles, request)
    else:
        mirrors = request.symmetric == "yes"
    # In a list of near-duplicates, a name that is on one side only must be kept or covered too.
    lists_duplicates = request.threshold is not None and alike and not disjoint
    if not mirrors and not lists_duplicates:
        return data

    # A column of costs or weights serves only if every name has a row on its side.
    items = Axis(size=size, names=names, row_indices=pairs.row if data.items.size == size else None)
    targets = Axis(
        size=size, names=names, row_indices=pairs.col if data.targets.size == size else None
    )
    square = replace(data, array=pairs, items=items, targets=targets, one_set=True)
    if not mirrors:
        return square
    square.notes.append("each pair holds in both directions (--symmetric no keeps it one-way)")
    return mirrored_pairs(square, request)


def mirrored_pairs(data: Data, request: Request) -> Data:
    """Return square pairs with each one's reverse, and with each item paired with itself."""
    from scipy.sparse import coo_array

    pairs = distinct_pairs(data)
    size = pairs.shape[0]
    kept = ~_is_padding_of_a_value(pairs)
    rows = pairs.row[kept]
    columns = pairs.col[kept]
    values = pairs.data[kept]

    own = rows == columns
    between = ~own
    diagonal = np.full(size, np.inf)
    diagonal[rows[own]] = values[own]
    diagonal = completed_diagonal(diagonal, values[between], data, request)

    everyone = np.arange(size)
    all_rows = np.concatenate([rows[between], columns[between], everyone])
    all_columns = np.concatenate([columns[between], rows[between], everyone])
    all_values = np.concatenate([values[between], values[between], diagonal])
    # A pair that was listed both ways is now there twice, and must have one value.
    keys = _keys(all_rows, all_columns, size)
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    clashes = np.flatnonzero(all_values != all_values[first][group])
    if len(clashes):
        raise clash_error(data.items.names, all_rows[clashes[0]], all_columns[clashes[0]])
    whole = coo_array((all_values[first], (all_rows[first], all_columns[first])), shape=pairs.shape)
    return replace(data, array=whole, one_set=True)


def _is_padding_of_a_value(pairs: Any) -> Mask:
    """Mark the padding whose reverse has a value, as a melted triangle lists its empty half too."""
    size = pairs.shape[0]
    between = pairs.row != pairs.col
    padding = is_padding(pairs.data, pairs.data[between]) & between
    with_value = _keys(pairs.row, pairs.col, size)[~padding]
    reverses = _keys(pairs.col, pairs.row, size)
    return padding & np.isin(reverses, with_value)


def completed_diagonal(diagonal: Floats, others: Floats, data: Data, request: Request) -> Floats:
    """Return each item's value with itself, and record in `data` what had to be assumed."""
    missing = ~np.isfinite(diagonal)
    zeros = not missing.all() and not diagonal[~missing].any()
    similarities = request.threshold is not None or says_similarity(data.value_title)
    data.diagonal_added = bool(missing.all())
    if zeros or (data.diagonal_added and not similarities):
        data.like_distances = True
    if request.about_distances or request.objective == "graph-cut":
        return np.where(missing, 0, diagonal)

    if zeros:  # No item is less like itself than like others, so these are padding.
        missing[:] = True
    if not missing.any():
        return diagonal
    known = np.concatenate([others[np.isfinite(others)], diagonal[~missing]])
    # Nothing is more like an item than the item itself.
    own = max(1.0, known.max(initial=0), request.threshold or 0)
    if request.threshold is None and data.has_values:
        data.notes.append(f"an item's similarity to itself is taken as {own:g}")
    return np.where(missing, own, diagonal).astype(diagonal.dtype)


def needs_values(request: Request) -> bool:
    """Say whether the objective could take the values for distances or similarities."""
    return request.allows_gaps or request.objective not in ("coverage", "feature-based", "modular")


def is_diagonal(diagonal: Floats, others: Floats) -> bool:
    """Say whether these could be each item's values with itself: none, zeros or the largest."""
    known = diagonal[np.isfinite(diagonal)]
    if not known.any():
        return True
    largest = others[np.isfinite(others)].max(initial=0)
    return len(known) == len(diagonal) and bool(known.min() >= largest * (1 - _ROUNDING))


def is_symmetric(values: Any) -> bool:
    """Say whether a square matrix equals its transpose. A dense one is judged by its corner."""
    if is_sparse(values):
        stated = values.tocsr().astype(np.float64)
        stated.data[~np.isfinite(stated.data)] = 0
    else:
        corner = values[:_CORNER, :_CORNER].astype(np.float64)
        stated = np.where(np.isfinite(corner), corner, 0)
    return bool(abs(stated - stated.T).max() <= _ROUNDING * abs(stated).max())


def is_stated(values: Any) -> Any:
    """Mark the values that cannot be the padding of an empty half."""
    return np.isfinite(values) & (values != 0)


def is_padding(values: Any, off_diagonal: Any) -> Any:
    """Mark the padding of an empty half: blanks or zeros, whichever there are more of."""
    zeros = np.count_nonzero(off_diagonal == 0)
    blanks = np.count_nonzero(~np.isfinite(off_diagonal))
    return values == 0 if zeros > blanks else ~np.isfinite(values)


def clash_error(names: list[str] | None, row: int, column: int) -> ValueError:
    """Return the error for a pair whose two directions disagree."""
    first = repr(names[row]) if names else str(row)
    second = repr(names[column]) if names else str(column)
    return ValueError(
        f"the pair {first}, {second} has another value in each direction; keep one, or pass "
        "--symmetric no"
    )


def question(finding: str) -> ValueError:
    """Return the error that states a finding, and asks whether the table is symmetric."""
    return ValueError(
        f"{finding}. Pass --symmetric yes if each value holds in both directions, or "
        "--symmetric no to read the values just as they stand"
    )


def are_numbered(names: list[str] | None) -> bool:
    """Say whether all names are numbers, which two sides can share for different things."""
    return all(name.isdecimal() for name in names or ())


def _is_listed_once(
    pairs: Any, data: Data, names: list[str], titles: tuple[str, str], request: Request
) -> bool:
    """Say whether the pairs are over one set of names, and one way only. Ask if that is unclear."""
    size = len(names)
    n_possible = size * (size - 1) // 2
    alike = _titles_are_alike(titles)
    if _is_cross_join(data, size):
        return False
    one_set = alike or _sides_overlap(data, names, titles)
    if not one_set and pairs.nnz < n_possible:
        return False

    between = pairs.row != pairs.col
    stated = between & is_stated(pairs.data)
    if not stated.any() or _has_reverse(pairs, stated):
        return False
    if not alike:
        if are_numbered(names) and not is_diagonal(pairs.data[~between], pairs.data[between]):
            return False
        if not request.allows_gaps and np.isin(pairs.data, (0, 1)).all():
            return False  # Who covers whom is rarely mutual.
        if size < FEWEST_TELLING_NAMES:
            return False

    # No two values are each other's reverse, so any reverse that is listed is padding.
    padded = _has_reverse(pairs, between)
    counted = stated if padded else between
    complete = len(np.unique(_keys(pairs.row, pairs.col, size)[counted])) >= n_possible
    if not complete and not one_set:
        return False
    if complete and not padded and one_set and (alike or _is_triangle(pairs.row[between], size)):
        return True
    raise question(
        f"{titles[0]!r} and {titles[1]!r} could name one set of things, and no pair has a value "
        "in both directions"
    )


def _is_cross_join(data: Data, n_names: int) -> bool:
    """Say whether the table pairs each of one set of names with each of a separate set."""
    n_items = data.items.size
    n_targets = data.targets.size
    separate = n_items + n_targets == n_names
    return separate and data.array.nnz == n_items * n_targets and min(n_items, n_targets) > 1


def _sides_overlap(data: Data, names: list[str], titles: tuple[str, str]) -> bool:
    """Say whether half the names of a side are on the other too, and no title tells them apart."""
    routes = says(titles[0], "origin") and says(titles[1], "destination")
    roles = any(says(title, "role") for title in titles)
    if routes or roles or are_numbered(names):
        return False
    n_shared = data.items.size + data.targets.size - len(names)
    return 2 * n_shared >= min(data.items.size, data.targets.size)


def _titles_are_alike(titles: tuple[str, str]) -> bool:
    """Say whether the titles differ only in their side, as sample1 and sample2 do."""
    first = _subject(titles[0])
    return first == _subject(titles[1]) and not set(first) <= _PLACEHOLDERS


def _subject(title: str) -> list[str]:
    """Return the words of a title, less its numbers and those that name a side."""
    return [word for word in words(title) if word not in _SIDES and not word.isdecimal()]


def _is_triangle(rows: Ints, size: int) -> bool:
    """Say whether the pairs follow one order of the names, and so form no round trip."""
    return np.array_equal(np.sort(np.bincount(rows, minlength=size)), np.arange(size))


def _has_reverse(pairs: Any, among: Mask) -> bool:
    """Say whether two of the marked pairs are each other's reverse."""
    rows = pairs.row[among]
    columns = pairs.col[among]
    listed = type(pairs)((np.ones(len(rows), bool), (rows, columns)), shape=pairs.shape).tocsr()
    return bool(listed.multiply(listed.T).nnz)


def _keys(rows: Ints, columns: Ints, size: int) -> Ints:
    """Return one number for each pair, so that pairs can be sorted and looked up."""
    return rows.astype(np.int64) * size + columns
