"""The log-determinant objective, by incremental Cholesky factorization."""

import contextlib
from typing import Any

import numpy as np

from gpubsm._matrices.ingest import (
    check_symmetric,
    contiguous,
    is_sparse,
    real_dtype,
    two_dimensional,
)
from gpubsm._matrices.layouts import Dense
from gpubsm._models.model import FLOAT64_ROUNDING, Estimates, Growing, Model
from gpubsm._models.states import States, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import axis_labels, check_entries, to_host
from gpubsm._support.machine import TooLargeError, require_memory, slices
from gpubsm._support.types import Floats, Ints

_STRIP = 512  # Rows factored at once.
_CHECKED_AT_ONCE = 1024  # Items. The others wait for a solve and its clock.
_FLOPS, _CELL_SECONDS = 2e10, 2e-9  # For the time of scoring, on a slow machine.
_EPSILON = float(np.finfo(np.float64).eps)


class DeterminantModel(Model):
    def __init__(self, kernel: Any) -> None:
        self.labels = axis_labels(kernel)[0]
        if is_sparse(kernel):
            require_memory(8.0 * kernel.shape[0] ** 2, "a dense kernel", "use fewer items")
            kernel = kernel.toarray()
        array = two_dimensional(kernel, "kernel")
        array = contiguous(array, real_dtype(array.dtype), "kernel")
        self.matrix = Dense(array, max(0.0, check_entries(array, "kernel", signed=True)))
        check_symmetric(self.matrix, "kernel")
        self.n_items = len(array)
        self.diagonal = to_host(array.diagonal()).astype(np.float64)
        # A kernel is semidefinite only up to its rounding. These multiples of the identity may mend
        # it, and the least that does widens the certificate.
        unit, precision = 8 * self.matrix.largest, float(np.finfo(array.dtype).eps)
        sizes = self.n_items * _EPSILON, self.n_items**0.5 * precision, self.n_items * precision
        self.shifts = sorted({0.0, *(unit * size + 1e-300 for size in sizes)})
        self.home = self.matrix.home
        self._verify(min(self.n_items, _CHECKED_AT_ONCE), Clock())

    def _verify(self, size: int, clock: Clock) -> None:
        """Drop the shifts that do not mend the first `size` items."""
        shifts = self.shifts
        while (item := _first_indefinite(self.matrix.entries, size, shifts[0], clock)) is not None:
            shifts = shifts[1:]
            if not shifts:
                raise ValueError(
                    f"kernel is not positive semidefinite (on its first {item} items), "
                    "so the objective is not monotone; pass a kernel such as x @ x.T or an RBF, or "
                    "add a multiple of the identity"
                )
        self.shifts, self.verified = shifts, size == self.n_items
        self.ceiling = float(np.log1p(np.maximum(self.diagonal + shifts[0], 0)).sum())
        self.doubt = None if self.verified else "a kernel that there was no time or memory to check"
        if shifts[0] > 0.25:
            self.doubt = "a kernel whose rounding is as large as the identity; scale it down"

    def prepared(self, clock: Clock, memory_limit: int) -> Model:
        if not self.verified:
            clock.begin("checking the kernel")
            with clock.share(0.5), contextlib.suppress(TooLargeError):
                require_memory(4.0 * self.n_items * (self.n_items + _STRIP), "the factor", "")
                self._verify(self.n_items, clock)
        return self

    def states(self, workspace: Workspace, n_runs: int) -> States:
        states = _CholeskyStates(self, workspace, n_runs)
        states.add_to_all(workspace.given, n_runs)
        return states

    def value(self, items: Ints) -> float:
        return float(self.gains_in_order(items).sum())

    def gains_in_order(self, items: Ints) -> Floats:
        square = self._square(items)
        try:
            factor = np.linalg.cholesky(square + np.eye(len(items)))
        except np.linalg.LinAlgError:
            factor = np.zeros_like(square)
        if (np.square(factor.diagonal()) <= 1e3 * _EPSILON * square.diagonal()).any():
            raise ValueError(
                f"kernel has entries of {square.max():.3g} and is singular on {len(items)} of its "
                "items, so their log det(I + K) is lost in rounding; scale the kernel down"
            )
        # Not from the factor's diagonal, where adding 1 has rounded small variances away.
        variances = square.diagonal() - np.square(np.tril(factor, -1)).sum(axis=1)
        gains: Floats = np.log1p(np.maximum(variances, 0))
        return gains

    def losses(self, given: Ints, items: Ints, clock: Clock) -> Floats:
        """By Cramer's rule, an inverse's diagonal holds the ratios of the determinants."""
        square = self._square(np.concatenate([given, items]))
        inverse = np.linalg.inv(square + np.eye(len(square)))
        return -np.log(np.clip(inverse.diagonal()[len(given) :], _EPSILON, 1))

    def _square(self, items: Ints) -> Floats:
        square = np.empty((len(items), len(items)))
        for part, block in self.matrix.blocks(items):
            square[part] = block.entries[:, items]
        return square

    def seconds_to_score(self, n_items: int) -> float:
        # The value and the gains each gather the kernel's rows, and factor their square.
        return 2 * (
            n_items**3 / 3 / _FLOPS + n_items * (self.n_items + 8 * n_items) * _CELL_SECONDS
        )

    @property
    def estimates(self) -> Estimates:
        size, largest = self.n_items, self.matrix.largest
        # A float32 kernel is symmetric only up to its own rounding.
        step = 64 * float(np.finfo(self.matrix.dtype).eps) * (1 + largest)
        # The shift moves a value by at most that much an item, and a gain by its own part of that.
        shifted = Growing(0, self.shifts[0] * (4 + min(largest, 2 * size)))
        adding, state = Growing(40 * size, 2 * size), Growing(32 * size, 24 * size)
        return Estimates(200, adding, state, Growing(FLOAT64_ROUNDING + step, step), shifted)


