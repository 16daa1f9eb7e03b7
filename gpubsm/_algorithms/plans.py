"""What follows the first greedy run, for a named algorithm and for "auto"."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from gpubsm._algorithms.bounds.descent import bound_by_prefixes, tighten_bound
from gpubsm._algorithms.guarantees import ALPHA
from gpubsm._algorithms.guesses import TooManyGuesses, k_guess
from gpubsm._algorithms.improve import Improvement
from gpubsm._algorithms.incumbent import Search
from gpubsm._backends.protocol import Policy, Starts

_LEAST_BOUND_WORK = 1e8
_RANKING_SECONDS = 0.3


def refine(search: Search) -> None:
    options = search.options
    if not len(search.problem.candidates):
        search.tighten(search.value)
        search.guarantee = search.entitlement(options.algorithm, options.guesses)
    elif options.algorithm == "auto":
        first = search.items
        with search.clock.guard():
            _auto(search)
        if search.ratio >= ALPHA:
            search.guarantee = search.entitlement("auto", 0)
        stopped = search.clock.status is not None
        if search.items is not first and not search.objective._costly:
            _rank(search)
        if stopped:
            search.clock.check()
    elif options.guesses:
        _named(search)


def _named(search: Search) -> None:
    options = search.options
    # The bound is worth a small part of the guesses that it could save.
    count = min(math.comb(len(search.pool), min(options.guesses, 3)), 10**9)
    part, least = (0.1, _LEAST_BOUND_WORK) if options.prune else (0.005, _LEAST_BOUND_WORK / 5)
    _bound(search, min(max(part * count * search.run_work, least), 2 * search.effort))
    k_guess(
        search, options.algorithm, options.guesses, lambda: bool(options.gap) and search.satisfied
    )


def _auto(search: Search) -> None:
    def certified() -> bool:
        return search.satisfied or search.ratio >= ALPHA or not search.sound

    _bound(search, search.effort)
    improvement = Improvement(search)
    if search.objective._costly:  # Only what the guarantee needs.
        if not certified():
            bound_by_prefixes(search, fresh=True)
    elif not search.satisfied:
        before = search.value
        improvement.run()
        if search.value > before:  # The bound's steps aim at the best value.
            _bound(search, search.effort / 4)
    if not certified():
        with contextlib.suppress(TooManyGuesses):
            k_guess(search, "plain-greedy", 2, certified)

    while search.clock.limited and len(search.items) and not search.satisfied:
        improvement.go_on()
        if improvement.rounds.bit_count() == 1 and not search.objective._costly:
            _bound(search, improvement.rounds * search.effort / 4)


def _rank(search: Search) -> None:
    """Put an improved set in greedy's order, so that its first items are a good smaller answer."""
    pool = search.pool[np.isin(search.pool.items, search.items)]
    starts = Starts.empty(search.room)
    with search.clock.overtime(_RANKING_SECONDS):
        ranked = search.backend.run(pool, starts, Policy()).solution(starts, 0)
        search.items = np.concatenate([ranked, search.items[~np.isin(search.items, ranked)]])


def _bound(search: Search, work: float) -> None:
    if not search.satisfied:
        with search.clock.share(0.4):
            tighten_bound(search, work)
        search.clock.check()
