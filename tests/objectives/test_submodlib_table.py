"""The expressions of docs/submodlib.md, against the formulas in submodlib's documentation."""

import math
from functools import partial

import pytest

from tests.submodlib_table import (
    EXPRESSIONS,
    N_CONCEPTS,
    N_ITEMS,
    our_objective,
    random_input,
    random_sets,
)


def best(similarities, items, target):
    return max((similarities[item, target] for item in items), default=0)


def facility_location(data, items, query, private):
    total = 0
    for target in range(N_ITEMS):
        served = best(data.s, items, target)
        if query:
            served = min(served, data.eta * max(data.q[target]))
        if private:
            served = max(served - data.nu * max(data.p[target]), 0)
        total += served
    return total


def variant(data, items):
    of_queries = sum(best(data.q, items, query) for query in range(data.q.shape[1]))
    return of_queries + data.eta * sum(max(data.q[item]) for item in items)


def set_cover(data, items, query, private):
    concepts = {concept for item in items for concept in range(N_CONCEPTS) if data.a[item, concept]}
    if query:
        concepts = {concept for concept in concepts if data.asked[concept]}
    if private:
        concepts = {concept for concept in concepts if not data.private[concept]}
    return sum(data.w[concept] for concept in concepts)


def probabilistic_set_cover(data, items, query, private):
    total = 0
    for concept in range(N_CONCEPTS):
        chance = 1 - math.prod(1 - data.probs[item, concept] for item in items)
        if query:
            chance *= int(data.asked[concept])
        if private:
            chance *= 1 - int(data.private[concept])
        total += data.w[concept] * chance
    return total


def concave_over_modular(data, items, concave):
    of_queries = sum(concave(sum(column[item] for item in items)) for column in data.q.T)
    return data.eta * sum(concave(sum(data.q[item])) for item in items) + of_queries


FAMILIES = {
    "FacilityLocation": facility_location,
    "SetCover": set_cover,
    "ProbabilisticSetCover": probabilistic_set_cover,
}
KINDS = {
    "MutualInformation": {"query": True, "private": False},
    "ConditionalGain": {"query": False, "private": True},
    "ConditionalMutualInformation": {"query": True, "private": True},
}
MODES = {"squareRoot": math.sqrt, "logarithmic": math.log1p, "inverse": lambda x: x / (1 + x)}

FORMULAS = {("FacilityLocationVariantMutualInformation", ""): variant}
for family, formula in FAMILIES.items():
    for kind, uses in KINDS.items():
        FORMULAS[family + kind, ""] = partial(formula, **uses)
for mode, concave in MODES.items():
    FORMULAS["ConcaveOverModular", mode] = partial(concave_over_modular, concave=concave)


def test_the_page_lists_them_all():
    assert set(EXPRESSIONS) == set(FORMULAS)


@pytest.mark.parametrize("key", FORMULAS, ids="".join)
def test_an_expression_has_its_formula(key):
    data = random_input(0, eta=0.7, nu=1.3)
    objective = our_objective(key, data)
    for items in random_sets(0):
        assert objective.value(items) == pytest.approx(FORMULAS[key](data, items), rel=1e-12)
