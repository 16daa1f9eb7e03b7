"""Turn what a file holds into `Data`, by handing it to the reader of its layout."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpubsm._io.data import Axis, Data
from gpubsm._io.detection import detect
from gpubsm._io.dimacs import Graph
from gpubsm._io.files import Content, Unnamed
from gpubsm._io.grids import array_layout, like_distances, read_grid
from gpubsm._io.instances import Instance
from gpubsm._io.lists import Network
from gpubsm._io.pairs import read_counted_edges, read_edges, read_graph, read_pairs
from gpubsm._io.points import read_points
from gpubsm._io.request import Request
from gpubsm._io.table import Table, numbered_header
from gpubsm._io.triangles import from_triangle
from gpubsm._matrices.ingest import is_sparse

# The reader of each layout that a table can have.
_READERS: dict[str, Callable[[Table, Request], Data]] = {
    "pairs": read_pairs,
    "matrix": read_grid,
    "points": read_points,
    "features": read_grid,
    "edges": read_edges,
}
_TEXT_FORMATS = ("sets", "orlib", "bmcp", "pmed")  # `files` reads these without making a table.
FORMATS = (*_READERS, *_TEXT_FORMATS)

_WIDEST_LIST = 8  # An array with more columns is a matrix, and no list of pairs or edges.
_WIDEST_EDGE = 3  # A square array that is no wider could be a list of two nodes and a length.


def interpret(content: Content, request: Request) -> Data:
    """Return the items, the targets and their numbers in what `open_file` returned."""
    if isinstance(content, Instance):
        return _from_instance(content, request)
    if isinstance(content, Network):
        return read_counted_edges(content, request)
    if isinstance(content, Graph):
        return read_graph(content, request)
    if request.format in _TEXT_FORMATS:
        raise ValueError(f"--format {request.format} is for text files; leave it out")
    if isinstance(content, Unnamed):
        return _from_array(content, request)
    return _from_table(content, request)


def _from_instance(instance: Instance, request: Request) -> Data:
    if request.symmetric:
        raise ValueError(
            f"--symmetric does not apply to {instance.kind}; drop it, or pass --format matrix"
        )
    n_items, n_targets = instance.incidence.shape
    item_names, target_names = instance.names
    return Data(
        layout="matrix",
        array=instance.incidence,
        items=Axis(size=n_items, names=item_names),
        targets=Axis(size=n_targets, names=target_names),
        description=instance.kind,
        has_values=False,
    )


def _from_table(table: Table, request: Request) -> Data:
    try:
        read = _READERS[detect(table, request)]
        data = read(table, request)
    except ValueError as error:
        # The real fault may be that the data is on another sheet.
        message = str(error)
        for note in table.notes:
            if "--sheet" in note:
                message += f". This is {note}"
        raise ValueError(message) from None
    data.table = table
    data.notes = table.notes
    return data


def _from_array(content: Unnamed, request: Request) -> Data:
    """Read an array as a matrix or as features, or with --format as edges or pairs."""
    from scipy.sparse import coo_array

    array = content.array
    if array.ndim == 1 and request.objective == "modular":
        array = array[:, None]
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise ValueError(
            f"the array has shape {array.shape} and type {array.dtype}; save a 2-D array of numbers"
        )
    n_rows, n_columns = array.shape
    items = Axis(size=n_rows)

    if request.format == "edges" and _is_adjacency_matrix(array):
        return Data(
            layout="edges",
            array=coo_array(array),
            items=items,
            targets=items,
            description="an adjacency matrix",
            notes=content.notes,
            has_values=request.allows_gaps,
            directed=request.symmetric == "no",
        )
    if request.format in ("pairs", "edges"):
        return _from_table(_as_table(array, request), request)
    if array_layout(array, request) == "features":
        return Data(
            layout="features",
            array=array,
            items=items,
            targets=items,
            description=f"rows of {n_columns} features",
            notes=content.notes,
        )
    if request.format is None and n_rows != n_columns and not request.about_distances:
        content.notes.append("if the rows are embeddings, pass --format features")
    data = Data(
        layout="matrix",
        array=array,
        items=items,
        targets=Axis(size=n_columns),
        description="a matrix of items by targets",
        notes=content.notes,
        like_distances=like_distances(array),
    )
    mirrored = from_triangle(data, request)
    return data if mirrored is None else mirrored


def _is_adjacency_matrix(array: Any) -> bool:
    n_rows, n_columns = array.shape
    return n_rows == n_columns and (is_sparse(array) or n_columns > _WIDEST_EDGE)


def _as_table(array: Any, request: Request) -> Table:
    """Return an array that lists pairs or edges as a table without a header."""
    n_rows, n_columns = array.shape
    if n_columns > _WIDEST_LIST or is_sparse(array):
        raise ValueError(
            f"a matrix of shape {array.shape} is no list of {request.format}; leave --format out"
        )
    return Table(
        header=numbered_header(n_columns),
        columns=list(np.asarray(array).T),
        lines=range(1, n_rows + 1),
        has_header=False,
    )
