"""Families of linear overestimates, one per column-wise objective.

For any levels, every set obeys f(S) <= constant + the sum of its items' gains under `columns`.
Raising a target's level raises the constant, and lowers each gain by the entry's `load`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpubsm._matrices.blocks import Block
from gpubsm._models import curves
from gpubsm._models.capped import CappedModel
from gpubsm._models.columns import ColumnModel
from gpubsm._models.model import Model
from gpubsm._models.rules import Rule
from gpubsm._models.states import Columns
from gpubsm._support.types import Array, Floats, Ints


class Dual(ABC):
    highest = 1.0

    def __init__(self, model: ColumnModel) -> None:
        self.model = model
        self.matrix, self.weights, self.real = model.matrix, model.weights, model.real

    def start(self, items: Ints) -> Floats:
        """Levels to search from, given a good set."""
        return self.model.heights(self.model.totals(items))

    def given(self, items: Ints) -> tuple[Floats | float, Ints]:
        """For sets that hold `items`: the lowest useful levels, and whose gains still count."""
        if not self.model.curve.adds:
            return self.model.totals(items), items[:0]  # From there up they gain nothing.
        return 0.0, items

    @abstractmethod
    def at(self, levels: Floats) -> tuple[float, Columns]:
        """The constant and the gain kernel's arguments, in float64."""

    @abstractmethod
    def load(self, block: Block, state: Array) -> Array:
        """In [0, 1] per entry: how much of its target an item uses up."""

    def slopes(self, levels: Floats) -> Floats:
        """The constant's derivative by each level."""
        return self.weights

    def strides(self, levels: Floats) -> Floats | float:
        """How far each level should move, relative to the others."""
        return 1.0

    def _representable(self, state: Floats) -> Floats:
        # The constant has to belong to the state that the kernel really sees.
        return state.astype(self.real).astype(np.float64)


class MaxDual(Dual):
    """The Lagrangian dual of facility location."""

    def __init__(self, model: ColumnModel) -> None:
        super().__init__(model)
        self.highest = float(model.highest_totals()[0])

    def start(self, items: Ints) -> Floats:
        return self.model.totals(items)

    def at(self, levels: Floats) -> tuple[float, Columns]:
        state = self._representable(levels)
        constant = float((self.weights * self.model.heights(state)).sum())
        return constant, Columns(self.matrix, curves.MAX, self.weights, state)

    def load(self, block: Block, state: Array) -> Array:
        return block.entries > block.at(state)


class CoverDual(Dual):
    """The Lagrangian dual of coverage."""

    def start(self, items: Ints) -> Floats:
        return super().start(items) / 2

    def at(self, levels: Floats) -> tuple[float, Columns]:
        left = self.weights * (1 - levels)
        constant = float((self.weights * levels).sum())
        return constant, Columns(self.matrix, curves.COVER, self.weights, left)

    def load(self, block: Block, state: Array) -> Array:
        return block.entries > 0


class CapDual(Dual):
    """min(cap, x) <= level * cap + (1 - level) * x, with each entry clipped at the cap."""

    def __init__(self, model: ColumnModel, caps: Floats) -> None:
        super().__init__(model)
        self.caps = caps

    def start(self, items: Ints) -> Floats:
        return np.where(self.model.totals(items) >= self.caps, 0.5, 0.0)

    def at(self, levels: Floats) -> tuple[float, Columns]:
        constant = float((self.weights * self.caps * levels).sum())
        return constant, Columns(self.matrix, curves.CAP, self.weights * (1 - levels), self.caps)

    def load(self, block: Block, state: Array) -> Array:
        return _part_of(block.entries, block.at(state))

    def slopes(self, levels: Floats) -> Floats:
        return self.weights * self.caps


@dataclass(frozen=True)
class Tangents:
    """The tangents of a concave curve. A level is the curve's height where one touches."""

    rule: Rule
    state: Callable[[Floats], Floats]  # From the level.
    intercept: Callable[[Floats], Floats]  # From the state.
    slope: Callable[[Floats], Floats]  # Of the intercept, by the level.
    highest: float = np.inf


_NEARLY_ONE = 1 - 2.0**-20

SQRT_TANGENTS = Tangents(
    curves.SQRT.tangent, np.square, lambda t: np.sqrt(t) / 2, lambda level: np.full_like(level, 0.5)
)
LOG1P_TANGENTS = Tangents(
    curves.LOG1P.tangent, np.expm1, lambda t: np.log1p(t) - t / (1 + t), lambda v: -np.expm1(-v)
)
SIGMOID_TANGENTS = Tangents(
    curves.SIGMOID.tangent,
    lambda level: level / (1 - level),
    lambda t: np.square(t / (1 + t)),
    lambda level: 2 * level,
    _NEARLY_ONE,
)
CHANCE_TANGENTS = Tangents(
    curves.CHANCE.tangent,
    lambda level: level,
    lambda p: p + (1 - p) * np.log1p(-p),
    lambda level: -np.log1p(-level),
    _NEARLY_ONE,
)


class TangentDual(Dual):
    def __init__(self, model: ColumnModel, tangents: Tangents) -> None:
        super().__init__(model)
        self.tangents = tangents
        self.highest = min(tangents.highest, float(model.heights(model.highest_totals())[0]))

    def at(self, levels: Floats) -> tuple[float, Columns]:
        state = self._representable(self.tangents.state(levels))
        constant = float((self.weights * self.tangents.intercept(state)).sum())
        return constant, Columns(self.matrix, self.tangents.rule, self.weights, state)

    def load(self, block: Block, state: Array) -> Array:
        lift = self.model.lift
        return _part_of(lift(block.entries), block.at(lift(state)))

    def slopes(self, levels: Floats) -> Floats:
        # The floor keeps a level of 0, where most intercepts are flat, from taking endless steps.
        return self.weights * self.tangents.slope(np.maximum(levels, 0.1 * levels.mean()))

    def strides(self, levels: Floats) -> Floats:
        room = np.minimum(levels, 1 - levels) if self.tangents.highest < 1 else levels
        strides: Floats = room + 0.1 * room.mean() + 1e-9 * self.highest
        return strides


_TANGENTS = {
    curves.SQRT: SQRT_TANGENTS,
    curves.LOG1P: LOG1P_TANGENTS,
    curves.SIGMOID: SIGMOID_TANGENTS,
    curves.CHANCE: CHANCE_TANGENTS,
}


def dual_of(model: Model) -> Dual | None:
    if not isinstance(model, ColumnModel):
        return None
    if not model.curve.adds:
        return MaxDual(model) if model.curve is curves.MAX else CoverDual(model)
    if isinstance(model, CappedModel):
        return CapDual(model, model.caps)
    return TangentDual(model, _TANGENTS[model.curve]) if model.curve in _TANGENTS else None


def _part_of(amounts: Array, wholes: Array) -> Array:
    tiny = np.finfo(wholes.dtype).tiny
    wholes = np.maximum(wholes, tiny)
    parts: Array = np.minimum(amounts, wholes) / wholes
    return parts
