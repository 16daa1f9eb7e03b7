"""The stage that makes one pass over computed entries for several budgets of a frontier."""

from fractions import Fraction
from typing import NamedTuple

from gpubsm._models.column_sum import column_sum
from gpubsm._problem import effort
from gpubsm._search.reduce.core import PASS_PART, is_precise, likely_size
from gpubsm._search.reduce.full_pass import kept_size, make_pass
from gpubsm._search.reduce.kept import KeptEntries
from gpubsm._search.reduce.near_start import NearStart
from gpubsm._search.reduce.sum_floors import SumFloors
from gpubsm._search.stage import Search, Stage
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Ints

_MEMORY_PART = 0.5  # Of the limit. The kept entries come on top of it.
# With very few chosen, the floors are low. Storing more of the entries than this, and reading them
# back for each budget, takes longer than computing them again.
_MOST_KEPT_PART = 1 / 3


class SharedPass(NamedTuple):
    """The entries of one pass over all candidates, which serve this budget and all larger ones."""

    kept: list[KeptEntries]  # Of each computed term.
    budget: Fraction


def shared_entries(search: Search) -> list[KeptEntries] | None:
    """Return the entries of a pass that serves this budget, if one has been made."""
    shared = search.engine.shared
    if isinstance(shared, SharedPass) and shared.budget <= search.problem.budget:
        return shared.kept
    return None


class SharePass(Stage):
    """Keep all items' entries above the floors of the smallest budget for which they fit.

    Larger budgets have higher floors, so they find nearly all of their entries among those.
    """

    def supports(self, search: Search) -> bool:
        engine = search.engine
        if not search.starts_from_floors or engine.shared is not None:
            return False
        sweep = effort.Sweep.of(search.state.model, len(engine.largest.candidates))
        is_in_time = sweep.seconds <= PASS_PART * search.clock.remaining
        return search.problem is not engine.largest and is_in_time

    def run(self, search: Search) -> None:
        engine = search.engine
        model = search.state.model
        objective = column_sum(model)
        assert objective is not None
        items = engine.largest.candidates
        precise = is_precise(search.options, len(items) * model.estimates.row_work)
        backend = engine.unbuilt_backend(search.problem)
        floors = SumFloors(objective, backend, ThreadPool(search.clock), precise=precise)

        search.clock.begin("floors")
        if start := search.find(NearStart):
            floors.start_at(start.floors)
        else:
            for one in floors.computed:
                one.estimate(items, likely_size(search.problem))
        if not _is_worth_keeping(floors, items, search.options.memory):
            return
        kept = make_pass(floors, items, items)
        if kept:
            backend.evaluations += len(items)
            engine.shared = SharedPass(kept=kept, budget=search.problem.budget)


def _is_worth_keeping(floors: SumFloors, items: Ints, memory: float) -> bool:
    """Say whether the entries above the floors fit, and are quicker to read than to compute."""
    size = kept_size(floors, items)
    fits = size.n_bytes <= _MEMORY_PART * memory
    return fits and size.entries_per_item <= _MOST_KEPT_PART * floors.objective.computed_targets
