"""The direct search of `cheapest`, against brute force and HiGHS."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpubsm
from bench import cases
from gpubsm._problem import effort
from gpubsm._search.cover import cost_stages, linear_program, weighting
from gpubsm._search.cover.part import Part
from gpubsm._search.cover.presolve import Presolve
from gpubsm._solver.least_cost.search import CostSearch
from tests.covers.programs import KINDS, goal_of, number_of, program_of, quota_of, seeds
from tests.covers.references import least_cost_by_highs

pytestmark = pytest.mark.sampled


@pytest.fixture
def no_budgets(monkeypatch):
    """The direct search has to do without questions about budgets."""
    monkeypatch.delattr(CostSearch, "_rules_out")
    monkeypatch.setattr(cost_stages.AskBelowCost, "run", lambda *_: None)


@pytest.fixture(params=["all stages", "the tree alone"])
def stages(request, monkeypatch):
    """With no other source of good sets, a node that is closed wrongly shows in the answer."""
    if request.param == "the tree alone":
        monkeypatch.setattr(Presolve, "for_least_cost", lambda self: None)
        monkeypatch.setattr(Part, "complete", lambda *_: None)
        monkeypatch.setattr(Part, "search", lambda *_: None)


def check(program, goal, result, is_feasible, may_be_redundant=False):
    """Check an answer and its bound, and return the least cost."""
    chosen = result.selected.tolist()
    least = program.set_costs[is_feasible & program.reaches(goal)].min()
    assert (is_feasible & program.is_allowed)[number_of(chosen)]
    assert program.values[number_of(chosen)] >= goal * (1 - 2e-12)
    assert result.cost == pytest.approx(program.set_costs[number_of(chosen)], rel=1e-14)
    assert result.cost_bound <= least * (1 + 1e-14)
    assert result.status != "optimal" or result.cost <= least * (1 + 2e-9)
    for item in [] if may_be_redundant else set(chosen) - set(program.include):
        assert not program.reaches(goal)[number_of(chosen) - (1 << item)]
    return least


@pytest.mark.parametrize("kind", KINDS)
def test_proofs_against_brute_force(kind, stages, no_budgets):
    for seed in seeds(120):
        program = program_of(kind, seed)
        goal = goal_of(program, seed)
        if program.has_near_miss(goal):  # That is left to the questions about budgets.
            continue
        call = {"value": goal, "algorithm": "exact", "backend": "cpu", **program.roles}
        result = gpubsm.cheapest(program.objective, program.costs, **call)
        check(program, goal, result, True)
        assert result.status == "optimal", seed


@pytest.mark.parametrize("kind", KINDS)
def test_other_options_against_brute_force(kind):
    options = [{}, {"gap": 0.2}, {"algorithm": "quick"}, {"time_limit": 99}, {"memory_limit": 1}]
    for seed in seeds(75):
        program = program_of(kind, seed)
        goal = goal_of(program, seed)
        call = {"value": goal, "backend": "cpu", **program.roles, **options[seed % 5]}
        result = gpubsm.cheapest(program.objective, program.costs, **call)
        check(program, goal, result, True)
        if "algorithm" not in call and not program.has_near_miss(goal):
            assert result.cost <= result.cost_bound * (1 + call.get("gap", 2e-9)), seed


@pytest.mark.parametrize("kind", KINDS)
def test_under_a_quota(kind):
    n_binding = 0
    for seed in seeds(40):
        program = program_of(kind, seed)
        goal = goal_of(program, seed)
        quota, obeys = quota_of(program, seed)
        if not (obeys & program.reaches(goal)).any():
            continue
        call = {"value": goal, "algorithm": "exact", "backend": "cpu", **program.roles}
        result = gpubsm.cheapest(program.objective, program.costs, constraints=[quota], **call)
        least = check(program, goal, result, obeys, may_be_redundant=True)
        assert result.cost == pytest.approx(least) or program.has_near_miss(goal), seed
        n_binding += least > program.set_costs[program.reaches(goal)].min()
    assert n_binding


@pytest.mark.parametrize(("seed", "has_quota"), [(2814782580, False), (2814782977, True)])
def test_a_near_miss_gives_no_false_proof(seed, has_quota):
    program = program_of("amounts", seed)
    goal = goal_of(program, seed)
    assert program.has_near_miss(goal)
    call = {"value": goal, "algorithm": "exact", "backend": "cpu", **program.roles}
    obeys = True
    if has_quota:
        quota, obeys = quota_of(program, seed)
        call["constraints"] = [quota]
    result = gpubsm.cheapest(program.objective, program.costs, **call)
    check(program, goal, result, obeys, may_be_redundant=has_quota)


@pytest.mark.parametrize("kind", KINDS)
def test_the_stage_for_limits_alone(kind, monkeypatch):
    """Its bound must heed the limits, and its chains must mend them."""
    monkeypatch.setattr(CostSearch, "_narrow_with_bounds", lambda self: None)
    n_raised = n_optimal = n_binding = 0
    for seed in seeds(120):
        program = program_of(kind, seed)
        goal = goal_of(program, seed)
        quota, obeys = quota_of(program, seed)
        if not (obeys & program.reaches(goal)).any():
            continue
        call = {"value": goal, "constraints": [quota], "backend": "cpu", **program.roles}
        result = gpubsm.cheapest(program.objective, program.costs, **call)
        least = check(program, goal, result, obeys, may_be_redundant=True)
        unlimited = program.set_costs[program.reaches(goal)].min()
        n_binding += least > unlimited
        n_raised += result.cost_bound > unlimited
        n_optimal += least > unlimited and result.cost == pytest.approx(least)
    assert n_raised > 0.3 * n_binding
    assert n_optimal > 0.7 * n_binding


def test_conflicts_among_amounts():
    objective, entries, caps, costs = medium(2, True, n=1500, width=12)
    free = gpubsm.cheapest(objective, costs, algorithm="quick")
    pairs = free.selected[:40].reshape(-1, 2)
    result = gpubsm.cheapest(objective, costs, constraints=[gpubsm.Conflicts(pairs)])
    assert np.isin(pairs, result.selected).sum(axis=1).max() == 1
    assert (entries[result.selected].sum(axis=0) >= caps * (1 - 1e-9)).all()
    assert free.cost < result.cost_bound <= result.cost < 1.01 * result.cost_bound


def medium(seed, has_amounts, n=80, width=50):
    random = np.random.default_rng(seed)
    entries = 1.0 * (random.random((n, width)) < 0.1)
    costs = [np.ones(n), random.integers(1, 20, n), random.lognormal(0, 1.5, n)][seed % 3]
    if not has_amounts:
        return gpubsm.Coverage(entries), entries, 1, costs
    entries *= random.uniform(0.2, 1, entries.shape)
    caps = 0.3 * entries.sum(axis=0)
    return gpubsm.SaturatedCoverage(entries, caps=caps), entries, caps, costs


@pytest.mark.parametrize("share", [1, 0.9])
@pytest.mark.parametrize("has_amounts", [False, True])
def test_proofs_against_highs(has_amounts, share, stages, no_budgets):
    for seed in range(3):
        objective, entries, caps, costs = medium(seed, has_amounts, *(40, 15) * has_amounts)
        result = gpubsm.cheapest(objective, costs, share=share, algorithm="exact")
        assert result.status == "optimal"
        assert result.cost == pytest.approx(least_cost_by_highs(entries, costs, caps, share))


@pytest.mark.parametrize("share", [1, 0.9])
@pytest.mark.parametrize("has_amounts", [False, True])
def test_the_weighting_search_alone_finds_the_optimum(monkeypatch, has_amounts, share):
    monkeypatch.setattr(Part, "prove", lambda *_, **__: None)
    monkeypatch.setattr(Part, "round_shares", lambda *_: None)
    monkeypatch.setattr(cost_stages.AskBelowCost, "run", lambda *_: None)
    monkeypatch.setattr(weighting, "_LEAST_CORE", 10)
    for seed in range(3):
        objective, entries, caps, costs = medium(seed, has_amounts, *(40, 15) * has_amounts)
        result = gpubsm.cheapest(objective, costs, share=share)
        assert result.cost == pytest.approx(least_cost_by_highs(entries, costs, caps, share))


def test_annealing_lowers_the_cost_of_a_partial_cover(monkeypatch):
    monkeypatch.setattr(effort, "_LEAST_STAGE", 3e7)
    monkeypatch.setattr(Part, "search", lambda *_: None)
    points = np.random.default_rng(0).random((900, 2))
    objective = gpubsm.Coverage.from_points(points, radius=0.08)
    annealed = gpubsm.cheapest(objective, share=0.95)
    monkeypatch.setattr(cost_stages.AskBelowCost, "run", lambda *_: None)
    assert annealed.cost_bound <= annealed.cost < gpubsm.cheapest(objective, share=0.95).cost
    assert annealed.value >= 0.95 * len(points)


def test_a_program_beyond_the_memory_limit_is_asked_about_budgets(monkeypatch):
    monkeypatch.setattr("gpubsm._search.cover.covering._LEAST_MEMORY", 0)
    monkeypatch.delattr(Part, "ascend")
    objective, entries, _, costs = medium(1, False)
    result = gpubsm.cheapest(objective, costs, memory_limit=1000)
    assert result.cost == least_cost_by_highs(entries, costs)


@pytest.mark.parametrize("share", [1, 0.95])
def test_highs_gives_the_linear_programs_bound(monkeypatch, share):
    """The subgradient steps are cut short, so the first program lacks many items."""
    monkeypatch.setattr(effort, "_LEAST_STAGE", 1.0)
    monkeypatch.setattr(cost_stages, "_ASCENT_PART", 0.0)
    monkeypatch.setattr(linear_program, "_LEAST_ITEMS", 10)
    objective, entries, caps, costs = medium(2, True, n=1500, width=12)
    result = gpubsm.cheapest(objective, costs, share=share, algorithm="quick")
    relaxed = least_cost_by_highs(entries, costs, caps, share, whole=False)
    assert result.cost_bound == pytest.approx(relaxed, rel=1e-6)
    assert result.cost < 1.02 * relaxed


@pytest.mark.parametrize(("most_parts", "least_bound"), [(1000, 120), (11, 95)])
def test_each_independent_part_is_proven_alone(monkeypatch, most_parts, least_bound):
    """The linear program takes half of each edge of a triangle, and a cover needs two."""
    monkeypatch.setattr(cost_stages, "_MOST_PARTS", most_parts)
    monkeypatch.setattr(effort, "_LEAST_STAGE", 1e6)
    triangles = sp.block_diag([1 - np.eye(3)] * 60, format="csr")
    result = gpubsm.cheapest(gpubsm.Coverage(triangles))
    assert least_bound <= result.cost_bound <= result.cost == 120


def test_fractional_costs_with_a_common_unit_round_the_bound_up(no_budgets):
    costs = np.resize([0.3, 0.3, 0.6], 90)
    result = gpubsm.cheapest(gpubsm.Modular([0.2] * 90), costs, value=4.9)
    assert (len(result.selected), result.status) == (25, "optimal")
    assert result.cost_bound <= result.cost == pytest.approx(7.5)


@pytest.mark.parametrize(
    "objective", [gpubsm.Modular([2] * 60), gpubsm.Coverage(np.eye(60), [2] * 60)]
)
def test_a_goal_between_two_whole_values(objective, no_budgets):
    costs = np.random.default_rng(0).uniform(1, 1.01, 60)
    result = gpubsm.cheapest(objective, costs, value=49)
    assert result.cost == pytest.approx(np.sort(costs)[:25].sum())
    assert result.status == "optimal"


@pytest.mark.parametrize("scale", [1e-200, 1e-50, 1e50, 1e200])
def test_costs_of_any_size(scale):
    objective, entries, _, costs = medium(1, False, n=40, width=20)
    result = gpubsm.cheapest(objective, scale * costs, algorithm="exact")
    assert result.cost / scale == pytest.approx(least_cost_by_highs(entries, costs))
    assert result.status == "optimal"


@pytest.mark.parametrize("phase", ["presolve", "greedy", "bound", "proof", "improvement"])
@pytest.mark.parametrize("has_amounts", [False, True])
def test_ctrl_c_leaves_a_set_that_reaches_the_goal(phase, has_amounts):
    objective, entries, caps, costs = medium(0, has_amounts, n=400, width=200)
    phases = []

    def interrupt(progress):
        phases.append(progress.phase)
        if phases.count(phase) == 1 and progress.phase == phase:
            raise KeyboardInterrupt

    result = gpubsm.cheapest(objective, costs, progress=interrupt)
    assert result.status == "interrupted"
    assert (entries[result.selected].sum(axis=0) >= caps * (1 - 1e-9)).all()
    assert result.cost_bound <= np.ceil(least_cost_by_highs(entries, costs, caps, whole=False))


def test_a_call_repeats_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(effort, "_LEAST_STAGE", 3e7)
    objective, _, _, costs = medium(1, False, n=600, width=300)
    answers = set()
    for n_threads in 1, 3:
        monkeypatch.setattr("gpubsm._support.threads.thread_count", lambda n=n_threads: n)
        result = gpubsm.cheapest(objective, costs)
        answers.add((*result.selected.tolist(), result.cost_bound))
    assert len(answers) == 1


@pytest.mark.parametrize(("name", "cost"), [("scpnre2", 30), ("scpclr12", 23)])
def test_the_best_known_costs_of_hard_covers(data, name, cost):
    incidence, _, costs = cases.load({"file": f"orlib/{name}.txt"})
    assert gpubsm.cheapest(gpubsm.Coverage(incidence), costs).cost == cost
