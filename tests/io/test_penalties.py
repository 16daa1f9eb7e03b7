"""--penalty takes a column or a file, with a penalty for each target."""

from pathlib import Path

PAIRS = "item,target,distance,fine\nA,x,1,50\nA,y,9,4\nB,y,1,4\nB,z,2,7\n"


def test_a_column(run):
    result = run(PAIRS, "--budget 1 --penalty fine")
    assert (result["labels"], result["total_distance"]) == (["A"], 1 + 4 + 7)
    assert "penalties from fine" in run.said
    assert run(PAIRS, "--budget 1 --penalty 10")["labels"] == ["B"]
    assert run(PAIRS, "--reach 4 --penalty fine")["cost"] == 2


def test_a_file(run):
    Path("fines.csv").write_text("town,people,penalty\nr,1,70\np,2,3\nq,3,4\n")
    for source in "fines.csv", "fines.csv:penalty":
        result = run(",p,q,r\nA,1,9,\nB,,1,2\n", f"--budget 1 --penalty {source}")
        assert (result["labels"], result["total_distance"]) == (["B"], 3 + 1 + 2)
    assert "fines.csv" in run(PAIRS, "--budget 1 --penalty fines.csv -o fines.csv")


def test_few_listed_pairs(run):
    lines = [f"s{site},t{site},{site % 3 * 4},{site}\n" for site in range(10)]
    result = run("item,target,distance,fine\n" + "".join(lines), "--budget 2 --penalty fine")
    assert (sorted(result["labels"]), result["total_distance"]) == (["s6", "s9"], 45 - 6 - 9)


def test_errors(run):
    assert "--penalty 'fee' is not a file" in run(PAIRS, "--budget 1 --penalty fee")
    assert "one penalty" in run(PAIRS + "B,x,3,51\n", "--budget 1 --penalty fine")
    assert "hold their penalties" in run(",p,q,fine\nA,1,9,3\n", "--budget 1 --penalty fine")
