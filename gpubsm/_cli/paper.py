"""`gpubsm paper`."""

import math
from argparse import Namespace

import gpubsm
from gpubsm import theory

_PRINTED = {
    "Plain Greedy": "none",
    "Greedy": "0.427",
    "Greedy+": "1/2",
    "1-Guess Greedy+": "(3 - ln 4)/(4 - ln 4) > 0.6174",
    "2-Guess Plain Greedy": "1 - 1/e = 0.632",
    "3-Guess Plain Greedy": "1 - 1/e = 0.632",
}


def run(options: Namespace) -> int:
    print("Feldman, Nutov, Shoham: Practical Budgeted Submodular Maximization")
    _heading("Guarantees")
    for name, ratio in theory.GUARANTEES.items():
        _row(name, ratio, _PRINTED[name])

    _heading("The analysis of 1-Guess Greedy+")
    _row("z(0)", theory.z(0), f"1/e = {1 / math.e:.5f}")
    _row("z(1/2)", theory.z(0.5), "1/2")
    x, least = theory.p_minimum()
    _row(f"the minimum of p, at x = {x:.4f}", least, _PRINTED["1-Guess Greedy+"])

    _heading("The hard instance, n = 2000")
    objective, costs, budget = theory.hard_instance(2000, 1e-4)
    optimum = objective.value([0, 1, 2])
    for name, printed in ("Greedy", "at most 0.462"), ("Greedy+", "at least 1/2"):
        result = gpubsm.solve(objective, budget, costs, algorithm=name.lower())
        _row(f"{name} / f(z1, z2, w)", result.value / optimum, printed)

    _heading("The computer proof for Greedy")
    for rho, printed in (0.427, "at least 0.427"), (0.428, ""):
        proof = theory.greedy_lower_bound(rho)
        _row(f"the least m for rho = {rho}", proof.minimum, printed)
        verdict = "proven" if proof.proven else "not proven"
        print(f"    {verdict}; the worst of {proof.pairs:,} pairs of costs is {proof.costs}")
    return 0


def _heading(title: str) -> None:
    print(f"\n{title:<38}computed  paper")


def _row(name: str, computed: float, printed: str) -> None:
    print(f"  {name:<36}{computed:<10.5f}{printed}".rstrip(), flush=True)
