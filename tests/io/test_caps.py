"""--caps as one number, a column or a file."""

from pathlib import Path

import pytest

AMOUNTS = "plot,newt,bat\nmarsh,6,0\nwood,1,3\ncave,0,9\n"


@pytest.mark.parametrize(
    "caps", ["species,goal\nbat,5\nnewt,2\n", "feature,target\nnewt,2\nbat,5\nelk,1\n"]
)
def test_caps_are_joined_by_name(run, caps):
    Path("caps.csv").write_text(caps)
    result = run(AMOUNTS, "--caps caps.csv --budget 1")
    assert (result["labels"], result["value"]) == (["cave"], 5)
    assert run(AMOUNTS, "--caps caps.csv --reach 100%")["value"] == 7


def test_caps_and_weights_can_share_a_file(run):
    Path("species.csv").write_text("species,goal,worth\nbat,5,1\nnewt,2,10\n")
    flags = "--caps species.csv:goal --weights species.csv:worth --budget 1"
    assert run(AMOUNTS, flags)["value"] == 20


def test_caps_can_be_a_column_of_pairs(run):
    pairs = "item,target,value,need\nmarsh,newt,6,2\nwood,newt,1,2\nwood,bat,3,5\n"
    assert run(pairs, "--caps need --budget 1")["value"] == 4


def test_mistakes_in_caps_are_named(run):
    Path("caps.csv").write_text("species,goal\nbat,5\n")
    assert "'newt' is missing; add a row with its cap" in run(AMOUNTS, "--caps caps.csv --budget 1")
    assert "is not a file" in run(AMOUNTS, "--caps cups.csv --budget 1")
    assert "input file" in run(AMOUNTS, "--caps caps.csv --budget 1 -o caps.csv")
