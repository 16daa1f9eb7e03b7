"""The objectives that are not sums over targets."""

from collections.abc import Callable
from typing import Any

from gpubsm._models.graph_cut import CutModel
from gpubsm._models.log_determinant import DeterminantModel
from gpubsm._models.set_function import FunctionModel
from gpubsm._objectives.base import BuiltIn
from gpubsm._support.inputs import checked_count


class GraphCut(BuiltIn):
    """f(S) = sum_{i in S} sum_j a_ij - redundancy * sum_{i, j in S} a_ij, for a symmetric a."""

    def __init__(self, similarity: Any, *, redundancy: float = 0.5) -> None:
        self._adopt(CutModel(similarity, redundancy))


class LogDeterminant(BuiltIn):
    """f(S) = log det(I + K_S), for a positive semidefinite kernel K. It rewards diversity."""

    def __init__(self, kernel: Any) -> None:
        self._adopt(DeterminantModel(kernel))


class SetFunction(BuiltIn):
    """`function` takes a sorted list of positions and returns a number. `calls` counts its calls.

    Within one `solve`, the function is asked about each set once.
    """

    def __init__(self, function: Callable[[list[int]], float], n_items: int) -> None:
        if not callable(function):
            raise ValueError(f"function is {function!r}; pass a function of a list of positions")
        self.calls = 0
        self._adopt(FunctionModel(function, checked_count(n_items, "n_items"), self))
