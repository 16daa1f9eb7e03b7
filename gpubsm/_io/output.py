"""Write results so that a failure never leaves half a file."""

import csv
import io
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_BYTE_ORDER_MARK = "\ufeff"


def check_destination(path: Path, flag: str, suffixes: tuple[str, ...], inputs: list[Path]) -> None:
    """Refuse a path that cannot take the result, so that this fails before solving, not after."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} {path}: end the name with {' or '.join(suffixes)}")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"{flag} {path}: cannot write there; name a file in a folder that exists")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"{flag} {path}: that is an input file; choose another name")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file takes the place of `path` once it is complete."""
    path = path.resolve()
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def as_json(document: dict[str, Any]) -> str:
    """Return the document as one line of strict JSON."""
    return json.dumps(document, allow_nan=False) + "\n"


def as_csv(columns: dict[str, Any]) -> str:
    """Return the columns, under their titles, as CSV that a spreadsheet opens safely."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(columns)
    for row in zip(*columns.values(), strict=True):
        writer.writerow(map(_escape_formula, row))
    text = buffer.getvalue()
    # Without the mark, Excel takes UTF-8 for the local code page.
    return text if text.isascii() else _BYTE_ORDER_MARK + text


def _escape_formula(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
