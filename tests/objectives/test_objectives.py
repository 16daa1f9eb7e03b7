"""Values and gains, a user's own objectives, and the checks on them."""

import pickle

import numpy as np
import pandas as pd
import pytest

import gpubsm
from gpubsm._objectives.base import model_of
from tests.cases import RootOfSums, every_form, make_case


@every_form
def test_value_and_gains_follow_the_formula(form):
    case = make_case(form, 0)
    for items in [], [3], [5, 0, 2], [1, 1]:
        held = sorted(set(items))
        gains = [case.f({*held, item}) - case.f(held) for item in range(7)]
        assert case.objective.value(items) == pytest.approx(case.f(held))
        assert case.objective.gains(items) == pytest.approx(gains, abs=1e-9)
    assert gpubsm.check_objective(case.objective, samples=30)
    if form[0] != "function":
        assert pickle.loads(pickle.dumps(case.objective)).value([1, 2]) == case.objective.value(
            [1, 2]
        )


def test_float32_is_read_in_place():
    matrix = np.ones((3, 4), np.float32)
    assert np.shares_memory(
        model_of(gpubsm.FacilityLocation(matrix, [1.5, 2, 3, 4])).matrix.entries, matrix
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-6), (np.float64, 2e-15)])
def test_the_compiled_logarithm(dtype, tolerance):
    from gpubsm._backends.cpu.backend import CpuBackend
    from gpubsm._support.clock import Clock

    x, items = np.geomspace(1e-11, 1e11, 5000).astype(dtype), np.arange(5000)
    backend = CpuBackend(
        model_of(gpubsm.FeatureBased(x[:, None], concave="log1p")), items[:0], Clock(), 10**6
    )
    gains = backend.sweep(backend.model.states(backend, 1), items)
    assert gains == pytest.approx(np.log1p(x.astype(float)), rel=tolerance, abs=0)


def test_mixtures_nest():
    f, g = gpubsm.Modular([1, 2]), gpubsm.Coverage([[1], [1]])
    assert sum([np.float64(2) * (f + 3 * g), g]).value([0, 1]) == 13


def logged(function):
    def wrapper(items):
        wrapper.sets.append(tuple(items))
        return function(items)

    wrapper.sets = []
    return wrapper


@pytest.mark.parametrize(
    "options", [{}, {"algorithm": "greedy+"}, {"algorithm": "greedy", "guesses": 1}]
)
def test_a_function_is_called_sparingly_and_counted(options):
    case = make_case(("coverage", False, "float64"), 0, n=60, width=200)
    function = logged(lambda items: 5 + case.f(items))
    f = gpubsm.SetFunction(function, 60)
    result = gpubsm.solve(f, 6, case.costs, **options)
    assert f.calls == len(function.sets) == len(set(function.sets))
    assert f.calls < (60 if options.get("guesses") else 1) * 60 * len(result.selected) * 0.7
    assert result.gains.sum() == pytest.approx(result.value - 5)


@pytest.mark.parametrize(
    ("function", "failure", "warning"),
    [
        (lambda s: len(s) ** 2, "submodularity", "not submodular"),
        (lambda s: 9 + len(s) - 3 * (2 in s), "monotonicity", "not monotone"),
    ],
)
@pytest.mark.parametrize("algorithm", ["auto", "greedy"])
def test_a_broken_function_gets_no_certificate(function, failure, warning, algorithm):
    f = gpubsm.SetFunction(function, 6)
    check = gpubsm.check_objective(f)
    assert (bool(check), check.failure) == (False, failure)
    small, large = (function([*s, check.item]) - function(s) for s in (check.smaller, check.larger))
    assert set(check.smaller) <= set(check.larger)
    assert large > small or min(small, large) < 0
    with pytest.warns(RuntimeWarning, match=warning):
        result = gpubsm.solve(f, 3, algorithm=algorithm)
    assert (result.upper_bound, result.certified_ratio, result.guarantee) == (np.inf, 0, 0)
    assert (result.status, len(result.selected)) == ("finished", 3)
    assert result.to_dict()["upper_bound"] is None


