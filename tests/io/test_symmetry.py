"""One triangle of a symmetric table, as a matrix or as pairs, gives the whole table's answer."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from gpubsm._io.jobs import load
from gpubsm._io.request import Request

MEDIAN = "--budget 1 --objective p-median"
SPOTS = np.array([0, 3, 4, 9, 20])
DISTANCES = abs(SPOTS[:, None] - SPOTS) * 1.0  # From the third spot, they sum to 26.
SIMILARITIES = 1 - DISTANCES / 25
NAMES = list("PQRST")


def triangle(values, names, *, lower, diagonal, padding, corner="", labelled=True, mark=","):
    """Return one triangle of the values as text.

    `padding` is None for ragged rows, and `corner` is None for no header.
    """
    lines = [] if corner is None else [[corner, *names]]
    for row, name in enumerate(names):
        cells = []
        for column, value in enumerate(values[row]):
            in_half = column < row if lower else column > row
            if in_half or (diagonal and column == row):
                cells.append(f"{value:g}")
            elif padding is not None:
                cells.append(padding)
        lines.append([name, *cells] if labelled else cells)
    return "".join(mark.join(line) + "\n" for line in lines)


def read(tmp_path, text, **flags):
    """Return the `Data` that this text is read as."""
    path = tmp_path / "table.txt"
    path.write_text(text)
    return load(path, Request(**flags)).data


@pytest.mark.parametrize("corner", ["", "sample", None])
@pytest.mark.parametrize("padding", [None, ""])
@pytest.mark.parametrize("diagonal", [True, False])
@pytest.mark.parametrize("lower", [True, False])
@pytest.mark.parametrize("size", [3, 5, 260])
def test_triangles_with_a_blank_half(tmp_path, size, lower, diagonal, padding, corner):
    spots = np.random.default_rng(size).permutation(1000)[:size]
    distances = abs(spots[:, None] - spots)
    names = [f"n{spot}" for spot in spots]
    text = triangle(
        distances, names, lower=lower, diagonal=diagonal, padding=padding, corner=corner
    )
    data = read(tmp_path, text, objective="p-median")
    assert data.items.names == data.targets.names == names
    assert data.array.tolist() == distances.tolist()


@pytest.mark.parametrize("lower", [True, False])
@pytest.mark.parametrize("diagonal", [True, False])
def test_other_ways_to_write_a_triangle(run, lower, diagonal):
    shape = {"lower": lower, "diagonal": diagonal}
    ragged = triangle(DISTANCES, NAMES, padding=None, mark=" ", **shape)
    for text in (
        ragged,
        "Road distances\n" + triangle(DISTANCES, NAMES, padding=None, corner=None, **shape),
        triangle(DISTANCES, NAMES, padding="NA", **shape),
    ):
        result = run(text, MEDIAN)
        assert (result["labels"], result["total_distance"]) == (["R"], 26)
        assert "--symmetric no" in run.said
    assert run(ragged, "--budget 1 --radius 5")["value"] == 4
    assert "looks like distances" in run(ragged, "--budget 1")
    numbered = triangle(DISTANCES, list("12345"), padding="", corner="stop", **shape)
    assert run(numbered, MEDIAN)["labels"] == ["3"]


@pytest.mark.parametrize("lower", [True, False])
def test_triangles_without_names(run, lower):
    shape = {"lower": lower, "padding": None, "corner": None, "labelled": False, "mark": " "}
    assert run(triangle(DISTANCES, NAMES, diagonal=True, **shape), MEDIAN)["total_distance"] == 26
    bare = triangle(DISTANCES, NAMES, diagonal=False, **shape)
    assert "symmetric table of 5 items" in run(bare, MEDIAN)
    assert run(bare, f"{MEDIAN} --symmetric yes")["total_distance"] == 26


@pytest.mark.parametrize("titles", ["p,q,r,s,t", "X1,Q,R,S,T", "1,2,3,4,5"])
@pytest.mark.parametrize("diagonal", [True, False])
def test_titles_that_are_spelled_unlike_the_row_names(run, titles, diagonal):
    text = triangle(DISTANCES, NAMES, lower=True, diagonal=diagonal, padding="")
    result = run(text.replace("P,Q,R,S,T", titles), MEDIAN)
    assert (result["labels"], result["total_distance"]) == (["R"], 26)


def test_inf_on_the_diagonal_does_not_make_a_triangle_one_way(run):
    assert run(",a,b,c\na,inf,,\nb,2,inf,\nc,5,3,inf\n", MEDIAN)["total_distance"] == 5


def test_a_triangle_whose_sides_each_lack_a_name(run):
    for text in ",P,Q\nQ,3,\nR,4,1\n", ",Q,R\nP,3,4\nQ,,1\n":
        result = run(text, MEDIAN)
        assert (result["labels"], result["total_distance"]) == (["Q"], 4)
    zeros = ",P,Q\nQ,3,0\nR,4,1\n"
    assert "--symmetric yes" in run(zeros, MEDIAN)
    assert run(zeros, f"{MEDIAN} --symmetric yes")["total_distance"] == 4


@pytest.mark.parametrize("lower", [True, False])
def test_a_half_of_zeros_is_a_question(run, lower):
    text = triangle(DISTANCES, NAMES, lower=lower, diagonal=True, padding="0")
    np.save("a.npy", np.tril(DISTANCES) if lower else np.triu(DISTANCES))
    for content, name in (text, "a.csv"), (None, "a.npy"):
        assert "--symmetric yes" in run(content, MEDIAN, name)
        assert run(content, f"{MEDIAN} --symmetric yes", name)["total_distance"] == 26
        assert run(content, f"{MEDIAN} --symmetric no", name)["total_distance"] == 0


def test_an_array_with_a_half_of_nan(run):
    np.save("a.npy", np.where(np.tri(5, k=-1), DISTANCES, np.nan))
    assert run(None, MEDIAN, "a.npy")["total_distance"] == 26
    assert run(None, f"{MEDIAN} --symmetric no", "a.npy")["selected"] == [4]


def test_a_data_frame_with_a_half_of_nan(run):
    frame = pd.DataFrame(np.where(np.tri(5), DISTANCES, np.nan), NAMES, NAMES)
    frame.to_parquet("named.parquet")
    frame.to_parquet("bare.parquet", index=False)
    frame.to_excel("a.xlsx")
    for name in "named.parquet", "bare.parquet", "a.xlsx":
        result = run(None, MEDIAN, name)
        assert (result["labels"], result["total_distance"]) == (["R"], 26)


def test_one_way_tables(run):
    shape = {"lower": False, "diagonal": True}
    blank = triangle(DISTANCES, NAMES, padding="", **shape)
    assert run(blank, f"{MEDIAN} --symmetric no")["total_distance"] == 36
    assert run(triangle(DISTANCES, NAMES, padding="inf", **shape), MEDIAN)["total_distance"] == 36
    chain = ",a,b,c\na,0,1,\nb,,0,2\nc,,,0\n"
    assert "--symmetric no" in run(chain, MEDIAN)
    assert run(chain, f"{MEDIAN} --symmetric yes")["total_distance"] == 3
    asymmetric = ",a,b\na,0,1\nb,2,0\n"
    assert "another value in each direction" in run(asymmetric, f"{MEDIAN} --symmetric yes")


@pytest.mark.parametrize("diagonal", [True, False])
@pytest.mark.parametrize("lower", [True, False])
def test_triangles_of_similarities(run, lower, diagonal):
    best = SIMILARITIES[2].sum()
    flags = "--budget 1 --objective facility-location"
    text = triangle(SIMILARITIES, NAMES, lower=lower, diagonal=diagonal, padding="")
    assert run(text, flags)["value"] == pytest.approx(best)
    assert run(text, "--budget 1 --threshold 0.8")["value"] == 4
    assert "--threshold" in run(text, MEDIAN, "similarity.csv")
    half = np.tril(SIMILARITIES, diagonal - 1)
    sp.save_npz("a.npz", sp.csr_array(half if lower else half.T))
    np.save("a.npy", half if lower else half.T)
    for name in "a.npz", "a.npy":
        assert "--symmetric yes" in run(None, flags, name)
        assert run(None, f"{flags} --symmetric yes", name)["value"] == pytest.approx(best)


@pytest.mark.parametrize(
    ("text", "flags", "value"),
    [
        (",a,b,c\na,1,0,0\nb,1,1,0\nc,1,1,1\n", "", 3),
        ("site,p,q,r\nA,1,,\nB,1,1,\nC,9,9,1\n", "--radius 1", 2),
        ("site,p,q,r\nA,9,9,9\nZ,1,1,1\nB,1,,\nC,9,9,\nD,9,9,9\n", "--radius 1", 3),
        (",p,q,r,s\nA,1,,1,1\nB,,9,,9\nC,9,9,9,\nD,9,9,9,9\n", "--radius 1", 3),
        (",1,2\n1,25,2\n2,,\n", "--radius 30 --exclude 1", 0),
        ("1,2,3\n0,4,5\n0,0,6\n", "--format matrix", 9),
    ],
)
def test_matrices_of_other_things_stay_as_they_are(run, text, flags, value):
    assert run(text, f"--budget 1 {flags}")["value"] == value


def pairs(values, titles, names=NAMES, chosen=itertools.combinations):
    """Return a table that lists each pair once, and the flags that name its columns."""
    rows = [f"{names[i]},{names[j]},{values[i, j]:g}\n" for i, j in chosen(range(len(names)), 2)]
    flags = "--item {} --target {} --value {}".format(*titles.split(","))
    return titles + "\n" + "".join(rows), flags


@pytest.mark.parametrize(
    "chosen", [itertools.combinations, itertools.combinations_with_replacement]
)
@pytest.mark.parametrize(
    ("titles", "names"), [("sample1,sample2", NAMES), ("a,b", NAMES), ("id_x,id_y", list("12345"))]
)
def test_pairs_that_are_listed_once(run, titles, names, chosen):
    text, flags = pairs(DISTANCES, f"{titles},distance", names, chosen)
    result = run(text, f"{MEDIAN} {flags}")
    assert (result["labels"], result["total_distance"]) == ([names[2]], 26)
    assert run(text, f"--budget 1 --radius 5 {flags}")["value"] == 4
    assert run(text, f"{MEDIAN} {flags} --symmetric no")["total_distance"] == 36

    text, flags = pairs(SIMILARITIES, f"{titles},similarity", names, chosen)
    assert run(text, f"--budget 1 {flags}")["value"] == pytest.approx(SIMILARITIES[2].sum())
    assert run(text, f"--budget 1 --threshold 0.8 {flags}")["value"] == 4
    assert "--threshold" in run(text, f"{MEDIAN} {flags}")


def melted(padding):
    """Return a triangle as pairs, padding included, and the flags that name its columns."""
    matrix = triangle(DISTANCES, NAMES, lower=True, diagonal=True, padding=padding, corner="Var1")
    table = pd.read_csv(io.StringIO(matrix)).melt("Var1", var_name="Var2")
    return table.to_csv(index=False), "--item Var1 --target Var2"


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        pairs(DISTANCES, "origin,destination,km"),
        pairs(DISTANCES, "site,customer,km", list("12345")),
        ("s1,s2,km\nP,R,4\nQ,R,1\nR,S,5\nR,T,16\n", "--item s1 --target s2"),
        melted(""),
        melted("0"),
    ],
    ids=lambda value: value[:18],
)
def test_pairs_in_doubt(run, text, flags):
    assert "--symmetric yes" in run(text, f"{MEDIAN} {flags}")
    assert run(text, f"{MEDIAN} {flags} --symmetric yes")["total_distance"] == 26
    assert run(text, f"{MEDIAN} {flags} --symmetric no")["total_distance"] != 26


@pytest.mark.parametrize(
    ("rows", "total"),
    [
        ("1,1,5\n1,2,1\n2,1,7\n2,2,3\n", 6),
        ("1,1,5\n1,2,1\n1,3,2\n2,2,3\n2,3,9\n3,3,4\n", 8),
        ("1,2,5\n1,3,1\n1,4,2\n2,4,3\n", 8),
        ("A,A,0\nA,B,1\nA,C,2\nD,D,0\nD,C,3\n", 3),
    ],
)
def test_tables_of_sites_and_customers_stay_as_they_are(run, rows, total):
    flags = f"{MEDIAN} --item site --target customer"
    assert run(f"site,customer,km\n{rows}", flags)["total_distance"] == total
    assert "both directions" not in run.said


def test_costs_follow_their_items(run, tmp_path):
    text = "name,P,Q,R,cost\nP,0,,,1\nQ,3,0,,9\nR,4,1,0,1\n"
    assert run(text, f"{MEDIAN} --costs cost")["labels"] == ["R"]
    (tmp_path / "costs.csv").write_text("name,cost\nT,1\nS,1\nR,9\nQ,9\nP,9\n")
    text, flags = pairs(DISTANCES, "a,b,km")
    assert run(text, f"{MEDIAN} {flags} --costs costs.csv")["labels"] == ["S"]


def test_a_cross_join_of_two_sets_stays_as_it_is(run):
    text = "id_x,id_y,distance\nS1,C1,3\nS1,C2,4\nS1,C3,9\nS2,C1,2\nS2,C2,8\nS2,C3,1\n"
    result = run(text, f"{MEDIAN} --item id_x --target id_y --value distance")
    assert (result["labels"], result["total_distance"]) == (["S2"], 11)


def test_sites_by_customers_may_be_triangular_by_chance(run):
    text = "site,c1,c2,c3\nA,0.9,0.5,0.2\nB,0,0.8,0.4\nC,0,0,0.7\n"
    assert run(text, "--budget 1")["value"] == pytest.approx(1.6)
