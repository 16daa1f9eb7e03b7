"""Improvement by ruin and greedy repair, with annealing."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from gpubsm._types import Ints
from gpubsm.algorithms.knapsack import densities, largest
from gpubsm.algorithms.search import Search
from gpubsm.backends.base import Backend
from gpubsm.backends.protocol import NONE, Chains, Policy, Pool, Starts

_MOST_DROPPED = 4
_CHAINS = 2  # Fixed, so that the answer does not depend on the machine.
_WAVE_WORK = 2e7
_STEP_OVERHEAD = 1e5


class Improvement:
    """Rounds of independent chains from the best set, each on a core of promising items."""

    def __init__(self, search: Search) -> None:
        self.search, self.rounds = search, 0
        self.random = np.random.default_rng(search.options.seed)

    def run(self, work: float) -> None:
        """The default effort: a short round, so that easy cases end early, and a long one."""
        for part in (0.1, 0.3, 0.6):
            if not self.search.satisfied:
                self.round(part * work, _CHAINS, part)

    def round(self, work: float, n_chains: int, length: float) -> None:
        search = self.search
        if not len(search.items):
            return
        search.clock.begin("improvement")
        core = self._core()
        mean_gain = (search.value - search.base_value) / len(search.items)
        # A large set has many places to lose value at once, so it needs a lower temperature.
        hot = mean_gain * HOT[self.rounds % len(HOT)]
        goal = search.upper_bound * (1 - (search.options.gap or 0.0)) - search.value
        moves = math.ceil(length * 40 * len(core) * len(search.items))
        chains = Chains(core, search.items, search.room, [], work, moves, (hot, hot * COOL), goal)
        seeds = self.random.integers(1, 2**62, (search.workers.count, n_chains)).tolist()
        tasks = [replace(chains, seeds=share) for share in seeds]
        self.rounds += 1
        for found in search.workers.map(search.backend, _run_chains, tasks):
            for items in found:
                search.offer(items)
        search.clock.check()

    def _core(self) -> Pool:
        search = self.search
        pool = search.penalized()
        promise = densities(search.cut.gains, pool.ticks)
        size = max(CORE[0], CORE[1] * len(search.items))
        kept = np.zeros(len(pool), bool)
        kept[largest(promise * self.random.uniform(1, 1 + CORE[2], len(pool)), size)] = True
        kept &= (pool.penalties <= search.slack) | (not search.sound)
        kept[pool.places(search.items)] = True
        return pool[kept]


HOT = [0.03]
COOL = 0.3
CORE = [1500, 4, 0.05]


def _run_chains(backend: Backend, chains: Chains) -> list[Ints]:
    found = backend.anneal(chains)
    return [_batched_chain(backend, chains)] if found is None else found


def _batched_chain(backend: Backend, chains: Chains) -> Ints:
    """One chain for any objective. Each move is the best of a batch of repairs."""
    pool, objective = chains.pool, backend.objective
    random = np.random.default_rng(chains.seeds)
    best = current = chains.items
    with backend.clock.guard():
        first = best_value = value = float(backend.states_at(current[None])[1][0])
        repair_work = (2 * len(pool) + 2 * len(current)) * objective._row_work
        width = int(np.clip(_WAVE_WORK / repair_work, 4, 64))
        width = 1 if objective._costly else width
        progress, work, moves = 0.0, 0.0, 0
        while progress < 1 and best_value - first < chains.goal and len(current):
            backend.clock.check(progress)
            starts = _ruined(pool, current, chains.room, width, random)
            evaluations = backend.evaluations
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
            work += (backend.evaluations - evaluations) * objective._row_work + 10 * _STEP_OVERHEAD
            moves += width
            progress = max(work / (chains.work * len(chains.seeds)), moves / chains.moves)
    return best


def _ruined(pool: Pool, items: Ints, room: int, count: int, random: np.random.Generator) -> Starts:
    """Copies of `items`, each without a few of them, which its repair may not take back."""
    ranks = random.permuted(np.tile(np.arange(len(items)), (count, 1)), axis=1)
    kept = ranks >= random.integers(1, _MOST_DROPPED + 1, (count, 1))
    rooms = room - (kept * pool.ticks[pool.places(items)]).sum(axis=1)
    barred = np.tile(items, (count, 1))
    return Starts(np.where(kept, items, NONE), barred, rooms, np.full(count, np.inf))
