"""Pairs over one set of names that are listed once, and hold in both directions."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from gpubsm._io.data import Axis, Data
from gpubsm._io.distances import distinct_pairs
from gpubsm._io.request import Request
from gpubsm._io.titles import says, says_similarity, words
from gpubsm._support.types import Floats, Ints

_ROUNDING = 1e-6  # A computed cosine of a vector with itself is not exactly 1.
# Words that only say which of the two columns this is, or that programs make up.
_SIDES = {"a", "b", "i", "j", "x", "y", "left", "right", "first", "second"}
_PLACEHOLDERS = {"col", "column", "v", "var", "field", "f", "c", "unnamed"}


def both_ways(data: Data, titles: tuple[str, str], request: Request) -> Data:
    """Return the table of pairs, completed if it lists each pair of one set of names once."""
    if request.symmetric == "no":
        return data
    if request.symmetric is None and not (data.valued and needs_values(request)):
        return data
    assert data.items.names is not None and data.targets.names is not None
    alike = _titles_are_alike(titles)
    if not (request.symmetric or alike) and set(data.items.names).isdisjoint(data.targets.names):
        return data

    names = list(dict.fromkeys([*data.items.names, *data.targets.names]))
    place = {name: index for index, name in enumerate(names)}
    columns = np.array([place[name] for name in data.targets.names], np.int32)[data.array.col]
    shape = len(names), len(names)
    pairs = type(data.array)((data.array.data, (data.array.row, columns)), shape=shape)
    if request.symmetric is None and not _is_listed_once(pairs, data, names, titles, request):
        return data

    # A column of costs or weights serves only if every name has a row on its side.
    items = Axis(len(names), names, pairs.row if data.items.size == len(names) else None)
    targets = Axis(len(names), names, pairs.col if data.targets.size == len(names) else None)
    square = replace(data, array=pairs, items=items, targets=targets)
    square.notes.append("each pair holds in both directions (--symmetric no keeps it one-way)")
    return mirrored_pairs(square, request)


def mirrored_pairs(data: Data, request: Request) -> Data:
    """Return square pairs with each one's reverse, and with each item paired with itself."""
    from scipy.sparse import coo_array

    pairs = distinct_pairs(data, once=False)
    size = pairs.shape[0]
    # A melted triangle lists its empty half too, which must give way to the real values.
    between = pairs.row != pairs.col
    filler = is_filler(pairs.data, pairs.data[between]) & between
    real = _keys(pairs.row, pairs.col, size)[~filler]
    overruled = filler & np.isin(_keys(pairs.col, pairs.row, size), real)
    kept = ~overruled
    rows = pairs.row[kept]
    columns = pairs.col[kept]
    values = pairs.data[kept]

    listed = rows == columns
    diagonal = np.full(size, np.inf)
    diagonal[rows[listed]] = values[listed]
    diagonal = completed_diagonal(diagonal, values[~listed], data, request)

    everyone = np.arange(size)
    all_rows = np.concatenate([rows[~listed], columns[~listed], everyone])
    all_columns = np.concatenate([columns[~listed], rows[~listed], everyone])
    all_values = np.concatenate([values[~listed], values[~listed], diagonal])
    _, first, group = np.unique(
        _keys(all_rows, all_columns, size), return_index=True, return_inverse=True
    )
    clashes = np.flatnonzero(all_values != all_values[first][group])
    if len(clashes):
        raise clash_error(data.items.names, all_rows[clashes[0]], all_columns[clashes[0]])
    whole = coo_array((all_values[first], (all_rows[first], all_columns[first])), shape=pairs.shape)
    return replace(data, array=whole)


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
    own = max(1.0, known.max(initial=0), request.threshold or 0)
    if request.threshold is not None:
        data.notes.append("each item covers itself")
    elif data.valued:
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


def is_stated(values: Any) -> Any:
    """Mark the values that cannot be the padding of an empty half."""
    return np.isfinite(values) & (values != 0)


