"""Search: set up and run the swap searches of `swaps.py`."""

from typing import NamedTuple

import numpy as np

from gpubsm._problem import effort
from gpubsm._search.improve.swap_loops import SEARCH, Schedule, best_of, new_walk
from gpubsm._search.reduce.reduction import Reduction
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Ints

_COOLING = 0.04  # The last temperature, as a part of the first.
_UNEVEN_HEAT = 0.4  # Adding and dropping at a price stir the set too, so less heat is needed.
_STIFFNESS = 5.0


class Round(NamedTuple):
    candidates: Ints
    price: float  # Of a tick.
    heat: float  # The first temperature, as a part of what an item's cost is worth.
    work: float
    goal: float


def walk(
    reduction: Reduction,
    starts: list[Ints],
    plan: Round,
    random: np.random.Generator,
    thread_pool: ThreadPool,
) -> list[Ints]:
    """The best set of one walk from each start."""
    record, search = reduction.record, SEARCH[reduction.curved].load(thread_pool.clock)
    integer_costs, lengths = record.integer_costs[plan.candidates], np.diff(record.offsets)
    typical = max(1.0, float(record.integer_costs[starts[0]].mean()))
    worth, uneven = (
        plan.price * typical,
        bool((integer_costs != record.integer_costs[starts[0][0]]).any()),
    )
    hot = plan.heat * worth * (_UNEVEN_HEAT if uneven else 1)
    stiffness = _STIFFNESS / typical / len(starts[0]) ** 0.5
    # A walk may spend up to twice the budget.
    n_links = 0 if reduction.curved else int(np.sort(lengths)[-2 * record.most_items - 2 :].sum())
    moves = effort.MOVES_PER_PAIR * len(plan.candidates) * (len(starts[0]) + 4)
    seeds, found = random.integers(2**62, size=len(starts)).tolist(), list(starts)

    def serve(_: int, index: int) -> None:
        desk, start = new_walk(record, n_links, seeds[index]), starts[index]
        schedule = Schedule(
            start, len(start), plan.candidates, len(plan.candidates), plan.work, moves,
            hot, hot * _COOLING, plan.price * uneven, stiffness,
            plan.goal,
        )  # fmt: skip
        search(record, reduction.curve, desk, schedule)
        found[index] = best_of(desk)

    thread_pool.run_compiled(serve, len(starts), plan.work, record.stop)
    return found
