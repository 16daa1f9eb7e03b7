"""The Python side of the compiled greedy loops: it lays out their memory and starts threads."""

import math

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.cpu.greedy.lane_kernels import LaneStates, lane_kernels_for, new_lane_states
from gpubsm._backends.cpu.greedy.lazy import LAZY_GREEDY
from gpubsm._backends.cpu.greedy.limited import new_limited
from gpubsm._backends.cpu.greedy.lockstep import (
    GROUP_BYTES_PER_ITEM,
    LOCKSTEP_GREEDY,
    LaneKernelAddresses,
    new_group,
)
from gpubsm._backends.cpu.greedy.prefixes import PrefixRecord
from gpubsm._backends.cpu.greedy.request import (
    BUDGET_LEFT,
    EVALUATIONS,
    N_SIGNALS,
    PATH_LENGTH,
    GreedyRequest,
    PolicyRecord,
    PoolRecord,
    RunsRecord,
    StartsRecord,
)
from gpubsm._backends.cpu.greedy.scratch import SCRATCH_BYTES_PER_ITEM, new_scratch
from gpubsm._backends.cpu.greedy.terms import KernelTerms
from gpubsm._backends.cpu.kernels import KernelMatrix
from gpubsm._backends.cpu.limits import limit_rows
from gpubsm._backends.cpu.target import N_LANES
from gpubsm._backends.protocol import Policy, Pool, Runs, Starts
from gpubsm._models.states import Columns
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array

# Helper threads spin while they wait, and a few of them already fill the memory bus.
_MOST_HELPER_THREADS = 7
_LEAST_SHARED_WORK = 3e6  # If evaluating the whole pool takes less, it is not worth sharing.
_CLAIM_WORK = 2e3  # The rows of one claim take about this, which pays for its atomic operations.
_CHECK_WORK = 1e7  # A thread notices a stop after about this much work.


def group_bytes(columns: Columns, pool_size: int) -> int:
    """Return the memory that one thread needs for runs in lockstep, apart from short rows."""
    return N_LANES * columns.state.nbytes + GROUP_BYTES_PER_ITEM * pool_size


