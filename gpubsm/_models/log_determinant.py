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
from gpubsm._models.model import Estimates, Growing, MatrixModel, Model
from gpubsm._models.states import States, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import axis_labels, check_entries, to_host
from gpubsm._support.machine import TooLargeError, require_memory, slices
from gpubsm._support.tolerances import (
    ASYMMETRY_EPSILONS,
    EPSILON,
    FLOAT64_ROUNDING,
    LOST_PIVOT,
    MOST_SHIFT,
    SHIFT_EFFECT,
    SHIFT_MARGIN,
    TINY,
)
from gpubsm._support.types import Floats, Ints

_STRIP = 512  # How many rows the check factors at once.
_CHECKED_AT_ONCE = 1024  # Further items are checked in a solve, where its clock can stop that.
_CHECK_SHARE = 0.5  # The part of a solve's time that the check may take.
_FIRST_DEPTH = 4  # The rows of the factor that a run starts with. They double when they run out.

# A slow machine's speed, for the time of scoring.
_FLOPS = 2e10
_CELL_SECONDS = 2e-9
_PASSES_OVER_SQUARE = 8

_GAIN_WORK = 200  # A look-up and a logarithm.
_ADD_WORK = Growing(base=40, per_item=2)  # For each column of the factor.
_STATE_BYTES = Growing(base=32, per_item=24)  # For each column of the factor.


class DeterminantModel(MatrixModel):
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
            factor = np.zeros_like(square)  # It fails the test below.
        pivots = np.square(factor.diagonal())
        if (pivots <= LOST_PIVOT * square.diagonal()).any():
            raise ValueError(
                f"kernel has entries of {square.max():.3g} and is singular on {len(items)} of its "
                "items, so their log det(I + K) is lost in rounding; scale the kernel down"
            )
        # Not from the pivots, where adding 1 has rounded small variances away.
        explained = np.square(np.tril(factor, -1)).sum(axis=1)
        variances = square.diagonal() - explained
        return np.log1p(np.maximum(variances, 0))

    def losses(self, given: Ints, items: Ints, clock: Clock) -> Floats:
        # By Cramer's rule, an inverse's diagonal holds the ratios of the determinants.
        square = self._square(np.concatenate([given, items]))
        inverse = np.linalg.inv(square + np.eye(len(square)))
        ratios = inverse.diagonal()[len(given) :]
        return -np.log(np.clip(ratios, EPSILON, 1))

    def _square(self, items: Ints) -> Floats:
        """Return the kernel among these items, on the host."""
        square = np.empty((len(items), len(items)))
        for part, block in self.matrix.blocks(items):
            square[part] = block.entries[:, items]
        return square

    def seconds_to_score(self, n_items: int) -> float:
        factoring = n_items**3 / 3 / _FLOPS
        gathering = n_items * (self.n_items + _PASSES_OVER_SQUARE * n_items) * _CELL_SECONDS
        return 2 * (factoring + gathering)  # Once for the value and once for the gains.

    def _find_estimates(self) -> Estimates:
        size = self.n_items
        largest = self.matrix.largest
        step_error = ASYMMETRY_EPSILONS * float(np.finfo(self.matrix.dtype).eps) * (1 + largest)
        # The shift moves a value by at most that much an item, and a gain by its own part of that.
        shift_error = self.shifts[0] * (SHIFT_EFFECT + min(largest, 2 * size))
        return Estimates(
            row_work=_GAIN_WORK,
            add_work=Growing(base=_ADD_WORK.base * size, per_item=_ADD_WORK.per_item * size),
            state_bytes=Growing(
                base=_STATE_BYTES.base * size, per_item=_STATE_BYTES.per_item * size
            ),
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


class _CholeskyStates(States):
    """Each run holds its rows of the Cholesky factor, and every item's variance that they leave.

    The method is that of Chen, Zhang and Zhou, "Fast Greedy MAP Inference for Determinantal Point
    Process to Improve Recommendation Diversity" (2018).
    """

    round_size = 64

    def __init__(self, model: DeterminantModel, workspace: Workspace, n_runs: int) -> None:
        self.xp = workspace.xp
        self.kernel = workspace.place(model.matrix.entries)
        self.variances = self.xp.tile(workspace.place(model.diagonal), (n_runs, 1))
        self.factor = self.xp.zeros((n_runs, _FIRST_DEPTH, model.n_items))  # (runs, steps, items)
        self.sizes = np.zeros(n_runs, np.int64)

    def add(self, runs: Ints, items: Ints) -> None:
        xp = self.xp
        steps = self.sizes[runs]
        depth = int(steps.max(initial=0))
        if depth == self.factor.shape[1]:
            self.factor = xp.concatenate([self.factor, xp.zeros_like(self.factor)], axis=1)

        moving = xp.asarray(runs)
        picked = xp.asarray(items)
        every_run = len(runs) == len(self.sizes)  # Then a view serves in place of a copy.
        factor = self.factor[:, :depth] if every_run else self.factor[moving, :depth]
        column = self.factor[moving, :depth, picked]
        explained = xp.matmul(column[:, None], factor)[:, 0]
        pivots = 1 + xp.maximum(self.variances[moving, picked], 0)
        row = (self.kernel[picked] - explained) / xp.sqrt(pivots)[:, None]

        self.factor[moving, xp.asarray(steps)] = row
        self.variances[moving] -= row * row
        self.sizes[runs] += 1

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        return self.gains(runs[:, None], items[None])

    def gains(self, runs: Ints, items: Ints) -> Floats:
        return to_host(self.gains_in_place(runs, items))

    def gains_in_place(self, runs: Ints, items: Ints) -> Any:
        xp = self.xp
        variances = self.variances[xp.asarray(runs), xp.asarray(items)]
        return xp.log1p(xp.maximum(variances, 0))
