"""Lazy greedy for a group of N_LANES runs that take their steps together.

Runs from different start sets need mostly the same rows at about the same step. So a row that one
run needs is evaluated for all of them at once, which costs little more than for one, and spares the
others the same need. At each step every run first chooses its item, and then every run adds it.

At a few checkpoints the bounds of all items are tightened without reading their rows, as
`prefixes.py` explains.
"""

from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.greedy.augment import augment
from gpubsm._backends.cpu.greedy.evaluation import restart
from gpubsm._backends.cpu.greedy.lane_kernels import LaneStates
from gpubsm._backends.cpu.greedy.prefixes import PrefixRecord, next_checkpoint
from gpubsm._backends.cpu.greedy.request import (
    EVALUATIONS,
    NEXT_RUN,
    NO_KEY,
    STOP,
    GreedyRequest,
    costs_at,
    density_key,
    fits,
    is_hopeless,
)
from gpubsm._backends.cpu.greedy.scratch import NEVER, History, Scratch, new_history, write_history
from gpubsm._backends.cpu.greedy.tournament import (
    Tournament,
    new_tournament,
    update_above,
    update_all,
    winner,
)
from gpubsm._backends.cpu.intrinsics import (
    address_of,
    atomic_add,
    atomic_read,
    call,
    from_index,
    helper,
    routine,
)
from gpubsm._backends.cpu.native import Compiled, aligned_empty
from gpubsm._backends.cpu.records import Links
from gpubsm._backends.cpu.target import N_LANES
from gpubsm._backends.protocol import NONE
from gpubsm._support.tolerances import SHORTFALL_ROUNDING
from gpubsm._support.types import Floats, Ints

GROUP_BYTES_PER_ITEM = 20 * N_LANES  # A bound and a key in each lane, and the tree above the keys.

_ENDED = -1  # The budget left in a lane whose run is over. Nothing fits in it.

# A prefix that is shorter than the runs by more than this factor is not worth a pass over the pool.
_LARGEST_LENGTH_RATIO = 3
# Near a run's end, most items stop fitting at once. After one in so many has been dropped singly,
# one pass over the pool drops the rest.
_ITEMS_PER_DROP = 16

_next_checkpoint = helper(next_checkpoint)

_ONLY_TERM = 0  # Runs go in lockstep only on an objective of one term.


class LaneKernelAddresses(NamedTuple):
    """The addresses of the `LaneKernels`."""

    load: int
    gains: int
    add: int
    raise_floors: int  # 0 if there is no such kernel.


class LaneRuns(NamedTuple):
    """Where the run in each lane stands. Each array has one entry for each lane."""

    values: Floats
    budgets_left: Ints
    slacks: Floats
    n_picks: Ints
    choices: Ints  # The place that the run adds at this step.
    gains: Floats  # Those of the row that was evaluated last.
    shortfalls: Floats  # What the items of a prefix could still add.


class Group(NamedTuple):
    """One thread's working memory for runs in lockstep."""

    kernels: LaneKernelAddresses
    states: LaneStates
    prefixes: PrefixRecord
    lanes: LaneRuns
    bounds: Floats  # (places, lanes). A bound stops changing once its item no longer fits.
    evaluated_at: Links  # For each place, the step at which it was last evaluated, in all lanes.
    tree: Tournament
    history: History  # (lanes, most_steps + 1)


def new_group(
    request: GreedyRequest, kernels: LaneKernelAddresses, states: LaneStates, prefixes: PrefixRecord
) -> Group:
    size = request.pool.size
    lanes = LaneRuns(
        values=np.empty(N_LANES),
        budgets_left=np.empty(N_LANES, np.int64),
        slacks=np.empty(N_LANES),
        n_picks=np.empty(N_LANES, np.int64),
        choices=np.empty(N_LANES, np.int64),
        gains=np.empty(N_LANES),
        shortfalls=np.empty(N_LANES),
    )
    return Group(
        kernels=kernels,
        states=states,
        prefixes=prefixes,
        lanes=lanes,
        bounds=aligned_empty((size, N_LANES), np.dtype(np.float64)),
        evaluated_at=np.empty(size, np.int32),
        tree=new_tournament(size),
        history=new_history((N_LANES, request.runs.most_steps + 1)),
    )


@helper
def _evaluate(request: GreedyRequest, group: Group, item: int) -> None:
    """Set `lanes.gains` to the item's gain in every lane."""
    gains = group.lanes.gains
    for lane in range(N_LANES):
        gains[lane] = 0.0
    matrix = request.terms.matrices[_ONLY_TERM]
    call(group.kernels.gains, (matrix, address_of(group.states), item, address_of(gains)))


