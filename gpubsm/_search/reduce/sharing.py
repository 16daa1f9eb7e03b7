"""The stage that makes one pass over computed entries for several budgets of a frontier."""

from fractions import Fraction
from typing import NamedTuple

from gpubsm._models.column_sum import column_sum
from gpubsm._problem import effort
from gpubsm._search.reduce.core import PASS_PART, is_precise, likely_size
from gpubsm._search.reduce.sum_floors import BYTES_PER_ENTRY, SumFloors
from gpubsm._search.stage import Search, Stage
from gpubsm._support.threads import ThreadPool


class SharedPass(NamedTuple):
    """The entries of one pass over all candidates, which serve this budget and all larger ones."""

    floors: SumFloors
    budget: Fraction


class SharePass(Stage):
    """Keep all items' entries above the floors of the smallest budget for which they fit.

    Larger budgets have higher floors, so they find nearly all of their entries among those.
    """

    def supports(self, search: Search) -> bool:
        engine = search.engine
        if not search.starts_from_floors or engine.shared is not None:
            return False
        work = len(engine.largest.candidates) * search.state.model.estimates.row_work
        work_allowed = effort.work_within(PASS_PART * search.clock.remaining)
        return search.problem is not engine.largest and work <= work_allowed

    def run(self, search: Search) -> None:
        engine = search.engine
        model = search.state.model
        objective = column_sum(model)
        assert objective is not None
        items = engine.largest.candidates
        precise = is_precise(search.options, len(items) * model.estimates.row_work)
        backend = engine.unbuilt_backend(search.problem)
        floors = SumFloors(objective, backend, ThreadPool(search.clock), precise=precise)
        computed = [one for one in floors.each if one.matrix.computed]

        search.clock.begin("floors")
        for one in computed:
            one.estimate(items, likely_size(search.problem))
        n_entries = len(items) * sum(one.entries_per_item(items) for one in computed)
        if BYTES_PER_ENTRY * n_entries > search.options.memory:
            return
        for one in computed:
            one.hold(items)
        backend.evaluations += len(items)
        engine.shared = SharedPass(floors=floors, budget=search.problem.budget)
