"""What all log-determinants share: values and gains by Cholesky factorization."""

from __future__ import annotations

import contextlib
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpubsm._models.model import Estimates, Growing, MatrixModel, Model
from gpubsm._models.states import States, Workspace
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import to_host
from gpubsm._support.machine import require_memory, slices
from gpubsm._support.threads import one_blas_thread
from gpubsm._support.tolerances import EPSILON, LOST_PIVOT
from gpubsm._support.types import Floats, Ints

_FIRST_DEPTH = 4  # The rows of the factor that a run starts with. They double when they run out.
_FETCHED_ROWS = 16  # Computing so many rows of a kernel together takes little longer than one.
# Sums over the rows of the factor go by groups, so that their rounding hardly grows with the set.
_GROUP = 256
_SQUARE_COPIES = 4  # Scoring a set holds so many arrays of the size of its kernel.

# A slow machine's speed, for the time of scoring.
FLOPS = 2e10
CELL_SECONDS = 2e-9
_PASSES_OVER_SQUARE = 8

GAIN_WORK = 200  # A look-up and a logarithm.
_ADD_WORK = Growing(base=40, per_item=2)  # For each column of the factor.
_STATE_BYTES = Growing(base=32, per_item=24)  # For each column of the factor.


class KernelRows(NamedTuple):
    """A kernel as the states read it, where they compute."""

    diagonal: Any
    fetch: Callable[[Ints], Any]  # It returns these items' rows.
    most_items: float = math.inf  # In a larger set, rounding could hide a whole gain.
    has_threads: bool = False  # Whether `fetch` may start threads of its own.


class CholeskyModel(MatrixModel):
    """log det(I + K_S). A subclass says where the positive semidefinite kernel K comes from."""

    @abstractmethod
    def square(self, items: Ints, clock: Clock | None = None) -> Floats:
        """Return the kernel among these items, on the host. The clock may stop that."""

    @abstractmethod
    def rows_in(self, workspace: Workspace) -> KernelRows:
        """Return the kernel for the states of this workspace."""

    @abstractmethod
    def factoring_error(self, square: Floats, most_items: int) -> float:
        """Return how far rounding can move the sum of so many gains among a square's items."""

    @property
    def most_items(self) -> float:
        """The size of the largest set whose gains can be told from their rounding."""
        return math.inf

    def states(self, workspace: Workspace, n_runs: int) -> States:
        states = _CholeskyStates(self.rows_in(workspace), workspace.xp, n_runs)
        states.add_to_all(workspace.given, n_runs)
        return states

    def value(self, items: Ints) -> float:
        return float(self.gains_in_order(items).sum())

    def gains_in_order(self, items: Ints) -> Floats:
        square = self.square(items)
        gains = gains_by_cholesky(square, least_pivot=LOST_PIVOT)
        if gains is None:
            raise ValueError(
                f"kernel has entries of {square.max():.3g} and is singular on {len(items)} of its "
                "items, so their log det(I + K) is lost in rounding; scale the kernel down"
            )
        return gains

    def losses(self, given: Ints, items: Ints, clock: Clock) -> Floats:
        # By Cramer's rule, an inverse's diagonal holds the ratios of the determinants.
        square = self.square(np.concatenate([given, items]))
        inverse = np.linalg.inv(square + np.eye(len(square)))
        ratios = inverse.diagonal()[len(given) :]
        return -np.log(np.clip(ratios, EPSILON, 1))


class Narrowed(Model):
    """The same determinant, for a search that asks about only some of the items.

    Adding an item to a state takes time for every column of the factor, and these have only theirs.
    """

    def __init__(self, source: CholeskyModel, items: Ints, clock: Clock) -> None:
        """`items` are sorted, and the included ones are among them."""
        self.source = source
        self.items = items
        self.n_items = source.n_items
        self.ceiling = source.ceiling
        self.square = source.square(items, clock)

    @property
    def estimates(self) -> Estimates:
        size = len(self.items)
        return replace(
            self.source.estimates, add_work=add_work(size), state_bytes=state_bytes(size)
        )

    def states(self, workspace: Workspace, n_runs: int) -> States:
        square = self.square
        kernel = KernelRows(
            diagonal=square.diagonal(),
            fetch=lambda places: square[places],
            most_items=self.source.most_items,
        )
        states = _Renumbered(_CholeskyStates(kernel, np, n_runs), self.items)
        states.add_to_all(workspace.given, n_runs)
        return states

    def value(self, items: Ints) -> float:
        return self.source.value(items)


def add_work(n_columns: int, entry_work: float = 0.0) -> Growing:
    """Return the work of adding an item to a state, if a kernel's entry takes so much more."""
    base = _ADD_WORK.base + entry_work
    return Growing(base=base * n_columns, per_item=_ADD_WORK.per_item * n_columns)


def state_bytes(n_columns: int) -> Growing:
    return Growing(base=_STATE_BYTES.base * n_columns, per_item=_STATE_BYTES.per_item * n_columns)


def seconds_to_factor(size: int) -> float:
    """Estimate how long `gains_by_cholesky` takes for so many items, erring high."""
    return size**3 / 3 / FLOPS + _PASSES_OVER_SQUARE * size**2 * CELL_SECONDS


def longest_sum(n_items: int) -> float:
    """Return the most additions in a row that a state makes for one entry of its factor."""
    return min(n_items, _GROUP + n_items / _GROUP)


def require_square(size: int) -> None:
    """Refuse a kernel among so many items, if there is no memory to factor it."""
    require_memory(
        _SQUARE_COPIES * 8.0 * size**2,
        f"the log-determinant of {size:,} items",
        "use fewer, or give cheapest a value, so that it need not value them all",
    )


