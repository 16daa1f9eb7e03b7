"""The time limit, Ctrl-C and progress. Each job here would run for hours if it were not stopped."""

import io
import os
import signal
import sys
import threading
import time

import numpy as np
import pytest

import gpubsm
from gpubsm._support.clock import Clock
from tests.cases import make_case
from tests.simulator import simulated_gpu

ENDLESS = {"algorithm": "greedy+", "guesses": 2, "prune": False}


@pytest.fixture(scope="module")
def case():
    case = make_case(("facility", False, "float32"), 1, n=5000, width=300)
    case.budget = 12
    return case


@pytest.mark.parametrize("name", ["numpy", "cpu"])
@pytest.mark.parametrize("options", [ENDLESS, {}])
def test_time_limit(case, name, options):
    first = case.solve(algorithm="greedy+", backend=name)
    result = case.solve(time_limit=1.5, backend=name, **options)
    assert result.status == "time-limit"
    assert result.upper_bound > result.value >= first.value
    assert result.guarantee == (0.5 if options else 1 - 1 / np.e)


def test_no_time_at_all(backend, case):
    result = case.solve(time_limit=0, backend=backend)
    assert (result.status, result.guarantee) == ("time-limit", 0)
    assert case.budget - result.cost < case.costs.min()
    count = len(result.selected) - len(case.include)
    assert f"{count} of the items were added without a search" in repr(result)
    assert result.to_dict()["filled"] == count


def test_a_proof_ends_a_time_limited_call():
    assert gpubsm.solve(gpubsm.Modular([1, 2, 3]), 2, time_limit=1e6).status == "optimal"


@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_ctrl_c(case, name, request):
    # A job started with `&` inherits an ignored SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    timer = threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT])

    def arm(progress):
        if progress.phase == "guesses" and timer.ident is None:
            timer.start()

    result = case.solve(backend=name, progress=arm, **ENDLESS)
    assert (result.status, result.guarantee) == ("interrupted", 0.5)
    assert len(result.selected) > 10


def test_an_interruption_at_any_point_leaves_a_valid_answer(backend, monkeypatch):
    case = make_case(("facility", False, "float64"), 1, n=9)
    optimum, check, statuses = case.optimum(), Clock.check, set()
    case.solve(backend=backend)
    for options in {}, {"algorithm": "greedy+", "guesses": 1, "prune": False}:
        for count in [*range(12), 20, 40, 80]:
            countdown = iter(range(count))

            def interrupting(clock, fraction=None, countdown=countdown):
                if clock.limited and clock.status is None and next(countdown, None) is None:
                    raise KeyboardInterrupt
                check(clock, fraction)

            monkeypatch.setattr(Clock, "check", interrupting)
            result = case.solve(backend=backend, time_limit=1e6, **options)
            statuses.add(result.status)
            assert result.upper_bound >= optimum * (1 - 1e-11)
            assert result.value >= result.guarantee * optimum
    assert "interrupted" in statuses


def test_an_interrupted_run_keeps_its_picks():
    def function(items):
        if len(items) == 4:
            raise KeyboardInterrupt
        return len(items) ** 0.5

    result = gpubsm.solve(gpubsm.SetFunction(function, 9), 6, algorithm="greedy")
    assert (result.selected.tolist(), result.status, result.guarantee) == (
        [0, 1, 2],
        "interrupted",
        0,
    )


@pytest.mark.parametrize("options", [{}, {"n_neighbors": 5}])
def test_building_is_on_the_clock(options):
    x = np.random.default_rng(0).random((200_000, 40), np.float32)
    f = gpubsm.FacilityLocation.from_features(x, **options)
    result = gpubsm.solve(f, 500, time_limit=1, backend="numpy")
    assert (result.status, len(result.selected) > 0) == ("time-limit", True)


def test_a_sample_stands_in_when_one_sweep_would_take_too_long(monkeypatch):
    monkeypatch.setenv("GPUBSM_NUM_THREADS", "2")
    monkeypatch.setattr("gpubsm._problem.effort.WORK_PER_SECOND", 1)

    def interrupt(progress):
        if progress.phase == "first gains":
            raise KeyboardInterrupt

    result = gpubsm.solve(
        gpubsm.Modular(np.ones(10**5)), 3, time_limit=10**4, backend="numpy", progress=interrupt
    )
    assert (result.value, result.status, result.guarantee) == (3, "interrupted", 0)


