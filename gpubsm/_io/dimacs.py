"""DIMACS and PACE files, whose line `p KIND NODES EDGES` says what follows."""

import re
from dataclasses import dataclass

import numpy as np

from gpubsm._io.grammar import GAP, REAL, WHOLE, first_misfit
from gpubsm._io.instances import Instance
from gpubsm._io.request import Request
from gpubsm._io.table import Table
from gpubsm._io.text import next_line_start
from gpubsm._matrices.ingest import pattern_of_pairs
from gpubsm._support.machine import require_memory
from gpubsm._support.types import Array, Floats, Ints

# The values of KIND that are read.
_UNDIRECTED = ("ds", "edge", "edges", "col", "td", "tdp", "tw", "tww", "cep", "vc")
_DIRECTED = "sp"  # Shortest paths.
_HITTING_SET = "hs"
_KINDS = (*_UNDIRECTED, _DIRECTED, _HITTING_SET)

_PROBLEM_LINE = re.compile(
    rb"^[ \t]*p[ \t]+(?P<kind>[a-z]\w*)(?P<counts>(?:[ \t]+\d+)+)[ \t]*$",
    re.IGNORECASE | re.MULTILINE,
)
_EDGE_LINE = re.compile(rb"^[ \t]*(?:[ea][ \t]+)?\d+[ \t]+\d+", re.MULTILINE)
_COMMENT = re.compile(rb"\n[ \t]*[cC#%].*")
_SEARCHED_BYTES = 1 << 18  # The comments above the problem line are far shorter.
_BYTES_PER_NODE = 300.0  # Each node's name is kept in lists and in a dictionary.


@dataclass
class Graph:
    """The edges of a graph whose nodes are numbered from 1."""

    n_nodes: int
    table: Table
    directed: bool


def problem_line(data: bytes, request: Request) -> re.Match[bytes] | None:
    """Return the problem line, or None if this is another kind of text."""
    found = _PROBLEM_LINE.search(data, 0, next_line_start(data, _SEARCHED_BYTES))
    if found is None:
        return None
    several_counts = len(found["counts"].split()) > 1
    known = found["kind"].decode().lower() in _KINDS
    if known and several_counts:
        return found

    # It may also be a row of a table, which starts with the names p and q.
    if not (known or several_counts) or request.header or request.format or request.target:
        return None
    above = _COMMENT.sub(b"", b"\n" + data[: found.start()])
    return None if above.strip() else found


def read_dimacs(data: bytes, problem: re.Match[bytes], request: Request) -> Graph | Instance:
    """Return the graph or the hitting set problem that follows this problem line."""
    kind = problem["kind"].decode().lower()
    counts = [int(count) for count in problem["counts"].split()]
    if kind not in _KINDS or len(counts) != 2:
        raise ValueError(
            f"{problem[0].decode().strip()!r} starts a DIMACS file of a kind that is not read; "
            f"the kinds are {', '.join(_KINDS)}, each with two counts. If it is a row of a table, "
            "pass --header no"
        )
    if request.format is not None and (request.format != "edges" or kind == _HITTING_SET):
        raise ValueError(f"this is a DIMACS or PACE file; leave --format {request.format} out")
    n_nodes, n_edges = counts
    require_memory(_BYTES_PER_NODE * n_nodes, f"naming {n_nodes:,} nodes", "check the p line")

    above = data[: problem.start()]
    if _EDGE_LINE.search(above):
        raise ValueError("edges come before the p line; move it above them")
    # Lines are blanked and not removed, so that errors have the right line numbers.
    below = _COMMENT.sub(b"\n", data[problem.end() :])
    body = b"\n" * above.count(b"\n") + below + b"\n"
    if kind == _HITTING_SET:
        return _hitting_set(body, n_nodes, n_edges, request)
    return _graph(body, kind, n_nodes, n_edges, request)


