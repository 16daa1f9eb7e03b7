"""The time limit, Ctrl-C and progress of one call."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")

_REPORT_SECONDS = 0.1
_QUIET_SECONDS = 1.0  # Shorter work gets no bar.
_MOST_RESERVED = 0.9  # Of the time left. The rest still finds the first and most valuable items.


@dataclass(frozen=True)
class Progress:
    """What a `progress` callable receives. `fraction` is the finished part of `phase`.

    `seconds_left` is an estimate, which a long enumeration of guesses has.
    """

    phase: str
    fraction: float
    value: float
    upper_bound: float
    seconds: float
    seconds_left: float | None = None


ProgressOption = bool | Callable[[Progress], object] | None


class Stopped(Exception):
    """Unwinds the work to the nearest `Clock.guard`."""


class Clock:
    """Long loops call `check`. Code that can salvage partial work runs under `guard`."""

    def __init__(self, time_limit: float | None = None, progress: ProgressOption = False) -> None:
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise ValueError(f"progress is {progress!r}; pass True, False or a callable")
        self.started = time.perf_counter()
        self.limited = time_limit is not None
        self.deadline = math.inf if time_limit is None else self.started + time_limit
        self.reserved = 0.0
        self.status: str | None = None
        self.value = 0.0
        self.upper_bound = math.inf
        self.expected: float | None = None  # Seconds until the phase ends.
        self._phase = "start"
        self._fraction = 0.0
        self._next_report = 0.0
        if progress is None:
            progress = sys.stderr is not None and sys.stderr.isatty()
        self._listener = _Bar() if progress is True else progress or None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def remaining(self) -> float:
        return self.deadline - time.perf_counter()

    def reserve(self, seconds: float) -> None:
        """Stop the work this much earlier, to leave time for what must follow it."""
        if self.limited:
            seconds = min(seconds, _MOST_RESERVED * max(self.remaining, 0.0))
            self.deadline -= seconds
            self.reserved += seconds

    def reached(self, value: float, distance: float | None) -> None:
        self.value = value
        if isinstance(self._listener, _Bar):
            self._listener.distance = distance

    def begin(self, phase: str) -> None:
        self._phase = phase
        self._next_report = 0.0
        self.check(0.0)

    def check(self, fraction: float | None = None) -> None:
        """Report progress, and raise `Stopped` once the work has to end."""
        now = time.perf_counter()
        if self.status is None and now >= self.deadline:
            self.status = "time-limit"
        if self.status is not None:
            raise Stopped
        if fraction is not None:
            self._fraction = min(fraction, 1.0)
        if self._listener is not None and now >= self._next_report:
            self._next_report = now + _REPORT_SECONDS
            self._report()

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Absorb a stop. The next `check` raises it again."""
        try:
            yield
        except Stopped:
            pass
        except KeyboardInterrupt:
            self.status = "interrupted"

    def insist(self, work: Callable[[], T]) -> T:
        """Do work that an answer cannot do without. Only a second Ctrl-C abandons it."""
        try:
            return work()
        except KeyboardInterrupt:
            if self.status == "interrupted":
                raise
            self.status = "interrupted"
            return work()

    @contextmanager
    def share(self, part: float) -> Iterator[None]:
        """Guard a block that may use only `part` of the remaining time."""
        deadline = self.deadline
        if self.limited:
            self.deadline -= max(self.remaining, 0.0) * (1 - part)
        try:
            with self.guard():
                yield
        finally:
            self.deadline = deadline
            if self.status == "time-limit" and self.remaining > 0:
                self.status = None

    @contextmanager
    def overtime(self, seconds: float) -> Iterator[None]:
        """Guard a block of tidying up, which gets `seconds` even after a stop."""
        deadline, status = self.deadline, self.status
        grace = time.perf_counter() + seconds
        self.deadline, self.status = grace if status else max(deadline, grace), None
        try:
            with self.guard():
                yield
        finally:
            self.deadline, self.status = deadline, status or self.status

    @contextmanager
    def waiting(self, reason: str | None) -> Iterator[None]:
        """Report a wait in place of the phase. A bar shows it at once."""
        phase = self._phase
        try:
            if reason:
                self._phase, self._next_report = reason, 0.0
                if isinstance(self._listener, _Bar):
                    self._listener.quiet_seconds = 0.0
            yield
        finally:
            self._phase = phase

    def close(self) -> None:
        if isinstance(self._listener, _Bar):
            self._listener.close()
        elif self._listener is not None and self.status is None:
            self._phase, self._fraction = "done", 1.0
            with self.guard():
                self._report()

    def _report(self) -> None:
        assert self._listener is not None
        self._listener(
            Progress(
                self._phase,
                self._fraction,
                self.value,
                self.upper_bound,
                self.seconds,
                self.expected,
            )
        )


def duration(seconds: float) -> str:
    for unit, length in ("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * length:
            return (
                f"{seconds / length:,.0f} {unit}"
                if seconds < 1e16
                else f"{seconds / length:.0e} {unit}"
            )
    return f"{seconds:.0f} s"


class _Bar:
    def __init__(self) -> None:
        self._bar: Any = None
        self.quiet_seconds = _QUIET_SECONDS
        self.distance: float | None = None

    def __call__(self, progress: Progress) -> None:
        if progress.seconds < self.quiet_seconds:
            return
        if self._bar is None:
            from tqdm import tqdm

            layout = "{desc} {percentage:3.0f}%|{bar}|{postfix}"
            self._bar = tqdm(total=1.0, leave=False, bar_format=layout)
        self._bar.n = progress.fraction
        self._bar.set_description_str(progress.phase, refresh=False)
        best = f"value {progress.value:.6g}"
        if self.distance is not None:
            best = f"total distance {self.distance:.6g}"
        left = f", about {duration(progress.seconds_left)} left" if progress.seconds_left else ""
        self._bar.set_postfix_str(f"{best}, {progress.seconds:.0f} s{left}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
