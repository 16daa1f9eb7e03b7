"""Set up and run the compiled annealing chains of `swap_loops.py`. Importing this loads Numba."""

import numpy as np

from gpubsm._search.bound.lagrangian import LagrangianBound
from gpubsm._search.improve.member_loops import best_set, new_members, new_service
from gpubsm._search.improve.method import Round
from gpubsm._search.improve.penalty_loops import new_penalties
from gpubsm._search.improve.swap_loops import ANNEAL, Chain, Schedule
from gpubsm._search.reduce.core import Core
from gpubsm._search.reduce.reduction import Reduction
from gpubsm._support.types import Ints

_COOLING = 0.04  # The last temperature, as a part of the first.
_UNEVEN_TEMPERATURE = 0.4  # Adding and dropping at a price stir the set too, so less is needed.
_STIFFNESS = 5.0  # The price's rise for overspending by the usual spread of the set's cost.
# A chain on a small problem ends after so many moves for each pair of a candidate and a member.
_MOVES_PER_PAIR = 200
_SPARE_MEMBERS = 4
_EXPLORED_FROM = 0.5  # By this progress, a chain has left its start behind.
_SEEDS = 2**62


def run_chains(
    core: Core,
    starts: list[Ints],
    *,
    candidates: Ints,
    bound: LagrangianBound,
    plan: Round,
    work: float,
) -> list[Ints]:
    """Return the best set of one chain from each start. All sets are places in the reduction."""
    reduction = core.reduction
    rows = reduction.rows
    anneal = ANNEAL[reduction.reduced.variant].load(core.thread_pool.clock)
    size = len(starts[0])
    start_costs = rows.integer_costs[starts[0]]
    typical_cost = max(1.0, float(start_costs.mean()))
    worth = bound.item_worth
    most_members = 2 * (rows.most_items + 1)  # A chain may spend twice the budget.
    uneven = bool((rows.integer_costs[candidates] != start_costs[0]).any())
    first_temperature = plan.temperature * worth
    if uneven:
        first_temperature *= _UNEVEN_TEMPERATURE
    schedule = Schedule(
        work=work,
        most_moves=_MOVES_PER_PAIR * len(candidates) * (size + _SPARE_MEMBERS),
        most_members=most_members,
        counted_from=_EXPLORED_FROM if plan.explores else 0.0,
        enough=core.state.enough,
        first_temperature=first_temperature,
        last_temperature=_COOLING * first_temperature,
        price=bound.price if uneven else 0.0,
        stiffness=_STIFFNESS / typical_cost / size**0.5,
    )
    n_links = _most_links(reduction, most_members)
    seeds = core.random.integers(_SEEDS, size=len(starts)).tolist()
    found = list(starts)
    limit_rows = reduction.reduced.limits
    multipliers = bound.root.multipliers.limits

    def serve(thread: int, index: int) -> None:
        members = new_members(rows.n_items, seeds[index])
        service = new_service(rows, reduction.targets, n_links)
        chain = Chain(
            start=starts[index],
            n_start=len(starts[index]),
            candidates=candidates,
            n_candidates=len(candidates),
            refunds=np.zeros(rows.n_items + 1),
        )
        penalties = None
        if reduction.limits and limit_rows:
            penalties = new_penalties(reduction.limits, limit_rows, multipliers, worth)
        anneal(
            rows, reduction.targets, reduction.curves, penalties, members, service, chain, schedule
        )
        found[index] = best_set(members)

    core.thread_pool.run_compiled(serve, len(starts), work, rows.stop)
    return found


def _most_links(reduction: Reduction, most_members: int) -> int:
    """Return the most entries that a chain's members can have."""
    return int(np.sort(np.diff(reduction.rows.best.offsets))[-most_members:].sum())
