"""Open a file by what it holds, whatever its name."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpubsm._io import arrays, instances, sheets
from gpubsm._io.table import Table
from gpubsm._io.text import read_text

ITEM = ("item", "name", "id", "label", "site", "city", "node")
LATITUDE, LONGITUDE = ("latitude", "lat"), ("longitude", "lon", "lng", "long")
EDGE_ENDS = (
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("node1", "node2"),
    ("u", "v"),
    ("FromNodeId", "ToNodeId"),
)
_TITLES = (*ITEM, *LATITUDE, *LONGITUDE, *sum(EDGE_ENDS, ()), "value", "cost", "weight")


@dataclass
class Request:
    """The command line's options about input."""

    format: str | None = None
    objective: str | None = None
    item: str | None = None
    target: str | None = None
    value: str | None = None
    lat: str | None = None
    lon: str | None = None
    features: str | None = None
    radius: float | None = None
    metric: str | None = None
    neighbors: int | None = None
    concave: str | None = None
    caps: float | None = None
    costs: str | None = None
    weights: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


@dataclass
class Unnamed:
    """An array whose rows and columns have only positions."""

    array: Any
    notes: list[str] = field(default_factory=list)


@contextmanager
def errors_about(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}") from None
    except ValueError as error:
        if getattr(error, "located", False):
            raise
        located = ValueError(f"{path}: {error}")
        vars(located)["located"] = True
        raise located from None


def open_file(
    path: Path, request: Request, may_be_instance: bool = True
) -> Table | Unnamed | instances.Instance:
    start = b""
    if not path.is_fifo():  # A pipe can be read only once, and is taken for text.
        with path.open("rb") as file:
            start = file.read(8)
    if start.startswith(b"\x93NUMPY"):
        return Unnamed(arrays.read_npy(path), [".npy"])
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            "this is an old or password-protected Excel file; save it as plain .xlsx or CSV"
        )
    if start[:1] == b"\x80" and start[1:2] in (b"\x02", b"\x03", b"\x04", b"\x05"):
        raise ValueError(
            "this is a pickle, which could run code; save the data as CSV, Parquet or .npy"
        )
    named = (
        request.item,
        request.target,
        request.value,
        request.lat,
        request.lon,
        request.costs,
        request.weights,
    )
    titles = [*_TITLES, *(name for name in named if name and not name.isdecimal())]
    if start.startswith(b"PAR1"):
        table = sheets.read_parquet(path)
    elif start.startswith(b"PK\x03\x04"):
        if _holds_arrays(path):
            return Unnamed(arrays.read_npz(path), ["SciPy .npz"])
        table = sheets.read_workbook(path, request.sheet, titles)
    else:
        text, notes = read_text(path, request.encoding)
        if text[:200].lstrip().lower().startswith("%%matrixmarket"):
            return Unnamed(arrays.read_matrix_market(text), ["Matrix Market"])
        readers = {
            "bmcp": instances.read_bmcp,
            "orlib": instances.read_orlib,
            None: instances.recognize,
        }
        if (
            may_be_instance
            and request.format in readers
            and (found := readers[request.format](text))
        ):
            return found
        table = sheets.read_delimited(text, titles)
        table.notes += notes
    table.decimal = request.decimal
    return table


def _holds_arrays(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    except zipfile.BadZipFile:
        raise ValueError(
            "the .xlsx or .npz archive is truncated or damaged; save it again"
        ) from None
