"""Lines of a summary for answers that are right, but easy to misread.

Each function returns its line in a tuple, which is empty where there is nothing to say.
"""

import math

import numpy as np

from gpubsm._models.capped import CappedModel
from gpubsm._models.model import Model
from gpubsm._problem.problem import Problem
from gpubsm._solver.formatting import grouped
from gpubsm._support.machine import printable
from gpubsm._support.types import Ints

# No more targets are named than fit on about a line.
_TARGETS_SHOWN = 3

# A total this near its cap, relatively, meets it. The difference is the rounding of the sum.
_CAP_TIE = 1e-9


def nothing_affordable(problem: Problem) -> tuple[str, ...]:
    """Explain an answer that is empty because every item costs more than the budget."""
    allowed_costs = problem.costs[problem.allowed]
    if len(problem.candidates) or len(problem.include) or not len(allowed_costs):
        return ()
    if problem.constraints and allowed_costs.min() <= problem.budget:
        return ("no item is both affordable and allowed by the constraints",)
    note = f"no item is affordable, as the cheapest costs {grouped(float(allowed_costs.min()))}"
    budget = float(problem.budget)
    if 0 < budget < 1:  # It may have been meant as a share.
        amount = grouped(budget * math.fsum(problem.costs.tolist()))
        percentage = f"{100 * budget:g}%"
        note += (
            f"; for {percentage} of the total cost, pass a budget of {amount}, "
            f"or {percentage} on the command line"
        )
    return (note,)


def unbuilt_graph(model: Model) -> tuple[str, ...]:
    """Explain a value that does not refer to the neighbour graph that was asked for."""
    if not model.stands_in:
        return ()
    return ("the neighbour graph was not built in time, so the value is on all the similarities",)


def missing_proof(is_quick: bool, is_from_near_pairs: bool) -> tuple[str, ...]:
    """Explain a certificate that is weak only because no pass or search has worked on it."""
    if is_quick:
        return ("no proof was tried, so a weak certificate does not mean a poor answer",)
    if is_from_near_pairs:
        return ("the proof was not finished, so a weak certificate does not mean a poor answer",)
    return ()


def below_caps(model: Model, selected: Ints) -> tuple[str, ...]:
    """Name the targets that stay below their caps, from the furthest below.

    A goal is a share of what can be reached, so even all of it can leave caps unmet.
    """
    if not isinstance(model, CappedModel):
        return ()
    totals = model.totals(np.sort(selected))
    caps = model.given_caps
    short = np.flatnonzero((totals < caps * (1 - _CAP_TIE)) & (model.weights > 0))
    if not len(short):
        return ()

    worst_first = short[np.argsort(totals[short] / caps[short], kind="stable")]
    labels = model.target_labels
    shown = []
    for target in worst_first[:_TARGETS_SHOWN].tolist():
        name = printable(labels[target]) if isinstance(labels, list) else f"target {target}"
        shown.append(f"{name} gets {grouped(totals[target])} of its {grouped(caps[target])}")
    if len(short) > _TARGETS_SHOWN:
        shown.append("...")
    if len(short) == 1:
        return (f"1 target stays below its cap: {shown[0]}",)
    return (f"{len(short):,} targets stay below their caps: {', '.join(shown)}",)
