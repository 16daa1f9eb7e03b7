"""Inputs that once gave a wrong answer, a false proof or a crash, each with its right value."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist

import gpubsm
from gpubsm import FacilityLocation, Modular, frontier, solve
from gpubsm._support.machine import TooLargeError

every_algorithm = pytest.mark.parametrize("algorithm", ["plain-greedy", "greedy+", "auto"])


@pytest.mark.parametrize("lazy", [True, False])
def test_a_later_extra_item_follows_the_greedy_picks(backend, lazy):
    arguments = Modular([2, 2, 9, 8]), 10, [1, 1, 10, 9]
    for algorithm in "greedy+", "auto":
        result = solve(*arguments, algorithm=algorithm, backend=backend, lazy=lazy)
        assert (result.selected.tolist(), result.value, result.cost) == ([0, 3], 10, 10)


@pytest.mark.parametrize("form", [np.array, list, np.uint8, np.float64, pd.Series])
def test_zeros_and_ones_are_a_mask(form):
    f, mask = Modular([9, 8, 1, 7]), form([0, 0, 1, 0])
    assert solve(f, 2, include=mask).selected.tolist() == [2, 0]
    assert solve(f, 4, exclude=mask).value == 24
    assert f.value(mask) == 1
    assert Modular([9, 8]).value([1, 0]) == 17


def test_integer_labels():
    f = Modular(pd.Series([9, 8, 1], index=[1, 2, 30]))
    with pytest.warns(UserWarning, match="the item labelled 2, not the one labelled 1.*by_label"):
        assert solve(f, 1, exclude=[1]).labels == [1]
    assert solve(f, 1, exclude=gpubsm.by_label([1])).labels == [2]
    assert solve(f, 2, include=pd.Series({30: 1, 1: 0, 2: 0})).labels == [30, 1]
    with pytest.raises(ValueError, match="by_label"):
        solve(f, 1, include=[30])
    with pytest.raises(ValueError, match="names 0, which matches 0 items"):
        solve(f, 1, include=gpubsm.by_label([0]))


@pytest.mark.parametrize("objective", [FacilityLocation, gpubsm.Coverage, gpubsm.GraphCut])
def test_a_sparse_matrix_may_change_after_building(objective):
    matrix = sp.csr_array(np.diag([1.0, 2.0, 3.0]))
    f = objective(matrix)
    before = solve(f, 2).value
    matrix.data *= 50
    matrix.indices[:] = 0
    after = solve(f, 2)
    assert (after.value, after.status) == (before, "optimal")


def test_a_huge_budget_does_not_blunt_a_small_one(backend):
    curve = frontier(Modular([1, 1, 1]), [1, 1e18], [0.6, 0.6, 1e18], backend=backend)
    assert (curve[0].cost, curve[0].value, curve[0].status) == (0.6, 1, "optimal")


@pytest.mark.parametrize("algorithm", ["plain-greedy", "greedy+"])
def test_a_cost_below_one_tick_does_not_end_a_pruned_run(backend, algorithm):
    f, costs = Modular([1e-20, 6.38, 5.41, 2.17]), [1e-30, 6, 5, 2]
    result = solve(f, 8, costs, algorithm=algorithm, guesses=1, backend=backend)
    assert result.value == pytest.approx(8.55)


@every_algorithm
def test_densities_at_the_ends_of_float64(backend, algorithm):
    options = {"algorithm": algorithm, "backend": backend}
    values, costs = np.array([3, 4, 4.5]), np.array([1, 3, 2.5])
    for value, cost in (1e-250, 1e200), (1e250, 1e-200):
        result = solve(Modular(values * value), 3.5 * cost, costs * cost, **options)
        assert result.selected.tolist() == [0, 2]
        assert result.upper_bound >= 7.5 * value * (1 - 1e-12)
    with pytest.raises(ValueError, match="can certify values from 1e-270"):
        solve(Modular(values * 1e-310), 3.5, costs, **options)


def test_an_outlier_widens_no_other_radius():
    f = gpubsm.Coverage.from_points([[0, 0], [3, 0], [1e16, 0]], radius=1)
    assert f.gains().tolist() == [1, 1, 1]


@every_algorithm
@pytest.mark.parametrize(("dtype", "far"), [(np.float32, 1e9), (np.float32, 1e30), (float, 1e20)])
def test_one_huge_distance_does_not_swallow_the_rest(backend, algorithm, dtype, far):
    f = FacilityLocation.from_distances(np.array([[20, 20], [1, 1], [far, 5]], dtype))
    result = solve(f, 1, algorithm=algorithm, backend=backend)
    assert f.total_distance(result.selected) == 2
    assert result.value == f.value([1]) == pytest.approx(2 * far)
    assert result.status == "optimal" or algorithm != "auto"


@every_algorithm
@pytest.mark.parametrize("memory_limit", [None, 1])
def test_an_outlying_site_does_not_swallow_the_rest(backend, algorithm, memory_limit):
    f = FacilityLocation.from_features([[9], [1], [1e20]], [[0], [2]], metric="euclidean")
    result = solve(f, 1, algorithm=algorithm, backend=backend, memory_limit=memory_limit)
    assert (result.selected.tolist(), f.total_distance(result.selected)) == ([1], 2)


@every_algorithm
def test_equal_distances_open_a_site(backend, algorithm):
    for f in (
        FacilityLocation.from_distances([[5, 5], [5, 5]]),
        FacilityLocation.from_features([[0], [0]], [[5], [5]], metric="euclidean"),
    ):
        result = solve(f, 1, [2, 1], algorithm=algorithm, backend=backend)
        assert (result.selected.tolist(), result.status) == ([1], "optimal")
        assert f.total_distance(result.selected) == 10


@pytest.mark.parametrize("width", [1, 9])
@pytest.mark.parametrize("memory_limit", [None, 1])
@pytest.mark.parametrize(("dtype", "far"), [(float, 1e9), (np.float32, 1e7)])
def test_near_points_far_from_the_centre(backend, width, memory_limit, dtype, far):
    x = np.pad(np.array([[0], [1], [far], [far + 3]], dtype), [(0, 0), (0, width - 1)])
    f = FacilityLocation.from_features(x, metric="rbf", gamma=1)
    result = solve(f, 2, backend=backend, memory_limit=memory_limit)
    assert result.value == pytest.approx(2 + np.exp(-1) + np.exp(-9), rel=1e-12)


def indefinite_at_the_end():
    kernel, root = 0.01 * np.eye(1100), 55**0.5
    kernel[-3:, -3:] = [[10, root, root], [root, 5, 0], [root, 0, 5]]
    return gpubsm.LogDeterminant(kernel), 2, [*[1] * 1097, 1.1, 1, 1]


@every_algorithm
def test_all_of_a_kernel_is_checked(algorithm):
    with pytest.raises(ValueError, match="not positive semidefinite"):
        solve(*indefinite_at_the_end(), algorithm=algorithm)


def test_a_kernel_that_cannot_be_checked_gets_no_certificate(monkeypatch):
    def refuse(*_):
        raise TooLargeError

    arguments = indefinite_at_the_end()
    monkeypatch.setattr("gpubsm._models.log_determinant.require_memory", refuse)
    with pytest.warns(RuntimeWarning, match="no time or memory to check"):
        result = solve(*arguments, algorithm="greedy+")
    assert (result.upper_bound, result.guarantee, len(result.selected)) == (np.inf, 0, 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_large_singular_kernel_is_certified(dtype):
    x = np.random.default_rng(0).normal(size=(1100, 5)).astype(dtype) / 3
    assert solve(gpubsm.LogDeterminant(x @ x.T), 3, algorithm="greedy+").certified_ratio > 0.8


def test_values_beyond_float64_are_refused():
    with pytest.raises(ValueError, match="scale its factors down"):
        1e300 * Modular([1e10, 1e10, 3e10])
    with pytest.raises(ValueError, match="scale the objective"):
        solve(1e300 * gpubsm.SetFunction(lambda items: 1e10 * len(items), 3), 2)
    x = np.random.default_rng(0).normal(size=(8, 2)) * 1e8
    with pytest.raises(ValueError, match="lost in rounding; scale the kernel down"):
        solve(gpubsm.LogDeterminant(x @ x.T), 5)


def test_similarities_that_underflow_are_not_refused(backend):
    f = FacilityLocation.from_features([[25.5], [99]], [[0]], metric="rbf")
    assert solve(f, 1, backend=backend, memory_limit=1).upper_bound >= f.value([0]) > 0


@pytest.mark.parametrize("include", [[], [0, 1]])
def test_taking_everything_is_optimal_however_large_the_whole_values(backend, include):
    result = solve(Modular([6e14, 1]), 2, include=include, backend=backend)
    assert (result.status, result.upper_bound) == ("optimal", 6e14 + 1)


def test_coinciding_sites_leave_room_for_a_core_of_one_item():
    random = np.random.default_rng(0)
    sites = random.random((100, 2))
    sites[3:] = sites[3]
    f = FacilityLocation.from_points(sites, random.random((250_000, 2)))
    result = solve(f, 8, memory_limit=10**6)
    assert result.total_distance == pytest.approx(f.total_distance([0, 1, 2, 3]))


def test_a_fractional_budget_buys_no_more_than_the_next_whole_one():
    costs = [10**13 + 5, 1, 10**13 + 5]
    curve = frontier(Modular([1, 2, 3]), [10**13 + 0.5, 10**13 + 1], costs)
    assert [(result.value, result.status) for result in curve] == [(2, "optimal")] * 2
    assert solve(Modular([1, 1, 1]), 0.3 / 0.1).value == 3


def test_costs_that_follow_the_towns_do_not_hide_the_dear_ones():
    random = np.random.default_rng(1)
    town = random.integers(15, size=10_000)
    points = random.random((15, 2))[town] + random.normal(size=(10_000, 2)) * 0.002
    rent = random.uniform(1, 3, 15)[town]
    result = solve(FacilityLocation.from_points(points), 35, rent)
    assert 0 < result.distance_bound <= 23.35  # A set of that distance is known.
    assert result.total_distance <= 24  # Greedy reaches 31.8.


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("memory_limit", [None, 10**6])
def test_rbf_with_distant_targets_starts_no_guesses(dtype, memory_limit):
    random = np.random.default_rng(0)
    x, targets = (8 * random.normal(size=(n, 50)).astype(dtype) for n in (1500, 1000))
    f = FacilityLocation.from_features(x, targets, metric="rbf")
    result = solve(f, 10, memory_limit=memory_limit)
    stored = solve(FacilityLocation(np.exp(-cdist(x, targets, "sqeuclidean") / 50)), 10)
    assert result.stats.guesses_run == 0
    assert result.value == pytest.approx(stored.value, rel=1e-3, abs=0)
    assert result.upper_bound >= stored.value
    assert memory_limit or result.certified_ratio > 0.99


def test_a_huge_penalty_hides_no_cheaper_set_and_no_shorter_distance():
    d = np.c_[np.random.default_rng(4).random((8, 8)), np.full(8, np.inf)]
    f = FacilityLocation.from_distances(d, penalty=1e9)
    result = gpubsm.cheapest(f, value=f.value([0, 5, 7]))
    assert (result.cost, result.cost_bound, result.status) == (3, 3, "optimal")
    least = min(map(f.total_distance, combinations(range(8), 3)))
    for algorithm in "auto", "greedy+":
        assert solve(f, 3, algorithm=algorithm).distance_bound <= least


def test_a_tie_decides_the_status_but_not_the_bound():
    values, costs = [1.5, 1.5 + 1e-12], [1, 1.1]
    result = solve(Modular(values), 1.1, costs, algorithm="plain-greedy", guesses=1)
    assert result.status == "optimal"
    assert result.upper_bound >= values[1]


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_on_float32_cosines_holds_for_the_exact_ones(seed):
    x = np.random.default_rng(seed).normal(size=(9, 5)).astype(np.float32)
    exact = FacilityLocation(np.maximum(1 - cdist(x, x, "cosine"), 0))
    optimum = max(map(exact.value, combinations(range(9), 3)))
    result = solve(FacilityLocation.from_features(x), 3, algorithm="exact", backend="cpu")
    assert result.status == "optimal"
    assert optimum <= result.upper_bound <= optimum * (1 + 1e-6)


@pytest.mark.parametrize("algorithm", ["plain-greedy", "greedy+", "auto"])
def test_a_cost_of_minus_zero_is_free(backend, algorithm):
    f = gpubsm.Modular([1, 5, 4])
    result = gpubsm.solve(f, 1.5, [-0.0, 1.5, 1.5], algorithm=algorithm, backend=backend)
    assert result.selected.tolist() == [0, 1]


def test_guesses_that_only_tie_still_count_in_the_bound():
    """A tie is a part of the total distance, so it can be large beside the value."""
    distances = 1 + 1e-11 * np.array([[0, 2, 2, 2, 2], [2, 0, 0, 0, 0]])
    f = gpubsm.FacilityLocation.from_distances(np.vstack([distances, np.full((2, 5), 1 + 2e-11)]))
    result = gpubsm.solve(f, 10, [1, 10, 1, 1], algorithm="plain-greedy", guesses=2, prune=False)
    assert result.upper_bound >= f.value([1])
    assert result.distance_bound <= f.total_distance([1])
