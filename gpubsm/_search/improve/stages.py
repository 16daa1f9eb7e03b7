"""The stages that improve the best set, and the choice of their method."""

from dataclasses import dataclass

from gpubsm._search.bound.stages import bound_method
from gpubsm._search.improve.method import LocalSearch
from gpubsm._search.improve.repair import RuinAndRepair
from gpubsm._search.improve.swaps import SwapSearch
from gpubsm._search.stage import Search, Stage, first_supported, method_of

METHODS: tuple[type[LocalSearch], ...] = (SwapSearch, RuinAndRepair)

_MOST_GENERATIONS = 6
_MOST_STALLS = 3  # Generations in a row that find nothing better.


def local_search(search: Search) -> LocalSearch:
    return first_supported(METHODS, search)


@dataclass(frozen=True)
class Improve(Stage):
    """Run some of the local search's counted rounds. The bound follows each one."""

    rounds: slice

    def supports(self, search: Search) -> bool:
        # Each call of a user's function may be slow, so only a time limit or "exact" searches it.
        return search.is_open and not search.state.model.costly

    def run(self, search: Search) -> None:
        state = search.state
        method = local_search(search)
        closed = 1.0
        for index in range(len(method.rounds))[self.rounds]:
            if state.satisfied or not method.round_pays(index, closed):
                return
            plan = method.rounds[index]
            gap = state.leading_gap
            before = state.leading_net_value
            method.run_round(plan)
            improved = state.leading_net_value > before
            is_last = index == len(method.rounds) - 1
            bound_method(search).after_round(plan.part, improved, is_last)
            closed = 1 - state.leading_gap / gap


class Recombine(Stage):
    """Run generations of `SwapSearch.recombine`, while they find better sets."""

    def supports(self, search: Search) -> bool:
        if not (search.is_open and SwapSearch.supports(search)):
            return False
        return method_of(SwapSearch, search).recombining_pays

    def run(self, search: Search) -> None:
        state = search.state
        n_stalls = 0
        for _ in range(_MOST_GENERATIONS):
            before = state.leading_net_value
            method_of(SwapSearch, search).recombine()
            n_stalls = 0 if state.leading_net_value > before else n_stalls + 1
            if state.satisfied or n_stalls == _MOST_STALLS:
                return
