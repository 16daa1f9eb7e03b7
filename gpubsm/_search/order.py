"""Put an answer in greedy's order, so that its first items are a good smaller answer."""

from dataclasses import replace

import numpy as np

from gpubsm._paper.greedy import greedy_set
from gpubsm._problem.state import in_front
from gpubsm._search.reduce.core import Core
from gpubsm._search.reduce.stand_ins import greedy_order
from gpubsm._search.stage import Search, Stage

_SECONDS = 0.3  # For ordering after a stop.


class OrderByGreedy(Stage):
    """Run greedy on the chosen items alone."""

    def supports(self, search: Search) -> bool:
        if not search.greedy_finished or search.starts_from_floors or search.state.model.costly:
            return False
        items = search.state.leading_items
        if search.problem.limits:  # Even the first run did not go by the gain for the cost.
            return len(items) > 0
        return items is not search.first_items

    def run(self, search: Search) -> None:
        context = search.greedy_context()
        state = search.state
        state.score_proposal()
        pool = replace(context.pool, limits=None)[np.isin(context.pool.items, state.items)]
        with search.clock.overtime(_SECONDS):
            backend = context.backend.on_host(pool.items)
            state.reorder(greedy_set(backend, pool, search.problem.budget_left))


class OrderOnSample(Stage):
    """Do the same for a sample of the targets, where the full problem is too large for greedy."""

    def supports(self, search: Search) -> bool:
        return search.starts_from_floors and search.find(Core) is not None

    def run(self, search: Search) -> None:
        order_on_sample(search)


def order_on_sample(search: Search) -> None:
    """Order the leading set of a search that has a core, and score it."""
    state = search.state
    core = search.find(Core)
    assert core is not None
    items = state.leading_items
    if not len(items):  # A stop came before the first set had been checked against the floors.
        items = core.chosen
    if np.array_equal(np.sort(items), np.sort(search.ordered)):
        return
    with search.clock.overtime(_SECONDS):
        items = in_front(greedy_order(core.floors, search.problem, items, search.clock), items)
    # Scoring waits until now, so that it is done only once.
    state.propose(items, state.leading_net_value)
    state.score_proposal()
    state.reorder(items)
    search.ordered = items
