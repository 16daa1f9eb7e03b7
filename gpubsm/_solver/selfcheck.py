"""Compare the kernels with NumPy, at first use and for `gpubsm doctor`."""

import contextlib
from typing import Any

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.cuda.backend import CudaBackend
from gpubsm._backends.cuda.device import Device
from gpubsm._backends.cuda.launch import PIECE, WIDE
from gpubsm._backends.cuda.passes import sift
from gpubsm._backends.cuda.sources import AnyVariant, SiftVariant, SimilarityVariant, Variant
from gpubsm._backends.numpy.backend import NumpyBackend
from gpubsm._backends.protocol import Policy, Pool, Starts
from gpubsm._matrices.layouts import Dense, Matrix, Sparse
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.columns import ColumnModel
from gpubsm._models.curves import CAP, CHANCE, COVER, MAX, RULES
from gpubsm._models.states import Columns, Workspace
from gpubsm._paper.greedy import run_greedy
from gpubsm._support.clock import Clock
from gpubsm._support.machine import DEFAULT_MEMORY_LIMIT
from gpubsm._support.types import NO_ITEMS

_RUN_COUNTS = (1, 3, 9)  # One for each step kernel.


class _Probe(ColumnModel):
    """A seeded random problem that uses exactly one variant's kernels."""

    def __init__(self, variant: Variant | SimilarityVariant, shape: tuple[int, int]) -> None:
        random = np.random.default_rng(0)
        matrix: Matrix
        if isinstance(variant, SimilarityVariant):
            items, targets = (random.normal(size=(n, 19)).astype(variant.real) for n in shape)
            matrix, self.rule = Similarities(items, targets, variant.metric, None), RULES["Max"]
        else:
            self.rule = RULES[variant.rule]
            entries = random.random(shape) * (random.random(shape) < 0.2)
            entries = (np.ceil(entries) if self.rule is COVER else entries).astype(variant.entry)
            entries = entries.astype(np.float32) if variant.entry == "int32" else entries
            matrix = Dense(entries, 1.0)
            if variant.sparse:
                rows, columns = np.nonzero(entries)
                offsets = np.searchsorted(rows, np.arange(shape[0] + 1))
                stored = None if self.rule is COVER else entries[rows, columns]
                matrix = Sparse(offsets, columns.astype(np.int32), stored, shape[1], 1.0)
        # The kernels see only `start`, so the model's own curve does not matter.
        super().__init__(MAX, matrix, random.uniform(1, 2, shape[1]), (None, None))
        state = random.uniform(0.1, 0.9 if self.rule in (CAP, CHANCE, COVER) else 0.3, shape[1])
        self.first = Columns(matrix, self.rule, self.weights, state).cast(variant.real)

    def start(self, workspace: Workspace) -> Columns:
        return self.first


def first_use_check(device: Device) -> str | None:
    """Narrow, wide and split rows, and the floors pass."""
    dense = Variant("Max", False, "float32", "float32")
    checks: list[tuple[AnyVariant, tuple[int, int]]] = [
        (dense, (19, 37)),
        (dense, (5, WIDE + 9)),
        (dense, (3, PIECE + 9)),
        (SiftVariant("float32"), (3, 2100)),
    ]
    for index, (variant, shape) in enumerate(checks):
        # On a nearly full device the first one has to do, since later steps size themselves.
        with contextlib.suppress(*[MemoryError] * bool(index)):
            if difference := check(device, variant, shape, (1,), quick=True):
                return difference
    return None


def check(
    device: Device,
    variant: AnyVariant,
    shape: tuple[int, int],
    run_counts: tuple[int, ...] = _RUN_COUNTS,
    quick: bool = False,
) -> str | None:
    """Run all of a variant's kernels. Returns the first difference from NumPy."""
    if isinstance(variant, SiftVariant):
        return _check_sift(device, variant, shape)
    arguments = _Probe(variant, shape), NO_ITEMS, Clock(), DEFAULT_MEMORY_LIMIT
    expected = _outcomes(NumpyBackend(*arguments), run_counts, quick)
    for what, found in _outcomes(CudaBackend(device, False, *arguments), run_counts, quick).items():
        if not np.allclose(
            found, expected[what], rtol=1e-4 if variant.real == "float32" else 1e-7, atol=1e-5
        ):
            return f"{what} differ from NumPy's by {np.abs(found - expected[what]).max():.3g}"
    return None


def _check_sift(device: Device, variant: SiftVariant, shape: tuple[int, int]) -> str | None:
    random = np.random.default_rng(0)
    entries, floors = (
        random.random(shape).astype(variant.real),
        random.random(shape[1]).astype(variant.real),
    )
    rows = random.permutation(shape[0])
    offsets, *kept = sift(device, *map(device.upload, (entries, rows, floors)))
    above = entries[rows] > floors
    expected = above.sum(axis=1), np.nonzero(above)[1], entries[rows][above]
    same = all(map(np.array_equal, expected, [np.diff(offsets), *map(device.download, kept)]))
    return None if same else "the entries above the floors differ from NumPy's"


def _outcomes(backend: Backend, run_counts: tuple[int, ...], quick: bool) -> dict[str, Any]:
    probe = backend.model
    assert isinstance(probe, _Probe)
    items = np.arange(probe.n_items)
    first_gains = backend.sweep(probe.states(backend, 1), items)
    outcomes = {"first gains": first_gains}
    if probe.rule.update is None:
        return outcomes
    integer_costs = 3 + items % 5
    pool = Pool(
        items, integer_costs.astype(np.float64), integer_costs, first_gains, np.zeros(len(items))
    )
    for n_runs in run_counts:
        starts = Starts.of(items[:n_runs, None] % len(items), np.full(min(n_runs, len(items)), 17))
        states = backend.states_at(starts.items)[0]
        outcomes[f"gains of {n_runs} states"] = states.sweep(np.arange(len(starts)), items)
        pairs = np.repeat(np.arange(len(starts)), 2), np.resize(items[::-1], 2 * len(starts))
        outcomes[f"paired gains of {n_runs} states"] = states.gains(*pairs)
        for lazy in [True, False][: 2 - quick]:
            runs = run_greedy(backend, pool, starts, Policy(augment=True, lazy=lazy))
            outcomes[f"values of {n_runs} runs with lazy={lazy}"] = runs.values
    return outcomes
