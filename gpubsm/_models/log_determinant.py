"""The log-determinant of a stored kernel, and the check that it is semidefinite."""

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
from gpubsm._models.cholesky import (
    CELL_SECONDS,
    GAIN_WORK,
    CholeskyModel,
    KernelRows,
    add_work,
    seconds_to_factor,
    state_bytes,
)
from gpubsm._models.model import Estimates, Growing, Model
from gpubsm._models.states import Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import axis_labels, check_entries, to_host
from gpubsm._support.machine import TooLargeError, require_memory, slices
from gpubsm._support.tolerances import (
    ASYMMETRY_EPSILONS,
    EPSILON,
    FLOAT64_ROUNDING,
    MOST_SHIFT,
    SHIFT_EFFECT,
    SHIFT_MARGIN,
    TINY,
)
from gpubsm._support.types import Floats, Ints

_STRIP = 512  # How many rows the check factors at once.
_CHECKED_AT_ONCE = 1024  # Further items are checked in a solve, where its clock can stop that.
_CHECK_SHARE = 0.5  # The part of a solve's time that the check may take.


class DeterminantModel(CholeskyModel):
    """log det(I + K_S), for a kernel K that it checks to be positive semidefinite."""

    matrix: Dense

    def __init__(self, kernel: Any) -> None:
        self.labels = axis_labels(kernel)[0]
        self.matrix = _symmetric_matrix(kernel)
        self.n_items = self.matrix.shape[0]
        self.home = self.matrix.home
        self.diagonal = to_host(self.matrix.entries.diagonal()).astype(np.float64)
        self.shifts = _shifts_to_try(self.matrix)  # Ascending. The first is the one in force.
        self._verify(min(self.n_items, _CHECKED_AT_ONCE), Clock())

    def _verify(self, size: int, clock: Clock) -> None:
        """Drop the shifts that leave the kernel indefinite on its first `size` items."""
        shifts = self.shifts
        while True:
            failed_at = _first_indefinite(self.matrix.entries, size, shifts[0], clock)
            if failed_at is None:
                break
            shifts = shifts[1:]
            if not shifts:
                raise ValueError(
                    f"kernel is not positive semidefinite (on its first {failed_at} items), "
                    "so the objective is not monotone; pass a kernel such as x @ x.T or an RBF, or "
                    "add a multiple of the identity"
                )

        self.shifts = shifts
        self.verified = size == self.n_items
        # By Hadamard's inequality, no determinant exceeds the product of its diagonal.
        self.ceiling = float(np.log1p(np.maximum(self.diagonal + shifts[0], 0)).sum())
        self._forget_findings()
        if shifts[0] > MOST_SHIFT:
            self.doubt = "a kernel whose rounding is as large as the identity; scale it down"
        elif not self.verified:
            self.doubt = "a kernel that there was no time or memory to check"
        else:
            self.doubt = None

    def prepared(self, clock: Clock, memory_limit: int) -> Model:
        if not self.verified:
            clock.begin("checking the kernel")
            triangle_bytes = 4.0 * self.n_items * (self.n_items + _STRIP)
            with clock.share(_CHECK_SHARE), contextlib.suppress(TooLargeError):
                require_memory(triangle_bytes, "the factor", "")
                self._verify(self.n_items, clock)
        return self

    def square(self, items: Ints, clock: Clock | None = None) -> Floats:
        square = np.empty((len(items), len(items)))
        for part, block in self.matrix.blocks(items):
            if clock:
                clock.check()
            square[part] = block.entries[:, items]
        return square

    def rows_in(self, workspace: Workspace) -> KernelRows:
        xp = workspace.xp
        entries = workspace.place(self.matrix.entries)
        return KernelRows(
            diagonal=workspace.place(self.diagonal), fetch=lambda items: entries[xp.asarray(items)]
        )

    def factoring_error(self, square: Floats, most_items: int) -> float:
        # Each of a set's variances is rounded once for each item, at the size of the diagonal.
        return most_items**2 * float(square.diagonal().max()) * EPSILON

    def seconds_to_score(self, n_items: int) -> float:
        gathering = n_items * self.n_items * CELL_SECONDS
        return 2 * (seconds_to_factor(n_items) + gathering)  # For the value, and for the gains.

    def _find_estimates(self) -> Estimates:
        size = self.n_items
        largest = self.matrix.largest
        step_error = ASYMMETRY_EPSILONS * float(np.finfo(self.matrix.dtype).eps) * (1 + largest)
        # The shift moves a value by at most that much an item, and a gain by its own part of that.
        shift_error = self.shifts[0] * (SHIFT_EFFECT + min(largest, 2 * size))
        return Estimates(
            row_work=GAIN_WORK,
            add_work=add_work(size),
            state_bytes=state_bytes(size),
            error=Growing(base=FLOAT64_ROUNDING + step_error, per_item=step_error),
            absolute_error=Growing(per_item=shift_error),
        )


def _symmetric_matrix(kernel: Any) -> Dense:
    """Check the caller's kernel for all but definiteness, and return it as a dense matrix."""
    if is_sparse(kernel):
        require_memory(8.0 * kernel.shape[0] ** 2, "a dense kernel", "use fewer items")
        kernel = kernel.toarray()
    array = two_dimensional(kernel, "kernel")
    array = contiguous(array, real_dtype(array.dtype), "kernel")
    largest = max(0.0, check_entries(array, "kernel", signed=True))
    matrix = Dense(array, largest)
    check_symmetric(matrix, "kernel")
    return matrix


def _shifts_to_try(kernel: Dense) -> list[float]:
    """Return 0 and the shifts that rounding could call for, in ascending order."""
    n_items = kernel.shape[0]
    epsilon = float(np.finfo(kernel.dtype).eps)
    # How far an eigenvalue can move, as a part of the largest entry.
    by_the_check_itself = n_items * EPSILON
    by_random_rounding = n_items**0.5 * epsilon
    by_worst_rounding = n_items * epsilon

    shifts = {0.0}
    for part in by_the_check_itself, by_random_rounding, by_worst_rounding:
        shifts.add(SHIFT_MARGIN * kernel.largest * part + TINY)
    return sorted(shifts)


def _first_indefinite(kernel: Any, size: int, shift: float, clock: Clock) -> int | None:
    """Return the size of the first corner of kernel + shift * I that is not positive definite.

    This is a blocked Cholesky factorization of the first `size` items, which returns None if it
    succeeds. It goes strip by strip, so that the clock can stop it.
    """
    # All of it is SciPy's: its BLAS and NumPy's have a pool of threads each, and those compete.
    from scipy.linalg import blas, lapack

    # The strips of the upper factor are column-major, so that BLAS works in place.
    strips: list[Floats] = []
    for part in slices(size, _STRIP):
        height = part.stop - part.start
        width = size - part.start
        columns = to_host(kernel[part.start : size, part])
        strip = np.array(columns, np.float64, order="C").T
        strip[np.diag_indices(height)] += shift
        for earlier in strips:
            above = earlier[:, -width:]
            strip = blas.dgemm(-1, above[:, :height], above, 1, strip, trans_a=1, overwrite_c=1)

        corner, failed_at = lapack.dpotrf(strip[:, :height], clean=0, overwrite_a=1)
        if failed_at:
            return part.start + failed_at
        if not np.isfinite(corner.diagonal()).all():
            return part.stop
        if width > height:
            strips.append(blas.dtrsm(1, corner, strip[:, height:], trans_a=1, overwrite_b=1))
        clock.check(part.stop / size)
    return None
