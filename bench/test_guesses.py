"""The paper's algorithms at full size."""

import math

import numpy as np
import pytest

import gpubsm
from bench import cases, workloads
from bench.conftest import needs_data, record, seconds, timed
from bench.test_engine import OBJECTIVES

PAPER = [
    ("plain-greedy", 0),
    ("greedy", 0),
    ("greedy+", 0),
    ("greedy+", 1),
    ("plain-greedy", 2),
    ("plain-greedy", 3),
]
NAMES = [
    "Plain Greedy",
    "Greedy",
    "Greedy⁺",
    "1-Guess Greedy⁺",
    "2-Guess Plain Greedy",
    "Sviridenko",
    "the default",
]
LIMIT = 10


@pytest.mark.parametrize(
    ("name", "limit"), [("D", None), ("D, unit costs", 30), ("S", 10), ("F", 10)]
)
def test_one_guess(name, limit):
    matrix, costs, budget = workloads.workload(name[0])
    costs, budget = (None, 100) if "unit" in name else (costs, budget)
    options = {"algorithm": "greedy+", "guesses": 1, "backend": "cpu", "prune": name not in "SF"}
    gpubsm.solve(OBJECTIVES[name[0]](matrix[:1000]), 20, **options)
    spent, result = timed(
        lambda: gpubsm.solve(
            OBJECTIVES[name[0]](matrix), budget, costs, time_limit=limit, **options
        )
    )
    unguessed = gpubsm.solve(OBJECTIVES[name[0]](matrix), budget, costs, algorithm="greedy+")
    assert result.value >= unguessed.value * (1 - 1e-9)
    assert result.stats.guesses_run > 0
    # Only an enumeration that ran to its end earns its guarantee.
    finished = result.status != "time-limit"
    assert finished or limit
    assert result.guarantee == pytest.approx(0.6174 if finished else 0.5, abs=1e-4)
    count = result.stats.guesses_run if limit else matrix.shape[0]
    row = {
        "workload": name,
        "guesses": f"{count:,}" + " (all)" * (not limit),
        "time": seconds(spent),
    }
    row["per_guess"] = f"{1000 * spent / count:.3g} ms"
    if name[0] == "D":
        ones = np.ones(len(matrix), np.float32)
        row["in_reads"] = f"{spent / count / timed(lambda: matrix @ ones, 9)[0]:.2f}"
    record("1-Guess Greedy⁺", **row)


@pytest.mark.parametrize("seed", range(5))
def test_pruning(seed):
    call = gpubsm.FacilityLocation(workloads.blobs(2000, seed)), 30, workloads.costs(2000, seed + 1)
    spent, result = timed(lambda: gpubsm.solve(*call, algorithm="plain-greedy", guesses=2), 2)
    assert result.stats.guesses_run + result.stats.guesses_skipped == math.comb(2000, 2)
    record(
        "Pruning",
        seed=seed,
        pairs_run=f"{result.stats.guesses_run / math.comb(2000, 2):.2%}",
        time=seconds(spent),
    )


@needs_data
def test_the_papers_algorithms():
    listed = [
        case
        for case in cases.listed()
        if any(key in case["file"] for key in ("scp41", "bmcp_585", "facebook"))
    ]
    for title, (algorithm, guesses) in zip(NAMES, [*PAPER, ("auto", 0)], strict=True):
        row, guarantees = {}, []
        for case in listed:
            incidence, weights, costs = cases.load(case)
            call = gpubsm.Coverage(incidence, weights), int(case["budget"]), costs
            options = {
                "algorithm": algorithm,
                "guesses": guesses,
                "time_limit": LIMIT if guesses > 1 else None,
            }
            spent, result = timed(lambda: gpubsm.solve(*call, **options), 1 if guesses > 1 else 2)  # noqa: B023
            outcome = (
                f"unfinished in {LIMIT} s" if result.status == "time-limit" else seconds(spent)
            )
            row[case["file"].split("/")[1].removesuffix(".txt")] = f"{result.value:,.0f}, {outcome}"
            guarantees.append(result.guarantee)
        record("The paper's algorithms", algorithm=title, guarantee=f"{max(guarantees):.3f}", **row)
