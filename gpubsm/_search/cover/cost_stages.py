"""The stages with which `cheapest` minimizes a covering program's cost directly."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gpubsm._search.branch.method import proof_part
from gpubsm._search.cover import linear_program
from gpubsm._search.cover.cost_search import CoverSearch
from gpubsm._search.cover.plans import plan_of
from gpubsm._search.improve.method import CHAINS
from gpubsm._search.stage import run_stages
from gpubsm._support.machine import thread_count
from gpubsm._support.threads import ThreadPool

if TYPE_CHECKING:
    from gpubsm._search.cover.part import Part

_MOST_PARTS = 1000  # Each takes a few milliseconds, so the smallest of any more are joined.

_PRESOLVE_PART = 0.5  # Of the time left under a limit.

# Parts of a stage's work.
_ASCENT_PART = 0.5
_LATER_ASCENT_PART = 0.1
_EXTRA_ROUND_PART = 0.4
_LONGEST_ROUND_PART = 8

SURE_ROUNDS = 4  # Later counted rounds follow only one that found a better set.
_ROUNDS_PER_GROWTH = 50  # Extra rounds that find nothing get longer, but slowly.
_STALLS_PER_QUESTION = 4
_LEAST_PROOF_WORK = 2e6  # For a part, however small it is beside the others.


class CoverStage(ABC):
    """What a `Stage` is to a `Search`."""

    def supports(self, search: CoverSearch) -> bool:
        return bool(search.open_parts)

    @abstractmethod
    def run(self, search: CoverSearch) -> None:
        """Work on the parts. A stop may end it at any look at the clock."""


class PresolveCover(CoverStage):
    """Shrink the program, and cover what is left greedily. Limits leave the rules no room."""

    def supports(self, search: CoverSearch) -> bool:
        return not search.ledger.done

    def run(self, search: CoverSearch) -> None:
        from gpubsm._search.cover.part import Part, Setting
        from gpubsm._search.cover.presolve import Presolve, ranks_of

        ledger = search.ledger
        options = ledger.options
        search.clock.begin("presolve")
        presolve = Presolve(search.covering, ranks_of(ledger.problem.costs), search.clock)
        presolve.take_free_items()
        if not ledger.problem.limits:
            with search.clock.share(_PRESOLVE_PART):
                presolve.for_least_cost()
        search.covering = presolve.rest
        search.taken = presolve.taken
        if search.covering.n_items:
            step = ledger.step
            if not step and not ledger.problem.limits:
                step = search.count_in_whole_units()
            setting = Setting(
                step=step,
                gap=options.gap or 0.0,
                memory=options.memory,
                random=np.random.default_rng(options.seed),
                thread_pool=ThreadPool(search.clock),
            )
            whole = Part(search.covering, setting)
            search.clock.begin("greedy")
            whole.complete_greedily()
            search.clock.check()
            search.parts = [whole]
        search.report()


class BoundCost(CoverStage):
    """Raise the Lagrangian bound, and round the fractional set that goes with it."""

    def run(self, search: CoverSearch) -> None:
        search.clock.begin("bound")
        for part, work in search.sharing(_ASCENT_PART * search.stage_work):
            part.ascend(work)
            if not part.is_settled:
                part.round_shares()


class SplitIntoParts(CoverStage):
    """Give each independent part its own set, bound and tree."""

    def supports(self, search: CoverSearch) -> bool:
        return super().supports(search) and search.covering.needs_all

    def run(self, search: CoverSearch) -> None:
        from gpubsm._search.cover.presolve import independent_parts

        (whole,) = search.parts
        is_exact = search.ledger.options.algorithm == "exact"
        most = search.covering.n_items if is_exact else _MOST_PARTS
        parts = []
        for block in independent_parts(search.covering, most):
            search.clock.check()
            parts.append(whole.restricted_to(*block))
        if parts:
            search.parts = parts
            BoundCost().run(search)


class SolveCostProgram(CoverStage):
    """Take the multipliers and a start from HiGHS, where the linear program is small.

    On a pattern the subgradient steps come as near in less time.
    """

    def run(self, search: CoverSearch) -> None:
        search.clock.begin("bound")
        for part, _ in search.sharing(0.0):
            covering = part.covering
            if linear_program.is_small(covering, None) and not covering.is_pattern:
                part.solve_linear_program()
                part.round_shares()


@dataclass(frozen=True)
class SearchByWeighting(CoverStage):
    """Run counted rounds of the weighting search, each with this part of a stage's work."""

    parts: tuple[float, ...]

    def run(self, search: CoverSearch) -> None:
        for part in self.parts:
            has_improved = _weighting_round(search, part, CHAINS)
            if not has_improved and search.n_rounds >= SURE_ROUNDS:
                return


