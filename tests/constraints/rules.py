"""Seeded constraints, each with its meaning written out independently."""

import itertools
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from gpubsm import Conflicts, Quota
from tests import reference

SLACK = Fraction(1, 10**12)


@dataclass
class Row:
    """The amounts of the chosen items must add up to something from `low` to `high`."""

    amounts: np.ndarray
    low: float = 0
    high: float = np.inf

    def allows(self, items):
        total = sum(map(Fraction, self.amounts[list(items)].tolist()))
        too_high = self.high < np.inf and total > Fraction(self.high) * (1 + SLACK)
        return not too_high and total >= Fraction(self.low) * (1 - SLACK)


@dataclass
class Rules:
    constraints: list
    rows: list

    def allow(self, items):
        return all(row.allows(items) for row in self.rows)

    def feasible_sets(self, costs, budget, include=(), exclude=()):
        sets = reference.feasible_sets(costs, budget, include, exclude, range(len(costs) + 1))
        return [items for items in sets if self.allow(items)]


def draw_rules(seed, n, lower=True, share=0.4):
    """One to three constraints, whose bounds are at or near what one random set uses."""
    random = np.random.default_rng([seed, n])
    planted = random.random(n) < share
    rules = Rules([], [])
    for kind in random.choice(["column", "overlapping", "all", "pairs"], random.integers(1, 4)):
        if kind == "pairs":
            _add_conflicts(rules, random, planted)
        else:
            _add_quota(rules, random, planted, kind, lower)
    return rules


def _add_conflicts(rules, random, planted):
    n = len(planted)
    pairs = [
        pair
        for pair in itertools.combinations(range(n), 2)
        if random.random() < 2.5 / n and not planted[list(pair)].all()
    ]
    rules.constraints.append(Conflicts(pairs))
    rules.rows += [Row(np.isin(np.arange(n), pair).astype(int), high=1) for pair in pairs]


def _add_quota(rules, random, planted, kind, lower):
    n = len(planted)
    choices = [
        None,
        random.integers(0, 5, n),
        random.uniform(0, 3, n),
        random.integers(9, size=n) / 10,
    ]
    amounts = choices[random.choice(4, p=[0.5, 0.2, 0.2, 0.1])]
    if kind == "column":
        groups = random.integers(3, size=n)
        masks = {int(name): groups == name for name in np.unique(groups)}
    elif kind == "overlapping":
        masks = {name: random.random(n) < 0.5 for name in "abc"}
        groups = {name: np.flatnonzero(mask).tolist() for name, mask in masks.items()}
    else:
        groups = None
        masks = {None: np.ones(n, bool)}

    at_least, at_most = {}, {}
    for name, mask in masks.items():
        row = Row(mask * (1 if amounts is None else amounts))
        use = row.amounts[planted].sum().item()
        shape = random.choice(["most", "least", "range", "exactly"] if lower else ["most"])
        if shape != "least":
            row.high = use if shape == "exactly" else use * random.choice([0.7, 1, 1, 1.3])
            at_most[name] = row.high
        if shape != "most":
            factor = 1 if shape == "exactly" else random.choice([0.5, 0.5, 1, 1.4])
            row.low = min(use * factor, row.high)
            at_least[name] = row.low
        rules.rows.append(row)
    if groups is None:
        at_least, at_most = at_least.get(None), at_most.get(None)
    rules.constraints.append(Quota(groups, at_least=at_least, at_most=at_most, amounts=amounts))
