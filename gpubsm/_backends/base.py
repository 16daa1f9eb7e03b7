"""What the algorithms ask of a backend: states, and if it has them, fused loops."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from gpubsm._backends.protocol import NONE, ROUND_WORK, Policy, Pool, Runs, Starts
from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._models.columns import column_model, column_terms
from gpubsm._models.limits import Limits
from gpubsm._models.model import Model
from gpubsm._models.states import FIRST_RUN, Columns, States, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.machine import thread_count
from gpubsm._support.types import Floats, Ints

_STEP_ROUNDS = 3  # Batches of NumPy calls in one step of greedy, beside its gains.
_STEP_WORK_PER_ITEM = 5  # Of ranking and masking one item of the pool in that step.


class Backend(Workspace):
    """Serves one model. A backend writes `column_states`, and may write `run` and `passing`."""

    name: str
    wave_scale = 1  # How much more work than one CPU it takes at once.
    open_host: Callable[[Ints], "Backend"] | None = None  # A GPU's way to a copy of some rows.
    slowdown = 1  # Of a gain over a stored matrix, against the compiled kernels.

    def __init__(self, model: Model, given: Ints, clock: Clock, memory_limit: int) -> None:
        super().__init__(given, clock, memory_limit)
        self.model = model
        self.threads = thread_count()
        self.row_work = model.estimates.row_work
        self._add_work = model.estimates.add_work
        self.evaluations = 0
        self.array_work = 0.0  # What array operations took, beside evaluations.
        self.fault: str | None = None  # Evidence against monotonicity or submodularity.

    @property
    def work(self) -> float:
        """All work so far. It is counted, not timed, so it is the same on every run."""
        slowdown = self.slowdown if self.stored_columns() else 1
        return self.evaluations * self.row_work * slowdown + self.array_work

    def is_cold(self, limits: Limits | None) -> bool:
        """Say whether its first run under these limits has to wait for a compiler."""
        return False

    def run(self, pool: Pool, starts: Starts, policy: Policy) -> Runs | None:
        """Run Algorithm 1 as a fused loop, if there is one. A stopped one returns what it has."""
        return None

    def on_host(self, items: Ints) -> "Backend":
        """Return a backend for many small steps among these items, which a GPU would slow down."""
        if self.open_host is None or not self.model.trusted:
            return self
        return self.open_host(items)

    @contextmanager
    def serving(self, model: Model) -> Iterator[None]:
        """Work on another form of the model for a while."""
        own_model = self.model
        self.model = model
        self._add_work = model.estimates.add_work
        try:
            yield
        finally:
            self.model = own_model
            self._add_work = own_model.estimates.add_work

    def column_parts(self) -> list[Columns]:
        """Return where each of the model's column-wise parts starts."""
        return [part.start(self) for part in column_terms(self.model)]

    def stored_columns(self) -> Columns | None:
        """Return the start of a column-wise model with a stored matrix, which fused loops run."""
        model = column_model(self.model)
        if model and isinstance(model.matrix, Dense | Sparse):
            return model.start(self)
        return None

    def states_at(self, sets: Ints) -> tuple[States, Floats]:
        """Return a state for each row of `sets`, and what the row adds to the included items."""
        states = self.model.states(self, len(sets))
        values = np.zeros(len(sets))
        for column in sets.T:
            self.clock.check()
            runs = np.flatnonzero(column != NONE)
            if len(runs):
                values[runs] += states.gains(runs, column[runs])
                states.add(runs, column[runs])
                self.evaluations += len(runs)
                self.array_work += ROUND_WORK + len(runs) * self._add_work.at(sets.shape[1])
        return states, values

    def sweep(self, states: States, items: Ints) -> Floats:
        """Return the items' gains in the first of the states."""
        gains: Floats = states.sweep(FIRST_RUN, items)[0]
        self.evaluations += len(items)
        return gains

    def first_gains(self, items: Ints) -> Floats:
        """Return what each item adds to the included ones."""
        return self.sweep(self.model.states(self, 1), items)

    def count_step(self, n_runs: int, pool_size: int, n_added: int) -> None:
        """Count the work of a greedy step by array operations, beside its gains."""
        per_run = _STEP_WORK_PER_ITEM * pool_size + self._add_work.at(n_added)
        self.array_work += _STEP_ROUNDS * ROUND_WORK + n_runs * per_run

    def watch(self, items: Ints, gains: Floats, before: Floats, tolerance: float) -> None:
        """Record the first gain that is negative, or higher than it was for a smaller set."""
        wrong = np.flatnonzero((gains < -tolerance) | (gains > before + tolerance))
        if self.fault or not len(wrong):
            return
        at = wrong[0]
        if gains[at] < 0:
            self.fault = f"not monotone: item {items[at]} has a gain of {gains[at]:g}"
        else:
            self.fault = (
                f"not submodular: item {items[at]}'s gain rose from {before[at]:g} to "
                f"{gains[at]:g} as the set grew"
            )
