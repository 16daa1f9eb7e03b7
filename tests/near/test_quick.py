"""`algorithm="quick"`: how good its answers are, how few pairs it visits, and what it says."""

import math

import numpy as np
import pytest
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

import gpubsm
from bench.workloads import blob_points
from gpubsm import FacilityLocation, Quota
from gpubsm._cli.main import main
from gpubsm._matrices.near import NearPairs, Reach, reach_for
from gpubsm._matrices.similarities import Similarities
from gpubsm._objectives.base import model_of
from gpubsm._support.threads import ThreadPool
from gpubsm.sklearn import SubsetSelector
from tests.cases import COLUMNWISE, OTHERS, going_near, make_case
from tests.properties.test_large_paths import net_value_and_bound

pytestmark = pytest.mark.sampled

N = 4000  # Enough for the near pairs, with nothing patched.
X = blob_points(N, 24)
RANDOM = np.random.default_rng(0)
GROUPS = RANDOM.integers(10, size=N)
NO_PROOF = "no proof was tried"


def half_duplicates():
    x = X.copy()
    x[: N // 2] = X[-3:][np.arange(N // 2) % 3]
    return x


def sparse_words():
    topics = np.arange(N)[:, None] % 60
    columns = 30 * topics + np.random.default_rng(1).integers(40, size=(N, 8))
    columns[:, 0] = topics[:, 0] % 3  # Common words.
    offsets = np.arange(N + 1) * 8
    return csr_array((np.ones(columns.size, np.float32), columns.ravel(), offsets), (N, 1900))


def of(x=X, targets=None, **keywords):
    return FacilityLocation.from_features(x, targets, **keywords)


# Each gives the arguments of a call.
CALLS = {
    "few": lambda: (of(), 4, None, {}),
    "many": lambda: (of(), 500, None, {}),
    "dot": lambda: (of(metric="dot"), 60, None, {}),
    "rbf": lambda: (of(X + 1000, metric="rbf"), 60, None, {}),
    "euclidean": lambda: (of(metric="euclidean"), 60, None, {}),
    "bits": lambda: (of(X > 0, metric="tanimoto"), 60, None, {}),
    "sparse": lambda: (of(sparse_words()), 60, None, {}),
    "own targets": lambda: (of(targets=blob_points(3000, 24, seed=1)), 60, None, {}),
    "weights": lambda: (of(weights=np.where(GROUPS, 10.0 ** (GROUPS % 4), 0)), 60, None, {}),
    "costs": lambda: (of(), 200, 2.0**GROUPS, {}),
    "duplicates": lambda: (of(half_duplicates()), 60, None, {}),
    "mixture": lambda: (of() + 2 * of(X[:, :8]) + gpubsm.Modular(GROUPS), 60, None, {}),
    "quota": lambda: (of(), 60, None, {"constraints": [Quota(GROUPS, at_least=5, at_most=7)]}),
    "include": lambda: (of(), 60, None, {"include": range(30), "exclude": range(30, 1500)}),
}


@pytest.mark.parametrize("name", CALLS)
def test_it_comes_near_greedy_on_all_pairs(name):
    f, budget, costs, options = CALLS[name]()
    result = gpubsm.solve(f, budget, costs, algorithm="quick", **options)
    # Greedy takes no lower bound, so it gets the easier problem.
    greedy = gpubsm.solve(f, budget, costs, algorithm="greedy+", **options | {"constraints": ()})
    net_value, bound = net_value_and_bound(result)
    greedy_value, _ = net_value_and_bound(greedy)
    assert net_value >= greedy_value - 0.01 * abs(greedy_value)
    assert bound >= greedy_value
    assert result.value == pytest.approx(f.value(result.selected))
    assert result.gains.sum() == pytest.approx(result.value)
    assert budget - 1 < result.cost <= budget
    assert result.status == "finished"
    assert NO_PROOF in repr(result)


def test_it_takes_all_useful_free_items(monkeypatch):
    monkeypatch.setattr("gpubsm._search.near.core._FEW_ENTRIES", 0)
    costs = np.arange(N) % 4 > 0
    result = gpubsm.solve(of(), 10, costs, algorithm="quick")
    assert result.value >= 0.995 * gpubsm.solve(of(), 10, costs, algorithm="greedy+").value


def test_its_core_grows_with_a_set_that_is_larger_than_expected():
    result = gpubsm.solve(of(), 0, np.zeros(N), algorithm="quick", memory_limit=1e6)
    assert len(result.selected) == N


def test_sparse_features_without_any_entry():
    result = gpubsm.solve(of(csr_array((N, 100))), 10, algorithm="quick")
    assert (result.value, len(result.selected)) == (0, 0)


def test_its_work_grows_far_slower_than_the_pairs(monkeypatch):
    cells, real_map = [], Similarities.map

    def counting(matrix, task, patches, *arguments, work=None):
        of_patches = sum(patch.n_cells for patch in patches)
        cells[-1] += of_patches if work is None else work / matrix.cell_work
        return real_map(matrix, task, patches, *arguments, work=work)

    monkeypatch.setattr(Similarities, "map", counting)
    for size in 10_000, 40_000:
        cells.append(0)
        gpubsm.solve(of(blob_points(size, 16)), size // 100, algorithm="quick")
    assert cells[1] < 8 * cells[0]
    assert cells[1] < 0.3 * 40_000**2


def test_it_repeats_on_any_number_of_threads(monkeypatch):
    first = gpubsm.solve(of(), 60, algorithm="quick")
    monkeypatch.setattr("gpubsm._support.threads.thread_count", lambda: 1)
    with threadpool_limits(1):
        again = gpubsm.solve(of(), 60, algorithm="quick")
    assert again.selected.tolist() == first.selected.tolist()


@pytest.mark.parametrize("kind", COLUMNWISE + OTHERS)
def test_on_other_problems_it_is_no_worse_than_greedy_plus(kind):
    for seed in range(3):
        case = make_case((kind, False, "float64"), seed, n=30, width=20)
        quick, greedy = case.solve(algorithm="quick"), case.solve(algorithm="greedy+")
        assert quick.value >= greedy.value * (1 - 1e-12)
        assert quick.guarantee >= 0.5
        assert (NO_PROOF in repr(quick)) == (quick.status != "optimal")


def test_cheapest_reaches_its_goal_at_about_the_default_cost():
    f = of()
    goal = gpubsm.solve(f, 100, algorithm="greedy+").value
    result = gpubsm.cheapest(f, value=goal, algorithm="quick")
    assert f.value(result.selected) >= goal
    assert result.cost_bound <= result.cost <= 103
    assert NO_PROOF in repr(result)


def test_the_command_line_and_the_selector(tmp_path, capsys):
    np.save(tmp_path / "x.npy", X)
    flags = ["--format", "features", "--budget", "60", "--algorithm", "quick"]
    assert main(["solve", str(tmp_path / "x.npy"), *flags]) == 0
    assert NO_PROOF in capsys.readouterr().out
    selector = SubsetSelector(60, algorithm="quick").fit(X)
    assert selector.result_.value == gpubsm.solve(of(), 60, algorithm="quick").value


def test_it_takes_no_guesses():
    with pytest.raises(ValueError, match='"quick" chooses its own'):
        gpubsm.solve(of(X[:9]), 2, algorithm="quick", guesses=1)


@pytest.mark.parametrize("x", [np.zeros((40, 3)), np.ones((40, 3)), np.eye(40), X[:1], X[:40, :1]])
@pytest.mark.parametrize("metric", ["cosine", "tanimoto", "rbf", "euclidean"])
@pytest.mark.parametrize("algorithm", ["quick", "auto"])
def test_degenerate_features(x, metric, algorithm):
    f = of(x, metric=metric)
    greedy = gpubsm.solve(f, 5, algorithm="greedy+")
    with going_near(core=8):
        result = gpubsm.solve(f, 5, algorithm=algorithm, backend="cpu")
    assert 0.9 * greedy.value <= result.value <= result.upper_bound


@pytest.mark.cuda_sim
def test_on_a_gpu_its_passes_stay_there(gpu):
    f = of(gpu.asarray(X[:120]))
    with going_near(core=30):
        result = gpubsm.solve(f, 6, algorithm="quick")
    assert result.backend == "cuda"
    assert result.value >= 0.97 * gpubsm.solve(of(X[:120]), 6).value


def near_pairs(f, reach):
    model = model_of(f)
    return NearPairs(model.matrix, model.weights, reach, ThreadPool())


@pytest.mark.parametrize("name", ["dot", "rbf", "bits", "sparse", "own targets"])
def test_near_pairs_are_true_entries_and_most_of_the_high_ones(name):
    f = CALLS[name]()[0]
    matrix = model_of(f).matrix
    items, targets = np.arange(N), np.arange(matrix.shape[1])
    table = matrix.dense(items, targets, ThreadPool(), np.float64)
    floors = np.sort(table, axis=0)[-20]
    near = near_pairs(f, Reach(for_entries=0.2, for_gains=0.2, n_sampled=N, n_clusters=60))
    found = near.holding(near.pieces(items, floors, ThreadPool(), np.float64), np.float64)
    rows, columns = found.pairs().T
    assert found.entries == pytest.approx(table[rows, columns])
    assert len(set(zip(rows.tolist(), columns.tolist(), strict=True))) == len(rows)
    assert len(rows) >= 0.8 * (table > floors).sum()


def test_duplicates_do_not_all_meet_each_other():
    near = near_pairs(of(half_duplicates()), Reach(0.02, 0.02, n_sampled=N, n_clusters=40))
    near_items = near.clusters.near_items(np.arange(N), 0.02)
    assert max(map(len, near.clusters.members)) > N / 7
    assert max(map(len, near_items)) < 4 * 0.02 * N


def test_sampled_gains_are_right_on_average():
    weights = 10.0 ** (GROUPS % 3)
    f = of(weights=weights)
    items, floors = np.arange(50), np.full(N, 0.2)
    exact = model_of(f).matrix.gains(items, floors, weights, ThreadPool(), np.float64)
    near = near_pairs(f, Reach(for_entries=1, for_gains=1, n_sampled=N // 4, n_clusters=10))
    estimates = [near.gains(items, floors, weights, ThreadPool(), np.float64) for _ in range(40)]
    assert not np.allclose(estimates[0], exact, rtol=0.01)
    assert np.mean(estimates, axis=0) == pytest.approx(exact, rel=0.04)


@pytest.mark.parametrize("n_chosen", [1, 100, 10**4, 10**6])
def test_each_row_meets_a_vanishing_part_of_a_huge_matrix(n_chosen):
    size = 10**8
    reach = reach_for(size, size, n_chosen, breadth=1.0)
    core = min(size, 16 * n_chosen)
    cells_per_row = reach.n_clusters + reach.for_gains * reach.n_sampled + reach.for_entries * core
    assert cells_per_row < 10 * math.sqrt(size)
