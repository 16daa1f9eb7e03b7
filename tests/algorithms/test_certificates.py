"""A wrong certificate is the worst fault, so `properties/` adds thousands of instances to these."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import gpubsm
from gpubsm._paper import subsets
from gpubsm._search import pipeline
from gpubsm._search.branch.lagrangian import LagrangianBranching
from gpubsm._search.guess import EarnGuarantee
from gpubsm._search.improve.swaps import SwapSearch
from tests import reference
from tests.cases import every_form, make_case

pytestmark = pytest.mark.sampled

NAMED = ("plain-greedy", "greedy", "greedy+")


def check_bound(result, optimum):
    assert result.upper_bound >= optimum * (1 - 1e-11)
    assert result.value >= result.guarantee * optimum * (1 - 1e-6)
    assert result.status == "optimal" or result.upper_bound > result.value
    assert result.status != "optimal" or result.upper_bound <= result.value * (1 + 5e-12)
    assert result.certified_ratio == (
        result.value / result.upper_bound if result.upper_bound else 1
    )


@every_form
def test_bounds_hold_and_pruning_changes_no_value(form):
    for seed in range(6):
        case = make_case(form, seed, n=8, width=3 + seed % 9, ties=seed % 4 == 0)
        optimum, backend = case.optimum(), ("cpu", "cpu", "cpu", "cpu", "numpy")[seed % 5]
        options = {"algorithm": NAMED[seed // 3 % 3], "backend": backend}
        check_bound(case.solve(**options), optimum)
        pruned, full = (
            case.solve(guesses=1 + seed // 2 % 2, prune=x, **options) for x in (True, False)
        )
        assert pruned.value == pytest.approx(full.value, rel=1e-11)
        check_bound(pruned, optimum)
        if seed % 3 == seed // 3 % 3:
            default = case.solve(backend=backend, seed=seed)
            check_bound(default, optimum)
            assert default.guarantee == 1 - 1 / math.e


@pytest.mark.parametrize("kind", ["facility", "coverage", "sqrt", "saturated"])
@pytest.mark.parametrize("algorithm", NAMED)
def test_pruning_skips_guesses_on_larger_instances(kind, algorithm):
    skipped = 0
    for seed in range(8):
        case = make_case((kind, seed % 2 == 0, "float32"), seed, n=50, width=70)
        options = {"algorithm": algorithm, "guesses": 2, "backend": "cpu"}
        pruned, full = case.solve(**options), case.solve(prune=False, **options)
        assert pruned.value == pytest.approx(full.value, rel=1e-11)
        pairs = reference.feasible_sets(case.costs, case.budget, case.include, case.exclude, [2])
        assert pruned.stats.guesses_run + pruned.stats.guesses_skipped == len(pairs)
        assert (full.stats.guesses_run, full.stats.guesses_skipped) == (len(pairs), 0)
        skipped += pruned.stats.guesses_skipped / len(pairs) / 8
    assert skipped > 0.5


@pytest.mark.parametrize("seed", range(3))
def test_the_coverage_bound_is_close_to_the_lp_of_highs(monkeypatch, seed):
    random = np.random.default_rng(seed)
    a, w, costs = (
        random.random((300, 200)) < 0.03,
        random.uniform(1, 9, 200),
        random.uniform(1, 5, 300),
    )
    rows = sp.block_array([[-sp.csr_array(a.T * 1.0), sp.eye_array(200)], [costs[None], None]])
    program = -np.r_[np.zeros(300), w], rows, np.r_[np.zeros(200), 30]
    lp = -linprog(*program, bounds=(0, 1)).fun
    monkeypatch.setattr(LagrangianBranching, "prove", lambda *_, **__: None)
    whole = linprog(*program, bounds=(0, 1), integrality=1, options={"mip_rel_gap": 0})
    optimum = w @ a[whole.x[:300] > 0.5].any(axis=0)
    bound = gpubsm.solve(gpubsm.Coverage(a, w), 30, costs).upper_bound
    assert optimum <= bound <= lp * 1.005


@pytest.mark.parametrize("kind", ["facility", "chance", "sqrt", "log1p", "sigmoid", "saturated"])
def test_tight_bounds_beat_the_cheap_one(kind):
    case = make_case((kind, True, "float32"), 0, n=300, width=400)
    cheap, tight = case.solve(algorithm="greedy+"), case.solve()
    assert tight.upper_bound - tight.value < 0.9 * (cheap.upper_bound - cheap.value)


def test_float32_sums_of_many_small_cells_do_not_undercut(backend):
    a = np.full((4, 3000), 1e-4, np.float32)
    a[:, 0], a[1, 1:] = 3e3, 1.1e-4
    f = gpubsm.FacilityLocation(a)
    for algorithm in "greedy", "auto":
        assert gpubsm.solve(f, 1, algorithm=algorithm, backend=backend).upper_bound >= f.value([1])


def test_whole_values_round_the_bound_down():
    whole = gpubsm.solve(gpubsm.Modular([10, 10, 1]), 2.1, [2, 2, 2.05], algorithm="greedy")
    assert (whole.upper_bound, whole.status) == (10, "optimal")
    fractional = gpubsm.solve(gpubsm.Modular([10, 10, 1.5]), 2.1, [2, 2, 2.05], algorithm="greedy")
    assert fractional.upper_bound == pytest.approx(10.5)


@pytest.fixture(scope="module")
def weak_bound():
    random = np.random.default_rng(0)
    f = gpubsm.Coverage(random.random((1200, 600)) < 0.05, random.integers(100, 200, 600))
    return f, 2000, random.integers(100, 200, 1200)


def test_too_many_guesses_are_refused(weak_bound):
    with pytest.raises(
        ValueError, match=r"about [\d,]{14} guesses without pruning.*(days|years).*time_limit"
    ):
        gpubsm.solve(*weak_bound, algorithm="plain-greedy", guesses=4, prune=False)
    with pytest.raises(ValueError, match=r"about [\d,]{13,} guesses left after pruning"):
        gpubsm.solve(*weak_bound, algorithm="plain-greedy", guesses=5)


def test_the_default_repeats_exactly_and_gap_stops_it_early(weak_bound):
    first, second, early = (gpubsm.solve(*weak_bound, gap=gap) for gap in (None, None, 0.3))
    assert first.to_dict() | {"stats": 0} == second.to_dict() | {"stats": 0}
    assert first.stats.guesses_run == 0
    assert (np.diff(first.gains / weak_bound[2][first.selected]) <= 0).all()
    assert 0.7 <= early.certified_ratio < first.certified_ratio
    assert early.value < first.value


def test_the_default_guesses_only_when_the_bound_needs_it(monkeypatch):
    monkeypatch.setattr(pipeline, "DEFAULT", replace(pipeline.DEFAULT, search=(EarnGuarantee(),)))
    f, costs = gpubsm.Modular([1.1, 100, 100, 0.5]), [1, 100, 100, 150]
    result = gpubsm.solve(f, 200, costs)
    assert (result.value, result.guarantee) == (200, 1 - 1 / math.e)
    assert result.stats.guesses_run > 0

    monkeypatch.setattr("gpubsm._paper.forecast.MOST_GUESSES", -1)
    monkeypatch.setattr("gpubsm._paper.forecast.WARM_UP_WAVES", 1)
    monkeypatch.setattr("gpubsm._paper.guesses.run_wave", lambda *_: 1.0)
    refused = gpubsm.solve(f, 200, costs)
    assert (refused.value, refused.guarantee, refused.status) == (101.1, 0.5, "finished")


@pytest.mark.parametrize("size", [2, 3, 4])
def test_counts_of_guesses(size):
    random = np.random.default_rng(size)
    integer_costs, reduced_costs = random.integers(1, 30, 30), np.sort(random.random(30))
    sets = np.array(reference.feasible_sets(integer_costs, 50, [], [], [size]))
    alive = int((reduced_costs[sets].sum(axis=1) <= 2.0).sum())
    listed = np.concatenate(
        list(subsets.guesses(integer_costs, 50, reduced_costs, lambda: 2.0, size))
    )
    assert (listed >= 0).all(axis=1).sum() == alive
    assert subsets.count_affordable(integer_costs, 50, size) == len(sets)
    assert subsets.estimate_by_size(integer_costs, 50, reduced_costs, 2.0, size)[
        -1
    ] == pytest.approx(alive, rel=0.2)


def test_a_few_steps_bound_sparse_coverage_closely(monkeypatch):
    """A million items get only some tens of steps, which these are held to."""
    monkeypatch.setattr("gpubsm._search.bound.lagrangian.MOST_STEPS", 25)
    monkeypatch.setattr(SwapSearch, "rounds", ())
    random, size = np.random.default_rng(0), 4000
    items = np.repeat(np.arange(size), random.integers(5, 56, size))
    pairs = np.ones(len(items)), (items, random.integers(size, size=len(items)))
    objective = gpubsm.Coverage(sp.coo_array(pairs, shape=(size, size)))
    result = gpubsm.solve(objective, 50, random.uniform(1, 10, size), backend="cpu")
    assert result.certified_ratio > 0.91
