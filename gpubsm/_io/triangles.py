"""A matrix that holds one triangle of a symmetric table."""

from dataclasses import dataclass, replace

import numpy as np

from gpubsm._io import symmetry
from gpubsm._io.data import Axis, Data
from gpubsm._io.request import Request
from gpubsm._io.symmetry import (
    FEWEST_TELLING_NAMES,
    are_numbered,
    is_diagonal,
    is_padding,
    is_stated,
)
from gpubsm._io.table import INFINITIES, NO_ROUTE
from gpubsm._matrices.ingest import is_sparse
from gpubsm._support.machine import require_memory
from gpubsm._support.types import Floats, Mask

_CORNER = 1000  # So many rows and columns of an array show whether it could be a triangle.
_BEYOND_CHANCE = 10  # So many values do not all lie on one side of the diagonal by chance.
_BYTES_PER_CELL = 40.0  # Mirroring makes several copies and masks of the matrix.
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
    undecided = request.symmetric is None
    if undecided and not (symmetry.needs_values(request) and _may_be_triangle(data)):
        return None
    if is_sparse(data.array):
        return _from_sparse(data, request)
    if request.symmetric == "no":
        if np.isfinite(data.array).all():
            return None
        return replace(data, array=_with_gaps_filled(data.array, request))

    require_memory(_BYTES_PER_CELL * data.array.size, "mirroring the matrix", "pass --symmetric no")
    respelled = _are_respelled(data.items.names, data.targets.names)
    if respelled and undecided and _is_plain_matrix(data):
        return None
    if respelled:
        # Without their names, the columns are matched to the rows by position.
        data = replace(data, targets=Axis(size=data.targets.size))
    square = _from_staircase(data) or _aligned(data)
    if request.symmetric == "yes" and square is None:
        raise ValueError(
            "--symmetric yes needs the same things in the rows and the columns; drop it, or "
            "give both the same names"
        )
    if square is None:
        return None
    if undecided:
        # Only the diagonal can show that two different lists of names mean the same things.
        if respelled and not _has_plausible_diagonal(square, request):
            return None
        if not _is_triangle(square, data, request):
            return None
    return _mirrored(square, data, request)


def _may_be_triangle(data: Data) -> bool:
    """Rule out most matrices without a pass over all their cells."""
    n_rows, n_columns = data.array.shape
    if abs(n_rows - n_columns) > 1 or n_rows == 0:
        return False
    if data.table is not None:
        # The first or the last row of a triangle has one value at most.
        outer_rows = is_stated(data.array[[0, -1]])
        return bool(outer_rows.sum(axis=1).min() <= 1)
    if n_rows != n_columns or data.array.dtype == bool:
        return False
    if is_sparse(data.array):
        return True
    corner = is_stated(data.array[:_CORNER, :_CORNER])
    above = np.triu(corner, 1).any()
    below = np.tril(corner, -1).any()
    return bool(above != below)


def _from_sparse(data: Data, request: Request) -> Data | None:
    """Mirror a sparse matrix if --symmetric says so, and ask if it looks like a triangle."""
    if request.symmetric == "no" or request.about_distances:  # Distances must be dense.
        return None
    if data.items.size != data.targets.size:
        raise ValueError("--symmetric yes needs a square matrix; drop it")
    pairs = data.array.tocoo()
    if request.symmetric == "yes":
        data.notes.append("each value holds in both directions")
        summed = pairs.tocsr().tocoo()  # The conversion adds up repeated entries.
        return symmetry.mirrored_pairs(replace(data, array=summed), request)

    stated = is_stated(pairs.data)
    above = np.count_nonzero(stated & (pairs.row < pairs.col))
    below = np.count_nonzero(stated & (pairs.row > pairs.col))
    one_sided = (above > 0) != (below > 0)
    if not one_sided or np.isin(pairs.data, (0, 1)).all():
        return None
    if _is_telling(int(above + below), pairs.diagonal(), pairs.data[pairs.row != pairs.col]):
        raise symmetry.question(_ONE_SIDED)
    return None


def _are_respelled(rows: list[str] | None, columns: list[str] | None) -> bool:
    """Say whether the titles could be the row names spelled otherwise, as R writes New.York."""
    if rows is None or columns is None or len(rows) != len(columns) or rows == columns:
        return False
    # Any name that is spelled the same must be in the same position.
    column_of = {name: column for column, name in enumerate(columns)}
    return all(column_of.get(name, row) == row for row, name in enumerate(rows))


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
    nearly_all = len(names) <= min(len(rows), len(columns)) + 1
    return names if distinct and shared and nearly_all else None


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
    # The cells of each row must be together at its left, or in an upper triangle at its right.
    from_left = np.arange(filled.shape[1]) < lengths[:, None]
    left_aligned = (filled == from_left).all()
    right_aligned = not lower and (filled == from_left[:, ::-1]).all()
    if not (left_aligned or right_aligned):
        return None

    rows = data.items.names
    columns = data.targets.names
    names = rows or columns
    if rows and columns:
        names = _one_order(rows, columns)
        if names is None:
            return None
        possible_sides = [names, names[1:], names[:-1]]
        if rows not in possible_sides or columns not in possible_sides:
            return None

    cells = data.array[filled]
    longest = int(lengths.max())
    if names:
        if len(names) not in (longest, longest + 1):
            return None
        values = _placed(cells, len(names), lower=lower, diagonal=len(names) == longest)
        return _Square(values=values, names=names)
    values = _placed(cells, longest, lower=lower, diagonal=True)
    if is_diagonal(values.diagonal(), _off_diagonal(values)):
        return _Square(values=values, names=None)
    values = _placed(cells, longest + 1, lower=lower, diagonal=False)
    return _Square(values=values, names=None, size_is_guessed=True)


