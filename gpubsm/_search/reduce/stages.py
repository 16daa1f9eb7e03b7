"""The stage that makes the reduced problem."""

from gpubsm._models.column_sum import column_sum
from gpubsm._search.reduce.core import Core
from gpubsm._search.reduce.sharing import shared_entries
from gpubsm._search.stage import Search, Stage


class Reduce(Stage):
    """Keep only the entries that can matter, of as many items as fit, for the compiled methods."""

    def supports(self, search: Search) -> bool:
        if search.find(Core):  # The near pairs have given one.
            return False
        if search.starts_from_floors:  # Greedy has not run, so the first answer comes from here.
            return True
        return column_sum(search.state.model) is not None and search.is_open and search.compiles

    def run(self, search: Search) -> None:
        if search.context:
            backend = search.context.backend
        else:
            backend = search.engine.unbuilt_backend(search.problem)
            search.engine.used.append(backend)
        search.tally.compiled = True
        core = search.keep(Core(search.state, backend, search.options, search.effort))
        if shared := shared_entries(search):
            core.floors.draw_on(shared)
        core.open()
