"""The Lagrangian relaxation of a column-wise objective, with one multiplier for each target.

For any multipliers, every set obeys f(S) <= constant + the sum of its items' gains under a rule
(Cornuéjols, Fisher and Nemhauser, 1977). Raising a multiplier raises the constant, and lowers the
gain of each item that uses the target. A multiplier means the same here and in compiled code:

- where a target is worth its best entry, it is a weighted entry, and items gain what is above it;
- at a cap, it is the part of the slope that is given up;
- on a smooth curve, it is the total at which a tangent touches.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from gpubsm._matrices.blocks import Block, floors_in
from gpubsm._models.columns import ColumnModel
from gpubsm._models.curves import COVER, MAX
from gpubsm._models.states import Columns
from gpubsm._problem.state import Overestimate
from gpubsm._support.tolerances import CURVE_OPERATIONS, EPSILON, FLOAT64_ROUNDING, TINY
from gpubsm._support.types import NO_ITEMS, Array, Floats, Ints

MOMENTUM = 0.7  # The part of a descent's last direction that its next step keeps.

_SCALE_PART = 0.1  # Of the mean multiplier: the least stride of a tangent.


class Relaxed(NamedTuple):
    """The relaxation at some multipliers, in float64."""

    constant: float  # As a net value.
    columns: Columns  # What a gain kernel needs for the items' gains.


class Strides(NamedTuple):
    """How far each multiplier moves in a full step, and how much that adds to the constant."""

    lengths: Floats | float
    descents: Floats


class Relaxation(ABC):
    """For the sets that hold the included items."""

    lowest: Floats | float = 0.0  # The range of useful multipliers.
    highest: Floats | float
    longest_step = np.inf  # In strides.

    def __init__(self, model: ColumnModel, include: Ints) -> None:
        self.model = model
        self.weights = model.weights
        self.forced = include  # The included items whose gains still count.

    @abstractmethod
    def start(self, items: Ints) -> Floats:
        """Return multipliers to descend from, given a good set."""

    @abstractmethod
    def at(self, multipliers: Floats) -> Relaxed:
        """Return the relaxation at the nearest multipliers that the gain kernel can represent."""

    @abstractmethod
    def uses(self, block: Block, state: Array) -> Array:
        """Return how much of its target each entry uses up, from 0 to 1."""

    @abstractmethod
    def strides(self, multipliers: Floats) -> Strides:
        """Return the scale of a step from these multipliers."""

    def overestimate(self, relaxed: Relaxed, gains: Floats) -> Overestimate:
        """Turn a kernel's gains for all candidates into what holds whatever its rounding."""
        estimates = self.model.estimates
        constant = relaxed.constant + 2 * estimates.absolute_error.base
        if len(self.forced):
            constant += relaxed.columns.gains(self.forced).sum() * (1 + FLOAT64_ROUNDING)
        return Overestimate(constant=float(constant), gains=gains * (1 + estimates.error.base))

    def _representable(self, state: Floats) -> Floats:
        # The constant has to belong to the state that the kernel really sees.
        return state.astype(self.model.real).astype(np.float64)


class BestEntryRelaxation(Relaxation):
    """Facility location: a target is worth at most its multiplier plus all that exceeds it."""

    def __init__(self, model: ColumnModel, include: Ints) -> None:
        super().__init__(model, NO_ITEMS)  # From their own entries up, included items gain nothing.
        self._lowest_entries = model.totals(include)
        self._highest_entry = float(model.highest_totals()[0])
        self.lowest = self.weights * self._lowest_entries
        self.highest = self.weights * self._highest_entry

    def start(self, items: Ints) -> Floats:
        return self.weights * self.model.totals(items)

    def at(self, multipliers: Floats) -> Relaxed:
        return self._at_state(self._representable(self._unweighted(multipliers)))

    def at_least(self, relaxed: Relaxed, floors: Floats) -> Relaxed:
        """Raise a state that rounding has left below its floor, where entries would be missing."""
        rounded_up = -floors_in(-floors, np.dtype(self.model.real))
        return self._at_state(np.maximum(relaxed.columns.state, rounded_up))

    def _at_state(self, state: Floats) -> Relaxed:
        columns = Columns(self.model.matrix, MAX, self.weights, state)
        return Relaxed(constant=float((self.weights * state).sum()), columns=columns)

    def uses(self, block: Block, state: Array) -> Array:
        return block.entries > block.at(state)

    def strides(self, multipliers: Floats) -> Strides:
        return Strides(lengths=self.weights, descents=self.weights)

    def _unweighted(self, multipliers: Floats) -> Floats:
        entries = multipliers / np.where(self.weights > 0, self.weights, 1)
        return np.clip(entries, self._lowest_entries, self._highest_entry)


