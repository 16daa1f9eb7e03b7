"""The arguments of `SubsetSelector`: shares, strata, included rows and forms of X."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.utils.estimator_checks import check_estimator

import gpubsm
from bench.workloads import blob_points
from gpubsm.sklearn import SubsetSelector
from tests import reference

X, Y = blob_points(100, 4), np.repeat([*"abc"], [60, 30, 10])


def classes(selector):
    return np.unique(Y[selector.indices_], return_counts=True)[1].tolist()


def test_a_float_below_one_is_a_share_of_the_rows():
    assert len(SubsetSelector(0.1).fit(X).indices_) == 10
    assert len(SubsetSelector(0.1).fit(X, sample_cost=np.full(100, 0.05)).indices_) == 2


def test_one_point_zero_is_one_row_with_a_warning(recwarn):
    SubsetSelector(1).fit(X)
    SubsetSelector(1.0).fit(X, sample_cost=np.full(100, 0.5))
    assert not recwarn
    with pytest.warns(UserWarning, match="1 for one row, or 100 for all"):
        assert len(SubsetSelector(1.0).fit(X).indices_) == 1


@pytest.mark.parametrize(
    "options",
    [{}, {"objective": "feature-based"}, {"objective": "coverage"}, {"metric": "precomputed"}],
)
def test_it_passes_scikit_learns_checks(options):
    check_estimator(SubsetSelector(2, algorithm="greedy", backend="numpy", **options), on_skip=None)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_negative_entry_is_located(form):
    with pytest.raises(ValueError, match=r"X\[1, 0\] is -2,"):
        SubsetSelector(objective="coverage").fit(form([[1, 0], [-2, 3]]))


def test_similarities_between_classes_may_be_negative_under_stratify():
    selector = SubsetSelector(2, metric="precomputed", stratify=True)
    assert len(selector.fit(2 * np.eye(2) - 1, [0, 1]).indices_) == 2


def test_no_random_state_follows_numpys_global_seed(monkeypatch):
    seeds = []
    solve = gpubsm.solve

    def noting(*arguments, **options):
        seeds.append(options["seed"])
        return solve(*arguments, **options)

    monkeypatch.setattr(gpubsm, "solve", noting)
    for seed in 1, 2, 1:
        np.random.seed(seed)  # noqa: NPY002
        SubsetSelector(1, random_state=None).fit(np.eye(2))
    assert seeds[0] == seeds[2] != seeds[1]


@pytest.mark.parametrize(
    "y",
    [
        [0, np.nan, 1],
        ["a", None, "b"],
        ["a", np.nan, "b"],
        pd.Series(["a", None, "b"], dtype="string"),
        pd.Series([1, None, 2], dtype="Int64"),
        pd.Categorical(["a", None, "b"]),
    ],
)
def test_a_missing_class_is_named(y):
    with pytest.raises(ValueError, match="y has no class for row 1"):
        SubsetSelector(2, stratify=True).fit(np.eye(3), y)
    assert len(SubsetSelector(2).fit(np.eye(3), y).indices_) == 2


def test_classes_of_mixed_types_are_refused():
    with pytest.raises(ValueError, match="convert it to strings"):
        SubsetSelector(2, stratify=True).fit(np.eye(2), pd.Series(["a", 1]))


@pytest.mark.parametrize("form", [list, np.array])
def test_a_series_of_vectors_is_a_matrix_with_named_rows(form):
    vectors = pd.Series([form(row) for row in X], index=[f"r{row}" for row in range(100)])
    selector = SubsetSelector(5)
    chosen, _ = selector.fit_resample(vectors)
    assert selector.indices_.tolist() == SubsetSelector(5).fit(X).indices_.tolist()
    assert chosen.index.tolist() == selector.result_.labels
    vectors["r7"] = None
    with pytest.raises(ValueError, match="row 'r7' of X is not a vector of 4 numbers"):
        selector.fit(vectors)


def test_each_class_gets_its_share():
    selector = SubsetSelector(0.1, stratify=True).fit(X, Y)
    assert classes(selector) == [6, 3, 1]
    assert selector.gains_.sum() == pytest.approx(selector.result_.value)
    assert classes(SubsetSelector(7, stratify=True).fit(X, Y)) == [4, 2, 1]
    assert classes(SubsetSelector(20, stratify=True).fit(X, Y, np.where(Y == "a", 4, 1))) == [
        3,
        6,
        2,
    ]
    with pytest.raises(ValueError, match="needs each row's class"):
        SubsetSelector(stratify=True).fit(X)


@pytest.mark.parametrize("stratify", [False, True])
def test_included_rows_come_first_and_use_budget(stratify):
    selector = SubsetSelector(10, stratify=stratify).fit(X, Y, include=[95, 96, 97, 98])
    assert (sorted(selector.indices_[:4]), len(selector.indices_)) == ([95, 96, 97, 98], 10)
    assert not stratify or classes(selector) == [4, 2, 4]


def test_shares_too_small_for_a_row_are_pooled():
    selector = SubsetSelector(3, stratify=True).fit(np.eye(2), [0, 1], sample_cost=[2, 2])
    assert (len(selector.indices_), selector.result_.status) == (1, "finished")


def test_a_class_without_enough_distinct_rows_passes_its_share_on():
    repeated = np.where((Y == "a")[:, None], X[0], X)
    assert classes(SubsetSelector(21, stratify=True).fit(repeated, Y)) == [1, 15, 5]


@pytest.mark.parametrize("seed", range(40))
def test_uneven_costs_leave_nothing_to_buy_and_claim_no_false_optimum(seed):
    random = np.random.default_rng(seed)
    incidence, y = random.random((9, 12)) < 0.25, random.permutation(np.arange(9) % 3)
    costs, budget = random.uniform(1, 2 + seed % 4, 9), random.uniform(2, 16)
    include = [0] if seed % 5 == 0 and costs[0] < budget else []

    def f(rows):
        rows = np.array(rows, int)
        return sum(incidence[rows[y[rows] == kind]].any(axis=0).sum() for kind in range(3))

    selector = SubsetSelector(budget, objective="coverage", stratify=True)
    result = selector.fit(incidence, y, costs, include).result_
    chosen = result.selected.tolist()
    assert reference.fits(chosen, costs, budget)
    assert result.value == f(chosen) == result.gains.sum()
    for row in set(range(9)) - set(chosen):
        assert f([*chosen, row]) == f(chosen) or not reference.fits([*chosen, row], costs, budget)
    optimum = reference.optimum(f, costs, budget, include)
    assert result.status != "optimal" or result.value == optimum
    assert result.value <= result.upper_bound <= f(range(9))
