"""Compile everything before it is needed: `python -m gpubsm._solver.ahead SHARE SHARES`."""

import os
import subprocess
import sys
import time

from gpubsm._backends.cpu.greedy import lazy as greedy
from gpubsm._backends.cpu.greedy import lockstep as batches
from gpubsm._backends.cpu.greedy.lane_kernels import shelf_kernel
from gpubsm._backends.cpu.kernels import kernels_for
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.cpu.scan import scan_kernel
from gpubsm._backends.cpu.tiles import tile_kernel
from gpubsm._matrices.similarities import METRICS
from gpubsm._models.curves import COVER, RULES
from gpubsm._search.bound import node_loops as lagrange
from gpubsm._search.branch import marginal_loops as marginal
from gpubsm._search.improve import swap_loops as swaps
from gpubsm._support.clock import Clock
from gpubsm._support.machine import thread_count

_REALS = ("float32", "float64")
_MOST_PROCESSES = 8  # Each takes a few hundred megabytes.


def everything() -> list[Compiled]:
    functions = [*lagrange.EXPLORE.values(), *swaps.SEARCH.values(), greedy.WORK, marginal.DIVE]
    functions += [batches.WORK, *map(scan_kernel, _REALS)]
    for rule in RULES.values():
        forms = [(sparse, real, real) for sparse in (False, True) for real in _REALS]
        if rule is COVER:
            forms = [(False, entry, "float64") for entry in ("uint8", *_REALS)]
            forms.append((True, "float64", "float64"))
        for form in forms:
            kernels = kernels_for(rule.name, *form)
            functions.append(kernels.gains)
            if rule.update is not None:
                functions += [
                    kernels.add,
                    shelf_kernel(rule.name, *form),
                    *filter(None, [kernels.sweep]),
                ]
    return functions + [tile_kernel(metric, real) for metric in METRICS for real in _REALS]


def compile_all(clock: Clock) -> int:
    """Into Numba's cache, on several processes. Returns how many functions are still missing."""
    functions = everything()
    if any(function.cold for function in functions):
        shares = min(thread_count(), _MOST_PROCESSES)
        helpers = [_start_helper(share, shares) for share in range(shares)]
        try:
            clock.begin("compiling")
            while any(helper.poll() is None for helper in helpers):
                time.sleep(0.2)
                clock.check(sum(not function.cold for function in functions) / len(functions))
        finally:
            for helper in helpers:
                helper.kill()
                helper.wait()
    return sum(function.cold for function in functions)


def _start_helper(share: int, shares: int) -> subprocess.Popen[bytes]:
    """Start a process that imports this very package, whatever lies in the working folder."""
    command = [sys.executable, "-P", "-m", __name__, str(share), str(shares)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    return subprocess.Popen(command, env=environment)


if __name__ == "__main__":
    for function in everything()[int(sys.argv[1]) :: int(sys.argv[2])]:
        if function.cold:
            function.load(Clock())
