"""The marginal-gain bound, which any objective has."""

import numpy as np

from gpubsm._models.states import FIRST_RUN
from gpubsm._problem.context import Context
from gpubsm._problem.knapsack import Cut, pack

_PREFIXES = 12
_MIXING_STEPS = 100


def bound_by_prefixes(context: Context, fresh: bool) -> None:
    """Cuts at prefixes of the best set, and their best convex combination.

    Unless `fresh`, only the gains that are already known are used.
    """
    backend, pool, best, items = context.backend, context.pool, context.best, context.best.items
    states = backend.model.states(backend, 1)
    cuts = [context.cuts.cut, context.cuts.at(context.best.base_value, 0, pool.gains)]
    stops = set(np.linspace(0, len(items), _PREFIXES + 1).round().astype(int).tolist())
    for size in range(1, len(items) + 1):
        context.clock.check(size / len(items))
        states.add(FIRST_RUN, items[size - 1 : size])
        if size in stops and not context.satisfied:
            gains, rest = np.zeros(len(pool)), ~np.isin(pool.items, items[:size])
            if rest.any():
                others = pool.items[rest]
                gains[rest] = backend.sweep(states, others) if fresh else states.ceilings(others)
                if fresh:
                    backend.watch(pool.items, gains, pool.gains, context.policy.tolerance)
            gains = np.minimum(gains, pool.gains)
            cuts.append(context.cuts.at(best.net_value_of(items[:size]) + best.offset, size, gains))
            context.cuts.apply(cuts[-1])

    constants, table = np.array([c.constant for c in cuts]), np.array([c.gains for c in cuts])
    shares = np.full(len(cuts), 1 / len(cuts))
    for step in range(min(_MIXING_STEPS, 4 * len(pool))):
        if context.satisfied:
            return
        context.clock.check()
        cut = Cut(float(shares @ constants), np.einsum("k,ki->i", shares, table))
        bound, packing = context.cuts.apply(cut), pack(cut.gains, pool, context.problem.budget_left)
        # Multiplicative weights: favour the cuts that rate this packing lowest.
        ratings = constants + (table[:, packing.places] * packing.fractions).sum(axis=1)
        shares *= np.exp(
            np.clip((1 - ratings / max(bound, 1e-300)) * 20 / (1 + step) ** 0.5, -1, 1)
        )
        shares /= shares.sum()
