"""Coverage, saturated coverage, modular terms and their mixtures, as one covering program.

Each target has a demand, which the chosen items' entries help to meet. A set's shortfall is the
weighted sum of what it leaves unmet. `cheapest` minimizes the cost at which the shortfall is within
the `spare`, and `solve` minimizes the shortfall within the budget.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.layouts import Matrix, Sparse
from gpubsm._models.column_sum import ColumnSum, Term, column_sum
from gpubsm._models.columns import column_terms
from gpubsm._models.curves import CAP, COVER
from gpubsm._models.model import Model
from gpubsm._problem.integer_costs import common_step
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import all_whole
from gpubsm._support.machine import free_memory
from gpubsm._support.threads import ThreadPool
from gpubsm._support.tolerances import (
    COVERING_RANGE,
    EPSILON,
    EXACT_INTEGERS,
    SHORTFALL_ROUNDINGS,
    SUM_ROUNDING,
)
from gpubsm._support.types import Floats, Ints, Mask

_BYTES_PER_ENTRY = 64  # By item and by target, and a copy of each for a core or a tree.
_DEFAULT_MEMORY = 3e9
_LEAST_MEMORY = 1e7  # That any memory limit allows.
_NEGLIGIBLE_SPARE = 1e-6  # Of the least that a target is worth. It is only a goal's tie.


@dataclass(frozen=True, kw_only=True)
class Covering:
    """The items and the targets that are still open. Both go by their places here."""

    matrix: Any  # A CSR array of (items, targets). No entry is above its target's demand.
    demands: Floats
    weights: Floats  # What a unit of each demand is worth.
    costs: Floats
    items: Ints  # Their numbers in the problem.
    targets: Ints  # Their numbers in the `ColumnSum`.
    spare: float = 0.0  # The shortfall that a goal allows.
    rounding: float = 0.0  # How far a computed shortfall can be off. Proofs allow that much more.

    @property
    def n_items(self) -> int:
        return len(self.items)

    @property
    def n_targets(self) -> int:
        return len(self.targets)

    @cached_property
    def by_target(self) -> Any:
        """The matrix as a CSR array of (targets, items)."""
        return self.matrix.T.tocsr()

    @cached_property
    def is_pattern(self) -> bool:
        """Whether any one of a target's items meets its demand, as in plain coverage."""
        return bool((self.demands == 1).all() and (self.matrix.data == 1).all())

    @cached_property
    def worth(self) -> float:
        """The shortfall of the empty set."""
        return float((self.weights * self.demands).sum())

    @cached_property
    def needs_all(self) -> bool:
        """Whether the goal is to meet every demand."""
        least_worth = float((self.weights * self.demands).min(initial=math.inf))
        if self.is_pattern:
            return self.spare + self.rounding < least_worth
        return self.spare < _NEGLIGIBLE_SPARE * least_worth

    @cached_property
    def rates(self) -> Floats:
        """The least that a unit of each demand costs, if an item's targets share its cost."""
        least_cost = self.costs[self.costs > 0].min(initial=COVERING_RANGE)
        costs = np.maximum(self.costs, least_cost)  # So that free items leave no rate at 0.
        item_rates = costs / (self.matrix @ (1 / self.demands))
        by_target = self.by_target
        lowest = np.full(self.n_targets, float(costs.max(initial=1)))
        is_served = np.diff(by_target.indptr) > 0
        firsts = by_target.indptr[:-1][is_served]
        lowest[is_served] = np.minimum.reduceat(item_rates[by_target.indices], firsts)
        return lowest / self.demands

    def price_of(self, multipliers: Floats) -> float:
        """Return the most that a unit of shortfall saves, at these multipliers."""
        return float((multipliers / self.weights).max())

    def totals(self, places: Ints) -> Floats:
        """Return what some items give each target."""
        rows = self.matrix[places]
        return np.bincount(rows.indices, rows.data, self.n_targets).astype(np.float64)

    def shortfall(self, places: Ints) -> float:
        return float((self.weights * np.maximum(self.demands - self.totals(places), 0)).sum())

    def cost(self, places: Ints) -> float:
        return math.fsum(self.costs[places].tolist())

    def places(self, items: Ints) -> Ints:
        """Return the places of those of some items that it holds."""
        return np.flatnonzero(np.isin(self.items, items))

    def with_spare(self, spare: float) -> Covering:
        """Return the program for a goal. One that needs a whole pattern has nothing to round."""
        covering = replace(self, spare=spare)
        if covering.is_pattern and covering.needs_all:
            return replace(covering, spare=0.0, rounding=0.0)
        return covering

    def among(self, kept: Ints | Mask) -> Covering:
        """Return the program with only some of the items."""
        return replace(
            self, matrix=self.matrix[kept], costs=self.costs[kept], items=self.items[kept]
        )

    def of_targets(self, kept: Mask) -> Covering:
        """Return the program with only some targets, and the items that serve those."""
        covering = replace(
            self,
            matrix=self.matrix if kept.all() else self.matrix[:, kept],
            demands=self.demands[kept],
            weights=self.weights[kept],
            targets=self.targets[kept],
        )
        serves = np.diff(covering.matrix.indptr) > 0
        return covering if serves.all() else covering.among(serves)

    def given(self, taken: Ints, free: Ints | None = None) -> Covering:
        """Return what is left once some items are taken, with the `free` ones or all others."""
        if free is None:
            free = np.delete(np.arange(self.n_items), taken)
        demands = self.demands - self.totals(taken)
        rest = replace(self.among(free), demands=demands).of_targets(demands > 0)
        np.minimum(rest.matrix.data, rest.demands[rest.matrix.indices], out=rest.matrix.data)
        return rest


