"""The files that -o, --assignments and --plot write."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import gpubsm
from gpubsm._io import output
from gpubsm._io.jobs import Job
from gpubsm._matrices.points import Places
from gpubsm._models.coverage import CoverageModel
from gpubsm._models.facility import FacilityModel
from gpubsm._objectives.base import model_of
from gpubsm._solver.frontier import frontier_table
from gpubsm._solver.result import full_table, names_of
from gpubsm._support.machine import optional_module

_HALF_TURN = 180  # In degrees.


def check_destinations(options: Namespace, inputs: list[Path]) -> None:
    """Refuse a file that could not be written, or would overwrite an input or another output."""
    if options.output:
        output.check_destination(options.output, "-o", (".csv", ".json", ".geojson"), inputs)
    if options.assignments:
        output.check_destination(options.assignments, "--assignments", (".csv",), inputs)
    if options.plot:
        output.check_destination(options.plot, "--plot", (".png", ".svg", ".pdf"), inputs)
    both_given = options.output and options.assignments
    if both_given and options.output.resolve() == options.assignments.resolve():
        raise ValueError("-o and --assignments name the same file; choose two names")
    if options.plot:
        optional_module("matplotlib", "plot").use("agg")  # This backend needs no display.


def check_job_has_outputs(options: Namespace, job: Job, n_budgets: int) -> None:
    """Refuse, before any solving, a kind of file that this job has no content for."""
    can_assign = isinstance(job.objective, gpubsm.Coverage | gpubsm.FacilityLocation)
    if options.assignments and (n_budgets > 1 or not can_assign):
        raise ValueError(
            "--assignments needs one budget, and coverage, facility-location or p-median"
        )
    wants_geojson = options.output and options.output.suffix.lower() == ".geojson"
    if wants_geojson and not _is_geographic(job):
        raise ValueError(
            f"-o {options.output}: GeoJSON needs latitudes and longitudes, or a layer with a CRS; "
            "write .csv"
        )


def _is_geographic(job: Job) -> bool:
    """Return whether the items are latitudes and longitudes, or a GIS layer with a CRS."""
    if job.data is None:
        return False
    return bool(job.data.on_earth or getattr(job.data.array, "crs", None))


def answer_of(results: gpubsm.Frontier) -> gpubsm.Result | gpubsm.Frontier:
    """Return the answer as the user sees it: with one budget, that is its result alone."""
    return results if len(results) > 1 else results[0]


def save(results: gpubsm.Frontier, job: Job, options: Namespace) -> None:
    """Write each file that was asked for. An older file is replaced only by a complete one."""
    if options.output:
        with output.replacing(options.output) as path:
            text = _output_text(results, job, options.output.suffix.lower())
            path.write_bytes(text.encode())
    if options.assignments:
        with output.replacing(options.assignments) as path:
            text = output.as_csv(_assignments_table(results[0], job))
            path.write_bytes(text.encode())
    if options.plot:
        with output.replacing(options.plot) as path:
            answer_of(results).plot(path)


def _output_text(results: gpubsm.Frontier, job: Job, suffix: str) -> str:
    """Return the content of the file that -o names."""
    if suffix == ".csv":
        return output.as_csv(_answer_table(results))
    if suffix == ".geojson":
        return output.as_json(_geojson(results, job))
    return output.as_json(answer_of(results).to_dict())


def _answer_table(results: gpubsm.Frontier) -> dict[str, Any]:
    """Return a table with a row for each chosen item, or with several budgets for each budget."""
    if len(results) == 1:
        return full_table(results[0])
    table = frontier_table(results)
    for title in ("total_distance", "distance_bound"):
        if title in table:  # A budget that opens no site gets an empty cell.
            table[title] = [None if math.isinf(total) else total for total in table[title]]
    table["selected"] = ["; ".join(map(str, names_of(result))) for result in results]
    return table


def _assignments_table(result: gpubsm.Result, job: Job) -> dict[str, Any]:
    """Return a table with a row for each target: its weight, its site, and how near that is."""
    model = model_of(job.objective)
    assert isinstance(model, CoverageModel | FacilityModel)
    owners, amounts = model.assignment(np.sort(result.selected))
    site_names = model.labels or range(model.n_items)
    target_names = job.data.targets.names if job.data else None

    weights = model.weights
    if isinstance(model, FacilityModel):
        amount_title = "distance" if model.distance else "similarity"
        if model.stranded is not None:  # The model holds these targets' weights apart.
            weights = weights + model.stranded
    elif model.likeness is not None:
        amount_title = "similarity"
    else:
        amount_title = "distance" if model.nearness else ""

    table = {
        "target": target_names or range(len(owners)),
        "weight": weights,
        "site": [site_names[owner] if owner >= 0 else None for owner in owners.tolist()],
    }
    if amount_title:
        cells = amounts.astype(object)
        cells[(owners < 0) | np.isnan(amounts)] = None
        table[amount_title] = cells
    return table


def _geojson(results: gpubsm.Frontier, job: Job) -> dict[str, Any]:
    """Return the chosen sites of every budget as GeoJSON, which is always in degrees."""
    assert job.data is not None
    sites = Places(job.data.array, None, "haversine").sites
    features = []
    for result, budget in zip(results, results.budgets.tolist(), strict=True):
        table = {
            title: [_json_cell(cell) for cell in cells]
            for title, cells in full_table(result).items()
        }
        for row, item in enumerate(table["item"]):
            latitude, longitude = sites[item].tolist()
            if abs(longitude) > _HALF_TURN:  # Some data counts from 0 to 360, but GeoJSON may not.
                longitude -= math.copysign(2 * _HALF_TURN, longitude)
            geometry = {"type": "Point", "coordinates": [longitude, latitude]}
            properties = {title: cells[row] for title, cells in table.items()}
            properties["budget"] = budget
            features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    return {"type": "FeatureCollection", "features": features}


def _json_cell(cell: Any) -> Any:
    return cell.item() if isinstance(cell, np.generic) else cell
