"""Check that every line of a long text fits a pattern, for parsers that would not notice."""

import re
from typing import NamedTuple

import numpy as np

from gpubsm._io.text import next_line_start
from gpubsm._support.clock import Clock

# The parts from which callers build the pattern of a line.
GAP = r"[ \t]+"
WHOLE = r"[0-9]+"
REAL = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

_SLICE_BYTES = 1 << 22  # Python searches a faulty slice, so this bounds the wait for an error.
_SHOWN_CHARACTERS = 60  # A message quotes only so much of a line.


class Misfit(NamedTuple):
    """A line that does not fit: its number, and how it starts."""

    line: int
    text: str


def first_misfit(data: bytes, start: int, pattern: str, clock: Clock) -> Misfit | None:
    """Return the first line from byte `start` that is not blank and does not fit `pattern`.

    `data` must end with a line end.
    """
    line_pattern = rf"[ \t]*(?:(?:{pattern})[ \t]*)?"
    while start < len(data):
        end = next_line_start(data, start + _SLICE_BYTES)
        part = data[start:end]
        if not _all_fit(part, line_pattern):
            fits = re.compile(line_pattern.encode()).fullmatch
            first_line = data.count(b"\n", 0, start) + 1
            for number, text in enumerate(part.split(b"\n"), first_line):
                if not fits(text):
                    return Misfit(line=number, text=text.decode().strip()[:_SHOWN_CHARACTERS])
        start = end
        clock.check(start / len(data))
    return None


def _all_fit(part: bytes, line_pattern: str) -> bool:
    """Say whether every line fits. Arrow's patterns are several times faster than Python's."""
    import pyarrow as pa
    import pyarrow.compute as pc

    # This makes an array of one string, without copying it.
    offsets = np.array([0, len(part)], np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(part)]
    text = pa.Array.from_buffers(pa.large_binary(), 1, buffers)
    matches = pc.match_substring_regex(text, rf"\A(?:{line_pattern}\n)*\z")
    return bool(matches[0].as_py())
