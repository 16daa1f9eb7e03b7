"""The stages of a call, in order. Each runs only if it supports the problem."""

from dataclasses import dataclass

from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._problem.state import Goal
from gpubsm._search.bound.determinant import BoundDeterminant
from gpubsm._search.bound.stages import Bound, BoundOtherBudgets, ChargeLimits
from gpubsm._search.branch.stages import Prove, ProveIfSmall
from gpubsm._search.cold_start import GreedyOnNumpy, SearchWhileCold
from gpubsm._search.cover.budget_stages import ImproveByWeighting, SolveBudgetProgram
from gpubsm._search.cover.cost_stages import (
    AskBelowCost,
    BoundCost,
    CoverStage,
    KeepCovering,
    PresolveCover,
    ProveCost,
    SearchByWeighting,
    SolveCostProgram,
    SplitIntoParts,
)
from gpubsm._search.cover.limited import CoverWithinLimits
from gpubsm._search.cover.presolved import OnPresolved
from gpubsm._search.filling import FillBudget, ReserveTime
from gpubsm._search.first_run import BuildModel, CompareWithGreedy, Greedy
from gpubsm._search.guess import EarnGuarantee, Guess, NoteGuarantee
from gpubsm._search.improve.stages import Improve, Recombine
from gpubsm._search.keep_searching import KeepSearching
from gpubsm._search.near.certify import Certify
from gpubsm._search.near.stages import KeepSearchingNear, SearchNear, UnlessNear
from gpubsm._search.order import OrderByGreedy, OrderOnSample
from gpubsm._search.reduce.sharing import SharePass
from gpubsm._search.reduce.stages import Reduce
from gpubsm._search.sample import SampleGreedy, SampleMore
from gpubsm._search.stage import Stage


@dataclass(frozen=True, kw_only=True)
class Pipeline:
    """What a call does. `_solver/budgets.py` runs it."""

    opening: tuple[Stage, ...]  # Each runs for all budgets before the next does.
    search: tuple[Stage, ...]  # Each budget goes through these in its share of the time.
    closing: tuple[Stage, ...] = ()  # They follow, even after a stop.
    after_stop: tuple[Stage, ...] = ()  # Last, for the budgets whose search did not finish.
    goal: Goal | None = None
    effort: float = 1.0  # A factor on the counted work.


OPENING = (
    SampleGreedy(),  # Under a time limit, an answer from a sample of the items.
    ReserveTime(),  # For scoring the final answer.
    BuildModel(),
    GreedyOnNumpy(),  # If loading or compiling could outlast the limit.
    SampleMore(),  # If greedy itself could.
    Greedy(),  # The paper's Algorithm 1. Large computed matrices skip it.
)

PLAIN_OPENING = (BuildModel(), Greedy())  # For a search whose caller has an answer already.

COUNTED_SEARCH = (
    ChargeLimits(),  # For the methods that work on the full problem.
    ProveIfSmall(),  # By a tree that needs no multipliers.
    Bound(),
    ProveIfSmall(),  # By one that does, or now that the bound has ruled out items.
    Improve(rounds=slice(0, 1)),  # The short first round.
    Prove(work=1.2),  # In stages. Many easy problems end here, and skip the longer rounds.
    BoundDeterminant(),  # By a convex relaxation, if that is affordable.
    SolveBudgetProgram(),  # By HiGHS, for amounts with few targets.
    Improve(rounds=slice(1, None)),  # The others, while they pay.
    ImproveByWeighting(parts=(0.2, 0.4, 0.6, 1.0)),  # For coverage and amounts.
    Prove(work=6.0),  # It gives up long before that, unless its gap is closing.
    Recombine(),  # Under limits, unless the problem is large.
)

FULL_SEARCH = (
    Reduce(),  # To a small sparse problem, for the compiled methods.
    *COUNTED_SEARCH,
    CompareWithGreedy(then=COUNTED_SEARCH),  # If it was skipped, and might be better.
    EarnGuarantee(),  # By the paper's Algorithm 2, unless the bound has done so.
    KeepSearching(),  # For "exact", or until a time limit.
)

SHORT_SEARCH = (ChargeLimits(), Bound(), Improve(rounds=slice(0, 1)))

