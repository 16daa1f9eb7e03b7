"""A matrix that holds one triangle of a symmetric table."""

from dataclasses import dataclass, replace

import numpy as np

from gpubsm._io import symmetry
from gpubsm._io.data import Axis, Data
from gpubsm._io.request import Request
from gpubsm._io.symmetry import are_numbered, is_diagonal, is_filler, is_stated
from gpubsm._io.table import NO_ROUTE
from gpubsm._matrices.ingest import is_sparse
from gpubsm._support.machine import require_memory
from gpubsm._support.types import Floats

_CORNER = 1000  # So many rows and columns of an array show whether it could be a triangle.
_BEYOND_CHANCE = 10  # So many values do not all lie on one side of the diagonal by chance.
_BYTES_PER_CELL = 40.0  # For the copies and masks made here.
_INFINITE = {"inf", "+inf", "infinity", "\u221e"}
_ONE_SIDED = "all its values lie on one side of the diagonal"


@dataclass
class _Square:
    """A matrix whose rows and columns are in one order. A blank cell is not finite."""

    values: Floats
    names: list[str] | None
    size_is_guessed: bool = False  # Nothing but the values says that the diagonal is left out.


def from_triangle(data: Data, request: Request) -> Data | None:
    """Return the whole matrix if `data` is one triangle of it or --symmetric says how to read it.

    Return None to leave the matrix as it is, and ask where that is in doubt.
    """
    if request.symmetric is None and not (symmetry.needs_values(request) and _may_be_one(data)):
        return None
    if is_sparse(data.array):
        return _from_sparse(data, request)
    if request.symmetric == "no":
        if np.isfinite(data.array).all():
            return None
        return replace(data, array=_with_gaps_filled(data.array, request))

    require_memory(_BYTES_PER_CELL * data.array.size, "mirroring the matrix", "pass --symmetric no")
    respelled = _are_respelled(data.items.names, data.targets.names)
    if respelled and request.symmetric is None and _is_plain_matrix(data):
        return None
    if respelled:
        data = replace(data, targets=Axis(data.targets.size))
    square = _from_staircase(data) or _aligned(data)
    if request.symmetric == "yes" and square is None:
        raise ValueError(
            "--symmetric yes needs the same things in the rows and the columns; drop it, or "
            "give both the same names"
        )
    if square is None:
        return None
    if request.symmetric is None:
        # Only the diagonal can show that two different lists of names mean the same things.
        if respelled and not _has_plausible_diagonal(square, request):
            return None
        if not _is_triangle(square, data, request):
            return None
    return _mirrored(square, data, request)


def _may_be_one(data: Data) -> bool:
    """Rule out most matrices without a pass over all their cells."""
    n_rows, n_columns = data.array.shape
    if abs(n_rows - n_columns) > 1 or n_rows == 0:
        return False
    if data.table is not None:
        return bool(is_stated(data.array[[0, -1]]).sum(axis=1).min() <= 1)
    if n_rows != n_columns or data.array.dtype == bool:
        return False
    if is_sparse(data.array):
        return True
    corner = is_stated(data.array[:_CORNER, :_CORNER])
    return bool(np.triu(corner, 1).any() != np.tril(corner, -1).any())


def _from_sparse(data: Data, request: Request) -> Data | None:
    if request.symmetric == "no" or request.about_distances:  # Distances must be dense.
        return None
    if data.items.size != data.targets.size:
        raise ValueError("--symmetric yes needs a square matrix; drop it")
    pairs = data.array.tocoo()
    if request.symmetric == "yes":
        data.notes.append("each value holds in both directions")
        return symmetry.mirrored_pairs(replace(data, array=pairs.tocsr().tocoo()), request)

    stated = is_stated(pairs.data)
    above = np.count_nonzero(stated & (pairs.row < pairs.col))
    below = np.count_nonzero(stated & (pairs.row > pairs.col))
    if (above and below) or not (above or below) or np.isin(pairs.data, (0, 1)).all():
        return None
    if _is_telling(int(above + below), pairs.diagonal(), pairs.data[pairs.row != pairs.col]):
        raise symmetry.question(_ONE_SIDED)
    return None


