"""The stage that goes on after the counted work, until there is a proof or the time is up."""

import itertools

from gpubsm._search.bound.stages import bound_method
from gpubsm._search.branch.stages import branching_method
from gpubsm._search.improve.stages import local_search
from gpubsm._search.stage import Search, Stage

# The tree's work between two rounds of local search, in stages. It grows with each round that finds
# nothing: doubling for "exact", steadily if a proof looks within reach, and otherwise barely.
_MOST_EXACT_PART = 64
_PROMISING_STEP = 0.2
_MOST_PROMISING_PART = 8
_DOUBTFUL_STEP = 0.02
_MOST_DOUBTFUL_PART = 1
_DOUBTFUL_STALLS = 4  # Up to so many rounds, a doubtful tree gets nothing.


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
            n_stalls = 0 if state.leading_net_value > before else n_stalls + 1
            bound_method(search).after_extra_round(index)


def proof_part(n_stalls: int, promising: bool, exact: bool) -> float:
    """Return the tree's work before the next round, as a part of a stage's."""
    if exact:
        return min(1 << n_stalls, _MOST_EXACT_PART)
    if promising:
        return min(_PROMISING_STEP * n_stalls, _MOST_PROMISING_PART)
    if n_stalls > _DOUBTFUL_STALLS:
        return min(_DOUBTFUL_STEP * n_stalls, _MOST_DOUBTFUL_PART)
    return 0.0
