"""What `gpubsm solve` prints, and the tables that it writes."""

import math
from typing import Any

import numpy as np

import gpubsm
from gpubsm._io.jobs import Job
from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._matrices.points import Places
from gpubsm._models.coverage import CoverageModel
from gpubsm._models.facility import FacilityModel
from gpubsm._objectives.base import model_of
from gpubsm._solver.frontier import frontier_table
from gpubsm._solver.least_cost.goals import Wish
from gpubsm._solver.result import (
    covered,
    distances_in_order,
    grouped,
    names_of,
    notes_of,
    result_table,
    spending,
    text_table,
    verdict,
)
from gpubsm._support.machine import printable

_MOST_ROWS = 60


def report(results: gpubsm.Frontier, job: Job, exclude: list[int], goal: Wish | None) -> str:
    last, lines = results[-1], [""]
    if len(results) > 1:
        lines += [repr(results), ""]
    else:
        lines += [*_items(last), verdict(last), spending(last), *filter(None, [covered(last)])]
        lines += notes_of(last)
        lines += _share_of_what(last, job, goal)
        lines += _left_over(last, float(results.budgets[0]), job, exclude)
    lines += _out_of_reach(job, exclude)
    guesses = f", {last.stats.guesses_run:,} guesses run and {last.stats.guesses_skipped:,} skipped"
    lines.append(
        f"{last.backend} backend, {last.stats.seconds:.2f} s"
        + guesses * bool(last.stats.guesses_run + last.stats.guesses_skipped)
    )
    return "\n".join(lines) + "\n"


def _items(result: gpubsm.Result) -> list[str]:
    if not len(result.selected):
        return []
    table = result_table(result)
    del table["item"]
    if result.total_distance is not None:
        del table["gain"], table["total_value"]
        table["total_distance"] = distances_in_order(result)
    table["name"] = [printable(" ".join(str(name).split())) for name in table["name"]]
    rows = text_table(table).split("\n")
    if len(rows) > _MOST_ROWS + 2:
        hidden = f"... {len(rows) - _MOST_ROWS - 1} more; -o FILE.csv writes them all ..."
        rows[_MOST_ROWS - 4 : -5] = [hidden]
    return [*rows, ""]


def _share_of_what(result: gpubsm.Result, job: Job, goal: Wish | None) -> list[str]:
    """Explain a share that is of something else than a reader would think."""
    if goal is None or goal.share is None:
        return []
    model, share = model_of(job.objective), f"{100 * goal.share:g}%"
    if model.distance and goal.share < 1:
        return [
            f"the {share} is of the most distance that sites can save; for a limit on the total "
            "distance, pass --reach with that distance"
        ]
    if not isinstance(model, CoverageModel):
        return []
    reachable, total = result.upper_bound, float(model.weights.sum())
    if reachable >= total:
        return []
    wanted = goal.share * total
    line = f"the {share} is of the {grouped(reachable)} that can be reached; "
    if wanted > reachable:
        return [f"{line}{share} of all {grouped(total)} is out of reach"]
    return [f"{line}for {share} of all {grouped(total)}, pass --reach {wanted:.12g}"]


def _left_over(result: gpubsm.Result, budget: float, job: Job, exclude: list[int]) -> list[str]:
    costs, left = (
        np.ones(job.objective.n_items) if job.costs is None else job.costs,
        budget - result.cost,
    )
    others = np.ones(len(costs), bool)
    others[[*result.selected, *exclude]] = False
    if (
        left <= 1e-9 * budget
        or result.status not in ("optimal", "finished")
        or (others.any() and costs[others].min() > left)
    ):
        return []
    gains = job.objective.gains(result.selected) * others
    if gains[costs <= left].any():
        return []
    reason = "nothing that it can buy adds value" if gains.any() else "nothing more adds value"
    return [f"{grouped(left)} of the budget is left over, because {reason}"]


def _out_of_reach(job: Job, exclude: list[int]) -> list[str]:
    model = model_of(job.objective).at_hand()
    reaching = isinstance(model, CoverageModel) or getattr(model, "no_route", math.inf) < math.inf
    if not (
        reaching
        and isinstance(model, CoverageModel | FacilityModel)
        and isinstance(model.matrix, Dense | Sparse)
    ):
        return []
    allowed = np.delete(np.arange(model.n_items), exclude)
    if isinstance(model, CoverageModel) and isinstance(model.matrix, Sparse) and not exclude:
        lost = np.bincount(model.matrix.targets, minlength=len(model.weights)) == 0
    else:
        lost = model.totals(allowed) == model.totals(allowed[:0])
    count = int(lost.sum())
    return [f"no site can reach {count:,} target{'s' * (count != 1)}"] * bool(count)


def table_of(results: gpubsm.Frontier) -> dict[str, Any]:
    if len(results) == 1:
        return result_table(results[0])
    table = frontier_table(results)
    for name in {"total_distance", "distance_bound"} & table.keys():
        table[name] = [None if math.isinf(total) else total for total in table[name]]
    return table | {"selected": ["; ".join(map(str, names_of(result))) for result in results]}


def assignments(result: gpubsm.Result, job: Job) -> dict[str, Any]:
    model = model_of(job.objective)
    assert isinstance(model, CoverageModel | FacilityModel)
    owners, amounts = model.assignment(np.sort(result.selected))
    sites, targets = model.labels or range(model.n_items), job.data and job.data.targets.names
    stranded = getattr(model, "stranded", None)
    table = {
        "target": targets or range(len(owners)),
        "weight": model.weights + (0 if stranded is None else stranded),
        "site": [sites[owner] if owner >= 0 else None for owner in owners.tolist()],
    }
    if isinstance(model, FacilityModel) or model.nearness:
        name = (
            "similarity" if isinstance(model, FacilityModel) and not model.distance else "distance"
        )
        table[name] = np.where(owners >= 0, amounts.astype(object), np.array(None))
    return table


def features_of(results: gpubsm.Frontier, job: Job) -> dict[str, Any]:
    """The chosen sites as GeoJSON, which is always in degrees."""
    assert job.data is not None
    sites, features = Places(job.data.array, None, "haversine").sites, []
    for result, budget in zip(results, results.budgets.tolist(), strict=True):
        table = {name: np.asarray(cells).tolist() for name, cells in result_table(result).items()}
        for row in zip(*table.values(), strict=True):
            geometry = {"type": "Point", "coordinates": sites[row[0], ::-1].tolist()}
            properties = dict(zip(table, row, strict=True)) | {"budget": budget}
            features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    return {"type": "FeatureCollection", "features": features}
