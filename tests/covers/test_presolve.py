"""Each rule keeps a best set where it is valid, and brute force notices one where it is not."""

from collections import Counter

import numpy as np
import pytest

import gpubsm
from gpubsm._objectives.base import model_of
from gpubsm._problem.problem import Problem
from gpubsm._search.cover import presolve
from gpubsm._search.cover.covering import covering_of
from gpubsm._search.cover.presolve import Presolve, independent_parts, ranks_of
from gpubsm._support.clock import Clock
from tests.covers.programs import KINDS, all_sets, budget_of, goal_of, program_of, seeds
from tests.covers.references import least_cost_by_highs

RULES = ("take_forced_items", "merge_equal_targets", "drop_dominated_items", "drop_implied_targets")


def presolve_of(objective, costs, include=(), exclude=(), goal=None):
    model = model_of(objective)
    problem = Problem(model, None, costs, include, exclude)
    covering = covering_of(model, problem, Clock(), goal)
    return Presolve(covering, ranks_of(problem.costs), Clock())


def shortfalls_and_costs(covering):
    sets = all_sets(covering.n_items)
    unmet = np.maximum(covering.demands - sets @ covering.matrix.toarray(), 0)
    return unmet @ covering.weights, sets @ covering.costs


def least_cost(covering):
    shortfalls, costs = shortfalls_and_costs(covering)
    return costs[shortfalls <= covering.spare + covering.rounding].min(initial=np.inf)


def keeps_the_least_cost(kind, seed, apply):
    program = program_of(kind, seed)
    goal = goal_of(program, seed)
    # Whole values get no tie, as in `cheapest`.
    least_value = goal * (1 - 1e-12)
    if model_of(program.objective).whole:
        least_value = np.ceil(least_value)
    rules = presolve_of(program.objective, program.costs, **program.roles, goal=least_value)
    rest_cost = apply(rules)
    cost = program.costs[[*program.include, *rules.taken]].sum() + rest_cost
    least = program.set_costs[program.reaches(goal)].min()
    if program.has_near_miss(goal):  # It may count for a bound, which allows for rounding.
        return cost <= least * (1 + 1e-12)
    return cost == pytest.approx(least, rel=1e-12)


def keeps_the_best_value(kind, seed, apply):
    program = program_of(kind, seed)
    budget = budget_of(program, seed)
    rules = presolve_of(program.objective, program.costs, **program.roles)
    apply(rules)
    shortfalls, costs = shortfalls_and_costs(rules.rest)
    spent = program.costs[[*program.include, *rules.taken]].sum()
    value = program.most - shortfalls[spent + costs <= budget * (1 + 1e-13)].min(initial=np.inf)
    best = program.values[program.fits(budget)].max()
    return value == pytest.approx(best, abs=1e-12 * program.most)


def all_rules(rules):
    rules.take_free_items()
    rules.for_least_cost()
    return least_cost(rules.rest)


def by_parts(rules):
    parts = [block.covering for block in independent_parts(rules.rest, most=2)]
    return sum(map(least_cost, parts or [rules.rest]))


@pytest.fixture
def n_uses(monkeypatch):
    """Count the calls in which each rule changes something."""
    counts = Counter()

    def counted(name, rule):
        def apply(self):
            shape = self.rest.matrix.shape
            rule(self)
            counts[name] += self.rest.matrix.shape != shape

        return apply

    for name in RULES:
        monkeypatch.setattr(Presolve, name, counted(name, getattr(Presolve, name)))
    return counts


@pytest.mark.parametrize("work", [5e8, 1e3])
def test_the_rules_keep_the_least_cost(monkeypatch, n_uses, work):
    monkeypatch.setattr(presolve, "_LEAST_WORK", work)
    for name in "_WORK_PER_ENTRY", "_ROUND_WORK", "_ROUND_WORK_PER_ENTRY":
        monkeypatch.setattr(presolve, name, 0)
    for kind in KINDS:
        for seed in seeds(100):
            assert keeps_the_least_cost(kind, seed, all_rules), (kind, seed)
    assert min(n_uses[name] for name in RULES) > 5


