"""The paper's Algorithm 2: run greedy from every set of k items, and keep the best answer."""

from collections.abc import Callable
from functools import partial

from gpubsm._backends.protocol import NONE
from gpubsm._paper import forecast, guarantees
from gpubsm._paper.listing import Listing
from gpubsm._paper.waves import run_wave
from gpubsm._problem.context import Context
from gpubsm._support.tolerances import OFFSET_ROUNDING, VALUE_TIE

# The best value is shared only between waves, so they start small, and grow to about a second.
FIRST_WAVE = 16
_WAVE_GROWTH = 4
_SMALLEST_SLOW_WAVE = 8
_LARGEST_WAVE = 1 << 15
_WAVE_WORK = 4e9
_BYTES_PER_PICK = 16


def k_guess(
    context: Context,
    algorithm: str,
    size: int,
    enough: Callable[[], bool],
    probe: Callable[[Listing, float], None] | None = None,
) -> None:
    """Run the guesses in waves, until they end or `enough()` says so.

    The state already holds the run without guesses, which some guess would repeat. `probe` is
    called once with the listing and the work of a guess, and may rule out pairs of items.
    """
    clock = context.clock
    most_items = context.pool.most_items(context.problem.budget_left)
    clock.begin("guesses")
    listing = Listing(context, max(1, min(size, most_items)))
    run = partial(run_wave, algorithm, listing)
    outlook = forecast.Forecast(listing, run)
    wave_size = FIRST_WAVE
    try:
        while True:
            guesses = listing.take(wave_size * context.workers.shares)
            if not len(guesses):
                break
            if enough():
                return
            started = clock.seconds
            guess_work = run(guesses) / len(guesses)
            clock.check()
            context.tally.guesses_run += int((guesses[:, -1] != NONE).sum())
            outlook.after_wave(len(guesses), clock.seconds - started)
            if probe and outlook.n_waves == forecast.WARM_UP_WAVES:
                probe(listing, guess_work)
            wave_size = _next_wave_size(context, wave_size, guess_work, most_items + 2 * size + 4)
    finally:
        context.tally.guesses_skipped = listing.count_skipped()
        clock.expected = None

    epsilon = context.options.epsilon
    ratio = guarantees.ratio(algorithm, size, epsilon, context.problem.equal_costs)
    state = context.state
    context.earn(ratio, state.most_tied_value)  # A guess that only ties is not kept.
    if size >= most_items:  # Every maximal set was a guess.
        rounding = context.absolute_error + OFFSET_ROUNDING / 2 * state.offset
        if rounding <= VALUE_TIE / 4 * abs(state.net_value):
            state.rule_out_improvement()


def _next_wave_size(context: Context, size: int, guess_work: float, picks_per_run: int) -> int:
    by_work = _WAVE_WORK * context.backend.wave_scale / max(guess_work, 1)
    by_memory = context.options.memory / (_BYTES_PER_PICK * picks_per_run)
    limit = min(_LARGEST_WAVE, max(by_work, _SMALLEST_SLOW_WAVE), by_memory)
    return max(1, int(min(_WAVE_GROWTH * size, limit)))
