"""Facility location, on similarities or on distances, and the score that it keeps of a set."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._matrices.blocks import Block, unchanged
from gpubsm._matrices.layouts import Dense, Matrix
from gpubsm._models.columns import ColumnModel
from gpubsm._models.curves import MAX
from gpubsm._models.scores import Score
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import Labels
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Floats, Ints, Mask

# A narrowed model cuts a target's distance off where it alone would make so many times the total
# to beat. Anything above 1 keeps the better sets' totals exact; 2 puts rounding out of question.
_REACH_MARGIN = 2


class FacilityModel(ColumnModel):
    """Facility location: a target is worth what its best entry has above its floor.

    In a distance problem the entries are the distances negated. So is a target's floor: its
    reach, the longest distance that it can count. Subtracting the distances from a constant in the
    matrix instead would let one huge distance swallow the rest.
    """

    keeps_whole = True
    stranded: Any = None  # The weights of the targets that no item reaches, if they count as 0.
    penalties: Floats | None = None  # Each target's own `no_route`, which is then the largest.

    def __init__(
        self,
        matrix: Matrix,
        weights: Any,
        labels: tuple[Labels, Labels],
        distance: bool = False,
        penalties: Floats | None = None,
    ) -> None:
        self.distance = distance
        self.penalties = penalties
        if penalties is None:
            self.floors = np.full(matrix.shape[1], -matrix.largest if distance else 0.0)
        else:
            self.floors = -penalties
        super().__init__(MAX, matrix, weights, labels)

    @property
    def no_route_entries(self) -> Floats:
        """Return the entry that stands for no route, at each target of a distance problem."""
        if self.penalties is None:
            return np.full(len(self.weights), -self.no_route)
        return -self.penalties

    def totals(self, items: Ints) -> Floats:
        return self.matrix.fold(np.maximum, unchanged, items, self.floors.copy())

    def highest_totals(self) -> Floats:
        return np.full(1, 0.0 if self.distance else self.matrix.largest)

    def heights(self, totals: Floats) -> Floats:
        return totals - self.floors

    def heights_at(self, block: Block, totals: Floats) -> Floats:
        return totals

    def gains_in_order(self, items: Ints) -> Floats:
        if self.matrix.computed or isinstance(self.matrix, Dense):
            gains, _ = self.matrix.rises(items, self.floors, self.weights)
            return gains
        return super().gains_in_order(items)

    def value_of_many(self, items: Ints) -> float:
        """Return the value, computing only the targets that are not among the items themselves."""
        if self.similarities is None:
            return self.value(items)
        own_entries = self.similarities.own_entries(items)
        if own_entries is None or not len(items):
            return self.value(items)

        totals = np.empty(self.n_items)
        totals[items] = own_entries
        others = np.setdiff1d(np.arange(self.n_items), items)
        if len(others):
            totals[others] = self.matrix.ranked(items, others, 1, ThreadPool(), np.float64)
        return self.value_at(np.maximum(totals, self.floors))

    def losses(self, given: Ints, items: Ints, clock: Clock) -> Floats:
        if self.similarities is None:
            return super().losses(given, items, clock)

        # An item loses what it has above each target's second best entry.
        thread_pool = ThreadPool(clock)
        second_best = self.totals(given)
        if len(items) > 1:
            targets = np.arange(len(second_best))
            among_items = self.matrix.ranked(items, targets, 2, thread_pool, np.float64)
            second_best = np.maximum(second_best, among_items)
        return self.similarities.gains(items, second_best, self.weights, thread_pool, np.float64)

    def score(self, items: Ints) -> FacilityScore:
        return FacilityScore(self, items)

    def assignment(self, items: Ints) -> tuple[Ints, Floats]:
        """Return each target's best item or -1, and its distance or similarity to that item."""
        floors = self.no_route_entries if self.distance else np.zeros(len(self.weights))
        owners, best = self.matrix.at_hand().owners(items, floors)
        if self.distance:
            return owners, 0.0 - best  # A plain minus would give -0.0.
        return owners, best

    def narrowed(self, distance: float) -> FacilityModel:
        """Return the model without the distances that no total below `distance` could include.

        Its constant is smaller, and so are the rounding errors that grow with that.
        """
        with np.errstate(divide="ignore", over="ignore"):
            reach = np.minimum(-self.floors, _REACH_MARGIN * distance / self.weights)
        if self.whole:
            reach = np.ceil(reach)

        other = copy.copy(self)
        other.floors = -_rounded_up(reach, self.real)
        other.ceiling = float((self.weights * -other.floors).sum())
        other._known_estimates = None  # They depend on the ceiling.
        return other


class FacilityScore(Score):
    """A score that keeps each target's best entry, so that more items can join cheaply.

    For a long set one pass gives both `totals` and `gains`, so either of them stores the other.
    """

    model: FacilityModel

    @cached_property
    def totals(self) -> Floats:
        """Each target's best entry, or its floor if that is higher."""
        model = self.model
        if len(self.items) <= model.matrix.many_rows:
            return model.totals(np.sort(self.items))
        self.gains, totals = model.matrix.rises(self.items, model.floors, model.weights)
        return totals

    @cached_property
    def gains(self) -> Floats:
        model = self.model
        if len(self.items) <= model.matrix.many_rows:
            return model.gains_in_order(self.items)
        gains, self.totals = model.matrix.rises(self.items, model.floors, model.weights)
        return gains

    @cached_property
    def value(self) -> float:
        return self.model.value_at(self.totals)

    @property
    def net_value(self) -> float:
        """The value, or the total distance negated, with each target at most at its reach."""
        if self.model.distance:
            return float((self.model.weights * self.totals).sum())
        return self.value

    @property
    def total_distance(self) -> float:
        """The total distance as users count it: a target without a route adds only a penalty."""
        model = self.model
        if not len(self.items) and not model.penalized:
            return np.inf
        negated = model.weights * self.totals
        if not model.penalized:
            negated = negated[self.totals > model.no_route_entries]
        return 0.0 - float(negated.sum())  # A plain minus would give -0.0.

    @property
    def unreached(self) -> float:
        """The weight of the targets that have no route to any of the items."""
        model = self.model
        weight = model.weights[self.totals <= model.no_route_entries].sum()
        if model.stranded is not None:
            weight += model.stranded.sum()
        return float(weight)

    def extended(self, items: Ints) -> Score:
        model = self.model
        score = FacilityScore(model, np.concatenate([self.items, items]))
        if model.matrix.computed:
            new_gains, score.totals = model.matrix.rises(items, self.totals, model.weights)
            score.gains = np.concatenate([self.gains, new_gains])
        return score

    def only(self, kept: Mask) -> Score:
        score = FacilityScore(self.model, self.items[kept])
        score.gains = self.gains[kept]
        score.totals = self.totals
        return score


def _rounded_up(numbers: Floats, dtype: Any) -> Floats:
    """Return the least numbers that `dtype` holds exactly and that are no smaller, in float64."""
    nearest = numbers.astype(dtype)
    rounded = np.where(nearest < numbers, np.nextafter(nearest, np.inf), nearest)
    return rounded.astype(np.float64)
