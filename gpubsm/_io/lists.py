"""Text that is no plain table: TSPLIB coordinates, and edges under their counts."""

import re
from dataclasses import replace

import numpy as np

from gpubsm._io.delimited import read_delimited
from gpubsm._io.headers import COMMENT
from gpubsm._io.request import Request
from gpubsm._io.table import Table

_KEYWORD = re.compile(r"^[ \t]*([A-Z_]+)[ \t]*:[ \t]*(\S*)", re.MULTILINE)
_PLANAR = {"EUC_2D": "xy", "CEIL_2D": "xy", "EUC_3D": "xyz"}


def is_tsplib(top: str) -> bool:
    return bool(re.search(r"^\s*(NODE_COORD|EDGE_WEIGHT)_SECTION", top, re.MULTILINE))


def read_tsplib(data: bytes, request: Request) -> Table:
    """Distances are not rounded, as they are for tours."""
    head, found, rest = data.partition(b"NODE_COORD_SECTION")
    facts = dict(_KEYWORD.findall(head.decode()))
    kind = facts.get("EDGE_WEIGHT_TYPE", "EUC_2D")
    if not found or kind not in (*_PLANAR, "GEO"):
        raise ValueError(
            f"its EDGE_WEIGHT_TYPE is {kind}, and only coordinates of the types "
            f"{', '.join(_PLANAR)} and GEO are read; save the distances as a matrix"
        )
    body = re.split(rb"\n\s*[A-Z][A-Z_]{2}", rest.partition(b"\n")[2], maxsplit=1)[0]
    table = read_delimited(b"\n" * (head.count(b"\n") + 1) + body, replace(request, header="no"))
    header = ["node", *_PLANAR.get(kind, ["lat", "lon"])]
    size = facts.get("DIMENSION", str(len(table.lines)))
    if len(table.header) != len(header) or size != str(len(table.lines)):
        raise ValueError(
            f"it should have {size} nodes with {len(header) - 1} coordinates, but has "
            f"{len(table.lines)} with {len(table.header) - 1}; it is truncated, or its header is "
            "wrong"
        )
    table.header, table.has_header = header, True
    table.notes, table.decimal = [f"TSPLIB {kind}"], "."
    if kind == "GEO":  # Degrees and minutes, written as DDD.MM.
        written = [table.numbers(column, signed=True) for column in (1, 2)]
        table.columns = [
            table.columns[0],
            *(np.trunc(x) + (x - np.trunc(x)) * 5 / 3 for x in written),
        ]
    return table


def counted_edges(data: bytes, top: str, request: Request) -> tuple[list[int], Table] | None:
    """An edge list under `nodes edges`, or under OR-Library's `nodes edges p`."""
    lines = [
        (n, line)
        for n, line in enumerate(top.split("\n"))
        if line.strip() and not COMMENT.match(line)
    ]
    rows = [re.findall(r"[^\s,;]+", line) for _, line in lines[:40]]
    if len(rows) < 3 or len(rows[0]) not in (2, 3) or not all(cell.isdecimal() for cell in rows[0]):
        return None
    counts = list(map(int, rows[0]))
    ends = [cell for row in rows[1:] for cell in row[:2]]
    even = {len(row) for row in rows[1:]} in ({3}, {len(counts)})
    if not even or not all(end.isdecimal() and int(end) <= counts[0] for end in ends):
        return None
    skipped = lines[0][0] + 1
    rest = b"\n" * skipped + data.split(b"\n", skipped)[-1]
    if (
        request.format != "pmed"
        and not counts[1] - 1 <= data.count(b"\n") <= 2 * counts[1] + skipped + 9
    ):
        return None
    table = read_delimited(rest, replace(request, header="no"))
    if len(table.lines) != counts[1] and request.format == "pmed":
        raise ValueError(
            f"line {skipped} promises {counts[1]} edges, but {len(table.lines)} follow; it is "
            "truncated"
        )
    return (counts, table) if len(table.lines) == counts[1] else None
