"""Measure the host's part of a call that uses a GPU, and count the GPU's part, without any GPU.

The call is planned as if a GPU ran its passes over E(n). The CPU runs them in its place, on the
rows' leading principal components so that they end in time, and their seconds are left out.
docs/cuda.md works out its estimate from these figures.
"""

import threading
import time
from unittest import mock

import numpy as np

import gpubsm
from bench.workloads import embeddings
from gpubsm._matrices.measures import Measure
from gpubsm._matrices.similarities import FEATURES_PER_WORK, Similarities

N_COMPONENTS = 48  # E(n) has no more, apart from noise.
SAMPLED_ROWS = 20_000
MEMORY_LIMIT = 12 << 30  # What a T4 has free beside the features.


class Passes:
    """What the passes have taken."""

    def __init__(self):
        self.seconds = 0.0
        self.n_cells = 0
        self.n_entries = 0
        self._lock = threading.Lock()

    def timing(self, run_pass):
        def timed(matrix, task, patches, *others, **options):
            started = time.perf_counter()
            found = run_pass(matrix, task, patches, *others, **options)
            self.seconds += time.perf_counter() - started
            self.n_cells += sum(patch.n_cells for patch in patches)
            return found

        return timed

    def counting(self, above):
        def counted(*arguments):
            pieces = above(*arguments)
            with self._lock:
                self.n_entries += sum(len(piece.entries) for piece in pieces)
            return pieces

        return counted


def leading_components(x):
    _, _, axes = np.linalg.svd(x[:SAMPLED_ROWS], full_matrices=False)
    return x @ axes[:N_COMPONENTS].T


def solve_as_with_gpu(x, n_features, budget):
    """Return the result of the default call, its seconds, and its `Passes`."""
    passes = Passes()
    as_on_gpu = {
        "n_gpus": 1,
        "_product_work": lambda _: n_features / FEATURES_PER_WORK,
        "map": passes.timing(Similarities.map),
    }
    with (
        mock.patch.multiple(Similarities, **as_on_gpu),
        mock.patch.object(Measure, "above", passes.counting(Measure.above)),
    ):
        f = gpubsm.FacilityLocation.from_features(x)
        started = time.perf_counter()
        result = gpubsm.solve(f, budget, backend="cpu", memory_limit=MEMORY_LIMIT)
        return result, time.perf_counter() - started, passes


def measure(n_rows, n_chosen):
    """Return the figures of the default call on E(n_rows). Cells are in units of n_rows²."""
    x = embeddings(n_rows)
    started = time.perf_counter()
    gpubsm.FacilityLocation.from_features(x)
    checking_seconds = time.perf_counter() - started
    n_features = x.shape[1]
    x = leading_components(x)

    result, seconds, passes = solve_as_with_gpu(x, n_features, n_chosen)
    return {
        "items": len(result.selected),
        "host_seconds": checking_seconds + seconds - passes.seconds,
        "certified_ratio": result.certified_ratio,
        "entries": passes.n_entries,
        "cells": passes.n_cells / n_rows**2,
    }
