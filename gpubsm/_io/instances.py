"""Benchmark files: OR-Library's set covering, and budgeted maximum coverage (BMCP).

An OR-Library file starts with its numbers of targets and of items. It then has one of two forms:

    by target   all the costs, and then for each target a count and that many items
    by item     for each item a cost, a count and that many targets

A BMCP file has a header, and then the costs, the weights and a 0/1 matrix, each under a caption.
"""

import re
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from gpubsm._matrices.ingest import pattern_of_pairs
from gpubsm._support.types import Floats

_BMCP_HEADER = re.compile(
    r"^\s*m\s*=\s*(\d+)\s+n\s*=\s*(\d+)\s+knapsack\s+size\s*=\s*(\S+)", re.IGNORECASE | re.MULTILINE
)
# A caption is a line that starts with two words.
_CAPTION = re.compile(r"^[^\S\n]*[^\W\d_]+[^\S\n]+[^\W\d_].*$", re.MULTILINE)

_SAMPLE_BYTES = 20_000  # So much of a text shows whether it could be an OR-Library file.
_BMCP_HEADER_CHARACTERS = 2000  # A BMCP header comes at the top, after a few lines at most.
_FORM_SAMPLE_CHARACTERS = 4000  # So much of an OR-Library file shows which form it has.
_LONGEST_TRIED_BYTES = 1 << 23  # Parsing a longer text just to try it would slow down tables.
_WORDS_BEYOND_CHANCE = 40  # A table with more numbers does not fit the format by chance.
_SHOWN_CHARACTERS = 30  # A message quotes only so much of a word.

# Items and targets that are never listed take memory too, so a header must not claim very many.
_SPARE_COUNT = 10**6  # Any file may claim so many of each,
_TARGETS_PER_NUMBER = 1000  # and so many more targets for each number in it,
_ITEMS_PER_NUMBER = 10**4  # and so many more items.


@dataclass
class Instance:
    """A coverage problem from a format that leaves no doubt about its layout."""

    kind: str  # It completes "Read FILE as ...".
    incidence: Any  # A matrix of items by targets.
    costs: Floats | None
    weights: Floats | None = None
    budget: float | None = None
    names: tuple[list[str] | None, list[str] | None] = None, None  # The items' and the targets'.


class _Malformed(ValueError):
    """A fault in a file, with the count of numbers that were read before it."""

    def __init__(self, message: str, reached: int) -> None:
        super().__init__(message)
        self.reached = reached


class _Numbers:
    """A cursor over the numbers of a text in which line breaks mean nothing.

    Errors name the line, counting from `first_line`, and call the text `name`.
    """

    def __init__(self, text: str, first_line: int = 1, name: str = "the file") -> None:
        self.text = text
        self.first_line = first_line
        self.name = name
        self.position = 0
        words = text.split()
        try:
            self.values = np.array(words, np.float64)
        except ValueError:
            self.values = np.array([float(word) if _is_number(word) else np.nan for word in words])
        wrong = np.flatnonzero(~np.isfinite(self.values) | (self.values < 0))
        if len(wrong):
            word = words[wrong[0]][:_SHOWN_CHARACTERS]
            raise self.error(int(wrong[0]), f"{word!r} is not a number from 0 up")

    @property
    def n_left(self) -> int:
        return len(self.values) - self.position

    def error(self, index: int, message: str) -> _Malformed:
        """Return an error that names the line of the number at `index`, or the last line."""
        word = next(islice(re.finditer(r"\S+", self.text), index, None), None)
        start = word.start() if word else len(self.text.rstrip())
        line = self.first_line + self.text.count("\n", 0, start)
        return _Malformed(f"line {line}: {message}", reached=index)

    def take(self, count: int, what: str) -> Floats:
        """Read the next `count` numbers. An error calls them `what`."""
        if count > self.n_left:
            raise self.error(
                len(self.values),
                f"{self.name} ends within {what} ({self.n_left} of {count} numbers); "
                "it is truncated, or a size in it is wrong",
            )
        start = self.position
        self.position += count
        return self.values[start : self.position]

    def take_count(self, what: str) -> int:
        """Read one whole number."""
        value = float(self.take(1, what)[0])
        if not value.is_integer():
            raise self.error(self.position - 1, f"{what} is {value:g}, not a whole number")
        return int(value)

    def take_indices(self, owner: str, noun: str, most: int) -> Floats:
        """Read a count, and then that many indices from 1 to `most`."""
        count = self.take_count(f"the count of {owner}")
        start = self.position
        values = self.take(count, f"the {noun}s of {owner}")
        for index, value in enumerate(values.tolist(), start):
            if not (1 <= value <= most and value.is_integer()):
                message = f"{owner} lists {noun} {value:.15g}, out of the range 1 to {most}"
                raise self.error(index, message)
        return values

    def finish(self, last: str) -> None:
        """Refuse any numbers that are left over. `last` says what should have ended the text."""
        if self.n_left:
            message = f"{self.n_left} numbers follow {last}; check the sizes in the header"
            raise self.error(self.position, message)


