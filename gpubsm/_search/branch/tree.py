"""The open nodes of a branch and bound, and the rounds in which threads dive from them.

Every dive of a round starts from what was known before the round, so the answer is the same for
any number of threads.
"""

import heapq
import itertools
import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from gpubsm._backends.protocol import IN
from gpubsm._problem import effort
from gpubsm._problem.state import Margin
from gpubsm._search.bound.step_loops import CUTOFF, FOUND, WORK
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Floats, Ints


class Node(NamedTuple):
    bound: float
    roles: Array
    levels: Floats


class _Dive(NamedTuple):
    nodes: list[Node]
    value: float
    found: Ints
    work: float


class Tree(ABC):
    """A subclass supplies the compiled dive. `items` are what the nodes' roles speak of."""

    def __init__(
        self,
        root: Node,
        value: float,
        items: Ints,
        stop: Ints,
        margin: Margin,
        thread_pool: ThreadPool,
        memory: int,
    ) -> None:
        self.items, self.stop, self.margin, self.thread_pool = items, stop, margin, thread_pool
        self.most_nodes = memory // 2 // (root.roles.nbytes + root.levels.nbytes + 400)
        self.depth = min(max(self.most_nodes // 64, 4), 256)  # Of one dive.
        self.heap, self.order = [(-root.bound, 0, root)], itertools.count(1)
        self.overflow: list[Node] = []  # Worked off depth first while the heap is full.
        self.value, self.work, self.first_bound = value, 0.0, root.bound
        self.desks: dict[int, Any] = {}

    @abstractmethod
    def new_desk(self) -> Any:
        """A record with the stack and the slots of `levels.Desk`."""

    @abstractmethod
    def dive(self, desk: Any, work: float) -> int:
        """From the node at the stack's foot. Returns how many nodes it leaves open."""

    @property
    def bound(self) -> float:
        """On the sets that reach the cutoff, or minus infinity if there are none."""
        bounds = [node.bound for node in self.overflow] + [-top[0] for top in self.heap[:1]]
        bound = max(bounds, default=-math.inf)
        return bound if bound >= self.margin.cutoff(self.value) else -math.inf

    def grow(self) -> Ints | None:
        """One round. Returns a set that is worth more than `value` was, if it finds one."""
        cutoff, starts = self.margin.cutoff(self.value), list[Node]()
        while len(starts) < effort.DIVES and (self.heap or self.overflow):
            node = self.overflow.pop() if self.overflow else heapq.heappop(self.heap)[2]
            if node.bound >= cutoff:
                starts.append(node)
        work, dives = effort.dive(self.work, len(starts)), dict[int, _Dive]()

        def serve(thread: int, index: int) -> None:
            desk = self.desks[thread] = self.desks.get(thread) or self.new_desk()
            desk.bounds[0], desk.roles[0], desk.levels[0] = starts[index]
            desk.numbers[[WORK, CUTOFF, FOUND]] = 0.0, cutoff, self.value
            size = self.dive(desk, work)
            left = [
                Node(float(desk.bounds[at]), desk.roles[at].copy(), desk.levels[at].copy())
                for at in range(size)
            ]
            found = self.items[desk.found == IN]
            dives[index] = _Dive(left, float(desk.numbers[FOUND]), found, desk.numbers[WORK])

        self.thread_pool.run_compiled(serve, len(starts), work, self.stop)
        best = None
        for index, start in enumerate(starts):
            dive = dives.get(index) or _Dive([start], -math.inf, self.items, 0.0)
            self.work += dive.work + effort.DIVE_OVERHEAD
            if dive.value > self.value:
                self.value, best = dive.value, dive.found
            for node in dive.nodes:
                if len(self.heap) < self.most_nodes:
                    heapq.heappush(self.heap, (-node.bound, next(self.order), node))
                else:
                    self.overflow.append(node)
        return best
