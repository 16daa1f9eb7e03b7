"""`gpubsm solve`."""

import contextlib
import difflib
import math
import re
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import gpubsm
from gpubsm._algorithms.options import Options
from gpubsm._io import output
from gpubsm._io.files import Request
from gpubsm._io.jobs import Job, load
from gpubsm._io.table import as_text
from gpubsm._objectives.base import model_of
from gpubsm._solver.frontier import frontier_table
from gpubsm._solver.result import distances_in_order, result_table, spending, text_table, verdict
from gpubsm._support.machine import optional_module

INTERRUPTED = 130
_MOST_ROWS = 60


def run(options: Namespace) -> int:
    request = Request(**{field.name: getattr(options, field.name) for field in fields(Request)})
    sources = [source for source in (request.costs, request.weights) if source]
    inputs = [
        options.file,
        *map(Path, sources),
        *(Path(source.rsplit(":", 1)[0]) for source in sources),
    ]
    return solve_and_report(lambda: load(options.file, request), options, inputs)


def solve_and_report(make_job: Callable[[], Job], options: Namespace, inputs: list[Path]) -> int:
    started = time.perf_counter()
    settings = {
        f.name: getattr(options, f.name) for f in fields(Options) if hasattr(options, f.name)
    }
    Options(**settings)  # Like the checks below, this fails before the file is read.
    if options.output:
        output.check_destination(options.output, "-o", (".csv", ".json"), inputs)
    if options.plot:
        output.check_destination(options.plot, "--plot", (".png", ".svg", ".pdf"), inputs)
        optional_module("matplotlib", "plot").use("agg")

    job = make_job()
    budgets = _budgets(options.budget, job.budget)
    for flag in "include", "exclude":
        settings[flag] = _positions(getattr(options, flag, []), f"--{flag}", job.objective)
    with _client(options.scheduler) as client:
        if options.time_limit is not None:
            settings["time_limit"] = max(0.0, options.time_limit - (time.perf_counter() - started))
        results = gpubsm.frontier(job.objective, budgets, job.costs, client=client, **settings)
    answer = results if len(budgets) > 1 else results[0]

    document, table = (
        answer.to_dict(),
        frontier_table(results) if len(budgets) > 1 else result_table(results[0]),
    )
    for name in {"total_distance", "distance_bound"} & table.keys():
        table[name] = [None if math.isinf(total) else total for total in table[name]]
    try:  # A file that cannot be written must not cost the answer, nor a closed pipe the file.
        _save(answer, document, table, options)
    finally:
        print(job.description, file=sys.stderr if options.json else sys.stdout)
        sys.stdout.write(output.as_json(document) if options.json else _report(results))
    return INTERRUPTED if any(result.status == "interrupted" for result in results) else 0


def _budgets(text: str | None, stated: float | None) -> list[float]:
    if text is None:
        if stated is None:
            raise ValueError("the file states no budget; pass --budget")
        return [stated]
    parts = [part.strip() for part in text.split(",")]
    if any(re.match(r"0\d", part) for part in parts[1:]):
        raise ValueError(f"--budget {text}: commas separate budgets, so write 1000 for 1,000")
    try:
        budgets = [int(part) if part.isdecimal() else float(part) for part in parts]
    except ValueError:
        budgets = [-1]
    if not all(0 <= budget < float("inf") for budget in budgets):
        raise ValueError(f"--budget {text}: pass a number from 0 up, or a list such as 10,20,40")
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
    answer: gpubsm.Result | gpubsm.Frontier,
    document: dict[str, Any],
    table: dict[str, Any],
    options: Namespace,
) -> None:
    if options.output:
        is_json = options.output.suffix.lower() == ".json"
        with output.replacing(options.output) as path:
            path.write_bytes(
                (output.as_json(document) if is_json else output.as_csv(table)).encode()
            )
    if options.plot:
        with output.replacing(options.plot) as path:
            answer.plot(path)


def _report(results: gpubsm.Frontier) -> str:
    lines = [""]
    if len(results) > 1:
        lines += [repr(results), ""]
    elif len(results[0].selected):
        table = result_table(results[0])
        del table["item"]
        if results[0].total_distance is not None:
            del table["gain"], table["total_value"]
            table["total_distance"] = distances_in_order(results[0])
        table["name"] = [" ".join(str(name).split()) for name in table["name"]]
        rows = text_table(table).split("\n")
        if len(rows) > _MOST_ROWS + 2:
            hidden = f"... {len(rows) - _MOST_ROWS - 1} more; -o FILE.csv writes them all ..."
            rows[_MOST_ROWS - 4 : -5] = [hidden]
        lines += [*rows, ""]
    last = results[-1]
    if len(results) == 1:
        lines += [verdict(last), spending(last)]
    guesses = f", {last.stats.guesses_run:,} guesses run and {last.stats.guesses_skipped:,} skipped"
    lines.append(
        f"{last.backend} backend, {last.stats.seconds:.2f} s"
        + guesses * bool(last.stats.guesses_run + last.stats.guesses_skipped)
    )
    return "\n".join(lines) + "\n"
