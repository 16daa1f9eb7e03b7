"""The memory of one simulated GPU."""

import weakref

import numpy as np


class OutOfMemoryError(MemoryError):
    """CuPy's error of this name is a `MemoryError` too."""


class Card:
    """One GPU. It has `memory` bytes, but claims to have `reported`."""

    def __init__(self, number, memory, reported):
        self.id = number
        self.memory = memory
        self.reported = reported
        self.used = 0  # In bytes.
        self.peak = 0
        self.used_when_freed = None  # What was still in use when the pool was last emptied.
        self.refusals = 0  # How many allocations have failed.
        self.launches = []  # The name of each kernel that has run on it.

    def require(self, size):
        """Count memory that is needed for a moment."""
        if self.used + size > self.memory:
            self.refusals += 1
            raise OutOfMemoryError("out of simulated device memory")
        self.peak = max(self.peak, self.used + size)

    def allocate(self, array):
        """Count a new array's memory, until neither it nor a view of it is left."""
        owner = owner_of(array)
        self.require(owner.nbytes)
        self.used += owner.nbytes
        weakref.finalize(owner, self._release, owner.nbytes)

    def _release(self, size):
        self.used -= size


class MemoryPool:
    """A pool without a limit, which never holds on to a freed block."""

    def __init__(self, card):
        self._card = card

    def free_bytes(self):
        return 0

    def get_limit(self):
        return 0

    def used_bytes(self):
        return self._card.used

    def free_all_blocks(self):
        self._card.used_when_freed = self._card.used


def owner_of(array):
    """Return the array whose memory this one is a view of, or else the array itself."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array