def recognize(data: bytes) -> Instance | None:
    """Read an OR-Library or BMCP file, or return None for a text that is neither."""
    sample = data[:_SAMPLE_BYTES].decode(errors="ignore")
    if _BMCP_HEADER.search(sample[:_BMCP_HEADER_CHARACTERS]):
        return read_bmcp(data.decode())

    lines = sample.split("\n")
    if len(data) > _SAMPLE_BYTES and len(lines) > 1:
        lines.pop()  # The sample cuts it short.
    rows = [row for row in _words_by_line(lines) if not row[0].startswith(("#", "%"))]
    words = [word for row in rows for word in row]
    if len(words) < 2 or not (words[0].isdecimal() and words[1].isdecimal()):
        return None

    # A table's lines are all of one width. Anything else gets OR-Library's error messages.
    widths = [len(row) for row in rows]
    if len(rows) == 1 or (widths[0] == 2 and set(widths[1:3]) != {2}):
        try:
            return read_orlib(data.decode())
        except ValueError as error:
            raise ValueError(
                f"{error}. If it is no OR-Library file but one set a line, pass --format sets"
            ) from None

    # It looks like a table, but line breaks mean nothing in the format, so it may still fit.
    n_targets = int(words[0])
    n_items = int(words[1])
    if len(words) > (n_items + 2) * (n_targets + 2) or len(data) < 2 * n_items:
        return None  # No file with that header is so long, or so short.
    if len(data) >= _LONGEST_TRIED_BYTES:
        return None
    if len(words) <= _WORDS_BEYOND_CHANCE and widths[0] != 1:
        return None
    try:
        return read_orlib(data.decode())
    except ValueError:
        return None


def read_orlib(text: str) -> Instance:
    """Read an OR-Library set covering file in whichever of its two forms fits."""
    numbers = _Numbers(text)
    n_targets = numbers.take_count("the header")
    n_items = numbers.take_count("the header")
    most_targets = _SPARE_COUNT + _TARGETS_PER_NUMBER * len(numbers.values)
    most_items = _SPARE_COUNT + _ITEMS_PER_NUMBER * len(numbers.values)
    if n_targets > most_targets or n_items > most_items:
        raise numbers.error(
            0,
            f"the header claims {n_targets} targets and {n_items} items, "
            "far more than the file holds",
        )

    rows = _words_by_line(text[:_FORM_SAMPLE_CHARACTERS].split("\n"))[1:]
    if len(rows) > 1:
        rows.pop()  # The sample may cut it short.
    readers = [_read_by_target, _read_by_item]
    if rows and all(map(_is_item_line, rows)):
        readers.reverse()

    errors = []
    after_header = numbers.position
    for read in readers:
        numbers.position = after_header
        try:
            return read(numbers, n_items, n_targets)
        except _Malformed as error:
            errors.append(error)
    # Unless the file is one long line, its lines tell which form was meant.
    if rows:
        raise errors[0]
    raise max(errors, key=lambda error: error.reached)


def read_bmcp(text: str) -> Instance:
    """Read a BMCP file, which states its own budget."""
    header = _BMCP_HEADER.search(text)
    if header is None or not _is_number(header[3]):
        raise ValueError('a BMCP file starts with "m=ITEMS n=TARGETS knapsack size=BUDGET"')
    n_items = int(header[1])
    n_targets = int(header[2])
    # The matrix is the third section, and runs to the end of the file.
    captions = list(_CAPTION.finditer(text, header.end()))[:3]

    def read_section(index: int, what: str, size: int) -> _Numbers:
        if index >= len(captions):
            line = text.rstrip().count("\n") + 1
            raise ValueError(f"line {line}: the file ends before {what}; it is truncated")
        start = captions[index].end()
        line = text.count("\n", 0, start) + 1
        if index + 1 < len(captions):
            section = _Numbers(text[start : captions[index + 1].start()], line, "the section")
        else:
            section = _Numbers(text[start:], line, "the file")
        section.take(size, what)
        section.finish(what)
        return section

    costs = read_section(0, "the costs", n_items)
    weights = read_section(1, "the weights", n_targets)
    matrix = read_section(2, "the matrix", n_items * n_targets)
    wrong = np.flatnonzero((matrix.values != 0) & (matrix.values != 1))
    if len(wrong):
        value = matrix.values[wrong[0]]
        raise matrix.error(int(wrong[0]), f"the matrix holds {value:g}; it takes only 0 and 1")
    return Instance(
        kind="a BMCP file",
        incidence=matrix.values.reshape(n_items, n_targets),
        costs=costs.values,
        weights=weights.values,
        budget=float(header[3]),
    )


def _is_item_line(words: list[str]) -> bool:
    """Say whether a line is a cost, a count and that many targets, as is usual by item."""
    return len(words) > 1 and float(words[1]) == len(words) - 2


def _read_by_target(numbers: _Numbers, n_items: int, n_targets: int) -> Instance:
    costs = numbers.take(n_items, "the costs")
    items_of_targets = []
    for target in range(1, n_targets + 1):
        items_of_targets.append(numbers.take_indices(f"target {target}", "item", n_items))
    numbers.finish("the last target")
    return Instance(
        kind="an OR-Library file, listed by target",
        incidence=_pattern(items_of_targets, n_items).T,
        costs=costs,
    )


def _read_by_item(numbers: _Numbers, n_items: int, n_targets: int) -> Instance:
    costs = []
    targets_of_items = []
    for item in range(1, n_items + 1):
        costs.append(numbers.take(1, f"item {item} of {n_items}")[0])
        targets_of_items.append(numbers.take_indices(f"item {item}", "target", n_targets))
    numbers.finish("the last item")
    return Instance(
        kind="an OR-Library file, listed by item",
        incidence=_pattern(targets_of_items, n_targets),
        costs=np.array(costs),
    )


def _pattern(lists: list[Floats], width: int) -> Any:
    """Return a sparse matrix with a row for each list, whose entries count columns from 1."""
    rows = np.repeat(np.arange(len(lists)), [len(entries) for entries in lists])
    entries = np.concatenate(lists) if lists else np.empty(0)
    columns = entries.astype(np.int64) - 1
    return pattern_of_pairs(rows, columns, (len(lists), width))


def _words_by_line(lines: list[str]) -> list[list[str]]:
    """Split each line that is not blank into its words."""
    return [line.split() for line in lines if line.strip()]


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
