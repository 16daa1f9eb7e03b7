"""--threshold on features, and who covers itself among listed similarities."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

ROWS = np.array([[1, -1, 0], [1, -1, 0.3], [1, -1, 0.6], [-1, -1, 0], [0, 0, 0]])
KEEP = "--threshold 0.95 --reach 100%"


def assignments():
    with Path("who.csv").open() as file:
        return [(row["target"], row["site"], row["similarity"]) for row in csv.DictReader(file)]


def test_features_in_each_kind_of_file(run):
    np.save("x.npy", ROWS.astype(np.float32))
    sp.save_npz("x.npz", sp.csr_array(ROWS))
    pd.DataFrame({"embedding": list(ROWS)}).to_parquet("x.parquet")
    pd.DataFrame(ROWS, columns=[*"fgh"]).to_csv("x.csv", index=False)
    for name, flags in [
        ("x.npy", ""),
        ("x.npz", "--metric cosine"),
        ("x.parquet", "--objective coverage"),
        ("x.csv", "--format features"),
    ]:
        assert sorted(run(None, f"{KEEP} {flags}", name)["selected"]) == [1, 3, 4]
        assert "at a cosine similarity of at least 0.95" in run.said
        assert run(None, f"--threshold 0.95 --budget 1 {flags}", name)["value"] == 3


def test_targets_and_assignments(run):
    np.save("x.npy", ROWS)
    np.save("y.npy", ROWS[2:])
    run(None, f"{KEEP} --targets y.npy --exclude 2 --assignments who.csv", "x.npy")
    _, sites, similarities = zip(*assignments(), strict=True)
    assert sites == ("1", "3", "")
    assert float(similarities[0]) == pytest.approx(2.18 / np.sqrt(2.09 * 2.36))


def test_rows_that_are_read_as_similarities_get_a_note(run):
    np.save("x.npy", abs(ROWS))
    run(None, KEEP, "x.npy")
    assert "if the rows are feature vectors, pass --format features" in run.said


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("id1,id2,similarity\na,b,0.99\nb,a,0.99\nc,a,0.2\n", ""),  # c is nobody's neighbour.
        ("id1,id2,similarity\n1,2,0.99\n2,1,0.99\n1,3,0.2\n", "--item id1 --target id2"),
        ("id1,id2,similarity\na,b,0.99\nc,a,0.2\n", "--symmetric no"),
        ("item,target,value\na,b,0.99\nb,a,0.99\nc,a,0.2\na,c,0.3\n", ""),
        ("item,target,value\n1,2,0.99\n2,1,0.99\n3,1,0.2\n1,3,0.2\n", ""),
        (",c,a,b\na,0.2,,0.99\nb,0.1,0.99,\nc,,0.2,0.1\n", ""),
        (",a,b,c\na,0,0.99,0.2\nb,0.99,0,0.1\nc,0.2,0.1,0\n", "--values-are similarities"),
        (",a,b,c\na,,0.99,0.2\nb,,,0.1\nc,,,\n", ""),
    ],
)
def test_an_item_covers_itself(run, text, flags):
    result = run(text, f"{KEEP} {flags}")
    assert (result["cost"], result["value"]) == (2, 3)
    assert run.said.count("each item covers itself") == 1


def test_a_graph_of_neighbours_without_its_diagonal(run):
    sp.save_npz("graph.npz", sp.csr_matrix([[0, 0.99, 0], [0.99, 0, 0], [0.2, 0, 0]]))
    assert run(None, f"{KEEP} --exclude 1 --assignments who.csv", "graph.npz")["value"] == 3
    assert assignments() == [("0", "0", ""), ("1", "0", "0.99"), ("2", "2", "")]
    assert run(None, f"{KEEP} --symmetric no", "graph.npz")["value"] == 2


def test_two_sides_with_the_same_numbers_stay_apart(run):
    assert run("item,target,value\n1,2,0.99\n2,1,0.5\n3,3,0.2\n2,3,0.1\n", KEEP)["value"] == 1
    assert "covers itself" not in run.said


def test_a_target_goes_to_its_most_similar_item(run):
    run(",p,q,r,s\nA,0.96,1,0,0\nB,0.98,0,1,0\n", f"{KEEP} --assignments who.csv")
    assert assignments() == [
        ("p", "B", "0.98"),
        ("q", "A", "1.0"),
        ("r", "B", "1.0"),
        ("s", "", ""),
    ]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--metric euclidean", "--radius in place of both"),
        ("--neighbors 3", "--neighbors a number"),
        ("--penalty 3", "--penalty is for distances"),
        ("--radius 3", "only one of"),
        ("--objective facility-location", "--threshold has no effect"),
        ("--format features --symmetric yes", "not for features"),
        ("--threshold 95", "at most 1"),
        ("--threshold 0", "every pair meets"),
    ],
)
def test_flags_that_contradict_it(run, flags, cause):
    np.save("x.npy", ROWS)
    assert cause in run(None, f"{KEEP} {flags}", "x.npy")


def test_a_blank_feature_is_named(run):
    text = "id,f,g\na,1,-1\nb,,-1\nc,-2,-2\n"
    assert "--format features or" in run(text, KEEP)
    assert "line 3" in run(text, f"{KEEP} --metric cosine")


def test_fingerprints(run):
    bits = np.arange(12) < np.array([[7], [10], [12], [2]])  # The first two have 7 of 10 in common.
    np.save("bits.npy", bits)
    sp.save_npz("bits.npz", sp.csr_array(bits))
    pd.DataFrame({"bits": list(bits)}).to_parquet("bits.parquet")
    for name in "bits.npy", "bits.npz", "bits.parquet":
        flags = "--metric tanimoto --budget 1"
        assert run(None, f"{flags} --threshold 0.7", name)["value"] == 3
        assert run(None, flags, name)["value"] == pytest.approx(0.7 + 1 + 10 / 12 + 0.2)
    lacking = '{"bits": [true, false]}\n{"bits": [true, null]}\n'
    assert "line 2" in run(lacking, "--metric tanimoto --budget 1")