def _first_indefinite(kernel: Any, size: int, shift: float, clock: Clock) -> int | None:
    """Factor kernel + shift * I in strips. Returns the size of the first corner that fails."""
    # All of it is SciPy's: its BLAS and NumPy's have a pool of threads each, and those compete.
    from scipy.linalg import blas, lapack

    strips: list[Floats] = []  # Of the upper factor. Column-major, so that BLAS works in place.
    for part in slices(size, _STRIP):
        height, rest = part.stop - part.start, size - part.start
        strip = np.array(to_host(kernel[part.start : size, part]), np.float64, order="C").T
        strip[np.diag_indices(height)] += shift
        for earlier in strips:
            above = earlier[:, -rest:]
            strip = blas.dgemm(-1, above[:, :height], above, 1, strip, trans_a=1, overwrite_c=1)
        corner, failed = lapack.dpotrf(strip[:, :height], clean=0, overwrite_a=1)
        if failed or not np.isfinite(corner.diagonal()).all():
            return part.start + (failed or height)
        if rest > height:
            strips.append(blas.dtrsm(1, corner, strip[:, height:], trans_a=1, overwrite_b=1))
        clock.check(part.stop / size)
    return None


class _CholeskyStates(States):
    """Each run holds its rows of the factor, and every item's variance that they leave."""

    round_size = 64

    def __init__(self, model: DeterminantModel, workspace: Workspace, n_runs: int) -> None:
        self.xp = workspace.xp
        self.kernel = workspace.place(model.matrix.entries)
        self.residuals = self.xp.tile(workspace.place(model.diagonal), (n_runs, 1))
        self.factor = self.xp.zeros((n_runs, 4, model.n_items))  # (runs, steps, items)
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
        known = xp.matmul(column[:, None], factor)[:, 0]
        variances = xp.maximum(self.residuals[where, picked], 0)
        row = (self.kernel[picked] - known) / xp.sqrt(1 + variances)[:, None]
        self.factor[where, xp.asarray(steps)] = row
        self.residuals[where] -= row * row
        self.sizes[runs] += 1

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        return self.gains(runs[:, None], items[None])

    def gains(self, runs: Ints, items: Ints) -> Floats:
        return to_host(self.gains_in_place(runs, items))

    def gains_in_place(self, runs: Ints, items: Ints) -> Any:
        xp = self.xp
        return xp.log1p(xp.maximum(self.residuals[xp.asarray(runs), xp.asarray(items)], 0))
