"""The commands and their flags. The choices come from the tables that declare them."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

import gpubsm
from gpubsm._cli import exit_status
from gpubsm._io.jobs import OBJECTIVES
from gpubsm._io.layouts import FORMATS
from gpubsm._io.sets import SET_NAMES
from gpubsm._matrices.metrics import feature_metrics
from gpubsm._models.curves import concave_curves
from gpubsm._problem.options import ALGORITHMS, BACKENDS
from gpubsm._support.machine import printable


class _Parser(argparse.ArgumentParser):
    """A parser that takes no abbreviated flags, and reports an error in one line."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could clash with a later flag.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        line = f"gpubsm: error: {printable(message)}; see {self.prog} --help\n"
        self.exit(exit_status.BAD_INPUT, line)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line. Each command has a module of its name."""
    parser = _Parser(
        prog="gpubsm", description="Choose the best items under a budget, with a certificate."
    )
    parser.add_argument("--version", action="version", version=f"gpubsm {gpubsm.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    solve = commands.add_parser(
        "solve",
        help="solve the problem in a file",
        usage="gpubsm solve FILE (--budget B | --reach R) [options]",
    )
    solve.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="a table, matrix, edge list, GIS layer or benchmark file; - is standard input",
    )
    _add_problem_flags(solve)
    _add_constraint_flags(solve)
    _add_reading_flags(solve)
    _add_solving_flags(solve)
    _add_output_flags(solve)

    demo = commands.add_parser("demo", help="solve a built-in placement problem")
    demo.add_argument("--budget", default="150", help="one budget, or a list (default: 150)")
    _add_solving_flags(demo)
    _add_output_flags(demo)
    # It shares the code of `solve`, which reads these flags too.
    demo.set_defaults(reach=None, include=[], exclude=[])

    doctor = commands.add_parser("doctor", help="check the backends, and compile ahead of time")
    doctor.add_argument("--no-compile", action="store_true", help="leave that to the first use")

    commands.add_parser("paper", help="recompute the paper's figures")
    return parser


def _number_or_source(text: str) -> float | str:
    """Return a flag's value as a number if it is one. Otherwise it names a column or a file."""
    try:
        return float(text)
    except ValueError:
        return text


def _add_problem_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the problem").add_argument
    add(
        "--budget", metavar="B", help="one budget, a share such as 10%%, or a list such as 10,20,40"
    )
    add(
        "--reach",
        metavar="R",
        help="find the least cost of a share such as 95%%, a value or a total distance",
    )
    add("--targets", metavar="FILE", help="the places or vectors to serve, if not the items")
    add(
        "--penalty",
        type=_number_or_source,
        metavar="D",
        help="in p-median, the most that a target counts: a distance, a column or a FILE[:COLUMN]",
    )
    add(
        "--paths", action="store_true", help="measure an edge list's distances along shortest paths"
    )
    add("--objective", choices=OBJECTIVES, metavar="NAME", help=", ".join(OBJECTIVES))
    add("--costs", metavar="SOURCE", help="a column, or a FILE[:COLUMN] joined by item name")
    add("--weights", metavar="SOURCE", help="a column, or a FILE[:COLUMN] joined by target name")
    for flag, verb in [("--include", "must"), ("--exclude", "must not")]:
        add(
            flag,
            nargs="+",
            action="extend",
            default=[],
            metavar="NAME",
            help=f"items that {verb} be chosen",
        )
    add(
        "--radius",
        type=float,
        metavar="R",
        help="cover targets this near; km for latitude and longitude",
    )
    add(
        "--threshold",
        type=float,
        metavar="T",
        help="cover targets with at least this similarity, listed or of features",
    )
    add(
        "--metric",
        choices=list(feature_metrics()),
        help="the similarity of features (default: cosine, but dot for log-determinant)",
    )
    add("--neighbors", type=int, metavar="K", help="keep only each target's K most similar items")
    add("--concave", choices=list(concave_curves()), help="the curve of feature-based")
    add(
        "--caps",
        type=_number_or_source,
        metavar="C",
        help="each target's limit in saturated-coverage: a number, a column or a FILE[:COLUMN]",
    )


def _add_constraint_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("further constraints").add_argument
    for flag, bound in [("--min-per", "least"), ("--max-per", "most")]:
        add(
            flag,
            action="append",
            default=[],
            metavar="COLUMN=N",
            help=f"choose at {bound} N items from each group in a column; N may be a column too",
        )
    add(
        "--limit",
        action="append",
        default=[],
        metavar="COLUMN=N",
        help="a second budget: the column's total is at most N, or in a range such as 10..40",
    )
    add("--count", metavar="K", help="choose exactly K items, or a range such as 5..10 or ..10")
    add(
        "--min-distance",
        type=float,
        metavar="D",
        help="keep the chosen sites this far apart; km for latitude and longitude",
    )


def _add_reading_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading the file").add_argument
    add("--format", choices=FORMATS, help="how to read the file (default: by its content)")
    add("--item", metavar="COLUMN", help="the column of item names")
    add("--target", metavar="COLUMN", help="the column of target names")
    add("--value", metavar="COLUMN", help="the column of values or distances")
    add("--lat", metavar="COLUMN", help="the column of latitudes")
    add("--lon", metavar="COLUMN", help="the column of longitudes")
    add("--features", metavar="A,B,...", help="the feature columns (default: all numeric ones)")
    add("--header", choices=["yes", "no"], help="whether the first row holds titles")
    add(
        "--symmetric",
        choices=["yes", "no"],
        help="whether a listed pair, edge or triangle holds in both directions",
    )
    add(
        "--values-are",
        choices=["distances", "similarities"],
        help="what listed values are, whatever they look like",
    )
    add("--set-names", choices=SET_NAMES, help="with one set a line, where its name ends")
    add("--encoding", metavar="NAME", help="such as cp1250, for text that is not Unicode")
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, where 1,234 is ambiguous",
    )
    add("--sheet", metavar="NAME", help="the Excel sheet, GIS layer or member of an archive")


def _add_solving_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("solving").add_argument
    add(
        "--algorithm",
        choices=ALGORITHMS,
        default="auto",
        help="quick answers soon, without a proof",
    )
    add("--guesses", type=int, default=0, metavar="K", help="start from every set of K items")
    add("--epsilon", type=float, default=0.0, metavar="E", help="use thresholding")
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="go on improving this long, and no longer",
    )
    add("--gap", type=float, metavar="G", help="stop once 1 - G of the optimum is certified")
    add("--seed", type=int, default=0, metavar="N", help="for the improvement stage")
    add("--backend", choices=BACKENDS, default="auto")
    add("--memory-limit", type=float, metavar="BYTES", help="working memory, such as 4e9")
    add("--scheduler", metavar="ADDRESS", help="spread the work over this Dask cluster")


def _add_output_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result as JSON")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="write the result to a .csv, .json or .geojson file",
    )
    add(
        "--assignments",
        type=Path,
        metavar="FILE",
        help="write who serves each target to a .csv file",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the result in a .png, .svg or .pdf file")
