"""Prove: the descent at the root of a reduction, and the tree below it."""

import math

import numpy as np

from gpubsm._backends.protocol import FREE, IN, OUT
from gpubsm._problem.state import Margin
from gpubsm._search.bound.node_loops import EXPLORE, Plan
from gpubsm._search.bound.step_loops import CUTOFF, FOUND, PACE, PRICE, WORK, Desk, new_desk
from gpubsm._search.branch.tree import Node, Tree
from gpubsm._search.reduce.reduction import Reduction
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Floats, Ints

_LEAST_PACE = 2e-3


class Root:
    """Unless it `fixes` items, its reduction may lack some that a better set needs."""

    def __init__(
        self, reduction: Reduction, levels: Floats, pace: float, margin: Margin, fixes: bool
    ) -> None:
        self.reduction, self.margin, self.fixes = reduction, margin, fixes
        self.desk = desk = new_desk(reduction.record, reduction.curved, 2)
        desk.bounds[0], desk.roles[0] = math.inf, FREE
        desk.levels[0], desk.numbers[PACE] = np.minimum(levels, reduction.record.tops), pace
        self.closed, self.work = False, 0.0

    @property
    def node(self) -> Node:
        bound = -math.inf if self.closed else float(self.desk.bounds[0])
        return Node(bound, self.desk.roles[0], self.desk.levels[0])

    @property
    def price(self) -> float:
        """What one more tick of budget is worth to the bound."""
        return float(self.desk.numbers[PRICE])

    @property
    def settled(self) -> bool:
        return bool(self.closed or self.desk.numbers[PACE] < _LEAST_PACE)

    def promising(self, count: int) -> Ints:
        """The items that cost the bound least, of those that are not ruled out."""
        desk = self.desk
        places = np.flatnonzero(desk.roles[0] != OUT)
        densities = np.where(desk.roles[0] == IN, np.inf, desk.gains * desk.rates)[places]
        return places[np.argsort(-densities, kind="stable")[:count]]

    def descend(self, value: float, work: float, steps: int, thread_pool: ThreadPool) -> Ints:
        """Go on towards a set's value. Returns the best knapsack set that it met."""
        desk, record = self.desk, self.reduction.record
        explore = EXPLORE[self.reduction.curved].load(thread_pool.clock)
        pace = 32 * _LEAST_PACE if self.settled else desk.numbers[PACE]
        patience = min(25 if len(record.entries) < 5e5 else 12, 4 + steps // 12)
        desk.numbers[[WORK, CUTOFF, FOUND]] = 0.0, self.margin.cutoff(value), -math.inf
        plan = Plan(
            steps=steps, patience=patience, pace=pace, least_pace=_LEAST_PACE, period=8,
            reach=self.reduction.reach, screens=1, resumes=self.work > 0 and not self.settled,
            fixes=self.fixes, branches=0, work=work, aim=value, unit=self.margin.unit,
            rate=self.margin.rate,
        )  # fmt: skip

        def serve(*_: int) -> None:
            self.closed = not explore(record, self.reduction.curve, desk, plan)

        likely = min(work, 2.0 * steps * (len(record.entries) + 20 * record.n_items))
        thread_pool.run_compiled(serve, 1, likely, record.stop, lambda: desk.numbers[WORK] / work)
        self.work += desk.numbers[WORK]
        return np.flatnonzero(desk.found == IN)


class LevelTree(Tree):
    def __init__(self, root: Root, value: float, thread_pool: ThreadPool, memory: int) -> None:
        reduction, node = root.reduction, root.node
        places = np.flatnonzero(node.roles != OUT)
        self.record, self.curve = reduction.only(places), reduction.curve
        self.explore = EXPLORE[reduction.curved].load(thread_pool.clock)
        start = Node(node.bound, node.roles[places], node.levels.copy())
        super().__init__(
            start,
            value,
            reduction.items[places],
            self.record.stop,
            root.margin,
            thread_pool,
            memory,
        )

    def new_desk(self) -> Desk:
        return new_desk(self.record, self.curve is not None, self.depth)

    def dive(self, desk: Desk, work: float) -> int:
        plan = Plan(
            steps=10, patience=4, pace=1.4, least_pace=0.0, period=16, reach=0.2, screens=0,
            resumes=0, fixes=1, branches=1, work=work, aim=self.value, unit=self.margin.unit,
            rate=self.margin.rate,
        )  # fmt: skip
        return int(self.explore(self.record, self.curve, desk, plan))
