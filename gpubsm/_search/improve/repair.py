"""Improvement for any objective: ruin and greedy repair, with annealing."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import NONE, Policy, Pool, Starts
from gpubsm._paper.greedy import run_greedy
from gpubsm._problem import effort
from gpubsm._problem.context import Context
from gpubsm._problem.knapsack import densities, largest
from gpubsm._support.types import Ints

# Temperatures, as parts of the mean gain of a chosen item.
_HEATS = (0.03, 0.01, 0.06)
_COOLING = 0.3

_CORE_NOISE = 0.05

# A move drops up to this many items. Some moves also force a random item in, because greedy repair
# alone never takes one of low density.
_MOST_DROPPED = 4
_NEWCOMER_CHANCE = 0.2

_WAVE_WORK = 5e6
_WAVE_OVERHEAD = 1e6


@dataclass(frozen=True)
class _Chain:
    """A search from one solution, whose items are all in `pool`."""

    pool: Pool
    items: Ints
    budget_left: int  # For the whole solution.
    seed: list[int]
    work: float
    moves: int
    heat: float  # The first temperature.
    goal: float  # It stops once it has gained this much over `items`.


class Improvement:
    """Rounds of independent chains from the best set, on a core of promising items."""

    def __init__(self, context: Context) -> None:
        self.context, self.rounds = context, 0
        self.random = np.random.default_rng(context.options.seed)
        self.hosted = context.pool.items  # The items that `backend` can work on,
        self.copied = False  # and whether it has a copy of their rows.

    @functools.cached_property
    def backend(self) -> Backend:
        """Rows that lie on a GPU come to the host once."""
        context = self.context
        if context.backend.open_host and context.best.model.home is not None:
            # With noise of its own, so that the chains get the seeds that they would on the CPU.
            core = self._core(3, np.random.default_rng(context.options.seed))
            self.hosted, self.copied = core.items, context.best.model.trusted
        return context.backend.on_host(self.hosted)

    def run(self) -> None:
        if self.context.satisfied or not len(self.context.best.items):
            return
        # A wider core is only cheap to set up where rows are short.
        short = effort.CORE_ITEMS * self.backend.row_work < effort.CORE_WORK
        core_of = functools.cache(self._core)
        for index, (length, scale) in enumerate(effort.ROUNDS):
            if not self.context.satisfied:
                self._round(
                    core_of(scale if short else 1), length, effort.CHAINS, _HEATS[index == 0]
                )

    def go_on(self) -> None:
        """One more round under a time limit, on a new core and at the next temperature."""
        self.rounds += 1
        heat, length = _HEATS[self.rounds % len(_HEATS)], 0.4 * (1 + self.rounds // 8)
        threads = self.backend.threads
        self._round(self._core(2 ** (self.rounds % 4)), length, threads, heat)

    def _round(self, core: Pool, length: float, n_chains: int, heat: float) -> None:
        context, size = self.context, len(self.context.best.items)
        if context.satisfied or not size or not np.isin(context.best.items, self.hosted).all():
            return
        context.clock.begin("improvement")
        hot = heat * (context.best.value - context.best.base_value) / size
        goal = context.best.upper_bound * (1 - (context.options.gap or 0.0)) - context.best.value
        work = length * n_chains * effort.stage(context.run_work) * context.problem.effort
        moves = math.ceil(length * effort.MOVES_PER_SWAP * len(core) * size)
        seeds = self.random.integers(2**62, size=(context.workers.count, 2)).tolist()
        start = core, context.best.items, context.problem.budget_left
        chains = [_Chain(*start, seed, work, moves, hot, goal) for seed in seeds]
        for items in context.workers.map(self.backend, _run_chain, chains):
            context.best.offer(items, self.backend.model if self.copied else None)
        if self.backend is not context.backend:
            context.backend.evaluations += self.backend.evaluations
            self.backend.evaluations = 0
        context.clock.check()

    def _core(self, scale: int, random: np.random.Generator | None = None) -> Pool:
        context, pool = self.context, self.context.cuts.penalized()
        affordable = int(effort.CORE_WORK / context.backend.row_work)
        size = max(
            scale * min(effort.CORE_ITEMS, affordable),
            effort.CORE_PER_CHOSEN * len(context.best.items),
            64,
        )
        noise = (random or self.random).uniform(1, 1 + _CORE_NOISE, len(pool))
        kept = np.zeros(len(pool), bool)
        kept[largest(densities(context.cuts.cut.gains, pool.integer_costs) * noise, size)] = True
        kept &= np.isin(pool.items, self.hosted)
        if context.sound:
            kept &= pool.reduced_costs <= context.cuts.slack
        kept[pool.places(context.best.items)] = True
        return pool[kept]


def _run_chain(backend: Backend, chain: _Chain) -> Ints:
    """Each move is the best of a batch of repairs."""
    pool, model = chain.pool, backend.model
    random = np.random.default_rng(chain.seed)
    best = current = chain.items
    start = backend.work
    with backend.clock.guard():
        first = best_value = value = float(backend.states_at(current[None])[1][0])
        per_item = 2 * backend.row_work + model.estimates.add_work.at(len(current)) / 8
        repair_work = 2 * len(pool) * backend.row_work + len(current) * per_item
        # Only one repair of a batch is followed up, so fewer of them are worth making.
        most_moves = 1 + chain.moves // 8
        width = int(np.clip(_WAVE_WORK / repair_work, 2, 32)) * backend.wave_scale
        width = 1 if model.costly else min(width, 4 + most_moves // 8)
        progress, moves = 0.0, 0
        while progress < 1 and best_value - first < chain.goal and len(current):
            backend.clock.check(progress)
            starts = _ruined(pool, current, chain.budget_left, width, random)
            runs = run_greedy(backend, pool, starts, Policy(augment=True))
            backend.clock.check()
            temperature = chain.heat * _COOLING**progress
            # Gumbel noise samples the repairs, and staying put, by their Boltzmann weights.
            values = np.append(runs.values, value)
            choice = int((values + temperature * random.gumbel(size=width + 1)).argmax())
            if runs.values[top := int(runs.values.argmax())] > best_value:
                best, best_value = runs.solution(starts, top), float(runs.values[top])
            if choice < width:
                current, value = runs.solution(starts, choice), float(values[choice])
            moves += width
            work = (backend.work - start) / backend.wave_scale + moves / width * _WAVE_OVERHEAD
            progress = max(work / chain.work, moves / most_moves)
    return best


def _ruined(
    pool: Pool, items: Ints, budget_left: int, count: int, random: np.random.Generator
) -> Starts:
    """Copies of `items`, each without a few of them, which its repair may not take back."""
    places = random.integers(len(pool), size=count)
    joins = (random.random(count) < _NEWCOMER_CHANCE) & ~np.isin(pool.items[places], items)
    budgets_left = budget_left - joins * pool.integer_costs[places]
    shuffled = random.permuted(np.tile(items, (count, 1)), axis=1)
    integer_costs = pool.integer_costs[pool.places(shuffled)]
    n_kept = len(items) - random.integers(1, _MOST_DROPPED + 1, count) // (1 + joins)
    kept = (np.arange(len(items)) < n_kept[:, None]) & (
        integer_costs.cumsum(axis=1) <= budgets_left[:, None]
    )
    newcomers = np.where(joins, pool.items[places], NONE)
    starts = np.column_stack([np.where(kept, shuffled, NONE), newcomers])
    budgets_left -= (kept * integer_costs).sum(axis=1)
    return Starts(
        starts, np.column_stack([shuffled, newcomers]), budgets_left, np.full(count, np.inf)
    )
