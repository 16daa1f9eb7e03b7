"""The graph cut objective."""

from typing import Any, cast

import numpy as np

from gpubsm._matrices.ingest import as_scipy, check_symmetric, real_matrix
from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._models.model import Estimates, Growing, MatrixModel
from gpubsm._models.states import States, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import all_whole, axis_labels, checked_number, to_host
from gpubsm._support.tolerances import CUT_DRIFT, CUT_RESIDUE, FLOAT64_ROUNDING
from gpubsm._support.types import Floats, Ints

_MOST_REDUNDANCY = 0.5  # Above it, an item can lower the value.


_LOOKUP_WORK = 50  # A gain is read from a table.
_ADD_WORK_PER_CELL = 15
_STATE_BYTES_PER_ITEM = 24  # The table of gains and two temporaries, in float64.


class CutModel(MatrixModel):
    """The sum of the chosen items' degrees, less `redundancy` times the similarity among them."""

    matrix: Dense | Sparse

    def __init__(self, similarity: Any, redundancy: float) -> None:
        self.redundancy = checked_number(redundancy, "redundancy")
        if self.redundancy > _MOST_REDUNDANCY:
            raise ValueError(
                f"redundancy is {redundancy}; above 0.5 an item can lower the value, so the "
                "objective is not monotone and no guarantee holds. Pass at most 0.5"
            )
        self.matrix = real_matrix(similarity, "similarity")
        self._asymmetry = check_symmetric(self.matrix, "similarity")
        self.n_items = self.matrix.shape[0]
        self.labels = axis_labels(similarity)[0]
        self.home = self.matrix.home

        if self.matrix.sparse:
            square = as_scipy(cast(Sparse, self.matrix)).astype(np.float64)
        else:
            square = self.matrix.entries
        with np.errstate(over="ignore"):
            self.degrees = to_host(square.sum(axis=1, dtype=np.float64))
            if not np.isfinite(self.degrees.sum()):
                raise ValueError("the values can overflow float64; scale the similarities down")
        diagonal = to_host(square.diagonal()).astype(np.float64)
        self.alone = self.degrees - self.redundancy * diagonal  # Each item's value by itself.
        self.ceiling = float(self.degrees.sum()) * (1 - self.redundancy)

    def states(self, workspace: Workspace, n_runs: int) -> States:
        states = _CutStates(self, workspace, n_runs)
        states.add_to_all(workspace.given, n_runs)
        return states

    def value(self, items: Ints) -> float:
        overlap = self._similarity_to(items)[items].sum()
        return float(self.degrees[items].sum() - self.redundancy * overlap)

    def losses(self, given: Ints, items: Ints, clock: Clock) -> Floats:
        overlaps = self._similarity_to(np.union1d(given, items))
        own = self.degrees - self.alone  # A pair counts twice, but an item's own entry only once.
        losses = self.degrees + own - 2 * self.redundancy * overlaps
        return losses[items]

    def _similarity_to(self, items: Ints) -> Floats:
        """Return every item's total similarity to these."""
        return self.matrix.fold(np.add, np.asarray, items, np.zeros(self.n_items))

    def _find_estimates(self) -> Estimates:
        return Estimates(
            row_work=_LOOKUP_WORK,
            add_work=Growing(_ADD_WORK_PER_CELL * self.matrix.row_cells),
            state_bytes=Growing(_STATE_BYTES_PER_ITEM * self.n_items),
            error=Growing(base=FLOAT64_ROUNDING, per_item=CUT_DRIFT),
            # The states read a row in place of a column, which each cell's asymmetry can move.
            absolute_error=Growing(self._asymmetry * self.matrix.n_cells),
        )

    def _find_whole(self) -> bool:
        steps_are_whole = all_whole(np.append(self.alone, 2 * self.redundancy))
        return steps_are_whole and self.matrix.whole


class _CutStates(States):
    """A state is every item's gain, so evaluating is a look-up and adding reads one row."""

    round_size = 64

    def __init__(self, cut: CutModel, workspace: Workspace, n_runs: int) -> None:
        self.cut = cut
        self.workspace = workspace
        self.xp = workspace.xp
        self.table = self.xp.tile(workspace.place(cut.alone), (n_runs, 1))  # (runs, items)

    def add(self, runs: Ints, items: Ints) -> None:
        xp = self.xp
        matrix = self.cut.matrix
        if matrix.sparse:
            block = matrix.block(items)
            entry_runs, entry_items = block.index(runs)
            index = xp.asarray(entry_runs), xp.asarray(entry_items)
            entries = xp.asarray(block.entries)
        else:
            index = xp.asarray(runs)
            entries = self.workspace.place(matrix.entries)[xp.asarray(items)]
        self.table[index] -= 2 * self.cut.redundancy * entries.astype(np.float64)

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        return self.gains(runs[:, None], items[None])

    def gains(self, runs: Ints, items: Ints) -> Floats:
        return to_host(self.gains_in_place(runs, items))

    def gains_in_place(self, runs: Ints, items: Ints) -> Any:
        xp = self.xp
        gains = self.table[xp.asarray(runs), xp.asarray(items)]
        residues = xp.asarray(CUT_RESIDUE * self.cut.alone[items])
        return xp.where(gains > residues, gains, 0.0)
