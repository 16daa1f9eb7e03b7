"""Lines of a summary for answers that are right, but easy to misread."""

import math

import numpy as np

from gpubsm._models.capped import CappedModel
from gpubsm._models.model import Model
from gpubsm._problem.problem import Problem
from gpubsm._solver.result import grouped
from gpubsm._support.machine import printable
from gpubsm._support.types import Ints

_TARGETS_SHOWN = 3
_CAP_TIE = 1e-9  # A total this near its cap, relatively, meets it.


def nothing_affordable(problem: Problem) -> tuple[str, ...]:
    allowed = np.delete(problem.costs, problem.exclude)
    if len(problem.candidates) or len(problem.include) or not len(allowed):
        return ()
    note = f"no item is affordable, as the cheapest costs {grouped(float(allowed.min()))}"
    share = float(problem.budget)
    if 0 < share < 1:
        amount = grouped(share * math.fsum(problem.costs.tolist()))
        note += (
            f"; for {100 * share:g}% of the total cost, pass a budget of {amount}, "
            f"or {100 * share:g}% on the command line"
        )
    return (note,)


def unbuilt_graph(model: Model) -> tuple[str, ...]:
    if not model.stands_in:
        return ()
    return ("the neighbour graph was not built in time, so the value is on all the similarities",)


def below_caps(model: Model, selected: Ints) -> tuple[str, ...]:
    """A goal is a share of what can be reached, so even all of it can leave caps unmet."""
    if not isinstance(model, CappedModel):
        return ()
    totals = model.totals(np.sort(selected))
    caps = model.given_caps
    short = np.flatnonzero((totals < caps * (1 - _CAP_TIE)) & (model.weights > 0))
    if not len(short):
        return ()
    worst = short[np.argsort(totals[short] / caps[short], kind="stable")]
    labels = model.target_labels
    shown = []
    for target in worst[:_TARGETS_SHOWN].tolist():
        name = printable(labels[target]) if isinstance(labels, list) else f"target {target}"
        shown.append(f"{name} gets {grouped(totals[target])} of its {grouped(caps[target])}")
    if len(short) > _TARGETS_SHOWN:
        shown.append("...")
    if len(short) == 1:
        return (f"1 target stays below its cap: {shown[0]}",)
    return (f"{len(short):,} targets stay below their caps: {', '.join(shown)}",)
