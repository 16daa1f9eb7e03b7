"""The compiled tree for objectives with a cut or a determinant. Importing this loads Numba."""

import math

import numpy as np
from scipy.sparse import csr_array, hstack

from gpubsm._backends.cpu.limits import limit_rows
from gpubsm._matrices.blocks import SparseBlock
from gpubsm._matrices.layouts import Matrix
from gpubsm._models.cholesky import CholeskyModel
from gpubsm._models.columns import ColumnModel, column_model
from gpubsm._models.graph_cut import CutModel
from gpubsm._models.knapsack import Knapsack
from gpubsm._models.model import Model
from gpubsm._problem.state import SearchState
from gpubsm._problem.surrogate import Surrogate, surrogate_for
from gpubsm._search.bound.stack_loops import FREE, IN, Stack, new_stack
from gpubsm._search.branch.marginal_loops import (
    BEST_ENTRY,
    EXPLORE_MARGINAL,
    Aim,
    Path,
    Terms,
    new_path,
)
from gpubsm._search.branch.tree import Node, Tree
from gpubsm._search.reduce.floors import Floors
from gpubsm._search.reduce.reduction import folded_entries, folded_totals
from gpubsm._support.threads import ThreadPool
from gpubsm._support.tolerances import (
    CURVE_OPERATIONS,
    EPSILON,
    EXTRA_OPERATIONS,
    OFFSET_ROUNDING,
    RUNNING_SUM_ROUNDING,
)
from gpubsm._support.types import NO_ITEMS, Floats, Ints, Mask

_BYTES_PER_ENTRY = 40  # With the copies that are made on the way.
_BYTES_PER_NUMBER = 32  # Of a state or a square matrix, likewise.


def bytes_needed(state: SearchState, n_items: int) -> float:
    """Estimate the memory of a tree on so many items."""
    n_states = state.problem.most_items + 1
    size = 0.0
    for _, term in state.model.terms:
        if columns := column_model(term):
            size += _BYTES_PER_ENTRY * n_items * columns.matrix.row_cells
            size += _BYTES_PER_NUMBER * n_states * len(columns.weights)
        else:
            size += _BYTES_PER_NUMBER * n_items * (n_items + 2 * n_states)
    return size


class MarginalTree(Tree[Path]):
    """A tree on some candidates. The included items are fixed in from the start, at no cost."""

    def __init__(self, state: SearchState, candidates: Ints, memory: int) -> None:
        problem = state.problem
        thread_pool = ThreadPool(state.clock)
        items = np.union1d(candidates, problem.include)
        included = np.isin(items, problem.include)
        self.state = state
        self.budget = _free_for(included, Surrogate(problem.knapsack[items], problem.budget_left))
        self.surrogate = _free_for(included, surrogate_for(state, items))
        self.limits = limit_rows(problem.limits_among(items))  # Included items have no amounts.
        self.most_items = min(len(items), problem.most_items + len(problem.include))

        builder = _TermBuilder(items, self.most_items, thread_pool)
        for factor, term in state.model.terms:
            builder.add(factor, term)
        self.terms, self.first_state = builder.finish()
        self.absolute_error = builder.error
        longest_row = np.diff(self.terms.offsets).max()
        self.error = EPSILON * (longest_row + CURVE_OPERATIONS * self.most_items + EXTRA_OPERATIONS)

        # The root's figures are generous, so that the tree's own arithmetic decides.
        generous = 1 + RUNNING_SUM_ROUNDING
        gains = np.zeros(len(items))
        gains[~included] = state.model.gains(problem.include, items[~included]) * generous
        gains[~included] += RUNNING_SUM_ROUNDING * state.net_value
        fixings = np.where(included, IN, FREE).astype(np.uint8)
        self.compiled = EXPLORE_MARGINAL[self.limits is not None].load(state.clock)
        super().__init__(
            Node(bound=state.net_bound * generous, fixings=fixings, hints=gains),
            items=items,
            value=state.net_value,
            margin=state.margin(0.0, self._error_at),
            stop=np.zeros(1, np.int64),
            thread_pool=thread_pool,
            memory=memory,
        )

    def new_workspace(self) -> tuple[Stack, Path]:
        n_items = len(self.items)
        path = new_path(
            self.first_state, self.budget, self.surrogate, self.limits, self.most_items, self.depth
        )
        return new_stack(self.depth, n_items, n_items), path

    def explore(self, stack: Stack, workspace: Path, work: float) -> int:
        aim = Aim(work=work, stop=self.stop, unit=self.margin.unit, rate=self.margin.rate)
        return int(self.compiled(self.terms, self.limits, stack, workspace, aim))

    def prove(self, work: float, insist: bool) -> bool:
        """Go on, telling the state what is found and proven. Return True once no node is left."""
        state = self.state
        self.aim_above(state.net_value)
        self._report()
        if not state.satisfied:
            for found in self.rounds(work, insist):
                if found is not None:
                    state.offer(np.setdiff1d(found, state.problem.include))
                self._report()
                if state.satisfied:
                    break
        return self.bound == -math.inf

    def _report(self) -> None:
        error = self._error_at(max(self.bound, self.value))
        self.state.tighten_by_tree(self.bound, self.value, self.margin, error)

    def _error_at(self, value: float) -> float:
        """Return how far the tree's arithmetic may be off for sets of about this value."""
        return self.absolute_error + self.error * value