def _graph(body: bytes, kind: str, n_nodes: int, n_edges: int, request: Request) -> Graph:
    """Read lines of two nodes, each with a weight if the first line has one."""
    # Arcs, which go one way, start with `a`. Edges start with `e` or with nothing.
    directed = kind == _DIRECTED or b"a" in body
    letter = "a" if directed else "e"
    first_edge = re.search(rb"\d.*", body)
    weighted = first_edge is not None and len(first_edge[0].split()) > 2
    fields = [WHOLE, WHOLE, REAL] if weighted else [WHOLE, WHOLE]
    misfit = first_misfit(body, 0, f"(?:{letter}{GAP})?{GAP.join(fields)}", request.clock)
    if misfit:
        form = "u v w" if weighted else "u v"
        raise ValueError(
            f"line {misfit.line} is {misfit.text!r}, but only '{letter} {form}', '{form}' and "
            "comments are read here; correct it, or get a fresh copy if the file is truncated"
        )

    lines = _filled_lines(body)
    numbers = body.replace(f"{letter} ".encode(), b"").replace(f"{letter}\t".encode(), b"")
    entries = _numbers(numbers).reshape(len(lines), len(fields))
    _check_nodes(entries[:, :2].ravel(), lines.repeat(2), n_nodes)
    ends = entries[:, :2].astype(np.int64)
    if directed or not _lists_both_ways(ends, n_edges):
        _check_count(len(lines), n_edges, "edges")

    header = ["from", "to"]
    columns: list[Array] = [ends[:, 0], ends[:, 1]]
    if weighted:
        header.append("weight")
        columns.append(entries[:, 2])
    if directed and weighted:
        kept = _shortest_arcs(ends, entries[:, 2])
        columns = [column[kept] for column in columns]
        lines = lines[kept]
    table = Table(header=header, columns=columns, lines=lines.tolist(), has_header=False)
    return Graph(n_nodes=n_nodes, table=table, directed=directed)


def _hitting_set(body: bytes, n_nodes: int, n_sets: int, request: Request) -> Instance:
    """Read lines that each list the nodes of one set. A node covers the sets that hold it."""
    misfit = first_misfit(body, 0, f"{WHOLE}(?:{GAP}{WHOLE})*", request.clock)
    if misfit:
        raise ValueError(f"line {misfit.line} is {misfit.text!r}; list only the numbers of nodes")
    lines = _filled_lines(body)
    _check_count(len(lines), n_sets, "sets")
    lengths = [len(line.split()) for line in body.split(b"\n") if line.strip()]
    nodes = _numbers(body)
    _check_nodes(nodes, lines.repeat(lengths), n_nodes)
    sets = np.arange(n_sets).repeat(lengths)
    return Instance(
        kind="a PACE hitting set file, in which a node covers the sets that hold it",
        incidence=pattern_of_pairs(nodes.astype(np.int64) - 1, sets, (n_nodes, n_sets)),
        costs=None,
        names=(node_names(n_nodes), node_names(n_sets)),
    )


def node_names(count: int) -> list[str]:
    """Return the names "1", "2", ... of so many nodes."""
    return [str(node) for node in range(1, count + 1)]


def _numbers(text: bytes) -> Floats:
    # NumPy reads a text of only spaces as one number.
    return np.fromstring(text.strip(), sep=" ")


def _filled_lines(body: bytes) -> Ints:
    """Return the numbers of the lines that are not blank."""
    characters = np.frombuffer(body.translate(None, b" \t"), np.uint8)
    line_ends = np.flatnonzero(characters == ord("\n"))
    lengths = np.diff(line_ends, prepend=-1) - 1
    return np.flatnonzero(lengths > 0) + 1


def _check_nodes(nodes: Floats, lines: Ints, n_nodes: int) -> None:
    """Name the first node that is out of range. `lines` has the line of each of `nodes`."""
    outside = np.flatnonzero((nodes < 1) | (nodes > n_nodes))
    if len(outside):
        raise ValueError(
            f"line {lines[outside[0]]} has the node {nodes[outside[0]]:.0f}, but the p line allows "
            f"1 to {n_nodes}; number the nodes from 1, or correct the p line"
        )


def _check_count(found: int, promised: int, noun: str) -> None:
    if found != promised:
        raise ValueError(
            f"the p line promises {promised} {noun}, but {found} follow; get a fresh copy if the "
            "file is truncated, or correct the p line"
        )


def _lists_both_ways(ends: Ints, n_edges: int) -> bool:
    """Say whether each promised edge has a line in each direction, as in some colouring files."""
    if len(ends) != 2 * n_edges:
        return False
    return np.array_equal(np.unique(ends, axis=0), np.unique(ends[:, ::-1], axis=0))


def _shortest_arcs(ends: Ints, lengths: Floats) -> Ints:
    """Return the rows to keep. Road networks have parallel arcs, of which the shortest counts."""
    order = np.lexsort((lengths, ends[:, 1], ends[:, 0]))
    first_of_pair = np.diff(ends[order], axis=0, prepend=-1).any(axis=1)
    return np.sort(order[first_of_pair])
