"""Branch and bound on the marginal-gain bound as array operations, for any objective.

A node is a set with some items barred. It ranks the others by density, and its t-th child takes
the t-th of them and bars those before it.
"""

import math
from typing import NamedTuple

import numpy as np

from gpubsm._paper.greedy import fitting_gains
from gpubsm._problem.context import Context
from gpubsm._problem.surrogate import surrogate_for
from gpubsm._support.tolerances import EPSILON
from gpubsm._support.types import Array, Floats, Ints, Mask

_BATCH_CELLS = 1 << 14  # Of (nodes, items), which keeps a batch in the cache.
_MEMORY_PART = 1 / 8  # For a batch's states.
# Counted work, beside gains.
_BATCH_WORK = 3e5
_NODE_WORK = 1e4
_UNRANKED = -1


class _Parents(NamedTuple):
    """A batch of nodes that have been expanded. Every field has a row for each."""

    sets: Ints
    budgets_left: Ints
    ranks: Array  # Where it ranks each item of the pool, or _UNRANKED.


class _Children(NamedTuple):
    """The open children of a batch, in ascending order of their bounds."""

    batch: _Parents
    parents: Ints  # Rows of the batch.
    places: Ints  # The item that each child adds.
    bounds: Floats

    def some(self, part: slice) -> "_Children":
        return self._replace(
            parents=self.parents[part], places=self.places[part], bounds=self.bounds[part]
        )


