"""The one place where bytes become text."""

import codecs
import re

# UTF-32's marks come first, because one of them starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def as_utf8(data: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """With plain line ends, and notes on anything assumed."""
    notes = []
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if encoding is None:
        even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
        if max(even, odd) > len(data[:400]) / 4:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        if encoding is not None or not data.isascii():
            data = data.decode(encoding or "utf-8").lstrip("\ufeff").encode()
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown; try utf-8 or cp1252") from None
    except UnicodeDecodeError as error:
        if encoding is not None or not _could_be_western(data):
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"line {line} is not {encoding or 'UTF-8'} text; if this is a text file, name its "
                "encoding with --encoding"
            ) from None
        data = data.decode("cp1252").encode()
        notes.append("not UTF-8, so Windows-1252 is assumed (--encoding changes it)")
    if b"\0" in data:
        raise ValueError("this is not a text file; save it as CSV, xlsx, Parquet or .npy")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not (data := data.rstrip(b"\x1a")) or data.isspace():
        raise ValueError("the file is empty")
    return data, notes


def _could_be_western(data: bytes) -> bool:
    """Windows-1252 lacks five bytes, rarely has three accents in a row, and is not partly UTF-8."""
    foreign = rb"[\x00\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}|[\xc2\xc3][\xa1-\xbf]"
    return not re.search(foreign, data)
