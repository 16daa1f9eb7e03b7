"""The measure of work, and how much of it a stage gets. Stages take parts of these amounts.

Work is counted and not timed, so that a call repeats exactly. A unit is about a nanosecond.
"""

import math

from gpubsm._support.machine import thread_count

WORK_PER_SECOND = 1e9
SWEEPS_PER_RUN = 4  # A greedy run reads each row about this often, thanks to laziness.
HUGE_SWEEP = 1e10  # From this work on, an answer should not have to wait for one sweep.

_LEAST_STAGE = 5e8  # Half a second is worth spending on any problem that is not yet proven.
_COVERING_SWEEPS = 100
_WORK_PER_CHOSEN = 5e4
_MOST_RUNS = 10**9  # More guesses than this, or larger ones than triples, are pruned or refused.
_LARGEST_GUESS = 3


def work_within(seconds: float) -> float:
    """Return the work that all threads together do in about this time."""
    return seconds * WORK_PER_SECOND * thread_count()


def stage_work(run_work: float) -> float:
    """Return a stage's work on the full problem: six greedy runs, or less where those are long."""
    return max(_LEAST_STAGE, min(6 * run_work, 5 * WORK_PER_SECOND + run_work))


def reduced_stage_work(sweep_work: float) -> float:
    """Return a stage's work on a reduced problem: four sweeps, or a small part of a long one."""
    return max(_LEAST_STAGE, min(4 * sweep_work, WORK_PER_SECOND + sweep_work / 16))


def covering_stage_work(n_entries: int, n_chosen: int) -> float:
    """Return a stage's work on a covering program: for its bound, and for its local search."""
    for_chosen = min(_WORK_PER_CHOSEN * n_chosen, WORK_PER_SECOND)
    return max(_LEAST_STAGE, _COVERING_SWEEPS * n_entries + for_chosen)


def guess_runs(n_items: int, guesses: int) -> int:
    """Return about how many greedy runs an algorithm makes, before pruning."""
    n_sets = math.comb(n_items, min(guesses, _LARGEST_GUESS))
    return max(1, min(n_sets, _MOST_RUNS))
