"""The default call on large embeddings: the answer first, and then one pass for its proof."""

import numpy as np
import pytest

import gpubsm
from bench.workloads import blob_points
from gpubsm._matrices.similarities import Similarities
from gpubsm._problem import effort
from gpubsm._search.reduce import full_pass
from tests.cases import going_near
from tests.properties.test_large_paths import looks_to_try, seeds, stopping

N = 6000
CHOSEN = 120
UNFINISHED = "the proof was not finished"


@pytest.fixture(scope="module")
def f():
    return gpubsm.FacilityLocation.from_features(blob_points(N, 24))


@pytest.fixture(scope="module")
def greedy(f):
    return gpubsm.solve(f, CHOSEN, algorithm="greedy+")


@pytest.fixture(autouse=True)
def everything_is_huge(monkeypatch):
    monkeypatch.setattr(effort, "HUGE_SWEEP", 0)
    monkeypatch.setattr(effort, "reduced_stage_work", lambda _: 2e8)
    monkeypatch.setattr(Similarities, "side", 256)
    monkeypatch.setattr(full_pass, "_TIMED_FROM_SECONDS", 0)


@pytest.mark.parametrize("memory_limit", [None, 4e6])
@pytest.mark.parametrize("budgets", [[CHOSEN], [CHOSEN, 2 * CHOSEN]])
def test_the_pass_is_made_once(f, greedy, monkeypatch, memory_limit, budgets):
    cells, patches_of = [], Similarities._patches

    def counting(matrix, items, floors):
        patches = patches_of(matrix, items, floors)
        cells.append(sum(patch.n_cells for patch in patches))
        return patches

    monkeypatch.setattr(Similarities, "_patches", counting)
    results = gpubsm.frontier(f, budgets, memory_limit=memory_limit, gap=0.01)
    # With half the memory that the entries need, no pass is shared, and some items are met again.
    most_cells = 0.9 * len(budgets) * N**2 if memory_limit else 0.6 * N**2
    assert N**2 / 2 <= sum(cells) <= most_cells
    assert results[0].value >= greedy.value
    assert all(result.certified_ratio >= 0.99 for result in results)
    assert "weak certificate" not in repr(results[0])


def test_ctrl_c_in_the_pass_returns_the_answer_that_the_progress_showed(f, greedy):
    reports = []

    def interrupt(report):
        reports.append(report)
        if report.phase == "certifying pass":
            raise KeyboardInterrupt

    result = gpubsm.solve(f, CHOSEN, progress=interrupt)
    assert (result.status, len(result.selected)) == ("interrupted", CHOSEN)
    assert result.value == reports[-1].value
    assert result.value >= 0.995 * greedy.value
    assert UNFINISHED in repr(result)
    assert "without a search" not in repr(result)


def test_the_progress_of_the_pass_only_rises_and_tells_the_time_left(f, monkeypatch):
    monkeypatch.setattr("gpubsm._support.clock._REPORT_SECONDS", 0)
    reports = []
    gpubsm.solve(f, CHOSEN, gap=0.01, progress=reports.append)
    of_pass = [report for report in reports if report.phase == "certifying pass"]
    fractions = [report.fraction for report in of_pass]
    assert fractions == sorted(fractions) and fractions[-1] > 0.9
    assert of_pass[-1].seconds_left > 0
    assert reports[-1].seconds_left is None


def test_a_pass_that_cannot_end_in_time_gives_way_to_the_search(f, greedy, monkeypatch):
    monkeypatch.setattr(full_pass, "_HOPELESS_FROM", 0)
    phases = []

    def stop_after_a_round(report):
        if report.phase not in phases[-1:]:
            phases.append(report.phase)
        if "certifying pass" in phases:
            later = phases[phases.index("certifying pass") :]
            if later.count("near pairs") == 2:
                raise KeyboardInterrupt

    result = gpubsm.solve(f, CHOSEN, time_limit=200, progress=stop_after_a_round)
    assert result.status == "interrupted"
    assert result.value >= 0.995 * greedy.value
    assert result.upper_bound >= N


@pytest.mark.parametrize("how", ["time-limit", "interrupted"])
@pytest.mark.parametrize("algorithm", ["auto", "quick"])
def test_a_stop_at_any_point_leaves_a_full_answer(algorithm, how):
    x = blob_points(900, 16)
    small = gpubsm.FacilityLocation.from_features(x)
    groups = np.arange(len(x)) % 4
    stopped = 0
    for seed in seeds(24):
        budgets = [12, 20] if seed % 3 == 0 else [20]
        constraints = [gpubsm.Quota(groups, at_least=2, at_most=6)] if seed % 4 == 1 else []
        call = {"algorithm": algorithm, "constraints": constraints, "backend": "cpu"}
        with stopping(how, looks_to_try(seed)) as (_, stop), going_near(kept=0.5, core=80):
            results = gpubsm.frontier(small, budgets, **call, **stop)
        for result, budget in zip(results, budgets, strict=True):
            assert len(result.selected) == budget, seed
            assert result.value == pytest.approx(small.value(result.selected)), seed
            counts = np.bincount(groups[result.selected], minlength=4)
            assert not constraints or 2 <= counts.min() <= counts.max() <= 6, seed
            stopped += result.status == how
    assert stopped >= 8
