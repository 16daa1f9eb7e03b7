"""Files as people save them give the clean file's answer, or one line that names the cause."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

ROWS = [
    ["item", "target", "value", "cost"],
    ["Café Nord", "007", "1.5", "1200"],
    ["Café Nord", "NA", "2.25", "1200"],
    ["007", "007", "3.5", "800.5"],
    ["007", "060750479.01", "0.5", "800.5"],
    ["NA", "7", "1", "1500"],
]
PAIRS = "".join(",".join(row) + "\n" for row in ROWS)
SEMICOLONS = PAIRS.replace(",", ";").replace(".5", ",5").replace(".25", ",25")
# One problem in OR-Library's two forms: listed by target, and listed by item.
SCP = "3 4\n1 2 3 1\n2\n1 2\n1\n3\n3\n2 3 4\n"
RAIL = "3 4\n1 1 1\n2 2 1 3\n3 2 2 3\n1 1 3\n"
BMCP = "m=2 n=3 knapsack size=5\n\nThe weight of 2 items\n3 4\n"
BMCP += "The profit of 3 elements\n5 6 7\nRelation matix\n1 1 0\n0 1 1\n"
MATRIX = np.array([[1.5, 0, 2], [0, 3, 1], [1, 1, 0.5]])
POINTS = "Name,Latitude,Longitude,people\n"
POINTS += "Zürich,47.38,8.54,400\nBasel,47.56,7.59,170\nGenève,46.2,6.14,200\n"


def check_pairs(result):
    """Check the best answer for ROWS at a budget of 2100."""
    assert result["labels"] == ["007", "Café Nord"]
    assert result["value"] == 6.25
    assert result["cost"] == 2000.5


@pytest.mark.parametrize(
    "content",
    [
        PAIRS,
        *(PAIRS.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
        gzip.compress(PAIRS.encode(), mtime=0),
        PAIRS.replace("\n", "\r\n\r\n"),
        PAIRS.replace("\n", "\r"),
        PAIRS.replace(",", "\t"),
        PAIRS.replace(",", " , "),
        PAIRS.replace("item,target,value,cost", "ITEM,Target,Value,COST"),
        PAIRS.replace("1200", '"1,200"').replace("1500", '"1,500"'),
        PAIRS.replace("Café Nord", "Cafe\u0301\xa0Nord", 1),
        PAIRS.replace("\n", ",,\n") + ",,,,,\n",
        "Sites for 2027,,,\n\nDraft, second\n" + PAIRS,
        "# exported\n" + PAIRS + PAIRS,
        "".join(f"{n or '#'},{line}\n" for n, line in enumerate(PAIRS.splitlines())),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS.replace("1200", "1.200").replace("1500", "1 500"),
    ],
    ids=lambda content: repr(content)[:24],
)
def test_pair_tables(run, content):
    check_pairs(run(content, "--budget 2100 --costs cost"))
    assert "a pair table" in run.said
    assert "3 items and 4 targets" in run.said


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet"])
def test_spreadsheets_and_parquet(run, name):
    frame = pd.DataFrame(ROWS[1:], columns=ROWS[0]).astype({"value": float, "cost": float})
    if name.endswith(".parquet"):
        frame.to_parquet(name)
    else:
        frame.to_excel(name, index=False, startrow=2, startcol=1)
    check_pairs(run(None, "--budget 2100 --costs cost", name))


@pytest.mark.parametrize(
    "content", [SCP, RAIL, SCP.replace("\n", " "), SCP.replace(" ", "\n"), RAIL.encode("utf-16")]
)
def test_both_or_library_layouts(run, content):
    result = run(content, "--budget 3 --exclude 0")
    assert (result["value"], result["labels"], result["status"]) == (2, None, "optimal")
    assert run(content, "--budget 4")["value"] == 3


def test_bmcp_states_its_budget(run):
    assert run(BMCP, "")["value"] == 13
    assert run(BMCP, "--budget 7")["value"] == 18


def test_matrices(run):
    frame = pd.DataFrame(MATRIX, index=["007", "NA", "c"])
    np.save("a.npy", MATRIX)
    sp.save_npz("a.npz", sp.csc_array(MATRIX))
    scipy.io.mmwrite("a.mtx", sp.coo_array(MATRIX))
    np.savetxt("a.txt", MATRIX)
    frame.to_csv("a.csv")
    frame.rename(columns=str).to_parquet("a.parquet")
    frame.to_excel("a.xlsx")
    for suffix in "npy", "npz", "mtx", "txt", "csv", "parquet", "xlsx":
        flags = "--budget 2 --format matrix" if suffix == "txt" else "--budget 2"
        result = run(None, flags, f"a.{suffix}")
        assert (result["value"], result["selected"]) == (6.5, [1, 0])
        assert result["labels"] == (["NA", "007"] if suffix in ("csv", "parquet", "xlsx") else None)
    assert run("shop,a,b\n101,1,0\n102,1,1\n105,0,0\n110,0,1\n", "--budget 1")["labels"] == ["102"]


@pytest.mark.parametrize(
    ("flags", "value"),
    [
        ("--objective coverage", 3),
        ("--radius 1", 3),
        ("--objective feature-based", 1 + 1 + 0.5**0.5),
        ("--caps 1", 2.5),
        ("--objective p-median", 9 - 2.5),
    ],
)
def test_objectives(run, flags, value):
    np.save("a.npy", MATRIX)
    assert run(None, f"--budget 1 --exclude 1 {flags}", "a.npy")["value"] == pytest.approx(value)


def test_square_objectives_match_columns_by_name(run):
    matrix = ",b,a\na,1,4\nb,2,1\n"
    assert run(matrix, "--budget 1 --objective graph-cut")["value"] == 3
    result = run(matrix, "--budget 1 --objective log-determinant")
    assert result["value"] == pytest.approx(np.log(5))


@pytest.mark.parametrize(
    ("flags", "determinant"),
    [("--format features", (1 + 9) * (1 + 1)), ("--metric cosine", (1 + 1) * (1 + 1))],
)
def test_a_determinant_of_features(run, flags, determinant):
    table = "name,a,b\nlong,3,0\nopposite,-1,0\nacross,0,1\n"
    flags = f"--budget 2 --objective log-determinant {flags}"
    assert run(table, flags)["value"] == pytest.approx(np.log(determinant))
    pd.DataFrame({"vector": [[3, 0], [-1, 0], [0, 1]]}).to_parquet("a.parquet")
    assert run(None, flags, "a.parquet")["value"] == pytest.approx(np.log(determinant))


@pytest.mark.parametrize(
    ("flags", "way_out"),
    [
        ("", "--format features"),
        ("--metric euclidean", "--metric rbf"),
        ("--metric dot --targets a.npy", "drop --targets"),
    ],
)
def test_a_determinant_names_the_way_out(run, flags, way_out):
    np.save("a.npy", np.arange(12.0).reshape(4, 3))
    assert way_out in run(None, f"--budget 2 --objective log-determinant {flags}", "a.npy")


def test_modular_values_and_costs_are_columns(run):
    table = "name,worth,cost\na,3,1\nb,9,2\n"
    assert run(table, "--budget 2 --objective modular --costs cost")["value"] == 9


def test_points(run):
    assert run(POINTS, "--budget 1 --radius 80 --weights people")["value"] == 570
    headerless = POINTS.split("\n", 1)[1].replace(",", "\t")
    result = run(headerless, "--budget 1 --radius 50 --lat 2 --lon 3 --weights 4")
    assert result["labels"] == ["Zürich"]
    assert run(POINTS, "--budget 1 --objective p-median")["labels"] == ["Basel"]
    assert run("name,x,y\na,0,0\nb,3,4\nc,6,8\n", "--budget 1 --radius 5")["labels"] == ["b"]


def test_features(run):
    table = "id,f1,f2,class\na,1,-1,0\nb,-1,1,5\nc,2,-2,9\n"
    assert run(table, "--budget 1")["value"] == pytest.approx(2)
    pd.DataFrame({"id": ["a", "b"], "vector": [[1.0, -1], [-2, 2]]}).to_parquet("e.parquet")
    assert run(None, "--budget 1 --metric dot", "e.parquet")["value"] == 8


def test_edges(run):
    for edges in "# a graph\n1 02\n02 3\n7 8\n", "source,target\n1,02\n3,02\n7,8\n":
        assert run(edges, "--budget 1")["labels"] == ["02"]


def test_costs_and_weights_are_joined_by_name(run, tmp_path):
    (tmp_path / "costs.csv").write_text("price;shop\n9;NA\n1,5;007\n5;Café Nord\n2;closed\n")
    (tmp_path / "w.csv").write_text(
        "tract,homes,people\n7,1,1\nNA,1,1\n060750479.01,1,100\n007,1,1\n"
    )
    result = run(PAIRS, "--budget 2 --costs costs.csv --weights w.csv:people")
    assert (result["labels"], result["cost"], result["value"]) == (["007"], 1.5, 53.5)
    assert "'closed'" in run.said
    assert "FILE:COLUMN" in run(PAIRS, "--budget 2 --weights w.csv")
    (tmp_path / "costs.csv").write_text("NA,1\n007,1\n")
    assert "'Café Nord' is missing" in run(PAIRS, "--budget 2 --costs costs.csv")
    (tmp_path / "costs.csv").write_text("NA,1\n007,1\nNA,2\n")
    assert "'NA' is on lines 1 and 3" in run(PAIRS, "--budget 2 --costs costs.csv")
    assert run(PAIRS, "--budget 2 --include NA --exclude 007")["labels"] == ["NA", "Café Nord"]


def absurd_npy():
    """Return a .npy file whose header claims petabytes, and that has no data."""
    header = b"{'descr': '<f8', 'fortran_order': False, 'shape': (1000000000, 1000000), }\n"
    return b"\x93NUMPY\x01\x00" + len(header).to_bytes(2, "little") + header


@pytest.mark.parametrize(
    ("content", "flags", "cause"),
    [
        (None, "", "input.txt: No such file"),
        ("", "", "is empty"),
        (SCP[:-4], "", "line 8: the file ends within the items of target 3"),
        (
            SCP.replace("2 3 4\n", "2 3 5\n"),
            "",
            "line 8: target 3 lists item 5, out of the range 1 to 4",
        ),
        (RAIL[:-6], "", "line 4: the file ends within item 4 of 4"),
        (RAIL.replace("2 2 3", "2 0 3"), "", "line 4: item 3 lists target 0"),
        (SCP.replace("1 2 3 1", "1 2 x 1"), "", "line 2: 'x' is not a number"),
        (BMCP[:-4], "", "line 9: the file ends within the matrix"),
        (BMCP.replace("3 4", "3"), "", "line 4: the section ends within the costs"),
        (BMCP.replace("m=2", "m=99999999999"), "", "2 of 99999999999"),
        ("99999999999 1\n1 1 1\n", "", "far more than the file holds"),
        (
            "%%MatrixMarket matrix coordinate real general\n999999999 999999999 1\n1 1 1\n",
            "",
            "far more",
        ),
        ("%%MatrixMarket matrix array real general\n99999 99999\n1\n", "", "far more"),
        (absurd_npy(), "", "size is wrong"),
        (pickle.dumps([1]), "", "pickle"),
        (b"PK\x03\x04 and no more", "", "truncated or damaged"),
        ("item,target\nЖидлюз,a\n".encode("cp1251"), "", "line 2 is not UTF-8 text"),
        (PAIRS.replace("2.25", "2.2S"), "", "line 3, column 'value' is '2.2S'"),
        (PAIRS.replace("2.25", "-1"), "", "line 3, column 'value' is '-1'"),
        (PAIRS.replace("1500", "1,500"), "", "line 6 has 5 cells"),
        (PAIRS.replace("NA,7", '"NA,7'), "", "close the quote"),
        (PAIRS + "NA,7,2,1500\n", "", "the pair 'NA', '7' is on lines 6 and 7"),
        (
            PAIRS.replace("0.5,800.5", "0.5,8"),
            "--costs cost",
            "'007' has the cost 800.5 on line 4 but 8 on line 5",
        ),
        ("item;target;value\na;x;1.234\n", "", "pass --decimal"),
        ("a,b\nc,d\n", "", "--item and --target"),
        (",a,b\nx,1,2\nTotal,1,2\n", "", "row of totals"),
        (PAIRS, "--item shop", "no column 'shop'"),
        (PAIRS, "--include Cafe", "no item 'Cafe'"),
        (PAIRS, "--objective feature-based --radius 1", "--radius has no effect"),
        (PAIRS.replace("value", "distance"), "--value distance", "pass --radius"),
        (POINTS, "", "pass --radius"),
        (POINTS.replace("47.56", "147.56"), "--radius 1", "line 3, column 'Latitude' is 147.56"),
        (PAIRS, "--budget 1,000", "commas separate budgets"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_errors(run, content, flags, cause):
    assert cause in run(content, f"--budget 2 {flags}")


def test_a_pickle_inside_an_array_file_is_not_loaded(run):
    np.save("a.npy", np.array([[{}]]), allow_pickle=True)
    assert "pickled objects" in run(None, name="a.npy")
