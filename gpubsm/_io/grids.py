"""A block of numbers with one row for each item: a matrix of items by targets, or features."""

import re
from collections import Counter
from typing import Any

import numpy as np

from gpubsm._io.data import Axis, Data, is_code, reserved, row_axis
from gpubsm._io.detection import planar
from gpubsm._io.numbers import is_numeric
from gpubsm._io.records import vector_lengths, vectors
from gpubsm._io.request import Request
from gpubsm._io.table import NO_ROUTE, Table
from gpubsm._io.titles import ITEM, TOTALS, folded, says, says_distance, stem
from gpubsm._io.triangles import from_triangle
from gpubsm._matrices.ingest import is_sparse
from gpubsm._support.types import Floats

_NOT_DATA = (*ITEM, *TOTALS, "class", "target")


def read_grid(table: Table, request: Request) -> Data:
    wanted = [name.strip() for name in (request.features or request.value or "").split(",") if name]
    wanted = [request.value] if request.value and not request.features else wanted
    if table.vectors and all(_vector(table, name) for name in wanted):
        return _of_vectors(table, request, wanted)
    columns = [table.column(name, "--features") for name in wanted]
    columns = columns or (
        planar(table) if request.format == "features" and request.about_distances else []
    )
    items, named = row_axis(table, request, columns)
    columns = columns or _data_columns(table, request, items)
    titles = [table.header[index] for index in columns] if table.has_header else None
    listed = not request.features and request.format in (None, "matrix")
    routes = listed and request.allows_gaps
    one_set = table.staircase or not set(items.names or ()).isdisjoint(titles or ())
    gaps = routes or (listed and (one_set or request.symmetric is not None))
    array = np.column_stack([table.numbers(index, signed=True, routes=gaps) for index in columns])
    layout = array_layout(array, request)
    data = _matrix(table, array, items, titles, named)
    whole = from_triangle(data, request) if layout == "matrix" else None
    if whole is not None:
        _refuse_negative(table, columns, array, request)
        return whole
    if gaps and not routes and np.isinf(array).any():
        for index in columns:  # It is no triangle after all, so this names the first gap.
            table.numbers(index, signed=True)
    if not wanted:
        _refuse_totals_row(table, request, items, array)
        if len(columns) > 2 and folded(table.header[columns[-1]]) == "all" and _sums_up(array):
            table.used.remove(columns.pop())
            array = array[:, :-1]
        if request.format is None:
            _refuse_strays(table, columns, array)
    if layout == "features":
        return Data(
            "features", array, items, items, f"a feature table ({named}, {len(columns)} features)"
        )

    titles = titles and titles[: len(columns)]
    for noun, names in ("row", items.names), ("column", titles):
        for name, count in Counter(names or ()).most_common(1):
            if count > 1:
                raise ValueError(
                    f"{count} {noun}s are called {name!r}; rename them, or for a table of pairs "
                    "pass --item and --target"
                )
    _refuse_negative(table, columns, array, request)
    return _matrix(table, array, items, titles, named)


def _matrix(table: Table, array: Floats, items: Axis, titles: list[str] | None, named: str) -> Data:
    titled = sum(says(title, "distance") for title in titles or ()) > array.shape[1] / 2
    return Data(
        layout="matrix",
        array=array,
        items=items,
        targets=Axis(array.shape[1], titles),
        description=f"a matrix of items by targets ({named})",
        notes=table.notes,
        table=table,
        value_title=table.header[0],
        like_distances=titled or says_distance(table.header[0]) or like_distances(array),
    )


def _refuse_negative(table: Table, columns: list[int], array: Floats, request: Request) -> None:
    signed = request.objective == "log-determinant" or request.threshold is not None
    if signed or _like_correlations(array, request):
        return
    negative = np.argwhere(array < 0)
    if len(negative):
        row, column = negative[0].tolist()
        raise ValueError(
            f"{table.place(row, columns[column])} is {array[row, column]:g}; a matrix has no "
            "negative entries. If the rows are embeddings, pass --format features"
        )


def array_layout(array: Any, request: Request) -> str:
    if request.format in ("matrix", "features"):
        return request.format
    if (
        request.format == "points"
        or request.metric
        or request.neighbors
        or request.features
        or request.targets
    ):
        return "features"
    if is_sparse(array) or request.objective not in (None, "facility-location"):
        return "matrix"
    if _like_correlations(array, request):
        return "matrix"
    if request.symmetric:
        return "matrix"
    # Embeddings have many negative entries. A matrix with a stray one is an error to report.
    sample: Floats = array[:1000]
    return "features" if (sample < 0).sum() > max(1, sample.size / 10) else "matrix"


def _like_correlations(array: Any, request: Request) -> bool:
    """Say whether listed values are wanted, and these are square with ones on the diagonal."""
    square = array.shape[0] == array.shape[1]
    return request.allows_gaps and square and np.allclose(array.diagonal(), 1)


def like_distances(array: Any) -> bool:
    """Square, with zeros on its diagonal and hardly anywhere else."""
    if is_sparse(array) or array.shape[0] != array.shape[1] or len(array) < 2:
        return False
    corner = array[:1000, :1000]
    return (
        not corner.diagonal().any()
        and (corner > 0).sum() >= 0.9 * (corner.size - len(corner))
        and corner.max() != 1
    )


