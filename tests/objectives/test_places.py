"""Who serves whom, pairs without a route, GIS objects and maps."""

import itertools
import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

import gpubsm
from gpubsm import Coverage, FacilityLocation
from gpubsm._matrices.similarities import Similarities
from gpubsm._objectives.base import model_of

INF = np.inf


def test_assign():
    random = np.random.default_rng(0)
    sites = random.random((30, 2))
    targets = random.random((80, 2))
    chosen = np.array([3, 7, 20])
    d = cdist(sites, targets)
    nearest = chosen[d[chosen].argmin(axis=0)]
    near = d[chosen].min(axis=0) <= 0.3
    for f in FacilityLocation.from_points(sites, targets), FacilityLocation.from_distances(d):
        assert f.assign(chosen[::-1]).tolist() == nearest.tolist()
        assert f.assign([]).tolist() == [-1] * 80
    similar = np.maximum(0.3 - d, 0)
    within = [
        Coverage.from_points(sites, targets, radius=0.3),
        Coverage.from_distances(d, radius=0.3),
    ]
    for f in *within, FacilityLocation(similar), FacilityLocation(csr_array(similar)):
        assert f.assign(chosen).tolist() == np.where(near, nearest, -1).tolist()
    first_in_reach = chosen[(d[chosen] <= 0.3).argmax(axis=0)]
    for layout in np.asarray, csr_array:
        owners = Coverage(layout(d <= 0.3)).assign(chosen)
        assert owners.tolist() == np.where(near, first_in_reach, -1).tolist()
        assert owners.dtype == np.int64


def test_no_route():
    d = [[1, 2, INF], [INF, 9, 1]]
    assert gpubsm.solve(Coverage.from_distances(d, radius=3), 1).value == 2
    f = FacilityLocation.from_distances(d)
    result = gpubsm.solve(f, 1)
    assert (result.selected.tolist(), result.total_distance, result.unreached) == ([0], 3, 1)
    assert "a weight of 1 has no route" in repr(result)
    assert f.assign([0]).tolist() == [0, 0, -1]
    assert gpubsm.solve(FacilityLocation.from_distances(d, penalty=20), 1).total_distance == 23
    with pytest.raises(ValueError, match=r"d\[0, 1\] is NaN"):
        FacilityLocation.from_distances([[INF, np.nan]])


@pytest.mark.parametrize("penalty", [None, 30.5])
@pytest.mark.parametrize("seed", range(8))
def test_no_route_against_brute_force(backend, seed, penalty):
    random = np.random.default_rng(seed)
    no_route = random.random((9, 12)) < 0.7
    d = np.where(no_route, INF, random.uniform(0, 20, (9, 12)).round(seed % 3))
    weightings = [np.ones(12), random.integers(1, 500, 12), random.uniform(1, 2, 12).round(2)]
    weights = weightings[seed % 3]

    def outcome(items):
        """Return the unreached weight, which counts first, and the total distance."""
        best = d[list(items)].min(axis=0)
        if penalty:
            return 0, weights @ np.minimum(best, penalty)
        reached = best < INF
        return round(weights[~reached].sum(), 9), weights[reached] @ best[reached]

    f = FacilityLocation.from_distances(d, weights=weights, penalty=penalty)
    result = gpubsm.solve(f, 2, backend=backend)
    least = min(map(outcome, itertools.combinations(range(9), 2)))
    assert outcome(result.selected) == pytest.approx(least)
    assert result.distance_bound <= result.total_distance == pytest.approx(least[1])
    if penalty is None:
        assert result.unreached == pytest.approx(least[0])


def test_gis_objects_and_columns_named_x_and_y():
    frame = pd.DataFrame({"x": [10, 10.3, 12], "y": [60] * 3}, index=[*"abc"])
    degrees = geopandas.GeoDataFrame(
        frame, geometry=geopandas.points_from_xy(frame.x, frame.y), crs=4326
    )
    metres = degrees.to_crs(32632)
    for sites, targets, options in [
        (frame, None, {"radius": 20, "metric": "haversine"}),
        (frame[["y", "x"]], None, {"radius": 20, "metric": "haversine"}),
        (degrees, None, {"radius": 20}),
        (degrees.geometry, metres, {"radius": 20}),
        (metres, degrees, {"radius": 20_000}),
        (metres, None, {"radius": 20, "metric": "haversine"}),
    ]:
        result = gpubsm.solve(Coverage.from_points(sites, targets, weights=[5, 7, 9], **options), 1)
        assert (result.value, result.labels) == (12, ["a"])
    in_km = gpubsm.solve(FacilityLocation.from_points(degrees), 1).total_distance
    in_metres = gpubsm.solve(FacilityLocation.from_points(metres), 1).total_distance
    assert in_metres == pytest.approx(1000 * in_km, rel=0.01)
    with pytest.raises(ValueError, match=r"row 'a' is no point.*centroid"):
        FacilityLocation.from_points(metres.buffer(5))


