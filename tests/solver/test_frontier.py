"""Frontiers, plots and the scikit-learn selector."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import gpubsm
from gpubsm._search.improve.repair import RuinAndRepair
from gpubsm.sklearn import SubsetSelector
from tests import reference
from tests.cases import make_case


@pytest.mark.parametrize("algorithm", ["auto", "plain-greedy"])
@pytest.mark.parametrize("kind", ["facility", "logdet"])
def test_frontier(backend, algorithm, kind):
    case, budgets = make_case((kind, False, "float64"), 0, n=6), [5, 0, 2.5, 3, 100, 3]
    curve = gpubsm.frontier(
        case.objective, budgets, case.costs, algorithm=algorithm, backend=backend
    )
    assert curve.budgets.tolist() == curve.to_frame()["budget"].tolist() == budgets
    order = np.argsort(budgets)
    assert (np.diff(curve.values[order]) >= 0).all()
    assert (np.diff(curve.upper_bounds[order]) >= 0).all()
    for budget, result in zip(budgets, curve, strict=True):
        alone = case.f(reference.algorithm_1(case.f, case.costs, budget, "plain-greedy"))
        assert result.cost <= budget
        assert alone - 1e-9 <= result.value
        assert reference.optimum(case.f, case.costs, budget) <= result.upper_bound + 1e-9


def test_a_larger_budget_keeps_a_better_answer_of_a_smaller_one(monkeypatch):
    f, costs = gpubsm.Modular([7, 6.5, 5, 5, 0.5]), [6, 6, 5, 5, 4.5]
    improve = RuinAndRepair.run_round

    def only_for_the_smaller(self, plan):
        if self.context.problem.budget == 10:
            improve(self, plan)

    monkeypatch.setattr(RuinAndRepair, "run_round", only_for_the_smaller)
    assert gpubsm.solve(f, 10.5, costs, algorithm="greedy+").value == 7.5
    assert gpubsm.frontier(f, [10.5, 10], costs).values.tolist() == [10, 10]


def test_an_exact_fit_beside_a_huge_budget():
    curve = gpubsm.frontier(gpubsm.Modular([1, 1, 1]), [3e-7, 1e9], [1e-7, 2e-7, 1e9])
    assert curve.values[0] == 2


def test_plots(tmp_path):
    points = np.random.default_rng(0).uniform([40, 0], [50, 20], (60, 2))
    f = gpubsm.Coverage.from_points(points, radius=200, metric="haversine")
    result = gpubsm.solve(f, 3)
    curve, chart = result.plot(tmp_path / "result.png").axes
    assert curve.lines[0].get_xydata()[-1].tolist() == [result.cost, result.value]
    assert curve.lines[1].get_ydata()[0] == result.upper_bound
    assert (chart.collections[-1].get_offsets() == points[result.selected, ::-1]).all()
    assert (tmp_path / "result.png").read_bytes().startswith(b"\x89PNG")
    (axes,) = gpubsm.frontier(gpubsm.Modular([1, 2]), [2, 1]).plot().axes
    assert axes.lines[0].get_xydata().tolist() == [[1, 2], [2, 3]]


def test_the_selector_resamples():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), index=range(100, 130))
    y, costs = x[0] > 0, pd.Series(np.linspace(1, 3, 30), index=x.index)
    selector = clone(SubsetSelector(metric="rbf")).set_params(budget=7)
    kept, labels = selector.fit_resample(x, y, sample_cost=costs[::-1])
    expected = gpubsm.solve(gpubsm.FacilityLocation.from_features(x, metric="rbf"), 7, costs)
    assert kept.index.tolist() == labels.index.tolist() == expected.labels
    assert selector.get_support().sum() == len(kept)
