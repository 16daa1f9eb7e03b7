"""The compiled tree below the root of a reduced problem. Importing this loads Numba."""

import numpy as np

from gpubsm._search.bound.node_loops import Aim, NodeSolver, Steps
from gpubsm._search.bound.root import Root
from gpubsm._search.bound.stack_loops import OUT, Stack
from gpubsm._search.branch.tree import Node, Tree

# A child starts from its parent's multipliers, so a few long steps are enough.
_STEPS = Steps(most=10, patience=4, first_size=1.4, least_size=0.0, period=16, most_fall=0.2)


class LagrangianTree(Tree[NodeSolver]):
    """It leaves out the items that the root has fixed out."""

    def __init__(self, root: Root, value: float, memory: int) -> None:
        reduction = root.reduction
        places = np.flatnonzero(root.fixings != OUT)
        self.reduced, limits = reduction.on_fewer_items(places)
        hints = root.multipliers.as_hints(limits)
        super().__init__(
            Node(bound=root.bound, fixings=root.fixings[places], hints=hints),
            items=reduction.items[places],
            value=value,
            margin=root.margin,
            stop=self.reduced.rows.stop,
            thread_pool=root.thread_pool,
            memory=memory,
        )

    def new_workspace(self) -> tuple[Stack, NodeSolver]:
        solver = NodeSolver(self.reduced, self.depth, self.thread_pool.clock)
        return solver.stack, solver

    def explore(self, stack: Stack, workspace: NodeSolver, work: float) -> int:
        aim = Aim(
            value=self.value,
            unit=self.margin.unit,
            rate=self.margin.rate,
            work=work,
            fixes=True,
            branches=True,
        )
        return workspace.explore(_STEPS, aim)
