"""Compare the kernels with NumPy, at first use and for `gpubsm doctor`."""

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.cuda.backend import CudaBackend
from gpubsm._backends.cuda.device import Device
from gpubsm._backends.cuda.launch import PIECE, WIDE
from gpubsm._backends.cuda.passes import sift
from gpubsm._backends.cuda.sources import (
    AnyVariant,
    PassVariant,
    SiftVariant,
    SimilarityVariant,
    Variant,
)
from gpubsm._backends.numpy.backend import NumpyBackend
from gpubsm._backends.protocol import Policy, Pool, Starts
from gpubsm._matrices.layouts import Dense, Matrix, Sparse
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.columns import ColumnModel
from gpubsm._models.curves import CAP, CHANCE, COVER, MAX, RULES
from gpubsm._models.knapsack import Knapsack
from gpubsm._models.rules import Rule
from gpubsm._models.states import Columns, Workspace
from gpubsm._paper.greedy import run_greedy
from gpubsm._solver.passcheck import check_pass
from gpubsm._support.clock import Clock
from gpubsm._support.machine import DEFAULT_MEMORY_LIMIT
from gpubsm._support.types import NO_ITEMS, Floats, Ints

Shape = tuple[int, int]

# The GPU sums in another order than NumPy. These allow for that, and catch a wrong formula.
_RELATIVE_TOLERANCES = {"float32": 1e-4, "float64": 1e-7}
_ABSOLUTE_TOLERANCE = 1e-5

_RUN_COUNTS = (1, 3, 9)  # One for each step kernel.

# The shapes of the first-use check. None ends where a warp, a block or a piece does.
_NARROW_ROWS = (19, 37)
_WIDE_ROWS = (5, WIDE + 9)
_SPLIT_ROWS = (3, PIECE + 9)
_SIFTED_ROWS = (3, 2100)  # Longer than a segment of `sift`.

# The random problem.
_N_FEATURES = 19  # More than the similarity kernel stages at once.
_FILLED_PART = 0.2  # The part of the entries that are not 0.
_LEAST_COST = 3
_N_COSTS = 5
_BUDGET = 17  # It buys a few items, and lets the costlier ones expire first.


class _Probe(ColumnModel):
    """A seeded random problem that uses exactly one variant's kernels."""

    def __init__(self, variant: Variant | SimilarityVariant, shape: Shape) -> None:
        random = np.random.default_rng(0)
        self.rule: Rule
        if isinstance(variant, SimilarityVariant):
            self.rule = MAX
            matrix = _random_similarities(variant, shape, random)
        else:
            self.rule = RULES[variant.rule]
            matrix = _random_matrix(variant, shape, random)

        n_targets = shape[1]
        weights = random.uniform(1, 2, n_targets)
        # The kernels see only `start`, so the model's own curve does not matter.
        super().__init__(MAX, matrix, weights, labels=(None, None))
        # States that fall start higher than those that rise, so that much is left to gain.
        highest_state = 0.9 if self.rule in (CAP, CHANCE, COVER) else 0.3
        state = random.uniform(0.1, highest_state, n_targets)
        columns = Columns(matrix=matrix, rule=self.rule, weights=self.weights, state=state)
        self._start = columns.cast(variant.real)

    def start(self, workspace: Workspace) -> Columns:
        return self._start


def first_use_check(device: Device) -> str | None:
    """Try narrow, wide and split rows, and the floors pass. Return the first difference found."""
    dense = Variant(rule=MAX.name, sparse=False, entry="float32", real="float32")
    difference = check(device, dense, _NARROW_ROWS, run_counts=(1,), quick=True)
    if difference:
        return difference

    larger_checks: list[tuple[AnyVariant, Shape]] = [
        (dense, _WIDE_ROWS),
        (dense, _SPLIT_ROWS),
        (SiftVariant("float32"), _SIFTED_ROWS),
    ]
    for variant, shape in larger_checks:
        try:
            difference = check(device, variant, shape, run_counts=(1,), quick=True)
        except MemoryError:
            # On a nearly full device the first check has to do. Later steps size themselves.
            continue
        if difference:
            return difference
    return None


