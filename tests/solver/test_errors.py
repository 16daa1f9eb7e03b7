"""Bad input names the argument, the position, the value and the way out."""

import re

import numpy as np
import pytest
import scipy.sparse as sp

import gpubsm
from gpubsm import Coverage, FacilityLocation, solve

EYE = np.eye(3)
F = Coverage(EYE)


@pytest.mark.parametrize("layout", [np.array, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("bad", "shown"), [(np.nan, "NaN"), (np.inf, "inf"), (-2, "-2")])
@pytest.mark.parametrize(
    ("objective", "name"),
    [(FacilityLocation, "similarity"), (Coverage, "incidence"), (gpubsm.FeatureBased, "features")],
)
def test_bad_entries(layout, dtype, bad, shown, objective, name):
    matrix = np.ones((3, 4), dtype)
    matrix[1, 2] = bad
    with pytest.raises(ValueError, match=re.escape(f"{name}[1, 2] is {shown}; values must")):
        objective(layout(matrix))


def test_nan_is_found_at_the_end_of_a_large_matrix():
    matrix = np.ones((3000, 2000), np.float32)
    matrix[-1, -1] = np.nan
    with pytest.raises(ValueError, match=r"\[2999, 1999\] is NaN"):
        FacilityLocation(matrix)


def test_negative_zero_is_fine():
    assert FacilityLocation([[-0.0, 1.0]]).value([0]) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gpubsm.ProbabilisticCoverage([[0.5, 1.5]]), "probabilities[0, 1] is 1.5"),
        (lambda: Coverage([1, 0]), "incidence has shape (2,)"),
        (lambda: Coverage([[1, 0], [1]]), "rectangular"),
        (lambda: Coverage([["1", "0"]]), "convert them"),
        (lambda: Coverage([[1, None]]), "incidence[0, 1] is NaN"),
        (lambda: Coverage(np.ma.masked_equal(EYE, 1)), "incidence[0, 0] is masked"),
        (lambda: Coverage(sp.csr_array(([1], [7], [0, 1]), shape=(1, 3))), "column index outside"),
        (lambda: Coverage(EYE, [1, 2]), "weights has shape (2,), but there are 3 targets"),
        (lambda: Coverage(EYE, [1, -1, 1]), "weights[1] is -1"),
        (lambda: FacilityLocation(EYE * 1e308), "overflow"),
        (lambda: gpubsm.FeatureBased(EYE, concave="cbrt"), "choose from 'sqrt'"),
        (lambda: gpubsm.SaturatedCoverage(EYE, caps=[1, 1, np.nan]), "caps[2] is NaN"),
        (lambda: gpubsm.GraphCut(EYE, redundancy=0.6), "not monotone"),
        (
            lambda: gpubsm.GraphCut([[0, 1], [2, 0]]),
            "similarity[0, 1] is 1 but similarity[1, 0] is 2",
        ),
        (lambda: gpubsm.GraphCut(sp.csr_array([[0, 1], [0, 0]])), "make it symmetric"),
        (lambda: gpubsm.LogDeterminant([[1, 2], [2, 1]]), "not positive semidefinite"),
        (lambda: gpubsm.Modular([1, -1]), "values[1] is -1"),
        (lambda: -1 * F, "factor is -1"),
        (lambda: F + gpubsm.Modular([1]), "same items"),
        (lambda: solve(gpubsm.SetFunction(lambda s: np.nan, 2), 1), "returned nan"),
        (lambda: solve(F, -1), "budget is -1"),
        (lambda: solve(F, np.inf), "budget is inf"),
        (lambda: solve(F, 1, [1, np.nan, 1]), "costs[1] is NaN"),
        (lambda: solve(F, 1, [1, 1]), "costs has shape (2,)"),
        (lambda: solve(F, 1, include=[0, 1]), "include costs 2, more than the budget of 1"),
        (lambda: solve(F, 1, include=[3]), "include[0] is 3"),
        (lambda: solve(F, 1, exclude=[-1]), "exclude[0] is -1"),
        (lambda: solve(F, 1, include=[0.5]), "whole-number positions"),
        (lambda: solve(F, 1, include=[True]), "give it 3 entries"),
        (lambda: solve(F, 1, include=[0], exclude=[0]), "both include and exclude"),
        (lambda: solve(F, 1, algorithm="lazy"), "choose from 'auto'"),
        (lambda: solve(F, 1, guesses=1), "name one"),
        (lambda: solve(F, 1, algorithm="greedy", guesses=-1), "guesses is -1"),
        (lambda: solve(F, 1, epsilon=1), "epsilon is 1"),
        (lambda: solve(F, 1, gap=5), "gap is 5"),
        (lambda: solve(F, 1, memory_limit=0), "memory_limit is 0"),
        (lambda: solve(F, 1, progress="yes"), "progress is 'yes'"),
        (lambda: gpubsm.frontier(F, [1, -2]), "budgets[1] is -2"),
    ],
)
def test_messages(call, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        call()
