"""Compile everything into Numba's cache before it is needed.

Numba compiles on one thread, so the work is shared between processes. Each of them runs
`python -m gpubsm._solver.ahead SHARE SHARES`, and compiles every SHARES-th function.
"""

import os
import subprocess
import sys
import time

from gpubsm._backends.cpu.greedy.lane_kernels import lane_kernels_for
from gpubsm._backends.cpu.greedy.lazy import LAZY_GREEDY
from gpubsm._backends.cpu.greedy.lockstep import LOCKSTEP_GREEDY
from gpubsm._backends.cpu.kernels import Variant, kernels_for
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.cpu.scan import scan_kernel
from gpubsm._backends.cpu.tiles import tile_kernel
from gpubsm._matrices.metrics import compiled_metrics
from gpubsm._models.curves import COVER, RULES
from gpubsm._models.rules import Rule
from gpubsm._search.bound.node_loops import EXPLORE
from gpubsm._search.branch.marginal_loops import EXPLORE_MARGINAL
from gpubsm._search.cover.compiled import COVER_LOOPS
from gpubsm._search.improve.swap_loops import ANNEAL
from gpubsm._support.clock import Clock
from gpubsm._support.machine import thread_count

_REALS = ("float32", "float64")
_MOST_PROCESSES = 8  # Each takes a few hundred megabytes.
_POLL_SECONDS = 0.2  # Between two looks at the cache, which move the progress bar.


def everything() -> list[Compiled]:
    """Return all compiled functions that a solve may need, with the slowest to compile first."""
    functions = [*EXPLORE.values(), *ANNEAL.values(), *EXPLORE_MARGINAL.values()]

    functions += [*LAZY_GREEDY.values(), LOCKSTEP_GREEDY, *COVER_LOOPS]
    for rule in RULES.values():
        for variant in _variants(rule):
            functions += _kernels(variant)
    for real in _REALS:
        functions.append(scan_kernel(real))
        functions += [tile_kernel(metric, real) for metric in compiled_metrics()]
    return list(dict.fromkeys(functions))  # Some kernels serve several variants.


def _variants(rule: Rule) -> list[Variant]:
    """Return the layouts and dtypes in which the models run a rule."""
    if rule is COVER:
        # Its states are weights, which are always float64. A dense matrix is read as it was given.
        variants = [
            Variant(rule=rule.name, sparse=False, entry_dtype=entry, state_dtype="float64")
            for entry in ("uint8", *_REALS)
        ]
        pattern = Variant(rule=rule.name, sparse=True, entry_dtype="float64", state_dtype="float64")
        return [*variants, pattern]
    return [
        Variant(rule=rule.name, sparse=sparse, entry_dtype=real, state_dtype=real)
        for sparse in (False, True)
        for real in _REALS
    ]


def _kernels(variant: Variant) -> list[Compiled]:
    """Return the kernels of a variant that can be called."""
    kernels = kernels_for(variant)
    if RULES[variant.rule].update is None:  # It only serves bounds, so greedy never runs it.
        return [kernels.gains]
    lanes = lane_kernels_for(variant)
    functions = [kernels.gains, kernels.add, kernels.sweep]
    functions += [lanes.load, lanes.gains, lanes.add, lanes.raise_floors]
    return [function for function in functions if function is not None]


def compile_all(clock: Clock) -> int:
    """Compile what the cache lacks. Return how many functions are still missing afterwards."""
    functions = everything()
    if _count_cold(functions) == 0:
        return 0
    shares = min(thread_count(), _MOST_PROCESSES)
    processes = [_start_process(share, shares) for share in range(shares)]
    try:
        clock.begin("compiling")
        while any(process.poll() is None for process in processes):
            time.sleep(_POLL_SECONDS)
            n_done = len(functions) - _count_cold(functions)
            clock.check(n_done / len(functions))
    finally:
        for process in processes:
            process.kill()
            process.wait()
    return _count_cold(functions)


def _count_cold(functions: list[Compiled]) -> int:
    return sum(function.cold for function in functions)


def _start_process(share: int, shares: int) -> subprocess.Popen[bytes]:
    """Start a process that imports this very package, whatever lies in the working folder."""
    command = [sys.executable, "-P", "-m", __name__, str(share), str(shares)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    return subprocess.Popen(command, env=environment)


def _compile_share(share: int, shares: int) -> None:
    for function in everything()[share::shares]:
        if function.cold:
            function.load(Clock())


if __name__ == "__main__":
    _compile_share(share=int(sys.argv[1]), shares=int(sys.argv[2]))
