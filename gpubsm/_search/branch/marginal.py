"""Branch and bound on the marginal-gain bound, which any objective has."""

from typing import Protocol

import numpy as np

from gpubsm._search.branch.array_tree import ArrayTree
from gpubsm._search.branch.method import Branching, digits_of_sets
from gpubsm._search.stage import Search
from gpubsm._support.types import Ints

# A proof is tried on up to ten to this power of sets, and tried at once on the root of that.
_COMPILED_DIGITS = 20
_ARRAY_DIGITS = 12
_SMALL_PART = 0.5  # Of a stage's work, for that first try.
_ARRAY_PART = 1 / 3  # The array tree never gives up by itself, so it gets less counted work.
_LEAST_MEMORY = 1e6  # A compiled tree may take this much under any limit.
SECONDS_PER_BYTE = 4e-9  # Of building one on a slow machine, which cannot be stopped halfway.


class _Tree(Protocol):
    """What the compiled tree and the array tree have in common."""

    def prove(self, work: float, insist: bool) -> bool:
        """Go on, telling the state what is found and proven. Return True once no node is left."""


class MarginalBranching(Branching):
    """Grows the compiled `MarginalTree` if memory and time allow, and otherwise an `ArrayTree`."""

    @classmethod
    def supports(cls, search: Search) -> bool:
        return True

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.context = search.greedy_context()
        self.compiles = search.compiles
        self.most_digits = _COMPILED_DIGITS if self.compiles else _ARRAY_DIGITS
        self._tree: _Tree | None = None
        self._finished = False

    @property
    def promising(self) -> bool:
        return self._digits() < self.most_digits

    @property
    def exhausted(self) -> bool:
        if self.state.sound:
            return self._finished
        # There is no proof to wait for, only a time limit.
        return not (self.clock.limited and len(self.state.items))

    def prove_if_small(self) -> None:
        if self._tree is None and self._digits() < self.most_digits / 2:
            self.prove(_SMALL_PART * self.stage_work, insist=True)

    def prove(self, work: float, insist: bool) -> None:
        if self.state.satisfied or not self.state.sound or self._finished:
            return
        self.clock.begin("proof")
        if self._tree is None:
            self._tree = self._new_tree()
        if not insist and not self.compiles:
            work *= _ARRAY_PART
        self._finished = self._tree.prove(work, insist)

    def _alive(self) -> Ints:
        """Return the items that a better set can hold, and the best set's."""
        pool = self.context.priced_pool()
        return np.union1d(pool.items[pool.reduced_costs <= self.context.slack], self.state.items)

    def _digits(self) -> float:
        return digits_of_sets(len(self._alive()), len(self.state.items))

    def _new_tree(self) -> _Tree:
        items = self._alive()
        if not len(items):
            items = self.context.pool.items
        if self.compiles:
            from gpubsm._search.branch.marginal_tree import MarginalTree, bytes_needed

            memory = max(self.search.options.memory, _LEAST_MEMORY)
            size = bytes_needed(self.state, len(items))
            if size <= memory and size * SECONDS_PER_BYTE <= self.clock.remaining:
                self.search.tally.compiled = True
                return MarginalTree(self.state, items, self.search.options.memory)
        return ArrayTree(self.context, items)
