"""Call HiGHS, the linear and integer solver in SciPy, so that Ctrl-C still works."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

from gpubsm._support.threads import POLL_SECONDS

# The statuses of SciPy's `milp` and `linprog`.
SOLVED = 0
INFEASIBLE = 2


def interruptibly(solve: Callable[[], Any]) -> Any:
    """Return `solve()`. HiGHS sees no signals, so it runs on a thread that we can stop waiting for.

    An abandoned call goes on until its own time limit, so every call must have one.
    """
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(solve())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while wait([future], POLL_SECONDS).not_done:
        pass
    return future.result()
