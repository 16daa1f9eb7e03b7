"""A binary heap of places, with the highest key on top. Of equal keys, the lowest place wins.

The caller keeps the heap's size in a variable of its own, where it stays in a register.
"""

from typing import NamedTuple

from gpubsm._backends.cpu.intrinsics import helper
from gpubsm._support.types import Ints


class Heap(NamedTuple):
    """Pairs of a key and a place. The children of position i are 2i + 1 and 2i + 2."""

    keys: Ints
    places: Ints


@helper
def _comes_first(key: int, place: int, other_key: int, other_place: int) -> bool:
    # A hot loop, in which the outcome cannot be predicted: `|` and `&` have no branches.
    return (key > other_key) | ((key == other_key) & (place < other_place))


@helper
def sift_down(heap: Heap, size: int, at: int, source: int) -> None:
    """Take the pair at `source`, and put it at position `at` or as far below as it belongs."""
    keys = heap.keys
    places = heap.places
    key = keys[source]
    place = places[source]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size:
            # Adding the condition chooses the better child without a branch.
            child += _comes_first(keys[child + 1], places[child + 1], keys[child], places[child])
        if _comes_first(key, place, keys[child], places[child]):
            break
        keys[at] = keys[child]
        places[at] = places[child]
        at = child
    keys[at] = key
    places[at] = place


@helper
def push(heap: Heap, size: int, key: int, place: int) -> None:
    """Add a pair to a heap that held `size` of them."""
    keys = heap.keys
    places = heap.places
    at = size
    while at:
        parent = (at - 1) // 2
        if not _comes_first(key, place, keys[parent], places[parent]):
            break
        keys[at] = keys[parent]
        places[at] = places[parent]
        at = parent
    keys[at] = key
    places[at] = place
