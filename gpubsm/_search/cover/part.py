"""The least cost of one independent part: its best set, its bound and the means to improve both.

Importing this loads Numba.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpubsm._problem.state import Margin
from gpubsm._search.bound.stack_loops import (
    FOUND,
    FREE,
    IN,
    OUT,
    STEP_SIZE,
    Stack,
    new_stack,
    start_counting,
)
from gpubsm._search.branch.lagrangian import FEW_FREE_ITEMS, NARROW_GAP
from gpubsm._search.branch.tree import Node, Tree
from gpubsm._search.cover import weighting
from gpubsm._search.cover.covering import Covering
from gpubsm._search.cover.linear_program import Duals, LinearProgram
from gpubsm._search.cover.node_loops import EXPLORE_COVERS, Descent, Scratch, new_scratch
from gpubsm._search.cover.plans import Plan
from gpubsm._search.cover.program_loops import COMPLETE, Filling, Program, program_of
from gpubsm._support.threads import ThreadPool
from gpubsm._support.tolerances import COST_TIE, EPSILON, EXTRA_OPERATIONS, GAP_AIM
from gpubsm._support.types import NO_ITEMS, Floats, Ints

# A descent's other settings are filled in for each call.
_AT_ROOT = Descent(
    most_steps=2000,
    patience=30,
    first_size=0.3,
    least_size=5e-4,
    momentum=0.9,
    memory=0.02,
    unit=0.0,
    rate=0.0,
    rounding=0.0,
    work=0.0,
    rescales=False,
    branches=False,
)
# A child starts from its parent's multipliers, so a few long steps are enough.
_IN_TREE = _AT_ROOT._replace(
    most_steps=20, patience=4, first_size=1.0, momentum=0.7, memory=0.1, branches=True
)
_REVIVED_STEP_SIZE = 0.02  # For another ascent after one has converged.
_LEAST_STEPS = 30  # A small part gets these and some for each target, since branching is quicker.
_STEPS_PER_TARGET = 5

_YOUNG_TREE_WORK = 1e9  # Such a tree starts over after a cheaper set, with more items fixed.

_COMPLETING_WORK_PER_ENTRY = 30
_SURE_SHARE = 0.5  # Rounding starts from the items that the bound takes more than this part of.
_RATE_PART = 0.1  # Of a target's rate, so that rounding also heeds those without a multiplier.


class Setting(NamedTuple):
    """What the parts of one call share."""

    step: float  # All costs are multiples of it, or it is 0.
    gap: float
    memory: int
    random: np.random.Generator
    thread_pool: ThreadPool

    @property
    def margin(self) -> Margin:
        """The margin of negated costs. Without a gap, a finished tree is within a tie."""
        rate = GAP_AIM * self.gap / (1 + self.gap)
        return Margin(unit=self.step, rate=rate if self.step else max(rate, COST_TIE / 2))


class Part:
    """Its least cost lies between `least` and `cost`. All its items must cost something."""

    def __init__(self, covering: Covering, setting: Setting) -> None:
        self.covering = covering
        self.setting = setting
        self._is_best = np.ones(covering.n_items, bool)
        self.cost = covering.cost(self.best)
        self.least = 0.0
        self.is_settled = False  # No search could find a set that is cheaper by the margin.

        # The root, with the multipliers of its best bound.
        self.multipliers = covering.rates.copy()
        self.shares = np.zeros(covering.n_items)
        self.fixings = np.full(covering.n_items, FREE, np.uint8)
        self.root_bound = 0.0
        self._step_size = _AT_ROOT.first_size
        self.tree: _CoverTree | None = None

    @property
    def is_promising(self) -> bool:
        """Whether a proof looks within reach."""
        if self.tree and not self.tree.closes_fast_enough():
            return False
        n_free = int(np.count_nonzero(self.fixings == FREE))
        gap = -self.setting.margin.cutoff(-self.cost) - self.root_bound
        return n_free < FEW_FREE_ITEMS or gap * len(self.best) < NARROW_GAP * self.cost

    @property
    def has_converged(self) -> bool:
        return self._step_size < _AT_ROOT.least_size

    def restricted_to(self, covering: Covering, places: Ints, targets: Ints) -> Part:
        """Return one of its independent parts, which starts from its set and its multipliers."""
        part = Part(covering, self.setting)
        part.offer(np.flatnonzero(self._is_best[places]))
        part.multipliers = self.multipliers[targets]
        part._step_size = _REVIVED_STEP_SIZE
        return part

    @property
    def best(self) -> Ints:
        return np.flatnonzero(self._is_best)

    def offer(self, places: Ints) -> None:
        """Keep a set if it reaches the goal, and is no dearer than the best."""
        cost = self.covering.cost(places)
        if cost <= self.cost and self.covering.shortfall(places) <= self.covering.spare:
            self._is_best[:] = False
            self._is_best[places] = True
            self.cost = cost
            self._note_bound(self.least)

    def complete(self, start: Ints, prices: Floats) -> None:
        """Add items to a set greedily, by these prices of the targets, and offer that."""
        covering = self.covering
        complete = COMPLETE.load(self.setting.thread_pool.clock)
        program = program_of(covering)
        filling = Filling(
            chosen=np.zeros(covering.n_items, np.uint8),
            unmet=covering.demands - covering.totals(start),
            prices=prices,
            densities=np.full(covering.n_items, np.inf),
            dearest_first=np.argsort(-covering.costs, kind="stable"),
        )
        filling.chosen[start] = True
        work = _COMPLETING_WORK_PER_ENTRY * covering.matrix.nnz
        pool = self.setting.thread_pool
        pool.run_compiled(lambda *_: complete(program, filling), 1, work, program.stop)
        self.offer(np.flatnonzero(filling.chosen))

    def complete_greedily(self) -> None:
        """Find a first set, and multipliers to start from."""
        covering = self.covering
        self.complete(NO_ITEMS, 1 / covering.demands if covering.needs_all else covering.weights)
        if not covering.needs_all:  # A target that is left short is worth its whole weight.
            supplied = covering.totals(self.best) / covering.demands
            self.multipliers = covering.weights / np.where(supplied < 1, 1, 1 + supplied)

    def round_shares(self) -> None:
        """Complete the items that the bound mostly takes."""
        prices = self.multipliers + _RATE_PART * self.covering.rates
        self.complete(np.flatnonzero(self.shares > _SURE_SHARE), prices)

    def ascend(self, work: float) -> None:
        """Raise the root's bound by subgradient steps."""
        n_steps = _LEAST_STEPS + _STEPS_PER_TARGET * self.covering.n_targets
        steps = _AT_ROOT._replace(
            most_steps=min(_AT_ROOT.most_steps, n_steps),
            first_size=_REVIVED_STEP_SIZE if self.has_converged else self._step_size,
            work=work,
        )
        stack, scratch = self._at_root(self.multipliers, steps)
        self._step_size = float(stack.figures[STEP_SIZE])
        self.shares = np.where(self.fixings == FREE, scratch.shares, self.fixings == IN)

    def solve_linear_program(self) -> None:
        """Take the multipliers and the shares from HiGHS. The bound is still our own."""
        program = LinearProgram(self.covering, self.setting.thread_pool.clock)
        rough = Duals(targets=self.multipliers, price=1.0, limits=np.empty(0))
        for solution in program.solutions(rough):
            self._at_root(solution.duals.targets, _AT_ROOT._replace(most_steps=1))
            self.shares = solution.shares
            if self.is_settled:
                return

    def search(self, plan: Plan, work: float, n_chains: int) -> None:
        """Run chains of the weighting search from the best set."""
        covering = self.covering
        setting = self.setting
        least_fall = setting.step or COST_TIE * self.cost
        aim = weighting.Aim(
            budget=self.cost,
            spare=covering.spare,
            lowers_budget=True,
            least_fall=least_fall,
            enough=self.least * (1 + setting.gap),
        )
        before = self.cost
        for found in weighting.run_chains(
            covering,
            self.best,
            limits=None,
            prices=prices_of_cost(covering, self.multipliers, covering.costs),
            aim=aim,
            plan=plan,
            work=work,
            n_chains=n_chains,
            random=setting.random,
            thread_pool=setting.thread_pool,
        ):
            self.offer(found)
        if self.cost < before and self.tree and self.tree.work < _YOUNG_TREE_WORK:
            self.tree = None

    def prove(self, work: float, insist: bool) -> None:
        """Branch for about this much work. Unless it `insist`s, it gives up on a slow tree."""
        if self.tree is None:
            self.tree = _CoverTree(self)
        tree = self.tree
        tree.aim_above(-self.cost)
        self._note_search(tree.bound, tree.value)
        for found in tree.rounds(work, insist):
            if found is not None:
                self.offer(found)
            self._note_search(tree.bound, tree.value)

    def _at_root(self, multipliers: Floats, steps: Descent) -> tuple[Stack, Scratch]:
        """Take steps from these multipliers, and keep the best if its bound is the best so far."""
        pool = self.setting.thread_pool
        explore = EXPLORE_COVERS.load(pool.clock)
        program = _proof_program(self.covering)
        descent = _descent_on(self.covering, self.setting.margin, steps)
        scratch = new_scratch(program, self.covering.rates)
        stack = new_stack(2, program.n_items, program.n_targets)
        stack.bounds[0] = math.inf
        stack.fixings[0] = self.fixings
        stack.hints[0] = multipliers
        start_counting(stack, cutoff=self.setting.margin.cutoff(-self.cost), found=-self.cost)

        def serve(thread: int, task: int) -> None:
            if not explore(program, stack, scratch, descent):
                stack.bounds[0] = -math.inf

        likely_work = min(steps.work, steps.most_steps * self.covering.matrix.nnz)
        pool.run_compiled(serve, 1, likely_work, program.stop)
        if stack.figures[FOUND] > -self.cost:
            self.offer(np.flatnonzero(stack.found == IN))
        self.fixings = stack.fixings[0].copy()
        if -stack.bounds[0] >= self.root_bound:
            self.root_bound = -float(stack.bounds[0])
            self.multipliers = stack.hints[0].copy()
        self._note_search(float(stack.bounds[0]), float(stack.figures[FOUND]))
        return stack, scratch

    def _note_search(self, bound: float, value: float) -> None:
        """Take note that the sets from this value's cutoff up are within a bound, all negated."""
        cutoff = self.setting.margin.cutoff(value)
        if bound >= cutoff:
            self._note_bound(-bound)
        else:
            self._note_bound(math.nextafter(-cutoff, math.inf))
            self.is_settled = True

    def _note_bound(self, least: float) -> None:
        step = self.setting.step
        if step and least > 0:
            least = -(-least // step) * step  # No cost lies between two steps.
        self.least = max(self.least, least)
        self.is_settled |= -self.least < self.setting.margin.cutoff(-self.cost)


def prices_of_cost(covering: Covering, multipliers: Floats, payments: Floats) -> weighting.Prices:
    """Return what guides the chains that lower a cost. Only a partial goal has ceilings."""
    ceilings = np.full(covering.n_targets, np.inf)
    if not covering.needs_all and multipliers.any():
        ceilings = covering.price_of(multipliers) * covering.weights
    scales = multipliers + covering.rates
    return weighting.Prices(
        multipliers=multipliers, scales=scales, ceilings=ceilings, payments=payments
    )


def _proof_program(covering: Covering) -> Program:
    """Return the program that lets through every set that might reach the goal."""
    return program_of(covering)._replace(spare=covering.spare + covering.rounding)


def _descent_on(covering: Covering, margin: Margin, steps: Descent) -> Descent:
    """No sum behind a bound has more terms than the items and twice the targets."""
    n_operations = covering.n_items + 2 * covering.n_targets + EXTRA_OPERATIONS
    return steps._replace(
        unit=margin.unit,
        rate=margin.rate,
        rounding=n_operations * EPSILON,
        rescales=not covering.needs_all or covering.n_targets == 1,
    )


class _CoverTree(Tree[Scratch]):
    """It leaves out the items that the root has fixed out. Its sets are places in the part."""

    def __init__(self, part: Part) -> None:
        setting = part.setting
        places = np.flatnonzero(part.fixings != OUT)
        covering = part.covering.among(places)
        self._program = _proof_program(covering)
        self._rates = part.covering.rates
        self._descent = _descent_on(covering, setting.margin, _IN_TREE)
        self._explore = EXPLORE_COVERS.load(setting.thread_pool.clock)
        super().__init__(
            Node(bound=-part.root_bound, fixings=part.fixings[places], hints=part.multipliers),
            items=places,
            value=-part.cost,
            margin=setting.margin,
            stop=self._program.stop,
            thread_pool=setting.thread_pool,
            memory=setting.memory,
        )

    def new_workspace(self) -> tuple[Stack, Scratch]:
        program = self._program
        stack = new_stack(self.depth, program.n_items, program.n_targets)
        return stack, new_scratch(program, self._rates)

    def explore(self, stack: Stack, workspace: Scratch, work: float) -> int:
        descent = self._descent._replace(work=work)
        return int(self._explore(self._program, stack, workspace, descent))
