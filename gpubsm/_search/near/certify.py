"""The stage that turns the answer from the near pairs into a certified one."""

from gpubsm._search.bound.lagrangian import LagrangianBound
from gpubsm._search.order import order_on_sample
from gpubsm._search.reduce.core import Core
from gpubsm._search.reduce.full_pass import items_to_keep, make_pass
from gpubsm._search.reduce.kept import bytes_per_kept
from gpubsm._search.reduce.near_start import NearStart
from gpubsm._search.reduce.sharing import shared_entries
from gpubsm._search.stage import Search, Stage, method_of

_KEPT_PART = 0.75  # Of the memory limit, for the kept entries. A core needs the rest.
_WORK_IF_INCOMPLETE = 2  # A factor, since each change of a core's items sets its descent back.
_MOST_SCORED = 0.03  # Of the items. Scoring a larger answer before the pass would delay it much.


class Certify(Stage):
    """Bound the near answer by one pass over all pairs, and reduce the problem by its entries."""

    def supports(self, search: Search) -> bool:
        return search.find(NearStart) is not None and search.is_open

    def run(self, search: Search) -> None:
        start = search.find(NearStart)
        assert start is not None
        is_cheap = len(search.state.leading_items) <= _MOST_SCORED * len(search.problem.candidates)
        if is_cheap and not search.clock.limited:
            order_on_sample(search)  # The progress then shows its true value, and Ctrl-C is quick.
        backend = search.engine.unbuilt_backend(search.problem)
        core = Core(search.state, backend, search.options, search.effort)
        core.clusterings = start.clusterings
        floors = core.floors
        floors.start_at(start.floors)
        kept = shared_entries(search)
        if not kept:
            memory = _KEPT_PART * core.memory
            if core.sweep.on_gpus:  # The host would read more of them slower than a GPU passes.
                entry_bytes = max(bytes_per_kept(one.dtype) for one in floors.computed)
                memory = min(memory, entry_bytes * core.entries_worth_holding)
            items = items_to_keep(floors, core.candidates, start.densities, memory)
            kept = make_pass(floors, core.candidates, items)
            if kept is None:
                return
            core.memory -= min(sum(entries.nbytes for entries in kept), int(memory))
        floors.draw_on(kept)

        search.keep(core)
        search.clock.begin("bound")
        bound = method_of(LagrangianBound, search)
        bound.resume_from(start.multipliers)
        bound.bound_all_items_at(start.multipliers, start.toll)
        search.tally.unproven = False
        core.open_with(start.items)
        if not core.complete:
            core.stage_work *= _WORK_IF_INCOMPLETE
