"""The bytes of a file, of standard input, or of what a gzip or zip file holds."""

import gzip
import io
import sys
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from gpubsm._support.clock import Clock
from gpubsm._support.machine import format_bytes, free_memory

STANDARD_INPUT = Path("-")
MOST_BYTES = 1 << 31
_BYTES_PER_BYTE = 6  # Of memory, while a table is read and turned into a matrix.
_CHUNK = 1 << 24


def refuse_beyond_limit(size: float, what: str) -> None:
    limit = min(MOST_BYTES, free_memory() / _BYTES_PER_BYTE) if size > _CHUNK else MOST_BYTES
    if size > limit:
        cause = "the limit" if limit == MOST_BYTES else "the limit with the memory that is free"
        raise ValueError(
            f"{what} {format_bytes(size)}, and {cause} is {format_bytes(limit)}; split it, or save "
            "the matrix as .npy or with scipy.sparse.save_npz"
        )


def read_bytes(path: Path, clock: Clock) -> bytes:
    if path == STANDARD_INPUT:
        return _drained(sys.stdin.buffer, clock, lambda: 0.0, "it holds at least")
    refuse_beyond_limit(size := path.stat().st_size, "it holds")
    with path.open("rb") as file:
        if 0 < size <= 16 * _CHUNK:
            return file.read()
        return _drained(file, clock, lambda: size and file.tell() / size, "it holds at least")


def gunzipped(data: bytes, clock: Clock) -> bytes:
    packed = io.BytesIO(data)
    try:
        with gzip.open(packed) as file:
            return _drained(file, clock, lambda: packed.tell() / len(data), "it unpacks to about")
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"the gzip data is damaged ({error}); get a fresh copy") from None


def members(archive: Any) -> list[zipfile.ZipInfo]:
    """Without folders, and what macOS adds."""
    try:
        with zipfile.ZipFile(archive) as opened:
            found = opened.infolist()
    except zipfile.BadZipFile:
        raise ValueError("the archive is truncated or damaged; save it again") from None
    hidden = ("__MACOSX", ".DS_Store")
    return [m for m in found if not m.is_dir() and not any(word in m.filename for word in hidden)]


def unzipped(archive: Any, member: zipfile.ZipInfo, clock: Clock) -> bytes:
    refuse_beyond_limit(member.file_size, "it unpacks to")
    try:
        with zipfile.ZipFile(archive) as opened, opened.open(member) as file:
            return _drained(
                file, clock, lambda: file.tell() / member.file_size, "it unpacks to about"
            )
    except (zipfile.BadZipFile, RuntimeError, NotImplementedError, zlib.error) as error:
        raise ValueError(f"cannot be unpacked ({error}); unzip it yourself") from None


def _drained(
    file: IO[bytes] | gzip.GzipFile, clock: Clock, done: Callable[[], float], what: str
) -> bytes:
    whole = io.BytesIO()
    while chunk := file.read(_CHUNK):
        whole.write(chunk)
        # The rest may pack worse, so a forecast alone has to be well beyond the limit.
        size, part = whole.tell(), done()
        expected = size / part if part else size
        if size > _CHUNK and (
            expected > 2 * MOST_BYTES or _BYTES_PER_BYTE * size > min(6 * MOST_BYTES, free_memory())
        ):
            refuse_beyond_limit(expected, what)
        clock.check(part)
    return whole.getvalue()
