"""Inputs that once gave a wrong answer, a false proof or a crash, each with its right value."""

import numpy as np
import pytest

import gpubsm
from gpubsm import FacilityLocation, Modular, frontier, solve

every_algorithm = pytest.mark.parametrize("algorithm", ["plain-greedy", "greedy+", "auto"])


@pytest.mark.parametrize("lazy", [True, False])
def test_a_later_extra_item_follows_the_greedy_picks(backend, lazy):
    arguments = Modular([2, 2, 9, 8]), 10, [1, 1, 10, 9]
    for algorithm in "greedy+", "auto":
        result = solve(*arguments, algorithm=algorithm, backend=backend, lazy=lazy)
        assert (result.selected.tolist(), result.value, result.cost) == ([0, 3], 10, 10)
