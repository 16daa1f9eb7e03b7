"""Drive the compiled kernels."""

import math
from functools import partial

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.cpu.greedy import lazy as greedy
from gpubsm._backends.cpu.greedy import lockstep as batches
from gpubsm._backends.cpu.greedy.lane_kernels import Shelf, shelf_kernel
from gpubsm._backends.cpu.greedy.prefixes import Ladder
from gpubsm._backends.cpu.native import address, aligned_copy
from gpubsm._backends.cpu.scan import scan, scan_kernel
from gpubsm._backends.cpu.states import CompiledStates, Table
from gpubsm._backends.cpu.target import N_LANES
from gpubsm._backends.cpu.tiles import CompiledTileStates, packed_targets, tile_kernel
from gpubsm._backends.protocol import Policy, Pool, Runs, Starts
from gpubsm._matrices.ingest import SCANS, worth_scanning
from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.computed import TileStates
from gpubsm._models.curves import MAX
from gpubsm._models.states import Columns, States
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Floats, Ints

# Helpers spin while they wait, and a few of them already fill the memory bus.
_MOST_HELPERS = 7
_HELPER_WORK = 3e6  # A sweep of less is not worth sharing.
_GRAIN_WORK = 2e3
# Fewer runs share too little, shorter rows cost less than the sharing, and less work is soon done.
_LEAST_BATCH, _LEAST_CELLS, _BATCH_WORK = 6, 100, 2e7


