import math
from fractions import Fraction

import numpy as np
import pytest

import gpubsm
from gpubsm import theory
from gpubsm._cli.main import main


def test_z_solves_its_equation():
    y = np.linspace(0, 0.5, 50)
    z = theory.z(y)
    assert y / z - 1 == pytest.approx(np.log(z / (1 - y)))
    assert (z[0], z[-1]) == pytest.approx((1 / math.e, 0.5))
    with pytest.raises(ValueError, match=r"from 0 to 0\.5"):
        theory.z(0.6)


def test_the_minimum_of_p():
    x, least = theory.p_minimum()
    assert least == pytest.approx((3 - math.log(4)) / (4 - math.log(4)), abs=1e-12)
    assert theory.p(x) <= theory.p(np.linspace(0, 1 / 3, 100)).min()


def test_greedy_falls_into_the_hard_instance():
    f, costs, budget = theory.hard_instance(2000, 1e-4)
    optimum = f.value([0, 1, 2])
    greedy = gpubsm.solve(f, budget, costs, algorithm="greedy")
    assert greedy.selected.tolist() == list(range(3, 4003))
    assert greedy.value / optimum == pytest.approx(0.46197, abs=5e-6)
    assert gpubsm.solve(f, budget, costs, algorithm="greedy+").value / optimum == pytest.approx(
        0.6856, abs=5e-5
    )


def test_two_guesses_escape_it(backend):
    f, costs, budget = theory.hard_instance(5, 1e-3)
    assert gpubsm.check_objective(f)
    result = gpubsm.solve(f, budget, costs, algorithm="plain-greedy", guesses=2, backend=backend)
    assert sorted(result.labels) == ["w", "z1", "z2"]


def exact_m(rho, r, s, delta):
    m = Fraction(0)
    for i in range(1, int(1 / delta) + 1):
        cases = [m]
        if i <= (1 - r) / delta - 1:
            cases.append((m + delta) / (1 + delta))
        if i <= (1 - s) / delta - 1:
            cases.append(((1 - r) * m + delta * (1 - rho)) / (1 - r + delta))
        if i <= (r + s) / delta:
            cases.append(((1 - r - s) * m + delta * (1 - 2 * rho)) / (1 - r - s + delta))
        m = max(cases)
    return m


@pytest.mark.parametrize("steps", [7, 20, 33])
def test_the_proof_stays_just_below_exact_arithmetic(steps):
    delta = Fraction(1, steps)
    pairs = [(j * delta, k * delta) for j in range(steps) for k in range(j + 1) if j + k < steps]
    exact = min(exact_m(Fraction(0.41), r, s, delta) for r, s in pairs)
    proof = theory.greedy_lower_bound(0.41, steps)
    assert proof.pairs == len(pairs)
    assert 0 <= exact - Fraction(proof.minimum) < 1e-12


@pytest.mark.slow
def test_the_paper_command(capsys):
    assert main(["paper"]) == 0
    report = " ".join(capsys.readouterr().out.split())
    assert (
        "0.42732 at least 0.427 proven; the worst of 250,500 pairs of costs is (0.46, 0.446)"
        in report
    )
    assert "0.42683 not proven" in report
