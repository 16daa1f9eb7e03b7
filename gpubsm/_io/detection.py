"""Which layout a table has. Each needs its evidence; with none, or with two, it asks."""

import shlex
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from gpubsm._io.data import is_code
from gpubsm._io.request import Request
from gpubsm._io.table import Table
from gpubsm._io.titles import EDGE_ENDS, says, says_similarity, stem

# How strong evidence is. A stronger kind overrules a weaker one, and a hint only raises a question.
NONE, HINT, CONTENT, TITLES, FLAGS = range(5)


class Layout(NamedTuple):
    name: str
    meaning: str
    evidence: Callable[[Table, Request], int]
    flags: Callable[[Table], str]


def detect(table: Table, request: Request) -> str:
    if table.doubtful_header and not request.target:
        first = ", ".join(
            repr(table.sample(column)[0]) for column in range(min(4, len(table.header)))
        )
        pairs = " ".join(
            f"--{flag} {shlex.quote(table.sample(n)[0])}"
            for n, flag in enumerate(["item", "target"][: len(table.header)])
        )
        raise ValueError(
            f"line {table.lines[0]} ({first}) could be titles or data; pass --header yes or "
            "--header no"
            + f", or for pairs {pairs}"
            * (not any(map(table.is_numeric, range(len(table.header)))))
        )
    if request.format:
        return request.format
    found = {layout: layout.evidence(table, request) for layout in LAYOUTS}
    strongest = max(found.values())
    rivals = [
        layout
        for layout in LAYOUTS
        if found[layout] == strongest or HINT == found[layout] >= strongest - 1
    ]
    if strongest > HINT and len(rivals) == 1:
        return rivals[0].name
    if strongest <= HINT:
        rivals += [
            layout
            for layout in LAYOUTS
            if layout.name == "matrix" and layout not in rivals and _numeric(table)
        ]
    readings = "; ".join(f"{layout.meaning} ({layout.flags(table)})" for layout in rivals)
    raise ValueError(
        f"cannot tell what the columns {table.listing()} mean. Pass the flags of one reading: "
        f"{readings}"
    )


def degrees(table: Table) -> list[list[int]]:
    """The columns that may be latitudes, and those that may be longitudes."""
    exact = [
        table.find(names) for names in (["latitude", "lat"], ["longitude", "lon", "lng", "long"])
    ]
    loose = [
        [c for c in table.saying(kind) if table.is_numeric(c)] for kind in ("latitude", "longitude")
    ]
    return [found if first is None else [first] for first, found in zip(exact, loose, strict=True)]


def planar(table: Table) -> list[int]:
    axes = [table.saying(kind) for kind in "xyz"]
    if not (axes[0] and axes[1]):
        axes = [[c] if (c := table.find([name])) is not None else [] for name in ("east", "north")]
        axes = axes if not {"west", "south"} & {title.lower() for title in table.header} else [[]]
    return [axis[0] for axis in axes if axis] if all(len(axis) == 1 for axis in axes[:2]) else []


def routed(table: Table) -> list[int]:
    """The origin, destination and distance columns of a routing tool's table, or nothing."""
    ends = [
        [c for c in table.saying(kind) if not says(table.header[c], "distance")]
        for kind in ("origin", "destination")
    ]
    ends = [
        found if len(found) < 2 else [c for c in found if says(table.header[c], "code")]
        for found in ends
    ]
    return (
        [ends[0][0], ends[1][0], *table.saying("distance")]
        if all(len(end) == 1 for end in ends) and ends[0] != ends[1]
        else []
    )


def edge_ends(table: Table) -> list[int]:
    for names in EDGE_ENDS:
        first, second = (table.find([name]) for name in names)
        if first is not None and second is not None:
            return [first, second]
    alike = (
        table.has_header
        and len(table.header) in (2, 3)
        and stem(table.header[0]) == stem(table.header[1])
    )
    if alike and any(says(table.header[0], kind) for kind in ("role", "code")) and _keyed(table):
        return [0, 1]
    return ends if len(ends := routed(table)) == 2 else []


def _pairs(table: Table, request: Request) -> int:
    if request.target:
        return FLAGS
    if table.find(["target"]) is not None and (request.item or table.find(["item"]) is not None):
        return FLAGS if request.item and not request.features else TITLES * (not request.features)
    if len(routed(table)) > 2 and not edge_ends(table):
        return TITLES
    similarities = len(table.header) == 3 and says_similarity(table.header[2])
    if request.threshold is not None and similarities and _keyed(table) and not edge_ends(table):
        return TITLES
    return HINT * _keyed(table)


