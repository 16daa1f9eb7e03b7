"""Seeded instances of every objective, each with its formula written out independently."""

import contextlib
import functools
import math
import zlib
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.sparse import csr_array

import gpubsm
from gpubsm._matrices import clusters
from gpubsm._matrices.near import Reach
from gpubsm._paper import forecast, guesses
from gpubsm._problem import effort
from gpubsm._search import guess
from gpubsm._search.near import certify
from gpubsm._search.near import core as near_core
from gpubsm._search.reduce import floors
from gpubsm._search.reduce.core import Core
from gpubsm._solver import choice
from tests import reference

COLUMNWISE = ("facility", "coverage", "chance", "sqrt", "log1p", "sigmoid", "saturated")
OTHERS = ("modular", "cut", "logdet", "mixture", "blend", "function", "subclass", "features")
FORMS = [
    (kind, sparse, dtype)
    for kind in COLUMNWISE + OTHERS
    for sparse in ([False, True] if kind in (*COLUMNWISE, "cut", "mixture", "blend") else [False])
    for dtype in ("float32", "float64")
    if dtype == "float64" or kind not in ("function", "subclass")
]
every_form = pytest.mark.parametrize(
    "form", FORMS, ids=[f"{k}-{'sparse' if s else 'dense'}-{d}" for k, s, d in FORMS]
)


@contextlib.contextmanager
def reducing(on=True, part=0.4, core=3):
    """Give small problems what large ones get: floors, a core, batches of runs and probing."""
    with pytest.MonkeyPatch.context() as patch:
        if on:
            patch.setattr(floors, "kept_part", lambda *_: part)
            patch.setattr(Core, "affordable_size", lambda self, *_: min(len(self.candidates), core))
            patch.setattr(choice, "FLOORS_FIRST_CELLS", 1)
            patch.setattr("gpubsm._search.reduce.core.SCORING_WORK", 0)
            patch.setattr(guesses, "FIRST_WAVE", 2)
            patch.setattr(forecast, "WARM_UP_WAVES", 1)
            patch.setattr(guess, "probing_pays", lambda n_items, *_: n_items > 0)
            for name in "_LEAST_LOCKSTEP_RUNS", "_LEAST_LOCKSTEP_CELLS", "_LEAST_LOCKSTEP_WORK":
                patch.setattr(f"gpubsm._backends.cpu.backend.{name}", 0)
        yield


