"""The stage that runs a budget's search on a smaller coverage problem with the same optimum."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gpubsm._matrices.layouts import Sparse
from gpubsm._models.coverage import CoverageModel
from gpubsm._models.model import Model
from gpubsm._problem.problem import Problem
from gpubsm._search.cover.covering import Covering, covering_of, fits_in_memory, is_covering
from gpubsm._search.stage import Search, Stage, run_stages
from gpubsm._support.tolerances import SUM_ROUNDING
from gpubsm._support.types import NO_ITEMS, Ints

# Below this many entries the search is quicker than the rules. Above the most, they are worth a
# try only with many targets for each item, since few of those can then differ.
_LEAST_ENTRIES = 2e4
_MOST_ENTRIES = 2e6
_TARGETS_PER_ITEM = 10
_MOST_KEPT_PART = 0.9  # Of the entries. A new search on more would not pay for its start.
_TIME_PART = 0.5  # Of the time left under a limit.


class _Smaller(NamedTuple):
    """Its items keep their numbers, so that a set needs no translation."""

    model: Model
    unneeded: Ints  # Some best set has none of these.


@dataclass(frozen=True, kw_only=True)
class OnPresolved(Stage):
    """Run the `stages` on the presolved problem after an `opening`, or else on the search's own."""

    opening: tuple[Stage, ...]
    stages: tuple[Stage, ...]

    def supports(self, search: Search) -> bool:
        return True

    def run(self, search: Search) -> None:
        smaller = None
        if _may_shrink(search):
            with search.clock.share(_TIME_PART):
                # The budgets of a frontier share the backend, and so the work.
                smaller = search.greedy_context().backend.keep(
                    _Smaller, partial(_presolved, search)
                )
        if smaller is None:
            run_stages(self.stages, search)
            return

        problem = search.problem.deciding(search.problem.include, smaller.unneeded)
        problem = problem.witnessed_by(search.problem.witness)
        inner = Search(
            problem=problem,
            engine=search.engine.for_model(smaller.model, problem),
            goal=search.goal,
            effort=search.effort,
            starts_from_floors=False,
            tally=search.tally,
        )
        _hand_over(search, inner, smaller.unneeded)
        try:
            run_stages((*self.opening, *self.stages), inner)
        finally:  # A stop keeps what it has found.
            search.clock.insist(partial(_adopt, search, inner))


def _may_shrink(search: Search) -> bool:
    model = search.state.model
    if not (search.greedy_finished and search.is_open and len(search.problem.candidates)):
        return False
    if not all(isinstance(part, CoverageModel) for _, part in model.terms):
        return False
    n_entries = sum(matrix.n_cells for matrix in model.matrices)
    n_targets = sum(matrix.shape[1] for matrix in model.matrices)
    has_many_targets = n_targets >= _TARGETS_PER_ITEM * model.n_items
    is_worth_trying = n_entries >= _LEAST_ENTRIES and (
        n_entries <= _MOST_ENTRIES or has_many_targets
    )
    is_possible = is_covering(model) and fits_in_memory(model, search.options)
    return is_worth_trying and is_possible and search.compiles


def _presolved(search: Search) -> _Smaller | None:
    """Apply the rules for the largest budget. What they drop, no smaller one needs."""
    from gpubsm._search.cover.presolve import Presolve, ranks_of

    model = search.state.model
    problem = search.engine.largest
    search.clock.begin("presolve")
    covering = covering_of(model, problem, search.clock)
    if covering is None or not covering.n_items:
        return None
    presolve = Presolve(covering, ranks_of(problem.costs), search.clock)
    presolve.for_budget(has_limits=problem.limits is not None)
    rest = presolve.rest
    if rest.matrix.nnz > _MOST_KEPT_PART * covering.matrix.nnz:
        return None
    unneeded = NO_ITEMS if problem.limits else np.setdiff1d(problem.candidates, rest.items)
    return _Smaller(model=_model_of(rest, model, problem), unneeded=unneeded)


def _model_of(covering: Covering, model: Model, problem: Problem) -> CoverageModel:
    """Return coverage in which no set of the covering's items is worth less than in `model`.

    One further target holds the value of the included items, and the first of them covers it.
    """
    from scipy.sparse import csr_array

    pairs = covering.matrix.tocoo()
    rows = np.append(covering.items[pairs.row], problem.include[:1])
    targets = np.append(pairs.col, np.full(len(problem.include[:1]), covering.n_targets))
    weights = np.append(covering.weights, model.value(np.sort(problem.include)))
    if not model.whole:
        weights *= 1 + SUM_ROUNDING
    pattern = csr_array((np.ones(len(rows)), (rows, targets)), (model.n_items, len(weights)))
    offsets = pattern.indptr.astype(np.int64)
    matrix = Sparse(offsets, pattern.indices.astype(np.int32), None, len(weights), 1.0)
    return CoverageModel(matrix, weights, (None, None))


def _hand_over(search: Search, inner: Search, unneeded: Ints) -> None:
    state = search.state
    inner.state.offer(state.items[~np.isin(state.items, unneeded)])
    inner.state.tighten_net(state.net_bound * (1 + 2 * SUM_ROUNDING))  # Its weights are rounded up.


def _adopt(search: Search, inner: Search) -> None:
    state = search.state
    found = inner.state
    found.score_proposal()
    state.offer(found.items)
    state.tighten_net(found.net_bound)
    state.guarantee = max(state.guarantee, found.guarantee)
