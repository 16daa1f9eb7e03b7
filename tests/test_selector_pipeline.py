"""`SubsetSelector` as a step of an imbalanced-learn pipeline."""

import subprocess
import sys

import numpy as np
import pytest
import sklearn
from imblearn.pipeline import Pipeline
from sklearn.dummy import DummyClassifier
from sklearn.model_selection import cross_validate
from sklearn.preprocessing import StandardScaler

import gpubsm
from gpubsm.sklearn import SubsetSelector

X = np.random.default_rng(0).normal(size=(40, 3))
Y = np.arange(40) % 2
COSTS = np.full(40, 3.0)


def pipeline():
    selector = SubsetSelector(12, algorithm="greedy")
    return Pipeline([("scale", StandardScaler()), ("pick", selector), ("model", DummyClassifier())])


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def test_costs_rows_and_constraints_reach_the_selector(routing):
    no_odd_rows = gpubsm.Quota(Y, at_most={1: 0})
    fitted = pipeline().fit(X, Y, sample_cost=COSTS, include=[38], constraints=[no_odd_rows])
    chosen = fitted["pick"].indices_
    assert (len(chosen), chosen[0], Y[chosen].any()) == (4, 38, False)


def test_it_can_be_the_last_step(routing):
    chosen, _ = pipeline()[:-1].fit_resample(X, Y, sample_cost=COSTS)
    assert len(chosen) == 4


@pytest.mark.parametrize("method", ["set_fit_request", "set_fit_resample_request"])
def test_an_alias_survives_cross_validation(routing, method):
    steps = pipeline()
    getattr(steps["pick"], method)(sample_cost="price")
    folds = cross_validate(steps, X, Y, cv=2, params={"price": COSTS}, return_estimator=True)
    assert [len(fitted["pick"].indices_) for fitted in folds["estimator"]] == [4, 4]


def test_arguments_that_the_pipeline_would_drop_are_refused():
    assert len(pipeline().fit(X, Y, model__sample_weight=np.ones(12))["pick"].indices_) == 12
    assert len(pipeline().fit(X, Y, pick__sample_cost=None)["pick"].indices_) == 12
    with pytest.raises(ValueError, match="enable_metadata_routing=True"):
        pipeline().fit(X, Y, pick__sample_cost=COSTS)
    with pytest.raises(ValueError, match="step__include"):
        pipeline()[:-1].fit_resample(X, Y, pick__include=[0])


def test_the_order_of_imports_does_not_matter():
    code = "from gpubsm.sklearn import SubsetSelector; SubsetSelector.set_fit_resample_request"
    subprocess.run([sys.executable, "-c", code], check=True)
