"""The entry point: it runs a command, and turns errors and warnings into single lines."""

import importlib
import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from gpubsm._cli import exit_status
from gpubsm._cli.arguments import build_parser
from gpubsm._support.machine import printable


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of the process, and return its exit status."""
    # Arrow's own allocator reserves a gigabyte of addresses, and keeps what is freed.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    parser = build_parser()
    options = parser.parse_args(arguments)
    if options.command is None:
        parser.print_help()
        return exit_status.SUCCESS
    if isinstance(sys.stdout, io.TextIOWrapper):  # The terminal may lack the letters of a name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = _run_command(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return exit_status.INTERRUPTED
    except BrokenPipeError:  # As with `| head`.
        # Python flushes again as it exits, which must not fail a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return exit_status.FAILURE
    except (ValueError, OSError, ImportError, MemoryError, RuntimeError) as error:
        _print_message("error", error)
        return exit_status.BAD_INPUT
    return status


def _run_command(options: Namespace) -> int:
    """Import only the module of the command that was asked for, and call its `run`."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        command = importlib.import_module(f"gpubsm._cli.{options.command}")
        return command.run(options)


def _show_warning(message: Warning | str, *details: object, **more_details: object) -> None:
    """Print a warning without its category and line of source, which are no help here."""
    _print_message("warning", message)


def _print_message(kind: str, message: object) -> None:
    """Print an error or a warning as one line on standard error."""
    # Our own refusal of a large job is a ValueError too, and has advice of its own.
    if isinstance(message, MemoryError) and not isinstance(message, ValueError):
        text = "out of memory; lower --memory-limit, or use fewer items"
    else:
        text = " ".join(str(message).splitlines()) or repr(message)
    print(f"gpubsm: {kind}: {printable(text)}", file=sys.stderr)
