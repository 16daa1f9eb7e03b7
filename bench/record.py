"""Record seeded results over the grid, and compare two records.

    python -m bench.record write before.jsonl --items 400 --only "solve.*uneven"
    python -m bench.record compare before.jsonl after.jsonl

Work is counted and not timed, so a change that only moves or renames code leaves every line the
same. After any other change, `compare` lists the cells whose answer or certificate got worse.
"""

import argparse
import hashlib
import itertools
import json
import math
import re
import time
from pathlib import Path

from bench import forms, test_grid

CALLS = ("solve", "frontier", "cheapest")
PRICINGS = ("unit", "uneven")
MANY_PART = 0.1  # "many" chooses this part of the items, as it does in the full grid.
SHOWN = 8


def write(path, n_items, only, options):
    forms.N_ITEMS = n_items
    test_grid.CHOSEN["many"] = max(2, round(MANY_PART * n_items))
    with path.open("w") as file:
        for cell in itertools.product(forms.FORMS, CALLS, PRICINGS, test_grid.CHOSEN):
            name = " / ".join(cell)
            if re.search(only, name):
                print(json.dumps({"cell": name, **measure(cell, options)}), file=file, flush=True)


def measure(cell, options):
    run = test_grid.cell(*cell)
    started = time.process_time()
    results = run(**options)
    seconds = time.process_time() - started
    chosen = repr([result.selected.tolist() for result in results])
    return {
        "sets": hashlib.sha256(chosen.encode()).hexdigest()[:12],
        "quality": sum(map(quality, results)),
        "gap": max(map(test_grid.certified_gap, results)),
        "proven": sum(result.status == "optimal" for result in results),
        "seconds": round(seconds, 3),
    }


def quality(result):
    """What the call optimizes, signed so that more is better."""
    if result.cost_bound is not None:
        return -result.cost
    if result.total_distance is not None:
        return -result.total_distance
    return result.value


def read(path):
    lines = map(json.loads, path.read_text().splitlines())
    return {line["cell"]: line for line in lines}


def compare(before, after):
    cells = [cell for cell in after if cell in before]
    same = [cell for cell in cells if is_identical(before[cell], after[cell])]
    print(f"{len(same)} of {len(cells)} cells are identical")
    for field in "proven", "seconds":
        totals = [sum(record[cell][field] for cell in cells) for record in (before, after)]
        print(f"{field}: {totals[0]:.4g} before, {totals[1]:.4g} after")

    worse_answers = {}
    wider_gaps = {}
    for cell in cells:
        old = before[cell]
        new = after[cell]
        worse_answers[cell] = (old["quality"] - new["quality"]) / (abs(old["quality"]) or 1)
        wider_gaps[cell] = new["gap"] - old["gap"]
    show_losses("answers", worse_answers)
    show_losses("certified gaps", wider_gaps)


def is_identical(old, new):
    same_gap = math.isclose(old["gap"], new["gap"], abs_tol=1e-9)
    return old["sets"] == new["sets"] and old["proven"] == new["proven"] and same_gap


def show_losses(title, losses):
    worse = [cell for cell in losses if losses[cell] > 1e-9]
    better = [cell for cell in losses if losses[cell] < -1e-9]
    mean = sum(losses.values()) / len(losses)
    print(f"{title}: {len(better)} better, {len(worse)} worse, a mean loss of {mean:.4%}")
    for cell in sorted(worse, key=losses.get, reverse=True)[:SHOWN]:
        print(f"  {losses[cell]:8.4%}  {cell}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(dest="command", required=True)
    writer = commands.add_parser("write")
    writer.add_argument("path", type=Path)
    writer.add_argument("--items", type=int, default=400)
    writer.add_argument("--only", default="", help="a regular expression for the cells' names")
    writer.add_argument("--options", type=json.loads, default={}, help="solve's options, as JSON")
    comparer = commands.add_parser("compare")
    comparer.add_argument("before", type=Path)
    comparer.add_argument("after", type=Path)
    arguments = parser.parse_args()
    if arguments.command == "write":
        write(arguments.path, arguments.items, arguments.only, arguments.options)
    else:
        compare(read(arguments.before), read(arguments.after))


if __name__ == "__main__":
    main()
