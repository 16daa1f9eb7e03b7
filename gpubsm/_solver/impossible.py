"""The error for constraints that cannot be met, which names those in conflict."""

import contextlib
from collections.abc import Sequence

import numpy as np

from gpubsm._constraints.base import AlignedConstraint
from gpubsm._problem.feasibility import Impossible, Undecided, cheapest_witness, with_witness
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._solver.formatting import grouped
from gpubsm._support.clock import Clock

_SECONDS = 5.0  # For finding out which constraints are in conflict, and what they would cost.
_OPENING = "the constraints are impossible to meet"


def checked_problem(problem: Problem, options: Options, clock: Clock) -> Problem:
    """Return the problem with a feasible set, or raise the error that says why it has none."""
    _refuse_named_algorithm(problem, options)
    try:
        return with_witness(problem, clock)
    except Impossible:
        raise ValueError(f"{_OPENING}: {_cause(problem)}") from None
    except Undecided:
        raise ValueError(
            f"no set was found in time that meets {listing(problem.constraints)}, though one may "
            "exist; pass a longer time_limit, or loosen a constraint"
        ) from None


def _refuse_named_algorithm(problem: Problem, options: Options) -> None:
    for constraint in problem.constraints:
        if constraint.has_lower_bound and not options.searches:
            raise ValueError(
                f'the algorithm "{options.algorithm}" cannot keep to a lower bound, such as '
                f'{constraint.description}; use "auto" or "exact", or drop that bound'
            )


def _cause(problem: Problem) -> str:
    """Describe a part of the rules that is impossible already, and the way out."""
    for constraint in problem.constraints:
        if shortage := constraint.shortage(problem.allowed):
            return f"all the allowed items make {shortage}; lower that bound or allow more items"

    clock = Clock(_SECONDS)
    blames_budget = not _is_impossible(problem.under(problem.constraints, None), clock)
    budget = problem.budget if blames_budget else None
    # A deletion filter (Chinneck and Dravnieks, 1991) drops each one that the conflict can spare.
    blamed = problem.constraints
    for constraint in problem.constraints:
        others = [other for other in blamed if other is not constraint]
        if clock.remaining > 0 and _is_impossible(problem.under(others, budget), clock):
            blamed = others

    subject = listing(blamed)
    if len(problem.include):
        subject += ", with the included items,"
    if blames_budget:
        price = _price(problem.under(blamed, None), len(blamed), clock)
        return (
            f"{subject} {price}, and the budget is {grouped(float(problem.budget))}; raise the "
            "budget or loosen a constraint"
        )
    if len(blamed) == 1:
        return f"no set of the allowed items has {subject.removesuffix(',')}; loosen that"
    return f"{subject} cannot hold together; loosen one of them"


def _is_impossible(problem: Problem, clock: Clock) -> bool:
    try:
        with contextlib.suppress(Undecided):
            with_witness(problem, clock)
    except Impossible:
        return True
    return False


def _price(problem: Problem, n_constraints: int, clock: Clock) -> str:
    """Return words such as "costs 34", for a problem without a budget."""
    verb = "costs" if n_constraints == 1 else "together cost"
    try:
        items = np.append(problem.include, cheapest_witness(problem, clock))
    except (Impossible, Undecided):
        return f"{verb} too much"
    return f"{verb} {problem.cost_of(items):,.12g}"


def listing(constraints: Sequence[AlignedConstraint]) -> str:
    return " and ".join(constraint.description for constraint in constraints)
