"""Call HiGHS, the linear and integer solver in SciPy, so that Ctrl-C and time limits still hold."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

from gpubsm._support.threads import POLL_SECONDS

# The statuses of SciPy's `milp` and `linprog`.
SOLVED = 0
INFEASIBLE = 2

_GRACE_SECONDS = 0.2  # For HiGHS to notice its own time limit, and to hand back what it has.


def solved_within(seconds: float, solver: Callable[..., Any], costs: Any, **arguments: Any) -> Any:
    """Return the solution of `milp` or `linprog`, or None if it has not come back in time.

    HiGHS sees no signals, and can overrun its limit. So it runs on a thread, which is left to end
    by itself if we stop waiting for it.
    """
    seconds = max(seconds, 0.0)
    deadline = time.perf_counter() + seconds + _GRACE_SECONDS
    arguments["options"] = arguments.get("options", {}) | {"time_limit": seconds}
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(solver(costs, **arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while wait([future], POLL_SECONDS).not_done:
        if time.perf_counter() > deadline:
            return None
    return future.result()
