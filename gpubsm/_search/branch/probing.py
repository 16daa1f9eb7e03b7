"""Find the pairs of items that no better set holds, by fixing each item in (Savelsbergh, 1994).

Importing this loads Numba.
"""

import math

import numpy as np

from gpubsm._models.column_sum import ColumnSum
from gpubsm._models.states import Workspace
from gpubsm._problem.context import Context
from gpubsm._problem.state import Margin
from gpubsm._search.bound.node_loops import Aim, NodeSolver, Steps
from gpubsm._search.bound.root import Root
from gpubsm._search.bound.stack_loops import FOUND, FREE, IN, OUT, start_counting
from gpubsm._search.reduce.reduction import Reduction
from gpubsm._search.reduce.sum_floors import SumFloors
from gpubsm._support.threads import ThreadPool
from gpubsm._support.tolerances import VALUE_TIE
from gpubsm._support.types import Ints, Mask

# Better sets that turn up must not raise the cutoff, so this margin lies far below any value.
_NO_MARGIN = Margin(unit=-math.inf, rate=-1e9)
_ROOT_WORK = 2e8
_ROOT_STEPS = 400
_STEPS = Steps(most=24, patience=4, first_size=1.0, least_size=0.0, period=8, most_fall=0.2)
_WORK_PER_ENTRY = 20.0  # Of one item's descent.


def partners(context: Context, objective: ColumnSum, items: Ints) -> Mask:
    """Mark, as (items, items), the pairs that a better set can hold, if it holds no other items."""
    state = context.state
    thread_pool = ThreadPool(context.clock)
    workspace = Workspace(context.problem.include)
    floors = SumFloors(objective, workspace, thread_pool, precise=True)
    floors.estimate(items, len(state.items))
    floors.hold(np.union1d(items, state.items))
    reduction = Reduction(floors, state)
    multipliers = reduction.first_multipliers(reduction.places(state.items))
    root = Root(reduction, multipliers, thread_pool, margin=_NO_MARGIN, is_complete=False)
    root.descend(state.net_value, _ROOT_WORK, _ROOT_STEPS)

    rounding = 2 * context.absolute_error + VALUE_TIE / 4 * abs(state.net_value)
    cutoff = state.net_cutoff - rounding
    aim = Aim(
        value=state.net_value, unit=_NO_MARGIN.unit, rate=_NO_MARGIN.rate, work=math.inf, fixes=True
    )
    places = reduction.places(items)
    hints = root.multipliers.as_hints(reduction.limits)
    solvers: dict[int, NodeSolver] = {}
    together = np.ones((len(items), len(items)), bool)

    def serve(thread: int, index: int) -> None:
        if thread not in solvers:
            solvers[thread] = NodeSolver(reduction.reduced, 2, context.clock)
        stack = solvers[thread].stack
        stack.bounds[0] = math.inf
        stack.hints[0] = hints
        stack.fixings[0] = FREE
        stack.fixings[0, places[index]] = IN
        start_counting(stack, cutoff=cutoff, found=-math.inf)
        n_open = solvers[thread].explore(_STEPS, aim)
        if n_open or stack.figures[FOUND] >= cutoff:
            together[index] = stack.fixings[0, places] != OUT
        else:
            together[index] = False

    work = _WORK_PER_ENTRY * reduction.n_entries
    thread_pool.run_compiled(serve, len(items), work, reduction.rows.stop)
    return together & together.T
