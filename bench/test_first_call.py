"""What a new user waits for: `gpubsm demo` with an empty cache of compiled code, and again."""

import os
import subprocess
import sys

from bench.conftest import record, seconds, timed


def test_the_first_call(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}

    def demo():
        subprocess.check_output([sys.executable, "-m", "gpubsm", "demo"], env=environment)

    first, _ = timed(demo)
    later, _ = timed(demo, 3)
    assert any(tmp_path.rglob("*.nbc"))
    record(
        "The first call",
        first_run=seconds(first),
        later_runs=seconds(later),
        compiling=seconds(first - later),
    )