class ArrayTree:
    """Searches depth first, a batch at a time. Sets near the best are scored in float64."""

    def __init__(self, context: Context, items: Ints) -> None:
        self.context = context
        self.state = context.state
        self.backend = context.backend
        self.pool = context.pool[context.pool.places(items)]
        self.surrogate = surrogate_for(self.state, items)
        self.has_needs = context.problem.has_needs
        self.margin = self.state.margin(0.0)
        self.work = 0.0
        self.stack: list[_Children] = []

        budget_left = context.problem.budget_left
        state_bytes = self.backend.model.estimates.state_bytes.at(self.pool.most_items(budget_left))
        by_memory = _MEMORY_PART * context.options.memory / (1 + state_bytes)
        self.batch_size = int(1 + min(_BATCH_CELLS / len(items), by_memory))
        # A bound has two sums of gains, each as long as the pool, and four values in it.
        self._stretch = 1 + 2 * context.error + 4 * len(self.pool) * EPSILON
        self._widening = 4 * context.absolute_error

        self._expand(
            sets=np.empty((1, 0), np.int64),
            budgets_left=np.array([budget_left]),
            allowed=np.ones((1, len(items)), bool),
            ceilings=np.full(1, np.inf),
        )

    @property
    def cutoff(self) -> float:
        """The least value that it looks for."""
        return self.state.bound_from(self.margin.cutoff(self.state.net_value))

    def prove(self, work: float, insist: bool) -> bool:
        """Go on, telling the state what is found and proven. Return True once no node is left."""
        state = self.state
        first_work = self.work
        while True:
            bound = max((children.bounds[-1] for children in self.stack), default=-math.inf)
            state.tighten_by_tree(state.net_bound_from(bound), state.net_value, self.margin, 0.0)
            if not self.stack:
                return True
            if state.satisfied or not state.sound or self.work > first_work + work:
                return False
            self.context.clock.check((self.work - first_work) / work)
            self._expand_best_children()

    def _expand_best_children(self) -> None:
        depth = len(self.stack) - 1
        children = self.stack[depth]
        first_open = int(np.searchsorted(children.bounds, self.cutoff))
        split = max(first_open, len(children.bounds) - self.batch_size)
        batch, parents, places, bounds = children.some(slice(split, None))
        before = self.backend.work
        if len(places):
            ranks = batch.ranks[parents]
            own_ranks = ranks[np.arange(len(places)), places]
            budgets_left = batch.budgets_left[parents]
            self._expand(
                sets=np.column_stack([batch.sets[parents], self.pool.items[places]]),
                budgets_left=self.pool.knapsack.left_after(budgets_left, places[:, None]),
                allowed=ranks > own_ranks[:, None],
                ceilings=bounds,
            )
        # They leave the stack only now, so that a stop in between loses no node.
        if split > first_open:
            self.stack[depth] = children.some(slice(first_open, split))
        else:
            del self.stack[depth]
        self.work += self.backend.work - before + _BATCH_WORK + _NODE_WORK * len(places)

    def _expand(self, *, sets: Ints, budgets_left: Ints, allowed: Mask, ceilings: Floats) -> None:
        """Evaluate a batch of nodes whose bounds are `ceilings`, and push their open children."""
        pool = self.pool
        states, values = self.backend.states_at(sets)
        values = (values + self.state.base_value)[:, None]
        rooms = pool.rooms(sets)
        fits = allowed & pool.fits(budgets_left, rooms)
        ends_feasibly = fits
        if rooms and self.has_needs:
            fits &= rooms.can_meet_needs(fits)[:, None]
            ends_feasibly = fits & rooms.meets_needs()
        gains = fitting_gains(self.backend, states, pool, fits)
        self._watch(gains)
        gains = np.maximum(gains, 0)
        self._offer_near_best(sets, np.where(ends_feasibly, self._widened(values + gains), -np.inf))

        # From here on, each node's items are in descending order of density.
        knapsack, capacity = self.surrogate
        densities = np.where(fits, knapsack.densities(gains), -1)
        order = np.argsort(-densities, axis=1, kind="stable")
        gains = np.take_along_axis(gains, order, 1)
        densities = np.take_along_axis(densities, order, 1)
        fits = np.take_along_axis(fits, order, 1)
        capacities = knapsack.left_after(capacity, pool.places(sets))
        packed = _knapsacks_from_each_place(
            gains, densities, knapsack.integer_costs[order], capacities
        )
        bounds = np.minimum(self._widened(values + packed), ceilings[:, None])

        # With an absolute error, a gain of 0 may hide a real one. A need may call for one too.
        useful = fits if self._widening or self.has_needs else fits & (gains > 0)
        ranks = np.empty(order.shape, np.int32)
        np.put_along_axis(ranks, order, np.where(useful, np.arange(len(pool)), _UNRANKED), 1)
        can_grow = budgets_left[:, None] - pool.integer_costs[order] >= pool.integer_costs.min()
        parents, at = np.nonzero(useful & can_grow & (bounds >= self.cutoff))
        if len(parents):
            rising = np.lexsort((-at, bounds[parents, at]))
            parents = parents[rising]
            at = at[rising]
            batch = _Parents(sets=sets, budgets_left=budgets_left, ranks=ranks)
            children = _Children(
                batch=batch, parents=parents, places=order[parents, at], bounds=bounds[parents, at]
            )
            self.stack.append(children)

    def _widened(self, values: Floats) -> Floats:
        return values * self._stretch + self._widening

    def _watch(self, gains: Floats) -> None:
        items = np.tile(self.pool.items, len(gains))
        first_gains = np.tile(self.pool.gains, len(gains))
        self.backend.watch(items, gains.ravel(), first_gains, self.context.policy.tolerance)

    def _offer_near_best(self, sets: Ints, ceilings: Floats) -> None:
        """Score each set with one more item, if its ceiling in (nodes, pool) reaches the cutoff."""
        nodes, places = np.nonzero(ceilings >= self.cutoff)
        for at in np.argsort(-ceilings[nodes, places]).tolist():
            if ceilings[nodes[at], places[at]] >= self.cutoff:  # It rises with each better set.
                self.context.clock.check()
                self.state.offer(np.append(sets[nodes[at]], self.pool.items[places[at]]))


def _knapsacks_from_each_place(
    gains: Floats, densities: Floats, costs: Ints, budgets_left: Ints
) -> Floats:
    """Return the fractional knapsack on each row's items from each place on."""
    in_front = [(0, 0), (1, 0)]
    spent = np.pad(np.where(gains > 0, costs, 0).cumsum(axis=1, dtype=np.float64), in_front)
    earned = np.pad(gains.cumsum(axis=1), in_front)
    limits = spent[:, :-1] + budgets_left[:, None]
    ends = [np.searchsorted(row, limit, "right") for row, limit in zip(spent, limits, strict=True)]
    first_left_out = np.array(ends) - 1

    prices = np.pad(np.maximum(densities, 0), [(0, 0), (0, 1)])
    prices = np.take_along_axis(prices, first_left_out, 1)
    unspent = limits - np.take_along_axis(spent, first_left_out, 1)
    whole = np.take_along_axis(earned, first_left_out, 1)
    # The sums before a place are subtracted again, so their rounding is allowed for.
    rounding = 2 * gains.shape[1] * EPSILON * (whole + prices * limits)
    return whole - earned[:, :-1] + prices * unspent + rounding
