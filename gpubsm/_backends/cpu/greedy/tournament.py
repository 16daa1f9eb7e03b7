"""Tournament trees of keys, one for each lane, interleaved so that one pass updates them all.

There is a leaf for each place, and every other node holds the highest key of its four children.
An evaluation changes one item's key in all lanes. In heaps that item would lie at a different
position in each lane, but here it has the same path to the root.
"""

from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.greedy.request import NO_KEY
from gpubsm._backends.cpu.intrinsics import from_index, helper, routine
from gpubsm._backends.cpu.native import aligned_empty
from gpubsm._backends.cpu.target import N_LANES
from gpubsm._support.types import Ints


class Tournament(NamedTuple):
    """The root is node 0. The children of node i are 4i + 1 to 4i + 4."""

    keys: Ints  # (nodes, lanes)
    first_leaf: int  # The node of place 0.


def new_tournament(n_places: int) -> Tournament:
    """Return a tree without candidates."""
    first_leaf = 1
    while 3 * first_leaf + 1 < n_places:  # That is how many leaves the lowest level can hold.
        first_leaf = 4 * first_leaf + 1
    n_nodes = first_leaf + n_places + 4  # The last leaf needs its siblings.
    keys = aligned_empty((n_nodes, N_LANES), np.dtype(np.int64))
    keys[:] = NO_KEY
    return Tournament(keys=keys, first_leaf=first_leaf)


@routine
def update_node(tree: Tournament, node: int) -> None:
    """Set a node's keys to the highest of its children's."""
    keys = from_index(tree.keys, node * N_LANES)
    children = from_index(tree.keys, (4 * node + 1) * N_LANES)
    for lane in range(N_LANES):
        left = max(children[lane], children[N_LANES + lane])
        right = max(children[2 * N_LANES + lane], children[3 * N_LANES + lane])
        keys[lane] = max(left, right)


@routine
def update_above(tree: Tournament, place: int) -> None:
    """Bring the tree up to date after one leaf has changed."""
    node = tree.first_leaf + place
    while node:
        node = (node - 1) // 4
        update_node(tree, node)


@helper
def update_all(tree: Tournament, n_places: int) -> None:
    """Bring the tree up to date after any of the leaves have changed."""
    last_leaf = tree.first_leaf + n_places - 1
    for node in range((last_leaf - 1) // 4, -1, -1):
        update_node(tree, node)


@helper
def winner(tree: Tournament, lane: int) -> int:
    """Return the lowest place that has the lane's highest key."""
    keys = from_index(tree.keys, lane)
    best_key = keys[0]
    node = 0
    while node < tree.first_leaf:
        node = 4 * node + 1
        while keys[node * N_LANES] != best_key:
            node += 1
    return node - tree.first_leaf
