"""Which layout a table has. Each needs its evidence; with none, or with two, the user is asked."""

import shlex
from collections.abc import Callable
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

from gpubsm._io.data import is_code, reserved_columns
from gpubsm._io.request import Request
from gpubsm._io.table import Table
from gpubsm._io.titles import (
    EDGE_ENDS,
    LATITUDE,
    LONGITUDE,
    says,
    says_distance,
    says_similarity,
    stem,
)

_SHOWN_CELLS = 4  # So many cells let the user recognize a line in a message.
_SEARCHED_COLUMNS = 32  # A matrix has numbers among its first columns, and may have thousands.
_WIDEST_PAIR_TABLE = 6  # A table with more columns is unlikely to list pairs.
_WIDEST_PLAIN_PAIR_TABLE = 4  # Beyond this, pairs need more evidence than two likely columns.
_DISTINCT_PAIR_SHARE = 0.9  # A table of pairs lists few of them twice, but features may recur.


class Evidence(IntEnum):
    """How strongly a table shows a layout. A stronger kind overrules a weaker one."""

    NONE = 0
    HINT = 1  # This never decides, and only puts the layout into a question.
    CONTENT = 2  # The cells fit the layout.
    TITLES = 3  # The titles name it.
    FLAGS = 4  # The user's flags imply it.


class Layout(NamedTuple):
    """One way to read a table."""

    name: str  # As --format takes it.
    meaning: str  # As a question describes it.
    evidence: Callable[[Table, Request], Evidence]
    flags: Callable[[Table], str]  # This returns the flags that choose it.


def detect(table: Table, request: Request) -> str:
    """Return the name of the table's layout, or raise an error that lists the possible ones."""
    if table.doubtful_header and not request.target:
        raise _header_question(table)
    if request.format:
        return request.format

    evidence = {layout: layout.evidence(table, request) for layout in LAYOUTS}
    strongest = max(evidence.values())
    rivals = [layout for layout in LAYOUTS if _is_rival(evidence[layout], strongest)]
    if strongest > Evidence.HINT and len(rivals) == 1:
        return rivals[0].name
    if strongest <= Evidence.HINT and _MATRIX not in rivals and _has_numbers(table):
        rivals.append(_MATRIX)
    readings = "; ".join(f"{layout.meaning} ({layout.flags(table)})" for layout in rivals)
    raise ValueError(
        f"cannot tell what the columns {table.listing()} mean. Pass the flags of one reading: "
        f"{readings}"
    )


def _is_rival(evidence: Evidence, strongest: Evidence) -> bool:
    """Say whether a layout stays in question. It takes titles or flags to overrule a hint."""
    return evidence == strongest or (evidence == Evidence.HINT and strongest == Evidence.CONTENT)


def _header_question(table: Table) -> ValueError:
    cells = [table.sample(column)[0] for column in range(min(_SHOWN_CELLS, table.width))]
    message = (
        f"line {table.lines[0]} ({', '.join(map(repr, cells))}) could be titles or data; "
        "pass --header yes or --header no"
    )
    if not any(table.is_numeric(column) for column in range(table.width)):
        message += f", or for pairs {_spell_flags(['--item', '--target'], cells)}"
    return ValueError(message)


def _spell_flags(flags: list[str], titles: list[str]) -> str:
    """Pair each flag with a title, as they would be typed, for as long as there are both."""
    pairs = zip(flags, titles, strict=False)
    return " ".join(f"{flag} {shlex.quote(title)}" for flag, title in pairs)


# The columns that titles point to.


def degree_columns(table: Table) -> tuple[list[int], list[int]]:
    """Return the columns that may be latitudes, and those that may be longitudes."""
    latitudes = _coordinate_columns(table, LATITUDE, "latitude")
    longitudes = _coordinate_columns(table, LONGITUDE, "longitude")
    return latitudes, longitudes


def _coordinate_columns(table: Table, usual_titles: tuple[str, ...], kind: str) -> list[int]:
    exact = table.find(usual_titles)
    if exact is not None:
        return [exact]
    return [column for column in table.saying(kind) if table.is_numeric(column)]


def planar_columns(table: Table) -> list[int]:
    """Return the columns of x, y and any z, or nothing unless x and y have one column each."""
    xs = table.saying("x")
    ys = table.saying("y")
    if xs and ys:
        if len(xs) > 1 or len(ys) > 1:
            return []
        return xs + ys + table.saying("z")[:1]

    east = table.find(["east"])
    north = table.find(["north"])
    # Beside west or south, these are regions and not coordinates.
    regions = any(title.lower() in ("west", "south") for title in table.header)
    if east is None or north is None or regions:
        return []
    return [east, north]


def route_columns(table: Table) -> list[int]:
    """Return the origin, destination and any distance columns of a routing tool's table.

    Return nothing for any other table.
    """
    origin = _route_end(table, "origin")
    destination = _route_end(table, "destination")
    if origin is None or destination is None or origin == destination:
        return []
    return [origin, destination, *table.saying("distance")]


