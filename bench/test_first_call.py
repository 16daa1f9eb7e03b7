"""What a new user waits for: `gpubsm demo` with an empty cache of compiled code, and again."""

import os
import subprocess
import sys

from bench.conftest import record, seconds, timed

N_ROUNDS = 3


def demo_seconds(cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-m", "gpubsm", "demo"]
    return timed(lambda: subprocess.check_output(command, env=environment))[0]


def test_the_first_call(tmp_path):
    caches = [tmp_path / str(number) for number in range(N_ROUNDS)]
    first = min(demo_seconds(cache) for cache in caches)
    later = min(demo_seconds(cache) for cache in caches)
    assert all(any(cache.rglob("*.nbc")) for cache in caches)
    record(
        "The first call",
        first_run=seconds(first),
        later_runs=seconds(later),
        compiling=seconds(first - later),
    )
