"""A sum of column-wise and modular terms, seen as one objective with their targets side by side."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpubsm._models.columns import ColumnModel, column_terms
from gpubsm._models.model import Model
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Floats, Ints


class Term(NamedTuple):
    """A column-wise part of an objective."""

    factor: float
    model: ColumnModel
    targets: slice  # Where its targets lie among those of all terms.


class ColumnSum:
    """The net value of a set is `offset`, plus its items' `values`, plus the terms' net values.

    A single column-wise objective is the sum of one term. The targets that are worth their best
    entry come first, and then those that are worth a curve of their sum.
    """

    def __init__(self, model: Model, parts: list[tuple[float, ColumnModel]]) -> None:
        self.n_items = model.n_items
        self.distance = model.distance  # It is a distance problem alone, and not a mixture.
        self.modular = [(factor, part) for factor, part in parts if part.linear]
        others = [(factor, part) for factor, part in parts if not part.linear]

        self.terms: list[Term] = []
        self.n_targets = 0
        for factor, part in sorted(others, key=lambda other: other[1].curve.adds):
            end = self.n_targets + len(part.weights)
            self.terms.append(Term(factor=factor, model=part, targets=slice(self.n_targets, end)))
            self.n_targets = end
        self.n_best = sum(len(part.weights) for _, part in others if not part.curve.adds)
        self.has_curves = any(part.curve.adds for _, part in others)

        # In a mixture, a distance problem's constant is part of the net value.
        self.offset = sum(factor * part.offset for factor, part in others) - model.offset

    @cached_property
    def values(self) -> Floats:
        """What each item adds to any set through the modular terms."""
        values = np.zeros(self.n_items)
        items = np.arange(self.n_items)
        for factor, part in self.modular:
            column = part.matrix.dense(items, np.arange(1), ThreadPool(), np.float64)
            values += factor * column[:, 0]
        return values

    def constant(self, include: Ints) -> float:
        """Return what any set with these items is worth, apart from its other items and targets."""
        return self.offset + math.fsum(self.values[include].tolist())

    @property
    def computed_targets(self) -> int:
        """The number of targets whose entries are computed from features."""
        return sum(len(term.model.weights) for term in self.terms if term.model.matrix.computed)


def column_sum(model: Model) -> ColumnSum | None:
    """Return the model in this form, if all its terms are column-wise or modular."""
    columns = column_terms(model)
    if len(columns) < len(model.terms):
        return None
    factors = [factor for factor, _ in model.terms]
    parts = [(factor, part) for factor, part in zip(factors, columns, strict=True) if factor > 0]
    if not all(_can_scale(part.weights, factor) for factor, part in parts):
        return None
    return ColumnSum(model, parts)


def _can_scale(weights: Floats, factor: float) -> bool:
    """Say whether the weights keep their digits when they are multiplied by the factor."""
    if factor == 1:
        return True
    with np.errstate(over="ignore"):
        scaled = factor * weights[weights > 0]
    return bool(np.isfinite(scaled).all() and (scaled >= np.finfo(np.float64).tiny).all())
