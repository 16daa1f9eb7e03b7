"""Every objective's formula in 150-digit arithmetic, where no magnitude swallows another."""

import decimal
import functools
import math
import zlib
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

import numpy as np
from scipy.sparse import csr_array

import gpubsm
from gpubsm import FacilityLocation
from tests.cases import RootOfSums

decimal.getcontext().prec = 150
ZERO, ONE = Decimal(0), Decimal(1)
METRICS = ("cosine", "dot", "rbf", "euclidean")
KINDS = (
    *("facility", "coverage", "chance", "sqrt", "log1p", "sigmoid", "saturated", "modular"),
    *("cut", "logdet", "mixture", "blend", "function", "subclass", "distances", *METRICS),
)
BLENDED = (
    *("facility", "facility", "coverage", "chance", "sqrt", "log1p", "saturated"),
    *("modular", "modular", "distances"),
)
# Their gains are differences, or rest on computed entries, so errors scale with the whole value.
NOISY = ("saturated", "cut", "logdet", "mixture", "blend", "function", "subclass", *METRICS)


@dataclass
class Formula:
    objective: gpubsm.Objective
    f: object
    distance: object = None
    span: Decimal = ZERO  # What a value's rounding is relative to, beside the value.
    constant: Decimal = ZERO  # What any distances are subtracted from.


def exactly(array):
    return np.frompyfunc(Decimal, 1, 1)(np.asarray(array, float))


def log1p(x):
    """To 40 digits only, because ln is slow."""
    context = decimal.Context(prec=60)
    return x - x * x / 2 if x < Decimal("1e-20") else context.ln(1 + x)


def determinant(rows):
    rows, product = [list(row) for row in rows], ONE
    for at, top in enumerate(rows):
        product *= top[at]
        for row in rows[at + 1 :]:
            row[:] = [x - y * row[at] / top[at] for x, y in zip(row, top, strict=True)]
    return product


def formula(kind, matrix, weights, sparse):
    found = _formula(kind, matrix, weights, csr_array if sparse else np.asarray)
    f = found.f
    found.f = functools.cache(lambda items: Decimal(f(sorted(items))))
    return found


def _formula(kind, matrix, weights, layout):
    a, w, given = exactly(matrix), exactly(weights), layout(matrix)

    def summed(curve, fold=lambda rows: rows.sum(0), entries=a):
        return lambda s: w @ np.array([curve(Decimal(x)) for x in fold(entries[s])])

    def best(entries):
        return summed(lambda x: x, lambda rows: rows.max(0, initial=ZERO), entries)

    def nearest(objective, d, farthest, span=ZERO):
        distance = lambda s: w @ d[sorted(s)].min(0)  # noqa: E731
        return Formula(objective, best(farthest - d), distance, span, farthest * w.sum())

    curves = {"sqrt": Decimal.sqrt, "log1p": log1p, "sigmoid": lambda x: x / (1 + x)}
    if kind in curves:
        return Formula(gpubsm.FeatureBased(given, weights, concave=kind), summed(curves[kind]))
    if kind == "facility":
        return Formula(FacilityLocation(given, weights), best(a))
    if kind == "coverage":
        return Formula(gpubsm.Coverage(given, weights), best(exactly(matrix > 0)))
    if kind == "chance":
        p = np.minimum(matrix / 2, 1)
        f = summed(lambda miss: 1 - miss, lambda rows: (1 - rows).prod(0), exactly(p))
        return Formula(gpubsm.ProbabilisticCoverage(layout(p), weights), f)
    if kind == "saturated":
        caps = matrix[0] + matrix[-1].astype(float)
        objective = gpubsm.SaturatedCoverage(given, weights, caps=caps)
        return Formula(objective, lambda s: w @ np.minimum(exactly(caps), a[s].sum(0)))
    if kind == "modular":
        return Formula(gpubsm.Modular(matrix[:, 0]), lambda s: a[s, 0].sum())
    if kind == "cut":
        square = np.resize(matrix, (len(matrix),) * 2)
        square = np.maximum(square, square.T)
        k = exactly(square)
        cut = gpubsm.GraphCut(layout(square))
        return Formula(cut, lambda s: k[s].sum() - Decimal(k[np.ix_(s, s)].sum()) / 2)
    if kind == "logdet":
        x = matrix / max(matrix.max() / 4, 1e-6)
        square = x @ x.T
        k = exactly(square) + np.eye(len(x), dtype=int)
        f = lambda s: log1p(determinant(k[np.ix_(s, s)]) - 1)  # noqa: E731
        return Formula(gpubsm.LogDeterminant(square), f)
    if kind == "mixture":
        one, two = (_formula(part, matrix, weights, layout) for part in ("facility", "cut"))
        mixture = 2 * one.objective + two.objective * 0.25
        return Formula(mixture, lambda s: 2 * one.f(s) + two.f(s) / 4)
    if kind == "blend":
        return blend(matrix, weights, layout)
    if kind == "function":
        f = lambda s: a.max() + best(a)(s)  # noqa: E731
        return Formula(gpubsm.SetFunction(lambda s: float(f(s)), len(a)), f)
    if kind == "subclass":
        f = lambda s: sum(Decimal(x).sqrt() for x in a[s].sum(0))  # noqa: E731
        return Formula(RootOfSums(matrix.astype(float)), f)
    if kind == "distances":
        return nearest(FacilityLocation.from_distances(matrix, weights=weights), a, a.max())

    targets = np.resize(matrix[::-1], (len(weights), matrix.shape[1]))
    objective = FacilityLocation.from_features(matrix, targets, metric=kind, weights=weights)
    y, root = exactly(targets), np.frompyfunc(Decimal.sqrt, 1, 1)
    squares = ((a[:, None] - y) ** 2).sum(2)
    if kind == "rbf":
        decay = np.frompyfunc(lambda x: Decimal(math.exp(-x / matrix.shape[1])), 1, 1)
        return Formula(objective, best(decay(squares)))
    if kind == "euclidean":
        centre = y.sum(0) / len(y)
        span = sum(root(((z - centre) ** 2).sum(1)).max() for z in (a, y))
        # The centre is rounded at the size of the coordinates, however close together they are.
        return nearest(objective, root(squares), span, (span + y.max() / 10**4) * w.sum())
    if kind == "cosine":
        a, y = (z / np.maximum(root((z**2).sum(1)), Decimal("1e-900"))[:, None] for z in (a, y))
    return Formula(objective, best(a @ y.T), span=w.sum() * (kind == "cosine"))


