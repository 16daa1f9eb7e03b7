"""Constrained answers against brute force, the pseudocode and HiGHS."""

import contextlib
import math
from collections import Counter

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import block_array, csr_array, eye_array

import gpubsm
from gpubsm._problem import effort
from gpubsm._search import pipeline
from gpubsm._search.bound.stages import Bound, ChargeLimits
from gpubsm._search.reduce.stages import Reduce
from tests import reference
from tests.algorithms.test_pipeline import search_with
from tests.cases import COLUMNWISE, OTHERS, make_case, reducing
from tests.constraints.rules import Row, Rules, draw_rules
from tests.properties.test_answers import FUZZ
from tests.properties.test_large_paths import OBJECTIVES, looks_to_try, seeds, stopping, towns

pytestmark = [pytest.mark.sampled, pytest.mark.timeout(0 if FUZZ else 200)]

every_kind = pytest.mark.parametrize("kind", COLUMNWISE + OTHERS)
on_the_host = pytest.mark.parametrize("host", ["numpy", "cpu"])
N_ITEMS = 9
MOST_FACTORING_ERROR = 1e-12  # Of a determinant on so few items.


def draw(kind, seed, lower=True):
    """Return a case with a budget that often binds, its rules, and the call's keywords."""
    seed += 1000 * (COLUMNWISE + OTHERS).index(kind)
    case = make_case((kind, False, "float64"), seed, n=N_ITEMS, ties=seed % 4 == 0)
    case.budget *= 1 + seed % 5
    rules = draw_rules(seed, N_ITEMS, lower)
    call = {"include": case.include, "exclude": case.exclude, "constraints": rules.constraints}
    return case, rules, call


def feasible_sets(case, rules, budget):
    return rules.feasible_sets(case.costs, budget, case.include, case.exclude)


def check(case, sets, result):
    """Check the set and its certificate, and return the optimum."""
    assert sorted(result.selected) in [sorted(items) for items in sets]
    assert result.value == pytest.approx(case.f(result.selected.tolist()))
    optimum = max(map(case.f, sets))
    assert result.upper_bound >= optimum * (1 - 1e-12)
    assert result.status != "optimal" or result.value >= optimum * (1 - 1e-9)
    assert result.guarantee <= result.certified_ratio + 1e-9
    return optimum


def refused_as_impossible():
    return pytest.raises(ValueError, match=r"impossible|^include has")


@pytest.mark.parametrize("alone", [False, True], ids=["search", "tree"])
@every_kind
def test_exact_equals_brute_force(kind, backend, alone, request):
    if alone:
        request.getfixturevalue("tree_alone")
    outcomes = Counter()
    for seed in seeds(6 if backend == "cuda" else 24):
        case, rules, call = draw(kind, seed + 100 * alone)
        sets = feasible_sets(case, rules, case.budget)
        outcomes[bool(sets)] += 1
        with reducing(seed % 2), contextlib.nullcontext() if sets else refused_as_impossible():
            result = gpubsm.solve(
                case.objective, case.budget, case.costs, algorithm="exact", backend=backend, **call
            )
        if sets:
            assert result.value == pytest.approx(check(case, sets, result)), seed
            # Ties are relative, so at a value of 0 they leave no room for rounding.
            is_only_rounding = kind == "logdet" and result.upper_bound < MOST_FACTORING_ERROR
            assert result.status == "optimal" or is_only_rounding, seed
    assert outcomes[True]
    assert outcomes[False] or backend == "cuda"


def test_a_determinant_worth_nothing_is_bounded_by_its_rounding(backend):
    case, rules, call = draw("logdet", 806441714)
    result = gpubsm.solve(
        case.objective, case.budget, case.costs, algorithm="exact", backend=backend, **call
    )
    assert check(case, feasible_sets(case, rules, case.budget), result) == 0
    assert result.upper_bound < MOST_FACTORING_ERROR


@on_the_host
@every_kind
def test_a_frontier_is_feasible_and_bounded(kind, host):
    for seed in seeds(8):
        case, rules, call = draw(kind, seed + 200)
        budgets = [case.budget, 2 * case.budget]
        if feasible_sets(case, rules, case.budget):
            with reducing(seed % 2):
                curve = gpubsm.frontier(case.objective, budgets, case.costs, backend=host, **call)
            for budget, result in zip(budgets, curve, strict=True):
                check(case, feasible_sets(case, rules, budget), result)


