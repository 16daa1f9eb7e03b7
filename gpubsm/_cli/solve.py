"""`gpubsm solve`."""

import contextlib
import difflib
import math
import re
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import gpubsm
from gpubsm._cli import report
from gpubsm._io import output
from gpubsm._io.jobs import Job, load
from gpubsm._io.request import Request
from gpubsm._io.table import as_text
from gpubsm._objectives.base import model_of
from gpubsm._problem.options import Options
from gpubsm._solver.least_cost.goals import Wish
from gpubsm._solver.least_cost.run import cheapest_for
from gpubsm._support.clock import Clock, Stopped
from gpubsm._support.machine import optional_module, printable, warn_caller

INTERRUPTED = 130


def run(options: Namespace) -> int:
    settings = {f.name: getattr(options, f.name) for f in fields(Request) if f.name != "clock"}
    sources = [source for source in (options.costs, options.weights, options.targets) if source]
    inputs = [
        options.file,
        *map(Path, sources),
        *(Path(source.rsplit(":", 1)[0]) for source in sources),
    ]
    return solve_and_report(
        lambda clock: load(options.file, Request(**settings, clock=clock)), options, inputs
    )


def solve_and_report(
    make_job: Callable[[Clock], Job], options: Namespace, inputs: list[Path]
) -> int:
    settings = {
        f.name: getattr(options, f.name) for f in fields(Options) if hasattr(options, f.name)
    }
    Options(**settings)  # Like the checks below, this fails before the file is read.
    _check_destinations(options, inputs)
    goal = _goal(options)
    # A limit too short for any file still gets an answer for a small one.
    limit = None if options.time_limit is None else max(options.time_limit, 2.0)
    with contextlib.closing(Clock(limit, None)) as clock:
        try:
            job = make_job(clock)
        except Stopped:
            raise ValueError(
                f"{inputs[0]}: the time limit of {options.time_limit:g} s ended while it was being "
                "read; allow more time, or save the data as Parquet or .npz, which read faster"
            ) from None
    budgets = [] if goal else _budgets(options.budget, job)
    _check_outputs(options, job, len(budgets))
    for flag in "include", "exclude":
        settings[flag] = _positions(getattr(options, flag, []), f"--{flag}", job.objective)
    with _client(options.scheduler) as client:
        if options.time_limit is not None:  # Enough is left for a first answer.
            settings["time_limit"] = max(
                min(options.time_limit, 1.0), options.time_limit - clock.seconds
            )
        if goal:
            if goal.value is not None and model_of(job.objective).distance:
                goal = Wish(distance=goal.value)
            least = cheapest_for(goal, job.objective, job.costs, client=client, **settings)
            results = gpubsm.Frontier((least,))
        else:
            results = gpubsm.frontier(job.objective, budgets, job.costs, client=client, **settings)
    answer = results if len(results) > 1 else results[0]
    try:  # A file that cannot be written must not cost the answer, nor a closed pipe the file.
        _save(answer, results, job, options)
    finally:
        description = "\n".join(map(printable, job.description.rsplit("\n", 1)))
        print(description, file=sys.stderr if options.json else sys.stdout)
        sys.stdout.write(
            output.as_json(answer.to_dict())
            if options.json
            else report.report(results, job, settings["exclude"], goal)
        )
    return INTERRUPTED if any(result.status == "interrupted" for result in results) else 0


def _check_destinations(options: Namespace, inputs: list[Path]) -> None:
    kinds = {
        "-o": (".csv", ".json", ".geojson"),
        "--assignments": (".csv",),
        "--plot": (".png", ".svg", ".pdf"),
    }
    paths = options.output, options.assignments, options.plot
    for (flag, suffixes), path in zip(kinds.items(), paths, strict=True):
        if path:
            output.check_destination(path, flag, suffixes, inputs)
    if (
        options.output
        and options.assignments
        and options.output.resolve() == options.assignments.resolve()
    ):
        raise ValueError("-o and --assignments name the same file; choose two names")
    if options.plot:
        optional_module("matplotlib", "plot").use("agg")


def _check_outputs(options: Namespace, job: Job, n_budgets: int) -> None:
    if options.assignments and (n_budgets > 1 or not hasattr(job.objective, "assign")):
        raise ValueError(
            "--assignments needs one budget, and coverage, facility-location or p-median"
        )
    placed = job.data and (job.data.on_earth or getattr(job.data.array, "crs", None))
    if options.output and options.output.suffix.lower() == ".geojson" and not placed:
        raise ValueError(
            f"-o {options.output}: GeoJSON needs latitudes and longitudes, or a layer with a CRS; "
            "write .csv"
        )


