"""A table is read as it is meant, or the command asks."""

import csv
import gzip
import io
import json
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest

from gpubsm._cli.main import main

FEATURES = "a,1.5,-1,0\nb,-1,1.5,0.2\nc,3,-2,0\nd,-2,3,0.4\ne,1.5,-1,0\n"
ROADS = "1 2 4\n2 3 1\n3 4 2\n1 2 3\n"


def with_column(title, cells):
    """Return FEATURES under a header, with one more column at the right."""
    rows = zip(FEATURES.splitlines(), cells, strict=True)
    return f"name,f,g,h,{title}\n" + "".join(f"{row},{cell}\n" for row, cell in rows)


@pytest.mark.parametrize(
    ("content", "flags", "label", "figure"),
    [
        (with_column("row_id", [7, 3, 9, 1, 5]), "", "a", 3),
        (with_column("Unnamed: 0", range(5)), "", "a", 3),
        (
            "shop,Easting,Northing,staff\nA,0,0,9\nB,3,4,1\nC,6,8,9\n",
            "--objective p-median",
            "B",
            10,
        ),
        ("n,x_coord,y_coord\nA,0,0\nB,3,4\nC,6,8\n", "--radius 5", "B", 3),
        ("name,site_lat,LON_DD\nA,50,0\nB,51,0\nC,50.1,0\n", "--radius 20", "A", 2),
        (
            "origin_id,destination_id,minutes\n1,1,0\n1,2,inf\n2,1,NA\n2,2,3\n2,3,4\n",
            "--radius 5",
            "2",
            2,
        ),
        ("site,p,q\nA,1,\nB,4,5\n", "--objective p-median", "B", 9),
        ("site,p,q\nA,1,NULL\nB,4,5\n", "--penalty 6", "A", 7),
        ("Source,Target,Kind,Id,Label,Weight\nb,a,u,0,,1\na,c,u,1,,5\n", "", "a", 3),
        ("node_1,node_2\n5,7\n7,9\n", "", "7", 3),
        ("4 3\n1 2\n2 3\n2 4\n", "", "2", 4),
        ("4 4 1\n" + ROADS, "", "2", 7),
        ("from,to,length\na,b,3\nb,c,1\nc,d,2\n", "--objective p-median", "b", 7),
        ("from,to,length\na,b,3\nb,c,1\nc,d,2\n", "--radius 3 --paths", "b", 4),
        ("store,1001,1002,1003\nA,1,0,0\nB,0,1,1\n", "", "B", 2),
        ("shop\tbuyer\nS1\tP1\nS2\tP1\nS2\tP2\n", "--item shop --target buyer", "S2", 2),
        ("t1: a b\nt2: b c d\n", "--format sets", "t2", 3),
        ("site,p,q,All\nA,1,0,1\nB,1,1,2\n", "", "B", 2),
        ('{"name": "a", "item": "x", "target": 1}\n\n{"item": "x", "target": 2}\n', "", "x", 2),
        (
            "DIMENSION : 3\nEDGE_WEIGHT_TYPE: GEO\n"
            "NODE_COORD_SECTION\n1 50.00 0\n2 50.30 0\n3 51.00 0\nEOF\n",
            "--radius 56",
            "2",
            3,
        ),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_readings(run, content, flags, label, figure):
    result = run(content, f"--budget 1 {flags}")
    assert result["labels"] == [label], result
    assert result.get("total_distance", result["value"]) == pytest.approx(figure)


@pytest.mark.parametrize(
    ("content", "flags", "question"),
    [
        (
            with_column("words", [700, 300, 950, 120, 510]),
            "",
            "'words' looks like an id or a count",
        ),
        (with_column("n", range(5)), "", "'n' looks like an index"),
        (with_column("latitude", [1.5] * 5), "", "looks like a coordinate"),
        ("name,x,y\nA,0,5\nB,3,4\n", "", "--radius or --objective p-median"),
        ("s,p,q,both\nA,1,2,3\nB,2,2,4\nC,0,1,1\nD,3,3,6\n", "", "'both' looks like a total"),
        ("s,p,q\nA,1,2\nB,2,2\nAll,3,4\n", "", "line 4 is a row of totals"),
        (",a,b\na,0,7\nb,7,0\n", "", "looks like distances"),
        ("item,target,duration\na,b,7\n", "--value duration", "--objective facility-location if"),
        (
            "plant,zone,km\n1,1,9\n1,2,9\n2,1,2\n2,3,3\n",
            "--objective p-median",
            "--item plant --target zone --value km",
        ),
        ("a,b\n5,7\n7,9\n5,9\n", "", "--format edges"),
        ("shop\tbuyer\nS1\tP1\nS2\tP1\n", "", "--header yes"),
        ("101,205,309\n1,0,1\n0,1,1\n", "", "--header yes"),
        ("2 5 8 9\n1 5 6 9\n", "", "--format sets"),
        ("4 5 1\n" + ROADS, "--format pmed", "promises 5 edges"),
        ("DIMENSION: 3\nNODE_COORD_SECTION\n1 0 0\n2 1 1\n", "--radius 1", "should have 3 nodes"),
        ('{"id": "a", "v": [1, 2]}\n{"id": "b", "v": [1, 2}\n', "", "line 2 is not JSON"),
        ('{"id": "a", "v": [1, 2]}\n{"id": "b", "v": [1]}\n', "", "line 2: the lists"),
        ('{"u": [1, 2], "v": [1, 2]}\n', "", "pick one with --features"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_questions(run, content, flags, question):
    assert question in run(content, f"--budget 1 {flags}")


@pytest.mark.parametrize(
    ("content", "flags", "note"),
    [
        ("item,target\na,Elm\nb,ELM\n", "--budget 1", "'Elm' and 'ELM'"),
        ("from,to\nD1,P1\nD2,P2\n", "--budget 1", "--item from --target to"),
        ("item,target\na,b\n", "--budget 2,500", "for one, write 2500"),
        (
            "item,target,value\na,x,1\nb,y,\n",
            "--budget 1 --objective p-median",
            "3 pairs have no route",
        ),
    ],
)
def test_notes(run, content, flags, note):
    assert "format_version" in run(content, flags)
    assert note in run.said


def test_sets_of_several_lengths_and_an_adjacency_matrix(run):
    assert run("1 3 9\n2 4\n1 4 10 12\n", "--budget 1")["value"] == 4
    assert run("milk, rye bread\neggs\n", "--budget 1 --format sets")["value"] == 2
    star = "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 1\n"
    assert run(star, "--budget 1 --format edges")["value"] == 3


def test_vectors_stand_alone(run):
    vectors = [[1.0, 0], [2, 0], [0, 1]]
    frame = pd.DataFrame(
        {"id": [*"abc"], "e": vectors, "words": [9, 500, 900], "tags": [["x"], [], ["y", "z"]]}
    )
    frame.to_parquet("e.parquet")
    frame.to_json("e.jsonl", orient="records", lines=True)
    frame.to_json("e.json", orient="records")
    for name in "e.parquet", "e.jsonl", "e.json":
        assert run(None, "--budget 1", name)["value"] == 2
        assert run(None, "--budget 1 --features e", name)["value"] == 2


def test_containers(run, monkeypatch):
    table = "item,target\na,x\na,y\nb,z\n"
    with zipfile.ZipFile("one.zip", "w") as archive:
        archive.writestr("data/pairs.csv", table)
        archive.writestr("__MACOSX/._pairs.csv", "")
    np.savez("one.npz", X=np.eye(2))
    np.savez("two.npz", X=np.eye(2), y=np.ones(2))
    with pd.ExcelWriter("book.xlsx") as book:
        cover = pd.DataFrame([["About this survey"]])
        cover.to_excel(book, sheet_name="Cover", header=False, index=False)
        pd.read_csv(io.StringIO(table)).to_excel(book, sheet_name="Pairs", index=False)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(table.encode()))))
    for name in "one.zip", "one.npz", "book.xlsx", "-":
        assert run(None, "--budget 2", name)["value"] == (2 if "npz" in name else 3)
    assert "'X.npy', 'y.npy'; pick one with --sheet" in run(None, name="two.npz")
    assert run(None, "--budget 2 --sheet X", "two.npz")["value"] == 2


@pytest.mark.parametrize(
    ("name", "crs", "radius"),
    [("a.geojson", 4326, 20), ("a.gpkg", 32632, 20_000), ("a.shp", 4326, 20)],
)
def test_gis_layers_in_and_out(run, name, crs, radius):
    points = geopandas.points_from_xy([10, 10.3, 12], [60] * 3)
    attributes = {"name": ["a", "b", "c"], "people": [5, 7, 9]}
    layer = geopandas.GeoDataFrame(attributes, geometry=points, crs=4326)
    layer.to_crs(crs).to_file(name)
    result = run(None, f"--budget 1 --radius {radius} --weights people -o out.geojson", name)
    assert result["value"] == 12
    (site,) = json.loads(Path("out.geojson").read_text())["features"]
    assert site["properties"]["name"] == "a"
    assert site["geometry"]["coordinates"] == pytest.approx([10, 60])


def test_an_array_that_could_be_embeddings_says_how_to_read_it_so(run):
    np.save("a.npy", np.random.default_rng(0).random((9, 4)))
    run(None, name="a.npy")
    assert "if the rows are embeddings, pass --format features" in run.said
    run(None, "--budget 2 --format matrix", "a.npy")
    assert "embeddings" not in run.said


def test_targets_assignments_and_the_summary(run, capsys):
    Path("sites.csv").write_text('name,x,y\n"\x1b[31mA",0,0\nB,10,0\nC,1,0\n')
    Path("homes.csv").write_text("home,x,y,people\nh,0,3,1000\ni,14,0,200\nj,50,50,34\n")
    flags = "--targets homes.csv --weights people --radius 5"
    assert main(f"solve sites.csv {flags} --budget 100% --assignments who.csv".split()) == 0
    printed = capsys.readouterr().out
    assert "\x1b" not in printed and "\\x1b[31mA" in printed
    assert printed.splitlines()[-4:-1] == [
        "covers 1,200 of 1,234 (97.2%), by people",
        "1 of the budget is left over, because nothing more adds value",
        "no site can reach 1 target",
    ]
    assignments = list(csv.reader(Path("who.csv").read_text().splitlines()))
    assert assignments[::2] == [
        ["target", "weight", "site", "distance"],
        ["i", "200.0", "B", "4.0"],
    ]
    assert run(None, f"{flags} --reach 80%", "sites.csv")["cost_bound"] == 1
    assert "worth 1,200" in run(None, f"{flags} --reach 1234", "sites.csv")
    run(None, f"{flags} --budget 1,2 --exclude C -o curve.csv", "sites.csv")
    assert Path("curve.csv").read_text().splitlines()[-1].endswith("A; B")


def test_public_files(run, data):
    assert run(None, "", str(data / "pmedian/pmed1.txt"))["total_distance"] == 5819

    journeys = data / "places/example_subject_student_school_journeys.csv"
    flags = "--item school --target student --value time --objective p-median --budget 2"
    assert run(None, flags, str(journeys))["total_distance"] == 806

    stores = data / "places/SF_store_site_16_longlat.csv"
    demand = data / "places/SF_demand_205_centroid_uniform_weight.csv"
    flags = f"--targets {demand} --weights POP2000 --radius 3 --budget 4"
    assert run(None, flags, str(stores))["value"] == 730_141


def test_a_feature_that_gdal_would_drop(run):
    feature = {
        "type": "Feature",
        "properties": {},
        "geometry": {"type": "Point", "coordinates": [1, 2]},
    }
    layer = {"type": "FeatureCollection", "features": [feature, feature | {"type": "feature."}]}
    assert "only 1 of its 2 features" in run(json.dumps(layer), "--budget 1 --radius 1")


def test_a_named_set_with_quoted_members(run):
    lists = 'monday: milk, "bread, rye"\ntuesday: milk, eggs\n'
    assert run(lists, "--budget 2 --format sets")["value"] == 3


def test_paths_without_distances_are_refused(run):
    assert "--paths measures" in run("from,to,length\na,b,3\nb,c,1\n", "--budget 1 --paths")


@pytest.mark.parametrize("gap", ["inf", "NA", ""])
def test_a_target_that_only_the_last_sites_reach_is_kept(run, gap):
    rows = [f"S{site},{1 + site / 1000},2,{gap if site < 250 else 5}\n" for site in range(260)]
    result = run("site,east,west,isle\n" + "".join(rows), "--objective p-median --budget 1")
    assert (result["labels"], result["total_distance"]) == (["S250"], 8.25)
