"""Improvement by ruin and greedy repair, with annealing."""

from __future__ import annotations

import math

import numpy as np

from gpubsm._algorithms.bounds.knapsack import densities, largest
from gpubsm._algorithms.incumbent import Search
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

_CHAINS = 2  # Fixed, so that the answer does not depend on the machine.
_MOVES_PER_SWAP = 40  # Ends the search early on small problems.

# Temperatures, as parts of the mean gain of a chosen item.
_HEATS = (0.03, 0.01, 0.06)
_COOLING = 0.3

# The core holds a few items for each chosen one, and more while their rows are short.
_CORE_PER_CHOSEN, _CORE_ITEMS, _CORE_WORK = 4, 1500, 1e6
_CORE_NOISE = 0.05

_WAVE_WORK = 5e6
_WAVE_OVERHEAD = 1e6


class Improvement:
    """Rounds of independent chains from the best set, on a core of promising items."""

    def __init__(self, search: Search) -> None:
        self.search, self.rounds = search, 0
        self.random = np.random.default_rng(search.options.seed)

    def run(self) -> None:
        """The default effort. Short rounds come first, so that easy cases end early."""
        core = self._core(1)
        self._round(core, 0.1, _CHAINS, _HEATS[1])
        self._round(core, 0.3, _CHAINS, _HEATS[0])
        # Where rows are short, a wider core is cheap to set up.
        if _CORE_ITEMS * self.search.backend.objective._row_work < _CORE_WORK:
            core = self._core(3)
        self._round(core, 0.6, _CHAINS, _HEATS[0])

    def go_on(self) -> None:
        """One more round under a time limit, on a new core and at the next temperature."""
        self.rounds += 1
        heat, length = _HEATS[self.rounds % len(_HEATS)], 0.4 * (1 + self.rounds // 8)
        self._round(self._core(2 ** (self.rounds % 4)), length, self.search.backend.threads, heat)

    def _round(self, core: Pool, length: float, n_chains: int, heat: float) -> None:
        search, size = self.search, len(self.search.items)
        if search.satisfied or not size:
            return
        search.clock.begin("improvement")
        hot = heat * (search.value - search.base_value) / size
        goal = search.upper_bound * (1 - (search.options.gap or 0.0)) - search.value
        work, moves = length * search.effort, math.ceil(length * _MOVES_PER_SWAP * len(core) * size)
        tasks = [
            Chains(core, search.items, search.room, seeds, work, moves, (hot, hot * _COOLING), goal)
            for seeds in self.random.integers(2**62, size=(search.workers.count, n_chains)).tolist()
        ]
        for found in search.workers.map(search.backend, _run_chains, tasks):
            for items in found:
                search.offer(items)
        search.clock.check()

    def _core(self, scale: int) -> Pool:
        search, pool = self.search, self.search.penalized()
        affordable = int(_CORE_WORK / search.backend.objective._row_work)
        size = max(scale * min(_CORE_ITEMS, affordable), _CORE_PER_CHOSEN * len(search.items), 64)
        noise = self.random.uniform(1, 1 + _CORE_NOISE, len(pool))
        kept = np.zeros(len(pool), bool)
        kept[largest(densities(search.cut.gains, pool.ticks) * noise, size)] = True
        if search.sound:
            kept &= pool.penalties <= search.slack
        kept[pool.places(search.items)] = True
        return pool[kept]


def _run_chains(backend: Backend, chains: Chains) -> list[Ints]:
    found = backend.anneal(chains)
    return [_batched_chain(backend, chains)] if found is None else found


def _batched_chain(backend: Backend, chains: Chains) -> Ints:
    """One chain for any objective. Each move is the best of a batch of repairs."""
    pool, objective = chains.pool, backend.objective
    random = np.random.default_rng(chains.seeds)
    best = current = chains.items
    start = backend.work
    with backend.clock.guard():
        first = best_value = value = float(backend.states_at(current[None])[1][0])
        per_item = 2 * objective._row_work + objective._add_work(len(current)) / 8
        repair_work = 2 * len(pool) * objective._row_work + len(current) * per_item
        # Only one repair of a batch is followed up, so fewer of them are worth making.
        most_moves = 1 + chains.moves // 8
        width = int(np.clip(_WAVE_WORK / repair_work, 2, 32)) * backend.wave_scale
        width = 1 if objective._costly else min(width, 4 + most_moves // 8)
        progress, moves = 0.0, 0
        while progress < 1 and best_value - first < chains.goal and len(current):
            backend.clock.check(progress)
            starts = _ruined(pool, current, chains.room, width, random)
            runs = backend.run(pool, starts, Policy(augment=True))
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
