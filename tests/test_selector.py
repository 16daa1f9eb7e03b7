"""Shares, strata and included rows in `SubsetSelector`."""

import numpy as np
import pytest

from bench.workloads import blob_points
from gpubsm.sklearn import SubsetSelector
from tests import reference

X, Y = blob_points(100, 4), np.repeat([*"abc"], [60, 30, 10])


def classes(selector):
    return np.unique(Y[selector.indices_], return_counts=True)[1].tolist()


def test_a_float_below_one_is_a_share_of_the_rows():
    assert len(SubsetSelector(0.1).fit(X).indices_) == 10
    assert len(SubsetSelector(0.1).fit(X, sample_cost=np.full(100, 0.05)).indices_) == 2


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
