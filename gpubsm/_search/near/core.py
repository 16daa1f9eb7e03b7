"""The reduced problem of the near pairs, and the choice of its items."""

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._matrices.near import NearPairs, reach_for
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.knapsack import largest
from gpubsm._problem.options import Options
from gpubsm._problem.state import SearchState
from gpubsm._search.reduce.core import ITEMS_PER_CHOSEN, LEAST_ITEMS, Core, likely_size
from gpubsm._support.types import Floats, Ints

# The first core is drawn at random, and has the fewest items that a search should have.
_LATER_ITEMS_PER_CHOSEN = 8
_LEAST_LATER_ITEMS = 256  # With few chosen, the sampled gains are too noisy to pick fewer.

# It holds all candidates up to so many for each chosen item, or if they have few entries.
_ALL_UP_TO = 16
_FEW_ENTRIES = 1e6

# Parts of a core's size.
_DENSEST_BY_CLUSTER = 0.8
_DENSEST_OF_ALL = 0.2
_DENSEST_HELD = 0.3  # These stay on top, since their gains are known best.

# The counted work of a stage. A core of all candidates needs no multipliers to choose the next by.
_WORK_PER_ENTRY = 400
_WORK_PER_ENTRY_IF_ALL = 150
_LEAST_WORK = 1e8

_WIDENING = 2  # A factor on the reach, for each round that a time limit leaves room for.
_TOLERATED_LOSS = 5e-4  # Of the net value. Lowering the floors for less is not worth a new start.


class NearCore(Core):
    """A core whose passes visit only near pairs, where the matrix allows for that.

    Thin matrices skip most pairs anyway.
    """

    is_near = True

    def __init__(
        self, state: SearchState, backend: Backend, options: Options, breadth: float
    ) -> None:
        """`breadth` is a factor on its work, from 0 to 1."""
        super().__init__(state, backend, options, effort_factor=1.0)
        self.breadth = breadth
        self.densities = np.zeros(len(self.candidates))
        n_chosen = likely_size(state.problem)
        for floors in self.floors.computed:
            matrix = floors.matrix
            if isinstance(matrix, Similarities) and not matrix.thin:
                reach = reach_for(len(self.candidates), floors.n_targets, n_chosen, breadth)
                floors.matrix = NearPairs(matrix, floors.model.weights, reach, self.thread_pool)
                self.clusterings.append(floors.matrix.clusters.nearest_to(self.candidates))

    @property
    def holds_all(self) -> bool:
        return len(self.floors.items) == len(self.candidates)

    @property
    def is_outgrown(self) -> bool:
        """Whether the set has taken most of its items, and so has had little choice."""
        return 2 * len(self.chosen) > len(self.floors.items)

    def affordable_size(self, n_chosen: int, entries_per_item: float) -> int:
        n_items = len(self.candidates)
        n_entries = n_items * entries_per_item
        are_few = n_items <= _ALL_UP_TO * n_chosen or n_entries <= _FEW_ENTRIES
        if are_few and n_entries <= self.most_entries:
            return n_items
        return min(n_items, max(ITEMS_PER_CHOSEN * n_chosen, LEAST_ITEMS))

    def flatters(self, gap: float) -> bool:
        tolerated = _TOLERATED_LOSS * abs(self.state.leading_net_value)
        return self.shortfall.loss > tolerated and super().flatters(gap)

    def hold(self, items: Ints) -> None:
        super().hold(items)
        per_entry = _WORK_PER_ENTRY_IF_ALL if self.holds_all else _WORK_PER_ENTRY
        self.stage_work = self.breadth * max(per_entry * self.reduction.n_entries, _LEAST_WORK)

    def widen(self) -> None:
        """Find more of the entries from now on, also of the items that it holds."""
        self.breadth = min(1.0, _WIDENING * self.breadth)
        for floors in self.floors.computed:
            if isinstance(floors.matrix, NearPairs):
                floors.matrix.widen(_WIDENING)
                floors.release()

    def next_items(self, gains: Floats) -> Ints:
        """Return the items of the next core, given every candidate's estimated gain."""
        n_chosen = max(1, len(self.chosen))
        entries_per_item = max(1.0, self.reduction.n_entries / len(self.floors.items))
        size: float = max(_LATER_ITEMS_PER_CHOSEN * n_chosen, _LEAST_LATER_ITEMS)
        size = min(size, self.most_entries / entries_per_item)
        size = max(size, ITEMS_PER_CHOSEN * n_chosen, LEAST_ITEMS)
        self.size = min(int(size), len(self.candidates))

        density = self.densities_of(gains)
        self.densities = density
        if self.size == len(self.candidates):
            return self.candidates
        is_held = np.isin(self.candidates, self.floors.items)
        places = [
            self._highest(-self.standings(density), _DENSEST_BY_CLUSTER),
            self._highest(self.uncrowded(density), _DENSEST_OF_ALL),
            self._highest(self.uncrowded(np.where(is_held, density, -np.inf)), _DENSEST_HELD),
        ]
        return self.candidates[np.unique(np.concatenate(places))]

    def _highest(self, scores: Floats, part: float) -> Ints:
        places = largest(scores, max(1, int(part * self.size)))
        return places[scores[places] > -np.inf]
