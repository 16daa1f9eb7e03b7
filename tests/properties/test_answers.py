"""Answers against brute force and the pseudocode, on inputs that are meant to be awkward.

`make fuzz` runs these for long, on new seeds.
"""

import os
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st

import gpubsm
from tests.cases import reducing
from tests.properties.exact import KINDS, METRICS, NOISY, Rules, formula

pytestmark = pytest.mark.sampled

FUZZ = int(os.environ.get("GPUBSM_FUZZ", "0"))  # Instances for each objective and backend.
SPREADS = ("small", "plain", "uneven", "wide", "extreme", "outlier", "close")
ROUNDED = ("logdet", "cosine", "dot", "rbf")  # Their rounding can exceed a tie.
NAMED = ("plain-greedy", "greedy", "greedy+")


def numbers(random, shape, spread, decades=30):
    if spread == "small":  # Ties and zeros.
        return random.integers(0, 4, shape).astype(float)
    if spread == "close":
        return 1 + random.integers(0, 3, shape) * 10.0 ** -random.integers(3, 16)
    powers = {"plain": 0, "outlier": 0, "uneven": 1.5, "wide": 7, "extreme": decades}[spread]
    found = random.uniform(0.5, 10, shape) * 10 ** random.uniform(-powers, powers, shape)
    if spread == "outlier":
        found.flat[random.integers(found.size, size=2)] *= 10 ** random.uniform(
            -decades, decades, 2
        )
    return found.round() if random.random() < 0.25 and spread != "extreme" else found


@st.composite
def instances(draw, kind):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, width = draw(st.sampled_from([7, 6, 5, 4, 2, 1])), draw(st.integers(1, 6))
    dtype, spread = draw(st.sampled_from([np.float64, np.float32])), st.sampled_from(SPREADS)
    decades = 5 if kind == "dot" and dtype is np.float32 else 30
    entries = numbers(random, (n, width), draw(spread), decades)
    entries = np.clip(entries, 1e-5, 1e5) if decades == 5 else entries
    matrix = (entries * (random.random((n, width)) < random.uniform(0.3, 1.3))).astype(dtype)
    weights = numbers(random, width, draw(spread), 8 if kind in METRICS else 30)
    found = formula(kind, matrix, weights, sparse=draw(st.booleans()))

    costs = numbers(random, n, draw(spread), 60)
    if draw(st.booleans()):  # Where dear items are worth more, Greedy+'s extra item decides.
        worth = np.array([float(found.f(frozenset([item]))) for item in range(n)])
        costs = worth / (worth.max() or 1) * random.uniform(0.8, 1.25, n) * 10
    roles = random.choice(3, n, p=[0.8, 0.1, 0.1] if draw(st.booleans()) else [1, 0, 0])
    include, exclude = (np.flatnonzero(roles == role).tolist() for role in (1, 2))
    budgets = []
    for _ in range(draw(st.sampled_from([1, 1, 1, 2]))):
        factor = draw(st.sampled_from([1, 1 + 1e-9, 1 - 1e-9, 1 - 2e-16, 0.9, 1.2]))
        some = (random.random(n) < 0.45) & (roles == 0)
        least = costs[include].sum() * (1 + 1e-13)
        budgets.append(float(max(least, (costs[some].sum() + costs[include].sum()) * factor)))
    noise = Decimal(1e-4 if dtype is np.float32 else 1e-10)
    return found, costs, budgets, {"include": include, "exclude": exclude}, noise


@st.composite
def requests(draw):
    algorithm = draw(st.sampled_from([*NAMED, "greedy+", "auto", "exact", "exact"]))
    options = {
        "algorithm": algorithm,
        "guesses": draw(st.sampled_from([0, 0, 0, 1, 1, 2, 3])) if algorithm in NAMED else 0,
        "lazy": draw(st.booleans()),
        "prune": draw(st.sampled_from([True, True, False])),
        "memory_limit": draw(st.sampled_from([None, None, 1])),
    }
    rare = [{"epsilon": 0.3}, {"epsilon": 0.01}, {"gap": 0.1}, {"time_limit": 0.01}, {"seed": 1}]
    return options | draw(st.sampled_from([*[{}] * 10, *rare]))


