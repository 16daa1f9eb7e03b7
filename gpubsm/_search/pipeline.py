"""What follows the first greedy run, for a named algorithm and for "auto" and "exact"."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import Policy, Starts
from gpubsm._models.columns import ColumnModel
from gpubsm._paper.forecast import TooManyGuesses
from gpubsm._paper.greedy import run_greedy
from gpubsm._paper.guarantees import ALPHA
from gpubsm._paper.guesses import k_guess
from gpubsm._paper.listing import Listing
from gpubsm._problem import effort
from gpubsm._problem.context import Context, Tally
from gpubsm._problem.knapsack import Cut
from gpubsm._problem.options import Options
from gpubsm._problem.state import Incumbent, in_front
from gpubsm._search.bound.prefixes import bound_by_prefixes
from gpubsm._search.general import Bound, GeneralSearch

if TYPE_CHECKING:  # Importing it loads Numba.
    from gpubsm._search.reduce.core import Core

_BLURRED = 0.05  # An allowance for rounding, as a part of the value, that makes guessing futile.


class _Search(Protocol):
    work: float

    @property
    def satisfied(self) -> bool: ...
    @property
    def exhausted(self) -> bool: ...
    @property
    def promising(self) -> bool: ...
    def go_on(self, index: int) -> bool: ...
    def prove(self, work: float, sure: bool) -> None: ...


def refine(context: Context, compiles: Callable[[], bool]) -> None:
    """`compiles` says whether compiled code may be used. Asking loads Numba."""
    options, best = context.options, context.best
    if options.searches:
        first = best.items
        with context.clock.guard():
            if not context.satisfied:
                compiled = compiles()
                if compiled and isinstance(best.model, ColumnModel):
                    _search_columns(context, best.model)
                else:
                    _search_in_general(context, compiled)
        _earn(best, options)
        stopped = context.clock.status is not None
        if best.items is not first and not best.model.costly and not context.problem.goal:
            _rank(context)
        if stopped:
            context.clock.check()
    elif options.guesses:
        n_runs = effort.guess_runs(len(context.pool), options.guesses)
        Bound(context).run(effort.bound_for_guesses(n_runs, context.run_work, options.prune))
        k_guess(
            context,
            options.algorithm,
            options.guesses,
            lambda: bool(options.gap) and context.satisfied,
            partial(_probe, compiles=compiles),
        )


def _probe(listing: Listing, guess_work: float, compiles: Callable[[], bool]) -> None:
    """Rule out pairs by a bound of its own for each item, where that costs less than they would."""
    context, items = listing.context, listing.pool.items[listing.alive]
    model = context.best.model
    if listing.size > 1 and listing.pruning and isinstance(model, ColumnModel):
        cells = len(items) * model.matrix.row_cells
        if effort.probing_pays(len(items), cells, listing.left() * guess_work) and compiles():
            from gpubsm._search.branch.probing import partners

            listing.partners = partners(context, items)


def floors_first(
    best: Incumbent,
    backend: Backend,
    options: Options,
    tally: Tally,
    run_in_full: Callable[[], None],
) -> None:
    """Search without a greedy run on the full problem, which would take many passes over it.

    `run_in_full` makes that run after all. It is called if the certificate leaves room for greedy
    to be much better.
    """
    from gpubsm._search.columns import ColumnSearch
    from gpubsm._search.reduce.core import Core
    from gpubsm._search.reduce.stand_ins import greedy_order

    core = Core(best, backend, options)
    clock = backend.clock
    tally.compiled = True
    with clock.guard():
        core.open(None)
        search = ColumnSearch(core)
        search.run()
        if _greedy_may_win(core):
            core.hand_in()
            with clock.share(effort.GREEDY_PART):
                run_in_full()
            if best.net_value > core.net_value:
                core.restart_from_best()
                search = ColumnSearch(core)
                search.run()
        if core.net_value + best.offset >= ALPHA * best.upper_bound:
            _go_on(search, best, options)
    if not len(core.kept):  # A stop came before the first set had been checked against the floors.
        core.kept = core.chosen
    if len(core.kept):
        with clock.overtime(effort.RANKING_SECONDS):  # First, so that the set is scored only once.
            core.kept = in_front(greedy_order(core.floors, best.problem, core.kept), core.kept)
        order = core.kept
        core.hand_in()
        best.reorder(order)
    _earn(best, options)


def _greedy_may_win(core: Core) -> bool:
    """It goes by merits, since a distance problem's constant would flatter any answer."""
    best = core.best
    if core.satisfied or best.problem.goal:
        return False
    if not effort.greedy_fits(core.sweep_work, best.clock.remaining):
        return False
    return best.net_bound - core.net_value > effort.trusted_gap(core.sweep_work) * abs(
        core.net_value
    )


def _search_columns(context: Context, model: ColumnModel) -> None:
    from gpubsm._search import columns
    from gpubsm._search.reduce.core import Core

    best, clock = context.best, context.clock
    if clock.limited and columns.is_cold(model):  # Compiling may take all the time.
        with clock.share(0.5):
            GeneralSearch(context, False).run()
        if context.satisfied:
            return
    core, cut = Core(best, context.backend, context.options), context.cuts.cut
    context.tally.compiled = True
    try:
        core.learn(Cut(cut.constant - best.offset * (1 - 1e-13), cut.gains))
        core.open(cut.gains)
        search = columns.ColumnSearch(core)
        search.run()
        core.hand_in()
        _certify(context)
        _go_on(search, best, context.options)
    finally:
        core.hand_in()


def _search_in_general(context: Context, compiles: bool) -> None:
    search = GeneralSearch(context, compiles)
    try:
        search.run()
        _certify(context)
        _go_on(search, context.best, context.options)
    finally:
        context.tally.compiled = search.compiled


def _certify(context: Context) -> None:
    """Guess until the bound or the paper's theorem gives the guarantee."""

    def certified() -> bool:
        earned = context.best.ratio >= ALPHA or context.problem.goal is not None
        return context.satisfied or earned or not context.sound

    if context.cuts.absolute_error > _BLURRED * context.best.value:
        return  # No bound could certify the answer or prune a guess, nor would the theorem hold.
    if context.best.model.costly and not certified():
        bound_by_prefixes(context, fresh=True)
    if not certified():
        with contextlib.suppress(TooManyGuesses):
            k_guess(context, "plain-greedy", 2, certified)


def _go_on(search: _Search, best: Incumbent, options: Options) -> None:
    """Until there is a proof or the time is up. The longer the answer stalls, the more proof."""
    exact, stalls = options.algorithm == "exact", 0
    goal = best.problem.goal
    endless = goal.effort == math.inf if goal else exact or best.clock.limited
    for index in itertools.count(1) if endless else ():
        if search.satisfied or search.exhausted:
            return
        best.clock.check()
        part = effort.proof_part(stalls, search.promising, exact)
        if part:
            search.prove(part * search.work, sure=True)
        stalls = 0 if not search.exhausted and search.go_on(index) else stalls + 1


def _earn(best: Incumbent, options: Options) -> None:
    if best.ratio >= ALPHA:
        best.guarantee = ALPHA * (1 - options.epsilon)


def _rank(context: Context) -> None:
    """Put an improved set in greedy's order, so that its first items are a good smaller answer."""
    pool = context.pool[np.isin(context.pool.items, context.best.items)]
    starts = Starts.empty(context.problem.budget_left)
    with context.clock.overtime(effort.RANKING_SECONDS):
        context.best.reorder(
            run_greedy(context.backend.on_host(pool.items), pool, starts, Policy()).solution(
                starts, 0
            )
        )
