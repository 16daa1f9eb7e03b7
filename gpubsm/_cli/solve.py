"""`gpubsm solve`: read a file, solve its problem, and report the answer."""

import contextlib
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import gpubsm
from gpubsm._cli import exit_status, saving
from gpubsm._cli.report import report
from gpubsm._cli.values import parse_budgets, parse_goal, parse_items
from gpubsm._io import output
from gpubsm._io.jobs import Job, load
from gpubsm._io.request import Request
from gpubsm._objectives.base import model_of
from gpubsm._problem.options import Options
from gpubsm._solver.least_cost.goals import Wish
from gpubsm._solver.least_cost.run import cheapest_for
from gpubsm._support.clock import Clock, Stopped
from gpubsm._support.machine import optional_module, printable

# Reading gets at least this long, so that a limit too short for any file still gets an answer for
# a small one.
_LEAST_READING_SECONDS = 2.0

# However long the reading took, this much of the limit is left for a first answer.
_LEAST_SOLVING_SECONDS = 1.0

# A scheduler that has not answered by then is taken to be absent.
_CONNECTING_SECONDS = 10


def run(options: Namespace) -> int:
    """Run the command, and return its exit status."""
    request = _request(options)

    def read_job(clock: Clock) -> Job:
        return load(options.file, replace(request, clock=clock))

    return solve_and_report(read_job, options, _input_paths(options.file, request))


def _request(options: Namespace) -> Request:
    """Return what to read. Each field but the clock is the flag of the same name."""
    names = [field.name for field in fields(Request) if field.name != "clock"]
    flags = {name: getattr(options, name) for name in names}
    return Request(**flags)


def _input_paths(file: Path, request: Request) -> list[Path]:
    """Return every file that the command may read, with the main one first."""
    paths = [file]
    if request.targets:
        paths.append(Path(request.targets))
    for source in request.sources:  # Each may be FILE or FILE:COLUMN.
        paths.append(Path(source))
        paths.append(Path(source.rsplit(":", 1)[0]))
    return paths


def solve_and_report(
    make_job: Callable[[Clock], Job], options: Namespace, inputs: list[Path]
) -> int:
    """Solve the job that `make_job` makes, print and save the answer, and return the exit status.

    No output may overwrite one of the files in `inputs`.
    """
    # What can be checked without the file is checked before it is read.
    settings = _solver_settings(options)
    saving.check_destinations(options, inputs)
    goal = _goal(options)

    with contextlib.closing(_reading_clock(options.time_limit)) as clock:
        try:
            job = make_job(clock)
        except Stopped:
            raise ValueError(
                f"{inputs[0]}: the time limit of {options.time_limit:g} s ended while it was being "
                "read; allow more time, or save the data as Parquet or .npz, which read faster"
            ) from None

    budgets = [] if goal else parse_budgets(options.budget, job)
    saving.check_job_has_outputs(options, job, len(budgets))
    settings["include"] = parse_items(options.include, "--include", job.objective)
    settings["exclude"] = parse_items(options.exclude, "--exclude", job.objective)
    settings["constraints"] = job.constraints
    if goal and goal.value is not None and model_of(job.objective).distance:
        goal = Wish(distance=goal.value)

    with _connect(options.scheduler) as client:
        if options.time_limit is not None:
            settings["time_limit"] = _solving_seconds(options.time_limit, clock)
        if goal:
            result = cheapest_for(goal, job.objective, job.costs, client=client, **settings)
            results = gpubsm.Frontier(results=(result,))
        else:
            results = gpubsm.frontier(job.objective, budgets, job.costs, client=client, **settings)

    try:  # A file that cannot be written must not cost the answer, nor a closed pipe the file.
        saving.save(results, job, options)
    finally:
        _print_answer(results, job, settings["exclude"], goal, as_json=options.json)
    if any(result.status == "interrupted" for result in results):
        return exit_status.INTERRUPTED
    return exit_status.SUCCESS


def _solver_settings(options: Namespace) -> dict[str, Any]:
    """Return those options of `solve` that have a flag of the same name, and check them."""
    names = [field.name for field in fields(Options) if field.name in options]
    settings = {name: getattr(options, name) for name in names}
    Options(**settings)  # It raises an error for a bad one.
    return settings


def _goal(options: Namespace) -> Wish | None:
    """Return the goal of --reach, or None if the command is to solve for a budget."""
    if options.reach is None:
        return None
    if options.budget is not None:
        raise ValueError("--reach finds the budget itself; pass only one of --reach and --budget")
    return parse_goal(options.reach)


def _reading_clock(time_limit: float | None) -> Clock:
    """Return the clock for reading the file, which shows a bar on a terminal."""
    if time_limit is not None:
        time_limit = max(time_limit, _LEAST_READING_SECONDS)
    return Clock(time_limit, progress=None)


def _solving_seconds(time_limit: float, reading_clock: Clock) -> float:
    """Return what the reading has left of the time limit."""
    least = min(time_limit, _LEAST_SOLVING_SECONDS)
    return max(least, time_limit - reading_clock.seconds)


def _connect(address: str | None) -> Any:
    """Return a context that gives a client of the Dask scheduler, or None without an address."""
    if address is None:
        return contextlib.nullcontext()
    return optional_module("distributed", "dask").Client(address, timeout=_CONNECTING_SECONDS)


def _print_answer(
    results: gpubsm.Frontier, job: Job, exclude: list[int], goal: Wish | None, as_json: bool
) -> None:
    """Print how the input was read, and then the answer. Standard output holds JSON alone."""
    # Only the last line break is ours. Any other comes from a name in the file, and is spelled out.
    lines = job.description.rsplit("\n", 1)
    description = "\n".join(printable(line) for line in lines)
    if as_json:
        print(description, file=sys.stderr)
        sys.stdout.write(output.as_json(saving.answer_of(results).to_dict()))
    else:
        print(description)
        sys.stdout.write(report(results, job, exclude, goal))
