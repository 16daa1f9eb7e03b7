"""Algorithm 1 without the evaluations that cannot matter: an old gain bounds the present one."""

from collections.abc import Callable

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import NONE, ROUND_WORK, Policy, Pool, Runs, Starts, unpadded
from gpubsm._support.types import Floats, Ints, Mask

_OUT = float(NONE)  # The key of an item that a run cannot pick.
_SEEDS = 8


class LazyGreedy:
    def __init__(self, backend: Backend, pool: Pool, starts: Starts, policy: Policy) -> None:
        self.backend, self.pool, self.starts, self.policy = backend, pool, starts, policy
        n_runs, size = len(starts), len(pool)
        self.result = Runs.blank(pool, starts)
        self.budgets_left, self.slacks = starts.budgets_left.copy(), starts.slacks.copy()
        self.screened = bool(np.isfinite(self.slacks).any())
        self.step = 0
        self.recent_counts = [0, 0, 0]  # Evaluations per run in the last few steps.

        # (runs, pool): the last gain computed, and the step at which it was.
        self.bounds = np.tile(pool.gains, (n_runs, 1))
        self.stamps = np.full((n_runs, size), -1 if starts.items.size else 0, np.int32)
        self.keys = np.full((n_runs, -(-size // _SEEDS) * _SEEDS), _OUT)
        first = policy.keys(pool.gains, pool.costs)
        self.keys[:, :size] = np.where(starts.allowed(pool), first, _OUT)
        self.dearest = int(pool.integer_costs.max())
        self._retire(np.arange(n_runs))

        # Per step: the values before it, and the (run, place) pairs that it made unaffordable.
        self.history: list[tuple[Floats, Ints, Ints]] = []

    def run(self) -> Runs:
        result, clock = self.result, self.backend.clock
        with clock.guard():
            self.states, result.values = self.backend.states_at(self.starts.items)
            active = np.arange(len(self.starts))
            while len(active):
                clock.check(self.starts.progress(self.budgets_left[0]))
                self._refresh(active)
                active = self._take_densest(active)
        result.path, result.last_gains = unpadded(result.picks[0]), self.bounds[0].copy()
        if self.policy.augment:
            with clock.guard():
                self._augment()
        return result

    def _take_densest(self, active: Ints) -> Ints:
        pool, values = self.pool, self.result.values
        places = self._rows(self.keys, active).argmax(axis=1)
        keys = self.keys[active, places]
        going = keys != _OUT
        if self.policy.floor > -np.inf:
            # No later pick is denser, so the rest of the budget buys at most this.
            with np.errstate(invalid="ignore", over="ignore"):
                rate = keys * self.policy.key_spread
                going &= ~(values[active] + rate * self.budgets_left[active] < self.policy.floor)
        active, places = active[going], places[going]
        if not len(active):
            return active
        before = values.copy()
        self.result.picks[active, self.step] = pool.items[places]
        values[active] += self.bounds[active, places]
        self.budgets_left[active] -= pool.integer_costs[places]
        self.slacks[active] -= pool.reduced_costs[places]
        self.keys[active, places] = _OUT
        self.states.add(active, pool.items[places])
        self.history.append((before, *self._retire(active)))
        self.step += 1
        self.backend.count_step(len(active), len(pool), self.step + self.starts.items.shape[1])
        return active

    def _retire(self, active: Ints) -> tuple[Ints, Ints]:
        """Take out what no longer fits, and return the pairs that the budget rules out."""
        size = len(self.pool)
        runs = places = active[:0]
        if len(short := active[self.budgets_left[active] < self.dearest]):
            live = self._rows(self.keys, short)[:, :size] != _OUT
            rows, places = _pairs(live & (self.pool.integer_costs > self.budgets_left[short, None]))
            runs = short[rows]
            self.keys[runs, places] = _OUT
        if self.screened:
            rows, spent = _pairs(self.pool.reduced_costs > self.slacks[active, None])
            self.keys[active[rows], spent] = _OUT
        return runs, places

    def _refresh(self, active: Ints) -> None:
        """Evaluate until each run's highest key is a fresh one."""
        keys = self._rows(self.keys, active)
        # The best of each eighth of the pool stands in for the best eight, and needs no sorting.
        n_seeds = 1 if self.states.round_size == 1 else _SEEDS
        seeds = keys.reshape(len(active), n_seeds, -1).argmax(axis=2)
        seeds += np.arange(n_seeds) * (keys.shape[1] // n_seeds)
        runs, places = np.repeat(active, n_seeds), seeds.ravel()
        live = self.keys[runs, places] != _OUT
        runs, places = runs[live], places[live]
        stale = self.stamps[runs, places] != self.step
        self._evaluate(runs[stale], places[stale])
        leaders = _Leaders(np.full(len(self.starts), _OUT), len(self.pool))
        leaders.enter(runs, places, self.keys[runs, places])

        keys = self._rows(self.keys, active)
        rows, places = _pairs(keys >= np.maximum(leaders.scores[active, None], 0))
        runs = active[rows]
        size = self.states.round_size
        if size > 1:  # Where laziness keeps failing, small rounds only add overhead.
            size = max(size, min(self.recent_counts) * 3 // 4)
        count = leaders.contest(runs, places, keys[rows, places], self._evaluate, size)
        self.recent_counts = [*self.recent_counts[1:], count // len(active)]

    def _evaluate(self, runs: Ints, places: Ints) -> Floats:
        if len(runs):
            self._store(runs, places, self._gains(runs, places))
        return self.keys[runs, places]

    def _gains(self, runs: Ints, places: Ints) -> Floats:
        self.backend.evaluations += len(runs)
        self.backend.array_work += ROUND_WORK + 300 * len(runs)
        return self.states.gains(runs, self.pool.items[places])

    def _store(self, runs: Ints, places: Ints, gains: Floats) -> None:
        if self.policy.tolerance < np.inf:
            items, before = self.pool.items[places], self.bounds[runs, places]
            self.backend.watch(items, gains, before, self.policy.tolerance)
        self.bounds[runs, places], self.stamps[runs, places] = gains, self.step
        self.keys[runs, places] = self.policy.keys(gains, self.pool.costs[places])

    def _augment(self) -> None:
        """Greedy+'s last line. S_i + v is worth trying only at the last i at which v fits."""
        result, picks = self.result, self.result.picks.copy()  # The answers replace the picks.
        replayed = None  # How many picks the states hold, once they have been started over.
        for step, (values, runs, places) in enumerate(self.history):
            best = _Leaders(np.maximum(result.values, self.policy.floor), NONE)
            ceilings = values[runs] + self.bounds[runs, places]
            fresh = self.stamps[runs, places] == step
            best.enter(runs[fresh], places[fresh], ceilings[fresh])
            if best.beaten_by(runs, places, ceilings).any():
                if replayed is None:
                    del self.states
                    self.states, replayed = self.backend.states_at(self.starts.items)[0], 0
                for column in picks[:, replayed:step].T:
                    self.backend.clock.check()
                    self.states.add(np.flatnonzero(column != NONE), unpadded(column))
                replayed = step

                def value_with(runs: Ints, places: Ints, values: Floats = values) -> Floats:
                    return values[runs] + self._gains(runs, places)

                best.contest(runs, places, ceilings, value_with, self.states.round_size)
            for run in np.flatnonzero(best.places != NONE).tolist():
                item = self.pool.items[best.places[run]]
                result.answer(run, np.append(picks[run, :step], item), best.scores[run])

    def _rows(self, array: Floats, runs: Ints) -> Floats:
        return array if len(runs) == len(array) else array[runs]


class _Leaders:
    """Each run's highest score, with ties to the lowest place."""

    def __init__(self, scores: Floats, place: int) -> None:
        self.scores, self.places = scores, np.full(len(scores), place)

    def beaten_by(self, runs: Ints, places: Ints, scores: Floats) -> Mask:
        lead = self.scores[runs]
        beaten: Mask = (scores > lead) | ((scores == lead) & (places < self.places[runs]))
        return beaten

    def enter(self, runs: Ints, places: Ints, scores: Floats) -> None:
        ahead = np.flatnonzero(self.beaten_by(runs, places, scores))
        if len(ahead) and len(self.scores) == 1:
            self.scores[0] = top = scores[ahead].max()
            self.places[0] = places[ahead[scores[ahead] == top]].min()
        elif len(ahead):
            ahead = ahead[np.lexsort((places[ahead], -scores[ahead], runs[ahead]))]
            first = ahead[np.unique(runs[ahead], return_index=True)[1]]
            self.scores[runs[first]], self.places[runs[first]] = scores[first], places[first]

    def contest(
        self,
        runs: Ints,
        places: Ints,
        ceilings: Floats,
        score: Callable[[Ints, Ints], Floats],
        round_size: int,
    ) -> int:
        """Score pairs in growing rounds, highest ceiling first, while any of them could lead.

        Returns how many it scored.
        """
        order, count = np.flatnonzero(self.beaten_by(runs, places, ceilings)), 0
        if len(order) > round_size:
            order = order[np.lexsort((-ceilings[order], runs[order]))]
        while len(order) > round_size:
            runs, places, ceilings = runs[order], places[order], ceilings[order]
            now = np.arange(len(runs)) - np.searchsorted(runs, runs) < round_size
            self.enter(runs[now], places[now], score(runs[now], places[now]))
            order = np.flatnonzero(~now & self.beaten_by(runs, places, ceilings))
            count += int(now.sum())
            round_size *= 1 if round_size == 1 else 2
        if len(order):
            self.enter(runs[order], places[order], score(runs[order], places[order]))
        return count + len(order)


def _pairs(mask: Mask) -> tuple[Ints, Ints]:
    # Several times faster than a two-dimensional np.nonzero.
    return np.divmod(np.flatnonzero(mask), max(1, mask.shape[1]))
