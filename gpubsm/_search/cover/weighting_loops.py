"""One chain of a weighting local search on a covering program (Gao, Yao, Weise and Li, 2015).

The set stays within a budget. Each step adds the best item for random targets that are short, and
then drops the members that lose least for their cost. Gains and losses go by the targets'
penalties, which rise while a target is short. So the chain turns to the targets that are hard.
A move may break a limit, and the next one then mends it.
"""

import math
from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import atomic_read, helper, routine
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.cpu.records import Bytes, Indices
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

# Counted work.
_STEP_WORK = 100
_ENTRY_WORK = 1
_AMOUNT_WORK = 3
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


class Roster(NamedTuple):
    """A set of small numbers, from which one can be drawn at once."""

    size: Ints  # It has one entry.
    numbers: Ints  # Its own are at the front.
    places: Ints  # For each of those, where it is.


class Rules(NamedTuple):
    """The problem's limits, of which there may be none."""

    offsets: Ints  # With `limits` and `amounts`, a sparse row for each item.
    limits: Indices
    amounts: Ints
    by_limit: Lines
    is_need: Bytes


class Walk(NamedTuple):
    """Where a chain stands, beside its `Members`."""

    figures: Floats
    step: Ints  # It has one entry.
    # For each item:
    scores: Floats  # Its gain in penalties, or for a member its loss.
    inverse_costs: Floats
    moved_at: Ints  # The step at which it last joined or left.
    # For each target:
    penalties: Floats
    unmet: Floats  # What is left of its demand. It is negative where there is a surplus.
    owners: Ints  # In a pattern, the XOR of its members. With only one, that is the member.
    short: Roster  # The targets with an unmet demand.
    rooms: Ints  # For each limit.
    broken: Roster  # The limits whose room is negative.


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
    most_moves: int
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
        members.counters[WORK] += _AMOUNT_WORK * (last - first)


@helper
def _update(roster: Roster, number: int, belonged: bool, belongs: bool) -> None:
    if belongs and not belonged:
        roster.numbers[roster.size[0]] = number
        roster.places[number] = roster.size[0]
        roster.size[0] += 1
    elif belonged and not belongs:
        roster.size[0] -= 1
        last = roster.numbers[roster.size[0]]
        roster.numbers[roster.places[number]] = last
        roster.places[last] = roster.places[number]


@routine
def _shift_rooms(rules: Rules, members: Members, walk: Walk, item: int) -> None:
    """Update the limits, now that an item has moved."""
    sign = 1 if members.places[item] != NONE else -1
    for place in range(rules.offsets[item], rules.offsets[item + 1]):
        limit = np.int64(rules.limits[place])
        before = walk.rooms[limit]
        walk.rooms[limit] -= sign * rules.amounts[place]
        _update(walk.broken, limit, before < 0, walk.rooms[limit] < 0)
        members.counters[WORK] += _ROW_ENTRY_WORK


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
            _update(walk.short, target, before > 0, after > 0)
    walk.scores[item] = score
    walk.moved_at[item] = walk.step[0]
    walk.figures[COST] += sign * program.costs[item]
    if not walk.short.size[0]:
        walk.figures[SHORTFALL] = 0.0  # Without the rounding that has built up.
    members.counters[WORK] += _ROW_ENTRY_WORK * (rows.offsets[item + 1] - rows.offsets[item])


@routine
def _raise_penalties(columns: Columns, members: Members, walk: Walk) -> None:
    lines = columns.by_target
    n_short = walk.short.size[0]
    at = below(members.counters, n_short)
    for _ in range(min(n_short, _MOST_RAISED)):
        at = at + 1 if at + 1 < n_short else 0
        target = walk.short.numbers[at]
        rise = min(columns.increments[target], columns.ceilings[target] - walk.penalties[target])
        members.counters[WORK] += _CHOICE_WORK
        if rise <= 0:
            continue
        walk.penalties[target] += rise
        first = lines.offsets[target]
        last = lines.offsets[target + 1]
        members.counters[WORK] += (_ENTRY_WORK if columns.is_pattern else _AMOUNT_WORK) * (
            last - first
        )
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
    n_short = walk.short.size[0]
    rested_since = walk.step[0] - 1 - below(members.counters, task.tenure)
    choice = np.int64(NONE)
    highest = -math.inf
    for _ in range(min(task.n_tried, 1 + n_short // _SHORT_PER_TRIED)):
        target = walk.short.numbers[below(members.counters, n_short)]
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
    rested_since = walk.step[0] - below(members.counters, tenure)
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


@routine
def _best_to_mend(rules: Rules, members: Members, walk: Walk) -> int:
    """Return the best item to add to a broken need or to drop from another broken limit, or NONE.

    The densest joins, or the weakest leaves. One that has just moved is the last choice.
    """
    limit = walk.broken.numbers[below(members.counters, walk.broken.size[0])]
    is_need = rules.is_need[limit] != 0
    lines = rules.by_limit
    choice = np.int64(NONE)
    highest = -math.inf
    for place in range(lines.offsets[limit], lines.offsets[limit + 1]):
        item = np.int64(lines.indices[place])
        if (members.places[item] == NONE) == is_need:
            density = walk.scores[item] * walk.inverse_costs[item]
            merit = density if is_need else -density
            if walk.moved_at[item] >= walk.step[0]:
                merit = -math.inf
            if merit > highest or choice == NONE:
                choice = item
                highest = merit
    members.counters[WORK] += _CHOICE_WORK * (lines.offsets[limit + 1] - lines.offsets[limit])
    return choice


def _walk(
    program: Program, columns: Columns, rules: Rules, members: Members, walk: Walk, task: Task
) -> int:
    """Return whether some set counted. The last such set is left marked in `members`.

    The walk must be that of the empty set.
    """
    figures = walk.figures
    counters = members.counters
    for at in range(task.n_start):
        _move(program, columns, members, walk, task.start[at])
        _shift_rooms(rules, members, walk, task.start[at])
    walk.step[0] = task.tenure + 1
    budget = task.budget
    spare = task.spare
    has_found = 0
    for _ in range(task.most_moves):
        if counters[WORK] >= task.work or atomic_read(program.stop, 0):
            break
        if figures[COST] <= budget and figures[SHORTFALL] <= spare and not walk.broken.size[0]:
            mark_as_best(members)
            has_found = 1
            if task.lowers_budget:
                budget = figures[COST] - task.least_fall
            else:
                spare = figures[SHORTFALL] - task.least_fall
            if figures[COST if task.lowers_budget else SHORTFALL] <= task.enough:
                break

        if walk.broken.size[0]:
            item = _best_to_mend(rules, members, walk)
            walk.step[0] += 1
        elif figures[COST] <= budget and walk.short.size[0]:
            walk.step[0] += 1
            _raise_penalties(columns, members, walk)
            item = _best_to_add(columns, members, walk, task)
        elif counters[SIZE]:
            item = _best_to_drop(members, walk, task.tenure)
        else:
            break
        if item != NONE:
            _move(program, columns, members, walk, item)
            _shift_rooms(rules, members, walk, item)
        counters[WORK] += _STEP_WORK
    return has_found


WALK = Compiled(_walk)