def check(
    device: Device,
    variant: AnyVariant,
    shape: Shape,
    run_counts: tuple[int, ...] = _RUN_COUNTS,
    quick: bool = False,
) -> str | None:
    """Run a variant's kernels, and return the first difference from NumPy, or None.

    A quick check leaves out greedy without laziness.
    """
    if isinstance(variant, SiftVariant):
        return _check_sift(device, variant, shape)
    if isinstance(variant, PassVariant):
        return check_pass(device, variant, shape)

    probe = _Probe(variant, shape)
    arguments = probe, NO_ITEMS, Clock(), DEFAULT_MEMORY_LIMIT
    on_host = _outcomes(probe, NumpyBackend(*arguments), run_counts, quick)
    on_gpu = _outcomes(probe, CudaBackend(device, False, *arguments), run_counts, quick)
    tolerance = _RELATIVE_TOLERANCES[variant.real]
    for what, found in on_gpu.items():
        expected = on_host[what]
        if not np.allclose(found, expected, rtol=tolerance, atol=_ABSOLUTE_TOLERANCE):
            return f"{what} differ from NumPy's by {np.abs(found - expected).max():.3g}"
    return None


def _check_sift(device: Device, variant: SiftVariant, shape: Shape) -> str | None:
    n_rows, n_targets = shape
    random = np.random.default_rng(0)
    entries = random.random(shape).astype(variant.real)
    floors = random.random(n_targets).astype(variant.real)
    rows = random.permutation(n_rows)
    offsets, kept_targets, kept_entries = sift(
        device, device.upload(entries), device.upload(rows), device.upload(floors)
    )

    above = entries[rows] > floors
    _, targets_above = np.nonzero(above)
    same = (
        np.array_equal(np.diff(offsets), above.sum(axis=1))
        and np.array_equal(device.download(kept_targets), targets_above)
        and np.array_equal(device.download(kept_entries), entries[rows][above])
    )
    return None if same else "the entries above the floors differ from NumPy's"


def _outcomes(
    probe: _Probe, backend: Backend, run_counts: tuple[int, ...], quick: bool
) -> dict[str, Floats]:
    """Return what a backend computes for the probe in each of its ways, by description."""
    items = np.arange(probe.n_items)
    first_gains = backend.sweep(probe.states(backend, 1), items)
    outcomes = {"first gains": first_gains}
    if probe.rule.update is None:  # It only serves bounds.
        return outcomes

    pool = _pool_of(items, first_gains)
    lazy_settings = [True] if quick else [True, False]
    for n_runs in run_counts:
        start_sets = items[:n_runs, None]  # Each run starts from one item.
        starts = Starts.of(start_sets, np.full(len(start_sets), _BUDGET))
        runs = np.arange(len(starts))
        states, _ = backend.states_at(starts.items)
        outcomes[f"gains of {n_runs} states"] = states.sweep(runs, items)

        pair_runs = np.repeat(runs, 2)
        pair_items = np.resize(items[::-1], len(pair_runs))
        outcomes[f"paired gains of {n_runs} states"] = states.gains(pair_runs, pair_items)

        for lazy in lazy_settings:
            found = run_greedy(backend, pool, starts, Policy(augment=True, lazy=lazy))
            outcomes[f"values of {n_runs} runs with lazy={lazy}"] = found.values
    return outcomes


def _pool_of(items: Ints, first_gains: Floats) -> Pool:
    """Return a pool of all the items, with uneven costs."""
    integer_costs = _LEAST_COST + items % _N_COSTS
    budget = Knapsack(integer_costs.astype(np.float64), integer_costs)
    return Pool(items=items, knapsack=budget, gains=first_gains, reduced_costs=np.zeros(len(items)))


def _random_similarities(
    variant: SimilarityVariant, shape: Shape, random: np.random.Generator
) -> Matrix:
    n_items, n_targets = shape
    items = random.normal(size=(n_items, _N_FEATURES)).astype(variant.real)
    targets = random.normal(size=(n_targets, _N_FEATURES)).astype(variant.real)
    return Similarities(items, targets, variant.metric, None)


def _random_matrix(variant: Variant, shape: Shape, random: np.random.Generator) -> Matrix:
    """Return a matrix in the variant's layout and dtype, with entries from 0 to 1."""
    is_cover = variant.rule == COVER.name
    entries = random.random(shape)
    entries[random.random(shape) >= _FILLED_PART] = 0
    if is_cover:
        entries = np.ceil(entries)
    # The kernels for int32 are those that read a float32 matrix by its bits.
    entries = entries.astype("float32" if variant.entry == "int32" else variant.entry)
    if not variant.sparse:
        return Dense(entries, 1.0)

    n_items, n_targets = shape
    rows, targets = np.nonzero(entries)
    offsets = np.searchsorted(rows, np.arange(n_items + 1))
    stored = None if is_cover else entries[rows, targets]
    return Sparse(offsets, targets.astype(np.int32), stored, n_targets, 1.0)
