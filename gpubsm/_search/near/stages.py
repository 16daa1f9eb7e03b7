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
from gpubsm._search.order import order_on_sample
from gpubsm._search.reduce.core import Core
from gpubsm._search.reduce.near_start import NearStart
from gpubsm._search.reduce.stand_ins import greedy_above
from gpubsm._search.stage import Search, Stage, method_of, run_stages

LARGE_SWEEP_WORK = 1e10  # From here on, the default call starts with the near pairs.
_PASS_WORK_IN_TIME = 1.0  # So it does if a sweep would outlast this part of its time limit.

_NEW_CORES = 2  # After the first. A third adds about 0.01%.
_DESCENT_PART = 0.2  # Of a stage's work.
_ANNEALING = Round(part=0.2, breadth=1, temperature=0.1)
_FLOOR_RANK = 3  # Floors rise to the chosen items' entries of this rank. At 2 they flatter swaps.

# Under a time limit, the breadth is cut so that the first new core is solved in time. That takes
_CELLS_PER_TARGET = 5000  # about so many cells,
_WORK_PER_TARGET = 3e4  # and this much other work.
_LEAST_BREADTH = 0.1

_MOST_SCORED_PART = 0.03  # Of the items. Scoring more before the pass would add much to its time.


class SearchNear(Stage):
    """Find a first answer, in time that grows about as the number of rows does."""

    def supports(self, search: Search) -> bool:
        if not search.starts_from_floors:
            return False
        if search.options.algorithm == "quick":
            return True
        matrices = [matrix for matrix in search.state.model.matrices if matrix.computed]
        # A tree's passes are near ones already, and a GPU's take less than this search on the host.
        if any(matrix.on_device or getattr(matrix, "narrow", False) for matrix in matrices):
            return False
        sweep_work = len(search.problem.candidates) * search.state.model.estimates.row_work
        work_in_time = effort.work_within(_PASS_WORK_IN_TIME * search.clock.remaining)
        return sweep_work >= min(LARGE_SWEEP_WORK, work_in_time)

    def run(self, search: Search) -> None:
        backend = search.engine.unbuilt_backend(search.problem)
        search.engine.used.append(backend)
        search.tally.compiled = True
        search.tally.unproven = True
        with search.clock.share(search.share_of_opening):
            search.clock.begin("near pairs")
            core = NearCore(search.state, backend, search.options, _breadth(search))
            search.keep(core, Core)
            core.open()
            _solve(search, anneals=core.holds_all)
            for _ in range(_NEW_CORES):
                if search.is_open and not core.holds_all:
                    _next_round(search, core)
            _hand_on(search, core)
        search.forget(LagrangianBound, SwapSearch)
        is_cheap = len(search.state.leading_items) <= _MOST_SCORED_PART * len(
            search.problem.candidates
        )
        if is_cheap and not search.clock.limited and search.clock.status is None:
            order_on_sample(search)  # Ctrl-C then finds the answer ready.


class KeepSearchingNear(Stage):
    """Go on with the near pairs until the time is up, if it is too short for the pass."""

    def supports(self, search: Search) -> bool:
        core = search.find(Core)
        return isinstance(core, NearCore) and search.clock.limited and search.is_open

    def run(self, search: Search) -> None:
        core = search.find(Core)
        assert isinstance(core, NearCore)
        start = search.find(NearStart)
        if start:
            core.hold(start.items)
            method_of(LagrangianBound, search).resume_from(start.multipliers)
            _solve(search, anneals=False)
        else:
            core.open()
        for index in itertools.count(1):
            if not search.is_open:
                return
            search.clock.check()
            if not core.holds_all:
                _next_round(search, core)
            method_of(SwapSearch, search).extra_round(index)


@dataclass(frozen=True, kw_only=True)
class UnlessNear(Stage):
    """Run these stages on the problems that have no near pairs to search."""

    stages: tuple[Stage, ...]

    def supports(self, search: Search) -> bool:
        return not search.starts_from_floors

    def run(self, search: Search) -> None:
        run_stages(self.stages, search)


def _breadth(search: Search) -> float:
    work = 0.0
    for matrix in search.state.model.matrices:
        if isinstance(matrix, Similarities):
            work += matrix.shape[1] * (_CELLS_PER_TARGET * matrix.cell_work + _WORK_PER_TARGET)
    return min(max(effort.work_within(search.clock.remaining) / work, _LEAST_BREADTH), 1.0)


def _solve(search: Search, *, anneals: bool) -> None:
    """Improve the set within the core, and leave multipliers that suit it."""
    bound = method_of(LagrangianBound, search)
    bound.tighten(_DESCENT_PART * bound.stage_work)
    if anneals:
        method_of(SwapSearch, search).run_round(_ANNEALING)


def _next_round(search: Search, core: NearCore) -> None:
    bound = method_of(LagrangianBound, search)
    search.clock.begin("near pairs")
    items = core.next_items(bound.estimated_gains())
    bound.raise_floors(_FLOOR_RANK)
    bound.hold(items)
    core.adopt(greedy_above(core.floors, search.problem, search.clock))
    _solve(search, anneals=True)


def _hand_on(search: Search, core: NearCore) -> None:
    """Keep what a later stage can start from, and free the entries."""
    bound = method_of(LagrangianBound, search)
    if search.options.algorithm != "quick":
        bound.tighten(_DESCENT_PART * bound.stage_work)
        bound.raise_floors(_FLOOR_RANK)
        start = NearStart(
            floors=[floors.totals for floors in core.floors.each],
            multipliers=bound.root.multipliers,
            toll=bound.root.toll,
            items=core.floors.items,
            clusterings=core.clusterings,
            densities=core.densities,
        )
        search.keep(start)
    core.release()
