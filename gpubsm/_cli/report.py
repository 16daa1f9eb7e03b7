"""What `gpubsm solve` prints. A function that explains something returns no lines or one."""

import math

import numpy as np

import gpubsm
from gpubsm._io.jobs import Job
from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._models.coverage import CoverageModel
from gpubsm._models.facility import FacilityModel
from gpubsm._objectives.base import model_of
from gpubsm._solver.formatting import counted, grouped, text_table
from gpubsm._solver.least_cost.goals import Wish
from gpubsm._solver.result import (
    covered,
    distances_in_order,
    notes_of,
    result_table,
    spending,
    verdict,
)
from gpubsm._support.machine import printable
from gpubsm._support.types import NO_ITEMS

# A long table shows only its first and last items, so that it fits about one screen.
_FIRST_ITEMS_SHOWN = 55
_LAST_ITEMS_SHOWN = 5

# Less than this part of the budget is the rounding of the costs, and not money left over.
_LEFT_OVER_ROUNDING = 1e-9


def report(results: gpubsm.Frontier, job: Job, exclude: list[int], goal: Wish | None) -> str:
    """Return the report: the items and summary of one result, or a table of several budgets."""
    lines = [""]
    if len(results) > 1:
        lines += [repr(results), ""]
    else:
        result = results[0]
        lines += _item_lines(result)
        lines += _summary_lines(result)
        lines += _explain_share(result, job, goal)
        lines += _explain_left_over(result, float(results.budgets[0]), job, exclude)
    lines += _explain_unreachable(job, exclude)
    lines.append(_work_line(results[-1]))
    return "\n".join(lines) + "\n"


def _item_lines(result: gpubsm.Result) -> list[str]:
    """Return the table of the chosen items, followed by an empty line."""
    if not len(result.selected):
        return []
    table = result_table(result)
    del table["item"]
    if result.total_distance is not None:
        del table["gain"]
        del table["total_value"]
        table["total_distance"] = distances_in_order(result)
    table["name"] = [_on_one_line(name) for name in table["name"]]

    header, *rows = text_table(table).split("\n")
    n_hidden = len(rows) - _FIRST_ITEMS_SHOWN - _LAST_ITEMS_SHOWN
    if n_hidden > 1:  # Hiding a single row would save no line.
        gap = f"... {n_hidden} more; -o FILE.csv writes them all ..."
        rows = [*rows[:_FIRST_ITEMS_SHOWN], gap, *rows[-_LAST_ITEMS_SHOWN:]]
    return [header, *rows, ""]


def _on_one_line(name: object) -> str:
    return printable(" ".join(str(name).split()))


def _summary_lines(result: gpubsm.Result) -> list[str]:
    lines = [verdict(result), spending(result)]
    coverage = covered(result)
    if coverage:
        lines.append(coverage)
    return lines + notes_of(result)


def _work_line(result: gpubsm.Result) -> str:
    """Return the last line: the backend, the time and any guesses."""
    stats = result.stats
    line = f"{result.backend} backend, {stats.seconds:.2f} s"
    if stats.guesses_run or stats.guesses_skipped:
        line += f", {stats.guesses_run:,} guesses run and {stats.guesses_skipped:,} skipped"
    return line


def _explain_share(result: gpubsm.Result, job: Job, goal: Wish | None) -> list[str]:
    """Explain a share that is of something else than a reader would think."""
    if goal is None or goal.share is None:
        return []
    model = model_of(job.objective)
    share = f"{100 * goal.share:g}%"
    if model.distance and goal.share < 1:
        return [
            f"the {share} is of the most distance that sites can save; for a limit on the total "
            "distance, pass --reach with that distance"
        ]
    if not isinstance(model, CoverageModel):
        return []
    reachable = result.upper_bound
    total = float(model.weights.sum())
    if reachable >= total:
        return []
    share_of_all = goal.share * total
    if share_of_all > reachable:
        advice = f"{share} of all {grouped(total)} is out of reach"
    else:
        advice = f"for {share} of all {grouped(total)}, pass --reach {share_of_all:.12g}"
    return [f"the {share} is of the {grouped(reachable)} that can be reached; {advice}"]


def _explain_left_over(
    result: gpubsm.Result, budget: float, job: Job, exclude: list[int]
) -> list[str]:
    """Explain money that was not spent although it would buy an item, or there is none to buy."""
    budget_left = budget - result.cost
    if budget_left <= _LEFT_OVER_ROUNDING * budget or result.status not in ("optimal", "finished"):
        return []
    costs = np.ones(job.objective.n_items) if job.costs is None else job.costs
    available = np.ones(len(costs), bool)
    available[result.selected] = False
    available[exclude] = False
    affordable = available & (costs <= budget_left)
    if available.any() and not affordable.any():
        return []

    gains = job.objective.gains(result.selected)
    if gains[affordable].any():
        return []
    if gains[available].any():
        reason = "nothing that it can buy adds value"
    else:
        reason = "nothing more adds value"
    return [f"{grouped(budget_left)} of the budget is left over, because {reason}"]


def _explain_unreachable(job: Job, exclude: list[int]) -> list[str]:
    """Say how many targets no allowed site covers, or has a route to."""
    model = model_of(job.objective).at_hand()
    if not isinstance(model, CoverageModel | FacilityModel):
        return []
    if isinstance(model, FacilityModel) and model.no_route == math.inf:  # Every pair has a route.
        return []
    if not isinstance(model.matrix, Dense | Sparse):  # Any other kind would take a slow pass.
        return []

    if isinstance(model, CoverageModel) and isinstance(model.matrix, Sparse) and not exclude:
        unreachable = np.bincount(model.matrix.targets, minlength=len(model.weights)) == 0
    else:
        allowed = np.delete(np.arange(model.n_items), exclude)
        unreachable = model.totals(allowed) == model.totals(NO_ITEMS)
    count = int(unreachable.sum())
    if not count:
        return []
    return [f"no site can reach {counted(count, 'target')}"]