@on_the_host
@every_kind
def test_cheapest_equals_brute_force(kind, host):
    outcomes = Counter()
    for seed in seeds(16):
        case, rules, call = draw(kind, seed + 300)
        goal = [0, 0.5, 0.7, 0.999999][seed % 4] * case.f(set(range(N_ITEMS)) - {*case.exclude})
        sets = [items for items in feasible_sets(case, rules, math.inf) if case.f(items) >= goal]
        algorithm = "exact" if seed % 3 or kind == "function" else "auto"  # That only runs greedy.
        outcomes[bool(sets)] += 1
        reasons = "impossible|^include has|out of reach"
        if algorithm == "auto":  # It may end without a proof.
            reasons += "|^no set was found"
        refusal = pytest.raises(ValueError, match=reasons)
        with reducing(seed % 2), contextlib.nullcontext() if sets else refusal:
            result = gpubsm.cheapest(
                case.objective, case.costs, value=goal, algorithm=algorithm, backend=host, **call
            )
        if sets:
            least = min(math.fsum(case.costs[items]) for items in sets)
            assert sorted(result.selected) in [sorted(items) for items in sets], seed
            assert result.cost_bound <= least * (1 + 1e-12), seed
            assert result.status == "optimal" or algorithm == "auto", seed
            assert result.status != "optimal" or result.cost == pytest.approx(least), seed
    assert len(outcomes) == 2


@on_the_host
def test_a_full_cover_equals_brute_force(host):
    n_covers = 0
    for seed in seeds(40):
        random = np.random.default_rng(seed)
        matrix = random.random((N_ITEMS, 6)) < 0.5
        costs = random.integers(1, 6, N_ITEMS)
        rules = draw_rules(seed, N_ITEMS)
        sets = rules.feasible_sets(costs, math.inf)
        covers = [items for items in sets if matrix[items].any(axis=0).all()]
        if covers:
            f = gpubsm.Coverage(matrix)
            result = gpubsm.cheapest(f, costs, constraints=rules.constraints, backend=host)
            assert sorted(result.selected) in covers, seed
            assert result.cost == result.cost_bound == min(costs[items].sum() for items in covers)
            n_covers += 1
    assert n_covers > 10


@pytest.mark.parametrize("algorithm", ["plain-greedy", "greedy", "greedy+"])
@pytest.mark.parametrize("kind", ["facility", "sqrt", "logdet", "function"])
def test_a_named_algorithm_passes_over_what_breaks_a_bound(kind, algorithm, backend, monkeypatch):
    fits_budget = reference.fits
    for seed in seeds(4 if backend == "cuda" else 24):
        case, rules, call = draw(kind, 4 * seed + 1, lower=False)  # These have no ties.
        guesses = seed % 3

        def fits(items, costs, budget, rules=rules):
            return fits_budget(items, costs, budget) and rules.allow(items)

        monkeypatch.setattr(reference, "fits", fits)
        sets = feasible_sets(case, rules, case.budget)
        if sets:
            options = {"algorithm": algorithm, "guesses": guesses, "lazy": seed % 2 == 0}
            result = gpubsm.solve(
                case.objective, case.budget, case.costs, backend=backend, **options, **call
            )
            check(case, sets, result)
            expected = max(case.f(case.paper(algorithm, size)) for size in range(guesses + 1))
            assert result.value == pytest.approx(expected), seed


@pytest.mark.parametrize("how", ["time-limit", "interrupted"])
@pytest.mark.parametrize("kind", OBJECTIVES)
def test_a_stopped_run_is_feasible(kind, how, monkeypatch):
    monkeypatch.setattr(effort, "reduced_stage_work", lambda _: 3e6)
    monkeypatch.setattr(effort, "stage_work", lambda _: 3e6)
    n_stopped = 0
    for seed in seeds(8):
        x, costs, _ = towns(seed, 300)
        f = OBJECTIVES[kind](x)
        groups = np.arange(300) % 4
        pairs = np.arange(300).reshape(-1, 2)
        constraints = [gpubsm.Quota(groups, at_least=2, at_most=3), gpubsm.Conflicts(pairs)]
        budget = 10 * np.sort(costs)[40]
        with stopping(how, looks_to_try(seed)) as (_, stop):
            if seed % 3:
                result = gpubsm.solve(f, budget, costs, constraints=constraints, **stop)
                assert result.cost <= budget * (1 + 1e-12)
            else:
                result = gpubsm.cheapest(f, costs, value=1e-3, constraints=constraints, **stop)
        assert set(np.bincount(groups[result.selected], minlength=4)) <= {2, 3}, seed
        assert not np.isin(pairs, result.selected).all(axis=1).any(), seed
        n_stopped += result.status == how
    assert n_stopped