def _amount(text: str) -> tuple[float, bool]:
    """The number, NaN if there is none, and whether it is a percentage."""
    digits = text.strip().removesuffix("%").strip()
    try:
        number = int(digits) if digits.isdecimal() else float(digits)
    except ValueError:
        number = math.nan
    return number if 0 <= number < math.inf else math.nan, text.strip().endswith("%")


def _goal(options: Namespace) -> Wish | None:
    if (text := getattr(options, "reach", None)) is None:
        return None
    amount, percent = _amount(text)
    if options.budget is not None:
        raise ValueError("--reach finds the budget itself; pass only one of --reach and --budget")
    if math.isnan(amount) or (percent and amount > 100):
        raise ValueError(f"--reach {text}: pass a share up to 100%, or a value such as 5000")
    if 0 < amount < 1 and not percent:
        warn_caller(
            f"--reach {text} is read as a value; for a share, write {100 * amount:g}%", UserWarning
        )
    return Wish(share=amount / 100) if percent else Wish(value=float(amount))


def _budgets(text: str | None, job: Job) -> list[float]:
    if text is None:
        if job.budget is None:
            raise ValueError("the file states no budget; pass --budget, or --reach")
        return [job.budget]
    parts = [part.strip() for part in text.split(",")]
    if any(re.match(r"0\d", part) for part in parts[1:]):
        raise ValueError(f"--budget {text}: commas separate budgets, so write 1000 for 1,000")
    total = job.objective.n_items if job.costs is None else math.fsum(job.costs)
    budgets = [
        amount * total / 100 if percent else amount for amount, percent in map(_amount, parts)
    ]
    if any(map(math.isnan, budgets)):
        raise ValueError(
            f"--budget {text}: pass a number from 0 up, a share such as 10%, or a list such as "
            "10,20,40"
        )
    if re.fullmatch(r"[1-9]\d?\d?(,\d\d\d)+", text) and (
        len(parts[0]) < 3 or budgets != sorted(budgets)
    ):
        warn_caller(
            f"--budget {text} is read as the {len(parts)} budgets {' and '.join(parts)}; for one, "
            f"write {''.join(parts)}",
            UserWarning,
        )
    return budgets


def _positions(words: list[str], flag: str, objective: gpubsm.Objective) -> list[int]:
    if not words:
        return []
    places: dict[str, list[int]] = {}
    for position, label in enumerate(model_of(objective).labels or range(objective.n_items)):
        places.setdefault(str(label), []).append(position)
    words = [as_text(word) for word in words]
    names = [
        name.strip() for word in words for name in ([word] if word in places else word.split(","))
    ]
    for name in names:
        if name not in places:
            close = difflib.get_close_matches(name, places, 1)
            hint = f"did you mean {close[0]!r}?" if close else "check the spelling"
            if model_of(objective).labels is None:
                hint = f"there are no names, so pass row numbers from 0 to {objective.n_items - 1}"
            raise ValueError(f"{flag}: there is no item {name!r}; {hint}")
        if len(places[name]) > 1:
            raise ValueError(
                f"{flag}: {len(places[name])} items are called {name!r}; "
                "pick a column of unique names with --item"
            )
    return list(dict.fromkeys(places[name][0] for name in names))  # Repeats could look like a mask.


def _client(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    return optional_module("distributed", "dask").Client(address, timeout=10)


def _save(
    answer: gpubsm.Result | gpubsm.Frontier, results: gpubsm.Frontier, job: Job, options: Namespace
) -> None:
    texts = {
        ".csv": lambda: output.as_csv(report.table_of(results)),
        ".json": lambda: output.as_json(answer.to_dict()),
        ".geojson": lambda: output.as_json(report.features_of(results, job)),
    }
    if options.output:
        with output.replacing(options.output) as path:
            path.write_bytes(texts[options.output.suffix.lower()]().encode())
    if options.assignments:
        with output.replacing(options.assignments) as path:
            path.write_bytes(output.as_csv(report.assignments(results[0], job)).encode())
    if options.plot:
        with output.replacing(options.plot) as path:
            answer.plot(path)
