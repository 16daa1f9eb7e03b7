"""A batch of greedy runs that stays on the device.

A step is two or three launches, which the host queues without waiting. It looks at the runs only
every few dozen steps. Steps that were queued beyond a run's end return at once.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpubsm._backends.cuda.device import Device
from gpubsm._backends.cuda.launch import (
    CANDIDATE_WORDS,
    RUN_RECORD,
    TILE_RESULT_WORDS,
    WARPS,
    WIDE,
    GreedyArgs,
    Step,
)
from gpubsm._backends.cuda.states import Rows
from gpubsm._backends.protocol import NONE, Policy, Pool, Runs, Starts, unpadded
from gpubsm._support.clock import Clock
from gpubsm._support.types import Array, Ints

# The steps between two looks.
_LEAST_STEPS = 16  # Fewer would not pay for the wait.
_MOST_LAZY_STEPS = 48
_MOST_FULL_STEPS = 24  # Full sweeps are slow enough for the time limit to need earlier looks.

# An idle step costs less than another look, so a few more are queued than are expected.
_STEP_MARGIN = 1.1
_SPARE_STEPS = 3

# The places of the kernels' counters.
_ROWS_READ = 0
_GAINS_SCANNED = 1
_N_COUNTERS = 2


class BatchOutcome(NamedTuple):
    """What a batch of runs found, and the work that it took."""

    runs: Runs
    evaluated: int  # How many rows it read.
    scanned: int  # How many stored gains it looked at.
    states: Any  # The runs' final states, on the device.


class _Progress(NamedTuple):
    """The host's copy of where the runs stand."""

    counters: Ints
    records: Array  # A RUN_RECORD for each run.
    picks: Ints  # (runs, steps)


class _ProgressBuffer:
    """All that the host reads back, in one device array so that a look takes one copy."""

    def __init__(self, device: Device, starts: Starts, blank_picks: Ints) -> None:
        records = np.zeros(len(starts), RUN_RECORD)
        records["budget_left"] = starts.budgets_left
        records["last_budget_left"] = starts.budgets_left
        records["slack"] = starts.slacks
        records["last_slack"] = starts.slacks
        records["extra_place"] = NONE
        record_words = records.view(np.int64)
        counters = np.zeros(_N_COUNTERS, np.int64)

        self._device = device
        self._words = device.upload(np.concatenate([counters, record_words, blank_picks.ravel()]))
        self._picks_start = _N_COUNTERS + len(record_words)
        self.counters, self.records, self.picks = self._split(self._words)

    def _split(self, words: Any) -> tuple[Any, Any, Any]:
        counters = words[:_N_COUNTERS]
        records = words[_N_COUNTERS : self._picks_start]
        picks = words[self._picks_start :]
        return counters, records, picks

    def download(self) -> _Progress:
        """Wait for the queued steps, and return where the runs stand then."""
        counters, record_words, picks = self._split(self._device.download(self._words))
        records = record_words.view(RUN_RECORD)
        return _Progress(counters=counters, records=records, picks=picks.reshape(len(records), -1))


