"""Goals and budgets that are easy to misread, and what the summary says of them."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

import gpubsm
from gpubsm._cli.main import main

STREET = "name,x,y\nA,0,0\nB,3,0\nC,7,0\nD,50,0\n"


@pytest.fixture
def run(tmp_path, capsys):
    def run(content, flags):
        (tmp_path / "input.csv").write_text(content)
        main(["solve", str(tmp_path / "input.csv"), *flags.split()])
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in flags and out else out + err

    return run


@pytest.mark.parametrize(("goal", "cost"), [(0, 4), (3, 3), (6.9, 3), (7, 2), (54, 1), (9999, 1)])
def test_a_goal_in_p_median_is_a_total_distance(run, goal, cost):
    result = run(STREET, f"--objective p-median --reach {goal} --json")
    assert (result["cost"], result["status"], result["distance_goal"]) == (cost, "optimal", goal)
    assert result["total_distance"] <= goal


@pytest.mark.parametrize("seed", range(12))
def test_a_distance_goal_reaches_all_that_can_be_reached(run, seed):
    random = np.random.default_rng(seed)
    d = np.where(random.random((6, 8)) < 0.4, np.inf, random.uniform(1, 9, (6, 8)).round(2))
    reachable = np.isfinite(d[1:]).any(axis=0)  # The first site is excluded.
    goal = round(d[1:, reachable].min(axis=0).sum() * [1.01, 1.2, 1.6, 1e4][seed % 4], 3)
    sets = (s for size in range(1, 6) for s in itertools.combinations(range(1, 6), size))
    least = min(len(s) for s in sets if d[list(s)][:, reachable].min(axis=0).sum() <= goal)
    table = pd.DataFrame(d, [*"PQRSTU"], [*"abcdefgh"]).to_csv(index_label="site")
    result = run(table, f"--objective p-median --reach {goal} --exclude P --json")
    assert (result["cost"], result["cost_bound"]) == (least, least)


def test_distance_goals_are_explained(run):
    assert "total distance 7 for a goal of 8" in run(STREET, "--objective p-median --reach 8")
    assert "for a limit on the total distance" in run(STREET, "--objective p-median --reach 90%")
    assert "all allowed sites together leave 43" in run(
        STREET, "--objective p-median --reach 8 --exclude D"
    )


def test_a_share_is_of_what_can_be_reached(run):
    table = "site,a,b,c,d,e\nP,1,9,9,9,9\nQ,9,1,9,9,9\nR,9,9,1,9,9\n"
    assert "of the 3 that can be reached; for 40% of all 5, pass --reach 2" in run(
        table, "--radius 2 --reach 40%"
    )
    assert "80% of all 5 is out of reach" in run(table, "--radius 2 --reach 80%")
    assert "can be reached" not in run(table, "--radius 9 --reach 80%")


def test_targets_below_their_caps_are_named(run):
    table = "unit,newt,lark\nP,7,0\nQ,0,2\n"
    flags = "--objective saturated-coverage --reach 100% --caps"
    assert "lark gets 2 of its 6" in run(table, f"{flags} 6")
    assert "cap" not in run(table, f"{flags} 2")
    amounts = pd.DataFrame({"newt": [7, 0], "lark": [0, 2]})
    result = gpubsm.cheapest(gpubsm.SaturatedCoverage(amounts, caps=100))
    assert "below their caps: lark gets 2 of its 100, newt gets 7 of its 100" in repr(result)


def test_a_budget_that_buys_nothing_is_explained(run):
    assert "or 25% on the command line" in run(STREET, "--radius 5 --budget 0.25")
    assert "budget 0.25: no item is affordable" in run(STREET, "--radius 5 --budget 0.25,2")
    result = gpubsm.solve(gpubsm.Modular([1, 2, 3]), 0.5, [2, 3, 5])
    assert "the cheapest costs 2; for 50% of the total cost, pass a budget of 5" in repr(result)
    assert "affordable" not in repr(gpubsm.solve(gpubsm.Modular([0, 0]), 1))
