"""The one place where bytes become text."""

import codecs
import re

# UTF-32's marks come first, because one of them starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_BYTES = 400  # A few lines show UTF-16 that lacks its mark.
_UTF16_ZERO_SHARE = 0.25  # Half the bytes of Latin text in UTF-16 are zero. Half of that is enough.
_DOS_END_OF_FILE = b"\x1a"
_NOT_WINDOWS_1252 = re.compile(
    rb"[\x00\x81\x8d\x8f\x90\x9d]"  # Zero, and the five bytes that it lacks.
    rb"|[\x80-\xff]{3}"  # Three accents in a row, which are rare.
    rb"|[\xc2\xc3][\xa1-\xbf]"  # An accent in UTF-8.
)


def as_utf8(data: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """Return the text in UTF-8 with plain line ends, and notes on anything assumed."""
    data, notes = _recoded(data, _encoding_of(data, encoding))
    if b"\0" in data:
        raise ValueError("this is not a text file; save it as CSV, xlsx, Parquet or .npy")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(_DOS_END_OF_FILE)
    if not data or data.isspace():
        raise ValueError("the file is empty")
    return data, notes


def _encoding_of(data: bytes, stated: str | None) -> str | None:
    """Return the encoding that a byte order mark, the user or the zero bytes give, if any does."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    if stated is not None:
        return stated
    sample = data[:_SAMPLE_BYTES]
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if max(even_zeros, odd_zeros) > _UTF16_ZERO_SHARE * len(sample):
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def _recoded(data: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """Return the text in UTF-8, and notes. With no encoding, try UTF-8 and then Windows-1252."""
    if encoding is None and data.isascii():
        return data, []
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown; try utf-8 or cp1252") from None
    except UnicodeDecodeError as error:
        if encoding is None and not _NOT_WINDOWS_1252.search(data):
            note = "not UTF-8, so Windows-1252 is assumed (--encoding changes it)"
            return data.decode("cp1252").encode(), [note]
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not {encoding or 'UTF-8'} text; if this is a text file, name its "
            "encoding with --encoding"
        ) from None
    return text.lstrip("\ufeff").encode(), []


def next_line_start(data: bytes, position: int) -> int:
    """Return where the line that holds this position has ended, or else the length of the text."""
    line_end = data.find(b"\n", position)
    return len(data) if line_end < 0 else line_end + 1
