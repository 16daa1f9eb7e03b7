"""Open a file by what it holds, whatever its name."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpubsm._io import arrays, dimacs, geo, instances, lists, records, sets, source, staircases
from gpubsm._io.delimited import read_delimited, top_of
from gpubsm._io.headers import TOP_ROWS
from gpubsm._io.lists import Network
from gpubsm._io.matrix_market import read_matrix_market
from gpubsm._io.request import Request
from gpubsm._io.source import Source
from gpubsm._io.table import MOST_LISTED, Table
from gpubsm._io.text import as_utf8
from gpubsm._io.workbooks import read_workbook
from gpubsm._support.machine import require_memory

# The signatures with which binary formats start.
_NUMPY = b"\x93NUMPY"
_PARQUET = b"PAR1"
_SHAPEFILE = b"\0\0\x27\x0a"
_GEOPACKAGE = b"SQLite format 3"
_ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
_SIGNATURE_BYTES = 16  # None is longer.
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as plain .xlsx or CSV",
    rb"\x80[\x02-\x05]": "a pickle, which could run code; save the data as CSV, Parquet or .npy",
}

# The members that mark a zip archive as a format of its own.
_SPARSE_MATRIX_MEMBER = "format.npy"
_WORKBOOK_MEMBER = "[Content_Types].xml"

_JSON_START = re.compile(r'(\[\s*)?\{\s*"')
_GEOJSON_TYPE = re.compile(rb'"type"\s*:\s*"Feature(Collection)?"')

_MOST_PACKINGS = 2  # A download may be packed twice, but a gzip file could unpack to itself.
_NPZ_MEMORY_PER_BYTE = 3.0  # A sparse matrix is copied while it is checked and converted.
_START_CHARACTERS = 2000  # A banner or a JSON object starts within these, after any blank lines.
_GEOJSON_END_BYTES = 4096  # The key "type" is near the start, or near the end if keys are sorted.


@dataclass
class Unnamed:
    """An array whose rows and columns have only positions."""

    array: Any
    notes: list[str] = field(default_factory=list)


Content = Table | Unnamed | Network | dimacs.Graph | instances.Instance


class _NamedFileError(ValueError):
    """An error whose message already starts with the name of its file."""


@contextmanager
def errors_about(path: Path) -> Iterator[None]:
    """Raise errors as ValueErrors that start with the file's name, unless they name another."""
    name = "standard input" if path == source.STANDARD_INPUT else path
    try:
        yield
    except _NamedFileError:
        raise
    except OSError as error:
        raise ValueError(f"{name}: {error.strerror or error}") from None
    except ValueError as error:
        raise _NamedFileError(f"{name}: {error}") from None
    except MemoryError:
        raise _NamedFileError(
            f"{name}: it needs more memory than is free; split it, or raise the limit"
        ) from None


def open_file(path: Path, request: Request, may_be_instance: bool = True) -> Content:
    """Return what the file holds.

    A file of costs or weights passes `may_be_instance=False`, so that its lines of numbers are
    not taken for a graph, sets or a benchmark file.
    """
    request.clock.begin("reading")
    content = None
    # A file on disk may not need to be read into memory. A pipe can be read only once.
    if path.is_file() and path != source.STANDARD_INPUT:
        with path.open("rb") as file:
            signature = file.read(_SIGNATURE_BYTES)
        content = _open_binary(signature, path, request, may_be_instance)
    if content is None:
        content = _open_bytes(source.read_bytes(path, request.clock), request, may_be_instance)

    table = content.table if isinstance(content, Network | dimacs.Graph) else content
    if isinstance(table, Table):
        table.decimal = table.decimal or request.decimal
        table.clock = request.clock
    return content


def _open_binary(
    signature: bytes, file: Source, request: Request, may_be_instance: bool
) -> Content | None:
    """Open a binary format that can be read where it lies, or return None for any other."""
    if signature.startswith(_NUMPY):
        return Unnamed(array=arrays.read_npy(file), notes=[".npy"])
    if signature.startswith(_PARQUET):
        return records.read_parquet(file)
    if signature.startswith((_SHAPEFILE, _GEOPACKAGE)):
        return geo.read_layer(file if isinstance(file, Path) else file.getvalue(), request)
    if signature.startswith(_ZIP):
        return _open_zip(file, request, may_be_instance)
    return None


