"""Numbers as people write them: 1234.5, 1,234.5, 1.234,5 and 1 234,5."""

import re
from typing import Any

_MINUS_SIGN = "\u2212"  # Typeset text has this in place of a hyphen.
# Spaces and apostrophes separate thousands, whatever the decimal mark is.
_OTHER_SEPARATORS = " \xa0\u202f\u2009'\u2019"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number with these marks for its decimals and its thousands."""
    point = re.escape(decimal)
    mark = re.escape(thousands)
    in_threes = rf"[1-9]\d{{0,2}}(?:[{mark}{_OTHER_SEPARATORS}]\d{{3}})+"  # 1,234,567
    indian = rf"[1-9]\d?(?:{mark}\d\d)+{mark}\d{{3}}"  # 12,34,567
    whole_part = rf"(?:\d+|{in_threes}|{indian})"
    mantissa = rf"(?:{whole_part}(?:{point}\d*)?|{point}\d+)"
    exponent = r"(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+{_MINUS_SIGN}]?{mantissa}{exponent}", re.ASCII)


_PATTERNS = {".": _pattern(decimal=".", thousands=","), ",": _pattern(decimal=",", thousands=".")}
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}


def parse(cell: Any, decimal: str) -> float | None:
    """Return the cell's value if `decimal` is the decimal mark, or None if it is no number then."""
    if not isinstance(cell, str):
        is_nan = cell != cell
        return None if is_nan else float(cell)
    if not _PATTERNS[decimal].fullmatch(cell):
        return _TRUTH_VALUES.get(cell.lower())
    ungrouped = re.sub(rf"[^-+\deE{decimal}]", "", cell.replace(_MINUS_SIGN, "-"))
    return float(ungrouped.replace(",", "."))


def is_numeric(cell: Any) -> bool:
    """Say whether the cell is a number with either decimal mark."""
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_ambiguous(cell: Any) -> bool:
    """Say whether the cell's value depends on the decimal mark, as that of 1.234 does."""
    as_point = parse(cell, ".")
    as_comma = parse(cell, ",")
    return as_point is not None and as_comma is not None and as_point != as_comma


def has_leading_zero(cell: str) -> bool:
    """Say whether the cell starts as 007 does, which marks a code and not an amount."""
    return re.match(r"0\d", cell) is not None


def is_numbering(cells: list[str]) -> bool:
    """Say whether the cells count 0, 1, 2, ... or 1, 2, 3, ..."""
    counted = [str(number) for number in range(len(cells) + 1)]
    return cells in (counted[:-1], counted[1:])
