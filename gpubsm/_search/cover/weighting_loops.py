"""One chain of a weighting local search on a covering program (Gao, Yao, Weise and Li, 2015).

The set stays within a budget. Each step adds the best item for random targets that are short, and
then drops the members that lose least for their cost. Gains and losses go by the targets'
penalties, which rise while a target is short. So the chain turns to the targets that are hard.
"""

import math
from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import atomic_read, helper, routine
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.protocol import NONE
from gpubsm._search.cover.program_loops import Lines, Program
from gpubsm._search.improve.member_loops import SIZE, WORK, Members, join_or_leave, mark_as_best
from gpubsm._search.improve.random_loops import below
from gpubsm._support.types import Floats, Ints

_SAMPLED_MEMBERS = 64  # A drop chooses among so many.
_SHORT_PER_TRIED = 3  # Trying all short targets would make the chain go round in circles.
_MOST_RAISED = 32  # Of the penalties, in one step.

# The slots of `Walk.figures`.
COST = 0
SHORTFALL = 1
N_FIGURES = 2

# The slots of `Walk.counts`.
N_SHORT = 0
_STEP = 1
N_COUNTS = 2

# Counted work.
_STEP_WORK = 100
_ENTRY_WORK = 1
_ROW_ENTRY_WORK = 4
_CHOICE_WORK = 3
_TARGET_WORK = 15


class Columns(NamedTuple):
    """What a chain needs to know of each target, beside the program."""

    by_target: Lines
    largest: Floats  # Of its entries.
    is_pattern: int
    increments: Floats  # By which its penalty rises,
    ceilings: Floats  # up to this.


class Walk(NamedTuple):
    """Where a chain stands, beside its `Members`."""

    figures: Floats
    counts: Ints
    # For each item:
    scores: Floats  # Its gain in penalties, or for a member its loss.
    inverse_costs: Floats
    moved_at: Ints  # The step at which it last joined or left.
    # For each target:
    penalties: Floats
    unmet: Floats  # What is left of its demand. It is negative where there is a surplus.
    owners: Ints  # In a pattern, the XOR of its members. With only one, that is the member.
    short: Ints  # The targets with an unmet demand, at the front.
    short_places: Ints


class Task(NamedTuple):
    """What a chain looks for. A set counts if it is within both `budget` and `spare`."""

    start: Ints
    n_start: int
    budget: float
    spare: float
    # After each such set, either the budget falls below its cost or the spare below its shortfall.
    lowers_budget: int
    least_fall: float
    enough: float  # The cost or the shortfall at which to stop.
    work: float
    most_steps: int
    n_tried: int  # A step looks at the items of up to so many short targets.
    tenure: int  # An item that has moved stays for up to so many steps.


@helper
def _met(unmet: float, entry: float, is_member: bool) -> float:
    """Return what an item's entry meets of a demand, or would meet."""
    return min(max(unmet + is_member * entry, 0.0), entry)


@helper
def _shift_scores(
    columns: Columns, members: Members, walk: Walk, target: int, before: float, after: float
) -> None:
    """Update the scores of a target's items, now that its unmet demand has changed."""
    lines = columns.by_target
    first = lines.offsets[target]
    last = lines.offsets[target + 1]
    penalty = walk.penalties[target]
    if columns.is_pattern:
        if max(before, after) > 0:
            change = penalty * (after - before)
            for place in range(first, last):
                walk.scores[lines.indices[place]] += change
            members.counters[WORK] += _ENTRY_WORK * (last - first)
        elif max(before, after) == 0:
            walk.scores[walk.owners[target]] += penalty * (after - before)
    elif max(before, after) > -columns.largest[target]:
        for place in range(first, last):
            item = lines.indices[place]
            entry = lines.entries[place]
            is_member = members.places[item] != NONE
            change = _met(after, entry, is_member) - _met(before, entry, is_member)
            walk.scores[item] += penalty * change
        members.counters[WORK] += 2 * _ENTRY_WORK * (last - first)


@helper
def _note_shortage(walk: Walk, target: int, before: float, after: float) -> None:
    """Keep the list of short targets up to date."""
    counts = walk.counts
    if before <= 0 < after:
        walk.short[counts[N_SHORT]] = target
        walk.short_places[target] = counts[N_SHORT]
        counts[N_SHORT] += 1
    elif after <= 0 < before:
        counts[N_SHORT] -= 1
        last = walk.short[counts[N_SHORT]]
        walk.short[walk.short_places[target]] = last
        walk.short_places[last] = walk.short_places[target]


