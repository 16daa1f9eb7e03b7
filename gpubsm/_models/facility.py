"""Facility location, on similarities or on distances, and the score that it keeps of a set."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._matrices.blocks import Block, unchanged
from gpubsm._matrices.layouts import Dense, Matrix
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.columns import ColumnModel
from gpubsm._models.curves import MAX
from gpubsm._models.scores import Score
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import Labels
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Floats, Ints, Mask


class FacilityModel(ColumnModel):
    """A target is worth what its best entry has above its floor.

    A distance problem's entries are the distances negated, and its floors the negated reach.
    Subtracting in the matrix instead would let one huge distance swallow the rest.
    """

    keeps_whole = True
    stranded: Any = None  # The weights of the targets that no item reaches, if they count as 0.

    def __init__(
        self, matrix: Matrix, weights: Any, labels: tuple[Labels, Labels], distance: bool = False
    ) -> None:
        self.distance = distance
        self.floors = np.full(matrix.shape[1], -matrix.largest if distance else 0.0)
        super().__init__(MAX, matrix, weights, labels)

    def highest_totals(self) -> Floats:
        return np.full(1, 0.0 if self.distance else self.matrix.largest)

    def heights(self, totals: Floats) -> Floats:
        return totals - self.floors

    def heights_at(self, block: Block, totals: Floats) -> Floats:
        return totals

    def totals(self, items: Ints) -> Floats:
        return self.matrix.fold(np.maximum, unchanged, items, self.floors.copy())

    def gains_in_order(self, items: Ints) -> Floats:
        if self.matrix.computed or isinstance(self.matrix, Dense):
            return self.matrix.rises(items, self.floors, self.weights)[0]
        return super().gains_in_order(items)

    def value_of_many(self, items: Ints) -> float:
        matrix = self.matrix
        own = matrix.own_entries(items) if isinstance(matrix, Similarities) else None
        if own is None or not len(items):
            return self.value(items)
        totals = np.empty(self.n_items)
        totals[items] = own
        others = np.setdiff1d(np.arange(self.n_items), items)
        if len(others):
            totals[others] = matrix.ranked(items, others, 1, ThreadPool(), np.float64)
        return float((self.weights * self.heights(np.maximum(totals, self.floors))).sum())

    def losses(self, given: Ints, items: Ints, clock: Clock) -> Floats:
        if not isinstance(self.matrix, Similarities):
            return super().losses(given, items, clock)
        # An item loses what it has above each target's second best entry.
        thread_pool, seconds = ThreadPool(clock), self.totals(given)
        if len(items) > 1:
            targets = np.arange(len(seconds))
            seconds = np.maximum(
                seconds, self.matrix.ranked(items, targets, 2, thread_pool, np.float64)
            )
        return self.matrix.gains(items, seconds, self.weights, thread_pool, np.float64)

    def score(self, items: Ints) -> FacilityScore:
        return FacilityScore(self, items)

    def assignment(self, items: Ints) -> tuple[Ints, Floats]:
        """Each target's best item or -1, and its distance or similarity."""
        floors = np.full(len(self.weights), -self.no_route if self.distance else 0.0)
        owners, best = self.matrix.at_hand().owners(items, floors)
        return owners, 0.0 - best if self.distance else best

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


class FacilityScore(Score):
    """It keeps each target's best entry, so that more items can join without a new start."""

    model: FacilityModel

    @cached_property
    def totals(self) -> Floats:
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
        return float((self.model.weights * self.model.heights(self.totals)).sum())

    @property
    def net_value(self) -> float:
        """In a distance problem, each target counts at most its reach."""
        if self.model.distance:
            return float((self.model.weights * self.totals).sum())
        return self.value

    @property
    def total_distance(self) -> float:
        """As users count it: unless there is a penalty, without the targets that have no route."""
        model = self.model
        if not len(self.items) and not model.penalized:
            return np.inf
        counted = model.penalized | (self.totals > -model.no_route)
        return 0.0 - float((model.weights * self.totals)[counted].sum())

    @property
    def unreached(self) -> float:
        """The weight of the targets that have no route to any of the items."""
        model = self.model
        weight = model.weights[self.totals <= -model.no_route].sum()
        return float(weight if model.stranded is None else weight + model.stranded.sum())

    def extended(self, items: Ints) -> Score:
        model = self.model
        score = FacilityScore(model, np.concatenate([self.items, items]))
        if model.matrix.computed:
            gains, score.totals = model.matrix.rises(items, self.totals, model.weights)
            score.gains = np.concatenate([self.gains, gains])
        return score

    def only(self, kept: Mask) -> Score:
        score = FacilityScore(self.model, self.items[kept])
        score.gains, score.totals = self.gains[kept], self.totals
        return score
