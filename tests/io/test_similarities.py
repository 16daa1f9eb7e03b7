"""Similarities are not taken for distances, and --threshold covers by them."""

import numpy as np
import pytest
import scipy.sparse as sp

NAMES = "PQR"
VALUES = np.array([[1, 0.9, 0.2], [0.9, 1, 0.8], [0.2, 0.8, 1]])


def pairs(header):
    """Return VALUES as a table of all pairs, under this header."""
    cells = [(a, b, VALUES[i, j]) for i, a in enumerate(NAMES) for j, b in enumerate(NAMES)]
    return header + "\n" + "".join(f"{a},{b},{value}\n" for a, b, value in cells)


def matrix(values=VALUES):
    """Return the values as a matrix with named rows and columns."""
    rows = [",".join([name, *map(str, row)]) for name, row in zip(NAMES, values, strict=True)]
    return "\n".join([",P,Q,R", *rows]) + "\n"


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (pairs("a,b,similarity"), "--item a --target b --value similarity"),
        (pairs("item,target,value"), ""),
        (pairs("source,target,weight"), ""),
        ("source,target,pident\nP,Q,0.9\nQ,R,0.8\nP,R,0.2\n", "--value pident"),
        (matrix(), ""),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_the_question_and_each_of_its_answers(run, text, flags):
    for distances in "--radius 0.8", "--objective p-median":
        question = run(text, f"--budget 1 {flags} {distances}")
        assert "--threshold T" in question
        assert "--values-are distances" in question
    result = run(text, f"--reach 100% {flags} --threshold 0.8")
    assert (result["labels"], result["value"]) == (["Q"], 3)
    assert run(text, f"--reach 100% {flags} --threshold 0.81")["cost"] == 2
    insisted = run(text, f"--budget 1 {flags} --radius 0.2 --values-are distances")
    assert insisted["labels"] in (["P"], ["R"])


def test_a_threshold_finds_the_column_of_similarities(run):
    assert run(pairs("a,b,similarity"), "--reach 100% --threshold 0.8")["labels"] == ["Q"]
    edges = "from,to,year,cosine\nP,Q,2001,0.9\nQ,R,2002,0.1\n"
    assert run(edges, "--budget 1 --threshold 0.8")["value"] == 2


def test_arrays(run):
    np.save("a.npy", VALUES.astype(np.float32))
    sp.save_npz("a.npz", sp.csr_array(VALUES))
    for name in "a.npy", "a.npz":
        assert "--threshold T" in run(None, "--budget 1 --radius 0.8", name)
        assert run(None, "--reach 100% --threshold 0.8", name)["selected"] == [1]
    assert run(None, "--budget 1 --threshold 0.9", "a.npy")["value"] == 2


def test_correlations_may_be_negative_or_blank(run):
    correlations = matrix([[1, -0.9, -0.5], [-0.9, 1, 0.8], [-0.5, 0.8, 1]])
    assert "--threshold T" in run(correlations, "--budget 1 --radius 0.8")
    assert run(correlations, "--budget 1 --threshold 0.8")["value"] == 2
    with_blank = "item,target,value\na,x,-0.5\na,y,\na,z,1\n"
    assert run(with_blank, "--budget 1 --threshold 0")["value"] == 1
    assert "without a similarity" in run.said


def test_a_matrix_named_for_similarities(run):
    table = "site,x1,x2\nA,0.5,0.1\nB,0.2,0.9\n"
    assert "the file's name" in run(table, "--budget 1 --radius 0.5", "similarity.csv")
    assert run(table, "--budget 1 --radius 0.5", "sim_3.csv")["value"] == 2


@pytest.mark.parametrize(
    "text",
    [
        "item,target,cosine_distance\na,x,1\na,y,2\n",
        "item,target,dissimilarity\na,x,1\na,y,2\n",
        "item,target,jaccard\na,a,0\na,b,0.5\n",
        "item,target,value\n1,1,2\n1,2,1\n2,1,3\n2,2,7\n",
    ],
)
def test_distances_are_left_alone(run, text):
    title = text.split("\n")[0].split(",")[2]
    assert run(text, f"--budget 1 --radius 2 --value {title}")["value"] == 2


def test_distances_are_not_taken_for_similarities(run):
    distances = ",a,b\na,0,7\nb,7,0\n"
    assert "pass --radius" in run(distances, "--budget 1 --threshold 5")
    assert run(distances, "--budget 1 --threshold 5 --values-are similarities")["value"] == 2


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("id,f,g\na,2,-1\nb,-1,1\n", "", "--format features or --format matrix"),
        ("name,lat,lon\na,1,1\nb,2,2\n", "", "not for points"),
        ("item,target\na,x\n", "", "name their column with --value"),
        (matrix(), "--radius 1", "only one of"),
        (matrix(), "--objective facility-location", "--threshold has no effect"),
        (matrix(), "--paths", "--paths measures"),
        (matrix(), "--threshold nan", "pass a number"),
    ],
)
def test_where_a_threshold_does_not_apply(run, text, flags, cause):
    assert cause in run(text, f"--budget 1 --threshold 0.5 {flags}")


def test_a_title_that_says_distance_outweighs_a_large_diagonal(run):
    text = "site,customer,distance\n1,1,9\n2,2,4\n3,3,2\n4,4,5\n1,5,3\n"
    flags = "--objective p-median --item site --target customer --value distance --budget 1"
    assert run(text, flags)["total_distance"] == 12
