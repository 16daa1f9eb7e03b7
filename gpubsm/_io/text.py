"""The one place where bytes become text."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

# UTF-32's marks come first, because one of them starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, encoding: str | None) -> tuple[str, list[str]]:
    """The text with plain line ends, and notes on anything assumed."""
    data, notes = path.read_bytes(), []
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"the gzip data is damaged ({error}); get a fresh copy") from None
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if encoding is None:
        even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
        if max(even, odd) > len(data[:400]) / 4:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown; try utf-8 or cp1252") from None
    except UnicodeDecodeError as error:
        if encoding is not None or not _could_be_western(data):
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"line {line} is not {encoding or 'UTF-8'} text; if this is a text file, name its "
                "encoding with --encoding"
            ) from None
        text = data.decode("cp1252")
        notes.append("not UTF-8, so Windows-1252 is assumed (--encoding changes it)")
    if "\0" in text:
        raise ValueError("this is not a text file; save it as CSV, xlsx, Parquet or .npy")
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    if not text.strip():
        raise ValueError("the file is empty")
    return text, notes


def _could_be_western(data: bytes) -> bool:
    """Windows-1252 lacks five bytes, rarely has three accents in a row, and is not partly UTF-8."""
    foreign = rb"[\x00\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}|[\xc2\xc3][\xa1-\xbf]"
    return not re.search(foreign, data)
