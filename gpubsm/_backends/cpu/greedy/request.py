"""What a compiled greedy loop is given, and the rules that both loops apply to it.

The records mirror the classes of `protocol.py`. Compiled code sees every array as flat, so a record
also holds the widths of its tables.
"""

from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import helper
from gpubsm._backends.cpu.records import Bytes
from gpubsm._support.types import Floats, Ints

# The slots of `Request.signals`, through which threads talk. Those that spinning threads read have
# a cache line, which is eight slots, to themselves.
STOP = 0  # Set to end all loops. `ThreadPool` expects it in the first slot.
NEXT_RUN = 8  # The first run that no thread has taken.
EVALUATIONS = 9
BUDGET_LEFT = 10  # The first run's, for the progress bar.
PATH_LENGTH = 11  # How much of `RunsRecord.path` is filled.
UNCLAIMED_ROWS = 16  # The rows of a shared evaluation that no thread has taken.
UNFINISHED_ROWS = 24  # Those whose gains are not written yet.
N_SIGNALS = 32

NO_KEY = -1  # The key of an item that is not a candidate. It is below all others.


class TermsRecord(NamedTuple):
    """The terms of the objective. Their states lie one after another, in one array of bytes."""

    count: int
    factors: Floats
    state_starts: Ints
    # Addresses, of each term's `MatrixRecord` and of two of its kernels in `kernels.py`.
    matrices: Ints
    gain_kernels: Ints
    add_kernels: Ints


class PoolRecord(NamedTuple):
    """The items that a run may pick. Each array has one entry for each place."""

    size: int
    items: Ints
    costs: Floats
    integer_costs: Ints
    reduced_costs: Floats
    first_gains: Floats
    least_cost: int  # The lowest of the integer costs. A run with less budget left is over.


class StartsRecord(NamedTuple):
    """Where each run starts. The rows of both tables are padded with NONE."""

    n_runs: int
    state: Bytes  # The state before any start set is added.
    state_bytes: int
    items: Ints  # (runs, n_items): the start sets.
    n_items: int
    barred_places: Ints  # (runs, n_barred): what each run may not pick.
    n_barred: int
    budgets_left: Ints
    slacks: Floats


class PolicyRecord(NamedTuple):
    """How the runs rank items, and when they end. `Policy` explains the keys."""

    augment: int
    key_mask: int
    key_spread: float
    least_value: float  # A run that cannot reach this value may end early.


class RunsRecord(NamedTuple):
    """Where the loops write their results."""

    values: Floats
    picks: Ints  # (runs, most_steps)
    most_steps: int
    path: Ints  # The first run's picks, before Greedy+ changes them.
    last_gains: Floats  # The first run's bounds at its end.


class GreedyRequest(NamedTuple):
    """One call of `Backend.run`. All threads share it."""

    terms: TermsRecord
    pool: PoolRecord
    starts: StartsRecord
    policy: PolicyRecord
    runs: RunsRecord
    signals: Ints
    rows_per_claim: int  # The rows that a thread takes at a time, or 0 without helper threads.
    rows_per_check: int  # The rows that a thread evaluates between two looks at STOP.


@helper
def costs_at(pool: PoolRecord, place: int) -> tuple[int, float]:
    """Return all that `fits` needs to know of an item."""
    return pool.integer_costs[place], pool.reduced_costs[place]


@helper
def fits(costs: tuple[int, float], budget_left: int, slack: float) -> bool:
    """Return whether a run can pay for an item. No other compiled greedy code decides that."""
    integer_cost, reduced_cost = costs
    # Hot loops over lanes ask this, and `&` spares them a branch.
    return (integer_cost <= budget_left) & (reduced_cost <= slack)


@helper
def density_key(policy: PolicyRecord, gain: float, cost: float) -> int:
    """Return the bits of a density. For positive numbers, they are ordered as the numbers are."""
    return np.float64(gain / cost).view(np.int64) & policy.key_mask


@helper
def is_hopeless(policy: PolicyRecord, value: float, best_key: int, budget_left: int) -> bool:
    """Return whether a run, whose next pick has this key, must end below the least value."""
    # No later pick is denser, so the rest of the budget buys at most this much for each unit.
    highest_density = np.int64(best_key).view(np.float64) * policy.key_spread
    return value + highest_density * budget_left < policy.least_value
