"""The contract's rules, and mistakes that other libraries have made."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_info, threadpool_limits

import gpubsm
from gpubsm import Coverage, FacilityLocation, Modular, solve
from gpubsm._support.threads import ThreadPool
from tests.cases import COLUMNWISE, build, make_case


def diagonal(values):
    return FacilityLocation(np.diag(np.array(values, float)))


@pytest.mark.parametrize("algorithm", ["plain-greedy", "greedy+", "auto"])
def test_constant_matrices_repeat_no_item(backend, algorithm):
    ones, zeros = (
        solve(FacilityLocation(np.full((5, 5), fill)), 3, algorithm=algorithm, backend=backend)
        for fill in (1.0, 0.0)
    )
    assert (ones.selected.tolist(), ones.value, ones.status) == ([0], 5, "optimal")
    assert (zeros.selected.tolist(), zeros.value, zeros.certified_ratio) == ([], 0, 1)


def test_greedy_tries_the_best_single_item(backend):
    arguments = diagonal([10, 1000]), 2, [0.01, 2]
    assert solve(*arguments, algorithm="plain-greedy", backend=backend).value == 10
    assert solve(*arguments, algorithm="greedy", backend=backend).value == 1000


def test_an_item_that_does_not_fit_is_passed_over(backend):
    options = {"algorithm": "plain-greedy", "backend": backend}
    assert solve(diagonal([20, 45, 1]), 3, [2, 9, 1], **options).value == 21
    assert solve(diagonal([20, 18, 1]), 3, [2, 2, 1], **options).value == 21


@pytest.mark.parametrize("budget", [10, 10**30, 1e300])
def test_a_budget_beyond_all_items(backend, budget):
    result = solve(diagonal([1, 2, 0, 3]), budget, backend=backend)
    assert (result.selected.tolist(), result.status) == ([3, 1, 0], "optimal")


def test_free_items_come_first(backend):
    result = solve(diagonal([9, 1, 0, 2]), 1, [1, 0, 0, 0], algorithm="greedy", backend=backend)
    assert result.selected.tolist() == [1, 3, 0]
    assert solve(diagonal([9, 1]), 0, [1, 0], backend=backend).selected.tolist() == [1]


@pytest.mark.parametrize(
    ("costs", "budget", "count"),
    [
        ([0.1, 0.2], 0.3, 2),
        ([0.1, 0.2 + 1e-11], 0.3, 1),
        ([10**15, 1], 10**15, 1),
        ([10**15, 1], 10**15 + 1, 2),
        ([2**60, 1], 2**60, 1),
        ([2**60, 1], 2**60 + 1, 2),
        ([1e-200, 2e-200], 3e-200, 2),
        ([1e200, 2.5e200], 3e200, 1),
        ([1, 2], 0.1 * 3 / 0.1 - 1e-15, 2),
    ],
)
def test_what_fits(backend, costs, budget, count):
    result = solve(diagonal([1, 1]), budget, costs, algorithm="plain-greedy", backend=backend)
    assert len(result.selected) == count


def test_many_small_costs_do_not_drift():
    result = solve(
        Modular(np.ones(100_001)), 10_000, np.full(100_001, 0.1), algorithm="greedy", epsilon=0.1
    )
    assert len(result.selected) == 100_000


@pytest.mark.parametrize(
    ("matrix", "budget", "costs"),
    [
        (np.eye(3), 0, None),
        (np.eye(3), 1, [2, 2, 2]),
        (np.empty((0, 4)), 5, None),
        ([], 5, []),
        (np.empty((3, 0)), 2, None),
    ],
)
@pytest.mark.parametrize("options", [{}, {"algorithm": "greedy+", "guesses": 2}])
def test_empty_results(backend, matrix, budget, costs, options):
    for objective in Coverage, FacilityLocation, gpubsm.FeatureBased:
        result = solve(objective(matrix), budget, costs, backend=backend, **options)
        assert (result.selected.tolist(), result.selected.dtype) == ([], np.int64)
        assert (result.value, result.upper_bound, result.status) == (0, 0, "optimal")


@pytest.mark.parametrize("layout", [np.array, sp.csr_array])
def test_include_and_exclude(backend, layout):
    f = Coverage(layout([[1, 0, 0, 0], [1, 1, 1, 0], [0, 0, 0, 1], [0, 1, 1, 0]]))
    for include in [0], [True, False, False, False], {0}, [0, 0]:
        result = solve(f, 2, include=include, exclude=[1], backend=backend)
        assert (result.selected.tolist(), result.upper_bound) == ([0, 3], 3)


@pytest.mark.parametrize("kind", COLUMNWISE)
@pytest.mark.parametrize(
    "container", [sp.csr_array, sp.csr_matrix, sp.csc_array, sp.coo_array, sp.lil_array]
)
def test_untidy_sparse_input_means_what_scipy_says(kind, container):
    entries = np.array([0.5, 0.25, 0.25, 0.0, 1.0, -1.0, 0.75, 0.5])
    untidy = sp.csr_array((entries, [2, 0, 2, 1, 3, 3, 1, 0], [0, 3, 6, 8]), shape=(3, 4))
    given = container(untidy.copy())
    objectives = {"facility": FacilityLocation, "coverage": Coverage}
    objective = objectives.get(kind, gpubsm.FeatureBased)
    before = pickle.dumps(given.data)
    assert objective(given).gains([0]) == pytest.approx(objective(untidy.toarray()).gains([0]))
    assert (
        solve(objective(given), 2, backend="cpu").value
        == solve(objective(untidy.toarray()), 2).value
    )
    assert pickle.dumps(given.data) == before


def test_strided_and_read_only_arrays(backend):
    big = np.random.default_rng(0).random((20, 30))
    frozen, costs = big[::2, ::3].copy(), np.linspace(1, 2, 20)[::2]
    frozen.flags.writeable = costs.flags.writeable = False
    forms = frozen, big[::2, ::3], np.asfortranarray(frozen), frozen.astype(">f8"), frozen.tolist()
    results = [
        solve(FacilityLocation(a), 4, costs, algorithm="greedy+", backend=backend) for a in forms
    ]
    assert len({tuple(result.selected) for result in results}) == 1


@pytest.mark.parametrize("kind", COLUMNWISE)
@pytest.mark.parametrize("scale", [1e-42, 1e-25, 1e37])
def test_float32_at_the_ends_of_its_range(kind, scale):
    a = (np.random.default_rng(0).random((6, 40)) * scale).astype(np.float32)
    objective, _ = build(kind, a, np.ones(40))
    best = max(objective.value([i, j]) for i in range(6) for j in range(i))
    result = solve(objective, 2, backend="cpu")
    assert 0.9 * best <= result.value <= best <= result.upper_bound * (1 + 1e-11)


def test_concurrent_calls(backend):
    case = make_case(("facility", False, "float32"), 0, n=12)

    def work(_):
        return case.solve(algorithm="greedy+", guesses=1, prune=False, backend=backend).value

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(work, range(6))) == {work(0)}


@pytest.mark.parametrize(
    "options", [{}, {"algorithm": "greedy+"}, {"algorithm": "greedy+", "guesses": 1}]
)
def test_the_thread_count_changes_nothing(monkeypatch, options):
    case = make_case(
        ("facility", False, "float32"), 0, n=4000, width=4000 if len(options) == 1 else 60
    )
    outcomes = set()
    for threads in "1", "2", "5":
        monkeypatch.setenv("GPUBSM_NUM_THREADS", threads)
        result = case.solve(backend="cpu", **options)
        outcomes.add((tuple(result.selected), result.upper_bound, result.stats.evaluations))
    assert len(outcomes) == 1


@pytest.mark.parametrize(("n_threads", "n_tasks"), [(1, 3), (2, 1), (2, 3)])
def test_products_always_have_one_blas_thread(n_threads, n_tasks):
    """BLAS rounds differently on more, which would make an answer depend on the thread count."""

    def fewest_blas_threads(_):
        return min(one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas")

    with threadpool_limits(2, user_api="blas"):
        if not any(one["user_api"] == "blas" for one in threadpool_info()):
            pytest.skip("this BLAS cannot be limited")
        counts = ThreadPool(size=n_threads).map(fewest_blas_threads, range(n_tasks), blas=True)
        assert counts == [1] * n_tasks
        assert fewest_blas_threads(None) == 2


def test_result():
    result = solve(diagonal([3, 4, 1]), 2)
    assert str(result) == "value 7, proven optimal\n2 items, cost 2 of 2: 1, 0"
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    assert result.labels is None
    with pytest.raises(FrozenInstanceError):
        result.value = 8
    rough = solve(diagonal([3.5, 4, 1]), 3, [2, 2, 2.5], algorithm="greedy")
    assert "value 4, at least 69.5% of the optimum" in str(rough)