@contextlib.contextmanager
def going_near(kept=None, core=None):
    """Let small computed matrices start from their near pairs, of which many are missed.

    The pass keeps the entries of the part `kept` of the items, and its core holds `core` items.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "FLOORS_FIRST_CELLS", 1)
        patch.setattr(effort, "HUGE_SWEEP", 0)
        patch.setattr(floors, "_SMALL_CELLS", 0)
        patch.setattr(floors, "_EXTRA_ENTRIES", 1)
        patch.setattr(near_core, "reach_for", small_reach)
        patch.setattr(clusters, "_LEAST_NEAR", 4)
        for name, value in {"LEAST_ITEMS": 4, "_LEAST_LATER_ITEMS": 4, "_FEW_ENTRIES": 0}.items():
            patch.setattr(near_core, name, value)
        patch.setattr(near_core, "_LEAST_WORK", 1e6)
        if core is not None:
            patch.setattr(near_core, "_ALL_UP_TO", 0)
            patch.setattr(Core, "affordable_size", lambda self, *_: min(len(self.candidates), core))
        if kept is not None:
            patch.setattr(
                certify, "items_to_keep", lambda _, items, *__: items[: int(kept * len(items))]
            )
        yield


def small_reach(n_items, n_targets, *_):
    n_clusters = 1 + round(n_targets**0.5 / 2)
    return Reach(
        for_entries=0.4, for_gains=0.3, n_sampled=1 + n_targets // 2, n_clusters=n_clusters
    )


class RootOfSums(gpubsm.Objective):
    def __init__(self, amounts):
        super().__init__(len(amounts))
        self.amounts = amounts

    def empty_state(self):
        return self.xp.zeros(self.amounts.shape[1])

    def add(self, states, items):
        return states + self.amounts[items]

    def marginal_gains(self, states, items):
        before = states[:, None]
        return (self.xp.sqrt(before + self.amounts[items]) - self.xp.sqrt(before)).sum(axis=2)

    def state_values(self, states):
        return self.xp.sqrt(states).sum(axis=1)


@dataclass
class Case:
    objective: gpubsm.Objective
    f: object
    costs: np.ndarray
    budget: float
    include: list
    exclude: list
    rtol: float

    def solve(self, **options):
        limits = {"include": self.include, "exclude": self.exclude}
        result = gpubsm.solve(self.objective, self.budget, self.costs, **limits, **options)
        chosen = result.selected.tolist()
        assert len(set(chosen)) == len(chosen)
        assert set(self.include) <= set(chosen)
        assert not set(self.exclude) & set(chosen)
        assert reference.fits(chosen, self.costs, self.budget)
        assert result.value == pytest.approx(self.f(chosen), rel=self.rtol / 100, abs=1e-12)
        assert (result.gains[len(self.include) :] > 0).all()
        return result

    def paper(self, algorithm, guesses):
        limits = self.include, self.exclude
        return reference.algorithm_2(self.f, self.costs, self.budget, algorithm, guesses, *limits)

    def optimum(self):
        return reference.optimum(self.f, self.costs, self.budget, self.include, self.exclude)


def make_case(form, seed, n=7, width=9, ties=False):
    """With `ties`, entries and costs are small whole numbers, some items are free or useless."""
    kind, sparse, dtype = form
    random = np.random.default_rng([seed, n, width])
    a = random.integers(1, 4, (n, width)) if ties else random.uniform(0.05, 3, (n, width))
    a = a * (random.random((n, width)) < random.uniform(0.25, 0.7))
    weights = random.integers(0, 4, width) if ties else random.uniform(0.2, 2, width)
    costs = random.integers(0, 4, n) if ties else random.uniform(0.5, 3, n)
    if ties:
        a[random.integers(n)] = 0
        a[random.integers(n)] = a[random.integers(n)]
    include = [int(random.integers(n))] if seed % 3 == 1 else []
    exclude = [(include[0] + 2) % n if include else 0] if seed % 3 else []
    budget = costs[include].sum() + (random.integers(1, 7) if ties else random.uniform(2, 7))
    objective, f = build(kind, a.astype(dtype), weights, sparse)
    cached = functools.cache(lambda items: float(f(list(items))))
    rtol = 1e-5 if dtype == "float32" else 1e-9
    return Case(
        objective, lambda s: cached(tuple(sorted(s))), costs, budget, include, exclude, rtol
    )


def build(kind, matrix, w, sparse=False):
    layout = csr_array if sparse else np.asarray
    given, a = layout(matrix), matrix.astype(float)
    curves = {"sqrt": np.sqrt, "log1p": np.log1p, "sigmoid": lambda x: x / (1 + x)}
    if kind in curves:
        return gpubsm.FeatureBased(given, w, concave=kind), lambda s: w @ curves[kind](a[s].sum(0))
    if kind == "facility":
        return gpubsm.FacilityLocation(given, w), lambda s: w @ a[s].max(0, initial=0)
    if kind == "coverage":
        return gpubsm.Coverage(given, w), lambda s: w @ a[s].any(0)
    if kind == "chance":
        p = np.minimum(matrix / 2, 1)
        chance = gpubsm.ProbabilisticCoverage(layout(p), w)
        return chance, lambda s: w @ (1 - (1 - p[s].astype(float)).prod(0))
    if kind == "saturated":
        caps = 1 + np.arange(a.shape[1]) % 4
        saturated = gpubsm.SaturatedCoverage(given, w, caps=caps)
        return saturated, lambda s: w @ np.minimum(caps, a[s].sum(0))
    if kind == "modular":
        values = matrix.sum(1)
        return gpubsm.Modular(values), lambda s: values[s].astype(float).sum()
    if kind in ("cut", "logdet"):
        square = (a @ a.T).astype(matrix.dtype)
        k = square.astype(float)
        if kind == "cut":
            cut = gpubsm.GraphCut(layout(square), redundancy=0.5)
            return cut, lambda s: k[s].sum() - 0.5 * k[np.ix_(s, s)].sum()
        logdet = gpubsm.LogDeterminant(square)
        return logdet, lambda s: np.linalg.slogdet(np.eye(len(s)) + k[np.ix_(s, s)])[1]
    if kind == "mixture":
        (first, f), (second, g) = (build(part, matrix, w, sparse) for part in ("facility", "cut"))
        return 2 * first + second * 0.25, lambda s: 2 * f(s) + g(s) / 4
    if kind == "blend":
        return blend(matrix, w, sparse)
    if kind == "function":

        def function(s):
            return 1.5 + math.log1p(a[s].sum()) + w @ a[s].max(0, initial=0)

        return gpubsm.SetFunction(function, len(a)), function
    if kind == "subclass":
        return RootOfSums(a), lambda s: np.sqrt(a[s].sum(0)).sum()
    x = matrix - matrix.dtype.type(0.5)
    dots = np.maximum(x.astype(float) @ x.astype(float).T, 0)
    features = gpubsm.FacilityLocation.from_features(x, metric="dot")
    return features, lambda s: dots[s].max(0, initial=0).sum()


def blend(matrix, w, sparse):
    """A mixture of column-wise terms. Its matrix decides on their kinds, targets and layouts."""
    random = np.random.default_rng(zlib.crc32(matrix.tobytes()))
    kinds = random.choice([*COLUMNWISE, "facility", "modular", "modular", "features"], 3)
    terms = []
    for index, kind in enumerate(kinds):
        rows = np.roll(matrix, index, axis=0)[:, index:]
        objective, f = build(kind, rows, w[index:], sparse and index != 1)
        terms.append((float(random.choice([0.25, 1, 3])), objective, f))
    mixture = sum(factor * objective for factor, objective, _ in terms)
    return mixture, lambda s: sum(factor * f(s) for factor, _, f in terms)
