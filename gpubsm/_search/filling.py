"""The one rule for a stopped run: it returns its best set, filled up without another search.

The rest of the budget goes to items in an order that is known beforehand, so filling needs no pass
over the items. `cheapest` fills in the same way until it reaches its goal.
"""

import itertools
import math
from functools import partial

import numpy as np

from gpubsm._models.model import Model
from gpubsm._models.scores import Score
from gpubsm._problem.completion import further_items, made_feasible
from gpubsm._problem.problem import Problem
from gpubsm._search.sample import Sample
from gpubsm._search.stage import Search, Stage
from gpubsm._support.clock import Clock
from gpubsm._support.types import Ints, Mask

FILLING_SECONDS = 0.3  # After a stop, for replacing filled items that turn out to add nothing.

_LEAST_BATCH = 512  # Each batch reads all the targets, which fewer items do not pay for.
_BATCH_MARGIN = 1.5  # Later batches gain less, so the last one's rate asks for too few items.


class ReserveTime(Stage):
    """Bring the deadline forward by the time that scoring the largest answer would take."""

    def supports(self, search: Search) -> bool:
        return search.clock.limited

    def run(self, search: Search) -> None:
        search.engine.move_to_gpu()
        search.clock.reserve(_seconds_to_score(search))


class FillBudget(Stage):
    """Fill up the best set. If greedy did not finish and time allows, try the sample's too."""

    def supports(self, search: Search) -> bool:
        return not search.state.optimal

    def run(self, search: Search) -> None:
        state = search.state
        clock = search.clock
        seconds = FILLING_SECONDS / search.engine.n_budgets
        if state.model.costly:  # Its calls are the scoring, for which time was reserved.
            seconds += clock.reserved / search.engine.n_budgets
        ways = _ways_to_fill(search)
        scoring_seconds = _seconds_to_score(search) if clock.limited else 0.0
        if state.model.costly or scoring_seconds * len(ways) > seconds:
            ways = ways[:1]
        fill = partial(
            filled, state.model, search.problem, clock=clock, seconds=seconds / len(ways)
        )
        with clock.guard():
            for start, order in ways:
                score = clock.insist(partial(fill, start, order))
                state.offer_score(score)
                if state.score is score:
                    search.filled = np.setdiff1d(score.items, start.items)


def _seconds_to_score(search: Search) -> float:
    """Estimate the time of scoring the largest answer. It may time a trial, so it does so once."""
    if search.scoring_seconds is None:
        model = search.engine.model_at_hand()
        sample = search.find(Sample)
        size = search.problem.most_items + len(search.problem.include)
        if model.costly and sample:
            search.scoring_seconds = size * sample.seconds_per_gain
        else:
            search.scoring_seconds = model.seconds_to_score(size)
    return search.scoring_seconds


def _ways_to_fill(search: Search) -> list[tuple[Score, Ints]]:
    """Return pairs of a set to start from and an order to go on in, the most promising first."""
    state = search.state
    starts = [state.score]
    orders = [random_order(search.problem, search.options.seed)]
    sample = search.find(Sample)
    if sample and sample.size and not search.context:
        orders.append(sample.order)
        starts.append(state.model.score(state.with_included(sample.picks)))
        # A run that was cut early has better picks than the sample's, but too few of them.
        if len(sample.picks) > 2 * len(state.items):
            starts.reverse()
    return list(itertools.product(starts, orders))


def random_order(problem: Problem, seed: int) -> Ints:
    """Return the candidates, each drawn with a chance in inverse proportion to its cost.

    Taking the cheapest first would stay within one cluster wherever costs follow the clusters.
    """
    items = problem.candidates
    waits = np.random.default_rng(seed).exponential(size=len(items)) * problem.integer_costs[items]
    return items[np.argsort(waits, kind="stable")]


def filled(
    model: Model, problem: Problem, score: Score, order: Ints, clock: Clock, seconds: float
) -> Score:
    """Add the items of `order` that fit and gain something.

    The first round spends the whole budget. Later ones replace the items that gained nothing, for
    up to `seconds`. A costly function starts with one item a round, so that the clock limits it.
    """
    order = order[~np.isin(order, score.items)]
    most = 1 if model.costly else len(order)
    deadline = None
    score = _without_useless(score, problem)
    while score.value < model.ceiling:
        added = further_items(problem, score.items[len(problem.include) :], order, most)
        if not len(added):
            break
        score = _without_useless(score.extended(added), problem)
        order = order[~np.isin(order, added)]
        most *= 2
        if deadline is None:
            deadline = clock.seconds + seconds
        elif clock.seconds >= deadline:
            break
    return _feasible(model, problem, score)


def reaching(model: Model, problem: Problem, score: Score, order: Ints, goal: float) -> Score:
    """Add the items of `order` that gain something, until they end or reach `goal`.

    Under limits the set is feasible, but it can miss a goal that another set reaches.
    """
    order = order[~np.isin(order, score.items)]
    least = 1 if model.costly else _LEAST_BATCH
    size = least
    while score.net_value < goal and len(order):
        before = score.net_value
        added = order[:size]
        if problem.limits:
            added = further_items(problem, score.items[len(problem.include) :], order, size)
            if not len(added):
                break
        score = _without_useless(score.extended(added), problem)
        order = order[~np.isin(order, added)] if problem.limits else order[size:]
        rate = (score.net_value - before) / size
        missing = _BATCH_MARGIN * (goal - score.net_value)
        most = 2 * size + len(score.items)
        size = max(least, math.ceil(missing / rate)) if 0 < missing < rate * most else most
    return _feasible(model, problem, score)


def shortest_prefix(model: Model, problem: Problem, score: Score, goal: float) -> Score:
    """Return as few of a set's first items as still reach the net value `goal`."""
    gains = score.gains[len(problem.include) :]
    surplus = int(np.searchsorted(gains[::-1].cumsum(), score.net_value - goal, "right"))
    if not surplus:
        return score
    is_spare = np.arange(len(score.items)) >= len(score.items) - surplus
    prefix = model.score(score.items[kept_items(score.items, is_spare, problem)])
    return prefix if prefix.net_value >= goal else score


def kept_items(items: Ints, is_spare: Mask, problem: Problem) -> Mask:
    """Mark the items of a set that stay: all but the spare ones, unless included or needed."""
    n_included = len(problem.include)
    kept = ~is_spare
    kept[:n_included] = True
    if problem.limits:
        last_first = np.flatnonzero(~kept)[::-1]
        kept[last_first] = problem.limits.needed(items[n_included:], items[last_first])
    return kept


def _without_useless(score: Score, problem: Problem) -> Score:
    useful = kept_items(score.items, ~(score.gains > 0), problem)
    return score if useful.all() else score.only(useful)


def _feasible(model: Model, problem: Problem, score: Score) -> Score:
    items = score.items[len(problem.include) :]
    if problem.within_limits(items):
        return score
    return model.score(np.append(problem.include, made_feasible(problem, items)))
