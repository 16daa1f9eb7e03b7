"""Presolve, the linear program and the weighting search under a budget."""

import numpy as np
import pytest

import gpubsm
from gpubsm._problem import effort
from gpubsm._search.branch.lagrangian import LagrangianBranching
from gpubsm._search.cover import presolved
from gpubsm._search.cover.presolve import Presolve
from tests.covers.programs import KINDS, budget_of, number_of, program_of, quota_of, seeds
from tests.covers.references import best_value_by_highs


@pytest.fixture
def presolved_searches(monkeypatch):
    """Presolve problems of any size, and list the searches on the smaller ones."""
    monkeypatch.setattr(presolved, "_LEAST_ENTRIES", 0)
    monkeypatch.setattr(presolved, "_MOST_KEPT_PART", 0.99)
    searches = []
    adopt = presolved._adopt
    monkeypatch.setattr(presolved, "_adopt", lambda *both: (adopt(*both), searches.append(both[1])))
    return searches


@pytest.fixture
def no_tree(monkeypatch):
    monkeypatch.setattr(LagrangianBranching, "prove", lambda *_, **__: None)


def is_solved(seed, has_quota):
    """Check a frontier of two budgets, and say whether both answers are optimal."""
    program = program_of("pattern", seed)
    quota, obeys = quota_of(program, seed) if has_quota else (None, True)
    budgets = sorted({budget_of(program, seed), budget_of(program, seed + 1)})
    if not (obeys & program.fits(budgets[0])).any():
        return True
    call = {"constraints": [quota] * has_quota, "backend": "cpu", **program.roles}
    results = gpubsm.frontier(program.objective, budgets, program.costs, **call)
    is_right = True
    for budget, result in zip(budgets, results, strict=True):
        is_feasible = obeys & program.fits(budget)
        best = program.values[is_feasible].max()
        assert is_feasible[number_of(result.selected)]
        assert result.value == program.objective.value(result.selected)
        is_right &= result.status == "optimal" and result.value == pytest.approx(best, rel=1e-11)
        is_right &= result.upper_bound >= best * (1 - 1e-14)
    return is_right


@pytest.mark.parametrize("has_quota", [False, True])
def test_a_presolved_search_against_brute_force(presolved_searches, has_quota):
    for seed in seeds(150):
        assert is_solved(seed, has_quota), seed
    assert len(presolved_searches) > 10


def test_dominance_under_a_quota_fails_that_check(presolved_searches, monkeypatch):
    def drop_dominated_items(search):
        problem = search.problem.under([], search.problem.budget)
        with monkeypatch.context() as patch:
            patch.setattr(search.engine, "largest", problem)
            return without_quota(search)

    without_quota = presolved._presolved
    monkeypatch.setattr(presolved, "_presolved", drop_dominated_items)
    with pytest.raises((AssertionError, RuntimeError)):
        for seed in range(0, 300, 2):
            assert is_solved(seed, has_quota=True)


def test_merged_customers_keep_their_names_and_their_sites(presolved_searches):
    import pandas as pd

    random = np.random.default_rng(0)
    sites = pd.DataFrame(random.random((40, 2)), [f"site {number}" for number in range(40)])
    customers = random.random((3000, 2))
    people = random.uniform(1, 5, 3000)
    objective = gpubsm.Coverage.from_points(sites, customers, radius=0.2, weights=people)
    result = gpubsm.solve(objective, 6, include=["site 3"])

    (search,) = presolved_searches
    assert search.state.model.matrix.shape[1] < 1000
    near = np.linalg.norm(sites.to_numpy()[:, None] - customers, axis=2) <= 0.2
    others = best_value_by_highs(near & ~near[3], np.ones(40), 5, weights=people)
    assert result.value == pytest.approx(people[near[3]].sum() + others)
    assert (result.status, result.labels[0]) == ("optimal", "site 3")
    assert result.labels == sites.index[result.selected].tolist()
    is_served = np.asarray(objective.assign(result.selected)) >= 0
    assert (is_served == near[result.selected].any(axis=0)).all()


@pytest.mark.parametrize("phase", ["presolve", "floors", "bound"])
def test_ctrl_c_in_a_presolved_search(presolved_searches, phase):
    random = np.random.default_rng(0)
    sites, customers = random.random((60, 2)), random.random((3000, 2))
    objective = gpubsm.Coverage.from_points(sites, customers, radius=0.2)

    def interrupt(progress):
        if progress.phase == phase:
            raise KeyboardInterrupt

    stopped = gpubsm.solve(objective, 8, progress=interrupt)
    assert stopped.status == "interrupted"
    assert stopped.value >= gpubsm.solve(objective, 8, algorithm="greedy+").value
    assert stopped.upper_bound >= gpubsm.solve(objective, 8).value


def test_presolve_that_finds_nothing_starts_no_second_search(presolved_searches, monkeypatch):
    calls = []
    for_budget = Presolve.for_budget
    monkeypatch.setattr(Presolve, "for_budget", lambda *a, **k: calls.append(for_budget(*a, **k)))
    monkeypatch.setattr(effort, "_LEAST_STAGE", 1e6)
    pattern = np.random.default_rng(0).random((100, 100)) < 0.2
    gpubsm.frontier(gpubsm.Coverage(pattern), [4, 5, 6])
    assert (len(calls), presolved_searches) == (1, [])


@pytest.mark.parametrize("has_quota", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_covering_stages_against_brute_force(kind, has_quota, no_tree, tree_alone):
    for seed in seeds(40):
        program = program_of(kind, seed)
        budget = budget_of(program, seed)
        quota, obeys = quota_of(program, seed) if has_quota else (None, True)
        is_feasible = obeys & program.fits(budget)
        if is_feasible.any():
            call = {"constraints": [quota] * has_quota, "backend": "cpu", **program.roles}
            result = gpubsm.solve(program.objective, budget, program.costs, **call)
            assert is_feasible[number_of(result.selected)]
            assert result.upper_bound >= program.values[is_feasible].max() * (1 - 1e-14), seed


def test_the_weighting_search_alone_finds_the_optimum(no_tree, tree_alone):
    n_improved = 0
    for seed in range(6):
        random = np.random.default_rng(seed)
        pattern = random.random((40, 50)) < 0.12
        weights, costs = random.integers(1, 10, 50), random.uniform(1, 3, 40)
        objective = gpubsm.Coverage(pattern, weights)
        value = gpubsm.solve(objective, 12, costs).value
        assert value == pytest.approx(best_value_by_highs(pattern, costs, 12, weights=weights))
        n_improved += value > gpubsm.solve(objective, 12, costs, algorithm="greedy+").value
    assert n_improved


@pytest.mark.parametrize("has_second_budget", [False, True])
def test_amounts_get_the_linear_programs_bound(monkeypatch, has_second_budget):
    monkeypatch.setattr(effort, "_LEAST_STAGE", 1e5)
    random = np.random.default_rng(0)
    amounts = random.random((1500, 12)) ** 4 * (random.random((1500, 12)) < 0.3)
    caps, costs = 0.3 * amounts.sum(axis=0), random.lognormal(0, 1, 1500)
    objective = gpubsm.SaturatedCoverage(amounts, caps=caps)
    if has_second_budget:
        call = {"budget": 1500, "constraints": [gpubsm.Quota(amounts=costs, at_most=100)]}
    else:
        call = {"budget": 100, "costs": costs}
    result = gpubsm.solve(objective, **call)
    relaxed = best_value_by_highs(amounts, costs, 100, caps, whole=False)
    assert result.upper_bound == pytest.approx(relaxed, rel=1e-6)
    assert result.value > 0.998 * relaxed
