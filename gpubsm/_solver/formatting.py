"""Numbers and tables as text, for summaries, and labels for JSON."""

import math
from typing import Any

import numpy as np

# From here up a number gets two decimals, as six significant digits would soon need an exponent.
_FIXED_POINT_FROM = 1e4

# From here up a float no longer holds every digit, so it is written with an exponent.
_EXPONENT_FROM = 1e15

# An excess below this part, 0.1%, gets a second decimal.
_SMALL_EXCESS = 1e-3

# The columns of a table that hold words.
_LEFT_ALIGNED = ("name", "status")


def number(value: float) -> str:
    """Return a number as text for a table. NaN is an empty cell."""
    if math.isnan(value):
        return ""
    if value == round(value, 0) and abs(value) < _EXPONENT_FROM:
        return f"{value:.0f}"
    if _FIXED_POINT_FROM <= abs(value) < _EXPONENT_FROM:
        return f"{value:.2f}"
    return f"{value:.6g}"


def grouped(value: float) -> str:
    """Return a number as text for prose, with thousands separators."""
    if _FIXED_POINT_FROM <= value < _EXPONENT_FROM:
        return f"{value:,.2f}".removesuffix(".00")
    return f"{value:,.6g}"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 site" or "2,500 sites"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def percent(ratio: float) -> str:
    """Return a ratio of up to 1 as a percentage. It is rounded down, as it follows "at least"."""
    thousandths = math.floor(min(ratio, 1.0) * 1000)
    return f"{thousandths / 10:.1f}%"


def percent_rounded_up(part: float) -> str:
    """Return a part of any size as a percentage. It is rounded up, as it follows "at most"."""
    if not part < _EXPONENT_FROM:
        return "unknown"
    decimals = 1 if part >= _SMALL_EXCESS else 2
    percentage = math.ceil(part * 10 ** (decimals + 2)) / 10**decimals
    return f"{percentage:,.{decimals}f}%"


def for_json(label: Any) -> Any:
    """Return a label as JSON can hold it: a string, a finite number, or a list of such."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, tuple):
        return [for_json(part) for part in label]
    if isinstance(label, str | int) or (isinstance(label, float) and math.isfinite(label)):
        return label
    return str(label)


def text_table(columns: dict[str, Any]) -> str:
    """Lay out columns under their titles. Names and words align left, and numbers right."""
    padded_columns = []
    for title, values in columns.items():
        cells = [title.replace("_", " ")]
        cells += [value if isinstance(value, str) else number(value) for value in values]
        width = max(len(cell) for cell in cells)
        pad = str.ljust if title in _LEFT_ALIGNED else str.rjust
        padded_columns.append([pad(cell, width) for cell in cells])
    rows = zip(*padded_columns, strict=True)
    return "\n".join("  ".join(row).rstrip() for row in rows)
