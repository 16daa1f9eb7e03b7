"""Matrix Market. SciPy stops at a character that it does not expect, so lines are checked first."""

import io
import re
from typing import Any, NamedTuple

from gpubsm._io.arrays import refuse_absurd
from gpubsm._io.grammar import GAP, REAL, WHOLE, first_misfit
from gpubsm._io.request import Request
from gpubsm._matrices.ingest import is_sparse

# The banner, any comments and the line of sizes.
_HEAD = re.compile(rb"(?:[ \t]*(?:%.*)?\n)*+.*\n")
_BLANK_LINE = re.compile(rb"\n[ \t]*(?=\n)")
_LEADING_PLUS = re.compile(rb"\+(?<![eE]\+)")  # The sign of an exponent does not match.
_INTEGER = r"[-+]?[0-9]+"
_VALUE = rf"(?:{REAL}|[-+]?(?i:inf|infinity|nan))"

_LEAST_BYTES_PER_ENTRY = 2  # An entry has at least a digit and a line end.
_TAIL_BYTES = 1000  # So much of the end shows the format in which values were written.
_EVEN_VALUES = 5  # So many values with equally many decimals were written in one format.
_PRINTED_FORM = re.compile(rb"\.000+[eE]")  # So was any value as long as 1.500e+02.


class _Header(NamedTuple):
    """What the banner and the line of sizes say."""

    rows: int
    columns: int
    entries: int
    layout: str  # "coordinate" or "array".
    field: str  # Such as "real", "integer" or "pattern".
    symmetry: str  # "general", or how the listed triangle is mirrored.

    @property
    def lists_triangle(self) -> bool:
        return self.symmetry != "general"


def read_matrix_market(text: bytes, request: Request) -> tuple[Any, list[str]]:
    """Return the matrix, and notes on how it was read."""
    notes = ["Matrix Market"]
    if not text.rstrip(b" \t").endswith(b"\n"):
        notes.append("the last line has no line end, so check that the file is whole")
    try:
        return _read(text, request), notes
    except (ValueError, OverflowError) as error:
        raise ValueError(f"cannot be read as Matrix Market: {error}") from None


def _read(text: bytes, request: Request) -> Any:
    """Check the text, let SciPy parse it, and check the matrix."""
    from scipy.io import mmread

    data = text.strip() + b"\n"
    header = _read_header(data)
    head = _HEAD.match(data)
    if head is None:
        raise ValueError("it ends before its sizes; get a fresh copy")
    _check_sizes(header, len(data))
    start = head.end()

    as_written = first_misfit(data, start, _entry_pattern(header), request.clock) is None
    if not as_written:
        data = _respelled(data, start, header, request)
    if not text[-_TAIL_BYTES:].rstrip(b" \t").endswith(b"\n"):
        _refuse_cut_value(data[start:][-_TAIL_BYTES:])
    if header.layout == "array" and header.lists_triangle:
        _check_triangle_length(data, start, header)
    if b"+" in data:  # SciPy refuses a plus sign before a number.
        data = _LEADING_PLUS.sub(b"", data)

    matrix = mmread(io.BytesIO(data))
    if header.field == "integer" and not as_written:
        _refuse_fractions(matrix)
    if is_sparse(matrix) and header.lists_triangle and header.field != "pattern":
        _refuse_both_triangles(matrix, header)
    return matrix


def _read_header(data: bytes) -> _Header:
    from scipy.io import mminfo

    rows, columns, entries, layout, field, symmetry = mminfo(io.BytesIO(data))
    return _Header(
        rows=rows, columns=columns, entries=entries, layout=layout, field=field, symmetry=symmetry
    )


def _check_sizes(header: _Header, n_bytes: int) -> None:
    """Refuse sizes that a file of this length cannot have, before SciPy allocates for them."""
    entries = header.rows * header.columns if header.layout == "array" else header.entries
    # A triangle needs half the bytes.
    most_entries = n_bytes if header.lists_triangle else n_bytes // _LEAST_BYTES_PER_ENTRY
    refuse_absurd((header.rows, header.columns), entries, most_entries)
    if header.lists_triangle and header.rows != header.columns:
        raise ValueError(f"a {header.symmetry} matrix must be square; correct the header")


