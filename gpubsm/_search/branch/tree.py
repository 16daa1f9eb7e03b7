"""The open nodes of a compiled branch and bound. Importing this loads Numba.

In each round, the threads search depth first below a fixed number of the best open nodes. Every
search starts from what was known before the round, so the answer is the same on any number of them.
"""

import heapq
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

from gpubsm._problem.state import Margin
from gpubsm._search.bound.stack_loops import FOUND, IN, WORK, Stack, start_counting
from gpubsm._support.threads import ThreadPool
from gpubsm._support.tolerances import TINY
from gpubsm._support.types import Array, Floats, Ints

Workspace = TypeVar("Workspace")

_NODES_PER_ROUND = 16
# The work below one of them. It is short at first, so that the nodes spread over the threads.
_FIRST_ROUND_WORK = 2e6
_SUBTREE_PART = 1 / 64  # Of the tree's work so far.
_MOST_SUBTREE_WORK = 2e7
_SUBTREE_OVERHEAD = 4e4

# After a fair trial, a tree has to close this part of its gap, and as much with each doubling.
_TRIAL_WORK = 6e8
_CLOSING_RATE = 0.2

_NODE_OVERHEAD_BYTES = 400
_NODES_PER_DEPTH = 64  # The depth of a stack is a small part of the nodes that memory allows.
_LEAST_DEPTH = 4
_MOST_DEPTH = 256


class Node(NamedTuple):
    """An open node, with the fields of a `Stack`'s row."""

    bound: float
    fixings: Array
    hints: Floats


class _Subtree(NamedTuple):
    """The outcome of one depth-first search."""

    open_nodes: list[Node]
    value: float
    found: Ints
    work: float


class Tree(ABC, Generic[Workspace]):
    """A subclass supplies the compiled search. The nodes' fixings are those of `items`."""

    def __init__(
        self,
        root: Node,
        *,
        items: Ints,
        value: float,
        margin: Margin,
        stop: Ints,
        thread_pool: ThreadPool,
        memory: int,
    ) -> None:
        self.items = items
        self.value = value  # It looks only for sets from this value's cutoff up.
        self.margin = margin
        self.stop = stop
        self.thread_pool = thread_pool
        self.work = 0.0
        self._first_bound = root.bound
        node_bytes = root.fixings.nbytes + root.hints.nbytes + _NODE_OVERHEAD_BYTES
        self._most_nodes = memory // 2 // node_bytes
        self.depth = min(max(self._most_nodes // _NODES_PER_DEPTH, _LEAST_DEPTH), _MOST_DEPTH)
        self._ages = itertools.count()  # They break ties between bounds.
        self._heap = [(-root.bound, next(self._ages), root)]
        self._overflow: list[Node] = []  # Worked off depth first while the heap is full.
        self._workspaces: dict[int, tuple[Stack, Workspace]] = {}  # By thread.

    @abstractmethod
    def new_workspace(self) -> tuple[Stack, Workspace]:
        """Return a thread's stack, and whatever else `explore` needs."""

    @abstractmethod
    def explore(self, stack: Stack, workspace: Workspace, work: float) -> int:
        """Search below the node at the stack's foot, and return how many nodes are left open."""

    @property
    def bound(self) -> float:
        """A bound on the sets that reach the cutoff, or minus infinity if there are none."""
        nodes = [*self._overflow, *(node for _, _, node in self._heap[:1])]
        bound = max((node.bound for node in nodes), default=-math.inf)
        return bound if bound >= self.margin.cutoff(self.value) else -math.inf

    def aim_above(self, value: float) -> None:
        """Take note of a set that was found elsewhere."""
        self.value = max(self.value, value)

    def rounds(self, work: float, insist: bool) -> Iterator[Ints | None]:
        """Grow for about this much work. After each round, yield any better set, or None."""
        first_work = self.work
        while self.work < first_work + work and self.bound > -math.inf:
            if not insist and not self.closes_fast_enough():
                return
            yield self._round()
            self.thread_pool.clock.check((self.work - first_work) / work)

    def closes_fast_enough(self) -> bool:
        """Say whether the gap has shrunk as much as a proof would need by now."""
        if self.work < _TRIAL_WORK:
            return True
        closed = (self._first_bound - self.bound) / max(self._first_bound - self.value, TINY)
        return closed > _CLOSING_RATE * (1 + math.log2(self.work / _TRIAL_WORK))

    def _round(self) -> Ints | None:
        starts = self._take_best_nodes()
        shared_out = _FIRST_ROUND_WORK / max(1, len(starts))
        work = min(_MOST_SUBTREE_WORK, max(shared_out, _SUBTREE_PART * self.work))
        # A search that a stop leaves undone gives its node back.
        subtrees = [
            _Subtree(open_nodes=[start], value=-math.inf, found=self.items, work=0.0)
            for start in starts
        ]

        def serve(thread: int, index: int) -> None:
            subtrees[index] = self._search_below(starts[index], thread, work)

        self.thread_pool.run_compiled(serve, len(starts), work, self.stop)
        better = None
        for subtree in subtrees:
            self.work += subtree.work + _SUBTREE_OVERHEAD
            if subtree.value > self.value:
                self.value = subtree.value
                better = subtree.found
            for node in subtree.open_nodes:
                if len(self._heap) < self._most_nodes:
                    heapq.heappush(self._heap, (-node.bound, next(self._ages), node))
                else:
                    self._overflow.append(node)
        return better

    def _take_best_nodes(self) -> list[Node]:
        cutoff = self.margin.cutoff(self.value)
        nodes: list[Node] = []
        while len(nodes) < _NODES_PER_ROUND and (self._heap or self._overflow):
            node = self._overflow.pop() if self._overflow else heapq.heappop(self._heap)[-1]
            if node.bound >= cutoff:
                nodes.append(node)
        return nodes

    def _search_below(self, start: Node, thread: int, work: float) -> _Subtree:
        if thread not in self._workspaces:
            self._workspaces[thread] = self.new_workspace()
        stack, workspace = self._workspaces[thread]
        stack.bounds[0] = start.bound
        stack.fixings[0] = start.fixings
        stack.hints[0] = start.hints
        start_counting(stack, cutoff=self.margin.cutoff(self.value), found=self.value)
        n_open = self.explore(stack, workspace, work)
        return _Subtree(
            open_nodes=[_copy_of_node(stack, at) for at in range(n_open)],
            value=float(stack.figures[FOUND]),
            found=self.items[stack.found == IN],
            work=stack.figures[WORK],
        )


def _copy_of_node(stack: Stack, at: int) -> Node:
    fixings = stack.fixings[at].copy()
    return Node(bound=float(stack.bounds[at]), fixings=fixings, hints=stack.hints[at].copy())
