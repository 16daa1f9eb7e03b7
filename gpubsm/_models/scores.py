"""A set in the order taken, with its value and its items' gains.

Scoring thousands of computed rows takes seconds, so each figure is worked out at most once.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from gpubsm._support.types import Floats, Ints, Mask


class Scorer(Protocol):
    """The part of a model that a score needs."""

    def value(self, items: Ints) -> float: ...
    def gains_in_order(self, items: Ints) -> Floats: ...


class Score:
    """The score of any objective's set. Its figures are in float64, and computed on demand."""

    def __init__(self, model: Scorer, items: Ints) -> None:
        self.model = model
        self.items = items

    @cached_property
    def value(self) -> float:
        """The set's value."""
        return self.model.value(np.sort(self.items))

    @property
    def net_value(self) -> float:
        """What sets are compared by: the value, or in a distance problem the distance negated."""
        return self.value

    @cached_property
    def gains(self) -> Floats:
        """What each item adds to those before it."""
        return self.model.gains_in_order(self.items)

    def extended(self, items: Ints) -> Score:
        """Return the score once `items` have joined, in that order."""
        return Score(self.model, np.concatenate([self.items, items]))

    def only(self, kept: Mask) -> Score:
        """Return the score without the items outside `kept`, which must all have gained nothing."""
        score = Score(self.model, self.items[kept])
        score.gains = self.gains[kept]
        return score


class MixedScore(Score):
    """A mixture's score, which keeps those of its terms."""

    def __init__(self, model: Scorer, terms: Sequence[tuple[float, Score]]) -> None:
        _, first_score = terms[0]
        super().__init__(model, first_score.items)
        self.terms = terms

    @cached_property
    def value(self) -> float:
        return float(sum(factor * score.value for factor, score in self.terms))

    @cached_property
    def gains(self) -> Floats:
        gains = np.zeros(len(self.items))
        with np.errstate(over="ignore"):  # The first sweep refuses values that large.
            for factor, score in self.terms:
                gains += factor * score.gains
        return gains

    def extended(self, items: Ints) -> Score:
        terms = [(factor, score.extended(items)) for factor, score in self.terms]
        return MixedScore(self.model, terms)

    def only(self, kept: Mask) -> Score:
        terms = [(factor, score.only(kept)) for factor, score in self.terms]
        return MixedScore(self.model, terms)
