"""The Lagrangian relaxation of a sum of terms, which is the sum of their relaxations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpubsm._models.column_sum import ColumnSum, Term
from gpubsm._problem.state import Overestimate
from gpubsm._search.bound.relaxations import (
    BestEntryRelaxation,
    Relaxation,
    Relaxed,
    Strides,
    relaxation_of,
)
from gpubsm._support.tolerances import SUM_ROUNDING
from gpubsm._support.types import Floats, Ints


class RelaxedTerm(NamedTuple):
    """One term's relaxation at some multipliers, without the term's factor."""

    term: Term
    relaxation: Relaxation
    relaxed: Relaxed


# It returns some items' gains in one term, by whichever kernel or pass the caller has.
Sweep = Callable[[RelaxedTerm, Ints], Floats]


class SumRelaxation:
    """It has a multiplier for each of the sum's targets. Modular terms need none."""

    def __init__(self, objective: ColumnSum, include: Ints) -> None:
        self.objective = objective
        self.constant = objective.constant(include)
        self._parts = [(term, relaxation_of(term.model, include)) for term in objective.terms]
        self.longest_step = min((part.longest_step for _, part in self._parts), default=np.inf)

        # The range of useful multipliers.
        self.lowest = np.empty(objective.n_targets)
        self.highest = np.empty(objective.n_targets)
        for term, relaxation in self._parts:
            self.lowest[term.targets] = _unit(term) * relaxation.lowest
            self.highest[term.targets] = _unit(term) * relaxation.highest

    def start(self, items: Ints) -> Floats:
        """Return multipliers to descend from, given a good set."""
        multipliers = np.empty(self.objective.n_targets)
        for term, relaxation in self._parts:
            multipliers[term.targets] = _unit(term) * relaxation.start(items)
        return np.clip(multipliers, self.lowest, self.highest)

    def strides(self, multipliers: Floats) -> Strides:
        """Return the scale of a step from these multipliers."""
        lengths = np.empty(len(multipliers))
        descents = np.empty(len(multipliers))
        for term, relaxation in self._parts:
            strides = relaxation.strides(multipliers[term.targets] / _unit(term))
            lengths[term.targets] = _unit(term) * strides.lengths
            descents[term.targets] = term.factor * strides.descents
        return Strides(lengths=lengths, descents=descents)

    def at(self, multipliers: Floats, floors: list[Floats] | None = None) -> list[RelaxedTerm]:
        """Return each term's relaxation at these multipliers, given any floors of each term."""
        terms = []
        for index, (term, relaxation) in enumerate(self._parts):
            relaxed = relaxation.at(multipliers[term.targets] / _unit(term))
            if floors and term.model.matrix.computed:
                assert isinstance(relaxation, BestEntryRelaxation)
                relaxed = relaxation.at_least(relaxed, floors[index])
            terms.append(RelaxedTerm(term=term, relaxation=relaxation, relaxed=relaxed))
        return terms

    def gains(self, terms: list[RelaxedTerm], items: Ints, sweep: Sweep) -> Floats:
        """Return the items' gains in the whole sum, with no allowance for rounding."""
        gains = self.objective.values[items]
        for one in terms:
            gains += one.term.factor * sweep(one, items)
        return gains

    def rough_constant(self, terms: list[RelaxedTerm], sweep: Sweep) -> float:
        """Return the constant that goes with those gains."""
        constant = self.constant
        for one in terms:
            constant += one.term.factor * one.relaxed.constant
            if len(one.relaxation.forced):
                constant += one.term.factor * sweep(one, one.relaxation.forced).sum()
        return constant

    def overestimate(self, terms: list[RelaxedTerm], items: Ints, sweep: Sweep) -> Overestimate:
        """Return the constant and the items' gains, widened to hold whatever the rounding."""
        # The offset and the distances that are taken from it cancel, and their rounding does not.
        constant = self.constant + 2 * SUM_ROUNDING * self.objective.offset
        gains = self.objective.values[items]
        for one in terms:
            overestimate = one.relaxation.overestimate(one.relaxed, sweep(one, items))
            constant += one.term.factor * overestimate.constant
            gains += one.term.factor * overestimate.gains
        return Overestimate(constant=constant, gains=gains)


def _unit(term: Term) -> float:
    """Return what a term's own multipliers are scaled by. Only those that are values need it."""
    return 1.0 if term.model.curve.adds else term.factor