@routine
def _set_keys(request: GreedyRequest, group: Group, place: int, just_evaluated: bool) -> None:
    """Set an item's leaf in every lane, but not the nodes above it.

    If it was just evaluated, the runs that can still pick it take its gain as their new bound.
    """
    lanes = group.lanes
    keys = from_index(group.tree.keys, (group.tree.first_leaf + place) * N_LANES)
    bounds = from_index(group.bounds, place * N_LANES)
    costs = costs_at(request.pool, place)
    cost = request.pool.costs[place]
    for lane in range(N_LANES):  # A hot loop, which `&` keeps free of branches.
        can_pick = fits(costs, lanes.budgets_left[lane], lanes.slacks[lane]) & (bounds[lane] > 0)
        bound = lanes.gains[lane] if can_pick & just_evaluated else bounds[lane]
        bounds[lane] = bound
        key = density_key(request.policy, bound, cost)
        keys[lane] = key if can_pick & (bound > 0) else NO_KEY


@routine
def _set_all_keys(request: GreedyRequest, group: Group) -> None:
    """Build the whole tree from the bounds."""
    for place in range(request.pool.size):
        _set_keys(request, group, place, np.bool_(False))
    update_all(group.tree, request.pool.size)


@routine
def _choose(request: GreedyRequest, group: Group, lane: int, step: int) -> int:
    """Evaluate until the lane's highest key is a fresh one. Return its place, or NONE."""
    pool = request.pool
    lanes = group.lanes
    choice = NONE
    n_rows = 0
    n_dropped = 0
    while group.tree.keys[lane] != NO_KEY and not atomic_read(request.signals, STOP):
        place = winner(group.tree, lane)
        still_fits = fits(costs_at(pool, place), lanes.budgets_left[lane], lanes.slacks[lane])
        if not still_fits:
            n_dropped += 1
        elif group.evaluated_at[place] == step:
            choice = place
            break
        else:
            _evaluate(request, group, pool.items[place])
            group.evaluated_at[place] = step
            n_rows += 1
        _set_keys(request, group, place, still_fits)
        update_above(group.tree, place)
        if n_dropped * _ITEMS_PER_DROP > pool.size:
            n_dropped = 0
            _set_all_keys(request, group)
    atomic_add(request.signals, EVALUATIONS, n_rows * N_LANES)
    return choice


@helper
def _holds(request: GreedyRequest, run: int, n_steps: int, item: int) -> bool:
    """Return whether an item is in a run's start set or among its picks."""
    starts = request.starts
    runs = request.runs
    held = False
    for column in range(starts.n_items):  # Without a branch, so that these loops use vectors.
        held |= starts.items[run * starts.n_items + column] == item
    for step in range(n_steps):
        held |= runs.picks[run * runs.most_steps + step] == item
    return held


@routine
def _tighten_bounds(
    request: GreedyRequest, group: Group, first_run: int, n_runs: int, step: int
) -> None:
    """Lower the bounds by the gains at the prefixes that are about as long as the runs."""
    pool = request.pool
    prefixes = group.prefixes
    lanes = group.lanes
    for lane in range(N_LANES):
        lanes.shortfalls[lane] = 0.0

    n_counted = 0  # The items of the path that the shortfalls include.
    for prefix in range(prefixes.count):
        if n_counted > step:
            break
        size = prefixes.sizes[prefix]
        for at in range(n_counted, size):
            item = prefixes.path[at]
            _evaluate(request, group, item)
            for lane in range(n_runs):
                # A kernel's gain means nothing for an item that the run already holds.
                if not _holds(request, first_run + lane, step, item):
                    lanes.shortfalls[lane] += lanes.gains[lane] * (1 + SHORTFALL_ROUNDING)
        n_counted = size

        if size * _LARGEST_LENGTH_RATIO < step:
            continue
        for place in range(pool.size):
            bounds = from_index(group.bounds, place * N_LANES)
            gain_at_prefix = prefixes.gains[prefix * pool.size + place]
            costs = costs_at(pool, place)
            for lane in range(N_LANES):  # A hot loop: it always stores, which needs no branch.
                lower = min(bounds[lane], gain_at_prefix + lanes.shortfalls[lane])
                # Greedy+ needs the bound of an item that no longer fits as it was back then.
                still_fits = fits(costs, lanes.budgets_left[lane], lanes.slacks[lane])
                bounds[lane] = lower if still_fits else bounds[lane]

    atomic_add(request.signals, EVALUATIONS, n_counted * N_LANES)
    _set_all_keys(request, group)


