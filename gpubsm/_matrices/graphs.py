"""Who covers whom in a graph."""

import sys
from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.ingest import is_sparse, pattern_matrix, pattern_of_pairs
from gpubsm._support.inputs import Labels, axis_labels, check_entries, on_device, to_host
from gpubsm._support.machine import require_memory
from gpubsm._support.types import Ints

_BYTES_PER_NODE = 64.0  # A solve keeps several numbers for each node, even one without an edge.


class _Graph(NamedTuple):
    """A directed graph whose nodes are numbered from 0."""

    arcs: Ints  # Each row is a node and one that it covers.
    n_nodes: int
    names: Labels


def closed_neighbourhoods(graph: Any) -> tuple[Any, Labels]:
    """Return the pattern in which each node covers itself and its neighbours.

    The nodes' names come with it, unless they are just the row positions.
    """
    networkx = sys.modules.get("networkx")
    if networkx is not None and isinstance(graph, networkx.Graph):
        arcs, n_nodes, names = _from_networkx(graph)
    elif _is_edge_list(graph):
        arcs, n_nodes, names = _from_edge_list(to_host(graph))
    else:
        arcs, n_nodes, names = _from_adjacency_matrix(graph)
    require_memory(
        _BYTES_PER_NODE * n_nodes, f"a graph of {n_nodes} nodes", "number the nodes from 0"
    )
    loops = np.arange(n_nodes)
    sources = np.concatenate([arcs[:, 0], loops])
    ends = np.concatenate([arcs[:, 1], loops])
    return pattern_of_pairs(sources, ends, (n_nodes, n_nodes)), names


def _is_edge_list(graph: Any) -> bool:
    if is_sparse(graph):
        return False
    shape = graph.shape if on_device(graph) else np.shape(graph)
    if shape[1:] != (2,):
        return False
    if shape[0] != 2:
        return True
    # Two edges or two nodes? It is a matrix if it looks like one.
    square = to_host(graph)
    if square.dtype.kind not in "iu":
        return _has_names(square)
    has_loops = square.trace() != 0
    symmetric = square[0, 1] == square[1, 0]
    return bool(square.max() > 1 and (has_loops or not symmetric))


def _has_names(edges: Any) -> bool:
    """Say whether the array holds strings or other objects, and not numbers."""
    return edges.dtype.kind in "OU"


def _from_networkx(graph: Any) -> _Graph:
    names = list(graph)
    number_of = {node: number for number, node in enumerate(names)}
    pairs = [(number_of[node], number_of[other]) for node in names for other in graph.adj[node]]
    arcs = np.array(pairs, np.int64).reshape(-1, 2)
    return _Graph(arcs=arcs, n_nodes=len(names), names=names)


def _from_edge_list(edges: Any) -> _Graph:
    """Read undirected edges between named or numbered nodes."""
    names: Labels = None
    if _has_names(edges):
        number_of: dict[Any, int] = {}
        numbers = [number_of.setdefault(node, len(number_of)) for node in edges.ravel().tolist()]
        edges = np.array(numbers, np.int64).reshape(-1, 2)
        n_nodes = len(number_of)
        names = list(number_of)
    else:
        check_entries(edges, "graph")
        if (edges % 1).any():
            raise ValueError("graph has fractional node numbers; pass whole numbers or names")
        n_nodes = int(edges.max()) + 1 if edges.size else 0
        edges = edges.astype(np.int64)
    both_ways = np.concatenate([edges, edges[:, ::-1]])
    return _Graph(arcs=both_ways, n_nodes=n_nodes, names=names)


def _from_adjacency_matrix(graph: Any) -> _Graph:
    matrix = pattern_matrix(graph, "graph").hosted()
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"graph has shape {matrix.shape}; pass (edges, 2) pairs or a square adjacency matrix"
        )
    names, columns = axis_labels(graph)
    if names is not None and columns is not None and list(names) != list(columns):
        raise ValueError("graph names its rows and columns differently; pass graph[graph.index]")
    return _Graph(arcs=matrix.pairs(), n_nodes=matrix.shape[0], names=names)
