"""Which items can be together in a better set: one node of the tree for each, with that item in."""

import math

import numpy as np

from gpubsm._backends.protocol import FREE, IN, OUT
from gpubsm._models.columns import ColumnModel
from gpubsm._problem import effort
from gpubsm._problem.context import Context
from gpubsm._problem.state import Margin
from gpubsm._search.bound.node_loops import EXPLORE, Plan
from gpubsm._search.bound.step_loops import CUTOFF, FOUND, WORK, new_desk
from gpubsm._search.branch.lagrangian import Root
from gpubsm._search.reduce.floors import Floors
from gpubsm._search.reduce.reduction import Reduction
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Ints, Mask

_FIXED = Margin(-math.inf, -1e9)  # Better sets that turn up must not raise the cutoff.


def partners(context: Context, items: Ints) -> Mask:
    """(items, items), given that a better set holds no other items."""
    best, thread_pool, model = context.best, ThreadPool(context.clock), context.best.model
    assert isinstance(model, ColumnModel)
    floors = Floors(model, model.matrix, context.problem.include, thread_pool, np.float64)
    floors.guess(items, effort.kept_part(len(items), len(floors.lowest), len(best.items)))
    floors.hold(np.union1d(items, best.items))
    reduction = Reduction(floors, context.problem)
    record, places = reduction.record, reduction.places(items)
    root = Root(reduction, reduction.start_levels(reduction.places(best.items)), 1.0, _FIXED, False)
    root.descend(best.net_value, 2e8, 400, thread_pool)
    cutoff = best.net_target - 2 * context.cuts.absolute_error - 1e-12 * abs(best.net_value)
    plan = Plan(
        steps=24, patience=4, pace=1.0, least_pace=0.0, period=8, reach=0.2, screens=0, resumes=0,
        fixes=1, branches=0, work=math.inf, aim=best.net_value, unit=_FIXED.unit, rate=_FIXED.rate,
    )  # fmt: skip
    explore, desks = EXPLORE[reduction.curved].load(thread_pool.clock), {}
    together = np.ones((len(items), len(items)), bool)

    def serve(thread: int, index: int) -> None:
        if thread not in desks:
            desks[thread] = new_desk(record, reduction.curved, 2)
        desk = desks[thread]
        desk.bounds[0], desk.roles[0], desk.levels[0] = math.inf, FREE, root.node.levels
        desk.roles[0, places[index]] = IN
        desk.numbers[[WORK, CUTOFF, FOUND]] = 0.0, cutoff, -math.inf
        still_open = explore(record, reduction.curve, desk, plan) or desk.numbers[FOUND] >= cutoff
        together[index] = (desk.roles[0, places] != OUT) & bool(still_open)

    thread_pool.run_compiled(serve, len(items), 20.0 * len(record.entries), record.stop)
    return together & together.T
