"""Constraints from the command line's flags."""

import csv
import json
from pathlib import Path

import geopandas
import pytest

# The sites lie 1.1 km apart, and each covers only its own people.
SITES = """name,lat,lon,people,region,staff,most
a,0,0.00,5,north,2.5,1
b,0,0.01,4,north,1,1
c,0,0.02,3,NA,1,2
d,0,0.03,1,NA,2,2
"""
COVER = "--radius 0.5 --weights people "


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--budget 2 --max-per region=1", "ac"),
        ("--budget 2 --min-per region=1", "ac"),
        ("--budget 4 --min-per region=1 --max-per region=most", "acd"),
        ("--budget 2 --limit staff=2", "bc"),
        ("--budget 2 --limit staff=4..", "ad"),
        ("--limit staff=4.5", "abc"),
        ("--count 3", "abc"),
        ("--count ..1", "a"),
        ("--count 3..4 --costs staff --budget 4", "bcd"),
        ("--budget 2 --min-distance 1.2", "ac"),
        ("--budget 2 --min-distance 1.1", "ab"),
        ("--reach 5 --min-per region=1 --min-distance 2.3", "ad"),
        ("--budget 2 --max-per groups.csv=1", "ad"),
        ("--budget 2 --limit figures.csv:hours=3", "bd"),
    ],
)
def test_the_flags(run, flags, expected):
    Path("groups.csv").write_text("site,kind\nd,y\nc,x\nb,x\na,x\n")
    Path("figures.csv").write_text("site,rank,hours\nd,1,1\nc,2,4\nb,3,2\na,4,4\n")
    assert sorted(run(SITES, COVER + flags)["labels"]) == list(expected)


@pytest.mark.parametrize("spelling", ["North", "north.", "\uff4eorth"])
def test_groups_that_are_spelled_alike_are_pointed_out(run, spelling):
    run(SITES, COVER + "--budget 2 --max-per region=1")
    assert "spelled alike" not in run.said
    run(SITES.replace("north", spelling, 1), COVER + "--budget 2 --max-per region=1")
    assert "groups that are spelled alike count as two" in run.said


def test_a_constraints_columns_are_neither_features_nor_names(run):
    table = "kind,class,tokens,u,v\nx,1,90,1,0\nx,1,80,1,0.1\ny,2,70,0,1\n"
    flags = "--budget 3 --metric cosine --max-per kind=1 --max-per class=1 --limit tokens=160"
    result = run(table, flags)
    assert result["labels"] is None
    assert result["value"] == pytest.approx(2.995, abs=1e-3)


def test_a_table_of_pairs_gives_each_item_one_group(run):
    pairs = "item,target,region\na,1,x\na,2,x\nb,3,x\nb,4,x\nb,5,x\nc,6,y\n"
    assert sorted(run(pairs, "--budget 2 --max-per region=1")["labels"]) == ["b", "c"]
    refusal = run(pairs + "c,7,x\n", "--budget 2 --max-per region=1")
    assert "'c' has the group 'y' on line 7 but 'x' on line 8" in refusal
    assert "needs the sites' coordinates" in run(pairs, "--budget 2 --min-distance 1")


@pytest.mark.parametrize("crs", ["EPSG:32631", "EPSG:3857"])
def test_a_projected_layer_keeps_its_own_unit(run, crs):
    """At this latitude, Web Mercator doubles the 1,112 m between neighbours."""
    points = geopandas.points_from_xy([3] * 3, [60, 60.01, 60.02])
    columns = {"name": list("abc"), "people": [5, 4, 3]}
    geopandas.GeoDataFrame(columns, geometry=points, crs="EPSG:4326").to_crs(crs).to_file("s.gpkg")
    result = run(None, "--radius 1 --weights people --budget 2 --min-distance 1500", "s.gpkg")
    assert result["labels"] == ["a", "c"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--max-per region", "such as --max-per region=3"),
        ("--max-per regoin=1", "is not a file nor one of the columns"),
        ("--max-per region=1..2", "one number from 0 up, or a column"),
        ("--max-per region=-1", "one number from 0 up, or a column"),
        ("--max-per region=staff", "gives the group 'north' both 2.5 and 1"),
        ("--max-per region=1 --max-per region=2", "given twice"),
        ("--limit region=3", "write a plain number"),
        ("--limit staff=1,000", "without separators"),
        ("--count 1...5", "a range such as 5..10"),
        ("--count 5..2", "--count 5..2: the range is empty"),
        ("--min-distance -1", "a distance from 0 up"),
        ("--min-per region=2", "groups by region costs 4, and the budget is 2"),
        ("--count 2 --algorithm greedy", "cannot keep to a lower bound"),
        ("--max-per groups.csv=1 -o groups.csv", "that is an input file"),
    ],
)
def test_bad_flags(run, flags, message):
    Path("groups.csv").write_text("site,kind\nd,y\nc,x\nb,x\na,x\n")
    assert message in run(SITES, f"{COVER} --budget 2 {flags}")


def test_the_saved_files_show_the_groups(run):
    flags = COVER + "--budget 2 --max-per region=1 -o "
    run(SITES, flags + "out.csv")
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert [row["region"] for row in rows] == ["north", "NA"]
    run(SITES, flags + "out.geojson")
    first, _ = json.loads(Path("out.geojson").read_text())["features"]
    assert first["properties"]["total_items_in_region"] == 1
