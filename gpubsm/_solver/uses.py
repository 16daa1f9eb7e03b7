"""What a result says of its constraints: in its summary, its table, its JSON and its map.

A result holds one report for each constraint. Those are plain dicts, because its pickles have to
stay readable. `AlignedConstraint.report` makes them, with these keys:

kind              "quota" or "conflicts"
description       the constraint in words
pairs             for conflicts, how many there are
ruled_out         for conflicts, how many allowed items conflict with a chosen one
groups_title      for a quota, what its groups are called, or None if it has none
amounts_title     for a quota, what its amounts are called, or None if it counts items
groups            for a quota, a dict for each group: group, use, at_least, at_most and at_limit
selected_groups   for a quota, each chosen item's groups, by their places in `groups`
selected_amounts  for a quota, each chosen item's amount
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpubsm._problem.problem import Problem
from gpubsm._solver.formatting import counted, for_json, grouped
from gpubsm._support.machine import printable
from gpubsm._support.types import Ints

Report = dict[str, Any]

_GROUPS_SHOWN = 5  # No more are named than fit on about a line.


def reports_on(problem: Problem, selected: Ints) -> tuple[Report, ...]:
    if not problem.constraints:
        return ()
    others = np.setdiff1d(problem.allowed, selected, assume_unique=True)
    return tuple(constraint.report(selected, others) for constraint in problem.constraints)


def limit_lines(reports: Sequence[Report]) -> list[str]:
    """Return a line of the summary for each constraint that is at its limit."""
    lines = []
    for report in reports:
        if detail := _at_limit(report):
            lines.append(printable(f"at the limit: {report['description']} ({detail})"))
    if reports and not lines:
        return ["no constraint is at its limit"]
    return lines


def _at_limit(report: Report) -> str | None:
    if report["kind"] == "conflicts":
        count = report["ruled_out"]
        return f"{counted(count, 'item')} ruled out" if count else None
    reached = [group for group in report["groups"] if group["at_limit"]]
    if not reached:
        return None
    if report["groups_title"] is None:
        counts_items = report["amounts_title"] is None
        return f"{grouped(reached[0]['use'])} {'chosen' if counts_items else 'in all'}"
    shown = [f"{group['group']}: {grouped(group['use'])}" for group in reached[:_GROUPS_SHOWN]]
    if len(reached) > _GROUPS_SHOWN:
        shown.append(f"and {len(reached) - _GROUPS_SHOWN:,} more")
    return ", ".join(shown)


def reports_for_json(reports: Sequence[Report]) -> list[dict[str, Any]]:
    data = []
    for report in reports:
        if report["kind"] == "conflicts":
            data.append(dict(report))
        else:
            groups = [
                group | {"group": None if group["group"] is None else for_json(group["group"])}
                for group in report["groups"]
            ]
            data.append({"kind": "quota", "description": report["description"], "groups": groups})
    return data


def with_quota_columns(table: dict[str, Any], reports: Sequence[Report]) -> dict[str, Any]:
    """Add each chosen item's groups, its amount, and its groups' use up to and with it."""
    table = dict(table)
    for report in reports:
        if report["kind"] == "quota":
            for title, cells in _columns(report).items():
                table[_unused(title, table)] = cells
    return table


def _columns(report: Report) -> dict[str, Any]:
    groups_title = report["groups_title"]
    amounts_title = report["amounts_title"]
    uses = [0] * len(report["groups"])
    running_uses = []
    for groups, amount in zip(report["selected_groups"], report["selected_amounts"], strict=True):
        for group in groups:
            uses[group] += amount
        running_uses.append(_in_one_cell([uses[group] for group in groups]))

    columns = {}
    if groups_title:
        columns[groups_title] = group_names(report)
    if amounts_title:
        columns[_unused(amounts_title, columns)] = report["selected_amounts"]
    use_title = f"total_{amounts_title or 'items'}"
    if groups_title:
        use_title += f"_in_{groups_title}"
    columns[use_title] = running_uses
    return columns


def group_names(report: Report) -> list[Any]:
    """Return the name of each chosen item's group. That of several is one string."""
    names = [group["group"] for group in report["groups"]]
    return [_in_one_cell([names[group] for group in own]) for own in report["selected_groups"]]


def _in_one_cell(values: list[Any]) -> Any:
    if len(values) > 1:
        return "; ".join(map(str, values))
    return values[0] if values else None


def _unused(title: str, table: dict[str, Any]) -> str:
    """Return the title, with a number if the table has that column already."""
    number = 1
    unused = title
    while unused in table:
        number += 1
        unused = f"{title}_{number}"
    return unused
