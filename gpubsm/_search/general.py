"""The default call for any objective, through its backend's states."""

from typing import Protocol

import numpy as np

from gpubsm._problem import effort
from gpubsm._problem.context import Context
from gpubsm._search.bound.array_descent import Descent
from gpubsm._search.bound.prefixes import bound_by_prefixes
from gpubsm._search.bound.relaxations import dual_of
from gpubsm._search.branch.array_tree import ArrayTree
from gpubsm._search.improve.repair import Improvement
from gpubsm._support.types import Ints


class _Tree(Protocol):
    def prove(self, work: float, sure: bool) -> bool: ...


class Bound:
    """The tightest bound that the objective has without branching. A run goes on from the last."""

    def __init__(self, context: Context) -> None:
        self.context, self.dual = context, dual_of(context.backend.model)
        self.descent: Descent | None = None

    def run(self, work: float) -> None:
        context = self.context
        if not context.satisfied:
            with context.clock.share(effort.BOUND_PART):
                context.clock.begin("bound")
                if self.dual:
                    self.descent = self.descent or Descent(context, self.dual)
                    self.descent.run(work)
                else:
                    bound_by_prefixes(context, fresh=not context.best.model.costly)
            context.clock.check()


class GeneralSearch:
    """If it `compiles`, its tree is the compiled one wherever that fits in memory."""

    def __init__(self, context: Context, compiles: bool) -> None:
        self.context, self.compiles, self.work = context, compiles, effort.stage(context.run_work)
        self.work *= context.problem.effort
        self.bound, self.improvement = Bound(context), Improvement(context)
        self.tree: _Tree | None = None
        self.finished = self.compiled = False

    @property
    def satisfied(self) -> bool:
        return self.context.satisfied

    @property
    def exhausted(self) -> bool:
        """Without a sound objective there is no proof to wait for, only a time limit."""
        context = self.context
        endless = context.clock.limited and len(context.best.items)
        return self.finished if context.sound else not endless

    @property
    def promising(self) -> bool:
        return self._digits() < effort.TREE_DIGITS[self.compiles]

    def run(self) -> None:
        """The counted effort. A costly objective gets only what the guarantee needs."""
        best, work = self.context.best, self.work
        if not best.model.costly and self._digits() < effort.TREE_DIGITS[self.compiles] / 2:
            self.prove(work / 2, sure=True)
        self.bound.run(work)
        if not best.model.costly:
            before = best.net_value
            self.improvement.run()
            if best.net_value > before:  # The bound's steps aim at the best value.
                self.bound.run(work / 4)
            if self.promising:
                self.prove(work * (effort.LAST_PROOF if self.compiles else 2), sure=False)

    def go_on(self, index: int) -> bool:
        best, before = self.context.best, self.context.best.net_value
        self.improvement.go_on()
        if index.bit_count() == 1 and not best.model.costly:
            self.bound.run(index * self.work / 4)
        return best.net_value > before

    def prove(self, work: float, sure: bool) -> None:
        if not self.satisfied and self.context.sound and not self.finished:
            self.context.clock.begin("proof")
            if not len(items := self._alive()):
                items = self.context.pool.items
            self.tree = self.tree or self._new_tree(items)
            self.finished = self.tree.prove(work, sure)

    def _alive(self) -> Ints:
        """The items that a better set can hold, and the best set's."""
        cuts = self.context.cuts
        pool = cuts.penalized()
        return np.union1d(pool.items[pool.reduced_costs <= cuts.slack], self.context.best.items)

    def _digits(self) -> float:
        return effort.digits(len(self._alive()), len(self.context.best.items))

    def _new_tree(self, items: Ints) -> _Tree:
        if self.compiles:
            from gpubsm._search.branch import marginal as parts

            if parts.bytes_needed(self.context, len(items)) <= max(
                self.context.options.memory, 1e6
            ):
                self.compiled = True
                return parts.MarginalTree(self.context, items)
        return ArrayTree(self.context, items)
