"""The time limit, Ctrl-C and progress of one call."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")

# Progress is reported at most this often, so that reporting takes no noticeable time.
_REPORT_SECONDS = 0.1

# Shorter work gets no bar.
_QUIET_SECONDS = 1.0

# The largest part of the time left that can be reserved. The rest still finds the first and most
# valuable items.
_MOST_RESERVED = 0.9

_SECONDS_PER_UNIT = {"years": 31_557_600, "days": 86_400, "hours": 3600, "minutes": 60}

# A longer duration has too many digits to read, and is written with an exponent.
_LONGEST_IN_FULL_SECONDS = 1e16


@dataclass(frozen=True)
class Progress:
    """A report on a running call, as a `progress` callable receives it.

    A report comes when a phase begins, and then at most ten times a second.

    Attributes
    ----------
    phase : str
        What the solver is doing, such as "greedy", "guesses", "improvement" or "proof". The last
        report of a call that was not stopped has the phase "done".
    fraction : float
        The finished part of the phase, from 0 to 1.
    value : float
        The value of the best set so far.
    upper_bound : float
        The best bound on the optimum so far. It is infinite until there is one.
    seconds : float
        The time since the call began.
    seconds_left : float or None
        An estimate of the time until the phase ends. Only the "certifying pass" over large
        embeddings and a long enumeration of guesses have one.

    Examples
    --------
    >>> import gpubsm
    >>> reports = []
    >>> result = gpubsm.solve(gpubsm.Modular([3, 1, 2]), budget=2, progress=reports.append)
    >>> reports[-1].phase, reports[-1].value
    ('done', 5.0)
    """

    phase: str
    fraction: float
    value: float
    upper_bound: float
    seconds: float
    seconds_left: float | None = None


ProgressOption = bool | Callable[[Progress], object] | None


class Stopped(Exception):
    """The work has to end. This exception unwinds it to the nearest `Clock.guard`."""


class Clock:
    """The deadline of one call, and the listener to its progress.

    Long loops call `check`. Code that can salvage partial work runs under `guard`.
    """

    def __init__(self, time_limit: float | None = None, progress: ProgressOption = False) -> None:
        self._listener = _listener_for(progress)
        self.started = time.perf_counter()
        self.limited = time_limit is not None
        self.deadline = math.inf if time_limit is None else self.started + time_limit
        self.reserved = 0.0  # The seconds by which `reserve` has moved the deadline.
        self.status: str | None = None  # After a stop, "time-limit" or "interrupted".

        # What the next report says.
        self.value = 0.0
        self.upper_bound = math.inf
        self.expected: float | None = None  # Seconds until the phase ends.
        self._phase = "start"
        self._fraction = 0.0
        self._span = (0.0, 1.0)  # The part of the phase that fractions refer to.
        self._next_report = 0.0

    @property
    def seconds(self) -> float:
        """The time since the clock started."""
        return time.perf_counter() - self.started

    @property
    def remaining(self) -> float:
        """The seconds until the deadline: negative after it, and infinite without a limit."""
        return self.deadline - time.perf_counter()

    def reserve(self, seconds: float) -> None:
        """Stop the work this much earlier, to leave time for what must follow it."""
        if self.limited:
            most_in_all = _MOST_RESERVED * (self.remaining + self.reserved)
            seconds = max(0.0, min(seconds, most_in_all - self.reserved))
            self.deadline -= seconds
            self.reserved += seconds

    def allow(self, seconds: float) -> None:
        """Move the deadline, if need be, so that at least this much time is left."""
        self.deadline = max(self.deadline, time.perf_counter() + seconds)

    def reached(self, value: float, distance: float | None) -> None:
        """Note the best value so far, and in a distance problem its total distance."""
        self.value = value
        if self._bar is not None:
            self._bar.distance = distance

    def begin(self, phase: str) -> None:
        """Start a phase and report it at once. Like `check`, this can raise `Stopped`."""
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
            start, end = self._span
            self._fraction = start + min(fraction, 1.0) * (end - start)
        if self._listener is not None and now >= self._next_report:
            self._next_report = now + _REPORT_SECONDS
            self._report()

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Absorb a stop within the block. The next `check` raises it again."""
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
            if self.status == "time-limit" and self.remaining > 0:  # Only the block's time is up.
                self.status = None

    @contextmanager
    def overtime(self, seconds: float) -> Iterator[None]:
        """Guard a block of tidying up, which gets `seconds` even after a stop."""
        deadline = self.deadline
        status = self.status
        end_of_overtime = time.perf_counter() + seconds
        self.deadline = end_of_overtime if status else max(deadline, end_of_overtime)
        self.status = None
        try:
            with self.guard():
                yield
        finally:
            self.deadline = deadline
            self.status = status or self.status

    @contextmanager
    def spanning(self, start: float, end: float, expected: float | None) -> Iterator[None]:
        """Report a block's progress as this part of a phase that ends in `expected` seconds."""
        self._span = (start, end)
        self.expected = expected
        try:
            yield
        finally:
            self._span = (0.0, 1.0)
            self.expected = None

    @contextmanager
    def waiting(self, reason: str | None) -> Iterator[None]:
        """Report the reason for a wait in place of the phase. A bar shows it at once."""
        phase = self._phase
        try:
            if reason:
                self._phase = reason
                self._next_report = 0.0
                if self._bar is not None:
                    self._bar.quiet_seconds = 0.0
            yield
        finally:
            self._phase = phase

    def close(self) -> None:
        """Remove the bar, or tell the caller's listener that a call that ran to its end is done."""
        if self._bar is not None:
            self._bar.close()
        elif self._listener is not None and self.status is None:
            self._phase = "done"
            self._fraction = 1.0
            with self.guard():
                self._report()

    @property
    def _bar(self) -> "_Bar | None":
        """The listener, if it is our own bar and not the caller's function."""
        return self._listener if isinstance(self._listener, _Bar) else None

    def _report(self) -> None:
        assert self._listener is not None
        progress = Progress(
            phase=self._phase,
            fraction=self._fraction,
            value=self.value,
            upper_bound=self.upper_bound,
            seconds=self.seconds,
            seconds_left=self.expected,
        )
        self._listener(progress)