@routine
def _start(
    request: GreedyRequest, scratch: Scratch, group: Group, first_run: int, n_runs: int
) -> None:
    """Put a run at its start set into each of the first `n_runs` lanes. The other lanes idle."""
    starts = request.starts
    lanes = group.lanes
    for place in range(request.pool.size):
        group.evaluated_at[place] = NEVER
        for lane in range(N_LANES):
            group.bounds[place * N_LANES + lane] = request.pool.first_gains[place]
    for lane in range(N_LANES):
        lanes.budgets_left[lane] = _ENDED
        lanes.slacks[lane] = 0.0
        lanes.n_picks[lane] = 0

    matrix = request.terms.matrices[_ONLY_TERM]
    states = address_of(group.states)
    for lane in range(n_runs):
        run = first_run + lane
        value, _ = restart(request, scratch, run)
        call(group.kernels.load, (matrix, states, lane, address_of(scratch.state)))
        lanes.values[lane] = value
        lanes.budgets_left[lane] = starts.budgets_left[run]
        lanes.slacks[lane] = starts.slacks[run]
        for column in range(starts.n_barred):
            place = starts.barred_places[run * starts.n_barred + column]
            if place >= 0:
                group.bounds[place * N_LANES + lane] = 0.0


@routine
def _plain_greedy(request: GreedyRequest, group: Group, first_run: int, n_runs: int) -> None:
    """Take steps until every run of the group has ended."""
    pool = request.pool
    runs = request.runs
    lanes = group.lanes
    matrix = request.terms.matrices[_ONLY_TERM]
    states = address_of(group.states)

    going = (1 << n_runs) - 1  # A bit for each lane whose run has not ended.
    step = np.int64(0)
    checkpoint = np.int64(0)
    while going:
        if step == checkpoint:
            checkpoint = _next_checkpoint(step)
            if group.kernels.raise_floors:
                call(group.kernels.raise_floors, (matrix, states, going))
            _tighten_bounds(request, group, first_run, n_runs, step)

        # All runs choose before any adds, so a row that one has evaluated is fresh for all.
        for lane in range(n_runs):
            if not (going >> lane) & 1:
                continue
            value = lanes.values[lane]
            budget_left = lanes.budgets_left[lane]
            at = lane * (runs.most_steps + 1) + step
            write_history(group.history, at, value, budget_left, lanes.slacks[lane])
            place = _choose(request, group, lane, step) if budget_left >= pool.least_cost else NONE
            lanes.choices[lane] = place
            best_key = group.tree.keys[lane]
            if place == NONE or is_hopeless(request.policy, value, best_key, budget_left):
                going &= ~(1 << lane)
                lanes.budgets_left[lane] = _ENDED

        for lane in range(n_runs):
            if not (going >> lane) & 1:
                continue
            place = lanes.choices[lane]
            item = pool.items[place]
            runs.picks[(first_run + lane) * runs.most_steps + step] = item
            lanes.values[lane] += group.bounds[place * N_LANES + lane]
            lanes.budgets_left[lane] -= pool.integer_costs[place]
            lanes.slacks[lane] -= pool.reduced_costs[place]
            lanes.n_picks[lane] = step + 1
            group.bounds[place * N_LANES + lane] = 0.0
            call(group.kernels.add, (matrix, states, item, lane))
            _set_keys(request, group, place, np.bool_(False))
            update_above(group.tree, place)
        step += 1


@helper
def _copy_to_scratch(request: GreedyRequest, scratch: Scratch, group: Group, lane: int) -> None:
    """Copy a finished run's bounds and history to where `augment` reads them."""
    for place in range(request.pool.size):
        scratch.bounds[place] = group.bounds[place * N_LANES + lane]
    for step in range(group.lanes.n_picks[lane] + 1):
        at = lane * (request.runs.most_steps + 1) + step
        scratch.history.values[step] = group.history.values[at]
        scratch.history.budgets_left[step] = group.history.budgets_left[at]
        scratch.history.slacks[step] = group.history.slacks[at]


def _lockstep_greedy(request: GreedyRequest, scratch: Scratch, group: Group) -> None:
    """Do groups of runs until none is left."""
    signals = request.signals
    while not atomic_read(signals, STOP):
        first_run = atomic_add(signals, NEXT_RUN, N_LANES)
        n_runs = min(N_LANES, request.starts.n_runs - first_run)
        if n_runs <= 0:
            break
        _start(request, scratch, group, first_run, n_runs)
        _plain_greedy(request, group, first_run, n_runs)
        for lane in range(n_runs):
            run = first_run + lane
            n_steps = group.lanes.n_picks[lane]
            request.runs.values[run] = group.lanes.values[lane]
            if request.policy.augment and n_steps:
                _copy_to_scratch(request, scratch, group, lane)
                evaluations = augment(request, scratch, None, run, n_steps)
                atomic_add(signals, EVALUATIONS, evaluations)


LOCKSTEP_GREEDY = Compiled(_lockstep_greedy)