def _vector(table: Table, name: str) -> str | None:
    return next((title for title in table.vectors if folded(title) == folded(name)), None)


def _of_vectors(table: Table, request: Request, wanted: list[str]) -> Data:
    names = [_vector(table, name) or "" for name in wanted]
    if not names:
        names = [name for name in table.vectors if not np.ptp(vector_lengths(table, name))] or [
            *table.vectors
        ][:1]
        if len(names) > 1:
            raise ValueError(
                f"the columns {', '.join(map(repr, names))} all hold vectors; pick one with "
                "--features"
            )
    items, named = row_axis(table, request, [])
    array, where = np.hstack([vectors(table, name) for name in names]), ", ".join(map(repr, names))
    binary = (
        request.objective is None
        and not (request.metric or request.features)
        and np.isin(array[:1000], (0, 1)).all()
    )
    other = (
        binary
        or request.objective not in (None, "facility-location", "p-median")
        or request.format == "matrix"
    )
    if other and request.format != "features" and request.radius is None:
        return Data(
            "matrix", array, items, Axis(array.shape[1]), f"a matrix ({named}, rows in {where})"
        )
    return Data(
        "features",
        array,
        items,
        items,
        f"a feature table ({named}, {array.shape[1]} features in {where})",
    )


def _data_columns(table: Table, request: Request, items: Axis) -> list[int]:
    taken = table.used | reserved(table, request)
    free = [
        i
        for i, title in enumerate(table.header)
        if i not in taken and folded(title) not in _NOT_DATA
    ]
    # Where several titles say id, they are the targets' names.
    codes = [index for index in free if is_code(table, index)]
    codes = [
        index
        for index in codes
        if sum(stem(table.header[c]) == stem(table.header[index]) for c in codes) < 3
    ]
    names = set(items.names or ())
    columns = [
        index
        for index in free
        if index not in codes
        and (table.is_numeric(index) or _is_mostly_gaps(table, index, names, request))
    ]
    if not columns:
        raise ValueError(
            f"none of the columns {table.listing()} holds numbers to choose by; check --format"
        )
    return columns


def _is_mostly_gaps(table: Table, column: int, row_names: set[str], request: Request) -> bool:
    """Say whether a column with few numbers or none is still one of the matrix's targets."""
    title = table.header[column]
    others = {cell.lower() for cell in table.sample(column) if not is_numeric(cell)}
    in_triangle = table.staircase or (table.has_header and title in row_names)
    return bool(in_triangle or (request.allows_gaps and title)) and others <= set(NO_ROUTE)


def _sums_up(array: Floats) -> bool:
    """The last column is the total of the others."""
    with np.errstate(invalid="ignore"):
        return bool(
            array[:, -1].any()
            and np.allclose(array[:, :-1].sum(axis=1), array[:, -1], rtol=1e-4, atol=0)
        )


def _refuse_totals_row(table: Table, request: Request, items: Axis, array: Floats) -> None:
    name = items.names[-1] if items.names else ""
    titled = folded(name) in ("all", "overall", "mean", "average") or folded(name).startswith(
        "total"
    )
    unlikely = (
        len(array) > 3 and array.shape[1] > 2 and array[-1].max() > 1 and request.format is None
    )
    averaged = (
        titled and len(array) > 2 and np.allclose(array[:-1].mean(axis=0), array[-1], rtol=1e-3)
    )
    if len(array) > 2 and (averaged or ((titled or unlikely) and _sums_up(array.T))):
        way = "delete it" if titled else "delete it, or pass --format matrix to keep it"
        raise ValueError(
            f"line {table.lines[-1]} is a row of totals{f' ({name!r})' * bool(name)}; {way}"
        )


def _refuse_strays(table: Table, columns: list[int], array: Floats) -> None:
    """Ask about a column whose numbers are of another kind than the others'."""
    sample, n_rows = array[:1000], min(len(array), 1000)
    whole = (sample == np.round(sample)).all(axis=0)
    binary, tops = np.asarray(np.isin(sample, (0, 1)).all(axis=0)), np.abs(sample).max(axis=0)
    for at, column in enumerate(columns if len(columns) > 1 else ()):
        cells, others = np.sort(sample[:, at]), np.arange(len(columns)) != at
        steps = np.diff(cells) if whole[at] and np.isfinite(cells).all() else np.zeros(1)
        unlike = binary[others].all() or whole[others].mean() < 0.5
        titles = [says(table.header[column], kind) for kind in ("latitude", "longitude")]
        kinds = {
            "an index": n_rows > 4
            and (steps == 1).all()
            and cells[0] in (0, 1)
            and (unlike or (np.diff(sample[:, at]) == 1).all()),
            "an id or a count": n_rows > 2
            and steps.any()
            and unlike
            and tops[at] > 10 * np.median(tops[others]),
            "a code": whole[at] and any(re.match(r"0\d", cell) for cell in table.sample(column)),
            "a coordinate": any(titles) and not whole[at],
            "a total": at == len(columns) - 1 > 1
            and n_rows > 3
            and not binary[at]
            and _sums_up(sample),
        }
        if kind := next((kind for kind, holds in kinds.items() if holds), None):
            raise ValueError(
                f"the column {table.header[column]!r} looks like {kind}. Name the rows by it with "
                "--item, list the columns to use with --features, or keep it with --format matrix "
                "or --format features"
            )
