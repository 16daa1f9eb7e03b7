"""Who covers whom in a graph."""

import sys
from typing import Any

import numpy as np

from gpubsm._matrices.ingest import is_sparse, pattern_matrix, pattern_of_pairs
from gpubsm._matrices.layouts import Sparse
from gpubsm._support.inputs import Labels, axis_labels, check_entries, on_device, to_host
from gpubsm._support.machine import require_memory


def closed_neighbourhoods(graph: Any) -> tuple[Any, Labels]:
    """The incidence matrix, and the nodes' names when they are not row positions."""
    networkx = sys.modules.get("networkx")
    nodes: Labels = None
    if networkx is not None and isinstance(graph, networkx.Graph):
        nodes = list(graph)
        place = {node: position for position, node in enumerate(nodes)}
        pairs = [(place[node], place[other]) for node in nodes for other in graph.adj[node]]
        edges, n_nodes = np.array(pairs, np.int64).reshape(-1, 2), len(nodes)
    elif _is_edge_list(graph):
        edges, n_nodes, nodes = _numbered(to_host(graph))
        edges = np.concatenate([edges, edges[:, ::-1]])
    else:
        edges, n_nodes = _adjacent(graph)
        nodes, columns = axis_labels(graph)
        if nodes is not None and columns is not None and list(nodes) != list(columns):
            raise ValueError(
                "graph names its rows and columns differently; pass graph[graph.index]"
            )
    require_memory(64.0 * n_nodes, f"a graph of {n_nodes} nodes", "number the nodes from 0")
    loops = np.arange(n_nodes)
    sources, ends = np.concatenate([edges[:, 0], loops]), np.concatenate([edges[:, 1], loops])
    return pattern_of_pairs(sources, ends, (n_nodes, n_nodes)), nodes


def _is_edge_list(graph: Any) -> bool:
    shape = None if is_sparse(graph) else graph.shape if on_device(graph) else np.shape(graph)
    if shape is None or shape[1:] != (2,):
        return False
    if shape[0] != 2:
        return True
    # Two edges or two nodes? It is a matrix if it looks like one.
    square = to_host(graph)
    if square.dtype.kind not in "iu":
        return square.dtype.kind in "OU"
    return bool(square.max() > 1 and (square.trace() or square[0, 1] != square[1, 0]))


def _numbered(edges: Any) -> tuple[Any, int, Labels]:
    if edges.dtype.kind in "OU":
        place: dict[Any, int] = {}
        numbers = [place.setdefault(node, len(place)) for node in edges.ravel().tolist()]
        return np.array(numbers, np.int64).reshape(-1, 2), len(place), list(place)
    check_entries(edges, "graph")
    if (edges % 1).any():
        raise ValueError("graph has fractional node numbers; pass whole numbers or names")
    return edges.astype(np.int64), int(edges.max()) + 1 if edges.size else 0, None


def _adjacent(graph: Any) -> tuple[Any, int]:
    matrix = pattern_matrix(graph, "graph").hosted()
    n_nodes = matrix.shape[0]
    if matrix.shape != (n_nodes, n_nodes):
        raise ValueError(
            f"graph has shape {matrix.shape}; pass (edges, 2) pairs or a square adjacency matrix"
        )
    if isinstance(matrix, Sparse):
        block = matrix.block(np.arange(n_nodes))
        return np.column_stack([block.rows, block.targets]), n_nodes
    return np.argwhere(matrix.entries), n_nodes