def test_gains_that_disagree_with_values():
    class Halved(RootOfSums):
        def marginal_gains(self, states, items):
            return super().marginal_gains(states, items) / 2

    assert gpubsm.check_objective(Halved(np.eye(4))).failure == "agreement"
    with pytest.warns(RuntimeWarning, match="gains add up to"):
        gpubsm.solve(Halved(np.eye(4)), 2)


def test_a_subclass_is_told_what_it_got_wrong():
    class Flat(RootOfSums):
        def marginal_gains(self, states, items):
            return super().marginal_gains(states, items).ravel()

    with pytest.raises(ValueError, match=r"Flat.marginal_gains returned shape \(4,\).*\(1, 4\)"):
        gpubsm.solve(Flat(np.eye(4)), 2)
    with pytest.raises(NotImplementedError, match="empty_state"):
        gpubsm.solve(gpubsm.Objective(3), 2)


def test_pandas_labels_carry_through_and_align():
    frame = pd.DataFrame(np.eye(3), index=["a", "b", "c"], columns=["x", "y", "z"])
    f = gpubsm.Coverage(frame, pd.Series({"z": 5, "x": 1, "y": 3}))
    costs = pd.Series({"c": 9, "b": 1, "a": 2})
    result = gpubsm.solve(f, 3, costs)
    assert (result.labels, result.value) == (["b", "a"], 4)
    assert result.to_frame()[["name", "total_cost", "total_value"]].values.tolist() == [
        ["b", 1, 3],
        ["a", 3, 4],
    ]
    assert gpubsm.solve(f, 3, costs, exclude=["b"]).labels == ["a"]
    with pytest.raises(ValueError, match="no entry for the item 'b'"):
        gpubsm.solve(f, 3, costs.drop("b"))
    with pytest.raises(ValueError, match="'c' appears 2 times in costs"):
        gpubsm.solve(f, 3, pd.concat([costs, costs[:1]]))
    shuffled = pd.Series([1, 9, 9], index=[2, 0, 1])
    assert gpubsm.solve(
        gpubsm.Coverage(pd.DataFrame(np.eye(3))), 1, shuffled
    ).selected.tolist() == [2]
    with pytest.raises(ValueError, match="shuffled index"):
        gpubsm.solve(gpubsm.Coverage(np.eye(3)), 1, shuffled)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("size", [8, 23, 40])
def test_a_kernel_is_refused_where_its_eigenvalues_turn_negative(monkeypatch, size, order):
    monkeypatch.setattr("gpubsm._models.log_determinant._STRIP", 8)
    x = np.random.default_rng(size).standard_normal((size, size + 3))
    kernel = np.array(x @ x.T, order=order)
    kernel -= 0.99 * np.linalg.eigvalsh(kernel)[0] * np.eye(size)
    before = kernel.copy()
    gpubsm.LogDeterminant(kernel)
    assert (kernel == before).all()

    kernel -= np.linalg.eigvalsh(kernel[:-4, :-4])[0] * 1.01 * np.eye(size)
    first = next(n for n in range(1, size) if np.linalg.eigvalsh(kernel[:n, :n])[0] < 0)
    with pytest.raises(ValueError, match=f"on its first {first} items"):
        gpubsm.LogDeterminant(kernel)


def test_values_and_gains_of_long_rows():
    matrix = np.random.default_rng(0).random((6, 5000), np.float32)
    objective = gpubsm.FacilityLocation(matrix)
    result = gpubsm.solve(objective, 4, algorithm="greedy", backend="numpy")
    values = np.maximum.accumulate(matrix[result.selected].astype(float)).sum(axis=1)
    assert result.gains.cumsum() == pytest.approx(values, rel=1e-12)
    assert objective.value(result.selected) == pytest.approx(values[-1], rel=1e-12)
