"""One set a line: names never change the members."""

from pathlib import Path

import pytest

from gpubsm._io.jobs import load
from gpubsm._io.request import Request


def read(tmp_path: Path, text, set_names=None):
    """Return the names, and each set's members joined by bars."""
    path = tmp_path / "sets.txt"
    path.write_text(text)
    data = load(path, Request(format="sets", set_names=set_names)).data
    members = [
        "|".join(name for name, held in zip(data.targets.names, row, strict=True) if held)
        for row in data.array.toarray()
    ]
    return data.items.names, members


@pytest.mark.parametrize("gap", [" ", "\t", "  \t"])
@pytest.mark.parametrize("separator", [" ", ",", ", ", "\t", ";"])
@pytest.mark.parametrize(
    "name",
    [
        "t.py::a",
        "t.py::a[x: 1, 2]",
        "t.py::a[{'k': [1]}: z]|run",
        "t.py::a[(]",
        "id:000001,src:000000,op:havoc,+cov",
        "test[1;2]",
        "adds two, then three",
    ],
)
def test_names_of_tests_and_fuzzer_inputs(tmp_path, name, separator, gap):
    text = f"{name}:{gap}{separator.join('123')}\nother:{gap}2\nempty:\n"
    assert read(tmp_path, text) == ([name, "other", "empty"], ["1|2|3", "2", ""])


@pytest.mark.parametrize(
    ("text", "names", "members"),
    [
        ("a.py:1 a.py:2\nb.py:1 a.py:2\n", None, ["a.py:1|a.py:2", "a.py:2|b.py:1"]),
        ("a:1,a:2\nb:1,a:3\n", None, ["a:1|a:2", "b:1|a:3"]),
        ("t::a: m.py:1 m::f\nt::b: m::f\n", ["t::a", "t::b"], ["m.py:1|m::f", "m::f"]),
        ("s: os: mac, py: 3\nt: os: bsd\n", ["s", "t"], ["os: mac|py: 3", "os: bsd"]),
        ("os: mac, x\ny\ny, os: mac\n", None, ["os: mac|x", "y", "os: mac|y"]),
        (": 1 2\nb: 2\n", ["line 1", "b"], ["1|2", "2"]),
        ("a\t1 2\nb\t2\n", ["a", "b"], ["1|2", "2"]),
        ("a\t1\t2\nb\t2\n", ["a", "b"], ["1|2", "2"]),
        ("a:1,2\nb:2\n", ["a", "b"], ["1|2", "2"]),
        ("1\t2\t3\n4\t2\n", None, ["1|2|3", "2|4"]),
        ("a: 1 2\t\nb: 2\t\n", ["a", "b"], ["1|2", "2"]),
        ("rye bread\tmilk\teggs\nmilk\n", None, ["rye bread|milk|eggs", "milk"]),
    ],
)
def test_names_and_members(tmp_path, text, names, members):
    assert read(tmp_path, text) == (names, members)


@pytest.mark.parametrize(
    ("text", "readings"),
    [
        ("a: 1 2\n2 3\n", {"first-colon": ["1|2", "2|3"], "none": ["a:|1|2", "2|3"]}),
        ("a: b: 1, 2\nc: 1\n", {"first-colon": ["b: 1|2", "1"], "last-colon": ["1|2", "1"]}),
        ("a\tx y\nb\tx\n", {"tab": ["x|y", "x"], "none": ["a|x y", "b|x"]}),
        ("a:x y\nb:y\n", {"last-colon": ["x|y", "y"], "none": ["a:x|y", "b:y"]}),
    ],
)
def test_each_flag_that_a_question_names_gives_its_reading(run, tmp_path, text, readings):
    question = run(text, "--format sets --budget 1")
    for rule, members in readings.items():
        assert f"--set-names {rule}" in question
        assert read(tmp_path, text, rule)[1] == members


def test_set_names_implies_the_format(run):
    assert run("a\tx\ty\nb\tx\n", "--set-names tab --budget 1")["labels"] == ["a"]
    assert "is for --format sets" in run("a,1\n", "--set-names tab --format matrix --budget 1")


@pytest.mark.parametrize("rule", ["first-colon", "last-colon"])
def test_an_empty_set_among_names_with_bare_colons(run, rule):
    result = run("A:1 2 3\nB:3 4\nC:\nD:1 9 8\n", f"--set-names {rule} --budget 2")
    assert result["value"] == 5
    assert set(result["labels"]) <= {"A", "B", "D"}
