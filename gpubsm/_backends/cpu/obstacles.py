"""Why the CPU backend cannot run, if it cannot. Importing this module does not import Numba."""

import importlib
from collections.abc import Callable
from typing import TypeVar

from gpubsm._support.machine import warn_caller

# The newest minor release of Numba that the tests have run on. pyproject.toml has the oldest.
NEWEST_TESTED_NUMBA = (0, 68)

_REINSTALL = 'run pip install "numba=={}.{}.*"'.format(*NEWEST_TESTED_NUMBA)

_Answer = TypeVar("_Answer")

_failures: list[str] = []  # After the first, this process compiles nothing more.


class CompilerError(RuntimeError):
    """Numba could not compile one of our functions."""


def cpu_obstacle() -> str | None:
    """Return why the CPU backend cannot be used and the way out, or None if it can."""
    if _failures:
        return _failures[0]
    try:
        import numba
    except Exception as error:  # A broken llvmlite raises OSError.
        return f"Numba cannot be imported ({error}); run pip install --upgrade numba"
    if numba.config.DISABLE_JIT:
        return "NUMBA_DISABLE_JIT is set; unset it"
    try:
        importlib.import_module("gpubsm._backends.cpu.backend")
    except Exception as error:  # It uses Numba's internals, which a new release may have moved.
        _failures.append(describe_failure(error))
        return _failures[0]
    return None


def describe_failure(error: Exception) -> str:
    """Return the reason to give for an error from Numba's compiler, and the way out."""
    import numba

    first_line = str(error).strip().partition("\n")[0]
    cause = f"{type(error).__name__}: {first_line}"
    return f"Numba {numba.__version__} cannot compile gpubsm ({cause}); {_REINSTALL}"


def settle_for_numpy(obstacle: str, backend: str, cause: Exception | None = None) -> None:
    """Warn that NumPy runs in place of compiled code. With backend="cpu", raise instead."""
    if backend == "cpu":
        message = f'backend="cpu" is unavailable: {obstacle}, or use backend="numpy"'
        raise RuntimeError(message) from cause
    warn_caller(f"using the slower NumPy backend: {obstacle}")


def with_numpy_fallback(call: Callable[[], _Answer], backend: str) -> _Answer:
    """Make the call, and if Numba fails to compile, make it again without compiled code."""
    try:
        return call()
    except CompilerError as error:
        _failures.append(str(error))
        settle_for_numpy(str(error), backend, cause=error)
    return call()
