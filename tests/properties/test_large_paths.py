"""The paths that only large input takes: floors, cores, the compiled tree and every stop.

The size thresholds are lowered to reach them, and the clock is a fake one.
"""

import contextlib
import itertools
from collections import Counter

import numpy as np
import pytest

import gpubsm
from gpubsm import Coverage, FacilityLocation
from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._matrices.measures import Measure
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.columns import ColumnModel
from gpubsm._objectives.base import model_of
from gpubsm._problem import effort
from gpubsm._search import filling
from gpubsm._support.clock import Clock
from tests.cases import RootOfSums, reducing
from tests.properties.test_answers import FUZZ

pytestmark = [pytest.mark.sampled, pytest.mark.timeout(0 if FUZZ else 200)]

FACILITIES = {
    "points": FacilityLocation.from_points,
    "cosine": lambda x: FacilityLocation.from_features(x.astype(np.float32)),
    "rbf": lambda x: FacilityLocation.from_features(x, metric="rbf", gamma=3),
    "stored": lambda x: FacilityLocation(np.maximum(x @ x.T, 0)),
}
OBJECTIVES = FACILITIES | {
    "neighbours": lambda x: FacilityLocation.from_features(x, n_neighbors=5),
    "radius": lambda x: Coverage.from_points(x, radius=0.08),
    "saturated": lambda x: gpubsm.SaturatedCoverage(np.abs(x), caps=len(x) / 8),
    "mixture": lambda x: FacilityLocation.from_features(x) + gpubsm.Modular(np.abs(x[:, 0])),
    "cut": lambda x: gpubsm.GraphCut(np.abs(x) @ np.abs(x).T),
    "subclass": lambda x: RootOfSums(np.abs(x)),
}
TICK = 0.01  # What each look at the fake clock takes.
LOOKS_AFTER_STOP = filling.FILLING_SECONDS / TICK  # Each allows one round of filling or trimming.
# Work after a stop, in readings of the answer's rows. A round of filling reads the answer twice
# and the items on trial once, and scoring takes a few more.
SCORINGS = 3 * LOOKS_AFTER_STOP + 10
N_ITEMS = 1200  # In the runs that are stopped.
EXCLUDED = [N_ITEMS - 1, N_ITEMS - 2]