@routine
def _move(program: Program, columns: Columns, members: Members, walk: Walk, item: int) -> None:
    """Put an item in or take it out."""
    rows = program.by_item
    joins = join_or_leave(members, item)
    sign = 1.0 if joins else -1.0
    score = walk.scores[item]  # What it gains by joining, it loses by leaving.
    for place in range(rows.offsets[item], rows.offsets[item + 1]):
        target = np.int64(rows.indices[place])
        before = walk.unmet[target]
        after = before - sign * rows.entries[place]
        walk.unmet[target] = after
        # The scores change while `owners` leaves this item out.
        if not joins:
            walk.owners[target] ^= item
        _shift_scores(columns, members, walk, target, before, after)
        if joins:
            walk.owners[target] ^= item
        if max(before, after) > 0:
            change = max(after, 0.0) - max(before, 0.0)
            walk.figures[SHORTFALL] += program.weights[target] * change
            _note_shortage(walk, target, before, after)
    walk.scores[item] = score
    walk.moved_at[item] = walk.counts[_STEP]
    walk.figures[COST] += sign * program.costs[item]
    if not walk.counts[N_SHORT]:
        walk.figures[SHORTFALL] = 0.0  # Without the rounding that has built up.
    members.counters[WORK] += _ROW_ENTRY_WORK * (rows.offsets[item + 1] - rows.offsets[item])


@routine
def _raise_penalties(columns: Columns, members: Members, walk: Walk) -> None:
    lines = columns.by_target
    n_short = walk.counts[N_SHORT]
    at = below(members.counters, n_short)
    for _ in range(min(n_short, _MOST_RAISED)):
        at = at + 1 if at + 1 < n_short else 0
        target = walk.short[at]
        rise = min(columns.increments[target], columns.ceilings[target] - walk.penalties[target])
        members.counters[WORK] += _CHOICE_WORK
        if rise <= 0:
            continue
        walk.penalties[target] += rise
        first = lines.offsets[target]
        last = lines.offsets[target + 1]
        members.counters[WORK] += _ENTRY_WORK * (last - first)
        if columns.is_pattern:
            for place in range(first, last):
                walk.scores[lines.indices[place]] += rise
        else:
            for place in range(first, last):
                item = lines.indices[place]
                is_member = members.places[item] != NONE
                walk.scores[item] += rise * _met(
                    walk.unmet[target], lines.entries[place], is_member
                )


@routine
def _best_to_add(columns: Columns, members: Members, walk: Walk, task: Task) -> int:
    """Return the densest item that may join for some random short targets, or NONE.

    Ties go to the item that has rested longest.
    """
    lines = columns.by_target
    n_short = walk.counts[N_SHORT]
    rested_since = walk.counts[_STEP] - 1 - below(members.counters, task.tenure)
    choice = np.int64(NONE)
    highest = -math.inf
    for _ in range(min(task.n_tried, 1 + n_short // _SHORT_PER_TRIED)):
        target = walk.short[below(members.counters, n_short)]
        first = lines.offsets[target]
        last = lines.offsets[target + 1]
        for place in range(first, last):
            item = np.int64(lines.indices[place])
            density = walk.scores[item] * walk.inverse_costs[item]
            if density < highest or members.places[item] != NONE:
                continue
            wins = density > highest or walk.moved_at[item] < walk.moved_at[choice]
            if wins and walk.moved_at[item] < rested_since:
                choice = item
                highest = density
        members.counters[WORK] += _TARGET_WORK + _CHOICE_WORK * (last - first)
    return choice


@routine
def _best_to_drop(members: Members, walk: Walk, tenure: int) -> int:
    """Return the member of a sample that loses least for its cost, and has not just joined."""
    size = members.counters[SIZE]
    rested_since = walk.counts[_STEP] - below(members.counters, tenure)
    choice = members.items[below(members.counters, size)]
    lowest = math.inf
    for at in range(min(size, _SAMPLED_MEMBERS)):
        item = members.items[at if size <= _SAMPLED_MEMBERS else below(members.counters, size)]
        density = walk.scores[item] * walk.inverse_costs[item]
        if density > lowest:
            continue
        wins = density < lowest or walk.moved_at[item] < walk.moved_at[choice]
        if wins and walk.moved_at[item] < rested_since:
            choice = item
            lowest = density
    members.counters[WORK] += _CHOICE_WORK * min(size, _SAMPLED_MEMBERS)
    return choice


def _walk(program: Program, columns: Columns, members: Members, walk: Walk, task: Task) -> int:
    """Return whether some set counted. The last such set is left marked in `members`.

    The walk must be that of the empty set.
    """
    figures = walk.figures
    counters = members.counters
    for at in range(task.n_start):
        _move(program, columns, members, walk, task.start[at])
    walk.counts[_STEP] = task.tenure + 1
    budget = task.budget
    spare = task.spare
    has_found = 0
    while counters[WORK] < task.work and not atomic_read(program.stop, 0):
        if figures[COST] <= budget and figures[SHORTFALL] <= spare:
            mark_as_best(members)
            has_found = 1
            if task.lowers_budget:
                budget = figures[COST] - task.least_fall
            else:
                spare = figures[SHORTFALL] - task.least_fall
            if figures[COST if task.lowers_budget else SHORTFALL] <= task.enough:
                break

        item = np.int64(NONE)
        if figures[COST] <= budget and walk.counts[N_SHORT]:
            walk.counts[_STEP] += 1
            _raise_penalties(columns, members, walk)
            item = _best_to_add(columns, members, walk, task)
        elif counters[SIZE]:
            item = _best_to_drop(members, walk, task.tenure)
        else:
            break
        if item != NONE:
            _move(program, columns, members, walk, item)
        counters[WORK] += _STEP_WORK
        if walk.counts[_STEP] > task.most_steps:
            break
    return has_found


WALK = Compiled(_walk)
