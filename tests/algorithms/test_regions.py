"""Annealing one region of a set at a time."""

import numpy as np
import pytest

import gpubsm
from gpubsm._problem import effort
from gpubsm._search.branch.lagrangian import LagrangianBranching
from gpubsm._search.cover.budget_stages import CoverView
from gpubsm._search.improve.regions import RegionSearch
from gpubsm._search.improve.swaps import SwapSearch

POINTS = np.random.default_rng(0).random((900, 2))


@pytest.fixture(autouse=True)
def no_tree(monkeypatch):
    """With "exact" the search goes on as under a time limit, whether or not it is compiled yet."""
    monkeypatch.setattr(LagrangianBranching, "prove", lambda *_, **__: None)


def solved_with_tries(monkeypatch, objective, n_tries, **call):
    """Solve until so many regions have been tried. Return the result, and the regions."""
    regions = []
    try_region = RegionSearch._try

    def counted(self, region):
        if len(regions) == n_tries:
            raise KeyboardInterrupt
        regions.append(region)
        try_region(self, region)

    monkeypatch.setattr(effort, "_LEAST_STAGE", 1e7)
    monkeypatch.setattr(RegionSearch, "_try", counted)
    monkeypatch.setattr(SwapSearch, "rounds", ())  # So that the regions start from a poor set.
    monkeypatch.setattr(SwapSearch, "extra_round", lambda *_: None)
    monkeypatch.setattr(SwapSearch, "recombine", lambda *_: None)
    monkeypatch.setattr(CoverView, "run_round", lambda *_: False)
    return gpubsm.solve(objective, algorithm="exact", **call), regions


@pytest.mark.parametrize("has_rules", [False, True])
def test_regions_improve_a_set_of_sites(monkeypatch, has_rules):
    people = np.random.default_rng(1).uniform(1, 3, len(POINTS))
    objective = gpubsm.Coverage.from_points(POINTS, radius=0.07, weights=people)
    call = {"budget": 60}
    if has_rules:
        west = POINTS[:, 0] < 0.5
        call |= {"costs": 0.8 + 0.4 * POINTS[:, 1], "constraints": [gpubsm.Quota(west, at_most=30)]}
    with monkeypatch.context() as patch:
        before, _ = solved_with_tries(patch, objective, 0, **call)
    after, regions = solved_with_tries(monkeypatch, objective, 28, **call)
    assert after.value > before.value
    assert after.cost <= 60
    assert max(map(len, regions)) < 0.7 * len(POINTS)


def test_random_coverage_has_no_regions(monkeypatch):
    has_regions = []
    check = RegionSearch._has_regions

    def noted(self, pattern):
        has_regions.append(check(self, pattern))
        raise KeyboardInterrupt

    monkeypatch.setattr(effort, "_LEAST_STAGE", 1e7)
    monkeypatch.setattr(RegionSearch, "_has_regions", noted)
    pattern = np.random.default_rng(0).random((900, 900)) < 0.012
    gpubsm.solve(gpubsm.Coverage(pattern), 50, algorithm="exact")
    assert has_regions == [False]
