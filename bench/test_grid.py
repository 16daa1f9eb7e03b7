"""Look for cliffs among all forms, calls, kinds of cost and sizes, and list the ten worst.

`-k` picks cells, as in `make bench ARGS='-k "grid and limit and cheapest"'`.
"""

import time

import numpy as np
import pytest

import gpubsm
from bench import forms
from bench.conftest import record_worst, seconds, timed

CHOSEN = {"few": 10, "many": 1000}
LIMIT = 1
PATIENCE = 8  # A call without a limit gets Ctrl-C after so many seconds.
OVERSHOOT_SECONDS, OVERSHOOT_PART = 1.5, 0.15  # A limit is kept to within the larger of these.

pytestmark = [
    pytest.mark.parametrize("size", CHOSEN),
    pytest.mark.parametrize("pricing", ["unit", "uneven"]),
    pytest.mark.parametrize("call", ["solve", "frontier", "cheapest"]),
    pytest.mark.parametrize("form", forms.FORMS),
    # A limit may leave no time to check a kernel.
    pytest.mark.filterwarnings("ignore:the objective is a kernel:RuntimeWarning"),
]


@pytest.fixture(scope="module", autouse=True)
def compiled():
    from gpubsm._solver.ahead import compile_all
    from gpubsm._support.clock import Clock

    assert compile_all(Clock()) == 0


def cell(form, call, pricing, size):
    """A function that takes options, makes the call, checks its answers and returns them."""
    random, count = np.random.default_rng(1), CHOSEN[size]
    costs = np.ones(forms.N_ITEMS)
    if pricing == "uneven":
        costs = 10 ** random.uniform(-1, 1, forms.N_ITEMS)
    budget = np.sort(costs)[::3][:count].sum()  # Good sets lean towards the cheap items.
    objective = forms.FORMS[form]()
    if call == "cheapest":  # From another objective, so that nothing is built off the clock.
        goal = forms.FORMS[form]().value(random.permutation(forms.N_ITEMS)[: 2 * count])

    def run(**options):
        if call == "cheapest":
            result = gpubsm.cheapest(objective, costs, value=goal, **options)
            assert result.value >= goal * (1 - 1e-11)
            return [result]
        budgets = [budget] if call == "solve" else [budget / 4, budget / 2, budget]
        if call == "solve":
            results = [gpubsm.solve(objective, budget, costs, **options)]
        else:
            results = list(gpubsm.frontier(objective, budgets, costs, **options))
        for result, limit in zip(results, budgets, strict=True):
            assert result.cost <= limit * (1 + 1e-12)
            assert result.value <= result.upper_bound
        return results

    return run


def certified_gap(result):
    """The difference between the cost, distance or value and its bound, over the larger."""
    if result.distance_bound is not None and result.total_distance:
        return 1 - result.distance_bound / result.total_distance
    return 1 - result.certified_ratio


def test_grid_without_a_limit(form, call, pricing, size):
    run, pressed = cell(form, call, pricing, size), []
    started = time.perf_counter()

    def lose_patience(_):
        if not pressed and time.perf_counter() - started > PATIENCE:
            pressed.append(True)
            raise KeyboardInterrupt

    spent, results = timed(lambda: run(progress=lose_patience))
    gap = max(map(certified_gap, results))
    where = {"form": form, "call": call, "costs": pricing, "chosen": size}
    time_taken = f"over {PATIENCE} s" if pressed else seconds(spent)
    figures = {"time": time_taken, "certified_gap": f"{gap:.2%}"}
    # Among the calls that were cut short, the one that was furthest from its end is the worst.
    record_worst("Grid: the longest times", (min(spent, PATIENCE), gap), **where, **figures)
    if not pressed:
        record_worst("Grid: the widest certified gaps", (gap,), **where, **figures)
    assert all(result.status in ("optimal", "finished") for result in results) or pressed


def test_grid_under_a_limit(form, call, pricing, size):
    run = cell(form, call, pricing, size)
    spent, _ = timed(lambda: run(time_limit=LIMIT))
    where = {"form": form, "call": call, "costs": pricing, "chosen": size}
    table = f"Grid: the largest overshoots of `time_limit={LIMIT}`"
    record_worst(table, (spent,), **where, overshoot=seconds(spent - LIMIT))
    assert spent - LIMIT <= max(OVERSHOOT_SECONDS, OVERSHOOT_PART * LIMIT)
