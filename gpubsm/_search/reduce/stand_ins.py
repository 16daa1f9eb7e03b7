"""Small stored stand-ins for a problem that is too large for greedy, and greedy on them."""

from dataclasses import replace
from functools import partial

import numpy as np

from gpubsm._matrices.blocks import BLOCK_CELLS, SparseBlock
from gpubsm._matrices.layouts import Dense, Matrix, Sparse
from gpubsm._models.facility import FacilityModel
from gpubsm._models.mixture import MixtureModel
from gpubsm._models.model import Model
from gpubsm._paper.greedy import greedy_set
from gpubsm._problem.completion import made_feasible
from gpubsm._problem.problem import Problem
from gpubsm._problem.surrogate import balanced
from gpubsm._search.reduce.floors import Floors
from gpubsm._search.reduce.sum_floors import SumFloors
from gpubsm._support.clock import Clock
from gpubsm._support.machine import DEFAULT_MEMORY_LIMIT, slices
from gpubsm._support.types import Ints

# The size of the sample of targets that orders a set.
_SAMPLE_CELLS = 1 << 21
_LEAST_TARGETS = 512


def model_above(floors: SumFloors, include: Ints) -> Model:
    """Return a stored model of the held items, in which each target counts at least its floor.

    Its values leave out `floors.value_of_floors()`.
    """
    rows = np.union1d(floors.items, include)
    terms: list[tuple[float, Model]] = []
    for factor, part in floors.objective.modular:
        terms.append((factor, part.changed(lambda matrix: matrix.hosted(rows))))
    for (factor, model, _), one in floors.by_term:
        if one.movable:
            terms.append((factor, _term_above(one)))
        else:
            terms.append((factor, model.changed(lambda matrix: matrix.hosted(rows))))
    return MixtureModel(terms)


def greedy_above(floors: SumFloors, problem: Problem, clock: Clock) -> Ints:
    """Return Greedy+'s answer on the entries that are held."""
    clock.begin("greedy")
    model = model_above(floors, problem.include)
    every_item = np.arange(model.n_items)
    found = _greedy(model, every_item, floors.items, problem, clock, is_for_order=False)
    return made_feasible(problem, found, floors.items)


def on_sampled_targets(floors: SumFloors, rows: Ints) -> Model:
    """Return a stored model of these items alone, which a sample of the targets keeps small."""
    terms: list[tuple[float, Model]] = []
    for factor, part in floors.objective.modular:
        terms.append((factor, part.changed(partial(_only_rows, rows))))
    for (factor, model, _), one in floors.by_term:
        if one.movable:
            sample = _sampled_term(one, rows)
            weight = sample.weights.sum()
            terms.append((factor * (model.weights.sum() / weight if weight else 0.0), sample))
        else:
            terms.append((factor, model.changed(partial(_only_rows, rows))))
    return MixtureModel(terms)


def greedy_order(floors: SumFloors, problem: Problem, items: Ints, clock: Clock) -> Ints:
    """Return a set in greedy's order, as judged by a sample of the targets."""
    rows = np.union1d(items, problem.include)
    model = on_sampled_targets(floors, rows)
    return _greedy(model, rows, np.sort(items), problem, clock, is_for_order=True)


def _term_above(floors: Floors) -> FacilityModel:
    """Return facility location on what the held entries have above their floors."""
    held = floors.held
    # Computed entries have an allowance that covers one more rounding, and stored ones have none.
    heights = np.empty(held.n_cells, held.dtype if floors.matrix.computed else np.float64)
    for part in slices(held.n_cells, BLOCK_CELLS):
        heights[part] = np.maximum(held.entries[part] - floors.totals[held.targets[part]], 0)
    return FacilityModel(held.with_entries(heights), floors.model.weights, (None, None))


def _sampled_term(floors: Floors, rows: Ints) -> FacilityModel:
    n_sampled = max(_LEAST_TARGETS, _SAMPLE_CELLS // len(rows))
    targets = floors.sample(np.arange(floors.n_targets), n_sampled)
    entries = floors.matrix.dense(rows, targets, floors.thread_pool, floors.dtype)
    heights = np.maximum(entries - floors.lowest[targets], 0).astype(floors.dtype)
    matrix = Dense(heights, floors.matrix.largest)
    return FacilityModel(matrix, floors.model.weights[targets], (None, None))


def _only_rows(rows: Ints, matrix: Matrix) -> Matrix:
    """Return a stored matrix of these rows alone, which are numbered anew."""
    block = matrix.block(rows)
    if not isinstance(block, SparseBlock):
        return Dense(block.entries, matrix.largest)
    offsets = np.searchsorted(block.rows, np.arange(len(rows) + 1))
    return Sparse(offsets, block.targets, block.entries, matrix.shape[1], matrix.largest)


def _greedy(
    model: Model, rows: Ints, items: Ints, problem: Problem, clock: Clock, is_for_order: bool
) -> Ints:
    """Run greedy among these items. `rows` has the item that each row of `model` stands for."""
    from gpubsm._backends.cpu.backend import CpuBackend

    given = np.searchsorted(rows, problem.include)
    places = np.searchsorted(rows, items)
    backend = CpuBackend(model, given, clock, DEFAULT_MEMORY_LIMIT)
    gains = backend.sweep(model.states(backend, 1), places)
    pool = replace(problem.pool(items, gains), items=places)
    if is_for_order:  # The items are a feasible set, so no limit should decide their order.
        pool = replace(pool, limits=None)
    pool = balanced(pool, problem.budget_left)
    return rows[greedy_set(backend, pool, problem.budget_left, augment=not is_for_order)]
