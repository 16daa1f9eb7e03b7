"""Set up and run the compiled chains of `weighting_loops.py`. Importing this loads Numba."""

from typing import NamedTuple

import numpy as np

from gpubsm._models.knapsack import largest
from gpubsm._models.limits import Limits
from gpubsm._search.cover.covering import Covering
from gpubsm._search.cover.plans import Plan
from gpubsm._search.cover.program_loops import lines_of, program_of
from gpubsm._search.cover.weighting_loops import (
    N_FIGURES,
    SHORTFALL,
    WALK,
    Columns,
    Roster,
    Rules,
    Task,
    Walk,
)
from gpubsm._search.improve.member_loops import best_set, new_members
from gpubsm._support.threads import ThreadPool
from gpubsm._support.tolerances import COVERING_RANGE
from gpubsm._support.types import NO_ITEMS, Floats, Ints, Mask

_LEAST_CORE = 300
_ITEMS_FOR_EACH_TARGET = 2  # A core has each target's best items, whatever their rank among all.
_MOVES_PER_PAIR = 2  # A chain on a small core ends after so many moves for each pair of its items.
# A chain visits the targets at random, which is slower once they outgrow the cache.
_TARGETS_IN_CACHE = 3e4
_MOST_SLOWDOWN = 3.0
_LEAST_PAYMENT_PART = 0.1  # Of an item's cost at the mean price, whatever the needs pay it back.
_SEEDS = 2**62


class Prices(NamedTuple):
    """What guides a chain, from a Lagrangian bound. All are in the same units."""

    multipliers: Floats  # Where the penalties start.
    scales: Floats  # A size for each penalty, which is above 0 even where its multiplier is not.
    ceilings: Floats  # No penalty is higher.
    payments: Floats  # For each item: the price of its cost, and what the limits charge for it.


class Aim(NamedTuple):
    """The fields of a `Task` that say which sets count."""

    budget: float
    spare: float
    lowers_budget: bool
    least_fall: float
    enough: float


def run_chains(
    covering: Covering,
    start: Ints,
    *,
    limits: Limits | None,
    prices: Prices,
    aim: Aim,
    plan: Plan,
    work: float,
    n_chains: int,
    random: np.random.Generator,
    thread_pool: ThreadPool,
) -> list[Ints]:
    """Return the best set of each chain that found one.

    All sets are places in the covering, and the limits are on all the problem's items.
    """
    walk_chain = WALK.load(thread_pool.clock)
    is_member = np.zeros(covering.n_items, bool)
    is_member[start] = True
    reduced_costs = prices.payments - covering.matrix @ prices.multipliers
    is_free, is_fixed = _core(covering, is_member, reduced_costs, plan.breadth, random)
    fixed = np.flatnonzero(is_fixed)
    core = covering.given(fixed, np.flatnonzero(is_free))
    if not core.n_items:
        return []
    places = covering.places(core.items)
    targets = np.flatnonzero(np.isin(covering.targets, core.targets))
    fixed_cost = covering.cost(fixed)

    program = program_of(core)
    penalties, increments, ceilings = _penalties(covering, prices, plan)
    columns = Columns(
        by_target=lines_of(core.by_target),
        largest=core.by_target.max(axis=1).toarray().ravel(),
        is_pattern=core.is_pattern,
        increments=increments[targets],
        ceilings=ceilings[targets],
    )
    slowdown = min(max(1.0, core.n_targets / _TARGETS_IN_CACHE), _MOST_SLOWDOWN)
    core_start = np.flatnonzero(is_member[places])
    task = Task(
        start=core_start,
        n_start=len(core_start),
        budget=aim.budget - fixed_cost,
        spare=aim.spare,
        lowers_budget=aim.lowers_budget,
        least_fall=aim.least_fall,
        enough=aim.enough - fixed_cost if aim.lowers_budget else aim.enough,
        work=work / slowdown,
        most_moves=_MOVES_PER_PAIR * core.n_items**2,
        n_tried=plan.n_tried,
        tenure=plan.tenure,
    )
    rules = _rules_among(limits, core.items)
    rooms = limits.rooms_after(covering.items[fixed]) if limits else NO_ITEMS
    payments = prices.payments[places]
    seeds = random.integers(_SEEDS, size=n_chains).tolist()
    found: dict[int, Ints] = {}

    def serve(thread: int, index: int) -> None:
        members = new_members(core.n_items, seeds[index])
        walk = _empty_walk(core, penalties[targets], payments, rooms)
        if walk_chain(program, columns, rules, members, walk, task):
            found[index] = np.append(fixed, places[best_set(members)])

    thread_pool.run_compiled(serve, n_chains, work, program.stop)
    return [found[index] for index in sorted(found)]


