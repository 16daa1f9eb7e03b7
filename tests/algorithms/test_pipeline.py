"""The seams of the pipeline: stages, and the knapsack."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.optimize import linprog

import gpubsm
from gpubsm._models.knapsack import Knapsack
from gpubsm._search import pipeline
from gpubsm._search.stage import Stage

# Greedy takes the densest item first, after which the best pair no longer fits.
KNAPSACK = gpubsm.Modular([1.1, 100, 100, 0.5]), 200, [1, 100, 100, 150]


@dataclass(frozen=True)
class Offer(Stage):
    items: tuple
    supported: bool = True

    def supports(self, search):
        return self.supported

    def run(self, search):
        search.state.offer(np.array(self.items))


def search_with(monkeypatch, *stages):
    monkeypatch.setattr(pipeline, "DEFAULT", replace(pipeline.DEFAULT, search=stages))


def test_a_new_stage_runs_only_if_it_supports_the_problem(monkeypatch):
    search_with(monkeypatch, Offer((1, 2), supported=False))
    assert gpubsm.solve(*KNAPSACK).value == 101.1
    search_with(monkeypatch, Offer((1, 2)))
    assert gpubsm.solve(*KNAPSACK).value == 200


def test_a_new_stage_cannot_pass_the_gate_with_a_bad_set(monkeypatch):
    search_with(monkeypatch, Offer((0, 1, 2)))
    with pytest.raises(RuntimeError, match="costs 201 of 200"):
        gpubsm.solve(*KNAPSACK)


@pytest.mark.parametrize("seed", range(20))
def test_the_linear_subproblem_of_a_budget(seed):
    random = np.random.default_rng(seed)
    costs = random.integers(0, 12, 8)
    gains = random.random(8) * random.integers(0, 4, 8)
    limit = int(random.integers(costs.max(), costs.sum() + 5))
    budget = Knapsack(costs.astype(float), costs)
    packing = budget.maximize(gains, limit)
    assert packing.value == pytest.approx(-linprog(-gains, [costs], [limit], bounds=(0, 1)).fun)
    assert packing.value == pytest.approx(gains[packing.places] @ packing.fractions)

    reduced_costs = budget.reduced_costs(gains, packing)
    choices = np.array(list(itertools.product([0, 1], repeat=8)))
    feasible = choices[choices @ costs <= limit]
    assert (feasible @ gains <= packing.value - feasible @ reduced_costs + 1e-12).all()
    assert budget.most_items(limit) == feasible.sum(axis=1).max()
    assert budget.all_fit_together(limit) == (len(feasible) == len(choices))