def gains_by_cholesky(square: Floats, least_pivot: float) -> Floats | None:
    """Return what each of a kernel's items adds to those before it.

    Return None if a pivot has cancelled to the part `least_pivot` of its diagonal entry.
    """
    try:
        factor = np.linalg.cholesky(square + np.eye(len(square)))
    except np.linalg.LinAlgError:
        return None
    pivots = np.square(factor.diagonal())
    if (pivots <= least_pivot * square.diagonal()).any():
        return None
    # Not from the pivots, where adding 1 has rounded small variances away.
    explained = np.square(np.tril(factor, -1)).sum(axis=1)
    variances = square.diagonal() - explained
    return np.log1p(np.maximum(variances, 0))


class _CholeskyStates(States):
    """Each run holds its rows of the Cholesky factor, and every item's variance that they leave.

    The method is that of Chen, Zhang and Zhou, "Fast Greedy MAP Inference for Determinantal Point
    Process to Improve Recommendation Diversity" (2018). An item that a run holds goes on to have
    the gain that a copy of it would have.
    """

    round_size = 64

    def __init__(self, kernel: KernelRows, xp: Any, n_runs: int) -> None:
        self.xp = xp
        self.kernel = kernel
        n_items = len(kernel.diagonal)
        self.factor = xp.zeros((n_runs, _FIRST_DEPTH, n_items))  # (runs, steps, items)
        self.sizes = np.zeros(n_runs, np.int64)
        # A variance is what the full groups of rows have left, less what the later rows explain.
        self.left_by_groups = xp.tile(kernel.diagonal, (n_runs, 1))
        self.explained_since = xp.zeros((n_runs, n_items))
        # Additions wait until a gain is asked for, so that their rows can be fetched together.
        self.waiting: list[tuple[Ints, Ints]] = []

    def add(self, runs: Ints, items: Ints) -> None:
        self.waiting.append((runs.copy(), items.copy()))
        if len(self.waiting) * len(self.sizes) >= _FETCHED_ROWS:
            self._catch_up()

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        return self.gains(runs[:, None], items[None])

    def gains(self, runs: Ints, items: Ints) -> Floats:
        return to_host(self.gains_in_place(runs, items))

    def gains_in_place(self, runs: Ints, items: Ints) -> Any:
        self._catch_up()
        xp = self.xp
        return xp.log1p(self._variances(xp.asarray(runs), xp.asarray(items)))

    def _variances(self, runs: Any, items: Any) -> Any:
        variances = self.left_by_groups[runs, items] - self.explained_since[runs, items]
        return self.xp.maximum(variances, 0)

    def _catch_up(self) -> None:
        """Make the additions that are waiting."""
        if not self.waiting:
            return
        rows = self.kernel.fetch(np.concatenate([items for _, items in self.waiting]))
        start = 0
        # BLAS's threads spin for a while after a product, and would hold up those of a fetch.
        with one_blas_thread if self.kernel.has_threads else contextlib.nullcontext():
            for runs, items in self.waiting:
                self._extend(runs, items, rows[start : start + len(runs)])
                start += len(runs)
        self.waiting = []

    def _extend(self, runs: Ints, items: Ints, kernel_rows: Any) -> None:
        """Give each of these runs the next row of its factor."""
        xp = self.xp
        steps = self.sizes[runs]
        depth = int(steps.max(initial=0))
        self._make_room(depth + 1)

        moving = xp.asarray(runs)
        picked = xp.asarray(items)
        every_run = len(runs) == len(self.sizes)  # Then a view serves in place of a copy.
        owners = slice(None) if every_run else moving
        rows = kernel_rows
        for group in slices(depth, _GROUP):
            column = self.factor[moving, group, picked]
            rows = rows - xp.matmul(column[:, None], self.factor[owners, group])[:, 0]
        pivots = 1 + self._variances(moving, picked)
        rows = rows / xp.sqrt(pivots)[:, None]

        self.factor[moving, xp.asarray(steps)] = rows
        self.explained_since[owners] += rows * rows
        self.sizes[runs] += 1
        if depth + 1 >= _GROUP:
            self._close_groups(runs[self.sizes[runs] % _GROUP == 0])

    def _close_groups(self, runs: Ints) -> None:
        if len(runs):
            closing = self.xp.asarray(runs)
            self.left_by_groups[closing] -= self.explained_since[closing]
            self.explained_since[closing] = 0

    def _make_room(self, size: int) -> None:
        """Let the factor hold a set of this size, or refuse that."""
        if size > self.kernel.most_items:
            raise ValueError(
                f"the kernel has entries of {float(self.kernel.diagonal.max()):.3g}, so the gains "
                f"beside {size} of its items are lost in rounding; scale the features down, or use "
                'metric="cosine"'
            )
        n_runs, depth, n_items = self.factor.shape
        if size <= depth:
            return
        if self.xp is np:
            purpose = f"choosing over {depth:,} of {n_items:,} items by their log-determinant"
            require_memory(2 * self.factor.nbytes, purpose, "choose fewer, or from fewer")
        deeper = self.xp.zeros((n_runs, 2 * depth, n_items))
        deeper[:, :depth] = self.factor
        self.factor = deeper


class _Renumbered(States):
    """States that know each of some sorted items by its place among them."""

    def __init__(self, inner: States, items: Ints) -> None:
        self.inner = inner
        self.items = items
        self.round_size = inner.round_size

    def add(self, runs: Ints, items: Ints) -> None:
        self.inner.add(runs, np.searchsorted(self.items, items))

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        return self.inner.sweep(runs, np.searchsorted(self.items, items))

    def gains(self, runs: Ints, items: Ints) -> Floats:
        return self.inner.gains(runs, np.searchsorted(self.items, items))
