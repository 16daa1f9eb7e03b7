"""Numbers as people write them: 1234.5, 1,234.5, 1.234,5 and 1 234,5."""

import re
from typing import Any


def _pattern(decimal: str, separator: str) -> re.Pattern[str]:
    point, mark = re.escape(decimal), re.escape(separator)
    groups = rf"[1-9]\d{{0,2}}(?:[{mark} \xa0\u202f\u2009'\u2019]\d{{3}})+"
    indian = rf"[1-9]\d?(?:{mark}\d\d)+{mark}\d{{3}}"
    return re.compile(
        rf"[-+\u2212]?(?:(?:\d+|{groups}|{indian})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?",
        re.ASCII,
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TRUTH = {"true": 1.0, "false": 0.0}


def parse(cell: Any, decimal: str) -> float | None:
    """The cell's value if `decimal` is the decimal mark, or None if it is no number then."""
    if not isinstance(cell, str):
        return None if cell != cell else float(cell)
    if not _PATTERNS[decimal].fullmatch(cell):
        return _TRUTH.get(cell.lower())
    digits = re.sub(rf"[^-+\deE{decimal}]", "", cell.replace("\u2212", "-"))
    return float(digits.replace(",", "."))


def is_numeric(cell: Any) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_ambiguous(cell: Any) -> bool:
    """Such as 1.234 or 1,234."""
    as_point, as_comma = parse(cell, "."), parse(cell, ",")
    return as_point is not None and as_comma is not None and as_point != as_comma