class _Columns(NamedTuple):
    """The targets of one term."""

    matrix: Any
    demands: Floats
    weights: Floats
    targets: Ints


def is_covering(model: Model) -> bool:
    """Say whether the model is a sum of stored coverage, saturated coverage and modular terms."""
    objective = column_sum(model)
    if objective is None or model.input_error:
        return False
    parts = [term.model for term in _terms(objective)]
    has_inexact_entries = any(part.matrix.computed or part.matrix.entry_error for part in parts)
    has_other_curves = any(part.curve not in (COVER, CAP) for part in parts)
    return bool(parts) and not (has_inexact_entries or has_other_curves or model.stands_in)


def fits_in_memory(model: Model, options: Options) -> bool:
    """Say whether there is room for the program's copies of all the entries."""
    n_cells = sum(matrix.n_cells for matrix in model.matrices)
    memory = options.memory_limit or min(_DEFAULT_MEMORY, free_memory() / 2)
    return _BYTES_PER_ENTRY * n_cells <= max(memory, _LEAST_MEMORY)


def covering_of(
    model: Model, problem: Problem, clock: Clock, goal: float | None = None
) -> Covering | None:
    """Return the program of a model that `is_covering`, beside the problem's included items.

    A `goal` of infinity asks for all of a pattern, however little some targets weigh.
    Returns None if its numbers are so extreme that their products could leave float64's range.
    """
    from scipy.sparse import hstack

    objective = column_sum(model)
    assert objective is not None
    base = model.value(np.sort(problem.include))
    missing = math.inf if goal is None else max(goal - base, 0.0)
    columns = [_columns_of(term, problem, missing, clock) for term in _terms(objective)]
    matrices = [one.matrix for one in columns]
    covering = Covering(
        matrix=matrices[0] if len(matrices) == 1 else hstack(matrices, format="csr"),
        demands=np.concatenate([one.demands for one in columns]),
        weights=np.concatenate([one.weights for one in columns]),
        costs=problem.costs[problem.candidates].astype(np.float64),
        items=problem.candidates,
        targets=np.concatenate([one.targets for one in columns]),
    )
    covering = covering.of_targets(covering.demands > 0)
    if not _is_in_range(covering):
        return None
    if goal == math.inf:
        return covering
    covering = replace(covering, rounding=_rounding(covering, model, problem, base))
    if goal is None:
        return covering
    spare = max(covering.worth - missing, 0.0)
    if not covering.rounding:  # Then all numbers are whole, and so is every shortfall.
        amounts = np.append(covering.demands, covering.matrix.data)
        spare -= spare % (_step_of(covering.weights) * _step_of(amounts))
    return covering.with_spare(spare)


