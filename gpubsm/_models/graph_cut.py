"""The graph cut objective."""

from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._matrices.ingest import as_scipy, check_symmetric, real_matrix
from gpubsm._matrices.layouts import Dense
from gpubsm._models.model import FLOAT64_ROUNDING, Estimates, Growing, Model
from gpubsm._models.states import States, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import all_whole, axis_labels, checked_number, to_host
from gpubsm._support.types import Floats, Ints


class CutModel(Model):
    def __init__(self, similarity: Any, redundancy: float) -> None:
        self.redundancy = checked_number(redundancy, "redundancy")
        if self.redundancy > 0.5:
            raise ValueError(
                f"redundancy is {redundancy}; above 0.5 an item can lower the value, so the "
                "objective is not monotone and no guarantee holds. Pass at most 0.5"
            )
        self.matrix = matrix = real_matrix(similarity, "similarity")
        self._asymmetry = check_symmetric(matrix, "similarity")
        self.n_items, self.labels = matrix.shape[0], axis_labels(similarity)[0]
        square = (
            matrix.entries if isinstance(matrix, Dense) else as_scipy(matrix).astype(np.float64)
        )
        with np.errstate(over="ignore"):
            self.degrees = to_host(square.sum(axis=1, dtype=np.float64))
            if not np.isfinite(self.degrees.sum()):
                raise ValueError("the values can overflow float64; scale the similarities down")
        diagonal = to_host(square.diagonal()).astype(np.float64)
        self.alone = self.degrees - self.redundancy * diagonal
        self.home, self.ceiling = matrix.home, float(self.degrees.sum()) * (1 - self.redundancy)

    def states(self, workspace: Workspace, n_runs: int) -> States:
        states = _CutStates(self, workspace, n_runs)
        states.add_to_all(workspace.given, n_runs)
        return states

    def value(self, items: Ints) -> float:
        overlap = self.matrix.fold(np.add, np.asarray, items, np.zeros(self.n_items))
        return float(self.degrees[items].sum() - self.redundancy * overlap[items].sum())

    def losses(self, given: Ints, items: Ints, clock: Clock) -> Floats:
        both = np.union1d(given, items)
        overlap = self.matrix.fold(np.add, np.asarray, both, np.zeros(self.n_items))
        own = self.degrees - self.alone  # A pair counts twice, but an item's own entry only once.
        return (self.degrees + own - 2 * self.redundancy * overlap)[items]

    @cached_property
    def estimates(self) -> Estimates:
        adding, size = Growing(15 * self.matrix.row_cells), Growing(24 * self.n_items)
        error = Growing(FLOAT64_ROUNDING, FLOAT64_ROUNDING / 128)
        return Estimates(50, adding, size, error, Growing(self._asymmetry * self.matrix.n_cells))

    @cached_property
    def whole(self) -> bool:  # type: ignore[override]
        steps_whole = all_whole(np.append(self.alone, 2 * self.redundancy))
        return steps_whole and self.matrix.whole


class _CutStates(States):
    """A state is every item's gain, so evaluating is a look-up and adding reads one row."""

    round_size = 64

    def __init__(self, cut: CutModel, workspace: Workspace, n_runs: int) -> None:
        self.cut, self.workspace, self.xp = cut, workspace, workspace.xp
        self.table = self.xp.tile(workspace.place(cut.alone), (n_runs, 1))

    def add(self, runs: Ints, items: Ints) -> None:
        matrix, put = self.cut.matrix, self.xp.asarray
        if isinstance(matrix, Dense):
            index, entries = put(runs), self.workspace.place(matrix.entries)[put(items)]
        else:
            block = matrix.block(items)
            index, entries = tuple(map(put, block.index(runs))), put(block.entries)
        self.table[index] -= 2 * self.cut.redundancy * entries.astype(np.float64)

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        return self.gains(runs[:, None], items[None])

    def gains(self, runs: Ints, items: Ints) -> Floats:
        return to_host(self.gains_in_place(runs, items))

    def gains_in_place(self, runs: Ints, items: Ints) -> Any:
        gains = self.table[self.xp.asarray(runs), self.xp.asarray(items)]
        # What subtraction leaves of a gain that is really 0.
        return self.xp.where(gains > self.xp.asarray(2.0**-50 * self.cut.alone[items]), gains, 0.0)
