"""The measure of work, and how much of it a stage gets. Stages take parts of these amounts.

Work is counted and not timed, so that a call repeats exactly. A unit is about a nanosecond.
"""

import math
from typing import NamedTuple

from gpubsm._models.model import Model
from gpubsm._support.machine import thread_count

WORK_PER_SECOND = 1e9
GPU_WORK_PER_SECOND = 1e11  # An estimate, for a pass on a small card.
NEAR_CELLS_PER_TARGET = 11_000  # In the whole search of the near pairs, at its full breadth.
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


class Sweep(NamedTuple):
    """The work of computing some items' gains once, by where it is done."""

    on_host: float
    on_gpus: float = 0.0  # As the host would count it.
    gpu_seconds: float = 0.0

    @classmethod
    def of(cls, model: Model, n_items: int) -> "Sweep":
        on_gpus = 0.0
        gpu_seconds = 0.0
        for matrix in model.matrices:
            if matrix.n_gpus:
                work = n_items * matrix.row_cells * matrix.cell_work
                on_gpus += work
                gpu_seconds += work / (matrix.n_gpus * GPU_WORK_PER_SECOND)
        return cls(n_items * model.estimates.row_work - on_gpus, on_gpus, gpu_seconds)

    @property
    def size(self) -> float:
        """Its work if the host did all of it. That says how large the problem is."""
        return self.on_host + self.on_gpus

    @property
    def work(self) -> float:
        """The work that one core does in as long a time. The search's effort goes by that."""
        return self.on_host + self.gpu_seconds * WORK_PER_SECOND

    @property
    def seconds(self) -> float:
        return self.on_host / work_within(1.0) + self.gpu_seconds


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
