"""The stages that search the near pairs. They offer sets, and no bound.

Each round solves the reduced problem of a small core of the items. Its multipliers then give every
candidate an estimated gain, by which the next core is chosen.
"""

import itertools
from dataclasses import dataclass

from gpubsm._matrices.similarities import Similarities
from gpubsm._problem import effort
from gpubsm._search.bound.lagrangian import LagrangianBound
from gpubsm._search.improve.method import Round
from gpubsm._search.improve.swaps import SwapSearch
from gpubsm._search.near.core import NearCore
from gpubsm._search.reduce.core import Core
from gpubsm._search.reduce.near_start import NearStart
from gpubsm._search.reduce.stand_ins import greedy_above
from gpubsm._search.stage import Search, Stage, method_of, run_stages

_NEW_CORES = 2  # After the first. A third adds about 0.01%.
_MOST_NEW_CORES = 6  # Where the set turns out far larger than was expected.
_DESCENT_PART = 0.2  # Of a stage's work.
_ANNEALING = Round(part=0.2, breadth=1, temperature=0.1)
_FLOOR_RANK = 3  # Floors rise to the chosen items' entries of this rank. At 2 they flatter swaps.

# Under a time limit, the breadth is cut so that all rounds end in time. Each target takes
_FIXED_WORK = 2.5e4  # this much work at any breadth,
_WORK_AT_FULL_BREADTH = 2.5e4  # and at the full one this much on top of its near cells.
_LEAST_BREADTH = 0.15
_PLANNED_PART = 0.6  # Of the time. A stop before the first new core is solved would lose much.


@dataclass(frozen=True, kw_only=True)
class SearchNear(Stage):
    """Find a good answer in time that grows about as the number of rows does."""

    precedes_pass: bool  # It then opens the default call, which goes on to certify its answer.

    def supports(self, search: Search) -> bool:
        if not search.starts_from_floors:
            return False
        return not self.precedes_pass or _pass_is_long(search)

    def run(self, search: Search) -> None:
        backend = search.engine.unbuilt_backend(search.problem)
        search.engine.used.append(backend)
        search.tally.compiled = True
        with search.clock.share(search.share_of_opening if self.precedes_pass else 1.0):
            search.clock.begin("near pairs")
            core = NearCore(search.state, backend, search.options, _breadth(search))
            search.keep(core, Core)
            search.tally.unproven = True
            core.open()
            _solve(search, anneals=core.holds_all)
            for index in range(_MOST_NEW_CORES):
                is_due = index < _NEW_CORES or core.is_outgrown
                if is_due and search.is_open and not core.holds_all:
                    _next_round(search, core, widens=False)
            if self.precedes_pass:
                search.keep(_start_for_pass(search, core))
        search.forget(LagrangianBound, SwapSearch)
        if found := search.find(Core):
            found.release()  # The other budgets and the pass need the memory.


class KeepSearchingNear(Stage):
    """Go on with the near pairs until the time is up, if it is too short for the pass."""

    def supports(self, search: Search) -> bool:
        return isinstance(search.find(Core), NearCore) and search.is_open

    def run(self, search: Search) -> None:
        core = search.find(Core)
        assert isinstance(core, NearCore) and search.clock.limited
        start = search.find(NearStart)
        if start:
            core.hold(start.items)
            method_of(LagrangianBound, search).resume_from(start.multipliers)
        else:  # The first search did not end within its share of the time.
            core.open()
        _solve(search, anneals=False)
        for index in itertools.count(1):
            if not search.is_open:
                return
            _next_round(search, core, widens=True)
            method_of(SwapSearch, search).extra_round(index)


@dataclass(frozen=True, kw_only=True)
class UnlessNear(Stage):
    """Run these stages on the problems that have no near pairs to search."""

    stages: tuple[Stage, ...]

    def supports(self, search: Search) -> bool:
        return not search.starts_from_floors

    def run(self, search: Search) -> None:
        run_stages(self.stages, search)


def _pass_is_long(search: Search) -> bool:
    """Say whether the default call would have no good answer for long, or within its limit."""
    for matrix in search.state.model.matrices:
        if isinstance(matrix, Similarities) and matrix.narrow:  # Its passes are near ones already.
            return False
    sweep = search.sweep
    return sweep.size >= effort.HUGE_SWEEP or sweep.seconds >= search.clock.remaining


def _breadth(search: Search) -> float:
    """Return the factor on the work at which the search should end within its time."""
    spare_work = effort.work_within(_PLANNED_PART * search.clock.remaining)
    full_work = 0.0
    for matrix in search.state.model.matrices:
        if matrix.computed:
            n_targets = matrix.shape[1]
            spare_work -= n_targets * _FIXED_WORK
            cells_work = effort.NEAR_CELLS_PER_TARGET * matrix.cell_work
            if matrix.n_gpus:
                cells_work = effort.work_within(cells_work / effort.GPU_WORK_PER_SECOND)
            full_work += n_targets * (cells_work + _WORK_AT_FULL_BREADTH)
    if not full_work or spare_work >= full_work:
        return 1.0
    return max(spare_work / full_work, _LEAST_BREADTH)


def _solve(search: Search, *, anneals: bool) -> None:
    """Improve the set within the core, and leave multipliers that suit it."""
    bound = method_of(LagrangianBound, search)
    bound.tighten(_DESCENT_PART * bound.stage_work)
    if anneals:
        method_of(SwapSearch, search).run_round(_ANNEALING)


def _next_round(search: Search, core: NearCore, *, widens: bool) -> None:
    bound = method_of(LagrangianBound, search)
    search.clock.begin("near pairs")
    items = core.candidates if core.holds_all else core.next_items(bound.estimated_gains())
    bound.raise_floors(_FLOOR_RANK)
    if widens:
        core.widen()
    bound.hold(items)
    core.adopt(greedy_above(core.floors, search.problem, search.clock))
    _solve(search, anneals=True)


def _start_for_pass(search: Search, core: NearCore) -> NearStart:
    bound = method_of(LagrangianBound, search)
    bound.tighten(_DESCENT_PART * bound.stage_work)
    bound.raise_floors(_FLOOR_RANK)
    return NearStart(
        floors=[floors.totals for floors in core.floors.each],
        multipliers=bound.root.multipliers,
        toll=bound.root.toll,
        items=core.floors.items,
        clusterings=core.clusterings,
        densities=core.densities,
    )
