"""The CPU backend: it chooses the compiled kernels and the greedy loop that suit a model."""

from functools import partial

from gpubsm._backends.base import Backend
from gpubsm._backends.cpu.greedy.driver import GreedyDriver, group_bytes
from gpubsm._backends.cpu.greedy.lazy import LAZY_GREEDY
from gpubsm._backends.cpu.greedy.prefixes import PrefixGains, PrefixRecord
from gpubsm._backends.cpu.greedy.terms import KernelTerms
from gpubsm._backends.cpu.kernels import KernelMatrix
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.cpu.scan import scan, scan_kernel
from gpubsm._backends.cpu.states import CompiledStates
from gpubsm._backends.cpu.tiles import CompiledTileStates, packed_targets, tile_kernel
from gpubsm._backends.protocol import Policy, Pool, Runs, Starts
from gpubsm._matrices.ingest import SCANS, worth_scanning
from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.computed import TileStates
from gpubsm._models.curves import MAX
from gpubsm._models.limits import Limits
from gpubsm._models.states import Columns, States
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Floats, Ints

# What runs need to go in lockstep.
_LEAST_LOCKSTEP_RUNS = 6  # Runs. Fewer share too few of their rows.
_LEAST_LOCKSTEP_CELLS = 100  # In a row. A shorter one costs less than sharing it does.
_LEAST_LOCKSTEP_WORK = 2e7  # For all runs to evaluate the pool once. Less is soon done either way.
_MOST_GROUP_MEMORY = 0.25  # The part of the memory limit that one thread's group may take.


class CpuBackend(Backend):
    """Computes gains with compiled kernels. Over stored matrices, all of greedy is compiled."""

    name = "cpu"
    _prefix_gains: PrefixGains | None = None

    def is_cold(self, limits: Limits | None) -> bool:
        return any(function.cold for function in self._first_functions(limits))

    def first_gains(self, items: Ints) -> Floats:
        matrix = self._matrix_to_scan()
        if matrix is None:
            return super().first_gains(items)
        row_sums = matrix.row_sums
        if row_sums is None:
            _, row_sums = scan(matrix.entries, self.clock)
        SCANS[matrix.dtype.name] = scan  # Later matrices can now be checked and summed in one read.
        self.evaluations += len(items)
        return row_sums[items]

    def column_states(self, columns: Columns, n_runs: int) -> States:
        matrix = columns.matrix
        if not isinstance(matrix, Similarities):
            return CompiledStates(self._kernel_matrix(columns), n_runs, self.threads, self.clock)
        if not matrix.has_kernels:
            return TileStates(columns, n_runs, ThreadPool(self.clock, self.threads))
        panels = self.keep(matrix, partial(packed_targets, matrix))
        return CompiledTileStates(columns, panels, n_runs, self.threads, self.clock)

    def run(self, pool: Pool, starts: Starts, policy: Policy) -> Runs | None:
        if not self._is_stored() or not policy.keeps_bounds:
            return None
        runs = Runs.blank(pool, starts)
        with self.clock.guard():
            factors = [factor for factor, _ in self.model.terms]
            matrices = [self._kernel_matrix(columns) for columns in self.column_parts()]
            terms = KernelTerms(factors, matrices, self.clock)
            driver = GreedyDriver(self, terms, pool, starts, policy, runs)
            if self._lockstep_pays(pool, starts):
                driver.run_in_lockstep(self._prefixes_for(pool, starts))
            else:
                driver.run_one_by_one()
        return runs

    def _is_stored(self) -> bool:
        """Return whether every term is column-wise over a stored matrix, as the loops need."""
        stored = [part for part in self.column_parts() if isinstance(part.matrix, Dense | Sparse)]
        return len(stored) == len(self.model.terms)

    def _first_functions(self, limits: Limits | None) -> list[Compiled]:
        """Return the compiled functions that a first run of greedy needs."""
        functions = []
        if self._is_stored():
            functions.append(LAZY_GREEDY[limits is not None])
        for columns in self.column_parts():
            matrix = columns.matrix
            if not isinstance(matrix, Similarities):
                kernels = self._kernel_matrix(columns).kernels
                functions += [kernels.gains, kernels.add]
            elif matrix.has_kernels:
                functions.append(tile_kernel(matrix.measure.metric, matrix.dtype.name))
        scanned = self._matrix_to_scan()
        if scanned is not None:
            functions.append(scan_kernel(scanned.dtype.name))
        return functions

    def _matrix_to_scan(self) -> Dense | None:
        """Return the matrix, if it is large and the first gains are the sums of its rows."""
        columns = self.stored_columns()
        if columns is None or columns.rule is not MAX or not isinstance(columns.matrix, Dense):
            return None
        if columns.state.any() or (columns.weights != 1).any():
            return None
        return columns.matrix if worth_scanning(columns.matrix.entries) else None

    def _kernel_matrix(self, columns: Columns) -> KernelMatrix:
        """Return the columns' stored matrix as the kernels take it. One on a GPU is copied once."""
        matrix = columns.matrix
        if matrix.on_device:
            matrix = self.keep(matrix, matrix.hosted)
        assert isinstance(matrix, Dense | Sparse)
        return KernelMatrix(columns, matrix)

    def _lockstep_pays(self, pool: Pool, starts: Starts) -> bool:
        """Return whether these runs should go in lockstep.

        The two loops round differently, so this must not depend on the number of threads.
        """
        columns = self.stored_columns()
        work = len(starts) * len(pool) * self.row_work
        return (
            columns is not None
            and pool.limits is None
            and starts.items.size > 0
            and len(starts) >= _LEAST_LOCKSTEP_RUNS
            and columns.matrix.row_cells >= _LEAST_LOCKSTEP_CELLS
            and work >= _LEAST_LOCKSTEP_WORK
            and group_bytes(columns, len(pool)) <= _MOST_GROUP_MEMORY * self.memory_limit
        )

    def _prefixes_for(self, pool: Pool, starts: Starts) -> PrefixRecord:
        """Return the pool's gains along a run from the empty set.

        That run is kept for later calls, and made anew for a pool whose items are mostly new.
        """
        known = self._prefix_gains
        if known is None or known.count_new(pool.items) > len(pool) / 2:
            largest_budget = int(starts.budgets_left.max())
            from_empty = self.run(pool, Starts.empty(largest_budget), Policy())
            assert from_empty is not None
            known = PrefixGains(from_empty.path, self.model.n_items)
            self._prefix_gains = known
        return known.record(pool.items, self)
