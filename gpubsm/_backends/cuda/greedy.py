"""A batch of greedy runs that stays on the device: a few launches a step, and a rare look."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpubsm._backends.cuda.launch import RUN, VOTE_WORDS, WARPS, WIDE, Step
from gpubsm._backends.cuda.states import Rows
from gpubsm._backends.protocol import NONE, Policy, Pool, Runs, Starts, unpadded
from gpubsm._support.clock import Clock
from gpubsm._support.types import Array

# Steps between two looks. Those after a run's end return at once. Full sweeps are slow enough
# for the time limit to need earlier looks.
LEAST_STEPS, FULL_STEPS, LAZY_STEPS = 16, 24, 48


class Batch(NamedTuple):
    runs: Runs
    evaluated: int
    scanned: int  # Stored gains.
    states: Any


def run_batch(
    rows: Rows,
    start_state: Array,
    pool: Pool,
    starts: Starts,
    policy: Policy,
    clock: Clock,
    first_steps: int = 0,
) -> Batch:
    """With `first_steps`, it takes only so many."""
    device, result, lazy = rows.device, Runs.blank(pool, starts), policy.keeps_bounds
    n_runs, most_steps = result.picks.shape
    lengths = rows.lengths(pool.items)
    step, wide = Step(rows.variant, lengths, n_runs, lazy), lazy and lengths.max() > WIDE

    records = np.zeros(n_runs, RUN)
    records["budget_left"] = records["last_budget_left"] = starts.budgets_left
    records["slack"] = records["last_slack"] = starts.slacks
    records["extra_place"] = NONE
    # One buffer holds all that the host reads back, so that takes one copy: the two counters,
    # the runs and their picks.
    parts = [np.zeros(2, np.int64), records.view(np.int64), result.picks.ravel()]
    ledger, picks_at = device.upload(np.concatenate(parts)), 2 + len(parts[1])
    shape = n_runs, len(start_state)
    states = device.empty(shape, start_state.dtype)
    # Without laziness the stored bounds are the last state's gains, so that state is never read.
    last_states = device.empty(shape, start_state.dtype) if lazy and policy.augment else states
    job = replace(
        rows.job_for(pool.items),
        costs=device.upload(pool.costs),
        integer_costs=device.upload(pool.integer_costs),
        reduced_costs=device.upload(pool.reduced_costs),
        tiles=device.upload(step.tiles),
        n_tiles=len(step.tiles),
        runs=ledger[2:picks_at],
        states=states,
        last_states=last_states if policy.augment else None,
        bounds=device.empty((n_runs, len(pool)), np.float64),
        votes=device.empty((n_runs, len(step.tiles), VOTE_WORDS), np.int64),
        picks=ledger[picks_at:],
        counters=ledger[:2],
        seeds=device.empty((n_runs, WARPS, 2), np.int64),
        n_runs=n_runs,
        most_steps=most_steps,
        key_mask=policy.key_mask,
        key_spread=policy.key_spread,
        least_value=policy.floor,
        lazy=lazy,
    )
    arguments = job.arguments()
    setup = [device.upload(start_state), device.upload(pool.gains)]
    for sets in starts.items, pool.places(starts.barred):
        setup += [device.upload(sets), np.int64(sets.shape[1])]
    device.launch(rows.variant, "begin", n_runs, (*arguments, *setup), states.nbytes)
    row_bytes = n_runs * (1 + job.bytes_of(lengths) // len(pool))

    interval = LAZY_STEPS if lazy else FULL_STEPS
    most_steps = min(most_steps, first_steps or most_steps)
    issued, count, budgets_left = 0, min(interval, most_steps), starts.budgets_left
    while count > 0:
        with clock.guard():
            for _ in range(count):
                if wide:
                    device.launch(
                        rows.variant, "refresh", n_runs * WARPS, arguments, WARPS * row_bytes
                    )
                device.launch(rows.variant, step.kernel, step.blocks, arguments)
                device.launch(rows.variant, "commit", n_runs, arguments, row_bytes)
        host = device.download(ledger)
        records = host[2:picks_at].view(RUN)
        with clock.guard():
            clock.check(starts.progress(records["budget_left"][0]))
        going = records["done"] == 0
        if clock.status is not None or not going.any():
            break
        # Look next when the slowest run should be out of budget, at the pace of these steps.
        expected = (
            count * (records["budget_left"] / np.maximum(1, budgets_left - records["budget_left"]))
        )[going].max()
        issued, budgets_left = issued + count, records["budget_left"]
        count = min(int(np.clip(1.1 * expected + 3, LEAST_STEPS, interval)), most_steps - issued)

    result.values, result.picks = records["value"].copy(), host[picks_at:].reshape(n_runs, -1)
    if not starts.items.size:
        result.path, result.last_gains = unpadded(result.picks[0]), device.download(job.bounds[0])
    for run in np.flatnonzero(records["extra_value"] > records["value"]).tolist():
        extra = records[run]
        picks = result.picks[run, : extra["extra_step"]]
        result.answer(run, np.append(picks, pool.items[extra["extra_place"]]), extra["extra_value"])
    return Batch(result, int(host[0]), int(host[1]), states)
