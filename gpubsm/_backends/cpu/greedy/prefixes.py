"""The items' gains at some prefixes of the greedy run from the empty set.

Runs from small start sets stay close to that run, so its gains bound theirs well. For a prefix P
and any set R, submodularity and monotonicity give

    gain(v | R) <= gain(v | P) + the sum of gain(p | R) over the items p of P.

The first term is computed here, once for all runs. The second is the same for every item v, and
`lockstep.py` calls it the run's shortfall.
"""

from typing import NamedTuple

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._models.states import FIRST_RUN
from gpubsm._support.types import Floats, Ints

_MOST_PREFIXES = 16  # Each costs a gain for every item.


class PrefixRecord(NamedTuple):
    """The gains of one pool's items, as compiled code reads them."""

    path: Ints  # The picks of the run from the empty set.
    count: int
    sizes: Ints  # The lengths of the prefixes, in ascending order.
    gains: Floats  # (prefixes, places), rounded up.


def next_checkpoint(step: int) -> int:
    """Return the next step of 0, 1, 2, 4, 7, 11, ..., which grow by about a half.

    The prefixes have these lengths, and the lockstep loop looks at them at these steps.
    """
    return step + 1 + step // 2


class PrefixGains:
    """Computes each item's gains at the prefixes when a pool first holds it, and keeps them."""

    def __init__(self, path: Ints, n_items: int) -> None:
        sizes: list[int] = []
        size = 1
        while size <= len(path) and len(sizes) < _MOST_PREFIXES:
            sizes.append(size)
            size = next_checkpoint(size)
        self.path = path.copy()
        self.sizes = np.array(sizes, np.int64)
        self.gains = np.full((len(sizes), n_items), np.nan)  # NaN until they are needed.

    def count_new(self, items: Ints) -> int:
        """Return how many of the items have no gain yet, not even at the first prefix."""
        return int(np.isnan(self.gains[:1, items]).sum())

    def record(self, items: Ints, backend: Backend) -> PrefixRecord:
        """Return the gains of a pool's items."""
        new_items = items[np.isnan(self.gains[:, items]).any(axis=0)]
        if len(new_items):
            self._compute(new_items, backend)
        return PrefixRecord(
            path=self.path,
            count=len(self.sizes),
            sizes=self.sizes,
            gains=np.ascontiguousarray(self.gains[:, items]),
        )

    def _compute(self, items: Ints, backend: Backend) -> None:
        """Replay the path, and store the items' gains with enough added to cover rounding."""
        states = backend.model.states(backend, 1)
        estimates = backend.model.estimates
        n_added = 0
        for prefix, size in enumerate(self.sizes.tolist()):
            for step in range(n_added, size):
                states.add(FIRST_RUN, self.path[step : step + 1])
            n_added = size
            gains = backend.sweep(states, items) * (1 + 2 * estimates.error.at(size))
            self.gains[prefix, items] = gains + estimates.absolute_error.at(size)