def seeds(count):
    """The same ones each time, except under `make fuzz`."""
    if FUZZ:
        return np.random.default_rng().integers(2**32, size=count * FUZZ // 200).tolist()
    return range(count)


def towns(seed, size):
    """Clustered points, costs that follow the clusters, and a budget for a few items."""
    random = np.random.default_rng(seed)
    n_towns = random.integers(3, 10)
    town = random.integers(n_towns, size=size)
    spread = random.choice([0.003, 0.03, 0.2])
    x = random.normal(size=(n_towns, 4))[town] + spread * random.normal(size=(size, 4))
    costs = (random.choice([1, 3, 30]) ** random.random(n_towns))[town]
    return x, costs, float(random.uniform(3, 12) * costs.mean())


def net_value_and_bound(result):
    if result.total_distance is None:
        return result.value, result.upper_bound
    return -result.total_distance, -result.distance_bound


@pytest.fixture(autouse=True)
def short_searches(monkeypatch):
    monkeypatch.setattr(effort, "reduced_stage_work", lambda _: 3e6)
    monkeypatch.setattr(effort, "stage_work", lambda _: 3e6)
    monkeypatch.setattr(Similarities, "many_rows", 4)


@pytest.mark.parametrize("kind", FACILITIES)
def test_the_default_is_no_worse_than_greedy(kind):
    phases = Counter()
    for seed in seeds(16):
        x, costs, budget = towns(seed, 200)
        f, reports = FACILITIES[kind](x), []
        greedy, _ = net_value_and_bound(gpubsm.solve(f, budget, costs, algorithm="greedy+"))
        with reducing(part=0.2, core=[10, 40, 200][seed % 3]):
            result = gpubsm.solve(f, budget, costs, backend="cpu", progress=reports.append)
        net_value, bound = net_value_and_bound(result)
        rounding = 1e-6 * abs(net_value)
        assert greedy <= bound + rounding, seed
        # Either greedy has run, or the certificate leaves it no room to be much better.
        ran_greedy = any(report.phase == "first gains" for report in reports)
        allowed = 0 if ran_greedy else min(bound - net_value, 0.003 * abs(net_value))
        assert net_value >= greedy - allowed - rounding, seed
        phases.update({report.phase for report in reports})
    assert {"floors", "bound", "improvement", "proof", "first gains"} <= phases.keys()
    assert kind == "stored" or phases["first gains"] < phases["floors"]


class FakeTime:
    """It moves on whenever it is read, and counts the cells that are read once a stop is due."""

    def __init__(self):
        self.looks = 0
        self.due = False
        self.late_cells = 0

    def perf_counter(self):
        self.looks += 1
        return self.looks * TICK

    def counted(self, method, cells_of):
        def counting(*arguments):
            if self.due:
                self.late_cells += cells_of(*arguments)
            return method(*arguments)

        return counting


@contextlib.contextmanager
def stopping(how, looks):
    """Yields the fake time, and the options that stop a call once it has been read so often."""
    time, real_check = FakeTime(), Clock.check

    def check(clock, fraction=None):
        own = clock.limited or clock._listener  # Scoring has clocks that never stop.
        if own and time.looks > looks and not time.due:
            time.due = True
            if how == "interrupted":
                raise KeyboardInterrupt
        real_check(clock, fraction)

    with pytest.MonkeyPatch.context() as patch, reducing(part=0.2, core=30):
        patch.setattr("gpubsm._support.clock.time", time)
        patch.setattr(Clock, "check", check)
        tile = time.counted(Measure.tile, lambda _, left, right, __: len(left) * len(right))
        above = time.counted(Measure._above, lambda _, a, b, __: len(a.places) * len(b.places))
        patch.setattr(Measure, "tile", tile)
        patch.setattr(Measure, "_above", above)
        for layout in Dense, Sparse:
            block = time.counted(layout.block, lambda matrix, items: len(items) * matrix.row_cells)
            patch.setattr(layout, "block", block)
        limit = {"time_limit": looks * TICK} if how == "time-limit" else {"progress": lambda _: 0}
        yield time, limit


def row_cells(f):
    parts = [part for _, part in model_of(f).at_hand().terms]
    return sum(part.matrix.row_cells for part in parts if hasattr(part, "matrix"))


def looks_to_try(seed):
    return int(2 ** np.random.default_rng(seed).uniform(0, 9))


def stopped_frontier(f, costs, budget, seed, how):
    """Each result beside its budget, and the cells that were read after the stop."""
    algorithm = ["auto", "auto", "greedy+"][seed % 3]
    budgets = [budget / 2, budget] if seed % 4 == 3 else [budget]
    include = [int(costs.argmin())] if seed % 5 == 1 else []
    call = {"algorithm": algorithm, "include": include, "exclude": EXCLUDED}
    with stopping(how, looks_to_try(seed)) as (time, stop):
        results = gpubsm.frontier(f, budgets, costs, backend="cpu", **call, **stop)
    return list(zip(results, budgets, strict=True)), time.late_cells


@pytest.mark.parametrize("how", ["time-limit", "interrupted"])
@pytest.mark.parametrize("kind", OBJECTIVES)
def test_a_stopped_run_is_scored_exactly_and_does_little_more(kind, how):
    for seed in seeds(10):
        x, costs, budget = towns(seed, N_ITEMS)
        f = OBJECTIVES[kind](x)
        answers, late_cells = stopped_frontier(f, costs, budget, seed, how)
        chosen = sum(len(result.selected) + 1 for result, _ in answers)
        assert late_cells <= SCORINGS * chosen * row_cells(f), seed

        scorer = model_of(f).at_hand()  # An unbuilt graph is scored on the full similarities.
        for result, limit in answers:
            assert result.cost <= limit * (1 + 1e-12), seed
            assert result.value == pytest.approx(scorer.value(np.sort(result.selected))), seed
            assert result.gains.sum() == pytest.approx(result.value), seed


@pytest.mark.parametrize("how", ["time-limit", "interrupted"])
@pytest.mark.parametrize("kind", OBJECTIVES)
def test_a_stopped_run_leaves_no_useful_item_that_fits(kind, how, monkeypatch):
    # The fake clock allows so few tries that finding a useful item would be a matter of luck.
    monkeypatch.setattr(filling, "FILLING_SECONDS", 1e6)
    stopped = filled = 0
    for seed in seeds(10):
        x, costs, budget = towns(seed, N_ITEMS)
        f = OBJECTIVES[kind](x)
        answers, _ = stopped_frontier(f, costs, budget, seed, how)
        scorer = model_of(f).at_hand()
        for result, limit in answers:
            assert result.cost <= limit * (1 + 1e-12), seed
            if result.status == how:
                affordable = np.flatnonzero(costs <= limit - result.cost)
                left = np.setdiff1d(affordable, [*result.selected, *EXCLUDED])
                if len(left):
                    assert scorer.gains(result.selected, left).max() <= 1e-9, seed
                stopped += 1
                filled += "without a search" in repr(result)
    assert stopped >= filled > 0


@pytest.mark.parametrize("how", ["time-limit", "interrupted"])
@pytest.mark.parametrize("kind", sorted(OBJECTIVES.keys() - {"subclass"}))
def test_a_stopped_cheapest_reaches_its_goal_without_buying_everything(kind, how):
    stopped = 0
    for seed in seeds(4):
        x, costs, _ = towns(seed, N_ITEMS)
        f = OBJECTIVES[kind](x)
        goal = OBJECTIVES[kind](x).value(np.arange(0, N_ITEMS, 6))
        with stopping(how, looks_to_try(seed)) as (time, stop):
            result = gpubsm.cheapest(f, costs, value=goal, backend="cpu", **stop)
        assert f.value(result.selected) >= goal * (1 - 2e-12), seed
        assert result.cost_bound <= min(result.cost, costs[::6].sum()), seed
        assert len(result.selected) < N_ITEMS, seed
        # Trimming the answer takes up to a pass for each look at the clock. Scoring the set once
        # for each of its items would take hundreds.
        pass_cells = N_ITEMS * row_cells(f)
        assert time.late_cells <= LOOKS_AFTER_STOP * pass_cells, seed
        stopped += result.status == how
    assert stopped


def test_exact_on_clusters_equals_brute_force(tree_alone):
    for seed in seeds(12):
        x, costs, _ = towns(seed, 14)
        f, budget = FacilityLocation.from_points(x), 3 * costs.min() + costs.mean() / 2
        sets = (s for size in range(1, 15) for s in itertools.combinations(range(14), size))
        least = min(f.total_distance(s) for s in sets if costs[list(s)].sum() <= budget)
        with reducing():
            result = gpubsm.solve(f, budget, costs, algorithm="exact", backend="cpu")
        assert result.distance_bound <= least * (1 + 1e-13), seed
        assert (result.total_distance, result.status) == (pytest.approx(least), "optimal"), seed


@pytest.mark.parametrize("kind", ["points", "cosine"])
def test_a_core_bounds_by_the_number_of_items_that_fit(kind):
    """The budget pays for nearly three items, and the bound must not count a part of the third."""
    gaps = []
    for seed in seeds(8):
        random = np.random.default_rng(seed)
        f = FACILITIES[kind](random.normal(size=(60, 2)))
        costs = random.uniform(1, 1.05, 60)
        with reducing(part=1.0, core=20):
            result = gpubsm.solve(f, 2.9, costs, backend="cpu")
        best = max(f.value(pair) for pair in itertools.combinations(range(60), 2))
        assert best <= result.upper_bound * (1 + 1e-12), seed
        net_value, bound = net_value_and_bound(result)
        gaps.append((bound - net_value) / abs(net_value))
    assert np.median(gaps) < 0.01


def test_a_core_rules_out_a_budget_despite_the_rounding_of_its_sweeps(monkeypatch):
    """The allowance is widened, so that it matters here as it does on a large float32 matrix."""
    monkeypatch.setattr(ColumnModel, "_absolute_error", lambda _: 6.0)
    for seed in range(6):
        f = FACILITIES["stored"](np.random.default_rng(seed).normal(size=(300, 4)))
        goal = 0.9999 * gpubsm.solve(f, 8, algorithm="greedy+").value
        with reducing(part=1.0, core=30):
            result = gpubsm.cheapest(f, value=goal, backend="cpu")
        assert result.cost == result.cost_bound, seed
