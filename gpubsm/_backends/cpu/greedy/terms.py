"""Lay out the terms of an objective for the compiled greedy loops."""

import math
from collections.abc import Sequence

import numpy as np

from gpubsm._backends.cpu.greedy.request import TermsRecord
from gpubsm._backends.cpu.kernels import KernelMatrix
from gpubsm._backends.cpu.native import address
from gpubsm._backends.cpu.target import CACHE_LINE_BYTES
from gpubsm._support.clock import Clock


class KernelTerms:
    """Each term's matrix and kernels, and the state from which a run starts.

    `record` holds addresses of this object's arrays, so the object must outlive it.
    """

    def __init__(
        self, factors: Sequence[float], matrices: Sequence[KernelMatrix], clock: Clock
    ) -> None:
        self.matrices = matrices
        self._packed = [np.frombuffer(matrix.packed_record, np.uint8) for matrix in matrices]

        states = [matrix.columns.state.copy().view(np.uint8) for matrix in matrices]
        # Each state starts on a cache line, as the kernels like it.
        sizes = [math.ceil(len(state) / CACHE_LINE_BYTES) * CACHE_LINE_BYTES for state in states]
        starts = np.cumsum([0, *sizes[:-1]])
        self.state = np.zeros(sum(sizes), np.uint8)
        for start, state in zip(starts, states, strict=True):
            self.state[start : start + len(state)] = state

        kernels = [matrix.kernels for matrix in matrices]
        self.record = TermsRecord(
            count=len(matrices),
            factors=np.array(factors, np.float64),
            state_starts=starts,
            matrices=np.array([address(packed) for packed in self._packed]),
            gain_kernels=np.array([one.gains.load(clock).address for one in kernels]),
            add_kernels=np.array([one.add.load(clock).address for one in kernels]),
        )
