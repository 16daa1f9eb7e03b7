"""A column of text that stays in Arrow's memory, and reads like a list of stripped cells."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpubsm._support.types import Array, Floats, Ints, Mask


class Texts:
    def __init__(self, cells: Any) -> None:
        self.cells = cells
        self._encoded: Any = None

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return [cell.strip() for cell in self.cells[place].to_pylist()]
        return self.cells[int(place)].as_py().strip()

    def __iter__(self) -> Iterator[str]:
        return (
            cell for low in range(0, len(self), 1 << 14) for cell in self[low : low + (1 << 14)]
        )

    @property
    def encoded(self) -> Any:
        import pyarrow.compute as pc

        # Not cached_property, whose lock in Python 3.11 would make the columns take turns.
        if self._encoded is None:
            self._encoded = pc.dictionary_encode(self.cells).combine_chunks()
        return self._encoded

    def distinct(self) -> tuple[list[str], Ints]:
        """The cells in the order in which they first appear, and each row's place among them."""
        import pyarrow.compute as pc

        names = pc.utf8_trim_whitespace(self.encoded.dictionary).to_pylist()
        return names, as_numpy(self.encoded.indices)

    def plain_numbers(self, missing: Any = ()) -> Floats | None:
        """None unless every cell is one. Cells among `missing` are infinite."""
        import pyarrow as pa
        import pyarrow.compute as pc

        cells = pc.utf8_trim_whitespace(self.cells)
        try:
            values = as_numpy(pc.cast(cells, pa.float64()))
            return np.where(np.isnan(values), np.inf, values) if missing else values.copy()
        except pa.ArrowInvalid:
            if not missing:
                return None
        cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(missing)), "inf", cells)
        return Texts(cells).plain_numbers()

    def matches(self, pattern: str, repeats: bool = False) -> Mask:
        """With `repeats`, it looks at each distinct cell once."""
        import pyarrow.compute as pc

        found = pc.match_substring_regex(
            self.encoded.dictionary if repeats else self.cells, pattern
        )
        mask = as_numpy(pc.cast(found, "uint8")).astype(bool)
        return mask[as_numpy(self.encoded.indices)] if repeats else mask


def as_numpy(array: Any) -> Array:
    """Arrow's own conversion would take a second to import pandas."""
    whole = array.combine_chunks() if hasattr(array, "combine_chunks") else array
    return np.from_dlpack(whole) if len(whole) else np.asarray(whole)
