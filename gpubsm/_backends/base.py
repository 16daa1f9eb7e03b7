"""The backend protocol, and its NumPy implementation, which the other backends specialize."""

from __future__ import annotations

import numpy as np

from gpubsm._algorithms.lazy import BYTES_PER_PAIR, ROUND_WORK, BatchedGreedy
from gpubsm._backends.numpy.tiles import TileStates
from gpubsm._backends.protocol import NONE, Chains, Policy, Pool, Runs, Starts, unpadded
from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.columns import ColumnObjective
from gpubsm._models.states import FIRST_RUN, Columns, States, Workspace
from gpubsm._objectives.base import Objective
from gpubsm._support.clock import Clock
from gpubsm._support.machine import slices, thread_count
from gpubsm._support.types import Floats, Ints

_BATCH_BYTES = 1 << 26  # Larger batches of array operations only fall out of the cache.


class Backend(Workspace):
    """Serves one objective. A backend overrides `column_states`, and may override `run`."""

    name = "numpy"
    wave_scale = 1  # How much more work than one CPU it takes at once.
    slowdown = 16  # Of a gain over a stored matrix, against the compiled kernels.

    def __init__(self, objective: Objective, given: Ints, clock: Clock, memory_limit: int) -> None:
        super().__init__(given, clock, memory_limit)
        self.objective = objective
        self.threads = thread_count()
        self.evaluations = 0
        self.array_work = 0.0  # What array operations took, beside evaluations.
        self.fault: str | None = None  # Evidence against monotonicity or submodularity.

    @property
    def cold(self) -> bool:
        """Whether its first use has to wait for a compiler."""
        return False

    @property
    def work(self) -> float:
        """All work so far. It is counted, not timed, so it is the same on every run."""
        slowdown = self.slowdown if self.stored_columns() else 1
        return self.evaluations * self.objective._row_work * slowdown + self.array_work

    def run(self, pool: Pool, starts: Starts, policy: Policy) -> Runs:
        """Greedy from every start set. If the clock stops it, it returns what it has reached."""
        runs = Runs.blank(pool, starts)
        for part in slices(len(starts), self.batch_size(len(pool), starts, runs)):
            if self.clock.status is None:
                runs.put(part, BatchedGreedy(self, pool, starts[part], policy).run())
        return runs

    def anneal(self, chains: Chains) -> list[Ints] | None:
        """Each chain's best set, or None if this backend has no faster way than `run`."""
        return None

    def column_states(self, columns: Columns, n_runs: int) -> States:
        if isinstance(columns.matrix, Similarities):
            return TileStates(columns, n_runs, self.clock)
        return super().column_states(columns, n_runs)

    def stored_columns(self) -> Columns | None:
        """The start of a column-wise objective with a stored matrix, which fused loops can run."""
        objective = self.objective
        if isinstance(objective, ColumnObjective) and isinstance(objective._matrix, Dense | Sparse):
            return objective._start(self)
        return None

    def batch_size(self, pool_size: int, starts: Starts, runs: Runs) -> int:
        state_bytes = self.objective._run_bytes(runs.picks.shape[1] + starts.items.shape[1])
        run_bytes = BYTES_PER_PAIR * pool_size + 2 * state_bytes
        return max(1, min(self.memory_limit, _BATCH_BYTES) // max(1, run_bytes))

    def states_at(self, sets: Ints) -> tuple[States, Floats]:
        """A state for each row of `sets`, and what the row adds to the included items."""
        states, values = self.objective._new_states(self, len(sets)), np.zeros(len(sets))
        for column in sets.T:
            self.clock.check()
            if len(runs := np.flatnonzero(column != NONE)):
                values[runs] += states.gains(runs, unpadded(column))
                states.add(runs, unpadded(column))
                self.evaluations += len(runs)
                self.array_work += ROUND_WORK + len(runs) * self.objective._add_work(len(sets.T))
        return states, values

    def sweep(self, states: States, items: Ints) -> Floats:
        """The first state's gains."""
        gains: Floats = states.sweep(FIRST_RUN, items)[0]
        self.evaluations += len(items)
        return gains

    def watch(self, items: Ints, gains: Floats, before: Floats, tolerance: float) -> None:
        for at in np.flatnonzero((gains < -tolerance) | (gains > before + tolerance))[:1]:
            self.fault = self.fault or (
                f"not monotone: item {items[at]} has a gain of {gains[at]:g}"
                if gains[at] < 0
                else f"not submodular: item {items[at]}'s gain rose from {before[at]:g} to "
                f"{gains[at]:g} as the set grew"
            )
