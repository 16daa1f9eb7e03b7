"""From a file and the options about it to an objective with its costs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import gpubsm
from gpubsm._constraints.base import Constraint
from gpubsm._io.constraints import read_constraints
from gpubsm._io.data import Data
from gpubsm._io.files import Content, errors_about, open_file
from gpubsm._io.ground import on_the_ground
from gpubsm._io.instances import Instance
from gpubsm._io.joins import add_targets, read_caps, read_costs, read_penalties, read_weights
from gpubsm._io.layouts import interpret
from gpubsm._io.objectives import WEIGHTED_OBJECTIVES, build_objective, choose_objective
from gpubsm._io.request import Request
from gpubsm._io.source import STANDARD_INPUT
from gpubsm._io.titles import says_distance
from gpubsm._objectives.base import model_of, name_items

# The choices of --objective. `objectives.py` builds each of them.
OBJECTIVES = (*WEIGHTED_OBJECTIVES, "graph-cut", "log-determinant", "modular")


@dataclass
class Job:
    """A problem that the command line is ready to solve."""

    objective: gpubsm.Objective
    costs: Any  # If this is None, every item costs 1.
    budget: float | None  # For a command without --budget, if the file or the flags imply one.
    description: str  # One line on how the file was read, and one on the objective.
    data: Data | None = None  # The demo has no file, and so no data.
    constraints: Sequence[Constraint] = ()


def load(path: Path, request: Request) -> Job:
    """Read the file, and those that the flags name, and build the objective."""
    request = _with_implied_flags(request)
    with errors_about(path):
        content = open_file(path, request)
        data = _read_data(content, path, request)

        costs = None
        weights = None
        budget = None
        if isinstance(content, Instance):
            costs = content.costs
            weights = content.weights
            budget = content.budget
        if data.medians:
            budget = data.medians
        if request.costs:
            costs = read_costs(request.costs, data, request)
        if request.weights:
            weights = read_weights(request.weights, data, request)
        constraints = read_constraints(data, request)
        if budget is None and (request.count or request.limit):  # Those can stand for a budget.
            budget = data.items.size if costs is None else math.fsum(costs)

        name = choose_objective(data, request)
        data.penalties = _penalties(data, request)
        data.caps = _caps(data, request)
        objective, detail = build_objective(name, data, request, weights, path)

    _label(objective, data, request)
    _note_oddities(data)
    reading = _describe_reading(path, data)
    problem = _describe_problem(data, request, costs, weights)
    return Job(
        objective=objective,
        costs=costs,
        budget=budget,
        description=f"{reading}.\n{name.capitalize()}{detail}: {problem}.",
        data=data,
        constraints=constraints,
    )


def _with_implied_flags(request: Request) -> Request:
    """Fill in the flags that others imply, and refuse those that contradict each other."""
    if request.penalty is not None and request.threshold is not None:
        raise ValueError(
            "--penalty is for distances and --threshold for similarities; pass only one of them"
        )
    if request.penalty is not None and request.radius is None and not request.objective:
        request = replace(request, objective="p-median")
    if request.radius is not None and request.threshold is not None:
        raise ValueError(
            "--radius is for distances and --threshold for similarities; pass only one of them"
        )
    if request.threshold is not None and request.neighbors is not None:
        raise ValueError(
            "--threshold keeps the pairs that are similar enough, and --neighbors a number of "
            "them; pass only one of them"
        )
    if request.set_names:
        if request.format not in (None, "sets"):
            raise ValueError("--set-names is for --format sets; drop it")
        request = replace(request, format="sets")
    return request


def _read_data(content: Content, path: Path, request: Request) -> Data:
    """Interpret what the file holds, and add the targets from any second file."""
    if request.targets:
        # Here --target names a column of the second file.
        data = interpret(content, replace(request, target=None))
        add_targets(data, request)
    else:
        data = interpret(content, request)
    if data.layout == "points":
        data = on_the_ground(data)
    if data.layout == "matrix" and data.has_values and says_distance(path.stem):
        data.like_distances = True
    return data


def _penalties(data: Data, request: Request) -> Any:
    """Return what --penalty gives: one number, one for each target, or None."""
    if request.penalty_source is None:
        return request.penalty
    return read_penalties(request.penalty_source, data, request)


def _caps(data: Data, request: Request) -> Any:
    """Return what --caps gives: one number, one for each target, or None."""
    if request.caps_source is None:
        return request.caps
    if request.caps_source == "":  # It names nothing, so the error will ask for the caps.
        return None
    return read_caps(request.caps_source, data, request)


def _label(objective: gpubsm.Objective, data: Data, request: Request) -> None:
    """Give the objective the names that results and plots show."""
    name_items(objective, data.items.names)
    model = model_of(objective)
    model.target_labels = data.targets.names
    model.weights_name = _weights_title(request.weights)


def _weights_title(source: str | None) -> str | None:
    """Return the column that --weights names, or None if it names only a file."""
    if not source:
        return None
    title = source.rsplit(":", 1)[-1]
    return title if title and not Path(title).exists() else None


def _note_oddities(data: Data) -> None:
    """Add notes on what may be a mistake: names that differ only in case, and unused columns."""
    _note_names_alike(data.items.names, data.notes)
    if data.targets is not data.items:
        _note_names_alike(data.targets.names, data.notes)
    table = data.table
    if table is not None:
        unused = [column for column in range(table.width) if column not in table.used]
        if unused:
            data.notes.append(f"columns not used: {table.listing(unused)}")


def _note_names_alike(names: list[str] | None, notes: list[str]) -> None:
    if not names:
        return
    # Lowering all the names as one string is fast, and usually shows that there is no such pair.
    lowered = "\0".join(names).lower().split("\0")
    if len(set(lowered)) >= len(set(names)):
        return
    first_spellings: dict[str, str] = {}
    for name in names:
        first = first_spellings.setdefault(name.lower(), name)
        if first != name:
            notes.append(
                f"names that differ only in case count as two, such as {first!r} and {name!r}"
            )
            return


def _describe_reading(path: Path, data: Data) -> str:
    file = "standard input" if path == STANDARD_INPUT else path.name
    how = "; ".join([data.description, *data.notes])
    return f"Read {file} as {how}"


def _describe_problem(data: Data, request: Request, costs: Any, weights: Any) -> str:
    """Say how large the problem is, and where its costs and weights are from."""
    sizes = f"{data.items.size:,} items"
    if data.targets is not data.items:
        sizes += f" and {data.targets.size:,} targets"
    parts = [sizes]
    if costs is None:
        parts.append("every item costs 1")
    else:
        parts.append(f"costs from {request.costs or 'the file'}")
    if weights is not None:
        parts.append(f"weights from {request.weights or 'the file'}")
    if request.penalty_source:
        parts.append(f"penalties from {request.penalty_source}")
    if request.caps_source:
        parts.append(f"caps from {request.caps_source}")
    return "; ".join(parts)
