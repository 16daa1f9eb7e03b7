"""A search for the least cost of a covering program, on its way through the stages."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from gpubsm._problem import effort
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._search.cover.covering import Covering
from gpubsm._support.clock import Clock
from gpubsm._support.tolerances import COST_TIE, COST_UNIT_ROUNDING
from gpubsm._support.types import NO_ITEMS, Ints

if TYPE_CHECKING:
    from gpubsm._search.cover.part import Part

_MOST_UNITS_IN_CHEAPEST = 10


class Ledger(Protocol):
    """Where sets and bounds are handed in. `_solver/least_cost/` has it, and checks each set."""

    problem: Problem
    options: Options
    clock: Clock
    step: float  # All costs are multiples of it, or it is 0.

    @property
    def done(self) -> bool:
        """Whether the cost is as near its bound as was asked for."""

    @property
    def is_endless(self) -> bool:
        """Whether the call goes on until it has a proof, or its time is up."""

    @property
    def found_cost(self) -> float:
        """What the best set costs beside the included items, or infinity if there is none."""

    def offer_items(self, items: Ints) -> None:
        """Take a set that should reach the goal beside the included items."""

    def bound_cost(self, least: float) -> None:
        """Take note that no such set costs less."""

    def ask_below(self) -> Ints:
        """Ask about the budget just below the best cost, and return the best set after that."""


class CoverSearch:
    """The items that presolve has taken, and the independent parts of the rest."""

    def __init__(self, covering: Covering, ledger: Ledger) -> None:
        self.whole = covering  # As it was before presolve.
        self.covering = covering  # All that is left to decide.
        self.ledger = ledger
        self.clock = ledger.clock
        self.taken = NO_ITEMS
        self.parts: list[Part] = []
        self.n_rounds = 0  # Of the weighting search.
        self._reported_cost = math.inf
        self._cost_unit = 1.0  # A cost of 1 in the parts is at least this much in the problem.

    @property
    def open_parts(self) -> list[Part]:
        if self.ledger.done:
            return []
        return [part for part in self.parts if not part.is_settled]

    @property
    def cost(self) -> float:
        """That of the parts' best sets."""
        return math.fsum(part.cost for part in self.parts)

    @property
    def stage_work(self) -> float:
        parts = self.open_parts
        n_entries = sum(part.covering.matrix.nnz for part in parts)
        return effort.covering_stage_work(n_entries, sum(len(part.best) for part in parts))

    def count_in_whole_units(self) -> float:
        """Make fractional costs whole, if they have a common unit. Return their step, or 0.

        With a step, a bound can be rounded up.
        """
        costs = self.covering.costs
        for divisor in range(1, _MOST_UNITS_IN_CHEAPEST + 1):
            unit = float(costs.min()) / divisor
            counts = np.round(costs / unit)
            is_exact = (np.abs(counts * unit - costs) <= COST_UNIT_ROUNDING * costs).all()
            if is_exact and counts.sum() < 1 / COST_TIE:
                self.covering = replace(self.covering, costs=counts)
                self._cost_unit = unit * (1 - 2 * COST_UNIT_ROUNDING)
                return 1.0
        return 0.0

    def sharing(self, work: float) -> Iterator[tuple[Part, float]]:
        """Yield each open part with its share of some work, and then report what they found."""
        parts = self.open_parts
        n_entries = sum(part.covering.matrix.nnz for part in parts)
        for index, part in enumerate(parts):
            self.clock.check(index / len(parts))
            yield part, work * part.covering.matrix.nnz / n_entries
        self.report()

    def report(self) -> None:
        """Hand in the parts' sets as one, and the sum of their bounds."""
        ledger = self.ledger
        if self.covering.n_items and not self.parts:
            return
        taken_cost = ledger.problem.cost_of(self.taken)
        least = math.fsum(part.least for part in self.parts)
        ledger.bound_cost(taken_cost + self._cost_unit * least)
        if self.cost < self._reported_cost:
            chosen = [part.covering.items[part.best] for part in self.parts]
            ledger.offer_items(np.concatenate([self.taken, *chosen]))
            self._reported_cost = self.cost
