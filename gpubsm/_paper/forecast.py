"""How long an enumeration will take, and the refusal of one that cannot finish."""

import math
import time
from collections.abc import Callable

from gpubsm._paper.listing import Listing
from gpubsm._problem import effort
from gpubsm._support.clock import duration
from gpubsm._support.types import Ints


class TooManyGuesses(ValueError):
    pass


class Forecast:
    """The first guesses are the ones that pruning helps least, so it times a random sample."""

    def __init__(self, listing: Listing, run: Callable[[Ints], object]) -> None:
        self.listing, self.run, self.clock = listing, run, listing.context.clock
        self.started, self.due, self.looks = self.clock.seconds, 0.0, 0
        self.left, self.rate, self.waves = 0, math.inf, 0

    def after_wave(self, count: int, seconds: float) -> None:
        clock, context, self.waves = self.clock, self.listing.context, self.waves + 1
        self.left, spent = max(0, self.left - count), clock.seconds - self.started
        if context.options.searches:  # The default must repeat exactly, so it counts.
            counts = self.waves == effort.WAVES_BEFORE_PROBING and not clock.limited
            if counts and self.listing.left() > effort.MOST_GUESSES:
                raise TooManyGuesses
        elif self.waves > 1 and spent >= max(self.due, effort.FORECAST_SECONDS):
            self.due, self.left, self.looks = 2 * spent, self.listing.left(), self.looks + 1
            self.rate = seconds / count
            if self.left * self.rate > 100 * seconds and len(sample := self.listing.sample(count)):
                before = time.perf_counter()
                self.run(sample)
                self.rate = min(self.rate, (time.perf_counter() - before) / len(sample))
            self._refuse_if_endless()
        if self.looks:
            clock.expected = self.left * self.rate
            clock.check(spent / (spent + clock.expected))

    def _refuse_if_endless(self) -> None:
        """A better answer prunes more, so a near miss gets a few more looks."""
        listing, days = self.listing, self.left * self.rate / effort.LONGEST_SECONDS
        patient = listing.pruning and self.looks < 4 and days < 100
        if days > 1 and not (self.clock.limited or patient or self.looks > 5):
            left = "left after pruning" if listing.pruning else "without pruning"
            shown = f"{self.left:,}" if self.left < 10**18 else f"10^{len(str(self.left)) - 1}"
            raise TooManyGuesses(
                f"guesses={listing.size} has about {shown} guesses {left}, which would take about "
                f'{duration(self.left * self.rate)}; use algorithm="auto", fewer guesses, or set '
                "a time_limit"
            )
