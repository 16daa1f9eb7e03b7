"""One thread's working memory for a run of greedy. Compiled code allocates nothing itself."""

from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.greedy.heap import Heap
from gpubsm._backends.cpu.greedy.request import GreedyRequest
from gpubsm._backends.cpu.intrinsics import helper
from gpubsm._backends.cpu.native import aligned_copy
from gpubsm._backends.cpu.records import Bytes, Links
from gpubsm._support.types import Floats, Ints

N_BUCKETS = 2048  # They cover a factor of 2^32 in density. The last one takes all the rest.
NEVER = -1  # The step at which a gain that is not known yet was evaluated.
SCRATCH_BYTES_PER_ITEM = 64  # Seven arrays of eight bytes an item, and two of four.


class Pending(NamedTuple):
    """The rows of the next evaluation. The loop writes the first two, and `evaluate` the rest."""

    places: Ints
    items: Ints
    gains: Floats
    term_gains: Floats  # Those of one term, before its factor.


class PlaceLists(NamedTuple):
    """Linked lists of places, each of which ends with NONE. A place is in at most one of them."""

    heads: Links  # For each list, its first place.
    links: Links  # For each place, the next one in its list.


class History(NamedTuple):
    """What a run had before each of its steps, and at its end. Greedy+ looks back at this."""

    values: Floats
    budgets_left: Ints
    slacks: Floats


class Scratch(NamedTuple):
    """The working memory of a thread that does runs. Its helper threads share it."""

    state: Bytes
    pending: Pending
    bounds: Floats  # For each place. It is 0 for an item that is picked or barred.
    evaluated_at: Links  # For each place, the step at which its bound was computed.
    buckets: PlaceLists
    heap: Heap
    history: History
    by_last_step: PlaceLists  # For Greedy+: the items by the last step at which they fitted.


def new_history(shape: int | tuple[int, int]) -> History:
    return History(
        values=np.empty(shape), budgets_left=np.empty(shape, np.int64), slacks=np.empty(shape)
    )


def new_scratch(request: GreedyRequest) -> Scratch:
    size = request.pool.size
    most_steps = request.runs.most_steps
    links = np.empty(size, np.int32)  # Greedy+ starts when the buckets are no longer needed.
    return Scratch(
        state=aligned_copy(request.starts.state)[0],
        pending=Pending(
            places=np.empty(size, np.int64),
            items=np.empty(size, np.int64),
            gains=np.empty(size),
            term_gains=np.empty(size),
        ),
        bounds=np.empty(size),
        evaluated_at=np.empty(size, np.int32),
        buckets=PlaceLists(heads=np.empty(N_BUCKETS, np.int32), links=links),
        heap=Heap(keys=np.empty(size, np.int64), places=np.empty(size, np.int64)),
        history=new_history(most_steps + 1),
        by_last_step=PlaceLists(heads=np.empty(most_steps, np.int32), links=links),
    )


@helper
def prepend(lists: PlaceLists, index: int, place: int) -> None:
    """Put a place at the front of the list with this index."""
    lists.links[place] = lists.heads[index]
    lists.heads[index] = place


@helper
def write_history(history: History, at: int, value: float, budget_left: int, slack: float) -> None:
    history.values[at] = value
    history.budgets_left[at] = budget_left
    history.slacks[at] = slack
