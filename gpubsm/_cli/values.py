"""Read the values of --budget, --reach, --include and --exclude."""

import difflib
import math
import re
from typing import NamedTuple

import gpubsm
from gpubsm._io.jobs import Job
from gpubsm._io.table import as_text
from gpubsm._objectives.base import model_of
from gpubsm._solver.least_cost.goals import Wish
from gpubsm._support.machine import warn_caller

# A number with a leading zero, such as the "000" of "1,000".
_LEADING_ZERO = re.compile(r"0\d")

# What could be one number with thousands separators, such as "12,500".
_GROUPED_NUMBER = re.compile(r"[1-9]\d?\d?(,\d\d\d)+")


class _Amount(NamedTuple):
    """A number on the command line, such as 5000 or 10%."""

    number: float  # NaN unless the text is a finite number from 0 up.
    is_percentage: bool


def _parse_amount(text: str) -> _Amount:
    text = text.strip()
    digits = text.removesuffix("%").strip()
    try:
        # A whole number stays an int, as a float would round a large one.
        number = int(digits) if digits.isdecimal() else float(digits)
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        number = math.nan
    return _Amount(number=number, is_percentage=text.endswith("%"))


def parse_goal(text: str) -> Wish:
    """Return the goal that --reach asks for: a share or a value."""
    number, is_percentage = _parse_amount(text)
    if math.isnan(number) or (is_percentage and number > 100):
        raise ValueError(f"--reach {text}: pass a share up to 100%, or a value such as 5000")
    if is_percentage:
        return Wish(share=number / 100)
    if 0 < number < 1:
        warn_caller(
            f"--reach {text} is read as a value; for a share, write {100 * number:g}%", UserWarning
        )
    return Wish(value=float(number))


def parse_budgets(text: str | None, job: Job) -> list[float]:
    """Return the budgets that --budget lists, or without it the one that the file states."""
    if text is None:
        if job.budget is None:
            raise ValueError("the file states no budget; pass --budget, or --reach")
        return [job.budget]

    parts = [part.strip() for part in text.split(",")]
    if any(_LEADING_ZERO.match(part) for part in parts[1:]):
        raise ValueError(f"--budget {text}: commas separate budgets, so write 1000 for 1,000")
    total_cost = job.objective.n_items if job.costs is None else math.fsum(job.costs)
    budgets = []
    for part in parts:
        number, is_percentage = _parse_amount(part)
        if math.isnan(number):
            raise ValueError(
                f"--budget {text}: pass a number from 0 up, a share such as 10%, or a list such as "
                "10,20,40"
            )
        budgets.append(number * total_cost / 100 if is_percentage else number)

    # "100,200,300" is surely a list, but "1,500" and "500,250" may each be one number.
    surely_a_list = len(parts[0]) >= 3 and budgets == sorted(budgets)
    if _GROUPED_NUMBER.fullmatch(text) and not surely_a_list:
        warn_caller(
            f"--budget {text} is read as the {len(parts)} budgets {' and '.join(parts)}; for one, "
            f"write {''.join(parts)}",
            UserWarning,
        )
    return budgets


def parse_items(words: list[str], flag: str, objective: gpubsm.Objective) -> list[int]:
    """Return the positions of the items that --include or --exclude names."""
    if not words:
        return []
    labels = model_of(objective).labels
    positions_by_name: dict[str, list[int]] = {}
    for position, label in enumerate(labels or range(objective.n_items)):
        positions_by_name.setdefault(str(label), []).append(position)

    names = []
    for word in map(as_text, words):
        # Commas separate names, unless the whole word is a name.
        parts = [word] if word in positions_by_name else word.split(",")
        names += [part.strip() for part in parts]

    positions = []
    for name in names:
        matches = positions_by_name.get(name, [])
        if not matches:
            if labels is None:
                hint = f"there are no names, so pass row numbers from 0 to {objective.n_items - 1}"
            else:
                hint = _spelling_hint(name, list(positions_by_name))
            raise ValueError(f"{flag}: there is no item {name!r}; {hint}")
        if len(matches) > 1:
            raise ValueError(
                f"{flag}: {len(matches)} items are called {name!r}; "
                "pick a column of unique names with --item"
            )
        positions.append(matches[0])
    return list(dict.fromkeys(positions))  # With repeats, the list could look like a mask.


def _spelling_hint(name: str, known: list[str]) -> str:
    close = difflib.get_close_matches(name, known, n=1)
    return f"did you mean {close[0]!r}?" if close else "check the spelling"