def _edges(table: Table, request: Request) -> int:
    if edge_ends(table):
        # Among many columns, u and v may be features.
        wide = len(table.header) > 4 and [
            table.header[end].lower() for end in edge_ends(table)
        ] == ["u", "v"]
        return HINT if wide else TITLES
    bare = len(table.header) == 2 and not table.has_header and request.objective != "modular"
    spaced, whole = table.delimiter in (" ", "\t"), bare and _whole(table, 0) and _whole(table, 1)
    if bare and (
        whole
        or (spaced and not any("." in cell for cell in table.sample(1) if table.is_numeric(1)))
    ):
        return CONTENT
    return HINT * _keyed(table)


def _points(table: Table, request: Request) -> int:
    if request.lat or request.lon:
        return FLAGS
    if request.features or request.metric or request.neighbors:
        return NONE
    if table.geometry is not None or all(degrees(table)):
        return TITLES - (len(routed(table)) > 2 or bool(edge_ends(table)))
    if axes := planar(table):
        binary = all(set(table.sample(axis)) <= {"0", "1"} for axis in axes)
        cornered = not table.header[0] and not is_code(table, 0)
        return (
            TITLES
            if request.about_distances or request.targets
            else HINT * (not (binary or cornered or request.objective))
        )
    lone = len(table.header) == 2 and bool(table.saying("x") + table.saying("y"))
    return HINT * ((any(degrees(table)) or lone) and request.about_distances)


def _features(table: Table, request: Request) -> int:
    if request.features or request.metric or request.neighbors:
        return FLAGS - bool(request.target or request.lat)
    return (
        TITLES - bool(all(degrees(table)) or edge_ends(table))
        if table.vectors and not _pairs(table, request) > HINT
        else NONE
    )


def _matrix(table: Table, request: Request) -> int:
    """Or features, which its values decide."""
    return CONTENT * (
        bool(_numeric(table))
        and not _keyed(table)
        and _edges(table, request) < CONTENT
        and len(table.header) > 1
    )


def _sets(table: Table, request: Request) -> int:
    if table.has_header or request.objective not in (None, "coverage") or request.allows_gaps:
        return NONE
    columns = range(len(table.header))
    if not _numeric(table):
        return HINT * (_edges(table, request) < CONTENT)
    if len(columns) == 2 or not all(_whole(table, column) for column in columns):
        return NONE
    rows = [list(map(int, row)) for row in zip(*map(table.sample, columns), strict=True)]
    rising = all(first < second for row in rows for first, second in pairwise(row))
    return HINT * (
        rising or (table.delimiter == " " and all(len(set(row)) == len(row) for row in rows))
    )


def _numeric(table: Table) -> list[int]:
    return [column for column in range(min(len(table.header), 32)) if table.is_numeric(column)]


def _whole(table: Table, column: int) -> bool:
    return all(cell.isdecimal() for cell in table.sample(column))


def _keyed(table: Table) -> bool:
    """The first two columns hold names, as in a table of pairs or of edges."""
    if not 2 <= len(table.header) <= 6:
        return False
    text = [not table.is_numeric(column) and any(table.sample(column)) for column in (0, 1)]
    if all(text):
        return len(table.header) <= 4 or len(set(table.sample(0))) < len(table.sample(0))
    first, second = table.sample(0), table.sample(1)
    if not all(text[column] or _whole(table, column) for column in (0, 1)):
        return False
    if not table.has_header:
        return len(table.header) == 3 and not any(text) and len({*first, *second}) > 2
    repeats = len(set(first)) < len(first) and len(
        set(zip(first, second, strict=True))
    ) > 0.9 * len(first)
    named = all(any(says(table.header[c], kind) for kind in ("role", "code")) for c in (0, 1))
    if len(table.header) == 2 and not any(text):
        return len({*first, *second}) > 2
    named |= len(table.header) == 3 and says(table.header[2], "distance")
    return repeats and (named or text[0] or (len(table.header) == 3 and len({*first, *second}) > 2))


def _column_flags(*flags: str) -> Callable[[Table], str]:
    def spelled(table: Table) -> str:
        pairs = zip(flags, table.header, strict=False)
        return " ".join(f"--{flag} {shlex.quote(title)}" for flag, title in pairs)

    return spelled


LAYOUTS = (
    Layout(
        "pairs",
        "pairs of an item and a target",
        _pairs,
        lambda table: (
            f"--item and --target, as in {_column_flags('item', 'target', 'value')(table)}"
        ),
    ),
    Layout("edges", "the edges of a graph", _edges, lambda _: "--format edges"),
    Layout(
        "points",
        "places",
        _points,
        lambda _: "--radius or --objective p-median, with --lat and --lon for degrees",
    ),
    Layout("features", "feature vectors", _features, lambda _: "--format features"),
    Layout("matrix", "a matrix of items by targets", _matrix, lambda _: "--format matrix"),
    Layout("sets", "one set a line", _sets, lambda _: "--format sets"),
)
