"""The entries that a pass keeps, against the whole table."""

import numpy as np
import pytest

import gpubsm
from bench.workloads import blob_points
from gpubsm._matrices.similarities import Similarities
from gpubsm._objectives.base import model_of
from gpubsm._search.reduce import kept as kept_module
from gpubsm._search.reduce.kept import KeptEntries
from gpubsm._support.threads import ThreadPool

N = 150
ITEMS = np.arange(N)
IS_KEPT = ITEMS % 3 > 0


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
@pytest.mark.parametrize("lowered_part", [0, 0.3])
def test_they_serve_higher_and_lower_floors(metric, lowered_part, monkeypatch):
    monkeypatch.setattr(Similarities, "side", 16)
    monkeypatch.setattr(kept_module, "_LAYER_ENTRIES", 300)
    random, pool = np.random.default_rng(0), ThreadPool()
    x = blob_points(N, 6).astype(np.float64)
    matrix = model_of(gpubsm.FacilityLocation.from_features(x, metric=metric)).matrix
    table = matrix.dense(ITEMS, ITEMS, pool, np.float64)
    weights = random.uniform(1, 3, N)
    low, floors, high = np.quantile(table, [0.7, 0.85, 0.95], axis=0)

    kept = KeptEntries(matrix, weights, floors, np.float64, IS_KEPT)
    for patches in matrix.waves(ITEMS, floors, n_waves=6):
        kept.add(patches, pool)
    kept.finish()
    assert len(kept.layers) > 2
    assert sum(layer.n_cells for layer in kept.layers) == (table > floors)[IS_KEPT].sum()

    others = np.where(random.random(N) < lowered_part, low, high)
    found = matrix.holding(kept.pieces(ITEMS, others, pool), np.float64).as_scipy().toarray()
    assert found == pytest.approx(np.where(table > others, table, 0))

    exact = np.maximum(table - others, 0) @ weights
    gains = kept.most_gains(ITEMS, others, pool)
    assert gains[IS_KEPT] == pytest.approx(exact[IS_KEPT])
    assert (gains[~IS_KEPT] > exact[~IS_KEPT]).all()
