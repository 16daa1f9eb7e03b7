"""OR-Library set covering files, in both layouts, and BMCP files."""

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
_CAPTION = re.compile(r"^[^\S\n]*[^\W\d_]+[^\S\n]+[^\W\d_].*$", re.MULTILINE)


@dataclass
class Instance:
    kind: str
    incidence: Any
    costs: Floats | None
    weights: Floats | None = None
    budget: float | None = None
    names: tuple[list[str] | None, list[str] | None] = None, None


class _Malformed(ValueError):
    def __init__(self, message: str, reached: int) -> None:
        super().__init__(message)
        self.reached = reached


class _Numbers:
    """The numbers of a text in which line breaks mean nothing. Errors name the line."""

    def __init__(self, text: str, first_line: int = 1, end: str = "the file") -> None:
        self.text, self.first_line, self.end, self.at = text, first_line, end, 0
        words = text.split()
        try:
            self.values = np.array(words, np.float64)
        except ValueError:
            self.values = np.array([float(word) if is_number(word) else np.nan for word in words])
        for bad in np.flatnonzero(~np.isfinite(self.values) | (self.values < 0))[:1]:
            raise self.error(bad, f"{words[bad][:30]!r} is not a number from 0 up")

    def error(self, index: Any, message: str) -> _Malformed:
        word = next(islice(re.finditer(r"\S+", self.text), index, None), None)
        start = word.start() if word else len(self.text.rstrip())
        line = self.first_line + self.text.count("\n", 0, start)
        return _Malformed(f"line {line}: {message}", int(index))

    def take(self, count: int, what: str) -> Floats:
        if count > len(self.values) - self.at:
            raise self.error(
                len(self.values),
                f"{self.end} ends within {what} ({len(self.values) - self.at} of {count} numbers); "
                "it is truncated, or a size in it is wrong",
            )
        self.at += count
        return self.values[self.at - count : self.at]

    def count(self, what: str) -> int:
        value = float(self.take(1, what)[0])
        if not value.is_integer():
            raise self.error(self.at - 1, f"{what} is {value:g}, not a whole number")
        return int(value)

    def indices(self, owner: str, noun: str, most: int) -> Floats:
        count = self.count(f"the count of {owner}")
        values = self.take(count, f"the {noun}s of {owner}")
        for offset, value in enumerate(values.tolist()):
            if not (1 <= value <= most and value.is_integer()):
                message = f"{owner} lists {noun} {value:.15g}, out of the range 1 to {most}"
                raise self.error(self.at - count + offset, message)
        return values

    def finish(self, last: str) -> None:
        if self.at < len(self.values):
            extra = len(self.values) - self.at
            raise self.error(
                self.at, f"{extra} numbers follow {last}; check the sizes in the header"
            )


def is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def recognize(data: bytes) -> Instance | None:
    """None for a text that is neither kind of file."""
    start = data[:20000].decode(errors="ignore")
    if _BMCP_HEADER.search(start[:2000]):
        return read_bmcp(data.decode())
    top = start.split("\n")[: -1 if len(data) > 20000 else None] or [start]
    lines = [words for line in top if (words := line.split()) and words[0][0] not in "#%"]
    words = [word for line in lines for word in line]
    if len(words) < 2 or not all(word.isdecimal() for word in words[:2]):
        return None
    # A table's lines are all of one width. Anything else gets OR-Library's error messages.
    widths = [len(line) for line in lines]
    if len(lines) == 1 or (widths[0] == 2 and set(widths[1:3]) != {2}):
        try:
            return read_orlib(data.decode())
        except ValueError as error:
            raise ValueError(
                f"{error}. If it is no OR-Library file but one set a line, pass --format sets"
            ) from None
    n_targets, n_items = int(words[0]), int(words[1])
    if len(words) > (n_items + 2) * (n_targets + 2) or not 2 * n_items <= len(data) < 1 << 23:
        return None  # No file with that header is so long, or so short.
    try:  # Line breaks mean nothing, and a long table does not fit the format by chance.
        return read_orlib(data.decode()) if len(words) > 40 or widths[0] == 1 else None
    except ValueError:
        return None


