"""Branch and bound on the Lagrangian bound of the reduced problem."""

import math

from gpubsm._search.bound.lagrangian import ReducedMethod
from gpubsm._search.branch.method import Branching, digits_of_sets

# A proof is tried where few items are free, or the gap is narrow and nodes are cheap.
FEW_FREE_ITEMS = 64
NARROW_GAP = 3  # In items.
_CHEAP_ENTRIES = 5e5
# With few items chosen, fixing one lowers the bound by much, so the tree has few nodes.
_FEW_CHOSEN = 12
_CHEAP_ENTRIES_IF_SHALLOW = 2e6

# A small problem gets a first try: a whole stage among few sets, and otherwise a glance.
_SMALL_ENTRIES = 1e5
_SHRUNK_PART = 0.3  # A larger one gets a glance if less than this part of its items is free.
FEW_SETS_DIGITS = 13
GLANCE_PART = 0.03


class LagrangianBranching(ReducedMethod, Branching):
    """Grows a `LagrangianTree` below the root, and a new one whenever the root changes."""

    @property
    def promising(self) -> bool:
        if self.bound.root.n_free < FEW_FREE_ITEMS:
            return True
        is_shallow = len(self.core.chosen) <= _FEW_CHOSEN
        most_entries = _CHEAP_ENTRIES_IF_SHALLOW if is_shallow else _CHEAP_ENTRIES
        is_cheap = self.core.reduction.n_entries < most_entries
        return is_cheap and self.bound.gap_in_items < NARROW_GAP

    @property
    def exhausted(self) -> bool:
        root = self.bound.root
        closed = root.closed or (root.tree is not None and root.tree.bound == -math.inf)
        return closed and root.is_complete and not len(self.core.shortfall.targets)

    def prove_if_small(self) -> None:
        core = self.core
        if not self.bound.has_run:
            return
        n_items = len(core.reduction.items)
        n_entries = core.reduction.n_entries
        is_small = n_entries < _SMALL_ENTRIES
        # The tree leaves out the items that the root has fixed.
        has_shrunk = n_entries < _CHEAP_ENTRIES and self.bound.root.n_free < _SHRUNK_PART * n_items
        if is_small and digits_of_sets(n_items, len(core.chosen)) < FEW_SETS_DIGITS:
            self.prove(self.stage_work, insist=True)
        elif is_small or has_shrunk:
            self.prove(GLANCE_PART * self.stage_work, insist=True)
            self.bound.root.tree = None  # With a better set, the root will fix more items.

    def prove(self, work: float, insist: bool) -> None:
        while not self.state.satisfied and self.bound.root.is_complete:
            if not insist and not self.promising:
                return
            spent, bound = self._grow(work, insist)
            if bound is None or not self.bound.correct_floors(bound):
                return
            work -= spent

    def _grow(self, work: float, insist: bool) -> tuple[float, float | None]:
        """Return the work spent, and the tree's bound if it stopped since the floors flatter."""
        from gpubsm._search.branch.lagrangian_tree import LagrangianTree

        core = self.core
        root = self.bound.root
        self.clock.begin("proof")
        if root.tree is None:
            root.tree = LagrangianTree(root, core.value, core.memory)
        tree: LagrangianTree = root.tree
        first_work = tree.work
        tree.aim_above(core.value)
        self.bound.report(tree.bound, tree.value)
        if self.state.satisfied:
            return 0.0, None
        for found in tree.rounds(work, insist):
            if found is not None:
                core.adopt(found)
            self.bound.report(tree.bound, tree.value)
            if self.state.satisfied:
                break
            if self.bound.floors_flatter(tree.bound):
                return tree.work - first_work, tree.bound
        return tree.work - first_work, None
