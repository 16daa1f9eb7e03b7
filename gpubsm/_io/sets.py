"""Text with one set a line, which a name may lead."""

import csv
import re
from collections import Counter
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from gpubsm._io.headers import has_content
from gpubsm._io.instances import Instance
from gpubsm._io.request import Request
from gpubsm._io.table import as_text
from gpubsm._matrices.ingest import pattern_of_pairs
from gpubsm._support.clock import Clock

# The rules for where a set's name ends, as --set-names takes them.
SET_NAMES = ("first-colon", "last-colon", "tab", "none")

_SAMPLE_LINES = 1000  # So many lines decide the separator.
_LINES_PER_CLOCK_CHECK = 4096  # These are split in a fraction of a second.
_TABLE_SHARE = 0.9  # If this share of the lines is equally long, they are a damaged table.

# A colon inside a word, as in t.py::test or id:7, does not end a name.
_CLOSING_COLON = re.compile(r":(?<!::)(?=\s|$)")
_BRACKET_OR_COLON = re.compile(rf"[][(){{}}]|{_CLOSING_COLON.pattern}")
_WHOLE_NUMBERS = re.compile(r"[\d\s,;]*")
_ANY_SEPARATOR = re.compile(r"[\s,;]")
_EMPTY_CELL = re.compile(r"[,;\t][ ]*([,;\t]|$)", re.MULTILINE)
# A cell such as `error: disk`, but not `2]: 7`, which ends a name that was cut at a comma.
_MEMBER_WITH_COLON = re.compile(r"[^])}]+:\s.+")


class _Line(NamedTuple):
    """A line, split into the set's name and the text that lists its members."""

    name: str | None
    members: str


def read_sets(data: bytes, request: Request) -> Instance:
    """Read one set a line, with members separated by tabs, semicolons, commas or else spaces."""
    all_texts = data.decode().split("\n")
    numbers = [number for number, text in enumerate(all_texts, 1) if has_content(text)]
    texts = [all_texts[number - 1] for number in numbers]
    rule = request.set_names or _naming_rule(texts, numbers)
    lines = _split_names(texts, rule)
    incidence, member_names = _incidence(lines, request.clock)

    kind = "one set a line"
    names = None
    if any(line.name is not None for line in lines):
        kind += ", after its name"
        names = [_set_name(line, number) for line, number in zip(lines, numbers, strict=True)]
    return Instance(kind=kind, incidence=incidence, costs=None, names=(names, member_names))


def looks_like_sets(top: str) -> bool:
    """Say whether lines list distinct whole numbers, in lengths too varied for a damaged table."""
    if _EMPTY_CELL.search(top):
        return False
    rows = [re.findall(r"[^\s,;]+", line) for line in top.split("\n") if has_content(line)]
    if not all("".join(row).isdecimal() and len(set(row)) == len(row) for row in rows):
        return False
    n_equally_long = max(Counter(map(len, rows)).values(), default=0)
    return n_equally_long < min(len(rows) - 1, _TABLE_SHARE * len(rows))


def _incidence(lines: list[_Line], clock: Clock) -> tuple[Any, list[str]]:
    """Return the matrix of sets by members, and the members in the order of first appearance."""
    separator = _separator([line.members for line in lines])
    column_of: dict[str, int] = {}
    lengths = []
    columns = []
    for index, line in enumerate(lines):
        members = _members(line.members, separator)
        lengths.append(len(members))
        columns += [column_of.setdefault(name, len(column_of)) for name in members]
        if index % _LINES_PER_CLOCK_CHECK == 0:
            clock.check(index / len(lines))
    rows = np.repeat(np.arange(len(lines)), lengths)
    return pattern_of_pairs(rows, columns, (len(lines), len(column_of))), list(column_of)


def _set_name(line: _Line, number: int) -> str:
    """Return the set's name. One that has none, among others that do, is named for its line."""
    name = as_text((line.name or "").strip())
    return name or f"line {number}"


def _naming_rule(texts: list[str], numbers: list[int]) -> str:
    """Return the one of SET_NAMES that the lines follow, or ask where two could apply."""
    if not texts:
        return "none"
    colons = [_closing_colons(text) for text in texts]
    if not any(colons):
        return _rule_without_closing_colons(texts, numbers[0])

    if not all(colons):
        if _colons_are_in_members(texts):
            return "none"
        named = next(number for number, found in zip(numbers, colons, strict=True) if found)
        unnamed = numbers[colons.index([])]
        raise ValueError(
            f"line {named} starts with a name and a colon, but line {unnamed} does not. Pass "
            "--set-names first-colon if only some sets have names, or --set-names none if the "
            "colons belong to members"
        )

    doubtful = [number for number, found in zip(numbers, colons, strict=True) if len(found) > 1]
    if doubtful:
        lines = _split_names(texts, "first-colon")
        distinct = len({line.name for line in lines}) == len(lines)
        if not (distinct and _colons_are_in_members([line.members for line in lines])):
            raise ValueError(
                f"line {doubtful[0]} has several colons that could end its name. Pass "
                "--set-names last-colon if names hold colons, or --set-names first-colon if "
                "members do"
            )
    return "first-colon"


