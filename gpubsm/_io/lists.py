"""Text that is no plain table: TSPLIB coordinates, and edges under their counts."""

import re
from dataclasses import dataclass, replace

import numpy as np

from gpubsm._io.delimited import read_delimited
from gpubsm._io.headers import has_content
from gpubsm._io.request import Request
from gpubsm._io.table import Table
from gpubsm._support.types import Floats

_TSPLIB_SECTION = re.compile(r"^\s*(NODE_COORD|EDGE_WEIGHT)_SECTION", re.MULTILINE)
_TSPLIB_SETTING = re.compile(r"^[ \t]*([A-Z_]+)[ \t]*:[ \t]*(\S*)", re.MULTILINE)
_TSPLIB_NEXT_KEYWORD = re.compile(rb"\n\s*[A-Z][A-Z_]{2}")  # Such as EOF.
# The titles of the coordinates, for each EDGE_WEIGHT_TYPE that lies in a plane or in space.
_PLANAR_TITLES = {"EUC_2D": ["x", "y"], "CEIL_2D": ["x", "y"], "EUC_3D": ["x", "y", "z"]}

_SAMPLE_LINES = 40  # So many lines show whether edges follow a line of counts.
_FEWEST_EDGES = 2  # One line under another could be any small table.
_MOST_LINES_PER_EDGE = 2  # A blank line may follow each edge,
_SPARE_LINES = 9  # and a few more may end the file.


@dataclass
class Network:
    """An edge list under a line of counts."""

    n_nodes: int
    medians: int | None  # OR-Library's p-median files have p as a third count.
    table: Table


def is_tsplib(top: str) -> bool:
    return _TSPLIB_SECTION.search(top) is not None


def read_tsplib(data: bytes, request: Request) -> Table:
    """Return the nodes' coordinates. Their distances will not be rounded, as they are for tours."""
    head, section, rest = data.partition(b"NODE_COORD_SECTION")
    settings = dict(_TSPLIB_SETTING.findall(head.decode()))
    kind = settings.get("EDGE_WEIGHT_TYPE", "EUC_2D")
    if not section or kind not in (*_PLANAR_TITLES, "GEO"):
        raise ValueError(
            f"its EDGE_WEIGHT_TYPE is {kind}, and only coordinates of the types "
            f"{', '.join(_PLANAR_TITLES)} and GEO are read; save the distances as a matrix"
        )
    _, _, below = rest.partition(b"\n")
    body = _TSPLIB_NEXT_KEYWORD.split(below, maxsplit=1)[0]
    table = _read_below(head.count(b"\n") + 1, body, request)

    coordinates = ["lat", "lon"] if kind == "GEO" else _PLANAR_TITLES[kind]
    n_nodes = len(table.lines)
    stated_nodes = settings.get("DIMENSION", str(n_nodes))
    if table.width - 1 != len(coordinates) or stated_nodes != str(n_nodes):
        raise ValueError(
            f"it should have {stated_nodes} nodes with {len(coordinates)} coordinates, but has "
            f"{n_nodes} with {table.width - 1}; it is truncated, or its header is wrong"
        )
    table.header = ["node", *coordinates]
    table.has_header = True
    table.notes = [f"TSPLIB {kind}"]
    table.decimal = "."
    if kind == "GEO":
        latitudes = _decimal_degrees(table.numbers(1, signed=True))
        longitudes = _decimal_degrees(table.numbers(2, signed=True))
        table.columns = [table.columns[0], latitudes, longitudes]
    return table


def read_network(data: bytes, top: str, request: Request) -> Network | None:
    """Read edges under `nodes edges`, or under OR-Library's `nodes edges p`.

    Return None if the text is not such a list.
    """
    lines = {number: line for number, line in enumerate(top.split("\n"), 1) if has_content(line)}
    rows = [re.findall(r"[^\s,;]+", line) for line in list(lines.values())[:_SAMPLE_LINES]]
    if not _are_counts_and_edges(rows):
        return None
    n_nodes, n_edges, *medians = map(int, rows[0])
    counts_line = min(lines)

    insisted = request.format == "pmed"
    most_line_ends = counts_line + _MOST_LINES_PER_EDGE * n_edges + _SPARE_LINES
    if not insisted and not n_edges - 1 <= data.count(b"\n") <= most_line_ends:
        return None  # This spares a long table from being read twice.
    body = data.split(b"\n", counts_line)[-1]
    table = _read_below(counts_line, body, request)
    if len(table.lines) == n_edges:
        return Network(n_nodes=n_nodes, medians=medians[0] if medians else None, table=table)
    if insisted:
        raise ValueError(
            f"line {counts_line} promises {n_edges} edges, but {len(table.lines)} follow; it is "
            "truncated"
        )
    return None


def _are_counts_and_edges(rows: list[list[str]]) -> bool:
    """Say whether the first row could count the nodes that the other rows join."""
    if len(rows) < 1 + _FEWEST_EDGES:
        return False
    counts, *edges = rows
    if len(counts) not in (2, 3) or not all(count.isdecimal() for count in counts):
        return False
    # Either every edge has a length, or none has and there is no p.
    widths = {len(edge) for edge in edges}
    if widths not in ({3}, {len(counts)}):
        return False
    n_nodes = int(counts[0])
    return all(end.isdecimal() and int(end) <= n_nodes for edge in edges for end in edge[:2])


def _read_below(n_lines_above: int, body: bytes, request: Request) -> Table:
    """Read a table without a header. Blank lines stand above it, to keep its line numbers."""
    return read_delimited(b"\n" * n_lines_above + body, replace(request, header="no"))


def _decimal_degrees(written: Floats) -> Floats:
    """Convert TSPLIB's DDD.MM, in which the decimals are minutes, by scaling them by 100/60."""
    degrees = np.trunc(written)
    return degrees + (written - degrees) * 5 / 3
