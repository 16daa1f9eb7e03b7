"""Small covering problems with much for presolve to find, and the values of all their sets."""

import os
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.sparse import csr_array

import gpubsm

FUZZ = int(os.environ.get("GPUBSM_FUZZ", "0"))
FIRST_SEED = int(np.random.default_rng().integers(2**32)) if FUZZ else 0
KINDS = ("pattern", "amounts", "mixture")
GOAL_TIE = 1e-12  # The manual counts a value this near the goal as reaching it.
VALUE_TIE = 4e-12  # The search counts values this near each other as equal.


def seeds(count):
    return range(FIRST_SEED, FIRST_SEED + max(count, FUZZ))


@cache
def all_sets(n):
    """A row of flags for each set. Bit i of a row's number says whether it has item i."""
    return (np.arange(2**n)[:, None] >> np.arange(n) & 1).astype(bool)


def number_of(items):
    return sum(1 << int(item) for item in items)


@dataclass
class Program:
    objective: gpubsm.Objective
    entries: np.ndarray
    caps: np.ndarray
    weights: np.ndarray
    costs: np.ndarray
    include: list
    exclude: list

    @cached_property
    def sets(self):
        return all_sets(len(self.costs))

    @cached_property
    def values(self):
        return np.minimum(self.sets @ self.entries, self.caps) @ self.weights

    @cached_property
    def set_costs(self):
        return self.sets @ self.costs

    @cached_property
    def is_allowed(self):
        return self.sets[:, self.include].all(axis=1) & ~self.sets[:, self.exclude].any(axis=1)

    @property
    def most(self):
        return self.values[self.is_allowed].max()

    @property
    def roles(self):
        return {"include": self.include, "exclude": self.exclude}

    def reaches(self, goal):
        return self.is_allowed & (self.values >= goal * (1 - GOAL_TIE))

    def has_near_miss(self, goal):
        """Say whether a set misses the goal by less than a tie of values, which no proof sees."""
        is_near = self.is_allowed & (self.values >= goal * (1 - VALUE_TIE))
        return (is_near & ~self.reaches(goal)).any()

    def fits(self, budget):
        return self.is_allowed & (self.set_costs <= budget * (1 + 1e-13))


def numbers(random, size):
    """Ones, small whole numbers, fractions, or numbers of very different sizes."""
    choices = [
        np.ones(size),
        random.integers(0, 5, size).astype(float),
        random.uniform(1, 2, size),
        10 ** random.uniform(-4, 4, size),
    ]
    return choices[random.integers(len(choices))]


def entries_of(random, kind, n, width):
    entries = 1.0 * (random.random((n, width)) < random.uniform(0.2, 0.55))
    if random.random() < 0.3:  # Two independent parts.
        entries[: n // 2, width // 2 :] = 0
        entries[n // 2 :, : width // 2] = 0
    if kind != "pattern":
        entries *= numbers(random, (n, width))
    if random.random() < 0.5:  # Equal targets, and an item within another.
        entries[:, 0] = entries[:, 1]
        entries[0] = entries[1] * (random.random(width) < 0.8)
    return entries


def program_of(kind, seed, n=11):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    width = int(random.integers(3, 25 if kind == "pattern" else 9))
    entries = entries_of(random, kind, n, width)
    weights = numbers(random, width)
    form = csr_array if seed % 2 else np.asarray
    if kind == "pattern":
        caps = np.ones(width)
        objective = gpubsm.Coverage(form(entries), weights)
    else:
        caps = entries.sum(axis=0) * random.choice([0.2, 0.5, 0.7, 1.5], width, p=[0.3] * 3 + [0.1])
        caps = np.ceil(caps) if seed % 3 else caps
        objective = gpubsm.SaturatedCoverage(form(entries), weights, caps=caps)
    if kind == "mixture":
        pattern = entries_of(random, "pattern", n, 6)
        values = numbers(random, n) * (random.random(n) < 0.5)
        objective = objective + 0.3 * gpubsm.Coverage(pattern) + 2 * gpubsm.Modular(values)
        entries = np.column_stack([entries, pattern, values])
        caps = np.concatenate([caps, np.ones(6), [np.inf]])
        weights = np.concatenate([weights, np.full(6, 0.3), [2]])
    roles = random.choice(3, n, p=[0.8, 0.1, 0.1] if random.random() < 0.4 else [1, 0, 0])
    include, exclude = (np.flatnonzero(roles == role).tolist() for role in (1, 2))
    return Program(objective, entries, caps, weights, numbers(random, n), include, exclude)


def goal_of(program, seed):
    """All of the value, a share of it, or exactly what some set is worth."""
    random = np.random.default_rng(seed)
    some_value = random.choice(program.values[program.is_allowed])
    return [program.most, program.most * random.uniform(0.4, 1), some_value][seed // 2 % 3]


def budget_of(program, seed):
    random = np.random.default_rng(seed)
    chosen = random.random(len(program.costs)) < 0.3
    chosen[program.include] = True
    return float(program.costs[chosen].sum())


def quota_of(program, seed):
    """A quota that some sets obey, and the flags of those."""
    random = np.random.default_rng(seed)
    groups = random.permutation(len(program.costs)) % 3
    counts = program.sets @ (groups[:, None] == np.arange(3)).astype(int)
    if seed % 2:
        return gpubsm.Quota(groups, at_least=1), (counts >= 1).all(axis=1)
    return gpubsm.Quota(groups, at_most=2), (counts <= 2).all(axis=1)
