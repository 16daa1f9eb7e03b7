"""The column-wise models. Each is a rule, and the curve that the rule follows."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._matrices.layouts import Dense, Matrix, Sparse, SparseBlock, unchanged
from gpubsm._models import rules
from gpubsm._models.columns import ColumnModel
from gpubsm._support.inputs import Labels, all_whole
from gpubsm._support.types import Floats, Ints


class FacilityModel(ColumnModel):
    """A target is worth what its best entry has above its floor.

    A distance problem's entries are the distances negated, and its floors the negated reach.
    Subtracting in the matrix instead would let one huge distance swallow the rest.
    """

    rule, fold, drifts, keeps_whole = rules.MAX, np.maximum, False, True

    def __init__(
        self, matrix: Matrix, weights: Any, labels: tuple[Labels, Labels], distance: bool = False
    ) -> None:
        self.distance = distance
        self.floors = np.full(matrix.shape[1], -matrix.largest if distance else 0.0)
        super().__init__(matrix, weights, labels)

    def highest_totals(self) -> Floats:
        return np.full(1, 0.0 if self.distance else self.matrix.largest)

    def curve(self, totals: Floats) -> Floats:
        return totals - self.floors

    def totals(self, items: Ints) -> Floats:
        return self.matrix.fold(np.maximum, unchanged, items, self.floors.copy())

    def gains_in_order(self, items: Ints) -> Floats:
        if self.matrix.computed or isinstance(self.matrix, Dense):
            return self.matrix.rises(items, self.floors, self.weights)
        return super().gains_in_order(items)

    def total_distance(self, items: Ints) -> float:
        """Each target counts at most its reach."""
        return 0.0 - float((self.weights * self.totals(items)).sum())

    def value_and_distance(self, items: Ints) -> tuple[float, float]:
        totals = self.totals(items)
        distance = 0.0 - float((self.weights * totals).sum()) if len(items) else np.inf
        return float((self.weights * self.curve(totals)).sum()), distance

    def narrowed(self, distance: float) -> FacilityModel:
        """Without the distances that no set whose total is below `distance` could use."""
        with np.errstate(divide="ignore", over="ignore"):
            reach = np.minimum(-self.floors, 2 * distance / self.weights)
        reach = np.ceil(reach) if self.whole else reach
        rounded, other = reach.astype(self.real), copy.copy(self)
        rounded = np.where(rounded < reach, np.nextafter(rounded, np.inf), rounded)
        other.floors = -rounded.astype(float)
        other.ceiling = float((self.weights * -other.floors).sum())
        vars(other).pop("estimates", None)
        return other


class CoverageModel(ColumnModel):
    rule, fold, drifts = rules.COVER, np.maximum, False

    @property
    def real(self) -> Any:
        return np.float64  # The states are weights, whatever the matrix holds.

    def lift(self, entries: Floats) -> Floats:
        return entries if isinstance(self.matrix, Sparse) else np.sign(entries)

    def state(self, totals: Floats) -> Floats:
        return self.weights * (1 - totals)

    def gains_in_order(self, items: Ints) -> Floats:
        if not isinstance(self.matrix, Sparse):
            return super().gains_in_order(items)
        first = np.full(len(self.weights), len(items))  # The first item to cover each target.
        for part, block in self.matrix.blocks(items):
            assert isinstance(block, SparseBlock)
            np.minimum.at(first, block.targets, block.rows + part.start)
        return np.bincount(first, self.weights, len(items) + 1)[:-1].astype(np.float64)

    @cached_property
    def whole(self) -> bool:  # type: ignore[override]
        return all_whole(self.weights)


class ChanceModel(ColumnModel):
    rule = rules.CHANCE

    def lift(self, entries: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return -np.log1p(-entries)

    def curve(self, totals: Floats) -> Floats:
        return -np.expm1(-totals)

    def state(self, totals: Floats) -> Floats:
        return np.exp(-totals)


CURVES: dict[str, tuple[rules.Rule, Callable[[Floats], Floats]]] = {
    "sqrt": (rules.SQRT, np.sqrt),
    "log1p": (rules.LOG1P, np.log1p),
    "sigmoid": (rules.SIGMOID, lambda x: x / (1 + x)),
}


class ConcaveModel(ColumnModel):
    def __init__(
        self, matrix: Matrix, weights: Any, labels: tuple[Labels, Labels], name: str
    ) -> None:
        self.name, self.rule = name, CURVES[name][0]
        super().__init__(matrix, weights, labels)

    def curve(self, totals: Floats) -> Floats:
        return CURVES[self.name][1](totals)


class CappedModel(ColumnModel):
    rule = rules.CAP

    def __init__(
        self, matrix: Matrix, weights: Any, labels: tuple[Labels, Labels], caps: Floats
    ) -> None:
        # No total gets further than this, and a larger cap might not fit float32.
        self.caps = np.minimum(caps, np.ceil(2 * matrix.largest * matrix.shape[0]))
        self.keeps_whole = all_whole(caps)
        super().__init__(matrix, weights, labels)

    def curve(self, totals: Floats) -> Floats:
        return np.minimum(totals, self.caps)

    def state(self, totals: Floats) -> Floats:
        return np.maximum(self.caps - totals, 0)


class ModularModel(ColumnModel):
    """One target whose cap is never reached, so every column-wise kernel serves."""

    rule, drifts, keeps_whole = rules.CAP, False, True
    caps = np.full(1, np.finfo(np.float64).max)

    def state(self, totals: Floats) -> Floats:
        return np.full(1, np.inf)