def _are_respelled(rows: list[str] | None, columns: list[str] | None) -> bool:
    """Say whether the titles could be the row names spelled otherwise, as R writes New.York."""
    if rows is None or columns is None or len(rows) != len(columns) or rows == columns:
        return False
    place = {name: index for index, name in enumerate(columns)}
    return all(place.get(name, index) == index for index, name in enumerate(rows))


def _is_plain_matrix(data: Data) -> bool:
    """Say whether nothing but some zeros suggests that the rows and columns are one set."""
    pairs = zip(data.items.names or (), data.targets.names or (), strict=True)
    alike = any(_letters(row) == _letters(title) for row, title in pairs)
    zero_diagonal = not data.array.diagonal().any()
    return bool(np.isfinite(data.array).all()) and not alike and not zero_diagonal


def _letters(name: str) -> str:
    """Drop what exports change: case, punctuation, and the X that R puts before a digit."""
    return "".join(filter(str.isalnum, name)).casefold().removeprefix("x")


def _one_order(rows: list[str], columns: list[str]) -> list[str] | None:
    """Return all the names, if each side has them all or lacks just the one with no cells."""
    if set(rows) == set(columns):
        names = rows
    elif rows[0] in columns:
        names = list(dict.fromkeys([*columns, *rows]))
    else:
        names = list(dict.fromkeys([*rows, *columns]))
    distinct = len(set(rows)) == len(rows) and len(set(columns)) == len(columns)
    shared = not set(rows).isdisjoint(columns)
    return names if distinct and shared and len(names) <= min(len(rows), len(columns)) + 1 else None


def _from_staircase(data: Data) -> _Square | None:
    """Place rows that each have one cell more, or one fewer, however they are padded."""
    if data.table is None:
        return None
    filled = np.isfinite(data.array)
    lengths = filled.sum(axis=1)
    steps = set(np.diff(lengths).tolist())
    if steps not in ({1}, {-1}) or lengths.min() > 1:
        return None
    lower = steps == {1}
    longest = int(lengths.max())
    from_left = np.arange(filled.shape[1]) < lengths[:, None]
    if not ((filled == from_left).all() or (not lower and (filled == from_left[:, ::-1]).all())):
        return None

    rows = data.items.names
    columns = data.targets.names
    names = rows or columns
    if rows and columns:
        names = _one_order(rows, columns)
        if names is None or any(
            side not in (names, names[1:], names[:-1]) for side in (rows, columns)
        ):
            return None

    def placed(size: int) -> Floats:
        skip = size - longest  # 1 where the diagonal is left out.
        values = np.full((size, size), np.inf)
        cells = np.tri(size, k=-skip, dtype=bool)
        values[cells if lower else cells.T] = data.array[filled]
        return values

    if names:
        return _Square(placed(len(names)), names) if len(names) - longest in (0, 1) else None
    values = placed(longest)
    if is_diagonal(values.diagonal(), _off_diagonal(values)):
        return _Square(values, names=None)
    return _Square(placed(longest + 1), names=None, size_is_guessed=True)


def _aligned(data: Data) -> _Square | None:
    """Match the columns to the rows by name, or else by position."""
    rows = data.items.names
    columns = data.targets.names
    if rows is None or columns is None:
        if data.items.size != data.targets.size:
            return None
        dtype = np.float32 if data.array.dtype == np.float32 else np.float64
        return _Square(np.asarray(data.array, dtype), rows or columns)
    names = _one_order(rows, columns)
    if names is None:
        return None
    place = {name: index for index, name in enumerate(names)}
    values = np.full((len(names), len(names)), np.inf)
    values[np.ix_([place[name] for name in rows], [place[name] for name in columns])] = data.array
    return _Square(values, names)