def check(kind, found, rules, noise, options, result, alone):
    chosen, f = frozenset(result.selected.tolist()), found.f
    assert len(chosen) == len(result.selected)
    assert chosen in rules.feasible
    optimum, value = max(map(f, rules.feasible)), f(chosen)
    scale = f(frozenset(range(len(rules.costs))))
    # Cosines are those of the rounded unit vectors, and a kernel is rounded input too.
    loose = noise / 100 if kind in ("cosine", "logdet") else Decimal("1e-11")
    span = found.span
    slack = loose * (span + optimum) + Decimal("1e-300")
    assert abs(Decimal(result.value) - value) <= slack
    rounding = Decimal("1e-13") * (span + optimum) + Decimal("1e-300")
    # A kernel's condition or a large exponent magnifies rounding. A Euclidean value has a constant
    # from a rounded centre, so its tight check is the one on `distance_bound` below.
    magnified = kind in ("logdet", "rbf", "euclidean")
    assert Decimal(result.upper_bound) >= optimum - (slack if magnified else rounding)
    slack += Decimal(1e-9 * result.total_distance if found.distance and chosen else 0)  # A tie.
    slack += Decimal("4e-12") * optimum
    assert value >= Decimal(result.guarantee) * optimum - noise * scale - slack
    assert result.status == "optimal" or result.upper_bound > result.value
    assert result.status != "optimal" or Decimal(result.upper_bound) <= value + 2 * slack
    if found.distance and rules.feasible != {frozenset()}:
        assert chosen
        least = min(found.distance(items) for items in rules.feasible if items)
        assert result.status != "optimal" or found.distance(chosen) <= least * Decimal(1 + 2e-9)
        assert Decimal(result.distance_bound) <= least * Decimal(1 + 1e-13)
        assert result.total_distance == pytest.approx(float(found.distance(chosen)), rel=1e-9)

    cut_short = {"epsilon", "gap", "time_limit"} & options.keys()
    if options["algorithm"] == "exact" and not cut_short - {"epsilon"}:
        assert value >= optimum - slack - (noise * scale if kind in ROUNDED else optimum / 10**9)
        huge_and_whole = result.value.is_integer() and 1e13 < result.value < 2**52
        tied = huge_and_whole and result.upper_bound <= result.value * (1 + 4e-12)
        if kind == "blend":  # Nearly equal distances cancel most of their constant.
            tied |= result.upper_bound - result.value <= 1e-13 * float(found.constant)
        assert result.status == "optimal" or kind in ROUNDED or tied
    if options["algorithm"] in NAMED and not cut_short:
        absolute = noise * (scale + span) if kind in NOISY or found.distance else 0
        absolute += Decimal(1e-17 if noise > 1e-5 else 1e-280)
        low, high = rules.paper(options["algorithm"], options["guesses"], noise, absolute)
        # A guess whose total distance only ties is not kept.
        tie = Decimal(2e-9 * result.total_distance if found.distance and chosen else 0)
        assert value >= low * (1 - noise) - absolute - tie
        assert value <= high * (1 + noise) + absolute or not alone


@pytest.mark.timeout(0 if FUZZ else 120)
@pytest.mark.parametrize("kind", KINDS)
def test_answers(backend, kind):
    count = FUZZ or 70

    @settings(
        max_examples=count // 10 if backend == "cuda" else count,
        derandomize=not FUZZ,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],  # The numbers come from a seed, which does not shrink.
    )
    @given(instances(kind), requests(), st.booleans())
    def holds(instance, options, as_if_large):
        with reducing(as_if_large):
            solve_and_check(instance, options)

    def solve_and_check(instance, options):
        found, costs, budgets, limits, noise = instance
        all_rules = [Rules(found.f, costs, budget, *limits.values()) for budget in budgets]
        assume(all(rules.feasible and not rules.borderline for rules in all_rules))
        call = options | limits | {"backend": backend}
        alone = gpubsm.solve(found.objective, budgets[0], costs, **call)
        check(kind, found, all_rules[0], noise, options, alone, True)
        if len(budgets) > 1:
            curve = gpubsm.frontier(found.objective, budgets, costs, **call)
            for rules, result in zip(all_rules, curve, strict=True):
                check(kind, found, rules, noise, options, result, False)
            assert curve[0].value >= alone.value * (1 - 1e-12) or "time_limit" in options

    holds()
