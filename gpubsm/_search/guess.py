"""The stages that run the paper's Algorithm 2."""

import contextlib
from functools import partial

from gpubsm._models.column_sum import column_sum
from gpubsm._paper.forecast import TooManyGuesses
from gpubsm._paper.guarantees import ALPHA
from gpubsm._paper.guesses import k_guess
from gpubsm._paper.listing import Listing
from gpubsm._problem import effort
from gpubsm._search.bound.prefixes import PrefixBound
from gpubsm._search.bound.stages import bound_method
from gpubsm._search.stage import Search, Stage, method_of

# Before the guesses, the bound gets a part of the work that they would take, within limits.
_BOUND_PART = 0.1
_LEAST_BOUND_WORK = 1e8
_BOUND_PART_UNPRUNED = 0.005  # Without pruning it saves nothing, and only serves the certificate.
_LEAST_BOUND_WORK_UNPRUNED = 2e7
_MOST_BOUND_STAGES = 2

_BLURRED = 0.05  # An allowance for rounding, as a part of the value, that makes guessing futile.
_MOST_PROBED_CELLS = 2e7
_LEAST_WORK_TO_SAVE = 1e8


class Guess(Stage):
    """Run a named algorithm from every guess, after a bound that prunes many of them."""

    def supports(self, search: Search) -> bool:
        return search.options.guesses > 0

    def run(self, search: Search) -> None:
        options = search.options
        bound_method(search).tighten(_bound_work(search))

        def within_gap() -> bool:
            return bool(options.gap) and search.state.satisfied

        probe = partial(_probe, search)
        problem = search.problem
        # Under limits, a smaller set may be part of no feasible guess, so it is guessed itself.
        largest = min(options.guesses, problem.most_items)
        sizes = range(1, largest + 1) if problem.limits else [options.guesses]
        for size in sizes:
            if size == sizes[0] or not within_gap():
                k_guess(search.greedy_context(), options.algorithm, size, within_gap, probe)


class EarnGuarantee(Stage):
    """Guess pairs until either the bound or the paper's theorem gives the ratio 1 - 1/e."""

    def supports(self, search: Search) -> bool:
        context = search.context
        if not context or search.problem.limits:
            return False
        # With so much rounding, no bound could certify or prune, nor would the theorem hold.
        blurred = context.absolute_error > _BLURRED * search.state.value
        return not blurred and not _is_certified(search)

    def run(self, search: Search) -> None:
        search.state.score_proposal()
        if search.state.model.costly:  # So far its bound has made no new calls.
            method_of(PrefixBound, search).bound_by_prefixes(fresh=True)
        if not _is_certified(search):
            with contextlib.suppress(TooManyGuesses):
                k_guess(search.greedy_context(), "plain-greedy", 2, partial(_is_certified, search))


class NoteGuarantee(Stage):
    """Report the ratio 1 - 1/e as the guarantee, if the certificate has earned it."""

    def supports(self, search: Search) -> bool:
        if not search.options.searches and not search.problem.limits:
            return False  # A named algorithm has its own.
        return search.state.seems_within(ALPHA) or search.state.optimal

    def run(self, search: Search) -> None:
        state = search.state
        state.score_proposal()
        if state.ratio >= ALPHA:
            state.guarantee = ALPHA * (1 - search.options.epsilon)


def probing_pays(n_items: int, n_cells: float, guess_work: float) -> bool:
    """Say whether a bound for each item, at about two sweeps each, costs less than the guesses."""
    probing_work = max(_LEAST_WORK_TO_SAVE, 2 * n_items * n_cells)
    return n_cells < _MOST_PROBED_CELLS and guess_work > probing_work


def _is_certified(search: Search) -> bool:
    state = search.state
    return state.satisfied or state.seems_within(ALPHA) or not state.sound


def _bound_work(search: Search) -> float:
    context = search.greedy_context()
    guess_work = effort.guess_runs(len(context.pool), search.options.guesses) * context.run_work
    if search.options.prune:
        work = max(_BOUND_PART * guess_work, _LEAST_BOUND_WORK)
    else:
        work = max(_BOUND_PART_UNPRUNED * guess_work, _LEAST_BOUND_WORK_UNPRUNED)
    return min(work, _MOST_BOUND_STAGES * effort.stage_work(context.run_work))


def _probe(search: Search, listing: Listing, work_per_guess: float) -> None:
    """Rule out pairs of items, where that costs less than their guesses would."""
    objective = column_sum(search.state.model)
    if listing.size == 1 or not listing.pruning or not objective or search.problem.limits:
        return
    items = listing.pool.items[listing.alive]
    n_cells = len(items) * sum(matrix.row_cells for matrix in search.state.model.matrices)
    if probing_pays(len(items), n_cells, listing.count_left() * work_per_guess) and search.compiles:
        from gpubsm._search.branch.probing import partners

        listing.partners = partners(listing.context, objective, items)
