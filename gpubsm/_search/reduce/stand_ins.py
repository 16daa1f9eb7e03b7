"""Greedy on small stand-ins for a problem that is too large to run it on."""

from dataclasses import replace
from functools import partial

import numpy as np

from gpubsm._matrices.blocks import SparseBlock
from gpubsm._matrices.layouts import Dense, Matrix, Sparse
from gpubsm._models.facility import FacilityModel
from gpubsm._models.mixture import MixtureModel
from gpubsm._models.model import Model
from gpubsm._paper.greedy import greedy_set
from gpubsm._problem.problem import Problem
from gpubsm._search.reduce.floors import Floors
from gpubsm._search.reduce.sum_floors import SumFloors
from gpubsm._support.clock import Clock
from gpubsm._support.machine import DEFAULT_MEMORY_LIMIT
from gpubsm._support.types import Floats, Ints

# The size of the sample of targets that orders a set.
_SAMPLE_CELLS = 1 << 21
_LEAST_TARGETS = 512


def model_above(floors: SumFloors, include: Ints) -> Model:
    """Return a stored model of the held items, in which each target counts at least its floor."""
    rows = np.union1d(floors.items, include)
    terms: list[tuple[float, Model]] = []
    for factor, part in floors.objective.modular:
        terms.append((factor, part.changed(lambda matrix: matrix.hosted(rows))))
    for (factor, model, _), one in floors.by_term:
        if one.movable:
            terms.append((factor, _facility(one.held, model.weights, one.totals)))
        else:
            terms.append((factor, model.changed(lambda matrix: matrix.hosted(rows))))
    return MixtureModel(terms)


def greedy_above(floors: SumFloors, problem: Problem, clock: Clock) -> Ints:
    """Return Greedy+'s answer on the entries that are held."""
    clock.begin("greedy")
    model = model_above(floors, problem.include)
    every_item = np.arange(model.n_items)
    return _greedy(model, every_item, floors.items, problem, clock, augment=True)


def greedy_order(floors: SumFloors, problem: Problem, items: Ints, clock: Clock) -> Ints:
    """Return a set in greedy's order, as judged by a sample of the targets."""
    rows = np.union1d(items, problem.include)
    terms: list[tuple[float, Model]] = []
    for factor, part in floors.objective.modular:
        terms.append((factor, part.changed(partial(_only_rows, rows))))
    for (factor, model, _), one in floors.by_term:
        if one.movable:
            sample = _on_sampled_targets(one, rows)
            terms.append((factor * one.n_targets / max(1, len(sample.weights)), sample))
        else:
            terms.append((factor, model.changed(partial(_only_rows, rows))))
    return _greedy(MixtureModel(terms), rows, np.sort(items), problem, clock, augment=False)


def _on_sampled_targets(floors: Floors, rows: Ints) -> FacilityModel:
    n_sampled = max(_LEAST_TARGETS, _SAMPLE_CELLS // len(rows))
    targets = floors.sample(np.arange(floors.n_targets), n_sampled)
    entries = floors.matrix.dense(rows, targets, floors.thread_pool, floors.dtype)
    matrix = Dense(entries, floors.matrix.largest)
    return _facility(matrix, floors.model.weights[targets], floors.lowest[targets])


def _only_rows(rows: Ints, matrix: Matrix) -> Matrix:
    """Return a stored matrix of these rows alone, which are numbered anew."""
    block = matrix.block(rows)
    if not isinstance(block, SparseBlock):
        return Dense(block.entries, matrix.largest)
    offsets = np.searchsorted(block.rows, np.arange(len(rows) + 1))
    return Sparse(offsets, block.targets, block.entries, matrix.shape[1], matrix.largest)


def _facility(matrix: Matrix, weights: Floats, floors: Floats) -> FacilityModel:
    model = FacilityModel(matrix, weights, (None, None))
    model.floors = floors
    return model


def _greedy(
    model: Model, rows: Ints, items: Ints, problem: Problem, clock: Clock, augment: bool
) -> Ints:
    """Run greedy among these items. `rows` has the item that each row of `model` stands for."""
    from gpubsm._backends.cpu.backend import CpuBackend

    given = np.searchsorted(rows, problem.include)
    places = np.searchsorted(rows, items)
    backend = CpuBackend(model, given, clock, DEFAULT_MEMORY_LIMIT)
    gains = backend.sweep(model.states(backend, 1), places)
    pool = replace(problem.pool(items, gains), items=places)
    return rows[greedy_set(backend, pool, problem.budget_left, augment)]
