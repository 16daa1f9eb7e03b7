"""One declaration is all that a new curve or metric needs.

The test appends each to a copy of the package, as a contributor would, and runs `CHECK` on that.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gpubsm

CURVE = """
def _fourth_root(xp, total):
    return xp.sqrt(xp.sqrt(total))


def _fourth_root_gain(xp, entry, total):
    roots = xp.sqrt(total + entry) + xp.sqrt(total)
    fourth_roots = _fourth_root(xp, total + entry) + _fourth_root(xp, total)
    return entry / _nonzero(xp, roots * fourth_roots)


FOURTH_ROOT = declare(
    Curve(
        name="FourthRoot",
        fold=np.add,
        value=lambda xp, total, cap: _fourth_root(xp, total),
        slope=lambda xp, total, cap: _fourth_root(xp, total) / total / 4,
        curvature=lambda xp, total, cap: 3 * _fourth_root(xp, total) / total / total / 16,
        gain=_fourth_root_gain,
        update=_add_entry,
    )
)

FADING = declare(
    Curve(
        name="Fading",
        fold=np.add,
        value=lambda xp, total, cap: xp.where(total > 0, -xp.expm1(-total), 0),
        slope=lambda xp, total, cap: xp.exp(-total),
        curvature=lambda xp, total, cap: xp.exp(-total),
        gain=lambda xp, entry, total: -xp.exp(-total) * xp.expm1(-entry),
        update=_add_entry,
    )
)
"""

METRIC = """
CAUCHY = declare(
    Metric(
        name="cauchy",
        function_of=SQUARED_DISTANCE,
        entry=lambda xp, square, gamma: 1 / (1 + gamma * square),
        takes_gamma=True,
    )
)
"""

CHECK = """
import itertools, sys
import numpy as np
from scipy.spatial.distance import cdist
import gpubsm

backend, n_items, budget = sys.argv[1], 22, 6.0
random = np.random.default_rng(0)
costs = random.uniform(1.21, 2.5, n_items)  # At most four items fit.
sets = [
    list(items)
    for size in range(1, 5)
    for items in itertools.combinations(range(n_items), size)
    if costs[list(items)].sum() <= budget
]


def plain_greedy(f):
    chosen = []
    while True:
        left = budget - costs[chosen].sum()
        fitting = [item for item in range(n_items) if item not in chosen and costs[item] <= left]
        if not fitting:
            return chosen
        before = f(chosen) if chosen else 0
        chosen.append(max(fitting, key=lambda item: (f([*chosen, item]) - before) / costs[item]))


def check(objective, f, **options):
    optimum = max(map(f, sets))

    def solve(**more):
        result = gpubsm.solve(objective, budget, costs, backend=backend, **options, **more)
        assert np.isclose(result.value, f(result.selected), rtol=1e-12)
        assert result.upper_bound >= optimum * (1 - 1e-12)
        assert result.backend == backend
        return result

    greedy = solve(algorithm="plain-greedy")
    assert greedy.selected.tolist() == plain_greedy(f)
    guessed = solve(algorithm="greedy+", guesses=1)
    assert guessed.upper_bound < greedy.upper_bound
    proven = solve(algorithm="exact")
    assert proven.status == "optimal" and np.isclose(proven.value, optimum, rtol=1e-11)
    print("improved" if proven.value > greedy.value else "equal")


for _ in range(4):
    amounts = random.gamma(0.3, size=(n_items, 30)) * (random.random((n_items, 30)) < 0.4)
    curved = gpubsm.FeatureBased(amounts, concave="fourthroot")
    by_curve = lambda items: (amounts[items].sum(axis=0) ** 0.25).sum()
    check(curved, by_curve)

    points = random.standard_normal((n_items, 6))
    similarities = 1 / (1 + 0.5 * cdist(points, points, "sqeuclidean"))
    located = gpubsm.FacilityLocation.from_features(points, metric="cauchy", gamma=0.5)
    by_metric = lambda items: similarities[items].max(axis=0).sum()
    check(located, by_metric)
    check(located, by_metric, memory_limit=1000)  # Its entries are then computed, and not stored.
    check(curved + 2 * located, lambda items: by_curve(items) + 2 * by_metric(items))

    fading = gpubsm.FeatureBased(3 * amounts, concave="fading")
    check(fading, lambda items: (1 - np.exp(-3 * amounts[items].sum(axis=0))).sum())
"""


@pytest.mark.parametrize("backend", ["numpy", pytest.param("cpu", marks=pytest.mark.slow)])
def test_a_new_curve_and_a_new_metric(tmp_path, backend):
    copy = tmp_path / "gpubsm"
    shutil.copytree(
        Path(gpubsm.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
    )
    for name, declaration in ("_models/curves.py", CURVE), ("_matrices/metrics.py", METRIC):
        with (copy / name).open("a") as file:
            file.write(declaration)

    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", CHECK, backend]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()
    assert len(printed) == 20
    assert "improved" in printed[0::5]  # So the search had something to find, with the curve
    assert "improved" in printed[1::5]  # and with the metric.
