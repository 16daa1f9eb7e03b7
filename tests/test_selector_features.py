"""The estimator passes fingerprints and sparse features on as they are."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.metrics import pairwise_distances

import gpubsm
from gpubsm.sklearn import SubsetSelector


@pytest.mark.parametrize("stratify", [False, True])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("dtype", [bool, np.uint8])
def test_fingerprints_stay_compact(monkeypatch, dtype, form, stratify):
    bits = np.random.default_rng(0).random((18, 40)) < 0.3
    passed = []
    from_features = gpubsm.FacilityLocation.from_features

    def noting(x, **options):
        passed.append((x.dtype, sp.issparse(x)))
        return from_features(x, **options)

    monkeypatch.setattr(gpubsm.FacilityLocation, "from_features", noting)
    selector = SubsetSelector(3, metric="tanimoto", stratify=stratify, backend="numpy")
    selector.fit(form(bits.astype(dtype)), np.zeros(18))
    jaccard = 1 - pairwise_distances(bits, metric="jaccard")
    assert selector.result_.value == pytest.approx(jaccard[selector.indices_].max(axis=0).sum())
    assert set(passed) == {(np.dtype(dtype), form is sp.csr_array)}
