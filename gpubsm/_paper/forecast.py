"""How long an enumeration of guesses will take, and the refusal of one that cannot finish."""

import math
import time
from collections.abc import Callable

from gpubsm._paper.listing import Listing
from gpubsm._support.clock import duration
from gpubsm._support.types import Ints

WARM_UP_WAVES = 3  # By then the best value is nearly the last, so pruning has its full effect.
MOST_GUESSES = 10**8  # That the default call takes on.
LONGEST_SECONDS = 86_400  # That a named algorithm may take without a time limit.

_FIRST_LOOK_SECONDS = 0.5
_SAMPLE_FROM_WAVES = 100  # With more waves than this to come, timing a sample is worth its cost.
# A better answer prunes more, so a forecast that is not far too long gets a few more looks.
_PATIENT_LOOKS = 4
_NEAR_MISS = 100
_LAST_REFUSING_LOOK = 5  # Later, too much work would be lost.
_LONGEST_NUMBER = 10**18  # That a message spells out.


class TooManyGuesses(ValueError):
    """An enumeration would not finish."""


class Forecast:
    """Watches the waves. The first guesses are those that pruning helps least, so it samples."""

    def __init__(self, listing: Listing, run_wave: Callable[[Ints], object]) -> None:
        self.listing = listing
        self.run_wave = run_wave
        self.clock = listing.context.clock
        self.started = self.clock.seconds
        self.next_look = _FIRST_LOOK_SECONDS
        self.n_looks = 0
        self.n_waves = 0
        self.n_left = 0
        self.seconds_per_guess = math.inf

    def after_wave(self, count: int, seconds: float) -> None:
        """Take note of a wave of so many guesses. It may raise `TooManyGuesses`."""
        clock = self.clock
        self.n_waves += 1
        self.n_left = max(0, self.n_left - count)
        spent = clock.seconds - self.started
        if self.listing.context.options.searches:  # The default must repeat exactly, so it counts.
            decides = self.n_waves == WARM_UP_WAVES and not clock.limited
            if decides and self.listing.count_left() > MOST_GUESSES:
                raise TooManyGuesses
        elif self.n_waves > 1 and spent >= self.next_look:
            self.next_look = 2 * spent
            self._look(count, seconds)
            self._refuse_if_endless()
        if self.n_looks:
            clock.expected = self.n_left * self.seconds_per_guess
            clock.check(spent / (spent + clock.expected))

    def _look(self, count: int, seconds: float) -> None:
        self.n_looks += 1
        self.n_left = self.listing.count_left()
        self.seconds_per_guess = seconds / count
        if self.n_left <= _SAMPLE_FROM_WAVES * count:
            return
        sample = self.listing.sample(count)
        if len(sample):
            before = time.perf_counter()
            self.run_wave(sample)
            sampled = (time.perf_counter() - before) / len(sample)
            self.seconds_per_guess = min(self.seconds_per_guess, sampled)

    def _refuse_if_endless(self) -> None:
        listing = self.listing
        seconds = self.n_left * self.seconds_per_guess
        if seconds <= LONGEST_SECONDS or self.clock.limited or self.n_looks > _LAST_REFUSING_LOOK:
            return
        near_miss = seconds < _NEAR_MISS * LONGEST_SECONDS
        if listing.pruning and near_miss and self.n_looks < _PATIENT_LOOKS:
            return
        left = "left after pruning" if listing.pruning else "without pruning"
        shown = f"{self.n_left:,}"
        if self.n_left >= _LONGEST_NUMBER:
            shown = f"10^{len(str(self.n_left)) - 1}"
        raise TooManyGuesses(
            f"guesses={listing.size} has about {shown} guesses {left}, which would take about "
            f'{duration(seconds)}; use algorithm="auto", fewer guesses, or set a time_limit'
        )
