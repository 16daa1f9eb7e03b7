"""A column of text that stays in Arrow's memory, and reads like a list of stripped cells."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpubsm._support.types import Floats, Ints


class Texts:
    def __init__(self, cells: Any) -> None:
        self.cells = cells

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

    def distinct(self) -> tuple[list[str], Ints]:
        """The cells in the order in which they first appear, and each row's place among them."""
        import pyarrow.compute as pc

        encoded = pc.dictionary_encode(self.cells).combine_chunks()
        return pc.utf8_trim_whitespace(encoded.dictionary).to_pylist(), encoded.indices.to_numpy()

    def plain_numbers(self, missing: Any = ()) -> Floats | None:
        """None unless every cell is one. Cells among `missing` are infinite."""
        import pyarrow as pa
        import pyarrow.compute as pc

        cells = pc.utf8_trim_whitespace(self.cells)
        if missing:
            cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(missing)), "inf", cells)
        try:
            return np.array(pc.cast(cells, pa.float64()))
        except pa.ArrowInvalid:
            return None

    def matches(self, pattern: str) -> Any:
        import pyarrow.compute as pc

        return np.asarray(pc.match_substring_regex(self.cells, pattern))
