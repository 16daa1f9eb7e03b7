"""The bytes of a file, of standard input, or of what a gzip or zip file holds."""

import gzip
import io
import sys
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO

from gpubsm._support.clock import Clock
from gpubsm._support.machine import format_bytes, free_memory

Source = Path | io.BytesIO  # A file on disk, or one that has been read or unpacked into memory.

STANDARD_INPUT = Path("-")
MOST_BYTES = 1 << 31  # Anything larger belongs in a format that need not be parsed.
_MEMORY_PER_BYTE = 6  # So many bytes are needed while a table is read and turned into a matrix.
_CHUNK = 1 << 24  # The clock and the limits are checked after each chunk of this many bytes.
_READ_AT_ONCE = 16 * _CHUNK  # Up to this size, one read is too short to need the clock.
_FORECAST_MARGIN = 2  # The rest may pack worse, so a forecast must be well beyond the limit.
_MACOS_EXTRAS = ("__MACOSX", ".DS_Store")


def refuse_beyond_limit(size: float, what: str) -> None:
    """Raise an error if so many bytes are too many to read. The message starts with `what`."""
    limit: float = MOST_BYTES
    if size > _CHUNK:
        limit = min(limit, free_memory() / _MEMORY_PER_BYTE)
    if size > limit:
        cause = "the limit" if limit == MOST_BYTES else "the limit with the memory that is free"
        raise ValueError(
            f"{what} {format_bytes(size)}, and {cause} is {format_bytes(limit)}; split it, or save "
            "the matrix as .npy or with scipy.sparse.save_npz"
        )


def read_bytes(path: Path, clock: Clock) -> bytes:
    """Return all the bytes of a file, of a pipe or of standard input."""
    if path == STANDARD_INPUT:
        return _read_in_chunks(sys.stdin.buffer, clock, lambda: 0.0, "it holds at least")
    size = path.stat().st_size
    refuse_beyond_limit(size, "it holds")
    with path.open("rb") as file:
        if size == 0:  # A pipe has no size.
            return _read_in_chunks(file, clock, lambda: 0.0, "it holds at least")
        if size <= _READ_AT_ONCE:
            return file.read()
        return _read_in_chunks(file, clock, lambda: file.tell() / size, "it holds at least")


def gunzipped(data: bytes, clock: Clock) -> bytes:
    """Return what gzip data unpacks to."""
    packed = io.BytesIO(data)
    try:
        with gzip.open(packed) as file:
            return _read_in_chunks(
                file, clock, lambda: packed.tell() / len(data), "it unpacks to about"
            )
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"the gzip data is damaged ({error}); get a fresh copy") from None


def members(archive: Source) -> list[zipfile.ZipInfo]:
    """Return the files in a zip archive, leaving out folders and what macOS adds."""
    try:
        with zipfile.ZipFile(archive) as opened:
            entries = opened.infolist()
    except zipfile.BadZipFile:
        raise ValueError("the archive is truncated or damaged; save it again") from None
    return [
        entry
        for entry in entries
        if not entry.is_dir() and not any(extra in entry.filename for extra in _MACOS_EXTRAS)
    ]


def unzipped(archive: Source, member: zipfile.ZipInfo, clock: Clock) -> bytes:
    """Return the bytes of one file in a zip archive."""
    refuse_beyond_limit(member.file_size, "it unpacks to")
    try:
        with zipfile.ZipFile(archive) as opened, opened.open(member) as file:
            return _read_in_chunks(
                file, clock, lambda: file.tell() / member.file_size, "it unpacks to about"
            )
    except (zipfile.BadZipFile, RuntimeError, NotImplementedError, zlib.error) as error:
        raise ValueError(f"cannot be unpacked ({error}); unzip it yourself") from None


def _read_in_chunks(
    file: IO[bytes] | gzip.GzipFile, clock: Clock, progress: Callable[[], float], what: str
) -> bytes:
    """Read to the end, but stop as soon as the whole is clearly too large.

    `progress` returns the share that has been read, or 0 if that is unknown.
    """
    whole = io.BytesIO()
    while chunk := file.read(_CHUNK):
        whole.write(chunk)
        size = whole.tell()
        share = progress()
        forecast = size / share if share else size
        if size > _CHUNK and _is_too_large(size, forecast):
            refuse_beyond_limit(forecast, what)
        clock.check(share)
    return whole.getvalue()


def _is_too_large(size_so_far: int, forecast: float) -> bool:
    return (
        forecast > _FORECAST_MARGIN * MOST_BYTES
        or size_so_far > MOST_BYTES
        or _MEMORY_PER_BYTE * size_so_far > free_memory()
    )