def _is_triangle(square: _Square, data: Data, request: Request) -> bool:
    """Return True or False where the matrix shows it, and ask where it does not."""
    size = len(square.values)
    below = np.tri(size, k=-1, dtype=bool)
    halves = [square.values[below], square.values.T[below]]
    empty, full = sorted(halves, key=lambda half: np.count_nonzero(is_stated(half)))
    if is_stated(empty).any() or not is_stated(full).any() or _spells_infinity(data):
        return False

    diagonal = square.values.diagonal()
    plausible = _has_plausible_diagonal(square, request)
    same_names = bool(data.items.names and data.targets.names) and not are_numbered(square.names)
    same_sides = data.array.shape == square.values.shape
    if not (plausible or same_sides) or (size < 3 and not (plausible and same_names)):
        return False
    if square.size_is_guessed:
        raise ValueError(
            "this looks like one triangle without its diagonal, but it has no names to show that. "
            f"Pass --symmetric yes to read it as a symmetric table of {size} items, or "
            "--symmetric no to read the values just as they stand"
        )

    blank = not np.isfinite(empty).any()
    # Where a side lacks a name, a zero could be padding, or a site that is also a target.
    clear_sides = same_sides or not np.isfinite(diagonal).any()
    if blank and np.isfinite(full).all() and (plausible or same_names) and clear_sides:
        return True
    if not (blank or request.allows_gaps) and np.isin(data.array, (0, 1)).all():
        return False  # Who covers whom is rarely mutual.
    if same_names or _is_telling(int(is_stated(full).sum()), diagonal, full):
        raise symmetry.question(_ONE_SIDED)
    return False


def _has_plausible_diagonal(square: _Square, request: Request) -> bool:
    diagonal = square.values.diagonal()
    if request.about_distances:
        return not is_stated(diagonal).any()
    return is_diagonal(diagonal, _off_diagonal(square.values))


def _is_telling(n_values: int, diagonal: Floats, others: Floats) -> bool:
    """Say whether a one-sided matrix without telling names is unlikely to be so by chance."""
    size = len(diagonal)
    nearly_full = size >= 3 and n_values >= size * (size - 1) // 2 - 1
    return n_values >= _BEYOND_CHANCE or (nearly_full and is_diagonal(diagonal, others))


def _spells_infinity(data: Data) -> bool:
    """Say whether the empty half is written as inf, which states that there is no route."""
    if data.table is None:
        return bool(np.isinf(data.array[[0, -1], [-1, 0]]).any())
    table = data.table
    outer = {str(table.columns[column][row]).lower() for column in table.used for row in (0, -1)}
    gaps = outer & set(NO_ROUTE)
    return bool(gaps) and gaps <= _INFINITE


def _mirrored(square: _Square, data: Data, request: Request) -> Data:
    values = square.values
    filler = is_filler(values, _off_diagonal(values))
    # A side that lacks a name has blanks there, whatever pads the rest.
    absent = np.zeros(values.shape, bool)
    if square.names and data.items.names and data.targets.names:
        absent[~np.isin(square.names, data.items.names)] = True
        absent[:, ~np.isin(square.names, data.targets.names)] = True
        if np.isfinite(data.array).all():
            filler = values == 0
    whole = np.where(absent | (filler & ~absent.T), values.T, values)
    whole[~np.isfinite(whole)] = np.inf
    clashes = np.argwhere(whole != whole.T)
    if len(clashes):
        raise symmetry.clash_error(square.names, *clashes[0])

    data.notes.append(
        "each value holds in both directions, as in one triangle of a symmetric table "
        "(--symmetric no keeps it one-way)"
    )
    diagonal = symmetry.completed_diagonal(whole.diagonal(), _off_diagonal(whole), data, request)
    np.fill_diagonal(whole, diagonal)
    # A column of costs serves only if the rows are still the items.
    same_rows = len(whole) == data.items.size and data.items.names in (None, square.names)
    axis = Axis(len(whole), square.names, data.items.of_rows if same_rows else None)
    return replace(data, array=_with_gaps_filled(whole, request), items=axis, targets=axis)


def _with_gaps_filled(values: Floats, request: Request) -> Floats:
    """A blank is no route, or like a pair that is not listed, no similarity."""
    return np.where(np.isfinite(values), values, np.inf if request.allows_gaps else 0)


def _off_diagonal(values: Floats) -> Floats:
    return values[~np.eye(len(values), dtype=bool)]
