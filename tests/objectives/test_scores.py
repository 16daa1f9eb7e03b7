"""Scoring filters computed similarities in float32 and by place. It must equal the full table."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gpubsm import FacilityLocation, SaturatedCoverage
from gpubsm._matrices.similarities import Similarities
from gpubsm._objectives.base import model_of
from gpubsm._support.clock import Clock
from tests.cases import RootOfSums, every_form, make_case


def rows(shape, width):
    """Return float32 features that are arranged as `shape` says."""
    random = np.random.default_rng(width)
    x = random.normal(size=(1300, width))
    if shape == "duplicates":
        x = x[random.integers(6, size=len(x))]
    elif shape == "near duplicates":  # float32's product cannot tell them apart.
        x = x[random.integers(300, size=len(x))] * (1 + 3e-7 * random.normal(size=x.shape))
    elif shape == "along a line":  # Each item beats those before it for half the targets.
        x = np.linspace(x[0], x[1], len(x))
    return x.astype(np.float32)


def objective_and_table(metric, x, weights):
    """Return the objective, and a table of each entry less its target's value without any item."""
    if metric == "points":
        f = FacilityLocation.from_points(x, weights=weights)
    else:
        f = FacilityLocation.from_features(x, metric=metric, weights=weights)
    stored = model_of(f).matrix.items.astype(float)
    if metric in ("cosine", "dot"):
        return f, np.maximum(stored @ stored.T, 0)
    if metric == "rbf":
        return f, np.exp(-cdist(stored, stored, "sqeuclidean") / x.shape[1])
    return f, model_of(f).matrix.largest - cdist(stored, stored)


@pytest.mark.parametrize("metric", ["cosine", "dot", "rbf", "euclidean", "points"])
@pytest.mark.parametrize("shape", ["plain", "duplicates", "near duplicates", "along a line"])
@pytest.mark.parametrize("width", [2, 24])
def test_scores_equal_the_full_table(monkeypatch, metric, shape, width):
    monkeypatch.setattr(Similarities, "side", 500)
    monkeypatch.setattr("gpubsm._matrices.distances._SCORED_LEAF", 100)
    x = rows(shape, width)
    weights = np.random.default_rng(0).uniform(0, 2, len(x))
    f, table = objective_and_table(metric, x, weights)
    items = np.arange(0, len(x), 2)
    values = np.maximum.accumulate(table[items]) @ weights
    gains = np.diff(values, prepend=0)

    whole = model_of(f).score(items)
    grown = model_of(f).score(items[:50]).extended(items[50:])
    for score in whole, grown:
        assert score.value == pytest.approx(values[-1], rel=1e-13)
        assert score.gains == pytest.approx(gains, abs=1e-13 * values[-1])
    assert f.value(items) == pytest.approx(values[-1], rel=1e-13)


@every_form
def test_losses_equal_the_differences_of_values(form):
    for seed in range(4):
        case = make_case(form, seed, n=8, ties=seed % 2)
        given = np.arange(seed)
        items = np.arange(seed, 8)
        every = set(range(8))
        expected = [case.f(every) - case.f(every - {item}) for item in items]
        losses = model_of(case.objective).losses(given, items, Clock())
        assert losses == pytest.approx(expected, abs=case.rtol * case.f(every))


def test_a_huge_entry_does_not_cancel_the_others_in_its_loss():
    f = SaturatedCoverage([[1e20], [1.0]], caps=1)
    assert model_of(f).losses(np.arange(0), np.arange(2), Clock()).tolist() == [0, 0]


@pytest.mark.parametrize("metric", ["cosine", "dot", "rbf", "euclidean"])
def test_the_value_of_nearly_all_rows_needs_only_the_others_columns(metric):
    x = rows("plain", 5)[:300]
    x[7] = 0
    f = FacilityLocation.from_features(x, metric=metric)
    allowed = np.arange(280)
    assert model_of(f).value_of_many(allowed) == pytest.approx(f.value(allowed), rel=1e-13)


def test_a_subclass_finds_its_losses_without_rebuilding_each_set(monkeypatch):
    f = RootOfSums(np.random.default_rng(0).random((256, 3)))
    n_added = []
    add = f.add
    monkeypatch.setattr(f, "add", lambda states, items: n_added.append(1) or add(states, items))
    model_of(f).losses(np.arange(0), np.arange(256), Clock())
    assert len(n_added) == 256 * 8
