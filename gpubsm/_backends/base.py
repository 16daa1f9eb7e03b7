"""What the algorithms ask of a backend: states, and if it has them, fused loops."""

from collections.abc import Callable

import numpy as np

from gpubsm._backends.protocol import NONE, ROUND_WORK, Policy, Pool, Runs, Starts, unpadded
from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._models.columns import ColumnModel
from gpubsm._models.model import Model
from gpubsm._models.states import FIRST_RUN, Columns, States, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.machine import thread_count
from gpubsm._support.types import Floats, Ints


class Backend(Workspace):
    """Serves one model. A backend writes `column_states`, and may write `run` and `passing`."""

    name: str
    wave_scale = 1  # How much more work than one CPU it takes at once.
    open_host: Callable[[Ints], "Backend"] | None = None
    slowdown = 1  # Of a gain over a stored matrix, against the compiled kernels.

    def __init__(self, model: Model, given: Ints, clock: Clock, memory_limit: int) -> None:
        super().__init__(given, clock, memory_limit)
        self.model, self.threads = model, thread_count()
        self.row_work, self._add_work = model.estimates.row_work, model.estimates.add_work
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
        return self.evaluations * self.row_work * slowdown + self.array_work

    def run(self, pool: Pool, starts: Starts, policy: Policy) -> Runs | None:
        """Algorithm 1 as a fused loop, or None. If the clock stops it, it returns what it has."""
        return None

    def on_host(self, items: Ints) -> "Backend":
        """For searches of many small steps among these items, which a GPU would slow down."""
        if self.open_host is None or not self.model.trusted:
            return self
        return self.open_host(items)

    def column_parts(self) -> list[Columns]:
        """Where the model's column-wise parts start."""
        return [part.start(self) for _, part in self.model.terms if isinstance(part, ColumnModel)]

    def stored_columns(self) -> Columns | None:
        """The start of a column-wise model with a stored matrix, which fused loops can run."""
        if isinstance(self.model, ColumnModel) and isinstance(self.model.matrix, Dense | Sparse):
            return self.model.start(self)
        return None

    def states_at(self, sets: Ints) -> tuple[States, Floats]:
        """A state for each row of `sets`, and what the row adds to the included items."""
        states, values = self.model.states(self, len(sets)), np.zeros(len(sets))
        for column in sets.T:
            self.clock.check()
            if len(runs := np.flatnonzero(column != NONE)):
                values[runs] += states.gains(runs, unpadded(column))
                states.add(runs, unpadded(column))
                self.evaluations += len(runs)
                self.array_work += ROUND_WORK + len(runs) * self._add_work.at(len(sets.T))
        return states, values

    def sweep(self, states: States, items: Ints) -> Floats:
        """The first state's gains."""
        gains: Floats = states.sweep(FIRST_RUN, items)[0]
        self.evaluations += len(items)
        return gains

    def first_gains(self, items: Ints) -> Floats:
        return self.sweep(self.model.states(self, 1), items)

    def count_step(self, n_runs: int, pool_size: int, n_added: int) -> None:
        per_run = 5 * pool_size + self._add_work.at(n_added)
        self.array_work += 3 * ROUND_WORK + n_runs * per_run

    def watch(self, items: Ints, gains: Floats, before: Floats, tolerance: float) -> None:
        for at in np.flatnonzero((gains < -tolerance) | (gains > before + tolerance))[:1]:
            self.fault = self.fault or (
                f"not monotone: item {items[at]} has a gain of {gains[at]:g}"
                if gains[at] < 0
                else f"not submodular: item {items[at]}'s gain rose from {before[at]:g} to "
                f"{gains[at]:g} as the set grew"
            )
