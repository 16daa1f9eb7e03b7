"""GIS files as programs export them, sound and broken."""

import json
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import geopandas
import pandas as pd
import pyogrio
import pytest

FLAGS = "--radius 10 --budget 1"


def feature(longitude, properties=None, **members):
    geometry = {"type": "Point", "coordinates": [longitude, 60]}
    return {"type": "Feature", "properties": properties or {}, "geometry": geometry, **members}


def collection(features):
    return json.dumps({"type": "FeatureCollection", "features": features})


def layer(names):
    longitudes = [10 + 0.15 * index for index in range(len(names))]
    points = geopandas.points_from_xy(longitudes, [60] * len(names))
    return geopandas.GeoDataFrame({"name": names}, geometry=points, crs=4326)


# Only the middle one is within 10 km of both others.
NUMBERED = [feature(10, id=40), feature(10.15, id=41), feature(10.3, id=42)]


@pytest.mark.parametrize(("before", "after"), [("", "\n"), ("", "\r\n\r\n"), ("\x1e", "\n")])
def test_a_sequence_of_features_is_named_by_its_ids(run, before, after):
    text = "".join(before + json.dumps(one) + after for one in NUMBERED)
    result = run(text, FLAGS)
    assert (result["labels"], result["value"]) == (["41"], 3)


def test_a_collection_is_named_by_numeric_ids_only_on_request(run):
    assert run(collection(NUMBERED), FLAGS)["labels"] is None
    assert run(collection(NUMBERED), FLAGS + " --item id")["labels"] == ["41"]


def test_ids_do_not_displace_names(run):
    named = [{**one, "properties": {"ID": name}} for one, name in zip(NUMBERED, "abc", strict=True)]
    assert run("\n".join(map(json.dumps, named)), FLAGS)["labels"] == ["b"]
    assert run(collection(named), FLAGS + " --item id")["labels"] == ["b"]


def test_a_sequence_keeps_its_crs(run):
    crs = {"type": "name", "properties": {"name": "EPSG:32632"}}
    text = "\n".join(json.dumps(feature(x, crs=crs)) for x in (500_000, 500_008, 500_030))
    assert run(text, FLAGS)["value"] == 2
    assert "differ in their CRS" in run(text + json.dumps(feature(10)), FLAGS)


def test_a_damaged_sequence_is_refused(run):
    first, second, third = map(json.dumps, NUMBERED)
    assert "line 2 is not valid JSON" in run(f"{first}\n{second[:-30]}", FLAGS)
    assert "only 2 of its 3 features" in run(f'{first}\n{{"name": "x"}}\n{third}', FLAGS)
    assert "bare list" in run(json.dumps(NUMBERED), FLAGS)


@pytest.mark.parametrize("name", ["2020/11/12", "2020-11-12T10:00:00Z", "12:30"])
def test_names_like_times_stay_as_written(run, name):
    assert run(collection([feature(10, {"name": name})]), FLAGS)["labels"] == [name]


@pytest.mark.parametrize(
    "geometry",
    [
        {"type": "Polygon", "coordinates": [[[10, 60], [11, 60], [11, 61], [10, 61]]]},
        {"type": "LineString", "coordinates": [[10, 60]]},
        None,
    ],
)
def test_a_broken_shape_is_named(run, geometry):
    features = [feature(10), {**feature(10), "geometry": geometry}]
    assert "feature 2 has no geometry, or a broken one" in run(collection(features), FLAGS)


def test_tables_without_geometry_are_refused_or_passed_over(run):
    with closing(sqlite3.connect("plain.db")) as database:
        database.executescript("create table t (name, lat, lon); insert into t values ('a', 1, 2)")
    assert "no layer with geometry" in run(None, FLAGS, "plain.db")

    pyogrio.write_dataframe(pd.DataFrame({"style": ["red"]}), "a.gpkg", layer="styles")
    assert "no layer with geometry" in run(None, FLAGS, "a.gpkg")
    layer([*"abc"]).to_file("a.gpkg", layer="towns")
    assert run(None, FLAGS, "a.gpkg")["labels"] == ["b"]
    assert "'styles' has no geometry" in run(None, FLAGS + " --sheet styles", "a.gpkg")


def test_zipped_shapefiles_may_be_in_folders(run):
    def pack(folder, names):
        Path(folder).mkdir(parents=True)
        layer(names).to_file(f"{folder}/towns.v2.shp")
        with zipfile.ZipFile("all.zip", "a") as archive:
            for path in Path(folder).iterdir():
                archive.write(path)

    pack("export/2024", [*"abc"])
    assert run(None, FLAGS, "all.zip")["labels"] == ["b"]
    assert run(None, FLAGS + " --sheet towns.v2", "all.zip")["labels"] == ["b"]
    pack("export/2025", [*"xyz"])
    assert "'export/2025/towns.v2']; pick one with --sheet" in run(None, FLAGS, "all.zip")
    assert run(None, FLAGS + " --sheet export/2025/towns.v2", "all.zip")["labels"] == ["y"]
    layer([*"pqr"]).to_file("towns.v2.shp")
    with zipfile.ZipFile("all.zip", "a") as archive:
        for path in Path().glob("towns.v2.*"):
            archive.write(path)
    assert run(None, FLAGS, "all.zip")["labels"] == ["q"]
    assert "the layer towns.v2, of 3" in run.said


@pytest.mark.parametrize(("given", "written"), [(286, -74), (-200, 160), (180, 180), (-74, -74)])
def test_written_longitudes_are_within_a_half_turn(run, given, written):
    run(f"name,lat,lon\na,40,{given}\n", FLAGS + " -o out.geojson")
    (site,) = json.loads(Path("out.geojson").read_text())["features"]
    assert site["geometry"]["coordinates"] == [written, 40]
