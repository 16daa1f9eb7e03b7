"""The default call on a column-wise objective: the order of its stages."""

import math

import numpy as np

from gpubsm._backends.protocol import FREE
from gpubsm._models.columns import ColumnModel
from gpubsm._problem import effort
from gpubsm._search.bound.node_loops import EXPLORE
from gpubsm._search.branch.lagrangian import LevelTree
from gpubsm._search.improve.swaps import Round, walk
from gpubsm._search.reduce.core import Core
from gpubsm._support.machine import thread_count
from gpubsm._support.types import NO_ITEMS


def is_cold(model: ColumnModel) -> bool:
    return EXPLORE[model.curve.adds].cold


class ColumnSearch:
    def __init__(self, core: Core) -> None:
        self.core, self.work, self.clock = (
            core,
            effort.search(core.sweep_work),
            core.thread_pool.clock,
        )
        self.work *= core.best.problem.effort
        self.tree: LevelTree | None = None
        self.packed = NO_ITEMS  # The best knapsack set of the last descent.
        self.sweeps = 0

    def run(self) -> None:
        """The counted effort."""
        core, work = self.core, self.work
        self.bound(effort.first_descent(work, core.reduction.record.n_targets))
        if core.reduction.rows.n_cells < effort.FEW_ENTRIES:
            part = effort.first_proof(len(core.reduction.items), len(core.chosen))
            self.prove(part * work, sure=True)
            self.tree = self.tree if part >= 1 else None  # A better set will fix more at the root.
        closed = 1.0
        for index, (length, scale, heat) in enumerate(effort.WALKS):
            gap, entries = self._gap(), core.reduction.rows.n_cells
            if core.satisfied or not effort.round_pays(index, gap, closed, entries):
                break
            better = self.improve(length * work, scale, heat, effort.CHAINS)
            if better or not core.root.settled or not core.root.fixes:
                self.bound(work * (max(length, 0.5) if self._gap() > effort.NEAR else 0.1))
            closed = 1 - self._gap() / gap
            if index == 0:
                self.prove(effort.SECOND_PROOF * work)
        self.prove(effort.LAST_PROOF * work)

    def go_on(self, index: int) -> bool:
        """One more round of improvement. True if it found a better set."""
        scale, heat = 2 ** (index % 3), effort.HEATS[index % len(effort.HEATS)]
        chains = thread_count() if self.clock.limited else effort.CHAINS
        better = self.improve(0.4 * (1 + index // 8) * self.work, scale, heat, chains)
        if (
            self.core.options.algorithm == "exact"
            and not self.core.root.fixes
            and not self.satisfied
        ):
            self.core.take_all()
        if (index.bit_count() == 1 or self.core.root.node.bound == math.inf) and self.tree is None:
            self.sweeps = min(self.sweeps, 2)
            self.bound(index * self.work / 4)
        return better

    def bound(self, work: float) -> None:
        """Descend at the root. A core's levels then bound all items, if that is worth a sweep."""
        core = self.core
        self._descend(work)
        root, reach = core.root, max(core.root.node.bound, core.value)
        lacking = core.best.net_bound - reach > 0.2 * (reach - core.net_value)
        affordable = self.sweeps < effort.sweeps(core.sweep_work, self.work)
        if not core.satisfied and not root.fixes and lacking and affordable:
            self.sweeps += 1
            core.widen(rough=core.cut is None and self.sweeps == 1)
            if core.root is not root:
                self._descend(work / 4)

    def _descend(self, work: float) -> None:
        core = self.core
        for _ in range(effort.MENDINGS):
            if not core.satisfied and not (root := core.root).closed:
                self.clock.begin("bound")
                steps = effort.root_steps(len(core.reduction.items))
                self.packed = core.reduction.items[
                    root.descend(core.value, work, steps, core.thread_pool)
                ]
                core.adopt(self.packed)
                core.prove(root.node.bound, core.value)
                self.clock.check()
            if not self._mended():
                return

    def improve(self, work: float, scale: int, heat: float, chains: int) -> bool:
        core = self.core
        if core.satisfied or not len(core.chosen):
            return False
        self.clock.begin("improvement")
        reduction, root, before = core.reduction, core.root, core.net_value
        starts = [reduction.places(core.chosen)] * chains
        if len(self.packed) and np.isin(self.packed, reduction.items).all():
            starts[-1], self.packed = reduction.places(self.packed), NO_ITEMS
        count = scale * effort.candidates(len(core.chosen), self._gap_in_items())
        candidates = np.union1d(root.promising(count), starts[0])
        gap = core.options.gap or 0.0
        goal = core.best.net_bound - gap * abs(core.best.net_bound)
        goal = min(goal, wanted.net_value) if (wanted := core.best.problem.goal) else goal
        work /= effort.walk_slowness(reduction.record.n_targets)
        plan = Round(candidates, self._price(), heat, work, goal)
        for places in walk(reduction, starts, plan, core.random, core.thread_pool):
            core.adopt(reduction.items[places])
        self.clock.check()
        if self._mended():
            self._descend(self.work / 8)
        return core.net_value > before

    def prove(self, work: float, sure: bool = False) -> None:
        """Branch and bound. Unless `sure`, it goes on only while a proof looks within reach."""
        core = self.core
        if core.satisfied or not core.root.fixes or not (sure or self.promising):
            return
        self.clock.begin("proof")
        if self.tree is None or self.tree.record.stop is not core.reduction.record.stop:
            self.tree = LevelTree(core.root, core.value, core.thread_pool, core.options.memory)
        tree, outlook = self.tree, effort.Outlook(self.tree.work, work, sure)
        tree.value = max(tree.value, core.value)
        core.prove(tree.bound, tree.value)
        while not core.satisfied and outlook.goes_on(
            tree.work, tree.first_bound, tree.bound, tree.value
        ):
            if (items := tree.grow()) is not None:
                core.adopt(items)
            core.prove(tree.bound, tree.value)
            self.clock.check((tree.work - outlook.start) / work)
            if self._mended(tree.bound):
                self.tree = None
                self._descend(self.work / 8)
                return self.prove(work + outlook.start - tree.work, sure)

    @property
    def satisfied(self) -> bool:
        return self.core.satisfied

    @property
    def promising(self) -> bool:
        core = self.core
        free = int((core.root.node.roles == FREE).sum())
        return effort.worth_a_tree(self._gap_in_items(), free, core.reduction.rows.n_cells)

    @property
    def exhausted(self) -> bool:
        """Only rounding stands between the answer and its bound."""
        core = self.core
        done = core.root.closed or (self.tree is not None and self.tree.bound == -math.inf)
        return done and core.root.fixes and not len(core.short)

    def _price(self) -> float:
        core = self.core
        reduction = core.reduction
        mean = (core.value - reduction.value(NO_ITEMS)) / max(1, reduction.record.budget_left)
        return max(core.root.price, 0.02 * mean, 1e-300)

    def _gap(self) -> float:
        core = self.core
        return max(core.best.net_bound - core.net_value, 1e-300) / max(abs(core.net_value), 1e-300)

    def _gap_in_items(self) -> float:
        core = self.core
        integer_costs = core.best.problem.integer_costs[core.chosen]
        worth = self._price() * max(1.0, float(integer_costs.mean()) if len(integer_costs) else 1.0)
        return max(0.0, core.root.node.bound - core.root.margin.cutoff(core.value)) / worth

    def _mended(self, bound: float | None = None) -> bool:
        """Lower the floors if they flatter the set by a fair part of the gap."""
        core = self.core
        gap = (
            min(core.root.node.bound if bound is None else bound, core.best.net_bound) - core.value
        )
        if (
            core.satisfied
            or not len(core.short)
            or core.loss < effort.tolerated_loss(gap, core.net_value, core.sweep_work)
        ):
            return False
        core.mend()
        self.tree = None
        return True
