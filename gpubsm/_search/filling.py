"""Finish an answer without a pass over the items: take them in an order that is known beforehand.

A stopped run would otherwise leave most of its budget unspent, or its goal unreached.
"""

import math

import numpy as np

from gpubsm._models.model import Model
from gpubsm._models.scores import Score
from gpubsm._problem.problem import Problem
from gpubsm._support.clock import Clock
from gpubsm._support.types import Floats, Ints, Mask

_LEAST_BATCH = 512  # Each batch reads all the targets, which fewer items do not pay for.
_BATCH_MARGIN = 1.5


def random_order(problem: Problem, seed: int) -> Ints:
    """The candidates, each drawn with a chance in inverse proportion to its cost.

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
        added = _first_that_fit(order, problem.integer_costs, _budget_left(score, problem), most)
        if not len(added):
            break
        score = _without_useless(score.extended(added), problem)
        order = order[~np.isin(order, added)]
        most *= 2
        if deadline is None:
            deadline = clock.seconds + seconds
        elif clock.seconds >= deadline:
            break
    return score


def reaching(model: Model, problem: Problem, score: Score, order: Ints, goal: float) -> Score:
    """Add the items of `order` that gain something, until the merit reaches `goal` or they end."""
    order = order[~np.isin(order, score.items)]
    least = 1 if model.costly else _LEAST_BATCH
    size = least
    while score.net_value < goal and len(order):
        before = score.net_value
        score = _without_useless(score.extended(order[:size]), problem)
        order = order[size:]
        # Later batches gain less, so this one's rate asks for too few items without a margin.
        rate = (score.net_value - before) / size
        missing = _BATCH_MARGIN * (goal - score.net_value)
        most = 2 * size + len(score.items)
        size = max(least, math.ceil(missing / rate)) if 0 < missing < rate * most else most
    return score


def shortest_prefix(model: Model, problem: Problem, score: Score, goal: float) -> Score:
    """The first items of a set that reaches the merit `goal`, as few as still reach it."""
    gains = score.gains[len(problem.include) :]
    surplus = int(np.searchsorted(gains[::-1].cumsum(), score.net_value - goal, "right"))
    if not surplus:
        return score
    prefix = model.score(score.items[:-surplus])
    return prefix if prefix.net_value >= goal else score


def useful_items(gains: Floats, problem: Problem) -> Mask:
    """Mark the items of a set that gained something, and the included ones at its front."""
    useful = gains > 0
    useful[: len(problem.include)] = True
    return useful


def _without_useless(score: Score, problem: Problem) -> Score:
    useful = useful_items(score.gains, problem)
    return score if useful.all() else score.only(useful)


def _budget_left(score: Score, problem: Problem) -> int:
    return problem.budget_left - sum(
        problem.integer_costs[score.items[len(problem.include) :]].tolist()
    )


def _first_that_fit(order: Ints, integer_costs: Ints, budget_left: int, most: int) -> Ints:
    """Go through `order`, and take up to `most` items that fit together."""
    order = order[integer_costs[order] <= budget_left]
    least = int(integer_costs[order].min(initial=budget_left))
    taken: list[int] = []
    for item, cost in zip(order.tolist(), integer_costs[order].tolist(), strict=True):
        if len(taken) == most or budget_left < least:
            break
        if cost <= budget_left:
            taken.append(item)
            budget_left -= cost
    return np.array(taken, np.int64)