class GreedyDriver:
    """Serves one call of `Backend.run` with either loop, and writes the results to `runs`."""

    def __init__(
        self,
        backend: Backend,
        terms: KernelTerms,
        pool: Pool,
        starts: Starts,
        policy: Policy,
        runs: Runs,
    ) -> None:
        self.backend = backend
        self.clock = backend.clock
        self.terms = terms
        self.pool = pool
        self.starts = starts
        self.policy = policy
        self.runs = runs

    def run_one_by_one(self) -> None:
        """Give whole runs to the threads. If only one does runs, the others help it with rows."""
        n_runners = self._most_runners()
        n_helpers = 0
        if n_runners == 1 and len(self.pool) * self.backend.row_work > _LEAST_SHARED_WORK:
            n_helpers = min(self.backend.threads - 1, _MOST_HELPER_THREADS)
        request = self._request(with_helpers=n_helpers > 0)
        scratches = [new_scratch(request) for _ in range(n_runners)]
        limits = limit_rows(self.pool.limits)
        loop = LAZY_GREEDY[limits is not None].load(self.clock)

        def serve(thread: int, task: int) -> None:
            is_helper = task >= n_runners
            scratch = scratches[0] if is_helper else scratches[task]
            limited = new_limited(limits, self.pool, self.starts, self.policy) if limits else None
            loop(request, scratch, limited, is_helper)

        def progress() -> float | None:
            return self.starts.progress(request.signals[BUDGET_LEFT])

        n_threads = n_runners + n_helpers
        thread_pool = ThreadPool(self.clock, n_threads)
        thread_pool.run_compiled(serve, n_threads, math.inf, request.signals, progress)
        self._collect(request)

    def run_in_lockstep(self, prefixes: PrefixRecord) -> None:
        """Give groups of runs to the threads. The objective must have only one term."""
        backend = self.backend
        (matrix,) = self.terms.matrices
        request = self._request(with_helpers=False)
        loop = LOCKSTEP_GREEDY.load(self.clock)
        kernels = self._load_lane_kernels(matrix)

        # Half of the memory is for the groups, and half for the short rows.
        memory = backend.memory_limit // 2
        n_groups = math.ceil(len(self.starts) / N_LANES)
        groups_in_memory = memory // group_bytes(matrix.columns, len(self.pool))
        n_threads = min(self._most_runners(), n_groups, groups_in_memory)
        # These are kept for later calls, as touching new memory is slow.
        states_by_thread = backend.keep(LaneStates, dict[int, LaneStates])

        def serve(thread: int, task: int) -> None:
            if thread not in states_by_thread:
                states_by_thread[thread] = new_lane_states(matrix, memory // backend.threads)
            group = new_group(request, kernels, states_by_thread[thread], prefixes)
            loop(request, new_scratch(request), group)

        ThreadPool(self.clock, n_threads).run_compiled(serve, n_threads, math.inf, request.signals)
        self._collect(request)

    def _most_runners(self) -> int:
        """Return how many threads can do runs of their own at once."""
        scratch_bytes = self.terms.state.nbytes + SCRATCH_BYTES_PER_ITEM * len(self.pool)
        scratches_in_memory = self.backend.memory_limit // scratch_bytes
        return max(1, min(self.backend.threads, len(self.starts), scratches_in_memory))

    def _load_lane_kernels(self, matrix: KernelMatrix) -> LaneKernelAddresses:
        kernels = lane_kernels_for(matrix.variant)
        raise_floors = 0
        if kernels.raise_floors is not None:
            raise_floors = kernels.raise_floors.load(self.clock).address
        return LaneKernelAddresses(
            load=kernels.load.load(self.clock).address,
            gains=kernels.gains.load(self.clock).address,
            add=kernels.add.load(self.clock).address,
            raise_floors=raise_floors,
        )

    def _request(self, with_helpers: bool) -> GreedyRequest:
        row_work = self.backend.row_work
        # The dense kernel reads rows in pairs, so a claim is an even number of them.
        pairs_per_claim = int(1 + _CLAIM_WORK / row_work / 2)
        signals = np.zeros(N_SIGNALS, np.int64)
        signals[BUDGET_LEFT] = self.starts.budgets_left[0]
        return GreedyRequest(
            terms=self.terms.record,
            pool=_pool_record(self.pool),
            starts=_starts_record(self.starts, self.pool, self.terms.state),
            policy=_policy_record(self.policy),
            runs=_runs_record(self.runs, self.pool),
            signals=signals,
            rows_per_claim=2 * pairs_per_claim if with_helpers else 0,
            rows_per_check=int(2 + _CHECK_WORK / row_work),
        )

    def _collect(self, request: GreedyRequest) -> None:
        """Hand on the results that the loop has not written in place."""
        self.backend.evaluations += int(request.signals[EVALUATIONS])
        self.runs.path = request.runs.path[: request.signals[PATH_LENGTH]]
        self.runs.last_gains = request.runs.last_gains


def _pool_record(pool: Pool) -> PoolRecord:
    return PoolRecord(
        size=len(pool),
        items=pool.items,
        costs=pool.costs,
        integer_costs=pool.integer_costs,
        reduced_costs=pool.reduced_costs,
        first_gains=pool.gains,
        least_cost=int(pool.integer_costs.min()) if len(pool) else 0,
    )


def _starts_record(starts: Starts, pool: Pool, state: Array) -> StartsRecord:
    return StartsRecord(
        n_runs=len(starts),
        state=state,
        state_bytes=state.nbytes,
        items=np.array(starts.items, order="C"),
        n_items=starts.items.shape[1],
        barred_places=np.array(pool.places(starts.barred), order="C"),
        n_barred=starts.barred.shape[1],
        budgets_left=starts.budgets_left.copy(),
        slacks=starts.slacks.copy(),
    )


def _policy_record(policy: Policy) -> PolicyRecord:
    return PolicyRecord(
        augment=policy.augment,
        key_mask=policy.key_mask,
        key_spread=policy.key_spread,
        least_value=float(policy.least_value),
    )


def _runs_record(runs: Runs, pool: Pool) -> RunsRecord:
    most_steps = runs.picks.shape[1]
    return RunsRecord(
        values=runs.values,
        picks=runs.picks,
        most_steps=most_steps,
        path=np.empty(most_steps, np.int64),
        last_gains=pool.gains.copy(),
    )