class CpuBackend(Backend):
    name = "cpu"
    _ladder: Ladder | None = None

    @property
    def cold(self) -> bool:
        needed = [greedy.WORK] if self.stored_columns() else []
        for columns in self.column_parts():
            if isinstance(columns.matrix, Similarities):
                kernel = tile_kernel(columns.matrix.measure.metric, columns.matrix.dtype.name)
                needed += [kernel] * columns.matrix.has_kernels
            else:
                kernels = self._table(columns).kernels
                needed += [kernels.gains, kernels.add]
        if matrix := self._summed():
            needed.append(scan_kernel(matrix.dtype.name))
        return any(function.cold for function in needed)

    def first_gains(self, items: Ints) -> Floats:
        if (matrix := self._summed()) is None:
            return super().first_gains(items)
        sums = scan(matrix.entries, self.clock)[1] if matrix.row_sums is None else matrix.row_sums
        SCANS[matrix.dtype.name] = scan
        self.evaluations += len(items)
        return sums[items]

    def _summed(self) -> Dense | None:
        """The matrix, if it is large and the first gains are the sums of its rows."""
        columns = self.stored_columns()
        if columns is None or columns.rule is not MAX or not isinstance(columns.matrix, Dense):
            return None
        plain = not columns.state.any() and (columns.weights == 1).all()
        return columns.matrix if plain and worth_scanning(columns.matrix.entries) else None

    def column_states(self, columns: Columns, n_runs: int) -> States:
        if isinstance(columns.matrix, Similarities) and not columns.matrix.has_kernels:
            return TileStates(columns, n_runs, ThreadPool(self.clock, self.threads))
        if isinstance(columns.matrix, Similarities):
            panels = self.keep(columns.matrix, partial(packed_targets, columns.matrix))
            return CompiledTileStates(columns, panels, n_runs, self.threads, self.clock)
        return CompiledStates(self._table(columns), columns, n_runs, self.threads, self.clock)

    def run(self, pool: Pool, starts: Starts, policy: Policy) -> Runs | None:
        columns = self.stored_columns()
        if columns is None or not policy.keeps_bounds:
            return None
        runs = Runs.blank(pool, starts)
        with self.clock.guard():
            self._run_lazily(columns, pool, starts, policy, runs)
        return runs

    def _run_lazily(
        self, columns: Columns, pool: Pool, starts: Starts, policy: Policy, runs: Runs
    ) -> None:
        table, clock, steps = self._table(columns), self.clock, runs.picks.shape[1]
        batched = self._batches_pay(columns, pool, starts)
        desk_bytes = columns.state.nbytes + greedy.DESK_BYTES_PER_ITEM * len(pool)
        leaders = max(1, min(self.threads, len(starts), self.memory_limit // desk_bytes))
        shared = leaders == 1 and len(pool) * self.row_work > _HELPER_WORK and not batched
        helpers = min(self.threads - 1, _MOST_HELPERS) if shared else 0
        job = self._job(table, columns, pool, starts, policy, runs, helpers)
        signals = job.signals
        desks = [
            greedy.new_desk(aligned_copy(job.start_state)[0], len(pool), steps)
            for _ in range(leaders)
        ]
        if batched:
            self._run_in_batches(table, columns, job, desks, self._ladder_for(pool, starts))
        else:
            work = greedy.WORK.load(clock)

            def serve(_: int, task: int) -> None:
                work(job, desks[task % leaders], task < leaders)

            ThreadPool(clock, leaders + helpers).run_compiled(
                serve,
                leaders + helpers,
                math.inf,
                signals,
                lambda: starts.progress(signals[greedy.BUDGET_LEFT]),
            )
        self.evaluations += int(signals[greedy.EVALUATIONS])
        runs.path, runs.last_gains = job.path[: signals[greedy.PATH_LENGTH]], job.last_gains

    def _batches_pay(self, columns: Columns, pool: Pool, starts: Starts) -> bool:
        """It does not depend on the threads, since the two loops round differently."""
        work = len(starts) * len(pool) * self.row_work
        fits = _batch_bytes(columns, len(pool)) <= self.memory_limit / 4
        wide = columns.matrix.row_cells >= _LEAST_CELLS
        return (
            fits
            and wide
            and len(starts) >= _LEAST_BATCH
            and work >= _BATCH_WORK
            and starts.items.size > 0
        )

    def _ladder_for(self, pool: Pool, starts: Starts) -> Ladder:
        """It is made again for a pool that holds many new items."""
        if self._ladder is None or 2 * np.isnan(self._ladder.gains[:1, pool.items]).sum() > len(
            pool
        ):
            alone = self.run(pool, Starts.empty(int(starts.budgets_left.max())), Policy())
            assert alone is not None
            self._ladder = Ladder.along(alone.path, self.model.n_items)
        return self._ladder.of(pool.items, self)

    def _run_in_batches(
        self,
        table: Table,
        columns: Columns,
        job: greedy.Job,
        desks: list[greedy.Desk],
        ladder: Ladder,
    ) -> None:
        work, matrix = batches.WORK.load(self.clock), table.matrix
        kernel = shelf_kernel(*table.variant).load(self.clock).address
        most = self.memory_limit // 2 // _batch_bytes(columns, job.size)
        threads = min(len(desks), -(-job.n_runs // N_LANES), most)
        shelves = self.keep(Shelf, dict[int, Shelf])  # Kept, as touching new memory is slow.

        def serve(thread: int, _: int) -> None:
            if thread not in shelves:
                shelves[thread] = Shelf(columns, self.memory_limit // 2 // self.threads)
            shelf = address(shelves[thread].slots)
            work(
                job,
                desks[thread],
                batches.new_batch(kernel, shelf, matrix.shape[0], ladder, job.most_steps),
            )

        ThreadPool(self.clock, threads).run_compiled(serve, threads, math.inf, job.signals)

    def _job(
        self,
        table: Table,
        columns: Columns,
        pool: Pool,
        starts: Starts,
        policy: Policy,
        runs: Runs,
        helpers: int,
    ) -> greedy.Job:
        clock, row_work, steps = self.clock, self.row_work, runs.picks.shape[1]
        signals = np.zeros(greedy.N_SIGNALS, np.int64)
        signals[greedy.BUDGET_LEFT] = starts.budgets_left[0]
        return greedy.Job(
            gains=table.kernels.gains.load(clock).address,
            add=table.kernels.add.load(clock).address,
            table=table.address,
            start_state=columns.state.copy().view(np.uint8),
            state_bytes=columns.state.nbytes,
            size=len(pool),
            n_runs=len(starts),
            start_size=starts.items.shape[1],
            n_barred=starts.barred.shape[1],
            most_steps=steps,
            items=pool.items,
            costs=pool.costs,
            integer_costs=pool.integer_costs,
            first_gains=pool.gains,
            reduced_costs=pool.reduced_costs,
            starts=np.array(starts.items, order="C"),
            barred=np.array(pool.places(starts.barred), order="C"),
            budgets_left=starts.budgets_left.copy(),
            slacks=starts.slacks.copy(),
            augment=policy.augment,
            key_mask=policy.key_mask,
            key_spread=policy.key_spread,
            floor=float(policy.floor),
            grain=2 * int(1 + _GRAIN_WORK / row_work / 2) if helpers else 0,
            slice_rows=int(2 + 1e7 / row_work),
            signals=signals,
            values=runs.values,
            picks=runs.picks,
            path=np.empty(steps, np.int64),
            last_gains=pool.gains.copy(),
        )

    def _table(self, columns: Columns) -> Table:
        matrix = columns.matrix
        matrix = self.keep(matrix, matrix.hosted) if matrix.on_device else matrix
        assert isinstance(matrix, Dense | Sparse)
        return Table(columns, matrix)


def _batch_bytes(columns: Columns, size: int) -> int:
    return N_LANES * columns.state.nbytes + batches.BYTES_PER_ITEM * size
