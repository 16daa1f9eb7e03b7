"""The default call from the near pairs on, against brute force.

Its near pairs miss many entries, and its pass keeps only some, which must never reach a bound.
"""

import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gpubsm
from gpubsm import FacilityLocation
from gpubsm._problem import effort
from gpubsm._search.bound.lagrangian import LagrangianBound
from gpubsm._search.near.certify import Certify
from tests.cases import going_near
from tests.properties.test_large_paths import net_value_and_bound, seeds

pytestmark = pytest.mark.sampled

N_ITEMS = 22
MOST_CHOSEN = 4
KINDS = ["cosine", "dot", "tanimoto", "rbf", "euclidean", "mixture"]


def entries(metric, x, y):
    if metric == "cosine":
        return np.maximum(1 - cdist(x, y, "cosine"), 0)
    if metric == "rbf":
        return np.exp(-cdist(x, y, "sqeuclidean") / x.shape[1])
    if metric == "euclidean":
        return -cdist(x, y)
    products = x.astype(float) @ y.astype(float).T
    if metric == "tanimoto":
        products /= cdist(x, y, "sqeuclidean") + products
    return np.maximum(products, 0)


class Instance(NamedTuple):
    objective: gpubsm.Objective
    net_value: object  # Of a set, by the formula.
    costs: np.ndarray
    budget: float
    options: dict
    groups: np.ndarray

    def feasible_sets(self, budget):
        include = self.options["include"]
        others = sorted(set(range(N_ITEMS)) - {*include, *self.options["exclude"]})
        for size in range(1, MOST_CHOSEN + 1):
            for rest in itertools.combinations(others, size):
                items = [*include, *rest]
                if self.allows(items, budget):
                    yield items

    def allows(self, items, budget):
        counts = np.bincount(self.groups[items], minlength=3)
        within_quota = not self.options["constraints"] or counts.max() <= 1
        return within_quota and self.costs[items].sum() <= budget * (1 + 1e-12)


def instance(kind, seed):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    centres = random.normal(size=(5, 14))
    dtype = [np.float32, np.float64][seed % 2]

    def rows(count):
        return (centres[random.integers(5, size=count)] + random.normal(size=(count, 14))).astype(
            dtype
        )

    x = rows(N_ITEMS)
    x[: seed % 4] = x[-1]  # Duplicates.
    targets = rows(40) if seed % 3 else None
    y = x if targets is None else targets
    weights = random.choice([0, 1, 1, 7], len(y)) if seed % 5 > 2 else np.ones(len(y))

    metrics = ["cosine", "rbf"] if kind == "mixture" else [kind]
    values = random.random(N_ITEMS) * (kind == "mixture")
    tables = [entries(metric, x, y) for metric in metrics]
    terms = [FacilityLocation.from_features(x, targets, metric=m, weights=weights) for m in metrics]
    objective = terms[0]
    if kind == "mixture":
        objective = terms[0] + 3 * terms[1] + gpubsm.Modular(values)
        tables[1] *= 3

    def net_value(items):
        return values[items].sum() + sum(weights @ table[items].max(axis=0) for table in tables)

    costs = random.uniform(1, 2, N_ITEMS) if seed % 7 > 2 else np.ones(N_ITEMS)
    groups = np.arange(N_ITEMS) % 5
    options = {
        "include": [5] if seed % 6 == 1 else [],
        "exclude": [6, 7] if seed % 6 == 2 else [],
        "constraints": [gpubsm.Quota(groups, at_most=1)] if seed % 4 == 3 else [],
        "backend": "cpu",
    }
    return Instance(objective, net_value, costs, MOST_CHOSEN, options, groups)


@pytest.fixture
def reached(monkeypatch):
    """Counts the passes, and the bounds that did and did not rest on ceilings."""
    monkeypatch.setattr(effort, "reduced_stage_work", lambda _: 1e6)
    counts = Counter()
    run, doubtful = Certify.run, LagrangianBound._doubtful

    def counted_run(stage, search):
        counts["pass"] += 1
        run(stage, search)

    def counted_doubtful(bound, gains):
        marked = doubtful(bound, gains)
        for kept in bound.core.floors.kept[:1]:
            counts["computed again"] += marked.any()
            counts["ceiling"] += (~kept.is_kept[bound.core.candidates] & ~marked).any()
        return marked

    monkeypatch.setattr(Certify, "run", counted_run)
    monkeypatch.setattr(LagrangianBound, "_doubtful", counted_doubtful)
    return counts


def check(case, result, budget):
    best = max(case.net_value(items) for items in case.feasible_sets(budget))
    net_value, bound = net_value_and_bound(result)
    assert case.allows(result.selected, budget)
    assert net_value == pytest.approx(case.net_value(result.selected), rel=1e-6)
    assert bound >= best - 1e-11 * abs(best)
    if result.status == "optimal":
        assert net_value == pytest.approx(best, rel=1e-6)
    return best


@pytest.mark.parametrize("kind", KINDS)
def test_no_set_beats_the_bound(kind, reached):
    for seed in seeds(12):
        case = instance(kind, seed)
        with going_near(kept=[0, 0.5, 1][seed % 3], core=[6, 10, None, 8][seed % 4]):
            result = gpubsm.solve(case.objective, case.budget, case.costs, **case.options)
        check(case, result, case.budget)
    assert reached["pass"] and reached["ceiling"] and reached["computed again"]


@pytest.mark.parametrize("kind", KINDS)
def test_every_bound_on_the_way_holds_for_a_poor_answer(kind, reached, tree_alone):
    """The gate compares a bound only with the sets that were found, so here those are poor."""
    for seed in seeds(12):
        case, reports = instance(kind, seed), []
        with going_near(kept=[0.3, 0.7][seed % 2], core=2):
            result = gpubsm.solve(
                case.objective, case.budget, case.costs, progress=reports.append, **case.options
            )
        best = check(case, result, case.budget)
        offset = result.value - net_value_and_bound(result)[0]
        assert min(report.upper_bound for report in reports) >= (best + offset) * (1 - 1e-6)
    assert reached["pass"]


@pytest.mark.parametrize("kind", KINDS)
def test_exact_proves_the_optimum(kind, reached):
    for seed in seeds(4):
        case = instance(kind, seed)
        with going_near(kept=0.5, core=8):
            options = case.options | {"algorithm": "exact"}
            result = gpubsm.solve(case.objective, case.budget, case.costs, **options)
        check(case, result, case.budget)
        assert result.status == "optimal"
    assert reached["pass"]


@pytest.mark.parametrize("algorithm", ["auto", "quick"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_frontier(kind, algorithm, reached):
    budgets = [3.5, MOST_CHOSEN]
    for seed in seeds(4):
        case = instance(kind, seed)
        with going_near(core=8):
            options = case.options | {"algorithm": algorithm}
            results = gpubsm.frontier(case.objective, budgets, case.costs, **options)
        for result, budget in zip(results, budgets, strict=True):
            check(case, result, budget)
    assert bool(reached["pass"]) == (algorithm == "auto")
