"""Values and bounds on the public cases, and what pruning saves."""

import math

import pytest

import gpubsm
from bench import cases, workloads
from bench.conftest import against, record, seconds, timed

RATIO = "{:.4f}"


@pytest.mark.skipif(not cases.listed(), reason="the public instances are absent; set GPUBSM_DATA")
def test_public_cases(measure):
    ratios = measure(lambda: [run_case(case) for case in cases.listed()], 1, warm=False)[1]
    record(
        "Public cases", case="mean", default=against(sum(ratios) / len(ratios), 0.995, form=RATIO)
    )


def run_case(case):
    incidence, weights, costs = instance = cases.load(case)
    budget, reference = int(case["budget"]), float(case["value"])
    objective = gpubsm.Coverage(incidence, weights)
    greedy = gpubsm.solve(objective, budget, costs, algorithm="greedy")
    time, default = timed(lambda: gpubsm.solve(objective, budget, costs), 2)
    longer = gpubsm.solve(objective, budget, costs, time_limit=5)
    highs = [objective.value(cases.highs_items(*instance, budget, limit)) for limit in (time, 5)]
    assert min(default.upper_bound, longer.upper_bound) >= max(reference, *highs)
    least = 1 if case["kind"] == "best-known" else 0.999
    record(
        "Public cases",
        case=case["file"].split("/")[1].removesuffix(".txt"),
        greedy=RATIO.format(greedy.value / reference),
        default=against(default.value / reference, 0.99, form=RATIO),
        time=seconds(time),
        HiGHS_in_that_time=RATIO.format(highs[0] / reference),
        in_5_s=against(longer.value / reference, least, form=RATIO),
        HiGHS_in_5_s=RATIO.format(highs[1] / reference),
        bound_over_LP=against(default.upper_bound / float(case["lp_bound"]), most=1.01, form=RATIO),
    )
    return default.value / reference


@pytest.mark.parametrize("size", [2000, 10_000])
def test_pruning(measure, size):
    matrix, costs = workloads.blobs(size), workloads.costs(size)

    def solve(guesses):
        objective = gpubsm.FacilityLocation(matrix)
        return gpubsm.solve(
            objective, 30, costs, algorithm="plain-greedy", guesses=guesses, backend="cpu"
        )

    (time, result), (plain, first) = measure(lambda: solve(2), 1), timed(lambda: solve(0), 5)
    assert result.stats.guesses_run + result.stats.guesses_skipped == math.comb(size, 2)
    assert result.value >= first.value
    record(
        "Pruning",
        instance=f"`blobs({size})`",
        pairs_run=f"{result.stats.guesses_run:,}",
        of_all_pairs=against(
            result.stats.guesses_run / math.comb(size, 2), most=0.005, form="{:.3%}"
        ),
        time=seconds(time),
        in_Plain_Greedy_calls=against(time / plain, most=3000, form="{:.0f}"),
    )