QUICK_SEARCH = (
    SearchNear(precedes_pass=False),
    UnlessNear(stages=(SearchWhileCold(SHORT_SEARCH), Reduce(), *SHORT_SEARCH)),
)

DEFAULT = Pipeline(
    opening=(
        *OPENING,
        SearchNear(precedes_pass=True),  # On very large computed matrices, in greedy's place.
        SharePass(),  # Over computed entries, between the budgets of a frontier.
    ),
    search=(
        SearchWhileCold(COUNTED_SEARCH),  # Without compiled code, if compiling could take too long.
        Certify(),  # The near answer, by one pass.
        KeepSearchingNear(),  # If the time is too short for that.
        OnPresolved(opening=PLAIN_OPENING, stages=FULL_SEARCH),  # If coverage can be made smaller.
    ),
    closing=(OrderOnSample(), OrderByGreedy(), NoteGuarantee()),
    after_stop=(FillBudget(),),
)

QUICK = Pipeline(
    opening=OPENING, search=QUICK_SEARCH, closing=DEFAULT.closing, after_stop=DEFAULT.after_stop
)

NAMED = Pipeline(
    opening=OPENING,
    search=(ChargeLimits(), Guess()),
    closing=(NoteGuarantee(),),
    after_stop=(FillBudget(),),
)

# `cheapest` takes a covering program through this opening, and then through `pipeline_of_cover`.
COVER_OPENING = (PresolveCover(),)

COVER_SEARCH: tuple[CoverStage, ...] = (
    BoundCost(),
    SplitIntoParts(),
    ProveCost(work=0.03),  # A glance, which settles the small parts.
    SolveCostProgram(),  # By HiGHS, for amounts with few targets.
    SearchByWeighting(parts=(0.1,)),
    ProveCost(work=0.6),  # Many easy problems end here.
    SearchByWeighting(parts=(0.4, 0.6, 0.6, 1.0, 2.0, 4.0)),
    ProveCost(work=6.0),  # It gives up long before that, unless its gap is closing.
    AskBelowCost(),  # For a partial goal, or amounts.
    KeepCovering(),  # For "exact", or until a time limit.
)


def pipeline_for(options: Options) -> Pipeline:
    """Return the pipeline of `solve` and `frontier`."""
    if options.algorithm == "quick":
        return QUICK
    return DEFAULT if options.searches else NAMED


def pipeline_of_cover(options: Options, problem: Problem) -> tuple[CoverStage, ...]:
    """Return the stages with which `cheapest` minimizes a covering program's cost."""
    is_quick = options.algorithm == "quick"
    if problem.limits:
        parts = (0.1,) if is_quick else (0.1, 0.4, 0.6, 0.6, 1.0, 2.0, 4.0)
        return BoundCost(), CoverWithinLimits(parts)  # The first ignores the limits.
    if is_quick:
        return BoundCost(), SolveCostProgram(), SearchByWeighting(parts=(0.1,))
    return COVER_SEARCH


def pipeline_to_goal(options: Options, goal: Goal, effort: float, until_settled: bool) -> Pipeline:
    """Return the pipeline with which `cheapest` asks whether one budget can reach a goal.

    It needs no guarantee, and `cheapest` has its own way of finishing after a stop.
    """
    search: list[Stage] = [ChargeLimits(), Guess()]
    if options.algorithm == "quick":
        search = [*QUICK_SEARCH]
    elif options.searches:
        search = [SearchWhileCold(COUNTED_SEARCH), Reduce(), *COUNTED_SEARCH]
        if until_settled:
            search.append(KeepSearching())
    return Pipeline(
        opening=PLAIN_OPENING,
        search=tuple(search),
        closing=(OrderOnSample(),),
        goal=goal,
        effort=effort,
    )


def pipeline_to_price(effort: float) -> Pipeline:
    """Return the pipeline with which `cheapest` learns what more or less budget would be worth."""
    counted = (Bound(), SolveBudgetProgram(), Improve(rounds=slice(None)))
    return Pipeline(
        opening=PLAIN_OPENING,
        search=(SearchWhileCold(counted), Reduce(), *counted, BoundOtherBudgets()),
        closing=(OrderOnSample(),),
        effort=effort,
    )
