"""The marginal-gain bound, which any objective has (Nemhauser, Wolsey and Fisher, 1978).

No set is worth more than some set S plus its own items' gains at S. Each prefix of the best set
gives such an overestimate, and so does any convex combination of those.

That is weak for a determinant with more items than dimensions, whose gains fall slowly. Its tangent
is the stronger overestimate there.
"""

import numpy as np

from gpubsm._models.feature_determinant import FeatureDeterminantModel
from gpubsm._models.states import FIRST_RUN, States
from gpubsm._problem.state import Overestimate
from gpubsm._search.bound.charges import tighten_within_limits
from gpubsm._search.bound.method import FullProblemBound
from gpubsm._search.stage import Search
from gpubsm._support.tolerances import TINY
from gpubsm._support.types import Floats, Ints

_PREFIXES = 12
_MOST_MIXING_STEPS = 100
_MIXING_STEPS_PER_ITEM = 4
_MIXING_RATE = 20  # Of the first step. Ratings differ by only a few percent.
_TANGENT_BELOW = 0.8  # A tangent takes another factorization, which only a weak ratio is worth.


class PrefixBound(FullProblemBound):
    """Its work is fixed by the number of prefixes."""

    @classmethod
    def supports(cls, search: Search) -> bool:
        return True

    def _work_on_bound(self, work: float) -> None:
        self.bound_by_prefixes(fresh=not self.state.model.costly)

    def bound_by_prefixes(self, fresh: bool) -> None:
        """Bound at each prefix, and then mix those. Unless `fresh`, use only known gains."""
        context = self.context
        state = self.state
        items = state.items
        at_start, at_end = context.overestimates
        overestimates = [at_end if state.problem.limits else context.linear.overestimate, at_start]
        states = context.backend.model.states(context.backend, 1)
        sizes = set(np.linspace(0, len(items), _PREFIXES + 1).round().astype(int).tolist())
        for size in range(1, len(items) + 1):
            self.clock.check(size / len(items))
            states.add(FIRST_RUN, items[size - 1 : size])
            if size in sizes and not state.satisfied:
                gains = self._gains_after(items[:size], states, fresh)
                value = state.net_value_of(items[:size]) + state.offset
                overestimates.append(context.overestimate_at(value, size, gains))
                state.tighten_by_overestimate(overestimates[-1])
        del states  # A tangent needs their memory.
        if len(items) and state.sound and not state.satisfied:
            overestimates += self._better_tangent(items, overestimates[-1])
        if not state.problem.limits:
            self._mix(overestimates)
        elif not state.satisfied and not tighten_within_limits(state, overestimates):
            self._mix([*overestimates, context.linear.overestimate])

    def _better_tangent(self, items: Ints, at_items: Overestimate) -> list[Overestimate]:
        """Put each determinant's tangent in place of its gains. Return that, if it is tightest.

        In the space of the features, f(T) = log det(I + the sum of v v' over T), which is concave
        in that sum. The slope for an item at S is its variance given S. So f(T) is at most f(S),
        plus the variances of the items that T adds, less those of the items that it drops.
        """
        state = self.state
        backend = self.context.backend
        pool = self.context.pool
        if state.seems_within(_TANGENT_BELOW):
            return []
        changes = np.zeros(len(pool))
        members = pool.places(items)
        for factor, term in backend.model.terms:
            if isinstance(term, FeatureDeterminantModel):
                lowest, highest = term.variances_after(backend, items, pool.items)
                change = highest - np.log1p(highest)  # The gain is in `at_items` already.
                change[members] = lowest[members]
                changes += factor * change
        if not changes.any():
            return []
        tangent = Overestimate(
            constant=at_items.constant - changes[members].sum(), gains=at_items.gains + changes
        )
        linear = state.tighten_by_overestimate(tangent)
        return [tangent] if linear is state.linear else []

    def _gains_after(self, prefix: Ints, states: States, fresh: bool) -> Floats:
        """Return bounds on the candidates' gains, given states that hold the prefix."""
        pool = self.context.pool
        backend = self.context.backend
        gains = np.zeros(len(pool))
        outside = ~np.isin(pool.items, prefix)
        if outside.any() and fresh:
            gains[outside] = backend.sweep(states, pool.items[outside])
            backend.watch(pool.items, gains, pool.gains, self.context.policy.tolerance)
        elif outside.any():
            gains[outside] = states.ceilings(pool.items[outside])
        return np.minimum(gains, pool.gains)

    def _mix(self, overestimates: list[Overestimate]) -> None:
        """Look for the best convex combination, by multiplicative weights."""
        constants = np.array([one.constant for one in overestimates])
        gains = np.array([one.gains for one in overestimates])
        shares = np.full(len(overestimates), 1 / len(overestimates))
        n_steps = min(_MOST_MIXING_STEPS, _MIXING_STEPS_PER_ITEM * len(self.context.pool))
        for step in range(n_steps):
            if self.state.satisfied:
                return
            self.clock.check()
            mixed_gains = np.einsum("k,ki->i", shares, gains)
            mixed = Overestimate(constant=float(shares @ constants), gains=mixed_gains)
            linear = self.state.tighten_by_overestimate(mixed)

            # Favour the overestimates that rate the mixture's best packing lowest.
            packing = linear.packing
            ratings = constants + (gains[:, packing.places] * packing.fractions).sum(axis=1)
            advantages = 1 - ratings / max(linear.net_bound, TINY)
            shares *= np.exp(np.clip(advantages * _MIXING_RATE / (1 + step) ** 0.5, -1, 1))
            shares /= shares.sum()
