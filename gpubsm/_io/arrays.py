"""Matrices without names: .npy and SciPy's .npz. Nothing is unpickled."""

import io
from pathlib import Path
from typing import Any

import numpy as np


def read_npy(source: Path | io.BytesIO) -> Any:
    try:
        return np.load(
            source, mmap_mode="r" if isinstance(source, Path) else None, allow_pickle=False
        )
    except Exception as error:  # NumPy's header parser raises many kinds.
        raise ValueError(
            f"cannot be read as a .npy array of numbers ({error}); it is truncated, its header's "
            "size is wrong, or it holds pickled objects. Save it again with numpy.save"
        ) from None


def read_npz(source: Any) -> Any:
    from scipy.sparse import load_npz

    try:
        matrix = load_npz(source)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    except Exception as error:
        raise ValueError(
            f"cannot be read as a sparse matrix ({error}); write it with scipy.sparse.save_npz, "
            "or a dense array with numpy.save"
        ) from None
    refuse_absurd(matrix.shape, matrix.nnz, matrix.nnz)
    return matrix


def refuse_absurd(shape: tuple[int, ...], entries: int, most_entries: int) -> None:
    if entries > most_entries or sum(shape) > 1000 * entries + 10**7:
        raise ValueError(
            f"the header claims a {' x '.join(map(str, shape))} matrix with {entries} entries, far "
            "more than the file holds; correct the sizes"
        )
