"""Improvement by ruin and greedy repair, with annealing."""

import functools
import math

import numpy as np

from gpubsm._algorithms import effort
from gpubsm._algorithms.context import Context
from gpubsm._algorithms.greedy import run_greedy
from gpubsm._algorithms.knapsack import densities, largest
from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import (
    MOST_DROPPED,
    NEWCOMER_CHANCE,
    NONE,
    Chains,
    Policy,
    Pool,
    Starts,
)
from gpubsm._support.types import Ints

# Temperatures, as parts of the mean gain of a chosen item.
_HEATS = (0.03, 0.01, 0.06)
_COOLING = 0.3

_CORE_NOISE = 0.05

_WAVE_WORK = 5e6
_WAVE_OVERHEAD = 1e6


class Improvement:
    """Rounds of independent chains from the best set, on a core of promising items."""

    def __init__(self, context: Context) -> None:
        self.context, self.rounds = context, 0
        self.random = np.random.default_rng(context.options.seed)

    def run(self) -> None:
        # A wider core is only cheap to set up where rows are short.
        short = effort.CORE_ITEMS * self.context.backend.row_work < effort.CORE_WORK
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
        self._round(self._core(2 ** (self.rounds % 4)), length, self.context.backend.threads, heat)

    def _round(self, core: Pool, length: float, n_chains: int, heat: float) -> None:
        context, size = self.context, len(self.context.best.items)
        if context.satisfied or not size:
            return
        context.clock.begin("improvement")
        hot = heat * (context.best.value - context.best.base_value) / size
        goal = context.best.upper_bound * (1 - (context.options.gap or 0.0)) - context.best.value
        work, moves = (
            length * effort.stage(context.run_work),
            math.ceil(length * effort.MOVES_PER_SWAP * len(core) * size),
        )
        tasks = [
            Chains(
                core,
                context.best.items,
                context.problem.room,
                seeds,
                work,
                moves,
                (hot, hot * _COOLING),
                goal,
            )
            for seeds in self.random.integers(
                2**62, size=(context.workers.count, n_chains)
            ).tolist()
        ]
        for found in context.workers.map(context.backend, _run_chains, tasks):
            for items in found:
                context.best.offer(items)
        context.clock.check()

    def _core(self, scale: int) -> Pool:
        context, pool = self.context, self.context.cuts.penalized()
        affordable = int(effort.CORE_WORK / context.backend.row_work)
        size = max(
            scale * min(effort.CORE_ITEMS, affordable),
            effort.CORE_PER_CHOSEN * len(context.best.items),
            64,
        )
        noise = self.random.uniform(1, 1 + _CORE_NOISE, len(pool))
        kept = np.zeros(len(pool), bool)
        kept[largest(densities(context.cuts.cut.gains, pool.ticks) * noise, size)] = True
        if context.sound:
            kept &= pool.penalties <= context.cuts.slack
        kept[pool.places(context.best.items)] = True
        return pool[kept]


def _run_chains(backend: Backend, chains: Chains) -> list[Ints]:
    found = backend.anneal(chains)
    return [_batched_chain(backend, chains)] if found is None else found


def _batched_chain(backend: Backend, chains: Chains) -> Ints:
    """One chain for any objective. Each move is the best of a batch of repairs."""
    pool, model = chains.pool, backend.model
    random = np.random.default_rng(chains.seeds)
    best = current = chains.items
    start = backend.work
    with backend.clock.guard():
        first = best_value = value = float(backend.states_at(current[None])[1][0])
        per_item = 2 * backend.row_work + model.estimates.add_work.at(len(current)) / 8
        repair_work = 2 * len(pool) * backend.row_work + len(current) * per_item
        # Only one repair of a batch is followed up, so fewer of them are worth making.
        most_moves = 1 + chains.moves // 8
        width = int(np.clip(_WAVE_WORK / repair_work, 2, 32)) * backend.wave_scale
        width = 1 if model.costly else min(width, 4 + most_moves // 8)
        progress, moves = 0.0, 0
        while progress < 1 and best_value - first < chains.goal and len(current):
            backend.clock.check(progress)
            starts = _ruined(pool, current, chains.room, width, random)
            runs = run_greedy(backend, pool, starts, Policy(augment=True))
            backend.clock.check()
            hot, cold = chains.temperatures
            temperature = hot * (cold / hot) ** progress if hot else 0.0
            # Gumbel noise samples the repairs, and staying put, by their Boltzmann weights.
            values = np.append(runs.values, value)
            choice = int((values + temperature * random.gumbel(size=width + 1)).argmax())
            if runs.values[top := int(runs.values.argmax())] > best_value:
                best, best_value = runs.solution(starts, top), float(runs.values[top])
            if choice < width:
                current, value = runs.solution(starts, choice), float(values[choice])
            moves += width
            work = (backend.work - start) / backend.wave_scale + moves / width * _WAVE_OVERHEAD
            progress = max(work / (chains.work * len(chains.seeds)), moves / most_moves)
    return best


def _ruined(pool: Pool, items: Ints, room: int, count: int, random: np.random.Generator) -> Starts:
    """Copies of `items`, each without a few of them, which its repair may not take back."""
    places = random.integers(len(pool), size=count)
    joins = (random.random(count) < NEWCOMER_CHANCE) & ~np.isin(pool.items[places], items)
    rooms = room - joins * pool.ticks[places]
    shuffled = random.permuted(np.tile(items, (count, 1)), axis=1)
    ticks = pool.ticks[pool.places(shuffled)]
    n_kept = len(items) - random.integers(1, MOST_DROPPED + 1, count) // (1 + joins)
    kept = (np.arange(len(items)) < n_kept[:, None]) & (ticks.cumsum(axis=1) <= rooms[:, None])
    newcomers = np.where(joins, pool.items[places], NONE)
    starts = np.column_stack([np.where(kept, shuffled, NONE), newcomers])
    rooms -= (kept * ticks).sum(axis=1)
    return Starts(starts, np.column_stack([shuffled, newcomers]), rooms, np.full(count, np.inf))