def _penalties(covering: Covering, prices: Prices, plan: Plan) -> tuple[Floats, Floats, Floats]:
    """Return the first penalties, their increments and their ceilings."""
    if not plan.is_even:
        increments = plan.increment * prices.scales
        first = prices.multipliers + increments
        return np.minimum(first, prices.ceilings), increments, prices.ceilings
    # In a pattern these are whole numbers. Scores then tie often, which lets the oldest item win.
    unit = plan.increment * float((prices.scales * covering.demands).mean())
    increments = 1 / covering.demands
    first = (1 + np.round(prices.multipliers * covering.demands / unit)) * increments
    ceilings = prices.ceilings / unit
    return np.minimum(first, ceilings), increments, ceilings


def _core(
    covering: Covering,
    is_member: Mask,
    reduced_costs: Floats,
    breadth: float,
    random: np.random.Generator,
) -> tuple[Mask, Mask]:
    """Mark the items that a chain may move, and the members that the bound is sure enough of."""
    size = max(_LEAST_CORE, int(breadth * covering.n_targets))
    if size >= covering.n_items:
        return np.ones(covering.n_items, bool), np.zeros(covering.n_items, bool)
    shuffled = random.permutation(covering.n_items)  # Ties are common, and each round gets others.
    doubts = np.abs(reduced_costs[shuffled])
    is_free = np.zeros(covering.n_items, bool)
    is_free[shuffled[largest(-doubts, size)]] = True
    is_fixed = ~is_free & is_member & (reduced_costs < 0)
    is_free |= is_member & ~is_fixed

    by_target = covering.by_target
    firsts = by_target.indptr[:-1][np.diff(by_target.indptr) > 0]
    order = shuffled[np.argsort(reduced_costs[shuffled], kind="stable")]
    ranks = np.empty(covering.n_items, np.int64)
    ranks[order] = np.arange(covering.n_items)
    last = covering.n_items - 1
    ranks[is_member] = last
    for _ in range(_ITEMS_FOR_EACH_TARGET):
        best = order[np.minimum.reduceat(ranks[by_target.indices], firsts)]
        is_free[best] = True
        ranks[best] = last
    return is_free & ~is_fixed, is_fixed


def _rules_among(limits: Limits | None, items: Ints) -> Rules:
    from scipy.sparse import csr_array

    amounts = limits.amounts[items] if limits else csr_array((len(items), 0), dtype=np.int64)
    return Rules(
        offsets=amounts.indptr.astype(np.int64),
        limits=amounts.indices.astype(np.uint32),
        amounts=amounts.data,
        by_limit=lines_of(amounts.T.tocsr().astype(np.float64)),
        is_need=(limits.is_need if limits else NO_ITEMS).astype(np.uint8),
    )


def _roster_of(belongs: Mask) -> Roster:
    numbers = np.argsort(~belongs, kind="stable")
    size = np.array([np.count_nonzero(belongs)], np.int64)
    return Roster(size=size, numbers=numbers, places=np.argsort(numbers))


def _empty_walk(core: Covering, penalties: Floats, payments: Floats, rooms: Ints) -> Walk:
    figures = np.zeros(N_FIGURES)
    figures[SHORTFALL] = core.worth
    # An item can be free, and a need can pay it back more than it costs.
    costs = np.maximum(core.costs, 1 / COVERING_RANGE)
    mean_price = float(np.abs(payments).sum() / costs.sum()) or 1.0
    return Walk(
        figures=figures,
        step=np.zeros(1, np.int64),
        scores=core.matrix @ penalties,
        inverse_costs=1 / np.maximum(payments, _LEAST_PAYMENT_PART * mean_price * costs),
        moved_at=np.zeros(core.n_items, np.int64),
        penalties=penalties.copy(),
        unmet=core.demands.copy(),
        owners=np.zeros(core.n_targets, np.int64),
        short=_roster_of(core.demands > 0),
        rooms=rooms.copy(),
        broken=_roster_of(rooms < 0),
    )
