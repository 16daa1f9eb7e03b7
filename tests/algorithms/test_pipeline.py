"""The seams of the pipeline: stages, and the interface of the constraints."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.optimize import linprog

import gpubsm
from gpubsm._models.constraints import Budget
from gpubsm._search import pipeline
from gpubsm._search.stage import Stage
from tests import reference
from tests.cases import make_case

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


def test_the_guarantee_is_a_bound_only_where_the_constraints_keep_it(monkeypatch):
    # Each item covers the same target and one of its own, so the gains flatter every set.
    f = gpubsm.Coverage.from_sets([{0, item} for item in range(1, 9)], weights=[2] + [1] * 8)
    monkeypatch.setattr("gpubsm._paper.guarantees.ratio", lambda *_: 0.99)
    trusting = gpubsm.solve(f, 3, algorithm="greedy+")
    assert (trusting.guarantee, trusting.upper_bound) == (0.99, 5)

    monkeypatch.setattr(Budget, "keeps_guarantee", False)
    careful = gpubsm.solve(f, 3, algorithm="greedy+")
    assert careful.guarantee == 0
    assert careful.upper_bound > 5


def test_the_default_does_not_guess_for_a_guarantee_that_does_not_hold(monkeypatch):
    search_with(monkeypatch, pipeline.EarnGuarantee())
    assert gpubsm.solve(*KNAPSACK).stats.guesses_run > 0
    monkeypatch.setattr(Budget, "keeps_guarantee", False)
    assert gpubsm.solve(*KNAPSACK).stats.guesses_run == 0


@pytest.mark.parametrize("kind", ["facility", "sqrt", "mixture"])
def test_compiled_loops_never_see_constraints_that_they_do_not_know(monkeypatch, kind):
    def refuse(*_):
        raise AssertionError("a loop that knows only the budget was used")

    monkeypatch.setattr(Budget, "only_budget", False)
    monkeypatch.setattr("gpubsm._backends.cpu.backend.CpuBackend.run", refuse)
    monkeypatch.setattr("gpubsm._support.threads.ThreadPool.run_compiled", refuse)
    case = make_case((kind, False, "float64"), 0, n=12)
    result = gpubsm.solve(case.objective, 6, case.costs, algorithm="exact", backend="cpu")
    assert result.status == "optimal"
    assert result.value == pytest.approx(reference.optimum(case.f, case.costs, 6))


@pytest.mark.parametrize("seed", range(20))
def test_the_linear_subproblem_of_a_budget(seed):
    random = np.random.default_rng(seed)
    costs = random.integers(0, 12, 8)
    gains = random.random(8) * random.integers(0, 4, 8)
    limit = int(random.integers(costs.max(), costs.sum() + 5))
    budget = Budget(costs.astype(float), costs)
    packing = budget.maximize(gains, limit)
    assert packing.value == pytest.approx(-linprog(-gains, [costs], [limit], bounds=(0, 1)).fun)
    assert packing.value == pytest.approx(gains[packing.places] @ packing.fractions)

    reduced_costs = budget.reduced_costs(gains, packing)
    choices = np.array(list(itertools.product([0, 1], repeat=8)))
    feasible = choices[choices @ costs <= limit]
    assert (feasible @ gains <= packing.value - feasible @ reduced_costs + 1e-12).all()
    assert budget.most_items(limit) == feasible.sum(axis=1).max()
    assert budget.all_fit_together(limit) == (len(feasible) == len(choices))
