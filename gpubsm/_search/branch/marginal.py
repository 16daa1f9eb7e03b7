"""Set up the compiled tree of `marginal.py` for graph cuts, determinants and mixtures."""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack

from gpubsm._backends.protocol import FREE, IN
from gpubsm._matrices.blocks import SparseBlock
from gpubsm._matrices.layouts import Matrix
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.columns import ColumnModel
from gpubsm._models.graph_cut import CutModel
from gpubsm._models.log_determinant import DeterminantModel
from gpubsm._problem import effort
from gpubsm._problem.context import Context
from gpubsm._search.branch.marginal_loops import DIVE, PEAK, Parts, Stack, new_stack
from gpubsm._search.branch.tree import Node, Tree
from gpubsm._search.reduce.floors import Floors
from gpubsm._search.reduce.reduction import lifted, lifted_base
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import NO_ITEMS, Floats, Ints


def bytes_needed(context: Context, n_items: int) -> float:
    steps, size = context.pool.most_items(context.problem.budget_left) + 1, 0.0
    for _, part in context.best.model.terms:
        if isinstance(part, ColumnModel):
            size += 40 * n_items * part.matrix.row_cells + 32 * steps * len(part.weights)
        else:
            size += 32 * n_items * (n_items + 2 * steps)
    return size


class MarginalTree(Tree):
    """Over some of the pool's items. The included ones are in from the start, at no cost."""

    def __init__(self, context: Context, items: Ints) -> None:
        self.context, problem, best = context, context.problem, context.best
        thread_pool, items = ThreadPool(context.clock), np.union1d(items, problem.include)
        included, n = np.isin(items, problem.include), len(items)
        self.error = 0.0
        self.most_items = min(
            n, context.pool.most_items(problem.budget_left) + len(problem.include)
        )
        rows, by_target = [csr_array((n, 0))], [np.empty((4, 0))]
        alone, overlaps, kernels, factors = np.zeros(n), list[Any](), list[Floats](), list[float]()
        for factor, part in best.model.terms:
            if isinstance(part, ColumnModel):
                matrix, columns = self._columns(factor, part, items, thread_pool)
                rows, by_target = [*rows, matrix], [*by_target, columns]
            elif isinstance(part, CutModel):
                square = _square(part.matrix, items)
                alone += factor * part.alone[items]
                overlaps = [sum(overlaps) + factor * part.redundancy * (square + square.T)]
            else:
                assert isinstance(part, DeterminantModel)
                square = np.tril(_square(part.matrix, items))  # The half that `value` reads.
                kernels, factors = [*kernels, square + np.tril(square, -1).T], [*factors, factor]
                largest = float(square.diagonal().max())
                self.error += factor * self.most_items**2 * largest * 2.0**-52
        joined, (base, curves, weights, caps) = hstack(rows, format="csr"), np.hstack(by_target)
        self.rounding = 2.0**-52 * (np.diff(joined.indptr).max() + 8 * self.most_items + 16)
        variances = [row for kernel in kernels for row in (kernel.diagonal(), np.zeros(n))]
        self.start = np.concatenate([base, alone, *variances])
        integer_costs = np.where(included, 0, problem.integer_costs[items])
        self.parts = Parts(
            n,
            len(base),
            joined.indptr.astype(np.int64),
            joined.indices.astype(np.uint32),
            joined.data,
            curves.astype(np.int64),
            weights,
            caps,
            len(overlaps),
            np.array(overlaps),
            len(kernels),
            np.array(kernels),
            np.array(factors, float),
            len(self.start),
            integer_costs,
            1 / np.maximum(integer_costs, 1e-3),
            problem.budget_left,
            np.zeros(1, np.int64),
        )
        gains = np.zeros(n)
        gains[~included] = best.model.gains(problem.include, items[~included]) * (1 + 1e-9)
        gains[~included] += 1e-9 * best.net_value  # So that the tree's own arithmetic decides.
        root = Node(
            best.net_bound * (1 + 1e-9), np.where(included, IN, FREE).astype(np.uint8), gains
        )
        self.explore = DIVE.load(context.clock)
        margin = best.margin(context.options.gap, 0.0, self._error_at)
        super().__init__(
            root,
            best.net_value,
            items,
            self.parts.stop,
            margin,
            thread_pool,
            context.options.memory,
        )

    def new_desk(self) -> Stack:
        return new_stack(self.parts, self.start, self.most_items, self.depth)

    def dive(self, desk: Stack, work: float) -> int:
        return int(self.explore(self.parts, desk, work, *self.margin[:2]))

    def prove(self, work: float, sure: bool) -> bool:
        """True once no node is left."""
        context, best, outlook = (
            self.context,
            self.context.best,
            effort.Outlook(self.work, work, sure),
        )
        self.value = max(self.value, best.net_value)
        self._report()
        while not context.satisfied and outlook.goes_on(
            self.work, self.first_bound, self.bound, self.value
        ):
            if (items := self.grow()) is not None:
                best.offer(np.setdiff1d(items, context.problem.include))
            self._report()
            context.clock.check((self.work - outlook.start) / work)
        return self.bound == -math.inf

    def _report(self) -> None:
        error = self._error_at(max(self.bound, self.value))
        self.context.best.tighten_by_tree(self.bound, self.value, self.margin, error)

    def _error_at(self, value: float) -> float:
        """How far the tree's arithmetic may be off for sets of about this value."""
        return self.error + self.rounding * value

    def _columns(
        self, factor: float, part: ColumnModel, items: Ints, thread_pool: ThreadPool
    ) -> tuple[csr_array, Floats]:
        floors = Floors(part, part.matrix, NO_ITEMS, thread_pool, np.float64)
        floors.hold(items)
        if isinstance(part.matrix, Similarities):
            self.error += factor * part.matrix.computing_error(
                np.float64, part.weights, part.ceiling
            )
        held, scale = floors.held, 1.0 if part.curve.adds else factor
        offsets = np.append(held.offsets[items], held.n_cells)
        rows = csr_array(
            (scale * lifted(part, held), held.targets, offsets), (len(items), held.shape[1])
        )
        base, curve = (
            scale * lifted_base(part, floors.totals),
            (part.curve.code if part.curve.adds else PEAK),
        )
        if part.distance:  # Its entries are counted from a large constant.
            self.error += factor * part.ceiling * 2.0**-50
        return rows, np.array(np.broadcast_arrays(base, curve, factor * part.weights, part.caps))


def _square(matrix: Matrix, items: Ints) -> Floats:
    square = np.zeros((len(items), len(items)))
    for part, block in matrix.blocks(items):
        if isinstance(block, SparseBlock):
            kept = np.isin(block.targets, items)
            columns = np.searchsorted(items, block.targets[kept])
            square[part.start + block.rows[kept], columns] = block.entries[kept]
        else:
            square[part] = block.entries[:, items]
    return square
