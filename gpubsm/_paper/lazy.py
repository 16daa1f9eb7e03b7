"""Algorithm 1 without the evaluations that cannot matter: an old gain bounds the present one.

That is lazy greedy (Minoux, 1978), here for many runs at once as array operations.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import NONE, ROUND_WORK, Policy, Pool, Runs, Starts, unpadded
from gpubsm._support.types import Floats, Ints, Mask

_OUT = float(NONE)  # The key of an item that a run cannot pick.
_NEVER = -1  # The step of a gain that has not been computed in this run.
_SEEDS = 8  # A step starts by evaluating so many promising items.
_REMEMBERED_STEPS = 3  # Their numbers of evaluations size the next step's first round.
_PAIR_WORK = 300  # Of indexing around the gain of one (run, item) pair.


class _Step(NamedTuple):
    """What Greedy+ needs to know of one step."""

    values_before: Floats
    runs: Ints  # With `places`, the pairs that the step's pick shut out.
    places: Ints


class LazyGreedy:
    """A batch of runs that take their steps together."""

    def __init__(self, backend: Backend, pool: Pool, starts: Starts, policy: Policy) -> None:
        self.backend = backend
        self.pool = pool
        self.starts = starts
        self.policy = policy
        self.result = Runs.blank(pool, starts)
        self.budgets_left = starts.budgets_left.copy()
        self.slacks = starts.slacks.copy()
        self.has_slacks = bool(np.isfinite(self.slacks).any())
        self.rooms = pool.rooms(starts.items, policy.for_needs)
        self.step = 0
        self.history: list[_Step] = []
        self.recent_counts = [0] * _REMEMBERED_STEPS

        # These are (runs, pool): the last gain computed, the step at which it was, and its key.
        n_runs = len(starts)
        self.bounds = np.tile(pool.gains, (n_runs, 1))
        first_step = _NEVER if starts.items.size else 0
        self.computed_at = np.full((n_runs, len(pool)), first_step, np.int32)
        padding = -len(pool) % _SEEDS
        self.keys = np.full((n_runs, len(pool) + padding), _OUT)
        first_keys = policy.keys(pool.gains, pool.costs)
        self.keys[:, : len(pool)] = np.where(starts.allowed(pool), first_keys, _OUT)
        self._retire(np.arange(n_runs))

    def run(self) -> Runs:
        """Take steps until no run can. If the clock stops that, return what has been reached."""
        result = self.result
        clock = self.backend.clock
        with clock.guard():
            self.states, result.values = self.backend.states_at(self.starts.items)
            active = np.arange(len(self.starts))
            while len(active):
                clock.check(self.starts.progress(self.budgets_left[0]))
                self._refresh(active)
                active = self._take_densest(active)
        result.path = unpadded(result.picks[0])
        result.last_gains = self.bounds[0].copy()
        if self.policy.augment:
            with clock.guard():
                self._augment()
        return result

    def _take_densest(self, active: Ints) -> Ints:
        """Add each run's densest item, and return the runs that had one."""
        pool = self.pool
        values = self.result.values
        places = _rows(self.keys, active).argmax(axis=1)
        keys = self.keys[active, places]
        going = keys != _OUT
        if self.policy.least_value > -np.inf:
            # No later pick is denser, so the rest of the budget buys at most this.
            with np.errstate(invalid="ignore", over="ignore"):
                most_gain = keys * self.policy.key_spread * self.budgets_left[active]
                going &= ~(values[active] + most_gain < self.policy.least_value)
        active = active[going]
        places = places[going]
        if not len(active):
            return active

        values_before = values.copy()
        self.result.picks[active, self.step] = pool.items[places]
        values[active] += self.bounds[active, places]
        left = self.budgets_left[active]
        self.budgets_left[active] = pool.knapsack.left_after(left, places[:, None])
        self.slacks[active] -= pool.reduced_costs[places]
        if self.rooms:
            self.rooms.add(active, places)
        self.keys[active, places] = _OUT
        self.states.add(active, pool.items[places])

        retired_runs, retired_places = self._retire(active)
        step = _Step(values_before=values_before, runs=retired_runs, places=retired_places)
        self.history.append(step)
        self.step += 1
        self.backend.count_step(len(active), len(pool), self.step + self.starts.items.shape[1])
        return active

    def _retire(self, active: Ints) -> tuple[Ints, Ints]:
        """Take out what a run can no longer pick. Return the pairs that no longer fit."""
        knapsack = self.pool.knapsack
        runs = places = active[:0]
        tight = active if self.rooms else active[~knapsack.all_fit(self.budgets_left[active])]
        if len(tight):
            live = _rows(self.keys, tight)[:, : len(self.pool)] != _OUT
            fits = knapsack.fits(self.budgets_left[tight])
            if self.rooms:
                fits &= self.rooms.fits[tight]
            rows, places = _pairs(live & ~fits)
            runs = tight[rows]
            self.keys[runs, places] = _OUT
        if self.has_slacks:
            rows, hopeless = _pairs(self.pool.reduced_costs > self.slacks[active, None])
            self.keys[active[rows], hopeless] = _OUT
        return runs, places

    def _refresh(self, active: Ints) -> None:
        """Evaluate until each run's highest key is a fresh one."""
        leaders = self._first_leaders(active)
        keys = _rows(self.keys, active)
        rows, places = _pairs(keys >= np.maximum(leaders.scores[active, None], 0))
        round_size = self.states.round_size
        if round_size > 1:  # Where laziness keeps failing, small rounds only add overhead.
            round_size = max(round_size, min(self.recent_counts) * 3 // 4)
        stale_keys = keys[rows, places]
        count = leaders.contest(active[rows], places, stale_keys, self._evaluate, round_size)
        self.recent_counts = [*self.recent_counts[1:], count // len(active)]

    def _first_leaders(self, active: Ints) -> "_Leaders":
        """Evaluate the best of each eighth of the pool. Unlike the best eight, it needs no sort."""
        keys = _rows(self.keys, active)
        n_seeds = 1 if self.states.round_size == 1 else _SEEDS
        seeds = keys.reshape(len(active), n_seeds, -1).argmax(axis=2)
        seeds += np.arange(n_seeds) * (keys.shape[1] // n_seeds)
        runs = np.repeat(active, n_seeds)
        places = seeds.ravel()
        live = self.keys[runs, places] != _OUT
        runs = runs[live]
        places = places[live]
        stale = self.computed_at[runs, places] != self.step
        self._evaluate(runs[stale], places[stale])
        leaders = _Leaders(np.full(len(self.starts), _OUT), len(self.pool))
        leaders.enter(runs, places, self.keys[runs, places])
        return leaders

    def _evaluate(self, runs: Ints, places: Ints) -> Floats:
        """Compute and store these pairs' gains, and return their keys."""
        if len(runs):
            gains = self._gains(runs, places)
            if self.policy.tolerance < np.inf:
                before = self.bounds[runs, places]
                self.backend.watch(self.pool.items[places], gains, before, self.policy.tolerance)
            self.bounds[runs, places] = gains
            self.computed_at[runs, places] = self.step
            self.keys[runs, places] = self.policy.keys(gains, self.pool.costs[places])
        return self.keys[runs, places]

    def _gains(self, runs: Ints, places: Ints) -> Floats:
        self.backend.evaluations += len(runs)
        self.backend.array_work += ROUND_WORK + _PAIR_WORK * len(runs)
        return self.states.gains(runs, self.pool.items[places])

    def _augment(self) -> None:
        """Greedy+'s last line. S_i + v is worth trying only at the last i at which v fits."""
        result = self.result
        picks = result.picks.copy()  # The answers replace the picks.
        replayed = None  # How many picks the states hold, once they have been started over.
        for step, (values, runs, places) in enumerate(self.history):
            best = _Leaders(np.maximum(result.values, self.policy.least_value), NONE)
            ceilings = values[runs] + self.bounds[runs, places]
            fresh = self.computed_at[runs, places] == step
            best.enter(runs[fresh], places[fresh], ceilings[fresh])
            if best.beaten_by(runs, places, ceilings).any():
                self._replay(picks, replayed, step)
                replayed = step
                value_with = partial(self._value_with, values)
                best.contest(runs, places, ceilings, value_with, self.states.round_size)
            for run in np.flatnonzero(best.places != NONE).tolist():
                item = self.pool.items[best.places[run]]
                result.answer(run, np.append(picks[run, :step], item), best.scores[run])

    def _replay(self, picks: Ints, replayed: int | None, step: int) -> None:
        """Bring the states to what they were before `step`."""
        if replayed is None:
            del self.states  # Their memory is needed.
            self.states, _ = self.backend.states_at(self.starts.items)
        for column in picks[:, replayed:step].T:
            self.backend.clock.check()
            self.states.add(np.flatnonzero(column != NONE), unpadded(column))

    def _value_with(self, values: Floats, runs: Ints, places: Ints) -> Floats:
        return values[runs] + self._gains(runs, places)


class _Leaders:
    """Each run's highest score and its place in the pool. Ties go to the lowest place."""

    def __init__(self, scores: Floats, place: int) -> None:
        self.scores = scores
        self.places = np.full(len(scores), place)

    def beaten_by(self, runs: Ints, places: Ints, scores: Floats) -> Mask:
        """Mark the pairs whose scores would lead their runs."""
        lead = self.scores[runs]
        wins_tie = (scores == lead) & (places < self.places[runs])
        return (scores > lead) | wins_tie

    def enter(self, runs: Ints, places: Ints, scores: Floats) -> None:
        """Let these pairs lead where they are the best so far."""
        ahead = np.flatnonzero(self.beaten_by(runs, places, scores))
        if not len(ahead):
            return
        if len(self.scores) == 1:  # One run needs no sort.
            top = scores[ahead].max()
            self.scores[0] = top
            self.places[0] = places[ahead[scores[ahead] == top]].min()
            return
        ahead = ahead[np.lexsort((places[ahead], -scores[ahead], runs[ahead]))]
        _, first_of_run = np.unique(runs[ahead], return_index=True)
        winners = ahead[first_of_run]
        self.scores[runs[winners]] = scores[winners]
        self.places[runs[winners]] = places[winners]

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
        count = 0
        waiting = np.flatnonzero(self.beaten_by(runs, places, ceilings))
        if len(waiting) > round_size:
            waiting = waiting[np.lexsort((-ceilings[waiting], runs[waiting]))]
        if round_size == 1 and len(self.scores) == 1:
            return self._contest_singly(runs[waiting], places[waiting], ceilings[waiting], score)
        while len(waiting) > round_size:
            runs = runs[waiting]
            places = places[waiting]
            ceilings = ceilings[waiting]
            rank_in_run = np.arange(len(runs)) - np.searchsorted(runs, runs)
            now = rank_in_run < round_size
            self.enter(runs[now], places[now], score(runs[now], places[now]))
            waiting = np.flatnonzero(~now & self.beaten_by(runs, places, ceilings))
            count += int(now.sum())
            if round_size > 1:  # A costly function is called for one item at a time.
                round_size *= 2
        if len(waiting):
            self.enter(runs[waiting], places[waiting], score(runs[waiting], places[waiting]))
        return count + len(waiting)

    def _contest_singly(
        self, runs: Ints, places: Ints, ceilings: Floats, score: Callable[[Ints, Ints], Floats]
    ) -> int:
        """Do the same for one run's sorted pairs, without filtering them all after each."""
        count = 0
        for index in range(len(runs)):
            lead = self.scores[0]
            if ceilings[index] < lead:
                break
            # This is the rule of `beaten_by`, which would be slow for one pair at a time.
            if ceilings[index] > lead or places[index] < self.places[0]:
                pair = slice(index, index + 1)
                self.enter(runs[pair], places[pair], score(runs[pair], places[pair]))
                count += 1
        return count


def _rows(array: Floats, runs: Ints) -> Floats:
    """Return these runs' rows, without a copy if that is all of them."""
    return array if len(runs) == len(array) else array[runs]


def _pairs(mask: Mask) -> tuple[Ints, Ints]:
    """Return what a two-dimensional np.nonzero does, several times faster."""
    return np.divmod(np.flatnonzero(mask), max(1, mask.shape[1]))