def _open_bytes(data: bytes, request: Request, may_be_instance: bool, unpacked: int = 0) -> Content:
    """Open a file that is in memory, and has been `unpacked` so many times already."""
    if data.startswith(_GZIP) and unpacked < _MOST_PACKINGS:
        inner = source.gunzipped(data, request.clock)
        return _open_bytes(inner, request, may_be_instance, unpacked + 1)
    for signature, what in _REFUSED.items():
        if re.match(signature, data):
            raise ValueError(f"this is {what}")
    content = _open_binary(data[:_SIGNATURE_BYTES], io.BytesIO(data), request, may_be_instance)
    if content is not None:
        return content

    data, notes = as_utf8(data, request.encoding)
    content = _open_text(data, request, may_be_instance)
    if isinstance(content, Table):
        content.notes += notes
    return content


def _open_zip(archive: Source, request: Request, may_be_instance: bool) -> Content:
    """Open a sparse matrix, a workbook, a zipped Shapefile or one member of a plain archive."""
    members = source.members(archive)
    names = [member.filename for member in members]
    size = sum(member.file_size for member in members)
    if _SPARSE_MATRIX_MEMBER in names:
        require_memory(_NPZ_MEMORY_PER_BYTE * size, "the matrix", "use fewer items")
        if isinstance(archive, io.BytesIO):
            archive.seek(0)
        return Unnamed(array=arrays.read_npz(archive), notes=["SciPy .npz"])

    if _WORKBOOK_MEMBER in names:
        source.refuse_beyond_limit(size, "it unpacks to")
        data = archive.read_bytes() if isinstance(archive, Path) else archive.getvalue()
        return read_workbook(data, request)
    if any(name.lower().endswith(".shp") for name in names):
        source.refuse_beyond_limit(size, "it unpacks to")
        return geo.read_zipped_shapefile(archive, members, request)

    data = source.unzipped(archive, _wanted_member(members, request.sheet), request.clock)
    if data.startswith(_ZIP) and _WORKBOOK_MEMBER.encode() not in data:
        raise ValueError("the archive holds another archive; unpack it")
    return _open_bytes(data, request, may_be_instance, unpacked=1)


def _wanted_member(members: list[zipfile.ZipInfo], sheet: str | None) -> zipfile.ZipInfo:
    """Return the member that --sheet names, or else the only one."""
    named = [
        member
        for member in members
        if sheet in (member.filename, member.filename.removesuffix(".npy"))
    ]
    candidates = named or members
    if len(candidates) != 1:
        listing = ", ".join(repr(member.filename) for member in members[:MOST_LISTED]) or "nothing"
        raise ValueError(f"the archive holds {listing}; pick one with --sheet, or unpack it")
    return candidates[0]


def _open_text(data: bytes, request: Request, may_be_instance: bool) -> Content:
    """Open UTF-8 text. It is a delimited table unless it shows another format."""
    top = top_of(data)
    start = top[:_START_CHARACTERS].lstrip()
    if start.lower().startswith("%%matrixmarket"):
        matrix, notes = read_matrix_market(data, request)
        return Unnamed(array=matrix, notes=notes)
    if _JSON_START.match(start) and request.format != "sets":
        if _GEOJSON_TYPE.search(data[:_GEOJSON_END_BYTES] + data[-_GEOJSON_END_BYTES:]):
            return geo.read_geojson(data, request)
        return records.read_json(data)
    if may_be_instance:
        content = _open_instance(data, top, request)
        if content is not None:
            return content
    return read_delimited(data, request)


def _open_instance(data: bytes, top: str, request: Request) -> Content | None:
    """Open a graph, a benchmark file or a list of sets, or return None for any other text."""
    problem = dimacs.problem_line(data, request)
    if problem is not None:
        return dimacs.read_dimacs(data, problem, request)
    if request.format == "bmcp":
        return instances.read_bmcp(data.decode())
    if request.format == "orlib":
        return instances.read_orlib(data.decode())
    if lists.is_tsplib(top):
        return lists.read_tsplib(data, request)
    if request.format == "sets":
        return sets.read_sets(data, request)

    # The other formats have no mark of their own, so a flag that suggests a table overrules them.
    if request.header:
        return None
    if request.format in (None, "edges", "pmed") and not request.target:
        network = lists.read_network(data, top, request)
        if network is not None:
            return network
        if request.format == "pmed":
            raise ValueError('a p-median file has "nodes edges p", then "u v length" for each edge')
    if request.format is not None:
        return None
    instance = instances.recognize(data)
    if instance is not None:
        return instance
    # The rows of a triangle of distances vary in length as sets do.
    if request.allows_gaps and _is_triangle(top):
        return None
    if sets.looks_like_sets(top):
        return sets.read_sets(data, request)
    return None


def _is_triangle(top: str) -> bool:
    lines = [line.strip() for line in top.split("\n") if line.strip()]
    rows = [re.split(r"[\s,;]+", line) for line in lines[:TOP_ROWS]]
    return staircases.first_row(rows) is not None
