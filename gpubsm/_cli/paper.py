"""`gpubsm paper`: recompute the paper's figures, and print them beside what it states."""

import math
from argparse import Namespace

import gpubsm
from gpubsm import theory
from gpubsm._cli import exit_status
from gpubsm._support.types import AlgorithmName

_STATED_GUARANTEES = {
    "Plain Greedy": "none",
    "Greedy": "0.427",
    "Greedy+": "1/2",
    "1-Guess Greedy+": "(3 - ln 4)/(4 - ln 4) > 0.6174",
    "2-Guess Plain Greedy": "1 - 1/e = 0.632",
    "3-Guess Plain Greedy": "1 - 1/e = 0.632",
}

# The hard instance is large and fine enough for Greedy's ratio to fall below the stated 0.462.
_HARD_N = 2000
_HARD_EPSILON = 1e-4


def run(options: Namespace) -> int:
    """Run the command, and return its exit status."""
    print("Feldman, Nutov, Shoham: Practical Budgeted Submodular Maximization")
    _print_guarantees()
    _print_one_guess_analysis()
    _print_hard_instance()
    _print_computer_proof()
    return exit_status.SUCCESS


def _print_guarantees() -> None:
    _print_heading("Guarantees")
    for name, ratio in theory.GUARANTEES.items():
        _print_row(name, ratio, _STATED_GUARANTEES[name])


def _print_one_guess_analysis() -> None:
    _print_heading("The analysis of 1-Guess Greedy+")
    _print_row("z(0)", theory.z(0), f"1/e = {1 / math.e:.5f}")
    _print_row("z(1/2)", theory.z(0.5), "1/2")
    x, minimum = theory.p_minimum()
    _print_row(f"the minimum of p, at x = {x:.4f}", minimum, _STATED_GUARANTEES["1-Guess Greedy+"])


def _print_hard_instance() -> None:
    _print_heading(f"The hard instance, n = {_HARD_N}")
    objective, costs, budget = theory.hard_instance(_HARD_N, _HARD_EPSILON)
    optimum = objective.value(["z1", "z2", "w"])
    stated_ratios: dict[AlgorithmName, str] = {"greedy": "at most 0.462", "greedy+": "at least 1/2"}
    for algorithm, stated in stated_ratios.items():
        result = gpubsm.solve(objective, budget, costs, algorithm=algorithm)
        _print_row(f"{algorithm.capitalize()} / f(z1, z2, w)", result.value / optimum, stated)


def _print_computer_proof() -> None:
    _print_heading("The computer proof for Greedy")
    stated_by_rho = {0.427: "at least 0.427", 0.428: ""}  # The second shows where the proof ends.
    for rho, stated in stated_by_rho.items():
        proof = theory.greedy_lower_bound(rho)
        _print_row(f"the least m for rho = {rho}", proof.minimum, stated)
        verdict = "proven" if proof.proven else "not proven"
        print(f"    {verdict}; the worst of {proof.pairs:,} pairs of costs is {proof.costs}")


def _print_heading(title: str) -> None:
    print(f"\n{title:<38}computed  paper")


def _print_row(name: str, computed: float, stated: str) -> None:
    print(f"  {name:<36}{computed:<10.5f}{stated}".rstrip(), flush=True)
