"""The log-determinant of a kernel that is computed from features.

Its allowances for rounding rest on one fact. Computed variances are the exact ones of a kernel
whose entries are each off by a part `error` of sqrt(K_ii K_jj): from computing them, and from the
sums of the factorization (Higham, Accuracy and Stability of Numerical Algorithms, section 10.1).
"""

import numpy as np

from gpubsm._matrices.kernel import Kernel
from gpubsm._models.cholesky import (
    FLOPS,
    GAIN_WORK,
    CholeskyModel,
    KernelRows,
    add_work,
    gains_by_cholesky,
    longest_sum,
    require_square,
    seconds_to_factor,
    state_bytes,
)
from gpubsm._models.model import Estimates, Growing
from gpubsm._models.states import FIRST_RUN, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import Labels
from gpubsm._support.tolerances import (
    CANCELLED_PIVOT,
    EPSILON,
    EXTRA_ROUNDINGS,
    FLOAT64_ROUNDING,
    GAIN_ERROR_FACTOR,
    TINY,
)
from gpubsm._support.types import Floats, Ints

_MOST_EIGENVALUES = 512  # More would hold up the start of a tree.
_QR_FACTORINGS = 10  # Where Cholesky's method has cancelled, QR takes about so many times as long.


class FeatureDeterminantModel(CholeskyModel):
    """log det(I + K_S), for a kernel K that is positive semidefinite by its formula."""

    matrix: Kernel

    def __init__(self, kernel: Kernel, labels: Labels) -> None:
        self.matrix = kernel
        self.labels = labels
        self.n_items = kernel.shape[0]
        self.home = kernel.home
        # By Hadamard's inequality, no determinant exceeds the product of its diagonal.
        self.ceiling = float(np.log1p(kernel.diagonal).sum()) * (1 + kernel.error)

    @property
    def most_items(self) -> float:
        error = self.estimates.error
        return (1 - error.base) / max(error.per_item, TINY)

    def square(self, items: Ints, clock: Clock | None = None) -> Floats:
        return self.matrix.square(items, clock)

    def rows_in(self, workspace: Workspace) -> KernelRows:
        kernel = workspace.keep(self.matrix, lambda: self.matrix.moved(workspace.moved))
        return KernelRows(
            diagonal=workspace.place(kernel.diagonal),
            fetch=lambda items: workspace.xp.asarray(kernel.rows(items)),
            most_items=self.most_items,
            has_threads=not kernel.on_device,
        )

    def value(self, items: Ints) -> float:
        kernel = self.matrix
        if not kernel.is_linear or len(items) <= kernel.width:
            return super().value(items)
        # det(I + V V') = det(I + V' V), which has only a row for each feature.
        columns = kernel.vectors(items).T
        require_square(len(columns))
        gains = gains_by_cholesky(columns @ columns.T, CANCELLED_PIVOT)
        if gains is None:
            gains = _gains_by_qr(columns)
        return float(gains.sum())

    def gains_in_order(self, items: Ints) -> Floats:
        require_square(len(items))
        if not self.matrix.is_linear:  # Its entries are at most 1, so no pivot cancels.
            return super().gains_in_order(items)
        gains = gains_by_cholesky(self.square(items), CANCELLED_PIVOT)
        if gains is None:
            gains = _gains_by_qr(self.matrix.vectors(items))
        return gains

    def variances_after(
        self, workspace: Workspace, added: Ints, items: Ints
    ) -> tuple[Floats, Floats]:
        """Return lower and upper limits on the items' variances, once `added` have been chosen.

        That of a chosen item is what a copy of it would have.
        """
        states = self.states(workspace, 1)
        for step in range(len(added)):
            workspace.clock.check()
            states.add(FIRST_RUN, added[step : step + 1])
        gains = states.sweep(FIRST_RUN, items)[0]
        variances = np.expm1(gains)
        # The exponential magnifies the logarithm's rounding by the gain.
        error = self.estimates.error.at(len(workspace.given) + len(added)) + 2 * EPSILON * gains
        return variances * np.maximum(1 - error, 0), variances * (1 + error)

    def factoring_error(self, square: Floats, most_items: int) -> float:
        size = len(square)
        largest = float(square.diagonal().max())
        entry_error = self.matrix.square_error(size)
        error = largest * (entry_error + (most_items + EXTRA_ROUNDINGS) * EPSILON)
        # No set's I + K_S has an eigenvalue below the least of the whole square's.
        least_eigenvalue = 1.0
        if size <= _MOST_EIGENVALUES:
            eigenvalue_error = size * largest * (entry_error + size * EPSILON)
            least_eigenvalue += max(0.0, np.linalg.eigvalsh(square)[0] - eigenvalue_error)
        # The errors among j items have a norm of at most j times `error`. That, over the least
        # eigenvalue, limits the error of the j-th gain.
        return most_items * (most_items + 1) / 2 * error / least_eigenvalue

    def seconds_to_score(self, n_items: int) -> float:
        factoring = seconds_to_factor(n_items)
        if self.matrix.largest * CANCELLED_PIVOT > 1:
            factoring *= _QR_FACTORINGS
        products = 2 * n_items**2 * self.matrix.row_length / FLOPS
        return 2 * (factoring + products)  # For the value, and for the gains.

    def _find_estimates(self) -> Estimates:
        kernel = self.matrix
        error = kernel.error + (longest_sum(self.n_items) + EXTRA_ROUNDINGS) * EPSILON
        gain_error = GAIN_ERROR_FACTOR * error
        return Estimates(
            row_work=GAIN_WORK,
            add_work=add_work(self.n_items, kernel.cell_work),
            state_bytes=state_bytes(self.n_items),
            error=Growing(base=FLOAT64_ROUNDING + gain_error, per_item=gain_error * kernel.largest),
        )


def _gains_by_qr(vectors: Floats) -> Floats:
    """Return what each vector adds to those before it, without the rounding of their products.

    The triangle of the QR factorization of [V I]' is the Cholesky factor of I + V V'.
    """
    triangle = np.linalg.qr(np.vstack([vectors.T, np.eye(len(vectors))]), mode="r")
    return 2 * np.log(np.maximum(np.abs(np.diagonal(triangle)), 1))
