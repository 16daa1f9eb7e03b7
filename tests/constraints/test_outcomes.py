"""What a call says: of constraints that cannot be met, and of how an answer uses them."""

import json
import pickle
import threading
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import gpubsm
from gpubsm import Conflicts, Modular, Quota, cheapest, solve
from gpubsm._problem import feasibility
from gpubsm._search import pipeline
from gpubsm._support import highs
from tests.algorithms.test_pipeline import Offer, search_with

F = Modular({"a": 5, "b": 4, "c": 3, "d": 1})
REGION = pd.Series({"a": "north", "b": "north", "c": "south", "d": "south"}, name="region")
STAFF = pd.Series({"a": 2.5, "b": 1.0, "c": 1.0, "d": 2.0}, name="staff")


def refusal(*constraints, budget=4, call=solve, **options):
    arguments = (F, budget) if call is solve else (F,)
    with pytest.raises(ValueError, match=";") as caught:
        call(*arguments, constraints=constraints, **options)
    return str(caught.value)


def test_needs_that_cost_too_much_are_priced():
    regions = pd.Series(np.arange(15) % 5, name="region")
    costs = [3] * 6 + [4] * 4 + [9] * 5
    constraints = [Conflicts([(10, 11)]), Quota(regions, at_least=2)]
    with pytest.raises(ValueError, match="impossible") as caught:
        solve(Modular(np.ones(15)), 30, costs, constraints=constraints)
    assert str(caught.value) == (
        "the constraints are impossible to meet: at least 2 in each of 5 groups by region costs "
        "34, and the budget is 30; raise the budget or loosen a constraint"
    )


def test_only_the_constraints_in_conflict_are_named():
    staff = Quota(amounts=STAFF, at_most=1.5)
    message = refusal(Quota(at_most=3), Quota(REGION, at_least=1), Conflicts([(0, 3)]), staff)
    assert "at least 1 in each of 2 groups by region and a total staff of at most 1.5" in message
    assert "count" not in message
    assert "conflict" not in message


def test_constraints_that_are_dear_only_together():
    both = Quota(REGION, at_least=1), Conflicts([("a", "c")])
    assert "together cost 4, and the budget is 3" in refusal(*both, costs=[1, 3, 1, 5], budget=3)


def test_include_and_exclude_are_blamed():
    message = refusal(Quota(REGION, at_least=2), exclude=["d"])
    assert "all the allowed items make 1 item in region 'south', where at least 2" in message
    message = refusal(Quota(REGION, at_most=1), include=["a", "b"])
    assert message.startswith("include has 2 items in region 'north', where at most 1")
    message = refusal(Conflicts([(0, 1)]), include=["a", "b"])
    assert message.startswith("include has the items 'a' and 'b'")
    message = refusal(Quota(REGION, at_least=2), Conflicts([(0, 3)]), include=["a"])
    assert "with the included items, cannot hold together" in message


def test_a_total_that_no_set_has():
    message = refusal(Quota(amounts=[2, 4, 4, 6], at_least=7, at_most=7))
    assert "no set of the allowed items has a total amount of exactly 7" in message


def test_highs_finds_what_thrift_does_not_and_its_tolerance_is_checked():
    # Each of the cheap pairs is within HiGHS's tolerance of the total.
    amounts = [0.5 + 1e-9, 0.5 + 1e-9, 0.5 - 3e-9, 0.25, 0.75]
    quota = Quota(amounts=amounts, at_least=1, at_most=1)
    result = solve(Modular(np.ones(5)), 100, [1, 1, 1, 20, 20], constraints=[quota])
    assert sorted(result.selected) == [3, 4]


@pytest.mark.parametrize(
    ("costs", "amounts", "need", "least_cost"),
    [
        (
            [20000002, 30000000, 30000001, 30000000, 20000002],
            [20000000, 20000002, 30000002, 10000001, 1],
            50000003,
            60000001,
        ),
        (
            [1000002, 2000000, 3000002, 3000000],
            [2000001, 2000001, 3000001, 3000000],
            5000002,
            4000004,
        ),
        ([20000000, 20000001, 0, 20000001], [30000000, 0, 30000000, 30000001], 60000001, 20000001),
    ],
)
def test_large_amounts_that_nearly_tie(costs, amounts, need, least_cost):
    f = Modular(np.ones(len(costs)))
    quota = Quota(amounts=amounts, at_least=need)
    result = cheapest(f, costs, value=0, constraints=quota)
    assert result.cost == result.cost_bound == least_cost
    assert solve(f, least_cost, costs, constraints=quota).cost == least_cost


def test_none_found_in_time_is_not_called_impossible(monkeypatch):
    released = threading.Event()
    monkeypatch.setattr("scipy.optimize.milp", lambda *_, **__: released.wait())  # It overruns.
    monkeypatch.setattr(feasibility, "_LEAST_SECONDS", 0.0)
    message = refusal(Quota(amounts=[2, 4, 4, 6], at_least=7, at_most=7), time_limit=0)
    released.set()
    assert message.startswith("no set was found in time")
    assert "impossible" not in message


def test_a_descent_stands_in_for_a_failed_linear_program(monkeypatch):
    monkeypatch.setattr(highs, "solved_within", lambda *_, **__: SimpleNamespace(status=4))
    result = solve(F, 2, constraints=[Quota(REGION, at_most=1)], algorithm="greedy+")
    assert (result.value, result.upper_bound) == (8, 8)  # Without the quota it would be 9.


def test_a_named_algorithm_takes_no_lower_bound():
    for call in solve, cheapest:
        message = refusal(Quota(at_least=1), call=call, algorithm="greedy+")
        assert 'use "auto" or "exact"' in message


