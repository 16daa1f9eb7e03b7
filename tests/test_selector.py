"""Shares, strata and included rows in `SubsetSelector`."""

import numpy as np
import pytest

from bench.workloads import blob_points
from gpubsm.sklearn import SubsetSelector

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
