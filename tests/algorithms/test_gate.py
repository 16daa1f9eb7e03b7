"""A fault in the search must end in an error, not in an answer."""

import numpy as np
import pytest

import gpubsm
from gpubsm._backends.protocol import Runs
from gpubsm._problem.state import SearchState

F = gpubsm.Modular([1, 2, 3, 4])


@pytest.mark.parametrize(
    ("items", "costs", "budget", "fault"),
    [
        ([1, 2], [0, 2, 2, 1], 3, "costs 4 of 3"),
        ([1, 2], [0, 10**17, 1, 1], 10**17, "costs"),
        ([1, 2], [0, 0.1, 0.2 + 1e-11, 0.1], 0.3, "costs"),
        ([1, 1], None, 3, "repeated"),
        ([0], None, 3, "repeated"),
        ([-2], None, 3, "unknown"),
        ([3], None, 3, "exclude"),
    ],
)
def test_a_bad_set(monkeypatch, items, costs, budget, fault):
    monkeypatch.setattr(Runs, "solution", lambda *_: np.array(items))
    with pytest.raises(RuntimeError, match=f"{fault}.*bug in gpubsm"):
        gpubsm.solve(F, budget, costs, include=[0], exclude=[3])


def test_a_value_above_its_bound(monkeypatch):
    tighten = SearchState.tighten_net
    monkeypatch.setattr(
        SearchState, "tighten_net", lambda state, bound: tighten(state, 0.9 * bound)
    )
    with pytest.raises(RuntimeError, match="above its own bound"):
        gpubsm.solve(F, 2)