def by_highs(covers, weights, values, rows, whole=True):
    """Return the optimum of coverage plus a value for each item, or that of its relaxation."""
    n, m = covers.shape
    matrix = block_array(
        [[-csr_array(covers.T * 1.0), eye_array(m)], [csr_array([r.amounts for r in rows]), None]]
    )
    low = [-np.inf] * m + [row.low for row in rows]
    high = [0] * m + [row.high for row in rows]
    solution = milp(
        -np.append(values, weights),
        constraints=LinearConstraint(matrix, low, high),
        integrality=np.append(np.full(n, whole), np.zeros(m)),
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 0},
    )
    return None if solution.x is None else -solution.fun


def covering(seed, n, with_targets=True):
    random = np.random.default_rng(seed)
    covers = random.random((n, 50)) < 0.1
    weights = random.uniform(0.5, 2, 50) * with_targets
    values = random.uniform(0, 1, n)
    costs = random.uniform(1, 4, n)
    f = gpubsm.Modular(values)
    if with_targets:
        f += gpubsm.Coverage(covers, weights)
    rules = draw_rules(seed, n, share=0.2)
    budget = 0.7 * n
    return (
        f,
        costs,
        budget,
        rules,
        (covers, weights, values, [*rules.rows, Row(costs, high=budget)]),
    )


def is_subset_sum(rules: Rules):
    """An exact total of fractions is a puzzle, on which HiGHS's tolerance gives other answers."""
    return any(row.low == row.high and row.amounts.dtype.kind == "f" for row in rules.rows)


@pytest.mark.parametrize(("host", "n"), [("numpy", 18), ("cpu", 40)])
def test_exact_equals_highs(host, n):
    for seed in seeds(24):
        f, costs, budget, rules, model = covering(seed, n)
        if is_subset_sum(rules):
            continue
        optimum = by_highs(*model)
        with (
            reducing(seed % 2, core=12),
            contextlib.nullcontext() if optimum is not None else refused_as_impossible(),
        ):
            result = gpubsm.solve(
                f, budget, costs, constraints=rules.constraints, algorithm="exact", backend=host
            )
        if optimum is not None:
            assert rules.allow(result.selected), seed
            assert (result.value, result.status) == (pytest.approx(optimum), "optimal"), seed


@pytest.mark.parametrize("with_targets", [False, True])
@on_the_host
def test_the_bound_is_as_tight_as_the_linear_relaxation(host, with_targets, monkeypatch):
    search_with(monkeypatch, Reduce(), ChargeLimits(), Bound(), pipeline.Improve(slice(0, 2)))
    n_binding = 0
    for seed in range(20):
        f, costs, budget, rules, model = covering(seed, 120, with_targets)
        if is_subset_sum(rules) or by_highs(*model) is None:
            continue
        relaxation = by_highs(*model, whole=False)
        result = gpubsm.solve(f, budget, costs, constraints=rules.constraints, backend=host)
        assert by_highs(*model) * (1 - 1e-9) <= result.upper_bound <= 1.003 * relaxation, seed
        n_binding += by_highs(*model[:3], model[3][-1:], whole=False) > 1.02 * relaxation
    assert n_binding >= 5


@pytest.mark.parametrize("kind", ["coverage", "sqrt"])
def test_compiled_greedy_picks_what_the_arrays_do(kind, monkeypatch):
    search_with(monkeypatch)
    n_with_needs = 0
    for seed in seeds(30):
        case = make_case((kind, True, "float64"), 3 * seed, n=60, width=25)
        rules = draw_rules(seed, 60, share=0.2)
        call = {"constraints": rules.constraints}
        if not is_subset_sum(rules):
            with contextlib.suppress(ValueError):  # Some of the rules cannot be met.
                by_arrays = gpubsm.solve(case.objective, 25, case.costs, backend="numpy", **call)
                compiled = gpubsm.solve(case.objective, 25, case.costs, backend="cpu", **call)
                assert compiled.value == pytest.approx(by_arrays.value), seed
                assert compiled.cost == pytest.approx(by_arrays.cost), seed
                n_with_needs += not rules.allow([])
    assert n_with_needs > 5


def test_a_count_bounds_as_a_budget_of_unit_costs_does(monkeypatch):
    search_with(monkeypatch, Reduce(), Bound())
    for seed in range(8):
        random = np.random.default_rng(seed)
        points = random.normal(size=(400, 2))
        f = gpubsm.Coverage.from_points(points, radius=0.6, weights=random.lognormal(size=400))
        count = gpubsm.Quota(at_least=8, at_most=8)
        by_count = gpubsm.solve(f, 1e4, random.uniform(1, 3, 400), constraints=count, backend="cpu")
        assert by_count.upper_bound <= 1.003 * gpubsm.solve(f, 8, backend="cpu").upper_bound, seed
