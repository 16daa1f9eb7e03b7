"""Scoring filters computed similarities in float32 and by place. It must equal the full table."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gpubsm import FacilityLocation
from gpubsm._matrices.similarities import Similarities
from gpubsm._objectives.base import model_of


def rows(shape, width):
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
    """The table holds each entry less its target's value without any item."""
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
