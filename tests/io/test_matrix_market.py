"""Matrix Market: every number is read whole, or its line is named."""

import pytest

from gpubsm._io import grammar


def market(body, kind="coordinate real general", sizes="2 2 2"):
    """Return a Matrix Market file whose body starts on line 4."""
    return f"%%MatrixMarket matrix {kind}\n% made by hand\n{sizes}\n{body}"


INTEGER = "coordinate integer general"


@pytest.mark.parametrize(
    ("text", "flags", "value"),
    [
        (market("1 1 2.5D+02\n2 2 7\n"), "", 250),
        (market("1 1 2.5d2\n2 2 7\n"), "", 250),
        (market("1 1 +2.5E+2\n\n  2\t2 .5 \n"), "", 250),
        (market("1 1 25 % checked\n2 2 7\n"), "", 25),
        (market("1 1 0,9\n2 2 0,25\n"), "--decimal ,", 0.9),
        (market("1 1 2e3\n2 2 7.0\n", INTEGER), "", 2000),
        (market("1 1 0.25\n2 2 0.5"), "", 0.5),
        (market("1 1 2.5D+02\n2 2 7"), "", 250),
        (market("4\n1D1\n\n3\n", "array real symmetric", "2 2"), "", 14),
        (market("2 1 3\n2 2 4\n", "coordinate real symmetric"), "", 7),
    ],
)
def test_numbers_are_read_whole(run, text, flags, value):
    assert run(text, f"--budget 1 {flags}")["value"] == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (market("1 1 0,9\n2 2 7\n"), "pass --decimal ,"),
        (market("1 1 1.5\n2 2 7\n", INTEGER), "says integer, but it holds 1.5"),
        (market("1 1 1\n2 2 7days\n"), "line 5 is '2 2 7days'"),
        (market("1 1 1.5+100\n2 2 7\n"), "line 4"),
        (market("1 1 1 200\n2 2 7\n"), "line 4"),
        (market("1 1\n2 2 7\n"), "line 4"),
        (market("1 1.5\n2 2 7\n"), "line 4"),
        (market("1 1 5\n2 2 7\n", "coordinate pattern general"), "just a row, a column;"),
        (market("1 2\n3\n4\n5\n", "array real general", "2 2"), "line 4"),
        (market("1 1 5\n"), "Truncated"),
        (market("1 1 5\n2 2 7\n1 2 1\n"), "Too many"),
        (market("1 1 5\n2 2 7e"), "line 5"),
        (market("1 1 5.000e+00\n2 2 7.00"), "ends within the value '7.00'"),
        (market("1 1 5.000e+00\n2 2 7.000e+0"), "ends within the value"),
        (market("4\n1\n", "array real symmetric", "2 2"), "3 values of one triangle, but 2"),
        (market("2 1 3\n1 2 3\n", "coordinate real symmetric"), "listed twice"),
        (market("2 1 3\n", "coordinate real symmetric", "2 3 1"), "must be square"),
        (market("", sizes=""), "Matrix Market"),
    ],
)
def test_faults_are_named(run, text, cause):
    assert cause in run(text, "--budget 1")


def test_an_open_last_line_is_reported(run):
    run(market("1 1 5\n2 2 7"), "--budget 1")
    assert "the last line has no line end" in run.said


def test_a_fault_keeps_its_line_in_a_long_file(run, monkeypatch):
    monkeypatch.setattr(grammar, "_SLICE_BYTES", 50)
    lines = [f"{row} 1 1.5\n" for row in range(1, 101)]
    lines[70] = "71 1 1.5x\n"
    assert "line 74 is '71 1 1.5x'" in run(market("".join(lines), sizes="100 1 100"), "--budget 1")
