"""The types of arrays within the package, and of the arguments that the public API takes.

Optional packages are described by protocols, so that no annotation has to import them.
"""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any, Literal, Protocol, SupportsFloat, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

NO_ITEMS: Ints = np.empty(0, np.int64)


class SparseMatrix(Protocol):
    """A SciPy or CuPy sparse array or matrix."""

    def tocsr(self) -> Any: ...


class DLPackArray(Protocol):
    """An array of CuPy, PyTorch, JAX or another library that speaks DLPack."""

    def __dlpack_device__(self) -> Any: ...


class NetworkXGraph(Protocol):
    """A NetworkX graph, directed or not."""

    @property
    def adj(self) -> Any: ...


class DaskClient(Protocol):
    """A `dask.distributed.Client`."""

    def submit(self, *args: Any, **kwargs: Any) -> Any: ...

    def scatter(self, *args: Any, **kwargs: Any) -> Any: ...


@dataclass(frozen=True)
class ByLabel:
    """Items that are named by their labels, as `by_label` returns them."""

    names: tuple[Hashable, ...]


# `ArrayLike` covers NumPy, pandas and Dask. `Sequence` adds the lists that a type checker does not
# see as arrays, such as rows that mix integers and floats.
DenseLike: TypeAlias = ArrayLike | DLPackArray | Sequence[Any]

# One row per item and one column per target.
MatrixLike: TypeAlias = DenseLike | SparseMatrix

# One number per item or target: in their order, or by name in a mapping or a Series.
VectorLike: TypeAlias = DenseLike | Mapping[Any, Any]

# One number for all groups, or one for each by its name in a mapping or a Series.
BoundLike: TypeAlias = SupportsFloat | Mapping[Any, Any] | ArrayLike

# Some of the items: positions, a mask, labels that are strings, or `by_label(...)`.
ItemsLike: TypeAlias = DenseLike | Iterable[Hashable] | ByLabel

# One collection of targets per item. A mapping also names the items.
SetsLike: TypeAlias = Iterable[Iterable[Hashable]] | Mapping[Any, Iterable[Hashable]]

# Where a figure is saved.
FileLike: TypeAlias = str | os.PathLike[str] | IO[bytes]

# The choices, for editors and type checkers. At run time a choice is checked against the table that
# declares it.
AlgorithmName: TypeAlias = Literal["auto", "quick", "exact", "plain-greedy", "greedy", "greedy+"]
BackendName: TypeAlias = Literal["auto", "cuda", "cpu", "numpy"]
DistanceName: TypeAlias = Literal["euclidean", "haversine"]
ConcaveName: TypeAlias = Literal["sqrt", "log1p", "sigmoid"]
SimilarityName: TypeAlias = Literal["cosine", "dot", "tanimoto", "rbf", "euclidean"]
KernelName: TypeAlias = Literal["dot", "cosine", "tanimoto", "rbf"]
