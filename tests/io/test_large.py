"""Long files: Arrow reads them as our own code would, within the clock and the limits."""

import gzip
import itertools
import subprocess
import sys

import numpy as np
import pytest

from gpubsm._io import delimited, source
from gpubsm._io.columns import TextColumn
from gpubsm._io.request import Request
from gpubsm._support import machine

LINES = ["item,target,value", *(f"s{n % 37},t{n},{n % 9 + 1}.5" for n in range(1000))]
TEXT = "\n".join(LINES) + "\n"


def with_line(position, text):
    """Return TEXT with one more line, inserted at this position."""
    return "\n".join([*LINES[:position], text, *LINES[position:]]) + "\n"


def contents(table):
    """Return all that is read from a table of pairs, in a form that can be compared."""
    return {
        "header": table.header,
        "items": table.names(0),
        "targets": table.names(1),
        "values": table.numbers(2).tolist(),
        "lines": list(table.lines),
        "notes": table.notes,
    }


@pytest.mark.parametrize(
    ("text", "by_arrow"),
    [
        (TEXT, True),
        (TEXT[:-1], True),
        (TEXT.replace(",", "\t"), True),
        (TEXT.replace(",", "  ").replace("\n", " \n"), True),
        (TEXT.replace(",", ";").replace(".", ","), True),
        (TEXT.replace(",", " , "), True),
        (TEXT.replace("\n", "\n\n"), True),
        ("A title\n# and a comment\n" + TEXT + TEXT, True),
        (with_line(700, ",,"), True),
        (with_line(700, "# later,,"), True),
        (with_line(700, '"s,1",é,"1,234.5"'), True),
        (with_line(700, "# later"), False),
        (with_line(700, '"s\n1",t,2'), False),
        (with_line(700, 's1, "t,1",2'), False),
    ],
    ids=lambda value: repr(value)[-20:],
)
def test_arrow_and_our_own_reader_agree(monkeypatch, text, by_arrow):
    monkeypatch.setattr(delimited, "_SLICE_BYTES", 5000)

    fast = delimited.read_delimited(text.encode(), Request())
    assert isinstance(fast.columns[0], TextColumn) == by_arrow
    # Arrow never sees a file that ends within its top lines.
    monkeypatch.setattr(delimited, "TOP_LINES", 10**6)
    own = delimited.read_delimited(text.encode(), Request())
    assert contents(fast) == contents(own)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("s1,t,2.5x", "line 702, column 'value' is '2.5x'"),
        ("s1,t,nan", "line 702, column 'value' is 'nan'"),
        ("s1,,2", "line 702, column 'target' is empty"),
        ("s1,t,2,3", "line 702 has 4 cells"),
        ('s1,t,"2', "line 702: unexpected end of data"),
        ("s0,t0,7", "on lines 2 and 702"),
    ],
)
def test_errors_keep_their_lines(run, row, cause):
    assert cause in run(with_line(700, f"\n{row}"))


def test_reading_obeys_the_time_limit(run, monkeypatch):
    seconds = itertools.count()  # Each look at the clock takes a second.
    monkeypatch.setattr("gpubsm._support.clock.time.perf_counter", lambda: next(seconds))
    assert "ended while it was being read" in run(TEXT, "--budget 1 --time-limit 2")


def test_a_gzip_beyond_the_limit_is_refused_early(run, monkeypatch):
    monkeypatch.setattr(source, "MOST_BYTES", 10**6)
    monkeypatch.setattr(source, "_CHUNK", 10**5)
    error = run(gzip.compress(TEXT.encode() * 1000, 1), name="big.gz")
    assert "big.gz: it unpacks to about" in error and "split it" in error


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_the_memory_guard_respects_ulimit(tmp_path):
    points = np.random.default_rng(0).random((200_000, 2))
    np.savetxt(tmp_path / "p.csv", points, fmt="%.5f", delimiter=",", header="x,y", comments="")
    command = f"ulimit -v 4000000; {sys.executable} -m gpubsm solve p.csv --radius 0.1 --budget 5"
    process = subprocess.run(command, shell=True, cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 2
    assert "p.csv: listing about" in process.stderr and "smaller radius" in process.stderr


def test_the_memory_guard_respects_a_container(tmp_path, monkeypatch):
    (tmp_path / "jobs/one").mkdir(parents=True)
    (tmp_path / "jobs/one/memory.max").write_text("max\n")
    (tmp_path / "jobs/memory.max").write_text("3000000000\n")
    (tmp_path / "own").write_text("0::/jobs/one\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUP", tmp_path / "own")
    monkeypatch.setattr(machine, "_container_limit", machine._container_limit.__wrapped__)
    assert 0 < machine.free_memory() < 3e9