def _free_for(included: Mask, priced: Surrogate) -> Surrogate:
    """Return the same knapsack, in which the included items cost nothing."""
    costs = np.where(included, 0, priced.knapsack.integer_costs)
    return Surrogate(knapsack=Knapsack(costs, costs), budget=priced.budget)


class _TermBuilder:
    """Gathers an objective's terms on some items, and the absolute error that they bring."""

    def __init__(self, items: Ints, most_items: int, thread_pool: ThreadPool) -> None:
        self.items = items
        self.most_items = most_items
        self.thread_pool = thread_pool
        self.error = 0.0
        self.matrices = [csr_array((len(items), 0))]
        self.bases = [np.empty(0)]
        self.curves = [np.empty(0, np.int64)]
        self.weights = [np.empty(0)]
        self.caps = [np.empty(0)]
        self.cut_gains = np.zeros(len(items))
        self.overlaps: Floats | None = None
        self.kernels: list[Floats] = []
        self.kernel_factors: list[float] = []

    def add(self, factor: float, term: Model) -> None:
        match term:
            case ColumnModel():
                self._add_columns(factor, term)
            case CutModel():
                self._add_cut(factor, term)
            case CholeskyModel():
                self._add_determinant(factor, term)
            case _:
                raise NotImplementedError(f"the compiled tree does not know {type(term).__name__}")

    def finish(self) -> tuple[Terms, Floats]:
        """Return the terms, and the state of the empty set."""
        n_items = len(self.items)
        matrix = hstack(self.matrices, format="csr")
        parts = [*self.bases, self.cut_gains]
        for kernel in self.kernels:
            parts += [kernel.diagonal(), np.zeros(n_items)]
        first_state = np.concatenate(parts)
        terms = Terms(
            n_items=n_items,
            n_targets=matrix.shape[1],
            state_size=len(first_state),
            offsets=matrix.indptr.astype(np.int64),
            targets=matrix.indices.astype(np.uint32),
            entries=matrix.data,
            curves=np.concatenate(self.curves),
            weights=np.concatenate(self.weights),
            caps=np.concatenate(self.caps),
            has_cut=self.overlaps is not None,
            overlaps=np.empty(0) if self.overlaps is None else np.ascontiguousarray(self.overlaps),
            n_kernels=len(self.kernels),
            kernels=np.array(self.kernels, np.float64),
            kernel_factors=np.array(self.kernel_factors, np.float64),
        )
        return terms, first_state

    def _add_columns(self, factor: float, term: ColumnModel) -> None:
        floors = Floors(term, term.matrix, NO_ITEMS, self.thread_pool, np.float64)
        floors.hold(self.items)
        held = floors.held
        n_targets = floors.n_targets
        adds = term.curve.adds
        scale = 1.0 if adds else factor  # Best entries carry their weights, and so the factor.
        offsets = np.append(held.offsets[self.items], held.n_cells)
        arrays = scale * folded_entries(term, held), held.targets, offsets
        self.matrices.append(csr_array(arrays, (len(self.items), n_targets)))
        self.bases.append(scale * folded_totals(term, floors.totals))
        self.curves.append(np.full(n_targets, term.curve.code if adds else BEST_ENTRY))
        self.weights.append(factor * term.weights)
        self.caps.append(np.zeros(n_targets) + term.caps)
        self.error += factor * term.matrix.computing_error(np.float64, term.weights, term.ceiling)
        if term.distance:  # Its entries are counted from a large constant.
            self.error += factor * term.ceiling * OFFSET_ROUNDING / 2

    def _add_cut(self, factor: float, term: CutModel) -> None:
        square = _square(term.matrix, self.items)
        overlaps = factor * term.redundancy * (square + square.T)
        self.overlaps = overlaps if self.overlaps is None else self.overlaps + overlaps
        self.cut_gains += factor * term.alone[self.items]

    def _add_determinant(self, factor: float, term: CholeskyModel) -> None:
        lower = np.tril(term.square(self.items))  # The half that `value` reads.
        kernel = lower + np.tril(lower, -1).T
        self.kernels.append(kernel)
        self.kernel_factors.append(factor)
        self.error += factor * term.factoring_error(kernel, self.most_items)


def _square(matrix: Matrix, items: Ints) -> Floats:
    """Return these items' rows and columns of a square matrix."""
    square = np.zeros((len(items), len(items)))
    for part, block in matrix.blocks(items):
        if isinstance(block, SparseBlock):
            kept = np.isin(block.targets, items)
            columns = np.searchsorted(items, block.targets[kept])
            square[part.start + block.rows[kept], columns] = block.entries[kept]
        else:
            square[part] = block.entries[:, items]
    return square