class CoverRelaxation(BestEntryRelaxation):
    """Coverage, which is facility location with entries of 1."""

    def start(self, items: Ints) -> Floats:
        return super().start(items) / 2

    def at(self, multipliers: Floats) -> Relaxed:
        parts = self._unweighted(multipliers)
        columns = Columns(self.model.matrix, COVER, self.weights, self.weights * (1 - parts))
        return Relaxed(constant=float((self.weights * parts).sum()), columns=columns)

    def uses(self, block: Block, state: Array) -> Array:
        return block.entries > 0


class CapRelaxation(Relaxation):
    """min(cap, x) <= multiplier * cap + (1 - multiplier) * x, with entries clipped at the cap."""

    highest = 1.0

    def start(self, items: Ints) -> Floats:
        return np.where(self.model.totals(items) >= self.model.caps, 0.5, 0.0)

    def at(self, multipliers: Floats) -> Relaxed:
        model = self.model
        parts = np.clip(multipliers, 0, 1)
        columns = Columns(model.matrix, model.curve, self.weights * (1 - parts), model.caps)
        return Relaxed(constant=float((self.weights * model.caps * parts).sum()), columns=columns)

    def uses(self, block: Block, state: Array) -> Array:
        return _part_of(block.entries, block.at(state))

    def strides(self, multipliers: Floats) -> Strides:
        return Strides(lengths=1.0, descents=self.weights * self.model.caps)


class TangentRelaxation(Relaxation):
    """A concave curve lies below each of its tangents."""

    longest_step = 1.0  # The constant is far from linear beyond one stride.

    def __init__(self, model: ColumnModel, include: Ints) -> None:
        super().__init__(model, include)
        self.curve = model.curve
        self.highest = float(model.lift(self._to_entries(model.highest_totals()))[0])

    def start(self, items: Ints) -> Floats:
        return self.model.totals(items)

    def at(self, multipliers: Floats) -> Relaxed:
        assert self.curve.slope is not None
        state = self._representable(self._to_entries(np.clip(multipliers, 0, self.highest)))
        state[state < np.finfo(self.model.real).tiny] = 0  # Kernels do not take slopes there.
        totals = self.model.lift(state)
        heights = self.model.heights(totals)
        slopes = self.curve.slope(np, np.where(totals > 0, totals, 1), 0)
        # The subtraction can cancel, so it allows for the rounding of the height.
        intercepts = heights * (1 + CURVE_OPERATIONS * EPSILON) - totals * slopes
        columns = Columns(self.model.matrix, self.curve.tangent, self.weights, state)
        return Relaxed(constant=float((self.weights * intercepts).sum()), columns=columns)

    def uses(self, block: Block, state: Array) -> Array:
        lift = self.model.lift
        return _part_of(lift(block.entries), block.at(lift(state)))

    def strides(self, multipliers: Floats) -> Strides:
        assert self.curve.curvature is not None
        lengths = multipliers + _SCALE_PART * multipliers.mean() + TINY
        with np.errstate(all="ignore"):
            descents = self.weights * lengths * self.curve.curvature(np, lengths, 0) * lengths
        return Strides(lengths=lengths, descents=np.where(np.isfinite(descents), descents, 0))

    def _to_entries(self, totals: Floats) -> Floats:
        return self.curve.lift.to_entry(totals) if self.curve.lift else totals


def relaxation_of(columns: ColumnModel, include: Ints) -> Relaxation:
    """Return the relaxation that suits a model's curve."""
    curve = columns.curve
    if curve.smooth:
        return TangentRelaxation(columns, include)
    if curve.capped:
        return CapRelaxation(columns, include)
    if curve is MAX:
        return BestEntryRelaxation(columns, include)
    if curve is COVER:
        return CoverRelaxation(columns, include)
    raise NotImplementedError(f"the curve {curve.name} has no relaxation in {__name__}")


def _part_of(amounts: Array, wholes: Array) -> Array:
    wholes = np.maximum(wholes, np.finfo(wholes.dtype).tiny)
    return np.minimum(amounts, wholes) / wholes
