"""Under a time limit, work without compiled code before waiting for the compiler."""

from dataclasses import dataclass

from gpubsm._models.column_sum import column_sum
from gpubsm._search.first_run import first_run
from gpubsm._search.reduce.stages import Reduce
from gpubsm._search.sample import Sample
from gpubsm._search.stage import Search, Stage, run_stages

# Parts of the time left.
_GREEDY_PART = 0.8
_SEARCH_PART = 0.5


class GreedyOnNumpy(Stage):
    """Try for greedy's full answer, if the fastest backend has to be compiled or loaded."""

    def supports(self, search: Search) -> bool:
        sample = search.find(Sample)
        if not sample or not sample.size or search.starts_from_floors:
            return False
        engine = search.engine
        quicker_than_loading = sample.whole and not engine.is_loaded(search.problem)
        return quicker_than_loading or engine.backend(search.problem).is_cold(search.problem.limits)

    def run(self, search: Search) -> None:
        backend = search.engine.numpy_backend()
        search.engine.used.append(backend)
        with search.clock.share(_GREEDY_PART / search.engine.n_budgets):
            first_run(search, backend)


@dataclass(frozen=True)
class SearchWhileCold(Stage):
    """Run these stages by array operations, if the compiled ones have yet to be compiled."""

    stages: tuple[Stage, ...]

    def supports(self, search: Search) -> bool:
        if not (search.clock.limited and search.greedy_finished and Reduce().supports(search)):
            return False
        from gpubsm._search.bound.node_loops import EXPLORE
        from gpubsm._search.reduce.reduced_loops import Variant

        objective = column_sum(search.state.model)
        assert objective is not None
        return EXPLORE[Variant(objective.has_curves, search.problem.limits is not None)].cold

    def run(self, search: Search) -> None:
        search.arrays_only = True
        with search.clock.share(_SEARCH_PART):
            run_stages(self.stages, search)
        search.arrays_only = False
        search.release(but=Sample)