def _placed(cells: Floats, size: int, lower: bool, diagonal: bool) -> Floats:
    """Return a blank square with these cells in one triangle, row by row."""
    triangle = np.tri(size, k=0 if diagonal else -1, dtype=bool)
    values = np.full((size, size), np.inf)
    values[triangle if lower else triangle.T] = cells
    return values


def _aligned(data: Data) -> _Square | None:
    """Match the columns to the rows by name, or else by position."""
    rows = data.items.names
    columns = data.targets.names
    if rows is None or columns is None:
        if data.items.size != data.targets.size:
            return None
        dtype = np.float32 if data.array.dtype == np.float32 else np.float64
        return _Square(values=np.asarray(data.array, dtype), names=rows or columns)
    names = _one_order(rows, columns)
    if names is None:
        return None
    index_of = {name: index for index, name in enumerate(names)}
    row_indices = [index_of[name] for name in rows]
    column_indices = [index_of[name] for name in columns]
    values = np.full((len(names), len(names)), np.inf)
    values[np.ix_(row_indices, column_indices)] = data.array
    return _Square(values=values, names=names)


def _is_triangle(square: _Square, data: Data, request: Request) -> bool:
    """Say whether the square is one triangle of a symmetric table. Ask if that is unclear."""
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
    if not (plausible or same_sides):
        return False
    if size < FEWEST_TELLING_NAMES and not (plausible and same_names):
        return False
    if square.size_is_guessed:
        raise ValueError(
            "this looks like one triangle without its diagonal, but it has no names to show that. "
            f"Pass --symmetric yes to read it as a symmetric table of {size} items, or "
            "--symmetric no to read the values just as they stand. If the first column holds "
            "names, pass --item 1"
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
    """Say whether the diagonal could hold each item's distance or similarity to itself."""
    diagonal = square.values.diagonal()
    if request.about_distances:
        return not is_stated(diagonal).any()
    return is_diagonal(diagonal, _off_diagonal(square.values))


def _is_telling(n_values: int, diagonal: Floats, others: Floats) -> bool:
    """Say whether a one-sided matrix without telling names is unlikely to be so by chance."""
    size = len(diagonal)
    nearly_full = size >= FEWEST_TELLING_NAMES and n_values >= size * (size - 1) // 2 - 1
    return n_values >= _BEYOND_CHANCE or (nearly_full and is_diagonal(diagonal, others))


def _spells_infinity(data: Data) -> bool:
    """Say whether the empty half is written as inf, which states that there is no route."""
    if data.table is None:
        return bool(np.isinf(data.array[0, -1]) or np.isinf(data.array[-1, 0]))
    # A table has turned every gap into infinity, so look at its first and last rows as written.
    table = data.table
    outer = {str(table.columns[column][row]).lower() for column in table.used for row in (0, -1)}
    gaps = outer & set(NO_ROUTE)
    return bool(gaps) and gaps <= set(INFINITIES)


def _mirrored(square: _Square, data: Data, request: Request) -> Data:
    """Return the symmetric matrix, with its diagonal complete."""
    whole = np.where(_cells_to_mirror(square, data), square.values.T, square.values)
    whole[~np.isfinite(whole)] = np.inf
    clashes = np.argwhere(whole != whole.T)
    if len(clashes):
        row, column = clashes[0]
        raise symmetry.clash_error(square.names, row, column)

    data.notes.append(
        "each value holds in both directions, as in one triangle of a symmetric table "
        "(--symmetric no keeps it one-way)"
    )
    diagonal = symmetry.completed_diagonal(whole.diagonal(), _off_diagonal(whole), data, request)
    np.fill_diagonal(whole, diagonal)
    # A column of costs serves only if the rows are still the items.
    same_rows = len(whole) == data.items.size and data.items.names in (None, square.names)
    row_indices = data.items.row_indices if same_rows else None
    axis = Axis(size=len(whole), names=square.names, row_indices=row_indices)
    return replace(data, array=_with_gaps_filled(whole, request), items=axis, targets=axis)


def _cells_to_mirror(square: _Square, data: Data) -> Mask:
    """Mark the cells that take the value of their mirror image."""
    values = square.values
    padding = is_padding(values, _off_diagonal(values))
    # A side that lacks a name has blanks there, whatever pads the rest.
    absent = np.zeros(values.shape, bool)
    if square.names and data.items.names and data.targets.names:
        absent[~np.isin(square.names, data.items.names)] = True
        absent[:, ~np.isin(square.names, data.targets.names)] = True
        if np.isfinite(data.array).all():
            padding = values == 0
    return absent | (padding & ~absent.T)


def _with_gaps_filled(values: Floats, request: Request) -> Floats:
    """Make blanks infinite where that means no route, and otherwise 0, like an unlisted pair."""
    gap = np.inf if request.allows_gaps else 0
    return np.where(np.isfinite(values), values, gap)


def _off_diagonal(values: Floats) -> Floats:
    return values[~np.eye(len(values), dtype=bool)]
