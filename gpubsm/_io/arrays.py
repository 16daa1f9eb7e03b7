"""Matrices without names: .npy and SciPy's .npz. Nothing is unpickled."""

from pathlib import Path
from typing import Any, Literal

import numpy as np

from gpubsm._io.source import Source

# Empty rows and columns take memory too, so a small file must not claim very many.
_SPARE_SIDE_LENGTH = 10**7  # Any matrix may have so many rows and columns together,
_SIDE_LENGTH_PER_ENTRY = 1000  # and so many more for each entry.


def read_npy(source: Source) -> Any:
    """Return the array in a .npy file. One on disk is mapped into memory, and not read."""
    mmap_mode: Literal["r"] | None = "r" if isinstance(source, Path) else None
    try:
        return np.load(source, mmap_mode=mmap_mode, allow_pickle=False)
    except Exception as error:  # NumPy's header parser raises many kinds.
        raise ValueError(
            f"cannot be read as a .npy array of numbers ({error}); it is truncated, its header's "
            "size is wrong, or it holds pickled objects. Save it again with numpy.save"
        ) from None


def read_npz(source: Source) -> Any:
    """Return the sparse matrix that scipy.sparse.save_npz wrote, with its indices checked."""
    from scipy.sparse import load_npz

    try:
        matrix = load_npz(source)
        if matrix.format in ("csr", "csc", "bsr"):  # Only these have such a check.
            matrix.check_format(full_check=True)
    except Exception as error:
        raise ValueError(
            f"cannot be read as a sparse matrix ({error}); write it with scipy.sparse.save_npz, "
            "or a dense array with numpy.save"
        ) from None
    refuse_absurd(matrix.shape, entries=matrix.nnz, most_entries=matrix.nnz)
    return matrix


def refuse_absurd(shape: tuple[int, ...], entries: int, most_entries: int) -> None:
    """Refuse a header whose sizes are far beyond its file, which holds `most_entries` at most."""
    longest_sides = _SPARE_SIDE_LENGTH + _SIDE_LENGTH_PER_ENTRY * entries
    if entries > most_entries or sum(shape) > longest_sides:
        raise ValueError(
            f"the header claims a {' x '.join(map(str, shape))} matrix with {entries} entries, far "
            "more than the file holds; correct the sizes"
        )