def _terms(objective: ColumnSum) -> list[Term]:
    """Return its terms. Each modular one is a further target, which has no multiplier there."""
    terms = list(objective.terms)
    for number, (factor, part) in enumerate(objective.modular, objective.n_targets):
        terms.append(Term(factor=factor, model=part, targets=slice(number, number + 1)))
    return terms


def _columns_of(term: Term, problem: Problem, missing: float, clock: Clock) -> _Columns:
    """Return a term's targets. No demand is above what is to be had, or what the goal needs."""
    model = term.model
    weights = term.factor * model.weights
    caps = 1.0 if model.curve is COVER else model.caps
    demands = np.where(weights > 0, caps - model.totals(np.sort(problem.include)), 0)
    matrix = _rows_of(model.matrix, problem.candidates, clock)
    if model.curve is COVER:
        matrix.data[:] = 1
    else:
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            enough = missing / weights * (1 + SUM_ROUNDING)
        if model.whole:  # No total lies between two steps.
            step = _step_of(matrix.data)
            enough = np.ceil(enough / step) * step
        demands = np.fmin(demands, enough)
    demands = np.minimum(demands, np.bincount(matrix.indices, matrix.data, len(weights)))
    if model.curve is not COVER:
        np.minimum(matrix.data, demands[matrix.indices], out=matrix.data)
    targets = np.arange(term.targets.start, term.targets.stop)
    return _Columns(matrix=matrix, demands=demands, weights=weights, targets=targets)


def _rows_of(matrix: Matrix, items: Ints, clock: Clock) -> Any:
    """Return a copy of the entries above 0 in some rows, as a CSR array in float64."""
    from scipy.sparse import csr_array

    if not isinstance(matrix, Sparse) or matrix.on_device:
        pieces = matrix.pieces(items, np.zeros(matrix.shape[1]), ThreadPool(clock), np.float64)
        matrix = matrix.holding(pieces, np.float64)
    entries = np.ones(matrix.n_cells) if matrix.entries is None else matrix.entries
    rows = csr_array((entries, matrix.targets, matrix.offsets), shape=matrix.shape)[items]
    rows.eliminate_zeros()
    return rows.astype(np.float64, copy=False)


def _step_of(whole_numbers: Floats) -> int:
    """Return their greatest common divisor, or 1 if they are too large to be exact."""
    if whole_numbers.max(initial=0) >= EXACT_INTEGERS:
        return 1
    return common_step(whole_numbers.astype(np.int64))


def _is_in_range(covering: Covering) -> bool:
    numbers = np.concatenate([covering.demands, covering.weights, covering.costs])
    numbers = numbers[numbers > 0]
    return bool(((numbers > 1 / COVERING_RANGE) & (numbers < COVERING_RANGE)).all())


def _rounding(covering: Covering, model: Model, problem: Problem, base: float) -> float:
    """Bound how far a shortfall here and the model's value can disagree, by their sums' lengths."""
    size = base + covering.worth
    if model.whole and all_whole(covering.demands) and size < EXACT_INTEGERS:
        return 0.0
    longest_sum = covering.n_targets
    if any(part.curve.adds for part in column_terms(model)):
        longest_sum += len(problem.include) + int(np.diff(covering.by_target.indptr).max(initial=0))
    return (SHORTFALL_ROUNDINGS * longest_sum * EPSILON + 2 * SUM_ROUNDING) * size
