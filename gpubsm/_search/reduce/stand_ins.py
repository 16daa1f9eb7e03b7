"""Greedy on small stand-ins for a facility location problem that is too large to run it on."""

from dataclasses import replace

import numpy as np

from gpubsm._backends.cpu.backend import CpuBackend
from gpubsm._backends.protocol import Policy, Starts
from gpubsm._matrices.layouts import Dense, Matrix
from gpubsm._models.facility import FacilityModel
from gpubsm._paper.greedy import run_greedy
from gpubsm._problem import effort
from gpubsm._problem.problem import Problem
from gpubsm._search.reduce.floors import Floors
from gpubsm._support.machine import DEFAULT_MEMORY_LIMIT
from gpubsm._support.types import NO_ITEMS, Floats, Ints


def greedy_above(floors: Floors, problem: Problem) -> Ints:
    """Greedy+ on the entries that are held."""
    floors.thread_pool.clock.begin("greedy")
    model = _stand_in(floors.held, floors.model.weights, floors.totals)
    return _run(model, floors.items, floors.items, floors, problem, Policy(augment=True))


def greedy_order(floors: Floors, problem: Problem, items: Ints) -> Ints:
    """A set in greedy's order, as judged by a sample of the targets."""
    items, matrix = np.sort(items), floors.matrix
    targets = floors.some(np.arange(matrix.shape[1]), max(512, effort.RANKING_CELLS // len(items)))
    rows = Dense(matrix.dense(items, targets, floors.thread_pool, floors.dtype), matrix.largest)
    model = _stand_in(rows, floors.model.weights[targets], floors.lowest[targets])
    return items[_run(model, np.arange(len(items)), items, floors, problem, Policy())]


def _stand_in(matrix: Matrix, weights: Floats, floors: Floats) -> FacilityModel:
    model = FacilityModel(matrix, weights, (None, None))
    model.floors = floors
    return model


def _run(
    model: FacilityModel, rows: Ints, items: Ints, floors: Floors, problem: Problem, policy: Policy
) -> Ints:
    backend = CpuBackend(model, NO_ITEMS, floors.thread_pool.clock, DEFAULT_MEMORY_LIMIT)
    pool = replace(problem.pool(items, backend.sweep(model.states(backend, 1), rows)), items=rows)
    starts = Starts.empty(problem.budget_left)
    return run_greedy(backend, pool, starts, policy).solution(starts, 0)
