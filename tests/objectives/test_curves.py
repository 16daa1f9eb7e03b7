"""A curve's declaration is refused if greedy or a bound would misread it."""

from dataclasses import replace

import numpy as np
import pytest

import gpubsm
from gpubsm._models import curves
from gpubsm._models.curves import CAP, MAX, SIGMOID, declare


@pytest.fixture(autouse=True)
def forget_new_curves(monkeypatch):
    monkeypatch.setattr(curves, "CURVES", dict(curves.CURVES))
    monkeypatch.setattr(curves, "RULES", dict(curves.RULES))


def by_subtracting(xp, entry, total):
    return SIGMOID.value(xp, total + entry, 0) - SIGMOID.value(xp, total, 0)


def square(xp, total, cap):
    return total * total


@pytest.mark.parametrize(
    ("model", "fields", "fault"),
    [
        (SIGMOID, {"name": "Sqrt"}, "declared twice"),
        (SIGMOID, {"update": None}, "has no update"),
        (SIGMOID, {"slope": None}, "needs a value, a slope and a curvature"),
        (SIGMOID, {"fold": np.multiply}, "must fold by"),
        (SIGMOID, {"fold": np.maximum}, "takes a maximum"),
        (SIGMOID, {"weighted": False}, "must be weighted"),
        (SIGMOID, {"value": lambda xp, total, cap: 2 - 1 / (1 + total)}, "the value 0"),
        (SIGMOID, {"slope": curves.LOG1P.slope}, "slope that is not the derivative"),
        (SIGMOID, {"curvature": curves.LOG1P.curvature}, "curvature that is not"),
        (SIGMOID, {"value": square, "slope": lambda xp, total, cap: 2 * total}, "concave"),
        (SIGMOID, {"gain": curves.LOG1P.gain}, "gain that is not the rise"),
        (SIGMOID, {"update": MAX.update}, "update that does not lead"),
        (SIGMOID, {"gain": by_subtracting}, "loses its digits"),
        (SIGMOID, {"value": lambda xp, total, cap: total**0.75}, "compile its value.*pow"),
        (SIGMOID, {"slope": lambda xp, total, cap: xp.tanh(total)}, "its slope.*uses xp.tanh"),
        (SIGMOID, {"slope": lambda xp, total, cap: np.exp(-total)}, "compile its slope"),
        (SIGMOID, {"slope": lambda xp, total, cap: 1 / xp.exp(total)}, "nothing above 0"),
        (SIGMOID, {"value": lambda xp, total, cap: xp.log1p(-total)}, "nothing below 0"),
        (SIGMOID, {"gain": lambda xp, entry, total: min(entry, total)}, "Python's if"),
        (CAP, {"value": SIGMOID.value}, "is capped"),
        (MAX, {"gain": SIGMOID.gain}, "gain that is not the rise"),
    ],
)
def test_a_faulty_declaration_is_refused(model, fields, fault):
    with pytest.raises(ValueError, match=fault):
        declare(replace(model, **{"name": "New"} | fields))
    assert "New" not in curves.CURVES


def test_an_undeclared_curve_is_never_taken_for_another():
    with pytest.raises(LookupError, match="New is not declared"):
        _ = replace(SIGMOID, name="New").code
    with pytest.raises(ValueError, match="concave"):
        gpubsm.FeatureBased(np.eye(2), concave="new")