class _DeviceRuns:
    """The device's arrays for a batch of runs, and the launches that advance them."""

    def __init__(
        self, rows: Rows, start_state: Array, pool: Pool, starts: Starts, policy: Policy
    ) -> None:
        self.device = rows.device
        self.variant = rows.variant
        lengths = rows.lengths(pool.items)
        self.step = Step(rows.variant, lengths, len(starts), lazy=policy.keeps_bounds)
        self.has_wide_nominees = policy.keeps_bounds and lengths.max() > WIDE

        blank_picks = Runs.blank(pool, starts).picks
        self.progress = _ProgressBuffer(self.device, starts, blank_picks)
        self.args = self._allocate(rows, start_state, pool, policy, blank_picks.shape)
        self._packed = self.args.packed()
        # Only timings use this: the bytes of a mean row in every run.
        self._row_bytes = len(starts) * (1 + self.args.bytes_of(lengths) // len(pool))
        self._begin(start_state, pool, starts)

    def _allocate(
        self, rows: Rows, start_state: Array, pool: Pool, policy: Policy, shape: tuple[int, ...]
    ) -> GreedyArgs:
        """Upload the pool and allocate the runs' arrays. `shape` is that of the picks."""
        device = self.device
        n_runs, most_steps = shape
        states = device.empty((n_runs, len(start_state)), start_state.dtype)
        if not policy.augment:
            last_states = None
        elif policy.keeps_bounds:
            last_states = device.empty(states.shape, start_state.dtype)
        else:
            # The stored gains are then those of the last state, so that state is never read.
            last_states = states

        return replace(
            rows.args_for(pool.items),
            costs=device.upload(pool.costs),
            integer_costs=device.upload(pool.integer_costs),
            reduced_costs=device.upload(pool.reduced_costs),
            tiles=device.upload(self.step.tiles.packed()),
            n_tiles=self.step.n_tiles,
            records=self.progress.records,
            states=states,
            last_states=last_states,
            stored_gains=device.empty((n_runs, len(pool)), np.float64),
            tile_results=device.empty((n_runs, self.step.n_tiles, TILE_RESULT_WORDS), np.int64),
            nominees=device.empty((n_runs, WARPS, CANDIDATE_WORDS), np.int64),
            picks=self.progress.picks,
            counters=self.progress.counters,
            n_runs=n_runs,
            most_steps=most_steps,
            key_mask=policy.key_mask,
            key_spread=policy.key_spread,
            least_value=policy.least_value,
            lazy=policy.keeps_bounds,
        )

    def _begin(self, start_state: Array, pool: Pool, starts: Starts) -> None:
        """Queue the kernel that sets each run up from its start set."""
        upload = self.device.upload
        barred = pool.places(starts.barred)
        arguments = (
            *self._packed,
            upload(start_state),
            upload(pool.gains),
            upload(starts.items),
            np.int64(starts.items.shape[1]),
            upload(barred),
            np.int64(barred.shape[1]),
        )
        self.device.launch(self.variant, "begin", len(starts), arguments, self.args.states.nbytes)

    def queue_step(self) -> None:
        """Queue one greedy step of every run."""
        launch = self.device.launch
        n_runs = self.args.n_runs
        if self.has_wide_nominees:
            launch(self.variant, "refresh", n_runs * WARPS, self._packed, WARPS * self._row_bytes)
        launch(self.variant, self.step.kernel, self.step.blocks, self._packed)
        launch(self.variant, "commit", n_runs, self._packed, self._row_bytes)


def run_batch(
    rows: Rows,
    start_state: Array,
    pool: Pool,
    starts: Starts,
    policy: Policy,
    clock: Clock,
    step_limit: int | None = None,
) -> BatchOutcome:
    """Run greedy from each start set until it ends, the clock stops it or it reaches the limit."""
    device_runs = _DeviceRuns(rows, start_state, pool, starts, policy)
    args = device_runs.args
    most_steps = args.most_steps if step_limit is None else min(args.most_steps, step_limit)
    progress = _advance(device_runs, starts, most_steps, clock)

    runs = Runs(values=progress.records["value"].copy(), picks=progress.picks)
    if starts.items.size:
        runs.last_gains = pool.gains
    else:
        runs.path = unpadded(runs.picks[0])
        runs.last_gains = rows.device.download(args.stored_gains[0])
    _answer_with_extras(runs, progress.records, pool)
    return BatchOutcome(
        runs=runs,
        evaluated=int(progress.counters[_ROWS_READ]),
        scanned=int(progress.counters[_GAINS_SCANNED]),
        states=args.states,
    )


def _advance(device_runs: _DeviceRuns, starts: Starts, steps_left: int, clock: Clock) -> _Progress:
    """Queue steps and look at the runs in turn, and return the last look."""
    most_at_once = _MOST_LAZY_STEPS if device_runs.args.lazy else _MOST_FULL_STEPS
    n_steps = min(most_at_once, steps_left)
    budgets_before = starts.budgets_left
    while True:
        with clock.guard():
            for _ in range(n_steps):
                device_runs.queue_step()
        steps_left -= n_steps

        progress = device_runs.progress.download()
        budgets_left = progress.records["budget_left"]
        going = progress.records["done"] == 0
        with clock.guard():
            clock.check(starts.progress(budgets_left[0]))
        if clock.status is not None or not going.any() or steps_left == 0:
            return progress

        # Look next when the slowest run should be out of budget, if it spends as it just did.
        spent = np.maximum(1, budgets_before - budgets_left)
        expected_steps = n_steps * (budgets_left / spent)[going].max()
        wanted_steps = _STEP_MARGIN * expected_steps + _SPARE_STEPS
        n_steps = min(int(np.clip(wanted_steps, _LEAST_STEPS, most_at_once)), steps_left)
        budgets_before = budgets_left


def _answer_with_extras(runs: Runs, records: Array, pool: Pool) -> None:
    """Replace a run's picks with Greedy+'s set S_i + v wherever that is worth more."""
    for run in np.flatnonzero(records["extra_value"] > records["value"]).tolist():
        record = records[run]
        prefix = runs.picks[run, : record["extra_step"]]
        extra_item = pool.items[record["extra_place"]]
        runs.answer(run, np.append(prefix, extra_item), record["extra_value"])