def _route_end(table: Table, kind: str) -> int | None:
    """Return the one column that names origins or destinations. Among several, it is the id."""
    found = [column for column in table.saying(kind) if not says(table.header[column], "distance")]
    if len(found) > 1:
        found = [column for column in found if says(table.header[column], "code")]
    return found[0] if len(found) == 1 else None


def is_item_target_distance(table: Table, request: Request) -> bool:
    """Say whether the table's columns are an item, a target and a distance, in that order."""
    if table.width != 3 or not says_distance(table.header[2]) or not table.is_numeric(2):
        return False
    if reserved_columns(table, request):  # Such as a cost, which may be the item's or the route's.
        return False
    first, second, _ = table.header
    only_second_serves = says(second, "server") and not says(first, "server")
    has_targets_first = says(first, "served") or only_second_serves
    return not has_targets_first


def edge_ends(table: Table) -> list[int]:
    """Return the two columns whose titles mark them as the ends of edges, or nothing."""
    for first_title, second_title in EDGE_ENDS:
        first = table.find([first_title])
        second = table.find([second_title])
        if first is not None and second is not None:
            return [first, second]
    if table.has_header and table.width in (2, 3):
        alike = stem(table.header[0]) == stem(table.header[1])  # Such as user1 and user2.
        if alike and _says_names(table.header[0]) and _starts_with_two_names(table):
            return [0, 1]
    # Routes without a distance are edges. With one, they are pairs.
    route = route_columns(table)
    return route if len(route) == 2 else []


# The evidence for each layout.


def _evidence_of_pairs(table: Table, request: Request) -> Evidence:
    if request.target:
        return Evidence.FLAGS
    if table.find(["target"]) is not None and (request.item or table.find(["item"]) is not None):
        if request.features:
            return Evidence.NONE  # Beside features, "target" is a class to predict.
        return Evidence.FLAGS if request.item else Evidence.TITLES
    if _has_route_distances(table) and not edge_ends(table):
        return Evidence.TITLES
    if not _starts_with_two_names(table):
        return Evidence.NONE
    if table.width != 3 or edge_ends(table):
        return Evidence.HINT
    if request.threshold is not None and says_similarity(table.header[2]):
        return Evidence.TITLES
    if is_item_target_distance(table, request) and not _may_be_network(table):
        return Evidence.TITLES
    return Evidence.HINT


def _evidence_of_edges(table: Table, request: Request) -> Evidence:
    ends = edge_ends(table)
    if ends:
        titles = [table.header[end].lower() for end in ends]
        if titles == ["u", "v"] and table.width > _WIDEST_PLAIN_PAIR_TABLE:
            return Evidence.HINT  # Among many columns, u and v may be features.
        return Evidence.TITLES
    if request.objective != "modular" and _is_bare_edge_list(table):
        return Evidence.CONTENT
    return Evidence.HINT if _starts_with_two_names(table) else Evidence.NONE


def _evidence_of_points(table: Table, request: Request) -> Evidence:
    if request.lat or request.lon:
        return Evidence.FLAGS
    if request.about_features:
        return Evidence.NONE
    if table.geometry is not None or all(degree_columns(table)):
        # Routes and edges may carry the coordinates of their ends, and then they come first.
        if _has_route_distances(table) or edge_ends(table):
            return Evidence.CONTENT
        return Evidence.TITLES

    axes = planar_columns(table)
    if axes:
        if request.about_distances or request.targets:
            return Evidence.TITLES
        # A matrix may have targets that are called x and y.
        binary = all(set(table.sample(axis)) <= {"0", "1"} for axis in axes)
        has_row_names = not table.header[0] and not is_code(table, 0)
        return Evidence.NONE if binary or has_row_names or request.objective else Evidence.HINT

    # Only one of the two coordinates has a known title.
    one_axis = table.width == 2 and bool(table.saying("x") or table.saying("y"))
    if (any(degree_columns(table)) or one_axis) and request.about_distances:
        return Evidence.HINT
    return Evidence.NONE


def _evidence_of_features(table: Table, request: Request) -> Evidence:
    # Each case is one step weaker where there is evidence of the same kind for another layout.
    if request.about_features:
        return Evidence.TITLES if request.target or request.lat else Evidence.FLAGS
    if not table.vectors or _evidence_of_pairs(table, request) > Evidence.HINT:
        return Evidence.NONE
    return Evidence.CONTENT if all(degree_columns(table)) or edge_ends(table) else Evidence.TITLES


def _evidence_of_matrix(table: Table, request: Request) -> Evidence:
    """Recognize a block of numbers. Its values decide later whether it holds features instead."""
    if table.width < 2 or not _has_numbers(table) or _starts_with_two_names(table):
        return Evidence.NONE
    if _evidence_of_edges(table, request) >= Evidence.CONTENT:
        return Evidence.NONE
    return Evidence.CONTENT


