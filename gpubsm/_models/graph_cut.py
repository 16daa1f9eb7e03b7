"""The graph cut objective."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._matrices.ingest import as_scipy, check_symmetric, real_matrix
from gpubsm._matrices.layouts import Dense
from gpubsm._models.states import States, Workspace
from gpubsm._objectives.base import FLOAT64_ROUNDING, Objective
from gpubsm._support.inputs import all_whole, axis_labels, checked_number, to_host
from gpubsm._support.types import Floats, Ints


class GraphCut(Objective):
    """f(S) = sum_{i in S} sum_j a_ij - redundancy * sum_{i, j in S} a_ij, for a symmetric a."""

    _trusted = True

    def __init__(self, similarity: Any, *, redundancy: float = 0.5) -> None:
        self._redundancy = checked_number(redundancy, "redundancy")
        if self._redundancy > 0.5:
            raise ValueError(
                f"redundancy is {redundancy}; above 0.5 an item can lower the value, so the "
                "objective is not monotone and no guarantee holds. Pass at most 0.5"
            )
        self._matrix = matrix = real_matrix(similarity, "similarity")
        self._asymmetry = check_symmetric(matrix, "similarity")
        self.n_items, self._item_labels = matrix.shape[0], axis_labels(similarity)[0]
        square = (
            matrix.entries if isinstance(matrix, Dense) else as_scipy(matrix).astype(np.float64)
        )
        with np.errstate(over="ignore"):
            self._degrees = to_host(square.sum(axis=1, dtype=np.float64))
            if not np.isfinite(self._degrees.sum()):
                raise ValueError("the values can overflow float64; scale the similarities down")
        diagonal = to_host(square.diagonal()).astype(np.float64)
        self._alone = self._degrees - self._redundancy * diagonal

    def _new_states(self, workspace: Workspace, n_runs: int) -> States:
        states = _CutStates(self, workspace, n_runs)
        states.add_to_all(workspace.given, n_runs)
        return states

    def _exact_states(self, given: Ints) -> States:
        return self._new_states(Workspace.beside(self._matrix.entries, given), 1)

    def _value_of(self, items: Ints) -> float:
        overlap = np.zeros(self.n_items)
        for _, block in self._matrix.blocks(items):
            block.fold(np.add, block.entries.astype(np.float64), overlap)
        return float(self._degrees[items].sum() - self._redundancy * overlap[items].sum())

    def _error(self, n_added: int) -> float:
        return FLOAT64_ROUNDING * (1 + n_added / 128)

    def _add_work(self, n_added: int) -> float:
        return 15 * self._matrix.row_cells

    def _run_bytes(self, n_steps: int) -> int:
        return 24 * self.n_items

    def _absolute_error(self, n_added: int) -> float:
        return self._asymmetry * self._matrix.n_cells

    @property
    def _ceiling(self) -> float:
        return float(self._degrees.sum()) * (1 - self._redundancy)

    @property
    def _row_work(self) -> float:
        return 50

    @cached_property
    def _whole(self) -> bool:
        steps_whole = all_whole(np.append(self._alone, 2 * self._redundancy))
        return steps_whole and self._matrix.whole

    @property
    def _on_device(self) -> bool:
        return self._matrix.on_device


class _CutStates(States):
    """A state is every item's gain, so evaluating is a look-up and adding reads one row."""

    round_size = 64

    def __init__(self, cut: GraphCut, workspace: Workspace, n_runs: int) -> None:
        self.cut, self.workspace, self.xp = cut, workspace, workspace.xp
        self.table = self.xp.tile(workspace.place(cut._alone), (n_runs, 1))

    def add(self, runs: Ints, items: Ints) -> None:
        matrix, put = self.cut._matrix, self.xp.asarray
        if isinstance(matrix, Dense):
            index, entries = put(runs), self.workspace.place(matrix.entries)[put(items)]
        else:
            block = matrix.block(items)
            index, entries = tuple(map(put, block.index(runs))), put(block.entries)
        self.table[index] -= 2 * self.cut._redundancy * entries.astype(np.float64)

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        return self.gains(runs[:, None], items[None])

    def gains(self, runs: Ints, items: Ints) -> Floats:
        gains = to_host(self.table[self.xp.asarray(runs), self.xp.asarray(items)])
        # What subtraction leaves of a gain that is really 0.
        return np.where(gains > 2.0**-50 * self.cut._alone[items], gains, 0.0)
