"""Columns of text that stay in Arrow's memory, because Python's strings are large and slow."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpubsm._support.types import Array, Floats, Ints, Mask

_CELLS_PER_BATCH = 1 << 14  # An iteration makes only so many Python strings at a time.


class TextColumn:
    """A column of Arrow strings that reads like a list of stripped cells."""

    def __init__(self, cells: Any) -> None:
        self.cells = cells
        self._encoded: Any = None

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, slice):
            return [cell.strip() for cell in self.cells[rows].to_pylist()]
        return self.cells[int(rows)].as_py().strip()

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), _CELLS_PER_BATCH):
            yield from self[start : start + _CELLS_PER_BATCH]

    @property
    def encoded(self) -> Any:
        """Return the column as a dictionary of distinct cells, with an index for each row."""
        import pyarrow.compute as pc

        # Not cached_property, whose lock in Python 3.11 would make the columns take turns.
        if self._encoded is None:
            self._encoded = pc.dictionary_encode(self.cells).combine_chunks()
        return self._encoded

    def distinct(self) -> tuple[list[str], Ints]:
        """Return the cells in the order of first appearance, and each row's index among them."""
        import pyarrow.compute as pc

        names = pc.utf8_trim_whitespace(self.encoded.dictionary).to_pylist()
        return names, _as_numpy(self.encoded.indices)

    def plain_numbers(self, missing: Sequence[str] = ()) -> Floats | None:
        """Return the cells as numbers, or None if Arrow cannot read them all.

        Cells that are among the `missing` words become infinite.
        """
        import pyarrow as pa
        import pyarrow.compute as pc

        cells = pc.utf8_trim_whitespace(self.cells)
        try:
            values = _as_numpy(pc.cast(cells, pa.float64()))
        except pa.ArrowInvalid:
            if not missing:
                return None
            is_missing = pc.is_in(pc.utf8_lower(cells), pa.array(missing))
            return TextColumn(pc.if_else(is_missing, "inf", cells)).plain_numbers()
        if missing:
            return np.where(np.isnan(values), np.inf, values)
        return values.copy()  # Arrow's memory is read-only.

    def matches(self, pattern: str, repeats: bool = False) -> Mask:
        """Mark the cells in which the pattern is found.

        If the column `repeats` its cells, it is faster to search each distinct one once.
        """
        if not repeats:
            return _search(self.cells, pattern)
        found = _search(self.encoded.dictionary, pattern)
        return found[_as_numpy(self.encoded.indices)]


def _search(cells: Any, pattern: str) -> Mask:
    import pyarrow.compute as pc

    found = pc.match_substring_regex(cells, pattern)
    # Arrow packs booleans into bits, which NumPy cannot view.
    return _as_numpy(pc.cast(found, "uint8")).astype(bool)


def _as_numpy(array: Any) -> Array:
    """View an Arrow array in NumPy. Arrow's own conversion takes a second to import pandas."""
    import pyarrow as pa

    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    return np.from_dlpack(array) if len(array) else np.asarray(array)
