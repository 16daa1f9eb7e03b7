"""A search for the least cost of a covering program, on its way through the stages."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Protocol

import numpy as np

from gpubsm._problem import effort
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._search.cover.covering import Covering
from gpubsm._support.clock import Clock
from gpubsm._support.types import NO_ITEMS, Ints

if TYPE_CHECKING:
    from gpubsm._search.cover.part import Part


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

    def annealed(self) -> Ints:
        """Search within the best cost as a budget, and return the best set after that."""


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
        ledger.bound_cost(math.fsum([taken_cost, *(part.least for part in self.parts)]))
        if self.cost < self._reported_cost:
            chosen = [part.covering.items[part.best] for part in self.parts]
            ledger.offer_items(np.concatenate([self.taken, *chosen]))
            self._reported_cost = self.cost
