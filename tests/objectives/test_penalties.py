"""A penalty for each target in the p-median problem, against brute force."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest

import gpubsm
from gpubsm import FacilityLocation
from gpubsm._solver.least_cost.goals import Wish
from gpubsm._solver.least_cost.run import cheapest_for

N_SITES = 9
N_TARGETS = 14
KINDS = ["whole", "fractional", "zeros", "uneven", "one huge"]


def instance(kind, seed):
    """Return distances, of which some have no route, with weights and penalties."""
    random = np.random.default_rng(seed)
    d = random.uniform(0, 20, (N_SITES, N_TARGETS)).round(2 * (seed % 2))
    d[random.random(d.shape) < 0.4] = np.inf
    weights = random.integers(0, 5, N_TARGETS)
    penalties = random.integers(1, 30, N_TARGETS).astype(float)
    if kind == "fractional":
        penalties += random.random(N_TARGETS)
    elif kind == "zeros":
        penalties[::2] = 0
    elif kind == "uneven":
        penalties = 10 ** random.uniform(-9, 15, N_TARGETS)
    elif kind == "one huge":
        penalties[d[0].argmin()] = 1e100
    return d, weights, penalties


def total(d, weights, penalties, items):
    return math.fsum(weights * np.vstack([d[list(items)], penalties]).min(axis=0))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_against_brute_force(backend, kind, seed):
    d, weights, penalties = data = instance(kind, seed)
    f = FacilityLocation.from_distances(d, weights=weights, penalty=penalties)
    for budget, result in enumerate(gpubsm.frontier(f, range(4), backend=backend)):
        least = min(total(*data, sites) for sites in itertools.combinations(range(N_SITES), budget))
        assert result.status == "optimal"
        assert result.total_distance == pytest.approx(total(*data, result.selected), rel=1e-14)
        assert result.total_distance == pytest.approx(least, rel=1e-11)
        assert result.distance_bound <= least * (1 + 1e-14)

        # The penalty comes first, since it takes a nearer site to serve a target.
        sites = np.sort(result.selected)
        owners = np.append(-1, sites)[np.vstack([penalties, d[sites]]).argmin(axis=0)]
        assert (f.assign(sites) == owners).all()
        assert result.unreached == weights[owners < 0].sum()


@pytest.mark.parametrize("kind", KINDS)
def test_cheapest(kind):
    d, weights, penalties = data = instance(kind, 3)
    f = FacilityLocation.from_distances(d, weights=weights, penalty=penalties)
    subsets = [s for k in range(N_SITES + 1) for s in itertools.combinations(range(N_SITES), k)]
    totals = [total(*data, sites) for sites in subsets]
    for wish, goal in (Wish(), totals[-1]), (Wish(distance=1.3 * totals[-1]), 1.3 * totals[-1]):
        result = cheapest_for(wish, f, None, backend="numpy")
        fewest = min(
            len(s) for s, distance in zip(subsets, totals, strict=True) if distance <= goal
        )
        assert result.total_distance <= goal * (1 + 1e-12)
        assert result.cost_bound <= fewest == result.cost


def test_equal_penalties_are_the_same_as_one():
    d, weights, _ = instance("whole", 0)
    one = FacilityLocation.from_distances(d, weights=weights, penalty=np.array(12.5))
    each = FacilityLocation.from_distances(d, weights=weights, penalty=[12.5] * N_TARGETS)
    assert (one.gains([1]) == each.gains([1])).all()
    assert one.total_distance([1, 4]) == each.total_distance([1, 4])


def test_penalties_are_aligned_by_name():
    d = pd.DataFrame([[1, 9, np.inf]], columns=[*"abc"])
    by_name = {"c": 100, "b": 5, "a": 20}
    for penalty in by_name, pd.Series(by_name):
        assert FacilityLocation.from_distances(d, penalty=penalty).total_distance([0]) == 106


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        ([1], "one number per target"),
        ([1, -1], r"penalty\[1\]"),
        ([1, np.inf], r"penalty\[1\]"),
        ({0: 1, 5: 1}, "no entry for the target 1"),
        ([1e308, 1e308], "overflow"),
        ("3", "pass a finite number"),
    ],
)
def test_bad_penalties(penalty, message):
    with pytest.raises(ValueError, match=message):
        FacilityLocation.from_distances([[1, 2]], penalty=penalty)
