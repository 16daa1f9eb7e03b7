"""What follows the first greedy run, for a named algorithm and for "auto"."""

import contextlib

import numpy as np

from gpubsm._algorithms import effort
from gpubsm._algorithms.bounds.descent import Descent
from gpubsm._algorithms.bounds.duals import dual_of
from gpubsm._algorithms.bounds.prefixes import bound_by_prefixes
from gpubsm._algorithms.context import Context
from gpubsm._algorithms.greedy import run_greedy
from gpubsm._algorithms.guarantees import ALPHA
from gpubsm._algorithms.guesses import TooManyGuesses, k_guess
from gpubsm._algorithms.improve import Improvement
from gpubsm._backends.protocol import Policy, Starts


def refine(context: Context) -> None:
    options, best = context.options, context.best
    if options.algorithm == "auto":
        first = best.items
        with context.clock.guard():
            _auto(context)
        if best.ratio >= ALPHA:
            best.guarantee = ALPHA * (1 - options.epsilon)
        stopped = context.clock.status is not None
        if best.items is not first and not best.model.costly:
            _rank(context)
        if stopped:
            context.clock.check()
    elif options.guesses:
        n_runs = effort.guess_runs(len(context.pool), options.guesses)
        _Bound(context).run(effort.bound_for_guesses(n_runs, context.run_work, options.prune))
        k_guess(
            context,
            options.algorithm,
            options.guesses,
            lambda: bool(options.gap) and context.satisfied,
        )


def _auto(context: Context) -> None:
    def certified() -> bool:
        return context.satisfied or best.ratio >= ALPHA or not context.sound

    best, work = context.best, effort.stage(context.run_work)
    bound, improvement = _Bound(context), Improvement(context)
    bound.run(work)
    if best.model.costly:  # Only what the guarantee needs.
        if not certified():
            bound_by_prefixes(context, fresh=True)
    else:
        before = best.merit
        improvement.run()
        if best.merit > before:  # The bound's steps aim at the best value.
            bound.run(work / 4)
    if not certified():
        with contextlib.suppress(TooManyGuesses):
            k_guess(context, "plain-greedy", 2, certified)

    while context.clock.limited and len(best.items) and not context.satisfied:
        improvement.go_on()
        if improvement.rounds.bit_count() == 1 and not best.model.costly:
            bound.run(improvement.rounds * work / 4)


def _rank(context: Context) -> None:
    """Put an improved set in greedy's order, so that its first items are a good smaller answer."""
    pool = context.pool[np.isin(context.pool.items, context.best.items)]
    starts = Starts.empty(context.problem.room)
    with context.clock.overtime(effort.RANKING_SECONDS):
        context.best.reorder(
            run_greedy(context.backend, pool, starts, Policy()).solution(starts, 0)
        )


class _Bound:
    """The tightest bound that the objective has. Each run goes on from the last."""

    def __init__(self, context: Context) -> None:
        dual = None if context.satisfied else dual_of(context.backend.model)
        self.context, self.descent = context, Descent(context, dual) if dual else None

    def run(self, work: float) -> None:
        context = self.context
        if not context.satisfied:
            with context.clock.share(effort.BOUND_PART):
                context.clock.begin("bound")
                if self.descent:
                    self.descent.run(work)
                else:
                    bound_by_prefixes(context, fresh=not context.best.model.costly)
            context.clock.check()