def test_a_stretched_projection_warns_and_both_ways_out_work():
    degrees = geopandas.GeoSeries.from_xy([10, 10.01], [60, 60], crs=4326)  # 558 m apart.
    mercator = degrees.to_crs(3857)
    with pytest.warns(UserWarning, match='by up to 100%.*metric="haversine"'):
        assert gpubsm.solve(Coverage.from_points(mercator, radius=600), 1).value == 1
    with pytest.warns(UserWarning, match="distorts distances"):
        FacilityLocation.from_points(mercator, degrees)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        on_earth = Coverage.from_points(mercator, radius=0.6, metric="haversine")
        in_utm = Coverage.from_points(mercator.to_crs(mercator.estimate_utm_crs()), radius=600)
    assert gpubsm.solve(on_earth, 1).value == gpubsm.solve(in_utm, 1).value == 2


def test_the_map_keeps_its_names_apart():
    points = pd.DataFrame(np.random.default_rng(0).random((200, 2))).rename(lambda n: f"site {n}")
    people = pd.Series(np.arange(200) * 100, points.index, name="people")
    f = Coverage.from_points(points, radius=0.07, weights=people)
    figure = gpubsm.solve(f, 20, algorithm="greedy").plot()
    figure.draw_without_rendering()
    assert "of 1,990,000 (" in figure.get_suptitle() and "people" in figure.get_suptitle()
    axes = figure.axes[1]
    legend = axes.get_legend()
    boxes = [text.get_window_extent() for text in axes.texts if text.get_text()]
    boxes.append(legend.get_window_extent())
    assert len(boxes) == 21
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert {"covered", "not covered", "within 0.07"} < {text.get_text() for text in legend.texts}


@pytest.mark.parametrize("width", [2, 12, 13, 384])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_points_of_any_width_cover_what_their_distances_do(width, offset):
    """The points lie on a lattice, so many distances equal the radius. Those count."""
    random = np.random.default_rng(width)
    sites = (random.random((300, width)) < 2 / width) + offset
    targets = (random.random((200, width)) < 2 / width) + offset
    for others in targets, None:
        distances = cdist(sites, sites if others is None else others)
        for radius in 0, 1, 2, np.nextafter(np.float32(2), 0):
            f = gpubsm.Coverage.from_points(sites, others, radius=radius)
            unbuilt = model_of(f).at_hand()
            for items in np.arange(3), np.arange(0, 300, 2):
                covered = (distances[items] <= radius).any(axis=0)
                assert (unbuilt.totals(items[::-1]) == covered).all()
            assert f.gains().tolist() == (distances <= radius).sum(axis=1).tolist()


def test_an_unbuilt_row_of_wide_points_is_computed_once(monkeypatch):
    """A stopped `cheapest` scores its set many times, and each would be a product."""
    x = np.random.default_rng(0).normal(size=(300, 40))
    unbuilt = model_of(gpubsm.Coverage.from_points(x, radius=8)).at_hand()
    computed = []
    pieces = Similarities.pieces

    def counted(self, items, *rest):
        computed.extend(items.tolist())
        return pieces(self, items, *rest)

    monkeypatch.setattr(Similarities, "pieces", counted)
    for items in [5, 2, 9], [9, 7, 2, 1], [1, 5]:
        assert unbuilt.value(np.array(items)) == (cdist(x[items], x) <= 8).any(axis=0).sum()
    assert sorted(computed) == [1, 2, 5, 7, 9]


def test_wide_points_use_no_tree(monkeypatch):
    monkeypatch.delattr("scipy.spatial.KDTree")
    x = np.random.default_rng(0).normal(size=(600, 40))
    assert gpubsm.solve(gpubsm.Coverage.from_points(x, radius=8), 3).value > 3
    f = gpubsm.FacilityLocation.from_points(x)
    assert f.total_distance(np.arange(300)) == pytest.approx(cdist(x[:300], x).min(axis=0).sum())
