"""The column-wise models. Each is a rule, and the curve that the rule follows."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._matrices.blocks import SparseBlock, unchanged
from gpubsm._matrices.layouts import Dense, Matrix, Sparse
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
    # Where some pairs have no route: the distance that stands for that, and whether the caller's.
    no_route, penalized = np.inf, False
    stranded: Any = None  # The weights of the targets that no item reaches, if they count as 0.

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

    def assignment(self, items: Ints) -> tuple[Ints, Floats]:
        """Each target's best item or -1, and its distance or similarity."""
        floors = np.full(len(self.weights), -self.no_route if self.distance else 0.0)
        owners, best = self.matrix.at_hand().owners(items, floors)
        return owners, 0.0 - best if self.distance else best

    def outcome(self, items: Ints) -> tuple[float, float, float]:
        """The value, the total distance as users count it, and the weight without a route."""
        totals = self.totals(items)
        value, left = float((self.weights * self.curve(totals)).sum()), totals <= -self.no_route
        distance = 0.0 - float((self.weights * totals)[self.penalized | ~left].sum())
        unreached = self.weights[left].sum() + (0 if self.stranded is None else self.stranded.sum())
        return value, distance if len(items) or self.penalized else np.inf, float(unreached)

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
    radius: float | None = None
    nearness: Any = None  # Makes the negated distances of some items, where they are known.

    def assignment(self, items: Ints) -> tuple[Ints, Floats]:
        """Each target's nearest item that covers it, or the first, or -1, and any distance."""
        matrix, none = self.matrix.at_hand(), np.zeros(len(self.weights))
        if self.nearness is None or not len(items):
            owners = np.full(len(none), -1)
            for part, block in matrix.blocks(items):
                first = np.full(len(none), float(len(items)))
                rows = (
                    block.rows
                    if isinstance(block, SparseBlock)
                    else np.arange(len(block.entries))[:, None]
                )
                block.fold(
                    np.minimum, np.where(block.entries > 0, rows + part.start, len(items)), first
                )
                owners = np.where(owners < 0, np.append(items, -1)[first.astype(int)], owners)
            return owners, none + np.nan
        places, best = self.nearness(items).owners(np.arange(len(items)), none - np.inf)
        covered = matrix.fold(np.maximum, np.sign, items, none) > 0
        return np.where(covered, items[places], -1), 0.0 - best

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
