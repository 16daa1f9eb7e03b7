"""A metric's declaration is refused if the searches or the bounds would misread it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gpubsm import FacilityLocation
from gpubsm._matrices import metrics
from gpubsm._matrices.metrics import DOT_PRODUCT, SQUARED_DISTANCE, Metric, declare
from gpubsm._matrices.similarities import Similarities
from gpubsm._objectives.base import model_of
from gpubsm._support.threads import ThreadPool

BELL = Metric(
    name="bell", function_of=SQUARED_DISTANCE, entry=lambda xp, square, scale: 1 / (1 + square)
)
SQUARED_PRODUCT = Metric(
    name="squared product",
    function_of=DOT_PRODUCT,
    entry=lambda xp, product, scale: xp.maximum(product, 0) * product,
    steepness=2,
)
# Each metric with its formula for all pairs of the rows of x.
NEW_METRICS = [
    (BELL, lambda x: 1 / (1 + cdist(x, x, "sqeuclidean"))),
    (
        replace(BELL, squared_reach=lambda floors, scale: 1 / floors - 1),
        lambda x: 1 / (1 + cdist(x, x, "sqeuclidean")),
    ),
    (SQUARED_PRODUCT, lambda x: np.maximum(x @ x.T, 0) ** 2),
]


@pytest.fixture(autouse=True)
def forget_new_metrics(monkeypatch):
    monkeypatch.setattr(metrics, "DECLARED", dict(metrics.DECLARED))


def test_a_name_alone_declares_nothing():
    with pytest.raises(TypeError, match=r"function_of.*entry"):
        Metric(name="bell")
    with pytest.raises(ValueError, match="bell"):
        FacilityLocation.from_features(np.eye(3), metric="bell")


@pytest.mark.parametrize(
    ("fields", "fault"),
    [
        ({"name": "rbf"}, "declared twice"),
        ({"function_of": "distance"}, "must be a function of"),
        ({"normalized": True}, "has unit rows"),
        ({"is_distance": True}, "needs `largest`"),
        ({"is_distance": True, "largest": lambda span: span}, "the scale less that distance"),
        ({"takes_lengths": True}, "it needs DOT_PRODUCT"),
        ({"takes_lengths": True, "function_of": DOT_PRODUCT}, "which the CPU's kernel lacks"),
        ({"cuda_functor": 1}, "the CUDA functor of rbf"),
        ({"largest": lambda span: 0.5}, "beyond its `largest`"),
        ({"squared_reach": lambda floors, scale: 1 - floors}, "beyond its squared_reach"),
        ({"entry": lambda xp, square, scale: 0 - square}, "negative entries"),
        ({"entry": lambda xp, square, scale: square / (1 + square)}, "must rise"),
        ({"entry": lambda xp, square, scale: 1 / square}, "not finite"),
        ({"entry": lambda xp, square, scale: xp.where(square > 1, 0, 1.0)}, "steepness"),
        ({"entry": lambda xp, square, scale: xp.exp(1 - square)}, "nothing above 0"),
        ({"entry": lambda xp, square, scale: 1 - xp.tanh(square)}, "has no tanh"),
    ],
)
def test_a_faulty_declaration_is_refused(fields, fault):
    with pytest.raises((ValueError, AttributeError), match=fault):
        declare(replace(BELL, **fields))


def test_gamma_is_refused_by_naming_the_metrics_that_take_it():
    with pytest.raises(ValueError, match=r"""no effect on 'dot'; drop it or pass metric="rbf"$"""):
        FacilityLocation.from_features(np.eye(3), metric="dot", gamma=1)


@pytest.mark.parametrize(("metric", "formula"), NEW_METRICS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_passes_follow_a_new_declaration(monkeypatch, metric, formula, dtype):
    declare(metric)
    monkeypatch.setattr(Similarities, "side", 100)  # Then some patches are mirrored.
    x = np.random.default_rng(0).normal(size=(300, 7)).astype(dtype)
    table = formula(x.astype(float))
    matrix = Similarities(x, None, metric.name, None)
    items = np.arange(len(x))
    weights = np.linspace(1, 2, len(x))
    assert table.max() <= matrix.largest

    floors = np.quantile(table, 0.9, axis=0)
    floors[:3] = [-1, 0, np.inf]
    gains = matrix.gains(items, floors, weights, ThreadPool(), np.float64)
    assert gains == pytest.approx(np.maximum(table - floors, 0) @ weights, rel=1e-12)

    rises, best = matrix.rises(items, np.zeros(len(x)), weights)
    assert best == pytest.approx(table.max(axis=0), rel=1e-12)
    assert rises.cumsum() == pytest.approx(np.maximum.accumulate(table) @ weights, rel=1e-12)


@pytest.mark.cuda_sim
@pytest.mark.parametrize(("metric", "formula"), NEW_METRICS[1:])
def test_a_metric_without_a_functor_runs_as_array_operations(gpu, monkeypatch, metric, formula):
    declare(metric)
    x = np.random.default_rng(0).normal(size=(20, 7))
    matrix = model_of(FacilityLocation.from_features(gpu.asarray(x), metric=metric.name)).matrix
    assert not matrix.has_kernels
    for tf32 in "0", "1":
        monkeypatch.setenv("CUPY_TF32", tf32)
        assert matrix.block(np.arange(len(x))).entries == pytest.approx(formula(x), rel=1e-12)
    assert "similarities" not in dict(gpu.launches)
