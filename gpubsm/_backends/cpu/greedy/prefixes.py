"""The items' gains at some prefixes of the unguessed run, which bound those of the guessed ones."""

from typing import NamedTuple

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._models.states import FIRST_RUN
from gpubsm._support.types import Floats, Ints

_MOST_RUNGS = 16


class Ladder(NamedTuple):
    path: Ints
    sizes: Ints
    gains: Floats  # (rungs, items), rounded up; NaN until they are needed.

    @classmethod
    def along(cls, path: Ints, n_items: int) -> "Ladder":
        sizes = [1]
        while len(sizes) < _MOST_RUNGS:  # The steps at which `batches.py` looks at it.
            sizes.append(sizes[-1] + 1 + sizes[-1] // 2)
        kept = np.array([size for size in sizes if size <= len(path)], np.int64)
        return cls(path.copy(), kept, np.full((len(kept), n_items), np.nan))

    def of(self, items: Ints, backend: Backend) -> "Ladder":
        """With only these items' gains."""
        if len(new := items[np.isnan(self.gains[:, items]).any(axis=0)]):
            states, estimates = backend.model.states(backend, 1), backend.model.estimates
            for size in range(1, self.sizes[-1] + 1):
                states.add(FIRST_RUN, self.path[size - 1 : size])
                for rung in np.flatnonzero(self.sizes == size):
                    gains = backend.sweep(states, new) * (1 + 2 * estimates.error.at(size))
                    self.gains[rung, new] = gains + estimates.absolute_error.at(size)
        return self._replace(gains=np.ascontiguousarray(self.gains[:, items]))