class AskBelowCost(CoverStage):
    """Let the stages of `solve` try the budget just below the best cost, unless it is a set cover.

    Annealing prices swaps exactly, which can pay where items overlap much. Their bound also knows
    how many items fit.
    """

    def supports(self, search: CoverSearch) -> bool:
        covering = search.covering
        return super().supports(search) and not (covering.is_pattern and covering.needs_all)

    def run(self, search: CoverSearch) -> None:
        before = search.ledger.found_cost
        items = search.ledger.ask_below()
        if search.ledger.found_cost < before:
            for part, _ in search.sharing(0.0):
                part.complete(part.covering.places(items), part.covering.weights)


@dataclass(frozen=True)
class ProveCost(CoverStage):
    """Branch for up to so many times a stage's work, on the parts whose proof is within reach."""

    work: float

    def run(self, search: CoverSearch) -> None:
        search.clock.begin("proof")
        for part, work in search.sharing(self.work * search.stage_work):
            if part.is_promising:
                part.prove(max(work, _LEAST_PROOF_WORK), insist=False)


class KeepCovering(CoverStage):
    """Take turns between the trees and the weighting search, for "exact" or until a time limit."""

    def supports(self, search: CoverSearch) -> bool:
        return super().supports(search) and search.ledger.is_endless

    def run(self, search: CoverSearch) -> None:
        is_exact = search.ledger.options.algorithm == "exact"
        n_chains = thread_count() if search.clock.limited else CHAINS
        n_stalls = 0
        length = 1.0
        for index in itertools.count():
            if not search.open_parts:
                return
            search.clock.begin("proof")
            for part, work in search.sharing(search.stage_work):
                factor = proof_part(n_stalls, part.is_promising, is_exact)
                if factor:
                    part.prove(factor * work, insist=True)
            # A large program needs long rounds, and a small one many fresh starts.
            round_part = min(_EXTRA_ROUND_PART * length, _LONGEST_ROUND_PART)
            if _weighting_round(search, round_part, n_chains):
                n_stalls = 0
                length *= 2
            else:
                n_stalls += 1
                length = max(length / 2, 1 + index / _ROUNDS_PER_GROWTH)
                if n_stalls % _STALLS_PER_QUESTION == 0:
                    run_stages([AskBelowCost()], search)


def _weighting_round(search: CoverSearch, round_part: float, n_chains: int) -> bool:
    """Run one round on each open part, and say whether it has found a cheaper set."""
    search.clock.begin("improvement")
    before = search.cost
    for part, work in search.sharing(search.stage_work):
        _improve(part, search.n_rounds, round_part * work, n_chains, _LATER_ASCENT_PART * work)
    search.n_rounds += 1
    return search.cost < before


def _improve(part: Part, index: int, work: float, n_chains: int, ascent_work: float) -> None:
    before = part.cost
    part.search(plan_of(part.covering, index, part.covering.needs_all), work, n_chains)
    if not part.is_settled and (part.cost < before or not part.has_converged):
        part.ascend(ascent_work)  # With a cheaper set, the root fixes more items.
