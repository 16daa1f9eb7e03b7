"""Text with one set a line, which a name may lead."""

import csv
import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

import numpy as np

from gpubsm._io.headers import COMMENT
from gpubsm._io.instances import Instance
from gpubsm._io.request import Request
from gpubsm._io.table import as_text
from gpubsm._matrices.ingest import pattern_of_pairs

SET_NAMES = ("first-colon", "last-colon", "tab", "none")

_SAMPLE_LINES = 1000  # These decide the separator.
_LINES_PER_CLOCK_CHECK = 4096
# A colon inside a word, as in t.py::test or id:7, does not end a name.
_CLOSING_COLON = re.compile(r":(?<!::)(?=\s|$)")
_BRACKET_OR_COLON = re.compile(rf"[][(){{}}]|{_CLOSING_COLON.pattern}")
_WHOLE_NUMBERS = re.compile(r"[\d\s,;]*")
_ANY_SEPARATOR = re.compile(r"[\s,;]")


class _Line(NamedTuple):
    name: str | None
    members: str


def read_sets(data: bytes, request: Request) -> Instance:
    """Members are separated by tabs, semicolons or commas, or else by spaces."""
    by_number = {
        number: text
        for number, text in enumerate(data.decode().split("\n"), 1)
        if text.strip() and not COMMENT.match(text)
    }
    texts = list(by_number.values())
    rule = request.set_names or _naming_rule(texts, list(by_number))
    lines = _split_names(texts, rule)
    separator = _separator([line.members for line in lines])

    place: dict[str, int] = {}
    lengths = []
    targets = []
    for index, line in enumerate(lines):
        row = [place.setdefault(name, len(place)) for name in _members(line.members, separator)]
        lengths.append(len(row))
        targets += row
        if index % _LINES_PER_CLOCK_CHECK == 0:
            request.clock.check(index / len(lines))
    items = np.repeat(np.arange(len(lines)), lengths)
    incidence = pattern_of_pairs(items, targets, (len(lines), len(place)))

    kind = "one set a line"
    names = None
    if any(line.name is not None for line in lines):
        kind += ", after its name"
        names = [
            as_text((line.name or "").strip()) or f"line {number}"
            for number, line in zip(by_number, lines, strict=True)
        ]
    return Instance(kind=kind, incidence=incidence, costs=None, names=(names, list(place)))


def looks_like_sets(top: str) -> bool:
    """Lines of distinct whole numbers, in lengths too varied for a table with a damaged row."""
    rows = [
        re.findall(r"[^\s,;]+", line)
        for line in top.split("\n")
        if line.strip() and not COMMENT.match(line)
    ]
    padded = re.search(r"[,;\t][ ]*([,;\t]|$)", top, re.MULTILINE)
    whole = all("".join(row).isdecimal() and len(set(row)) == len(row) for row in rows)
    commonest = max(Counter(map(len, rows)).values(), default=0)
    return whole and not padded and commonest < min(len(rows) - 1, 0.9 * len(rows))


def _naming_rule(texts: list[str], numbers: list[int]) -> str:
    """Return the one of SET_NAMES that the lines follow, or ask where two could apply."""
    colons = [_closing_colons(text) for text in texts]
    if not any(colons):
        return _rule_without_closing_colons(texts, numbers[0]) if texts else "none"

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
            continue
        members = [line.members.strip() for line in lines]
        if not any(map(_ANY_SEPARATOR.search, members)):
            continue

        if rule == "tab":
            # Names show where the tab after them is the only one, or where only they are words.
            apart = not any("\t" in text for text in members)
            worded = not any(map(_WHOLE_NUMBERS.fullmatch, names))
        else:
            # Members such as a.py:12 have colons all along the line.
            apart = not any(re.search(r"\s", name) for name in names) and _one_cell(names, members)
            worded = False
        if (apart or worded) and all(map(_WHOLE_NUMBERS.fullmatch, members)):
            return rule
        if apart:
            raise ValueError(
                f"line {first_number} starts with {names[0]!r}, which could be a name or a "
                f"member. Pass --set-names {rule} for a name, or --set-names none"
            )
    return "none"


def _one_cell(names: list[str], members: list[str]) -> bool:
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
        # A cell such as `2]: 7` is the end of a name that was cut at a comma.
        with_colon = {cell for cell in cells if re.fullmatch(r"[^])}]+:\s.+", cell)}
        if with_colon & seen or (len(cells) > 1 and with_colon == cells):
            return True
        seen |= with_colon
    return False


def _closing_colons(text: str) -> list[int]:
    """Return the positions of the colons that could end a name."""
    colons = [found.start() for found in _CLOSING_COLON.finditer(text)]
    if len(colons) < 2:
        return colons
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
    if rule == "none":
        return [_Line(name=None, members=text) for text in texts]
    if rule == "tab":
        ends = [text.find("\t") for text in texts]
    else:
        colons = [_closing_colons(text) for text in texts]
        # An empty set ends in its colon, so it says nothing of whether the others' are bare.
        spaced = any(
            found and text[found[0] + 1 :].strip()
            for text, found in zip(texts, colons, strict=True)
        )
        if not spaced:
            colons = [
                found or [colon.start() for colon in re.finditer(":", text)]
                for text, found in zip(texts, colons, strict=True)
            ]
        which = 0 if rule == "first-colon" else -1
        ends = [found[which] if found else -1 for found in colons]
    return [_split_at(text, end) for text, end in zip(texts, ends, strict=True)]


def _split_at(text: str, end: int) -> _Line:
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
    if separator and '"' in text:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = text.split(separator)
    return [name for cell in cells if (name := as_text(cell.strip()))]