def read_orlib(text: str) -> Instance:
    numbers = _Numbers(text)
    n_targets, n_items = numbers.count("the header"), numbers.count("the header")
    if (
        n_targets > 1000 * len(numbers.values) + 10**6
        or n_items > 10**4 * len(numbers.values) + 10**6
    ):
        raise numbers.error(
            0,
            f"the header claims {n_targets} targets and {n_items} items, "
            "far more than the file holds",
        )
    # In the layout by item, each line is usually a cost, a count and that many targets.
    lines = [words for line in text[:4000].split("\n") if (words := line.split())][1:]
    lines = lines[: max(1, len(lines) - 1)]
    by_item = bool(lines) and all(len(w) > 1 and float(w[1]) == len(w) - 2 for w in lines)
    errors = []
    for layout in (_by_item, _by_target) if by_item else (_by_target, _by_item):
        numbers.at = 2
        try:
            return layout(numbers, n_items, n_targets)
        except _Malformed as error:
            errors.append(error)
    # Unless the file is one long line, its lines tell which layout was meant.
    raise errors[0] if lines else max(errors, key=lambda error: error.reached)


def _by_target(numbers: _Numbers, n_items: int, n_targets: int) -> Instance:
    costs = numbers.take(n_items, "the costs")
    lists = [
        numbers.indices(f"target {target + 1}", "item", n_items) for target in range(n_targets)
    ]
    numbers.finish("the last target")
    return Instance("an OR-Library file, listed by target", _pattern(lists, n_items).T, costs)


def _by_item(numbers: _Numbers, n_items: int, n_targets: int) -> Instance:
    costs, lists = [], []
    for item in range(1, n_items + 1):
        costs.append(numbers.take(1, f"item {item} of {n_items}")[0])
        lists.append(numbers.indices(f"item {item}", "target", n_targets))
    numbers.finish("the last item")
    return Instance(
        "an OR-Library file, listed by item", _pattern(lists, n_targets), np.array(costs)
    )


def _pattern(lists: list[Floats], width: int) -> Any:
    rows = np.repeat(np.arange(len(lists)), [len(entries) for entries in lists])
    columns = np.concatenate([np.empty(0), *lists]).astype(np.int64) - 1
    return pattern_of_pairs(rows, columns, (len(lists), width))


def read_bmcp(text: str) -> Instance:
    header = _BMCP_HEADER.search(text)
    if header is None or not is_number(header[3]):
        raise ValueError('a BMCP file starts with "m=ITEMS n=TARGETS knapsack size=BUDGET"')
    n_items, n_targets = int(header[1]), int(header[2])
    sizes = {"the costs": n_items, "the weights": n_targets, "the matrix": n_items * n_targets}
    captions = list(_CAPTION.finditer(text, header.end()))
    parts = []
    for index, (what, size) in enumerate(sizes.items()):
        if index >= len(captions):
            line = text.rstrip().count("\n") + 1
            raise ValueError(f"line {line}: the file ends before {what}; it is truncated")
        last = index == 2 or index + 1 == len(captions)
        start, stop = captions[index].end(), len(text) if last else captions[index + 1].start()
        line = text.count("\n", 0, start) + 1
        numbers = _Numbers(text[start:stop], line, "the file" if last else "the section")
        parts.append(numbers.take(size, what))
        numbers.finish(what)
    for bad in np.flatnonzero((parts[2] != 0) & (parts[2] != 1))[:1]:
        raise numbers.error(bad, f"the matrix holds {parts[2][bad]:g}; it takes only 0 and 1")
    return Instance(
        "a BMCP file", parts[2].reshape(n_items, n_targets), parts[0], parts[1], float(header[3])
    )
