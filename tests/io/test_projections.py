"""Layers whose projection stretches distances are measured on the ground."""

from pathlib import Path

import geopandas
import pytest

APART = 558  # Metres in 0.01 degrees of longitude, at 60 degrees north.


def save(name, crs, longitudes=(10, 10.01), latitude=60):
    """Write points along one latitude as a layer in this CRS, and return the layer."""
    points = geopandas.points_from_xy(longitudes, [latitude] * len(longitudes))
    layer = geopandas.GeoDataFrame(geometry=points, crs=4326).to_crs(crs)
    layer["name"] = [f"p{index}" for index in range(len(layer))]
    layer.to_file(name)
    return layer


@pytest.mark.parametrize(
    ("crs", "metres_per_unit"),
    [(3857, 1), (3395, 1), (4087, 1), (6933, 1), ("+proj=merc +datum=WGS84 +units=ft", 0.3048)],
)
def test_the_radius_is_on_the_ground_in_the_layers_unit(run, crs, metres_per_unit):
    save("a.gpkg", crs)
    for metres, covered in (APART + 10, 2), (APART - 10, 1):
        result = run(None, f"--budget 1 --radius {metres / metres_per_unit}", "a.gpkg")
        assert result["value"] == covered
    assert "measured on the ground" in run.said
    assert "warning" not in run.said


def test_p_median_on_the_ground_says_its_unit(run):
    save("a.geojson", 3857)
    result = run(None, "--budget 1 --objective p-median -o out.geojson", "a.geojson")
    assert result["total_distance"] == pytest.approx(APART / 1000, rel=0.01)
    assert "P-median in km" in run.said


def test_targets_of_every_kind_follow_the_sites(run):
    save("sites.gpkg", 3857, [10])
    save("degrees.gpkg", 4326, [10.01])
    save("same.gpkg", 3857, [10.01]).get_coordinates().to_csv(Path("plain.csv"), index=False)
    for targets in "degrees.gpkg", "same.gpkg", "plain.csv":
        assert run(None, f"--budget 1 --radius 600 --targets {targets}", "sites.gpkg")["value"] == 1


@pytest.mark.parametrize(
    ("crs", "longitude", "latitude"),
    [
        (32632, 10, 60),
        (25833, 30, 70),
        (27700, -2, 53),
        (27572, 2, 47),
        (2263, -74, 41),
        (5070, -81, 25),
    ],
)
def test_utm_and_national_grids_keep_their_own_distances(run, crs, longitude, latitude):
    first, second = save("a.gpkg", crs, [longitude, longitude + 0.01], latitude).geometry
    result = run(None, "--budget 1 --objective p-median", "a.gpkg")
    assert result["total_distance"] == pytest.approx(first.distance(second))