def blend(matrix, weights, layout):
    """A mixture of column-wise terms. Its matrix decides on their kinds, factors and layouts."""
    random = np.random.default_rng(zlib.crc32(matrix.tobytes()))
    terms = []
    for index, kind in enumerate(random.choice(BLENDED, random.integers(1, 5))):
        rows = np.roll(matrix, index, axis=0)
        found = _formula(kind, rows, weights, np.asarray if index == 1 else layout)
        terms.append((float(random.choice([0, 1e-6, 0.3, 1, 1, 2, 1e6])), found))
    mixture = sum(factor * found.objective for factor, found in terms)
    f = lambda s: sum(Decimal(factor) * found.f(s) for factor, found in terms)  # noqa: E731
    constant = sum(Decimal(factor) * found.constant for factor, found in terms)
    return Formula(mixture, f, constant=constant)


class Rules:
    """What fits, by the manual's words, and what the pseudocode may return when gains are noisy."""

    def __init__(self, f, costs, budget, include, exclude):
        self.f, self.include = f, frozenset(include)
        self.costs = [Fraction(cost) for cost in costs.tolist()]
        whole = all(x.denominator == 1 for x in [*self.costs, Fraction(budget)]) and budget < 2**61
        limit = Fraction(budget) * (1 if whole else 1 + Fraction(1, 10**12))
        if all(cost.denominator == 1 for cost in self.costs) and budget < 2**61:
            limit = min(limit, math.ceil(budget))
        totals = {self.include: sum(self.costs[item] for item in include)}
        self.free = sorted(set(range(len(costs))) - self.include - set(exclude))
        for item in self.free:
            totals |= {items | {item}: cost + self.costs[item] for items, cost in totals.items()}
        self.feasible = {items for items, cost in totals.items() if cost <= limit}
        self.borderline = not whole and any(
            0 <= (limit - cost) * 10**15 < limit for cost in totals.values()
        )

    def paper(self, algorithm, guesses, relative, absolute):
        """The least and the most that Algorithm 2 can return, over all ways to break near ties."""
        f = self.f

        @functools.cache
        def run(items, first):
            options = {v: items | {v} for v in self.free if v not in items}
            options = {v: more for v, more in options.items() if more in self.feasible}
            extra = algorithm == "greedy+" or (algorithm == "greedy" and first)
            seen = max([f(items), *(map(f, options.values()) if extra else [])])
            spans = {}
            for v, more in options.items():
                gain, cost = f(more) - f(items), Decimal(float(self.costs[v])) or Decimal("1e-999")
                noise = relative * gain + absolute
                spans[v] = (gain - noise) / cost, (gain + noise) / cost
            bar = max([ZERO, *(low for low, _ in spans.values())])
            bar = min(bar, Decimal("1e500"))  # Free items are all equally dense.
            ends = [run(options[v], False) for v, (_, high) in spans.items() if 0 < high >= bar]
            ends += [(seen, seen)] * (bar == 0)
            return max(seen, min(low for low, _ in ends)), max(seen, *(high for _, high in ends))

        size = len(self.include) + guesses
        ends = [run(items, True) for items in self.feasible if len(items) == size]
        ends += [(f(items),) * 2 for items in self.feasible if len(items) < size]
        return max(low for low, _ in ends), max(high for _, high in ends)