def test_the_rules_keep_the_best_value(n_uses):
    for kind in KINDS:
        for seed in seeds(100):
            assert keeps_the_best_value(kind, seed, lambda rules: rules.for_budget(False)), seed
    assert min(n_uses["merge_equal_targets"], n_uses["drop_dominated_items"]) > 5


def test_the_parts_of_a_full_cover_add_up():
    n_split = 0

    def split_if_valid(rules):
        nonlocal n_split
        if not (rules.rest.needs_all and rules.rest.n_items):
            return least_cost(rules.rest)
        n_split += len(list(independent_parts(rules.rest, most=2))) == 2
        return by_parts(rules)

    for kind in KINDS:
        for seed in seeds(100):
            assert keeps_the_least_cost(kind, seed, split_if_valid), (kind, seed)
    assert n_split > 5


def misapplied(name):
    def apply(rules):
        if rules.rest.n_items:
            rules._work_left = 1e8
            getattr(rules, name)()
        return least_cost(rules.rest)

    return apply


@pytest.mark.parametrize(
    ("check", "kind", "apply"),
    [
        (keeps_the_least_cost, "amounts", misapplied("drop_dominated_items")),
        (keeps_the_least_cost, "amounts", misapplied("drop_implied_targets")),
        (keeps_the_least_cost, "pattern", misapplied("drop_implied_targets")),
        (keeps_the_least_cost, "pattern", lambda rules: rules.rest.n_items and by_parts(rules)),
        (keeps_the_best_value, "amounts", misapplied("drop_dominated_items")),
        (keeps_the_best_value, "pattern", misapplied("drop_implied_targets")),
        (keeps_the_best_value, "pattern", misapplied("take_forced_items")),
    ],
)
def test_a_rule_that_is_not_valid_fails_those_checks(check, kind, apply):
    assert not all(check(kind, seed, apply) for seed in range(100))


def test_targets_with_one_fingerprint_stay_apart():
    """The demands are so large that the entries vanish from the fingerprints."""
    amounts = [[1e30, 1e30, 1e30], [1, 2, 1]]
    objective = gpubsm.SaturatedCoverage(amounts, [1, 2, 4], caps=[1e30] * 3)
    rules = presolve_of(objective, None)
    rules.merge_equal_targets()
    assert rules.rest.weights.tolist() == [5, 2]


def test_costs_that_float64_cannot_tell_apart():
    costs = np.array([2**55 + 1, 2**55, 2**55 + 2])
    rules = presolve_of(gpubsm.Coverage(np.ones((3, 2), bool)), costs, goal=2)
    rules.for_least_cost()
    assert rules.taken.tolist() == [1]


def nearby(seed, n=40):
    """Neighbourhoods in the plane, which often lie within one another, and some repeated rows."""
    random = np.random.default_rng(seed)
    points = random.random((n, 2))
    covers = np.linalg.norm(points[:, None] - points, axis=2) < random.uniform(0.1, 0.35)
    covers[:4] = covers[4:8]
    costs = [np.ones(n), random.integers(0, 4, n), random.uniform(1, 1.5, n)][seed % 3]
    return covers, costs


@pytest.mark.parametrize("seed", range(9))
def test_answers_come_back_in_the_callers_terms(seed):
    covers, costs = nearby(seed)
    result = gpubsm.cheapest(gpubsm.Coverage(covers), costs, include=[9], exclude=[10, 11])
    chosen = result.selected.tolist()
    allowed = covers.copy()
    allowed[[10, 11]] = False
    reachable = allowed.any(axis=0)
    assert (result.value, chosen[0], {10, 11} & set(chosen)) == (reachable.sum(), 9, set())
    assert result.cost == pytest.approx(costs[9] + least_cost_by_highs(allowed & ~covers[9], costs))
    assert result.status == "optimal"
    for item in chosen[1:]:
        assert covers[np.setdiff1d(chosen, item)].any(axis=0).sum() < reachable.sum()