def _fields(header: _Header) -> list[tuple[str, str]]:
    """Return the meaning and the pattern of each field of an entry."""
    fields = []
    if header.layout == "coordinate":
        fields += [("a row", WHOLE), ("a column", WHOLE)]
    if header.field == "complex":
        fields += [("a real part", _VALUE), ("an imaginary part", _VALUE)]
    elif header.field.endswith("integer"):
        fields.append(("a whole number", _INTEGER))
    elif header.field != "pattern":
        fields.append(("a number", _VALUE))
    return fields


def _entry_pattern(header: _Header) -> str:
    """Return the pattern of an entry's line, which a comment may end."""
    return GAP.join(pattern for _, pattern in _fields(header)) + r"(?:[ \t]+%[^\n]*)?"


def _respelled(data: bytes, start: int, header: _Header, request: Request) -> bytes:
    """Return the file with its numbers as SciPy reads them, or name a line that has no reading."""
    head = data[:start]
    body = data[start:].translate(bytes.maketrans(b"Dd", b"ee"))  # Fortran's 1.5D+02.
    if request.decimal == ",":
        if b"," in body and b"." in body:
            raise ValueError("it has both commas and points in its numbers; write only points")
        body = body.replace(b",", b".")
    if header.field == "integer":  # Such as 1e3 or 2.0.
        head = re.sub(rb"(?i)integer", b"real", head, count=1)
        header = header._replace(field="real")

    misfit = first_misfit(head + body, len(head), _entry_pattern(header), request.clock)
    if misfit is None:
        return head + body
    # The message quotes the line as it is in the file, and not as it was respelled.
    original = data.split(b"\n", misfit.line)[misfit.line - 1]
    written = original.decode().strip()[: len(misfit.text)]
    expected = ", ".join(meaning for meaning, _ in _fields(header))
    if re.search(r"\d,\d", written) and request.decimal != ",":
        way_out = "separate fields by spaces, and for decimal commas pass --decimal ,"
    else:
        way_out = "correct the line or the header, or get a fresh copy if it is truncated"
    raise ValueError(
        f"line {misfit.line} is {written!r}, but each entry should be just {expected}; {way_out}"
    )


def _refuse_cut_value(tail: bytes) -> None:
    """Refuse an unfinished last line whose value is shorter than the format of the others."""
    values = [line.split()[-1] for line in tail.split(b"\n") if line.strip()]
    if len(values) < 2:
        return
    forms = [_form(value) for value in values]
    if len(tail) == _TAIL_BYTES:
        forms = forms[1:]  # The tail may start within its first value.
    *earlier, last = forms
    if len(set(earlier)) != 1:
        return
    form = earlier[0]
    fixed = len(earlier) >= _EVEN_VALUES or _PRINTED_FORM.match(form)
    if fixed and form != last and form.startswith(last):
        raise ValueError(
            f"it ends within the value {values[-1].decode(errors='replace')!r}, which is shorter "
            "than the others; get a fresh copy, or end the last line if the file is whole"
        )


def _form(value: bytes) -> bytes:
    """Return what follows the leading digits, with digits and signs as 0: 1.5e-3 has .0e00."""
    return re.sub(rb"[-+\d]", b"0", value.lstrip(b"-+0123456789"))


def _check_triangle_length(data: bytes, start: int, header: _Header) -> None:
    """Count the values of a symmetric array, where SciPy would take missing ones for zeros."""
    side = header.rows - 1 if header.symmetry == "skew-symmetric" else header.rows
    expected = side * (side + 1) // 2
    found = data.count(b"\n", start) - len(_BLANK_LINE.findall(data, start - 1))
    if found != expected:
        raise ValueError(
            f"its header promises the {expected} values of one triangle, but {found} follow; "
            "it is truncated, or the header is wrong"
        )


def _refuse_fractions(matrix: Any) -> None:
    """Check an integer matrix that had to be read as a real one."""
    values = matrix.data if is_sparse(matrix) else matrix
    fractions = values[values != values.round()]
    if len(fractions):
        raise ValueError(
            f"its header says integer, but it holds {fractions[0]:g}; write real in the header"
        )


def _refuse_both_triangles(matrix: Any, header: _Header) -> None:
    """Refuse an entry that meets its own mirror image, because the two would be added up."""
    if matrix.tocsr().nnz < matrix.nnz:
        raise ValueError(
            f"its header says {header.symmetry}, but a pair is listed twice; list one triangle, "
            "or write general in the header"
        )