def _rule_without_closing_colons(texts: list[str], first_number: int) -> str:
    """Recognize names that end at a tab, or at a colon with no space after it."""
    for rule in ("tab", "last-colon"):
        lines = _split_names(texts, rule)
        names = [line.name for line in lines if line.name is not None]
        if len(set(names)) < len(lines):
            continue  # Some lines would lack a name, or share one.
        members = [line.members.strip() for line in lines]
        if not any(map(_ANY_SEPARATOR.search, members)):
            continue  # No set would have two members.

        if rule == "tab":
            # Names show where the tab after them is the only one, or where only they are words.
            apart = not any("\t" in text for text in members)
            worded = not any(map(_WHOLE_NUMBERS.fullmatch, names))
        else:
            # Members such as a.py:12 have colons all along the line.
            spaced = any(re.search(r"\s", name) for name in names)
            apart = not spaced and _names_lack_separator(names, members)
            worded = False
        if (apart or worded) and all(map(_WHOLE_NUMBERS.fullmatch, members)):
            return rule
        if apart:
            raise ValueError(
                f"line {first_number} starts with {names[0]!r}, which could be a name or a "
                f"member. Pass --set-names {rule} for a name, or --set-names none"
            )
    return "none"


def _names_lack_separator(names: list[str], members: list[str]) -> bool:
    """Say whether the names are free of the mark that separates the members."""
    separator = _separator(members)
    return separator is None or not any(separator in name for name in names)


def _colons_are_in_members(texts: list[str]) -> bool:
    """Say whether cells such as `error: disk` recur, or fill a line, as no name's end would."""
    separator = _separator(texts)
    if separator is None:
        return False
    seen: set[str] = set()
    for text in texts:
        cells = set(_members(text, separator))
        with_colon = {cell for cell in cells if _MEMBER_WITH_COLON.fullmatch(cell)}
        if with_colon & seen or (len(cells) > 1 and with_colon == cells):
            return True
        seen |= with_colon
    return False


def _closing_colons(text: str) -> list[int]:
    """Return the positions of the colons that could end a name."""
    colons = [found.start() for found in _CLOSING_COLON.finditer(text)]
    if len(colons) < 2:
        return colons
    # Among several, those inside brackets belong to the name.
    outside = []
    depth = 0
    for found in _BRACKET_OR_COLON.finditer(text, 0, colons[-1] + 1):
        if found[0] in "[({":
            depth += 1
        elif found[0] in "])}":
            depth = max(0, depth - 1)
        elif depth == 0:
            outside.append(found.start())
    # A test's parameters may leave a bracket open, and then brackets tell nothing.
    return outside or colons


def _split_names(texts: list[str], rule: str) -> list[_Line]:
    """Split each line where its name ends, by one of the rules in SET_NAMES."""
    if rule == "none":
        return [_Line(name=None, members=text) for text in texts]
    if rule == "tab":
        ends = [text.find("\t") for text in texts]
    elif rule == "first-colon":
        ends = [min(colons, default=-1) for colons in _possible_name_ends(texts)]
    else:
        ends = [max(colons, default=-1) for colons in _possible_name_ends(texts)]
    return [_split_at(text, end) for text, end in zip(texts, ends, strict=True)]


def _possible_name_ends(texts: list[str]) -> list[list[int]]:
    """Return each line's closing colons, or any colons if the file puts no space after them."""
    colons = [_closing_colons(text) for text in texts]
    for text, found in zip(texts, colons, strict=True):
        # An empty set ends in its colon, so it says nothing of whether the others' are bare.
        if found and text[found[0] + 1 :].strip():
            return colons
    return [
        found or [colon.start() for colon in re.finditer(":", text)]
        for text, found in zip(texts, colons, strict=True)
    ]


def _split_at(text: str, end: int) -> _Line:
    """Split a line at the mark in position `end`, which is -1 if the line has no name."""
    if end < 0:
        return _Line(name=None, members=text)
    return _Line(name=text[:end], members=text[end + 1 :].lstrip())


def _separator(texts: list[str]) -> str | None:
    """Return the mark between members, or None for spaces."""
    sample = list(islice(filter(_ANY_SEPARATOR.search, texts), _SAMPLE_LINES))
    if all(map(_WHOLE_NUMBERS.fullmatch, sample)):
        # A tab after "1 2 3" is padding, whereas one after "rye bread" ends a member.
        sample = [text.strip() for text in sample]
    for mark in "\t;,":
        if any(mark in text for text in sample):
            return mark
    return None


def _members(text: str, separator: str | None) -> list[str]:
    """Split a text into names, of which quoted ones may hold the separator."""
    if separator and '"' in text:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = text.split(separator)
    names = [as_text(cell.strip()) for cell in cells]
    return [name for name in names if name]