def test_a_goal_that_the_constraints_put_out_of_reach():
    message = refusal(Quota(REGION, at_most=1), call=cheapest)
    assert message.startswith("a value of 13 is impossible to reach with at most 1 in each")


def test_constraints_that_shut_items_out_leave_the_goal_as_it_is():
    f = gpubsm.Coverage([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 0]])
    assert cheapest(f, include=[0], constraints=Conflicts([(0, 1)])).selected.tolist() == [0, 2, 3]
    for constraint in Conflicts([(0, 2)]), Conflicts([(0, 2), (1, 3)]), Quota(at_most=1):
        with pytest.raises(ValueError, match="a value of 3 is impossible to reach"):
            cheapest(f, include=[0], constraints=constraint)


def test_cheapest_keeps_the_items_that_a_need_calls_for():
    result = cheapest(F, [1, 1, 3, 2], value=5, constraints=[Quota(REGION, at_least=1)])
    assert (result.labels, result.status) == (["a", "d"], "optimal")


def test_nothing_is_chosen_where_nothing_adds_value(backend):
    f = gpubsm.Coverage([[1], [1], [1], [1]])
    result = solve(f, 4, include=[0], constraints=[Conflicts([(1, 2)])], backend=backend)
    assert (result.selected.tolist(), result.status) == ([0], "optimal")


def test_the_papers_ratio_is_not_a_bound():
    """Greedy takes the centre of a star, which shuts out all the rest."""
    star = Conflicts([(0, leaf) for leaf in range(1, 10)])
    f = Modular([1.1] + [1] * 9)
    for algorithm in "plain-greedy", "greedy", "greedy+":
        result = solve(f, 9, constraints=[star], algorithm=algorithm)
        assert (result.value, result.guarantee) == (1.1, 0)
        assert result.upper_bound == pytest.approx(9)


def test_the_default_does_not_guess_for_a_guarantee(monkeypatch):
    search_with(monkeypatch, pipeline.EarnGuarantee())
    result = solve(Modular(np.ones(10)), 9, constraints=[Quota(at_most=2)])
    assert (result.stats.guesses_run, result.guarantee) == (0, 0)


@pytest.mark.parametrize(
    "constraint",
    [
        Quota(REGION, at_most=1),
        Quota(REGION, at_least=1),
        Quota(amounts=STAFF, at_most=3.5 - 1e-10),
        Conflicts([("a", "b")]),
    ],
)
def test_the_gate_checks_each_constraint(constraint, monkeypatch):
    search_with(monkeypatch, Offer((0, 1)))
    with pytest.raises(RuntimeError, match="a bug in gpubsm"):
        solve(F, 2, constraints=[constraint])


@pytest.fixture
def result():
    constraints = [
        Quota(REGION, at_least=1, at_most=2),
        Quota(amounts=STAFF, at_most=5),
        Quota(at_most=4),
        Conflicts([("a", "d")]),
    ]
    return solve(F, 4, constraints=constraints)


def test_the_summary_names_what_is_at_its_limit(result):
    assert repr(result).splitlines()[2:] == [
        "at the limit: 1 to 2 in each of 2 groups by region (north: 2, south: 1)",
        "at the limit: a total staff of at most 5 (4.5 in all)",
        "at the limit: no conflict in 1 pair (1 item ruled out)",
    ]
    assert repr(solve(F, 1, constraints=[Quota(at_most=3)])).endswith(
        "no constraint is at its limit"
    )


def test_the_table_has_each_groups_running_use(result):
    table = result.to_frame().set_index("name").loc[["a", "b", "c"]]
    assert table["region"].tolist() == ["north", "north", "south"]
    assert table["staff"].tolist() == [2.5, 1, 1]
    assert table.groupby("region")["total_items_in_region"].max().tolist() == [2, 1]
    assert table["total_staff"].max() == 4.5


def test_the_table_keeps_its_own_columns_and_lists_overlapping_groups():
    overlapping = Quota({"x": ["a", "b"], "y": ["b"]}, at_most=2)
    table = solve(
        F, 3, constraints=[overlapping, Quota(REGION.rename("cost"), at_most=2)]
    ).to_frame()
    assert table["cost"].tolist() == [1, 1, 1]
    assert table["cost_2"].tolist() == ["north", "north", "south"]
    assert table["group"][:2].tolist() == ["x", "x; y"]
    assert table["total_items_in_group"][:2].tolist() == [1, "2; 1"]


def test_the_json_and_the_pickle_have_each_groups_use(result):
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    regions, staff, _, conflicts = data["constraints"]
    assert regions["groups"] == [
        {"group": "north", "use": 2, "at_least": 1, "at_most": 2, "at_limit": True},
        {"group": "south", "use": 1, "at_least": 1, "at_most": 2, "at_limit": True},
    ]
    assert staff["groups"][0]["use"] == 4.5
    assert (conflicts["pairs"], conflicts["ruled_out"]) == (1, 1)
    assert pickle.loads(pickle.dumps(result)).to_dict() == data
    assert "constraints" not in solve(F, 1).to_dict()


def test_the_map_shows_the_groups():
    points = np.random.default_rng(0).random((40, 2))
    f = gpubsm.Coverage.from_points(points, radius=0.1)
    quota = Quota([f"${item % 10}$" for item in range(40)], at_least=1, at_most=1)
    figure = solve(f, 10, constraints=[quota]).plot()
    labels = [text.get_text() for text in figure.axes[-1].get_legend().get_texts()]
    assert sum(label.endswith(r"\$ (1)") for label in labels) == 8
    assert "other chosen sites" in labels
