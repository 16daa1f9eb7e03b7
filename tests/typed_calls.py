"""Calls for mypy to check. They are never run.

A mistake carries a `type: ignore`, which strict mypy reports if it is not needed. The small classes
stand for those of libraries that have no type stubs here, and would otherwise be `Any`.
"""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gpubsm
from gpubsm.sklearn import SubsetSelector


class SparseArray:
    def tocsr(self, copy: bool = False) -> "SparseArray":
        return self


class FrameOrDaskArray:
    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.empty(0)


class SeriesOfLists:
    def __iter__(self) -> Iterator[list[str]]:
        return iter([])


class CuPyArray:
    def __dlpack_device__(self) -> tuple[int, int]:
        return 2, 0


class Graph:
    adj: dict[str, dict[str, Any]]


class Client:
    def submit(self, func: Any, *args: Any, key: str | None = None, **kwargs: Any) -> Any: ...

    def scatter(self, data: Any, workers: Any = None, broadcast: bool = False) -> Any: ...


class Own(gpubsm.Objective):
    def add(self, states: NDArray[np.float64], items: NDArray[np.integer]) -> NDArray[np.float64]:
        return states


mixed_rows = [[1, 0], [1, 0.5]]
f = gpubsm.FacilityLocation(mixed_rows, weights={"a": 1, "b": 2.5})
gpubsm.FacilityLocation(np.eye(2, dtype=np.float32), weights=FrameOrDaskArray())
gpubsm.FacilityLocation(SparseArray())
gpubsm.FacilityLocation(CuPyArray())
gpubsm.FacilityLocation.from_features(FrameOrDaskArray(), CuPyArray(), metric="rbf", gamma=1)
gpubsm.FacilityLocation.from_points([(0.0, 1.0)], metric="haversine")
gpubsm.Coverage.from_sets({"a": {1, 2}})
gpubsm.Coverage.from_sets(SeriesOfLists())
gpubsm.Coverage.from_graph(Graph())
gpubsm.SaturatedCoverage(SparseArray(), caps=3)
gpubsm.SetFunction(len, 3)

gpubsm.solve(2 * f + Own(2), np.int64(3), [Fraction(1, 2), Fraction(1)], client=Client())
gpubsm.solve(f, 1.5, {"a": 1}, include={"a"}, exclude=gpubsm.by_label(7), memory_limit=4e9)
gpubsm.solve(f, 1, include=range(1), exclude=None, progress=print).plot(Path("result.png"))
gpubsm.frontier(f, np.arange(3), algorithm="greedy+", time_limit=1)
gpubsm.cheapest(f, share=0.9, backend="cpu", gap=0.01)
SubsetSelector(0.1, objective=gpubsm.GraphCut).fit(SparseArray(), ["a", "b"])

gpubsm.solve(f, 1, algorithm="gredy")  # type: ignore[arg-type]
gpubsm.solve(f, 1, client="127.0.0.1:8786")  # type: ignore[arg-type]
gpubsm.frontier(f, 3)  # type: ignore[arg-type]
gpubsm.frontier(f, [3], timelimit=1)  # type: ignore[call-arg]
gpubsm.cheapest(f, backend="gpu")  # type: ignore[arg-type]
gpubsm.Coverage({"a": [1]})  # type: ignore[arg-type]
gpubsm.Coverage.from_distances(SparseArray(), radius=1)  # type: ignore[arg-type]
