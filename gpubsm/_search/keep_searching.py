"""The stage that goes on after the counted work, until there is a proof or the time is up."""

import itertools

from gpubsm._search.bound.stages import bound_method
from gpubsm._search.branch.method import proof_part
from gpubsm._search.branch.stages import branching_method
from gpubsm._search.cover.budget_stages import CoverView
from gpubsm._search.improve.regions import RegionSearch
from gpubsm._search.improve.stages import local_search
from gpubsm._search.stage import Search, Stage, method_of


class KeepSearching(Stage):
    """Take turns between the tree and the local search."""

    def supports(self, search: Search) -> bool:
        return search.is_open and (search.options.algorithm == "exact" or search.clock.limited)

    def run(self, search: Search) -> None:
        state = search.state
        tree = branching_method(search)
        exact = search.options.algorithm == "exact"
        n_stalls = 0
        for index in itertools.count(1):
            if state.satisfied or tree.exhausted:
                return
            search.clock.check()
            part = proof_part(n_stalls, tree.promising, exact)
            if part:
                tree.prove(part * tree.stage_work, insist=True)
            if tree.exhausted:
                return
            before = state.leading_net_value
            local_search(search).extra_round(index)
            if RegionSearch.supports(search) and search.is_open:
                method_of(RegionSearch, search).extra_round()
            if CoverView.supports(search) and search.is_open:
                method_of(CoverView, search).extra_round(index)
            n_stalls = 0 if state.leading_net_value > before else n_stalls + 1
            bound_method(search).after_extra_round(index)
