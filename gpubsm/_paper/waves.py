"""Run one wave of guesses, here or on a cluster, and offer its best answer."""

from dataclasses import dataclass, replace

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import NONE, Policy, Pool, Runs, Starts
from gpubsm._matrices.layouts import Dense
from gpubsm._models.columns import column_model
from gpubsm._models.curves import MAX
from gpubsm._models.model import Model
from gpubsm._models.rooms import Rooms
from gpubsm._paper.greedy import greedy
from gpubsm._paper.listing import Listing, row_totals
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Ints

_SORTED_FROM = 64  # Fewer guesses gain nothing from running beside similar ones.
# Counted work, beside gains: for a run, and for each item that it may pick.
_RUN_WORK = 1000
_ITEM_WORK = 2


@dataclass(frozen=True, kw_only=True)
class _Task:
    """One worker's share of a wave."""

    algorithm: str
    pool: Pool
    starts: Starts
    policy: Policy
    cutoff: float  # The least value that would be an improvement.
    margin: float  # How far rounding can move a run's value.
    least_value: float  # The cutoff as a run counts value, less the margin.


def run_wave(algorithm: str, listing: Listing, guesses: Ints) -> float:
    """Run greedy from each row of places in the listing's pool, and return the work it took."""
    context = listing.context
    state = context.state
    backend = context.backend
    pool = listing.pool
    if pool.limits:
        guesses = guesses[Rooms(pool.limits, guesses).feasible]
        if not len(guesses):
            return 0.0
    if len(guesses) > _SORTED_FROM and backend.model.home is None:
        rivals = _rivals(backend.model, state.items, pool.items[guesses[:, 0]])
        guesses = guesses[np.argsort(rivals, kind="stable")]
    items = np.where(guesses == NONE, NONE, pool.items[guesses])
    starts = Starts.of(items, pool.knapsack.left_after(listing.budget, guesses))

    margin = 4 * context.error * state.cutoff + 2 * context.absolute_error
    least_value = state.cutoff - state.base_value - margin
    policy = context.policy
    if listing.pruning:
        policy = replace(policy, least_value=least_value)
        if not policy.epsilon:
            slack = listing.linear.slack(state.net_cutoff)
            starts = replace(starts, slacks=slack - row_totals(pool.reduced_costs, guesses))
    whole = _Task(
        algorithm=algorithm,
        pool=pool,
        starts=starts,
        policy=policy,
        cutoff=state.cutoff,
        margin=margin,
        least_value=least_value,
    )
    n_tasks = min(len(starts), context.workers.shares)
    tasks = [replace(whole, starts=starts[share::n_tasks]) for share in range(n_tasks)]

    before = backend.work
    for answer in context.workers.map(backend, _best_answer, tasks):
        if answer is not None:
            state.offer(answer)
    setup = len(starts) * (_RUN_WORK + _ITEM_WORK * len(listing.alive))
    return setup + backend.work - before


def _rivals(model: Model, chosen: Ints, items: Ints) -> Ints:
    """Return which chosen item each item would replace. Guesses with the same one run alike."""
    facility = column_model(model)
    if not (facility and facility.curve is MAX and isinstance(facility.matrix, Dense)):
        return np.zeros(len(items), np.int64)
    if not len(chosen):
        return np.zeros(len(items), np.int64)
    matrix = facility.matrix
    distinct, item_of_guess = np.unique(items, return_inverse=True)
    favourites = [block.entries.argmax(axis=1) for _, block in matrix.blocks(distinct)]
    targets, target_of_item = np.unique(np.concatenate(favourites), return_inverse=True)
    owners = matrix.dense(chosen, targets, ThreadPool(), None).argmax(axis=0)
    return owners[target_of_item][item_of_guess]


def _best_answer(backend: Backend, task: _Task) -> Ints | None:
    """Return the best answer of a task's runs, if that reaches the cutoff."""
    starts = _screened(backend, task)
    if not len(starts):
        return None
    runs = greedy(backend, task.algorithm, task.pool, starts, task.policy)
    least_value = max(task.least_value, runs.values.max() - task.margin)
    values = _values_reaching(backend, replace(task, least_value=least_value), starts, runs)
    if not values:
        return None
    return runs.solution(starts, max(values, key=values.__getitem__))


def _screened(backend: Backend, task: _Task) -> Starts:
    """Return the starts that are worth a true run, which may pick any item.

    A true run that reaches the cutoff picks only items that a better set can hold. So where those
    are few, a quick run on them alone reaches the cutoff too.
    """
    pool = task.pool
    starts = task.starts
    useful = pool.reduced_costs <= max(starts.slacks.max(), pool.reduced_costs.min())
    if 2 * useful.sum() <= len(pool) and not pool.limits:  # Those need the start sets in the pool.
        runs = greedy(backend, task.algorithm, pool[useful], starts, task.policy)
        passed = list(_values_reaching(backend, task, starts, runs))
        starts = starts[np.array(passed, np.int64)]
    return Starts.of(starts.items, starts.budgets_left)


def _values_reaching(backend: Backend, task: _Task, starts: Starts, runs: Runs) -> dict[int, float]:
    """Return the float64 value of each run that reaches the cutoff."""
    by_set: dict[bytes, float] = {}
    by_run = {}
    for run in np.flatnonzero(runs.values >= task.least_value).tolist():
        items = np.sort(np.concatenate([backend.given, runs.solution(starts, run)]))
        key = items.tobytes()
        if key not in by_set:
            by_set[key] = backend.model.value(items)
        if by_set[key] >= task.cutoff:
            by_run[run] = by_set[key]
            if backend.clock.status is not None:
                break
    return by_run
