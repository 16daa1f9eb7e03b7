"""The column-wise models besides facility location. Each is a rule, and its curve."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._matrices.blocks import Block, SparseBlock
from gpubsm._matrices.layouts import Dense, Matrix, Sparse
from gpubsm._models import rules
from gpubsm._models.columns import ColumnModel
from gpubsm._support.inputs import Labels, all_whole
from gpubsm._support.types import Floats, Ints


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
        if isinstance(self.matrix, Dense):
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
        self.given_caps = caps
        # No total gets further than this, and a larger cap might not fit float32.
        self.caps = np.minimum(caps, np.ceil(2 * matrix.largest * matrix.shape[0]))
        self.keeps_whole = all_whole(caps)
        super().__init__(matrix, weights, labels)

    def curve(self, totals: Floats) -> Floats:
        return np.minimum(totals, self.caps)

    def curve_at(self, block: Block, totals: Floats) -> Floats:
        return np.minimum(totals, block.at(self.caps))

    def state(self, totals: Floats) -> Floats:
        return np.maximum(self.caps - totals, 0)


class ModularModel(ColumnModel):
    """One target whose cap is never reached, so every column-wise kernel serves."""

    rule, drifts, keeps_whole = rules.CAP, False, True
    caps = np.full(1, np.finfo(np.float64).max)

    def state(self, totals: Floats) -> Floats:
        return np.full(1, np.inf)
