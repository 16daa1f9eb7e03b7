"""Branch and bound on the marginal-gain bound as array operations, for any objective.

A node is a set with some items barred. It ranks the others by density, and its t-th child takes
the t-th of them and bars those before it.
"""

import math
from typing import NamedTuple

import numpy as np

from gpubsm._paper.greedy import fitting_gains
from gpubsm._problem import effort
from gpubsm._problem.context import Context
from gpubsm._problem.knapsack import densities
from gpubsm._support.types import Array, Floats, Ints, Mask

_BATCH_CELLS = 1 << 14


class _Brood(NamedTuple):
    """The open children of a batch of nodes, in ascending order of their bounds."""

    sets: Ints  # Per parent.
    budgets_left: Ints
    ranks: Array  # (parents, pool): where it ranks each item, or -1.
    parents: Ints  # Per child.
    places: Ints
    bounds: Floats

    def children(self, part: slice) -> "_Brood":
        return self._replace(
            parents=self.parents[part], places=self.places[part], bounds=self.bounds[part]
        )


class ArrayTree:
    """Depth first, a batch at a time. Values that come near the best are scored in float64."""

    def __init__(self, context: Context, items: Ints) -> None:
        self.context, self.pool, self.work = context, context.pool[context.pool.places(items)], 0.0
        state = context.backend.model.estimates.state_bytes.at(
            self.pool.most_items(context.problem.budget_left)
        )
        self.batch = int(
            1 + min(_BATCH_CELLS / len(items), context.options.memory / 8 / (1 + state))
        )
        self.stack: list[_Brood] = []
        self.margin = context.best.margin(context.options.gap, 0.0)
        budget_left = np.array([context.problem.budget_left])
        self._expand(
            np.empty((1, 0), np.int64),
            budget_left,
            np.ones((1, len(items)), bool),
            np.full(1, np.inf),
        )

    @property
    def cutoff(self) -> float:
        best = self.context.best
        return self.margin.cutoff(best.net_value) + best.offset * (1 - 1e-13)

    def prove(self, work: float, sure: bool) -> bool:
        """True once no node is left."""
        context, best, start = self.context, self.context.best, self.work
        while True:
            bound = max((brood.bounds[-1] for brood in self.stack), default=-math.inf)
            best.tighten_by_tree(
                bound - best.offset * (1 - 1e-13), best.net_value, self.margin, 0.0
            )
            if not self.stack or context.satisfied or not context.sound or self.work > start + work:
                return not self.stack
            context.clock.check((self.work - start) / work)
            brood, before = self.stack[-1], context.backend.work
            first = int(np.searchsorted(brood.bounds, self.cutoff))
            split = max(first, len(brood.bounds) - self.batch)
            taken, depth = brood.children(slice(split, None)), len(self.stack) - 1
            if len(places := taken.places):
                sets = np.column_stack([taken.sets[taken.parents], self.pool.items[places]])
                ranks = taken.ranks[taken.parents]
                later = ranks > ranks[np.arange(len(places)), places, None]
                budgets_left = taken.budgets_left[taken.parents] - self.pool.integer_costs[places]
                self._expand(sets, budgets_left, later, taken.bounds)
            # Only now, so that a stop in between loses no node.
            self.stack[depth : depth + 1] = [brood.children(slice(first, split))] * (split > first)
            self.work += context.backend.work - before + effort.ARRAY_NODE_WORK * (30 + len(places))

    def _expand(self, sets: Ints, budgets_left: Ints, allowed: Mask, limits: Floats) -> None:
        context, pool, backend = self.context, self.pool, self.context.backend
        states, values = backend.states_at(sets)
        fits = allowed & (pool.integer_costs <= budgets_left[:, None])
        gains = fitting_gains(backend, states, pool, fits)
        before = np.broadcast_to(pool.gains, gains.shape).ravel()
        backend.watch(
            np.tile(pool.items, len(sets)), gains.ravel(), before, context.policy.tolerance
        )
        gains, values = np.maximum(gains, 0), values + context.best.base_value
        stretch, blur = (
            1 + 2 * context.cuts.error + len(pool) * 2.0**-50,
            4 * context.cuts.absolute_error,
        )

        grown = np.where(fits, (values[:, None] + gains) * stretch + blur, -np.inf)
        near = np.flatnonzero(grown >= self.cutoff)
        for flat in near[np.argsort(-grown.flat[near])].tolist():
            if grown.flat[flat] >= self.cutoff:
                backend.clock.check()
                context.best.offer(np.append(sets[flat // len(pool)], pool.items[flat % len(pool)]))

        density = np.where(fits, densities(gains, pool.integer_costs), -1)
        order = np.argsort(-density, axis=1, kind="stable")
        ranked = [np.take_along_axis(array, order, 1) for array in (gains, density)]
        bounds = _packed_from(ranked[0], ranked[1], pool.integer_costs[order], budgets_left)
        bounds = np.minimum((values[:, None] + bounds) * stretch + blur, limits[:, None])
        alive = np.take_along_axis(fits & ((gains > 0) | (blur > 0)), order, 1)
        ranks = np.empty(order.shape, np.int32)
        np.put_along_axis(ranks, order, np.where(alive, np.arange(len(pool)), -1), 1)
        roomy = budgets_left[:, None] - pool.integer_costs[order] >= pool.integer_costs.min()
        parents, at = np.nonzero(alive & roomy & (bounds >= self.cutoff))
        if len(parents):
            rising = np.lexsort((-at, bounds[parents, at]))
            parents, at = parents[rising], at[rising]
            self.stack.append(
                _Brood(sets, budgets_left, ranks, parents, order[parents, at], bounds[parents, at])
            )


def _packed_from(gains: Floats, density: Floats, integer_costs: Ints, budgets_left: Ints) -> Floats:
    """For rows in descending order of density: the fractional knapsack from each place on."""
    costs = np.where(gains > 0, integer_costs, 0).astype(np.float64)
    spent, earned = (np.pad(a.cumsum(axis=1), [(0, 0), (1, 0)]) for a in (costs, gains))
    limits = spent[:, :-1] + budgets_left[:, None]
    ends = (
        np.array([np.searchsorted(*pair, "right") for pair in zip(spent, limits, strict=True)]) - 1
    )
    prices = np.take_along_axis(np.pad(np.maximum(density, 0), [(0, 0), (0, 1)]), ends, 1)
    left = limits - np.take_along_axis(spent, ends, 1)
    whole = np.take_along_axis(earned, ends, 1)
    # The sums before a place are subtracted again, so their rounding is allowed for.
    return (
        whole - earned[:, :-1] + prices * left + len(gains.T) * 2.0**-51 * (whole + prices * limits)
    )
