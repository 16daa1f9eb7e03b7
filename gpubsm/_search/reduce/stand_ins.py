"""Greedy on small stand-ins for a facility location problem that is too large to run it on."""

from dataclasses import replace

import numpy as np

from gpubsm._matrices.layouts import Dense, Matrix
from gpubsm._models.facility import FacilityModel
from gpubsm._paper.greedy import greedy_set
from gpubsm._problem.problem import Problem
from gpubsm._search.reduce.floors import Floors
from gpubsm._support.clock import Clock
from gpubsm._support.machine import DEFAULT_MEMORY_LIMIT
from gpubsm._support.types import NO_ITEMS, Floats, Ints

# The size of the sample of targets that orders a set.
_SAMPLE_CELLS = 1 << 21
_LEAST_TARGETS = 512


def greedy_above(floors: Floors, problem: Problem) -> Ints:
    """Return Greedy+'s answer on the entries that are held."""
    clock = floors.thread_pool.clock
    clock.begin("greedy")
    model = _stand_in(floors.held, floors.model.weights, floors.totals)
    return _greedy_rows(model, floors.items, floors.items, problem, clock, augment=True)


def greedy_order(floors: Floors, problem: Problem, items: Ints) -> Ints:
    """Return a set in greedy's order, as judged by a sample of the targets."""
    items = np.sort(items)
    n_sampled = max(_LEAST_TARGETS, _SAMPLE_CELLS // len(items))
    targets = floors.sample(np.arange(floors.n_targets), n_sampled)
    entries = floors.matrix.dense(items, targets, floors.thread_pool, floors.dtype)
    matrix = Dense(entries, floors.matrix.largest)
    model = _stand_in(matrix, floors.model.weights[targets], floors.lowest[targets])
    rows = np.arange(len(items))
    return items[_greedy_rows(model, rows, items, problem, floors.thread_pool.clock, augment=False)]


def _stand_in(matrix: Matrix, weights: Floats, floors: Floats) -> FacilityModel:
    model = FacilityModel(matrix, weights, (None, None))
    model.floors = floors
    return model


def _greedy_rows(
    model: FacilityModel, rows: Ints, items: Ints, problem: Problem, clock: Clock, augment: bool
) -> Ints:
    """Run greedy on these rows of a stand-in, which stand for these items of the problem."""
    from gpubsm._backends.cpu.backend import CpuBackend

    backend = CpuBackend(model, NO_ITEMS, clock, DEFAULT_MEMORY_LIMIT)
    gains = backend.sweep(model.states(backend, 1), rows)
    pool = replace(problem.pool(items, gains), items=rows)
    return greedy_set(backend, pool, problem.budget_left, augment)
