"""The behaviour suite: every algorithm on every backend, objective and layout."""

import math

import numpy as np
import pytest

import gpubsm
from tests import reference
from tests.cases import every_form, make_case

pytestmark = pytest.mark.sampled

ALPHA = 1 - 1 / math.e
NAMED = ("plain-greedy", "greedy", "greedy+")


@every_form
@pytest.mark.parametrize("lazy", [True, False])
def test_algorithm_1_matches_the_pseudocode(backend, form, lazy):
    for seed in range(3):
        case = make_case(form, seed, n=11, width=21)
        for algorithm in NAMED:
            result = case.solve(algorithm=algorithm, backend=backend, lazy=lazy)
            expected = case.paper(algorithm, 0)
            assert result.selected.tolist() == expected
            steps = [case.f(expected[:size]) for size in range(len(expected) + 1)]
            assert result.gains == pytest.approx(np.diff(steps), rel=1e-6, abs=1e-9)
            assert result.backend == backend


@every_form
def test_algorithm_2_matches_the_pseudocode(backend, form):
    requests = [("greedy+", 1), ("plain-greedy", 2), ("greedy", 1), ("plain-greedy", 3)]
    for seed, (algorithm, guesses) in enumerate(requests):
        case = make_case(form, seed)
        expected = case.f(case.paper(algorithm, guesses))
        for options in {}, {"prune": False, "lazy": seed % 2 == 0, "memory_limit": 3000}:
            result = case.solve(algorithm=algorithm, guesses=guesses, backend=backend, **options)
            assert result.value == pytest.approx(expected, rel=case.rtol)


@every_form
def test_guarantees_and_bounds_hold_with_ties_and_free_items(backend, form):
    requests = [("greedy", 0, 0.3), ("greedy+", 0, 0.1), ("greedy+", 1, 0.2), ("auto", 0, 0)]
    for seed, (algorithm, guesses, epsilon) in enumerate([*requests, ("plain-greedy", 2, 0.5)]):
        case = make_case(form, seed, n=6, ties=True)
        result = case.solve(algorithm=algorithm, guesses=guesses, epsilon=epsilon, backend=backend)
        optimum = case.optimum()
        assert result.value >= result.guarantee * optimum - 1e-9 > 0 or optimum == 0
        assert result.upper_bound >= optimum * (1 - 1e-11)


@pytest.mark.parametrize("kind", ["facility", "coverage", "saturated", "cut"])
@pytest.mark.parametrize("sparse", [False, True])
def test_ties_go_to_the_lowest_row(backend, kind, sparse):
    for seed in range(8):
        case = make_case((kind, sparse, "float32"), seed, n=14, ties=True)
        for lazy in True, False:
            options = {"backend": backend, "lazy": lazy}
            plain = case.solve(algorithm="plain-greedy", **options)
            assert plain.selected.tolist() == case.paper("plain-greedy", 0)
            assert case.solve(algorithm="greedy+", **options).value == case.f(
                case.paper("greedy+", 0)
            )


def test_thresholding_is_the_classic_algorithm(backend):
    """Sweep a falling threshold over the rows, and take each whose density reaches it."""
    for seed in range(3):
        case = make_case(("facility", False, "float64"), 3 * seed, n=40, width=60)
        chosen = []
        for threshold in (2.0**e * m for e in range(9, -20, -1) for m in (1.75, 1.5, 1.25, 1)):
            for item in range(40):
                gain = case.f([*{*chosen, item}]) - case.f(chosen)
                fits = reference.fits([*chosen, item], case.costs, case.budget)
                if fits and gain / case.costs[item] >= threshold:
                    chosen.append(item)
        result = case.solve(algorithm="plain-greedy", epsilon=0.25, backend=backend)
        assert result.selected.tolist() == chosen


@pytest.mark.parametrize("name", ["numpy", "cpu"])
@pytest.mark.parametrize("lazy", [True, False])
def test_thresholding_needs_few_evaluations_where_laziness_fails(name, lazy):
    n = 800  # Every pick lowers every other gain a little.
    f = gpubsm.FeatureBased(np.ones((n, 1)))
    exact = gpubsm.solve(f, n // 2, algorithm="greedy+", backend=name)
    rough = gpubsm.solve(f, n // 2, algorithm="greedy+", backend=name, epsilon=0.25, lazy=lazy)
    assert rough.value == exact.value
    assert rough.stats.evaluations < n / 0.25 * math.log(n) * 1.5 < exact.stats.evaluations / 5


@pytest.mark.parametrize(
    ("algorithm", "guesses", "expected"),
    [
        ("plain-greedy", 0, 0),
        ("greedy", 0, 0.427),
        ("greedy+", 0, 0.5),
        ("greedy+", 1, (3 - math.log(4)) / (4 - math.log(4))),
        ("plain-greedy", 2, ALPHA),
        ("plain-greedy", 3, ALPHA),
        ("auto", 0, ALPHA),
    ],
)
def test_stated_guarantees(algorithm, guesses, expected):
    case = make_case(("facility", False, "float64"), 0)
    for epsilon in 0, 0.1:
        result = case.solve(algorithm=algorithm, guesses=guesses, epsilon=epsilon)
        assert result.guarantee == pytest.approx(expected * (1 - epsilon))


def test_plain_greedy_has_a_guarantee_with_equal_costs():
    result = gpubsm.solve(gpubsm.Modular([1, 2, 3]), 2, algorithm="plain-greedy")
    assert result.guarantee == ALPHA


def test_laziness_saves_evaluations(backend):
    case = make_case(("facility", False, "float32"), 0, n=150, width=70)
    case.budget = 12
    lazy, full = (case.solve(algorithm="greedy+", backend=backend, lazy=x) for x in (True, False))
    assert lazy.value == full.value
    assert lazy.stats.evaluations < full.stats.evaluations / 2


def test_the_default_improves_on_greedy(backend):
    f, costs = gpubsm.Modular([7, 6.5, 5, 5, 0.5]), [6, 6, 5, 5, 4]
    assert gpubsm.solve(f, 10, costs, algorithm="greedy+", backend=backend).value == 7.5
    assert gpubsm.solve(f, 10, costs, backend=backend).value == 10