def _listener_for(progress: ProgressOption) -> Callable[[Progress], object] | None:
    """Return what receives the reports: the caller's function, a bar or nothing."""
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise ValueError(f"progress is {progress!r}; pass True, False or a callable")
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty()
    if progress is True:
        return _Bar()
    return progress or None


def duration(seconds: float) -> str:
    """Return a duration as text, in the largest unit of which it holds at least two."""
    for unit, length in _SECONDS_PER_UNIT.items():
        if seconds >= 2 * length:
            layout = ",.0f" if seconds < _LONGEST_IN_FULL_SECONDS else ".0e"
            return f"{seconds / length:{layout}} {unit}"
    return f"{seconds:.0f} s"


class _Bar:
    """A progress bar on standard error, which appears once the work has taken a while."""

    def __init__(self) -> None:
        self._tqdm: Any = None
        self.quiet_seconds = _QUIET_SECONDS
        self.distance: float | None = None  # If it is set, it is shown in place of the value.

    def __call__(self, progress: Progress) -> None:
        if progress.seconds < self.quiet_seconds:
            return
        if self._tqdm is None:
            from tqdm import tqdm

            layout = "{desc} {percentage:3.0f}%|{bar}|{postfix}"
            self._tqdm = tqdm(total=1.0, leave=False, bar_format=layout)
        self._tqdm.n = progress.fraction
        self._tqdm.set_description_str(progress.phase, refresh=False)
        self._tqdm.set_postfix_str(self._details(progress))

    def _details(self, progress: Progress) -> str:
        """Return the text after the bar: the best answer so far, and the time."""
        if self.distance is None:
            text = f"value {progress.value:.6g}"
        else:
            text = f"total distance {self.distance:.6g}"
        text += f", {progress.seconds:.0f} s"
        if progress.seconds_left:
            text += f", about {duration(progress.seconds_left)} left"
        return text

    def close(self) -> None:
        if self._tqdm is not None:
            self._tqdm.close()
