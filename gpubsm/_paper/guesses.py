"""The paper's Algorithm 2: run greedy from every set of k items, and keep the best answer."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import NONE, Policy, Pool, Runs, Starts
from gpubsm._matrices.layouts import Dense
from gpubsm._models.facility import FacilityModel
from gpubsm._models.model import Model
from gpubsm._paper import guarantees
from gpubsm._paper.forecast import Forecast
from gpubsm._paper.greedy import greedy
from gpubsm._paper.listing import Listing, totals
from gpubsm._problem import effort
from gpubsm._problem.context import Context
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Ints


def k_guess(
    context: Context,
    algorithm: str,
    size: int,
    enough: Callable[[], bool],
    probe: Callable[[Listing, float], None] | None = None,
) -> None:
    """The search already holds the run without guesses, which some guess would repeat."""
    clock, best, most = (
        context.clock,
        context.best,
        context.pool.most_items(context.problem.budget_left),
    )
    clock.begin("guesses")
    listing, wave_size = Listing(context, max(1, min(size, most))), effort.FIRST_WAVE
    run = partial(_run_wave, context, algorithm, listing)
    forecast = Forecast(listing, run)
    try:
        while len(places := listing.take(wave_size * context.workers.shares)):
            if enough():
                return
            before, work = clock.seconds, run(places)
            clock.check()
            context.tally.guesses_run += int((places[:, -1] != NONE).sum())
            forecast.after_wave(len(places), clock.seconds - before)
            if probe and forecast.waves == effort.WAVES_BEFORE_PROBING:
                probe(listing, work / len(places))
            by_work = effort.WAVE_WORK * context.backend.wave_scale * len(places) / (work + 1)
            by_memory = context.options.memory / (16 * (most + 2 * size + 4))
            wave_size = max(
                1, int(min(4 * wave_size, effort.LARGEST_WAVE, max(by_work, 8), by_memory))
            )
    finally:
        context.tally.guesses_skipped, clock.expected = listing.skipped(), None
    epsilon = context.options.epsilon
    context.earn(guarantees.ratio(algorithm, size, epsilon, context.problem.equal_costs))
    blur = context.cuts.absolute_error + 1e-15 * best.offset
    if size >= most and blur <= 1e-12 * abs(best.net_value):
        best.rule_out_improvement()  # Every maximal set was a guess.


def _kin(model: Model, chosen: Ints, items: Ints) -> Ints:
    """For each guess, which chosen item it would take the place of. Alike ones run alike."""
    if not (isinstance(model, FacilityModel) and isinstance(model.matrix, Dense) and len(chosen)):
        return np.zeros(len(items), np.int64)
    distinct, back = np.unique(items[:, 0], return_inverse=True)
    peaks = np.concatenate(
        [block.entries.argmax(axis=1) for _, block in model.matrix.blocks(distinct)]
    )
    targets, again = np.unique(peaks, return_inverse=True)
    return model.matrix.dense(chosen, targets, ThreadPool(), None).argmax(axis=0)[again][back]


@dataclass(frozen=True)
class _Wave:
    algorithm: str
    pool: Pool
    starts: Starts
    policy: Policy
    target: float
    margin: float  # How far rounding can move a run's value.
    floor: float  # The target as a run counts value, less the margin.


def _run_wave(context: Context, algorithm: str, listing: Listing, places: Ints) -> float:
    """Returns the work that it took."""
    pool, backend, policy = listing.pool, context.backend, context.policy
    if len(places) > 64 and backend.model.home is None:
        places = places[
            np.argsort(_kin(backend.model, context.best.items, pool.items[places]), kind="stable")
        ]
    items = np.where(places == NONE, NONE, pool.items[places])
    starts = Starts.of(items, context.problem.budget_left - totals(pool.integer_costs, places))
    margin = 4 * context.cuts.error * context.best.target + 2 * context.cuts.absolute_error
    floor = context.best.target - context.best.base_value - margin
    if listing.pruning:
        policy = replace(policy, floor=floor)
        if not policy.epsilon:
            starts = replace(starts, slacks=context.cuts.slack - totals(pool.reduced_costs, places))
    shares = min(len(starts), context.workers.shares)
    waves = [
        _Wave(algorithm, pool, starts[share::shares], policy, context.best.target, margin, floor)
        for share in range(shares)
    ]
    before = backend.work
    for best in context.workers.map(backend, _best_of, waves):
        if best is not None:
            context.best.offer(best)
    setup = len(starts) * (1000 + 2 * int((pool.reduced_costs <= listing.slack()).sum()))
    return setup + backend.work - before


def _best_of(backend: Backend, wave: _Wave) -> Ints | None:
    """The wave's best answer, if that reaches the target."""
    pool, starts = wave.pool, wave.starts
    useful = pool.reduced_costs <= max(starts.slacks.max(), pool.reduced_costs.min())
    if 2 * useful.sum() > len(pool):
        starts = Starts.of(starts.items, starts.budgets_left)
    else:
        # Screen the guesses on the few items that a better set can hold. A true run that reaches
        # the target picks only such items, so its screened run reaches the target too.
        small = pool[useful]
        runs = greedy(backend, wave.algorithm, small, starts, wave.policy)
        passed = [run for run, _ in _reaching(backend, wave, starts, runs)]
        if not passed:
            return None
        starts = Starts.of(starts.items[passed], starts.budgets_left[passed])
    runs = greedy(backend, wave.algorithm, pool, starts, wave.policy)
    wave = replace(wave, floor=max(wave.floor, runs.values.max() - wave.margin))
    best = max(_reaching(backend, wave, starts, runs), key=lambda found: found[1], default=None)
    return None if best is None else runs.solution(starts, best[0])


def _reaching(
    backend: Backend, wave: _Wave, starts: Starts, runs: Runs
) -> Iterator[tuple[int, float]]:
    """The runs that reach the target, with their values in float64."""
    values: dict[bytes, float] = {}
    for run in np.flatnonzero(runs.values >= wave.floor).tolist():
        items = np.sort(np.concatenate([backend.given, runs.solution(starts, run)]))
        if items.tobytes() not in values:
            values[items.tobytes()] = backend.model.value(items)
        if values[items.tobytes()] >= wave.target:
            yield run, values[items.tobytes()]
            if backend.clock.status is not None:
                return
