"""The convex bound of log-determinants, against brute force and the published gaps."""

import numpy as np
import pytest
from scipy.io import loadmat

import gpubsm
from gpubsm._objectives.base import model_of
from gpubsm._search.bound import determinant
from gpubsm._search.bound.determinant_tangents import FeatureTangents, KernelTangents
from gpubsm._search.branch.marginal import MarginalBranching
from gpubsm._support.clock import Clock
from tests.covers.programs import all_sets, number_of, seeds

N = 9


def features_of(seed, width):
    random = np.random.default_rng(seed)
    x = random.normal(size=(N, width)) * 10 ** random.uniform(-1, seed % 3, (N, 1))
    if seed % 4 == 0:
        x[0] = x[1]
        x[2] = 0
    return x


def values_of(x):
    """Those of all sets, by singular values, which lose no digits to the products."""
    return np.array([np.log1p(np.linalg.svd(x[flags])[1] ** 2).sum() for flags in all_sets(N)])


@pytest.mark.parametrize("form", ["stored", "kernel", "features"])
def test_a_tangent_holds_for_every_set_and_touches_at_a_whole_one(form):
    for seed in seeds(12):
        random = np.random.default_rng(seed)
        x = features_of(seed, width=3 if seed % 2 else 12)
        model = model_of(gpubsm.LogDeterminant.from_features(x))
        if form == "stored":
            model = model_of(gpubsm.LogDeterminant(x @ x.T))
        if form == "features":
            tangents = FeatureTangents(model, np.arange(N))
        else:
            tangents = KernelTangents(model, np.arange(N), Clock())
        values = values_of(x)
        # A stored kernel has been rounded before it arrives.
        rounding = 1e-15 * (x**2).sum() if form == "stored" else 1e-14
        whole = random.random(N) < 0.3
        for shares in *random.random((3, N)), 1.0 * whole:
            tangent = tangents.at(shares)
            heights = tangent.constant + all_sets(N) @ tangent.gains
            assert (heights >= values - rounding).all(), seed
        at_whole = number_of(np.flatnonzero(whole))
        assert heights[at_whole] == pytest.approx(values[at_whole], abs=1e-4)


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_bounds_against_brute_force(monkeypatch, backend):
    monkeypatch.setattr(MarginalBranching, "prove", lambda *_, **__: None)
    monkeypatch.setattr("gpubsm._search.improve.repair.RuinAndRepair._run", lambda *_: None)
    sets = all_sets(N)
    n_tighter = 0
    for seed in seeds(36):
        random = np.random.default_rng(seed)
        x = features_of(seed, width=2 if seed % 2 else 8)
        stored = gpubsm.LogDeterminant(x @ x.T)
        objective = gpubsm.LogDeterminant.from_features(x) if seed % 4 < 2 else stored
        values = values_of(x)
        if seed % 3 == 0:
            own, pattern = random.random(N), random.random((N, 4)) < 0.3
            others = gpubsm.Modular(own) + gpubsm.Coverage(pattern)
            objective = 2 * objective + 0.5 * stored + others
            values = 2.5 * values + sets @ own + (sets @ pattern).sum(axis=1)
        costs = np.ones(N) if seed % 5 < 2 else random.lognormal(0, 1, N) * (np.arange(N) != 5)
        budget = costs[8] + 0.4 * costs.sum()
        is_feasible = sets @ costs <= budget
        call = {"backend": backend}
        if random.random() < 0.3:
            call |= {"include": [8], "exclude": [7]}
            is_feasible &= sets[:, 8] & ~sets[:, 7]
        if random.random() < 0.3:
            call["constraints"] = [gpubsm.Quota({"first": range(5)}, at_most=1)]
            is_feasible &= sets[:, :5].sum(axis=1) <= 1

        bound = gpubsm.solve(objective, budget, costs, **call).upper_bound
        assert bound >= values[is_feasible].max() - 1e-10, seed
        with monkeypatch.context() as patch:
            patch.setattr(determinant, "_LEAST_STEPS", np.inf)
            n_tighter += bound < gpubsm.solve(objective, budget, costs, **call).upper_bound
    assert n_tighter > 10


def test_a_kernel_too_badly_conditioned_for_it_keeps_the_other_bounds(monkeypatch):
    monkeypatch.setattr(MarginalBranching, "prove", lambda *_, **__: None)
    x = 1e5 * features_of(1, width=5)
    result = gpubsm.solve(gpubsm.LogDeterminant.from_features(x), 4)
    assert result.upper_bound >= values_of(x)[all_sets(N).sum(axis=1) <= 4].max()


@pytest.mark.parametrize(("size", "n_chosen", "gap"), [(90, 40, 0.96), (124, 60, 3.99)])
def test_the_published_gaps(data, size, n_chosen, gap):
    covariance = loadmat(data / "designs" / f"data{size}.mat")["C"]
    kernel = covariance / np.linalg.eigvalsh(covariance)[0] - np.eye(size)
    result = gpubsm.solve(gpubsm.LogDeterminant(kernel), n_chosen)
    assert result.upper_bound - result.value < 1.3 * gap
