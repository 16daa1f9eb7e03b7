"""Open a file by what it holds, whatever its name."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpubsm._io import arrays, dimacs, geo, instances, lists, records, sets, source, staircases
from gpubsm._io.delimited import read_delimited, top_of
from gpubsm._io.headers import TOP
from gpubsm._io.matrix_market import read_matrix_market
from gpubsm._io.request import Request
from gpubsm._io.table import Table
from gpubsm._io.text import as_utf8
from gpubsm._io.workbooks import read_workbook
from gpubsm._support.machine import require_memory

_NUMPY, _ZIP, _PARQUET, _SHAPEFILE, _SQLITE = (
    b"\x93NUMPY",
    b"PK\x03\x04",
    b"PAR1",
    b"\0\0\x27\x0a",
    b"SQLite format 3",
)
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as plain .xlsx or CSV",
    rb"\x80[\x02-\x05]": "a pickle, which could run code; save the data as CSV, Parquet or .npy",
}


@dataclass
class Unnamed:
    """An array whose rows and columns have only positions."""

    array: Any
    notes: list[str] = field(default_factory=list)


@dataclass
class Network:
    """An edge list under a line of counts: of nodes, of edges and perhaps of medians."""

    counts: list[int]
    table: Table


Content = Table | Unnamed | Network | dimacs.Graph | instances.Instance


@contextmanager
def errors_about(path: Path) -> Iterator[None]:
    name = "standard input" if path == source.STANDARD_INPUT else path
    try:
        yield
    except OSError as error:
        raise ValueError(f"{name}: {error.strerror or error}") from None
    except (ValueError, MemoryError) as error:
        if getattr(error, "located", False):
            raise
        short = "it needs more memory than is free; split it, or raise the limit"
        located = ValueError(f"{name}: {error if isinstance(error, ValueError) else short}")
        vars(located)["located"] = True
        raise located from None


def open_file(path: Path, request: Request, may_be_instance: bool = True) -> Content:
    request.clock.begin("reading")
    content: Content | None = None
    if path.is_file() and path != source.STANDARD_INPUT:  # A pipe can be read only once.
        with path.open("rb") as file:
            content = _in_place(file.read(16), path, request, may_be_instance)
    content = content or _opened(source.read_bytes(path, request.clock), request, may_be_instance)
    if isinstance(table := getattr(content, "table", content), Table):
        table.decimal, table.clock = table.decimal or request.decimal, request.clock
    return content


def _in_place(start: bytes, path: Any, request: Request, may_be_instance: bool) -> Content | None:
    """The formats that need not be read into memory first."""
    if start.startswith(_NUMPY):
        return Unnamed(arrays.read_npy(path), [".npy"])
    if start.startswith(_PARQUET):
        return records.read_parquet(path)
    if start.startswith((_SHAPEFILE, _SQLITE)):
        return geo.read_layer(path if isinstance(path, Path) else path.getvalue(), request)
    return _archived(path, request, may_be_instance) if start.startswith(_ZIP) else None


def _opened(data: bytes, request: Request, may_be_instance: bool, depth: int = 0) -> Content:
    if data.startswith(b"\x1f\x8b") and depth < 2:
        return _opened(source.gunzipped(data, request.clock), request, may_be_instance, depth + 1)
    for start, what in _REFUSED.items():
        if re.match(start, data):
            raise ValueError(f"this is {what}")
    if found := _in_place(data[:16], io.BytesIO(data), request, may_be_instance):
        return found
    data, notes = as_utf8(data, request.encoding)
    content = _text(data, request, may_be_instance)
    if isinstance(content, Table):
        content.notes += notes
    return content


def _archived(archive: Any, request: Request, may_be_instance: bool) -> Content:
    members = source.members(archive)
    names, size = [member.filename for member in members], sum(m.file_size for m in members)
    if "format.npy" in names:
        require_memory(3.0 * size, "the matrix", "use fewer items")
        again = archive if isinstance(archive, Path) else io.BytesIO(archive.getvalue())
        return Unnamed(arrays.read_npz(again), ["SciPy .npz"])
    workbook, layer = "[Content_Types].xml" in names, any(n.lower().endswith(".shp") for n in names)
    if workbook or layer:
        source.refuse_beyond_limit(size, "it unpacks to")
        data = archive.read_bytes() if isinstance(archive, Path) else archive.getvalue()
        return read_workbook(data, request) if workbook else geo.read_layer(data, request)
    wanted = [m for m in members if request.sheet in (m.filename, m.filename.removesuffix(".npy"))]
    if len(wanted := wanted or members) != 1:
        listing = ", ".join(map(repr, names[:12])) or "nothing"
        raise ValueError(f"the archive holds {listing}; pick one with --sheet, or unpack it")
    data = source.unzipped(archive, wanted[0], request.clock)
    if data.startswith(_ZIP) and b"[Content_Types].xml" not in data:
        raise ValueError("the archive holds another archive; unpack it")
    return _opened(data, request, may_be_instance, 1)


def _text(data: bytes, request: Request, may_be_instance: bool) -> Content:
    top, layout = top_of(data), request.format
    start = top[:2000].lstrip()
    if start.lower().startswith("%%matrixmarket"):
        return Unnamed(*read_matrix_market(data, request))
    if re.match(r'(\[\s*)?\{\s*"', start) and layout != "sets":
        spatial = re.search(rb'"type"\s*:\s*"Feature(Collection)?"', data[:4096] + data[-4096:])
        return geo.read_layer(data, request) if spatial else records.read_json(data)
    if not may_be_instance:
        return read_delimited(data, request)
    if problem := dimacs.problem_line(data, request):
        return dimacs.read_dimacs(data, problem, request)
    if layout in ("bmcp", "orlib"):
        return (instances.read_bmcp if layout == "bmcp" else instances.read_orlib)(data.decode())
    if lists.is_tsplib(top):
        return lists.read_tsplib(data, request)
    if layout in (None, "edges", "pmed") and not (request.header or request.target):
        if counted := lists.counted_edges(data, top, request):
            return Network(*counted)
        if layout == "pmed":
            raise ValueError('a p-median file has "nodes edges p", then "u v length" for each edge')
    if layout is None and not request.header and (found := instances.recognize(data)):
        return found
    # The rows of a triangle of distances vary in length as sets do.
    if layout is None and request.allows_gaps and _is_triangle(top):
        return read_delimited(data, request)
    if layout == "sets" or (layout is None and not request.header and sets.looks_like_sets(top)):
        return sets.read_sets(data, request)
    return read_delimited(data, request)


def _is_triangle(top: str) -> bool:
    lines = [line for line in top.split("\n") if line.strip()]
    rows = [re.split(r"[\s,;]+", line.strip()) for line in lines[:TOP]]
    return staircases.first_row(rows) is not None