def is_filler(values: Any, off_diagonal: Any) -> Any:
    """Mark the padding of an empty half: blanks or zeros, whichever there are more of."""
    zeros = np.count_nonzero(off_diagonal == 0)
    blanks = np.count_nonzero(~np.isfinite(off_diagonal))
    return values == 0 if zeros > blanks else ~np.isfinite(values)


def clash_error(names: list[str] | None, row: int, column: int) -> ValueError:
    first, second = (repr(names[end]) if names else str(end) for end in (row, column))
    return ValueError(
        f"the pair {first}, {second} has another value in each direction; keep one, or pass "
        "--symmetric no"
    )


def question(finding: str) -> ValueError:
    return ValueError(
        f"{finding}. Pass --symmetric yes if each value holds in both directions, or "
        "--symmetric no to read the values just as they stand"
    )


def are_numbered(names: list[str] | None) -> bool:
    """Numbers can repeat on both sides without naming the same things."""
    return all(name.isdecimal() for name in names or ())


def _is_listed_once(
    pairs: Any, data: Data, names: list[str], titles: tuple[str, str], request: Request
) -> bool:
    """Return True or False where the table shows it, and ask where it does not."""
    size = len(names)
    n_pairs = size * (size - 1) // 2
    alike = _titles_are_alike(titles)
    routes = says(titles[0], "origin") and says(titles[1], "destination")
    roles = any(says(title, "role") for title in titles)
    shared = data.items.size + data.targets.size - size
    crossed = pairs.nnz == data.items.size * data.targets.size
    if not shared and crossed and min(data.items.size, data.targets.size) > 1:
        return False  # Each of one set with each of another, as a cross join writes it.
    overlapping = not are_numbered(names) and 2 * shared >= min(data.items.size, data.targets.size)
    one_set = alike or (overlapping and not roles and not routes)
    if not one_set and pairs.nnz < n_pairs:
        return False

    between = pairs.row != pairs.col
    stated = between & is_stated(pairs.data)
    if not stated.any() or _has_reverse(pairs, stated):
        return False
    if (
        not alike
        and are_numbered(names)
        and not is_diagonal(pairs.data[~between], pairs.data[between])
    ):
        return False
    if not (alike or request.allows_gaps) and np.isin(pairs.data, (0, 1)).all():
        return False  # Who covers whom is rarely mutual.
    if size < 3 and not alike:
        return False

    padded = _has_reverse(pairs, between)
    counted = stated if padded else between
    if len(np.unique(_keys(pairs.row, pairs.col, size)[counted])) < n_pairs:
        if not one_set:
            return False
    elif not padded and (alike or (one_set and _is_triangle(pairs.row[between], size))):
        return True
    raise question(
        f"{titles[0]!r} and {titles[1]!r} could name one set of things, and no pair has a value "
        "in both directions"
    )


def _titles_are_alike(titles: tuple[str, str]) -> bool:
    """Say whether the titles differ only in their side, as sample1 and sample2 do."""
    first, second = (
        [word for word in words(title) if word not in _SIDES and not re.match(r"\d", word)]
        for title in titles
    )
    return first == second and not set(first) <= _PLACEHOLDERS


def _is_triangle(rows: Ints, size: int) -> bool:
    """Say whether the pairs follow one order of the names, and so form no round trip."""
    return np.array_equal(np.sort(np.bincount(rows, minlength=size)), np.arange(size))


def _has_reverse(pairs: Any, among: Any) -> bool:
    ends = pairs.row[among], pairs.col[among]
    listed = type(pairs)((np.ones(len(ends[0]), bool), ends), shape=pairs.shape).tocsr()
    return bool(listed.multiply(listed.T).nnz)


def _keys(rows: Ints, columns: Ints, size: int) -> Ints:
    return rows.astype(np.int64) * size + columns
