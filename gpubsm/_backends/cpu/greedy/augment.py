"""The last line of Greedy+: the best set among a run's prefixes S_i, each with one more item v.

Values only rise along a run, so S_i + v is worth trying only at the last i at which v fits. The
bound that the run kept for v dates from a step at which v still fitted, so it holds at S_i too.
Most items are ruled out by it, and the run is replayed only as far as the others need.
"""

import numpy as np

from gpubsm._backends.cpu.greedy.evaluation import add_item, evaluate, restart
from gpubsm._backends.cpu.greedy.limited import Limited, admits, undo_pick
from gpubsm._backends.cpu.greedy.request import GreedyRequest, costs_at, fits
from gpubsm._backends.cpu.greedy.scratch import Scratch, prepend
from gpubsm._backends.cpu.intrinsics import from_index, helper, routine
from gpubsm._backends.protocol import NONE

_ROWS_AT_ONCE = 32  # Enough to prefetch, and few enough that a better set soon rules out the rest.
_ANY_SLACK = np.inf  # An item's last step does not depend on it.


@helper
def _list_by_last_step(
    request: GreedyRequest, scratch: Scratch, n_steps: int, best_value: float
) -> None:
    """List each item under the last step at which it fitted, if there it might beat the best."""
    history = scratch.history
    budgets_left = history.budgets_left
    for step in range(n_steps):
        scratch.by_last_step.heads[step] = NONE
    for place in range(request.pool.size):
        bound = scratch.bounds[place]
        costs = costs_at(request.pool, place)
        fits_at_start = fits(costs, budgets_left[0], _ANY_SLACK)
        fits_at_end = fits(costs, budgets_left[n_steps], _ANY_SLACK)
        if bound > 0 and fits_at_start and not fits_at_end:
            # Most items fit until near the end. So go back in growing strides, and then forward.
            step = n_steps - 1
            stride = 1
            while not fits(costs, budgets_left[step], _ANY_SLACK):
                step = max(step - stride, 0)
                stride *= 2
            while fits(costs, budgets_left[step + 1], _ANY_SLACK):
                step += 1
            might_win = history.values[step] + bound > best_value
            if might_win and fits(costs, budgets_left[step], history.slacks[step]):
                prepend(scratch.by_last_step, step, place)


@helper
def _list_within_limits(
    request: GreedyRequest, scratch: Scratch, limited: Limited, n_steps: int, best_value: float
) -> None:
    """Do the same under limits, by undoing the picks. Few items stay in the running for long."""
    history = scratch.history
    waiting = scratch.pending.places
    n_waiting = request.pool.size
    for place in range(n_waiting):
        waiting[place] = place
    for step in range(n_steps, -1, -1):
        if step < n_steps:
            undo_pick(limited, step)
            scratch.by_last_step.heads[step] = NONE
        n_kept = 0
        for at in range(n_waiting):
            place = waiting[at]
            bound = scratch.bounds[place]
            costs = costs_at(request.pool, place)
            if not (bound > 0 and history.values[step] + bound > best_value):
                continue
            if not (fits(costs, history.budgets_left[step], _ANY_SLACK) and admits(limited, place)):
                waiting[n_kept] = place
                n_kept += 1
            elif step < n_steps and fits(costs, history.budgets_left[step], history.slacks[step]):
                prepend(scratch.by_last_step, step, place)
        n_waiting = n_kept


@routine
def augment(
    request: GreedyRequest, scratch: Scratch, limited: Limited | None, run: int, n_steps: int
) -> int:
    """Replace a finished run's picks by the best S_i + v, if that is better.

    `scratch` must hold the run's bounds and history. Return the number of evaluations.
    """
    runs = request.runs
    pending = scratch.pending
    picks = from_index(runs.picks, run * runs.most_steps)
    best_value = max(runs.values[run], request.policy.least_value)
    best_step = NONE
    best_place = NONE
    if limited is None:
        _list_by_last_step(request, scratch, n_steps, best_value)
    else:
        _list_within_limits(request, scratch, limited, n_steps, best_value)

    evaluations = 0
    restarted = False
    n_replayed = 0
    for step in range(n_steps):
        place = np.int64(scratch.by_last_step.heads[step])
        if place < 0:
            continue

        # Bring the state to S_step.
        if not restarted:
            restart(request, scratch, run)
            restarted = True
        for earlier in range(n_replayed, step):
            add_item(request, scratch, picks[earlier])
        n_replayed = step
        prefix_value = scratch.history.values[step]

        while place >= 0:
            count = np.int64(0)
            while place >= 0 and count < _ROWS_AT_ONCE:
                if prefix_value + scratch.bounds[place] >= best_value:
                    pending.places[count] = place
                    pending.items[count] = request.pool.items[place]
                    count += 1
                place = np.int64(scratch.by_last_step.links[place])
            if not evaluate(request, scratch, count):
                return evaluations
            evaluations += count

            for row in range(count):
                value = prefix_value + pending.gains[row]
                tied = value == best_value and step == best_step
                if value > best_value or (tied and pending.places[row] < best_place):
                    best_value = value
                    best_step = step
                    best_place = pending.places[row]

    if best_step != NONE:
        runs.values[run] = best_value
        picks[best_step] = request.pool.items[best_place]
        for step in range(best_step + 1, n_steps):
            picks[step] = NONE
    return evaluations
