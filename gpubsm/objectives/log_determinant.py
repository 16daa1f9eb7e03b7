"""The log-determinant objective, by incremental Cholesky factorization."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpubsm._inputs import axis_labels, check_entries, to_host
from gpubsm._machine import require_memory
from gpubsm._types import Array, Floats, Ints
from gpubsm.objectives.base import FLOAT64_ROUNDING, Objective
from gpubsm.objectives.ingest import (
    check_symmetric,
    contiguous,
    is_sparse,
    real_dtype,
    two_dimensional,
)
from gpubsm.objectives.matrices import Dense
from gpubsm.objectives.states import States, Workspace

# Factoring all of a larger kernel would take far longer than solving.
_FULL_CHECK_ITEMS = 1024


class LogDeterminant(Objective):
    """f(S) = log det(I + K_S), for a positive semidefinite kernel K. It rewards diversity."""

    _trusted = True

    def __init__(self, kernel: Any) -> None:
        self._item_labels = axis_labels(kernel)[0]
        if is_sparse(kernel):
            require_memory(8.0 * kernel.shape[0] ** 2, "a dense kernel", "use fewer items")
            kernel = kernel.toarray()
        array = two_dimensional(kernel, "kernel")
        array = contiguous(array, real_dtype(array.dtype), "kernel")
        self._matrix = Dense(array, max(0.0, check_entries(array, "kernel", signed=True)))
        check_symmetric(self._matrix, "kernel")
        self.n_items = len(array)
        self._diagonal = to_host(array.diagonal()).astype(np.float64)
        self._tolerance = 8 * self.n_items * float(np.finfo(array.dtype).eps) * self._matrix.largest
        self._require_semidefinite(self._diagonal)
        corner = to_host(array[:_FULL_CHECK_ITEMS, :_FULL_CHECK_ITEMS]).astype(np.float64)
        try:
            np.linalg.cholesky(corner + (self._tolerance + 1e-300) * np.eye(len(corner)))
        except np.linalg.LinAlgError:
            self._require_semidefinite(np.linalg.eigvalsh(corner))

    def _require_semidefinite(self, residuals: Array) -> None:
        if residuals.size and residuals.min() < -self._tolerance:
            raise ValueError(
                f"kernel is not positive semidefinite (it has a direction of variance "
                f"{residuals.min():.3g}), so the objective is not monotone; pass a kernel such as "
                "x @ x.T or an RBF, or add a multiple of the identity"
            )

    def _new_states(self, workspace: Workspace, n_runs: int) -> States:
        states = _CholeskyStates(self, workspace, n_runs)
        states.add_to_all(workspace.given, n_runs)
        return states

    def _exact_states(self, given: Ints) -> States:
        return self._new_states(Workspace.beside(self._matrix.entries, given), 1)

    def _value_of(self, items: Ints) -> float:
        return float(self._gains_in_order(items).sum())

    def _gains_in_order(self, items: Ints) -> Floats:
        square = np.empty((len(items), len(items)))
        for part, block in self._matrix.blocks(items):
            square[part] = block.entries[:, items]
        try:
            factor = np.linalg.cholesky(square + np.eye(len(items)))
        except np.linalg.LinAlgError:
            self._require_semidefinite(np.linalg.eigvalsh(square))
            raise
        # Not from the factor's diagonal, where adding 1 has rounded small variances away.
        gains: Floats = np.log1p(square.diagonal() - np.square(np.tril(factor, -1)).sum(axis=1))
        return gains

    def _error(self, n_added: int) -> float:
        # A float32 kernel is symmetric and semidefinite only up to its own rounding.
        precision = float(np.finfo(self._matrix.dtype).eps)
        return FLOAT64_ROUNDING + 64 * precision * (1 + n_added) * (1 + self._matrix.largest)

    def _add_work(self, n_added: int) -> float:
        return self.n_items * (40 + 2 * n_added)

    def _run_bytes(self, n_steps: int) -> int:
        return 8 * self.n_items * (4 + 3 * n_steps)

    @property
    def _ceiling(self) -> float:
        return float(np.log1p(np.maximum(self._diagonal, 0)).sum())

    @property
    def _row_work(self) -> float:
        return 200

    @property
    def _on_device(self) -> bool:
        return self._matrix.on_device


class _CholeskyStates(States):
    """Each run holds its rows of the factor, and every item's variance that they leave."""

    round_size = 64

    def __init__(self, objective: LogDeterminant, workspace: Workspace, n_runs: int) -> None:
        self.objective, self.xp = objective, workspace.xp
        self.kernel = workspace.place(objective._matrix.entries)
        self.residuals = self.xp.tile(workspace.place(objective._diagonal), (n_runs, 1))
        self.factor = self.xp.zeros((n_runs, 4, objective.n_items))  # (runs, steps, items)
        self.sizes = np.zeros(n_runs, np.int64)

    def add(self, runs: Ints, items: Ints) -> None:
        xp, steps = self.xp, self.sizes[runs]
        depth = int(steps.max(initial=0))
        if depth == self.factor.shape[1]:
            self.factor = xp.concatenate([self.factor, xp.zeros_like(self.factor)], axis=1)
        where, picked = xp.asarray(runs), xp.asarray(items)
        factor = (
            self.factor[:, :depth] if len(runs) == len(self.sizes) else self.factor[where, :depth]
        )
        column = self.factor[where, :depth, picked]
        # CuPy's matmul needs cuBLAS, which the extras do not install.
        known = (
            (column[:, None] @ factor)[:, 0] if xp is np else (column[..., None] * factor).sum(1)
        )
        row = (self.kernel[picked] - known) / xp.sqrt(1 + self.residuals[where, picked])[:, None]
        self.factor[where, xp.asarray(steps)] = row
        self.residuals[where] -= row * row
        self.residuals[where, picked] = np.inf  # Keeps items taken out of the check below.
        self.sizes[runs] += 1
        self.objective._require_semidefinite(to_host(self.residuals[where].min(axis=1)))

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        return self.gains(runs[:, None], items[None])

    def gains(self, runs: Ints, items: Ints) -> Floats:
        residuals = to_host(self.residuals[self.xp.asarray(runs), self.xp.asarray(items)])
        return np.log1p(np.where(np.isinf(residuals), 0, np.maximum(residuals, 0)))