def test_progress_reaches_a_callable():
    reports = []
    result = make_case(("facility", True, "float64"), 0, n=90, width=300).solve(
        progress=reports.append
    )
    phases = list(dict.fromkeys(r.phase for r in reports if "compiling" not in r.phase))
    assert phases[:4] + phases[-1:] == ["first gains", "greedy", "floors", "bound", "done"]
    assert (reports[-1].value, reports[-1].fraction) == (result.value, 1)
    assert all(0 <= report.fraction <= 1 for report in reports)


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_on_a_terminal_only(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("gpubsm._support.clock._QUIET_SECONDS", 0)
    gpubsm.solve(gpubsm.Modular([1, 2]), 1)
    assert ("%|" in screen.getvalue()) == terminal


@pytest.mark.parametrize("build", ["from_points", "from_features"])
def test_included_items_do_not_start_the_building_early(build):
    x = np.random.default_rng(0).random((300, 2))
    f = (
        gpubsm.Coverage.from_points(x, radius=0.1)
        if build == "from_points"
        else gpubsm.FacilityLocation.from_features(x, n_neighbors=5)
    )

    def interrupt(progress):
        if progress.phase == "building":
            raise KeyboardInterrupt

    result = gpubsm.solve(f, 5, include=[7], progress=interrupt)
    assert (result.selected[0], len(result.selected), result.status) == (7, 5, "interrupted")
    assert ("graph was not built" in repr(result)) == (build == "from_features")
    assert len(gpubsm.solve(f, 5, include=[7], progress=interrupt, time_limit=99).selected) == 5


def test_a_slow_function_gets_a_sampled_answer():
    def slow(items):
        time.sleep(0.01)
        return len(items) ** 0.5

    result = gpubsm.solve(gpubsm.SetFunction(slow, 10**4), 4, time_limit=1)
    assert (result.value, result.status) == (2, "time-limit")


@pytest.mark.cuda_sim
def test_a_gpu_that_starts_slowly_does_not_cost_the_answer(monkeypatch):
    def slow_compiler(code):
        time.sleep(0.5)
        return code

    monkeypatch.setattr("gpubsm._solver.engine._loaded", set())
    f = gpubsm.FacilityLocation(np.random.default_rng(0).random((60, 60)))
    with simulated_gpu(edit=slow_compiler):
        result = gpubsm.solve(f, 5, backend="cuda", time_limit=1)
    assert result.value >= gpubsm.solve(f, 5, algorithm="greedy+").value


def test_an_enumeration_is_forecast_and_refused_by_its_time(case, monkeypatch):
    forecasts = []

    def watch(progress):
        if progress.seconds_left:
            forecasts.append(progress.seconds_left)
            raise KeyboardInterrupt

    options = {**ENDLESS, "guesses": 1, "backend": "numpy"}
    assert case.solve(progress=watch, **options).status == "interrupted"
    assert 1 < forecasts[0] < 86_400
    monkeypatch.setattr("gpubsm._paper.forecast.LONGEST_SECONDS", 0.01)
    with pytest.raises(ValueError, match=r"guesses without pruning, which would take about \d"):
        case.solve(**options)


@pytest.mark.parametrize("call", ["solve", "cheapest"])
def test_one_ctrl_c_at_any_evaluation_leaves_a_full_answer(call):
    """That includes the evaluations that set the goal, fill the budget and score the answer."""

    def run(interrupted_call, **options):
        def function(items):
            if f.calls == interrupted_call:
                raise KeyboardInterrupt
            return sum(items) ** 0.5 + len(items)

        f = gpubsm.SetFunction(function, 6)
        if call == "solve":
            assert gpubsm.solve(f, 3, **options).cost == 3
        else:
            result = gpubsm.cheapest(f, share=0.6, **options)
            assert result.value >= 0.6 * (15**0.5 + 6)
        return f.calls

    for options in {}, {"time_limit": 0}:
        for interrupted_call in range(1, run(None, **options) + 1):
            run(interrupted_call, **options)


def test_the_reserves_of_many_budgets_together_leave_time_to_work():
    clock = Clock(1000)
    for _ in range(7):
        clock.reserve(400)
    assert clock.reserved == pytest.approx(900, rel=0.05)


def test_a_tree_that_would_take_too_long_to_build_gives_way_to_arrays(monkeypatch):
    def refuse(*_):
        raise AssertionError("the compiled tree was built")

    case = make_case(("mixture", False, "float64"), 0, n=30, width=40)
    expected = gpubsm.solve(case.objective, 3, algorithm="exact", backend="cpu")
    monkeypatch.setattr("gpubsm._search.branch.marginal.SECONDS_PER_BYTE", 1.0)
    monkeypatch.setattr("gpubsm._search.branch.marginal_tree.MarginalTree", refuse)
    result = gpubsm.solve(case.objective, 3, time_limit=200, backend="cpu")
    assert (result.value, result.status) == (pytest.approx(expected.value), "optimal")
    with pytest.raises(AssertionError, match="was built"):
        gpubsm.solve(case.objective, 3, backend="cpu")