def _evidence_of_sets(table: Table, request: Request) -> Evidence:
    """Recognize sets that happen to be equally large, and so were read as a table."""
    if table.has_header or request.objective not in (None, "coverage") or request.allows_gaps:
        return Evidence.NONE
    if not _has_numbers(table):
        is_edge_list = _evidence_of_edges(table, request) >= Evidence.CONTENT
        return Evidence.NONE if is_edge_list else Evidence.HINT
    columns = range(table.width)
    if table.width == 2 or not all(_is_whole(table, column) for column in columns):
        return Evidence.NONE

    samples = [table.sample(column) for column in columns]
    rows = [[int(cell) for cell in row] for row in zip(*samples, strict=True)]
    rising = all(first < second for row in rows for first, second in pairwise(row))
    distinct = all(len(set(row)) == len(row) for row in rows)
    return Evidence.HINT if rising or (distinct and table.delimiter == " ") else Evidence.NONE


def _has_route_distances(table: Table) -> bool:
    return len(route_columns(table)) > 2


def _may_be_network(table: Table) -> bool:
    """Say whether paths could lead through the first two columns' names to unlisted pairs."""
    firsts, _ = table.distinct(0)
    seconds, _ = table.distinct(1)
    all_are_listed = len(table.lines) >= len(firsts) * len(seconds)
    return not all_are_listed and not set(firsts).isdisjoint(seconds)


def _has_numbers(table: Table) -> bool:
    return any(table.is_numeric(column) for column in range(min(table.width, _SEARCHED_COLUMNS)))


def _is_whole(table: Table, column: int) -> bool:
    return all(cell.isdecimal() for cell in table.sample(column))


def _is_text(table: Table, column: int) -> bool:
    return not table.is_numeric(column) and any(table.sample(column))


def _says_names(title: str) -> bool:
    """Say whether the title is that of a column of names, such as "store" or "id"."""
    return says(title, "role") or says(title, "code")


def _is_bare_edge_list(table: Table) -> bool:
    """Say whether the table is two untitled columns of nodes, as graph collections write them."""
    if table.width != 2 or table.has_header:
        return False
    if _is_whole(table, 0) and _is_whole(table, 1):
        return True
    fractions = table.is_numeric(1) and any("." in cell for cell in table.sample(1))
    return table.delimiter in (" ", "\t") and not fractions


def _starts_with_two_names(table: Table) -> bool:
    """Say whether the first two columns hold names, as in a table of pairs or of edges."""
    if not 2 <= table.width <= _WIDEST_PAIR_TABLE:
        return False
    first = table.sample(0)
    second = table.sample(1)
    first_is_text = _is_text(table, 0)
    second_is_text = _is_text(table, 1)
    first_repeats = len(set(first)) < len(first)
    if first_is_text and second_is_text:
        return table.width <= _WIDEST_PLAIN_PAIR_TABLE or first_repeats

    # Whole numbers can be names too, but they need more evidence.
    if not (first_is_text or _is_whole(table, 0)) or not (second_is_text or _is_whole(table, 1)):
        return False
    only_numbers = not first_is_text and not second_is_text
    varied = len({*first, *second}) > 2  # A matrix of 0 and 1 is not.
    if not table.has_header:
        return table.width == 3 and only_numbers and varied
    if table.width == 2 and only_numbers:
        return varied

    n_distinct_pairs = len(set(zip(first, second, strict=True)))
    if not first_repeats or n_distinct_pairs <= _DISTINCT_PAIR_SHARE * len(first):
        return False
    if first_is_text or (_says_names(table.header[0]) and _says_names(table.header[1])):
        return True
    return table.width == 3 and (varied or says(table.header[2], "distance"))


def _pair_flags(table: Table) -> str:
    example = _spell_flags(["--item", "--target", "--value"], table.header)
    return f"--item and --target, as in {example}"


_MATRIX = Layout(
    name="matrix",
    meaning="a matrix of items by targets",
    evidence=_evidence_of_matrix,
    flags=lambda _: "--format matrix",
)

# A question lists its readings in this order.
LAYOUTS = (
    Layout(
        name="pairs",
        meaning="pairs of an item and a target",
        evidence=_evidence_of_pairs,
        flags=_pair_flags,
    ),
    Layout(
        name="edges",
        meaning="the edges of a graph",
        evidence=_evidence_of_edges,
        flags=lambda _: "--format edges",
    ),
    Layout(
        name="points",
        meaning="places",
        evidence=_evidence_of_points,
        flags=lambda _: "--radius or --objective p-median, with --lat and --lon for degrees",
    ),
    Layout(
        name="features",
        meaning="feature vectors",
        evidence=_evidence_of_features,
        flags=lambda _: "--format features",
    ),
    _MATRIX,
    Layout(
        name="sets",
        meaning="one set a line",
        evidence=_evidence_of_sets,
        flags=lambda _: "--format sets",
    ),
)
