"""Local search for any objective: drop a few items, and let greedy repair the set.

That is ruin and recreate (Schrimpf, Schneider, Stamm-Wilbrandt and Dueck, 2000), with annealing.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import NONE, Policy, Pool, Starts
from gpubsm._models.cholesky import CholeskyModel, Narrowed, add_work
from gpubsm._models.knapsack import largest
from gpubsm._models.limits import Limits, entries_of
from gpubsm._models.mixture import MixtureModel
from gpubsm._models.model import Model
from gpubsm._paper.greedy import run_greedy
from gpubsm._problem.surrogate import ranked_by, surrogate_for
from gpubsm._search.improve.method import CHAINS, LocalSearch, Round, extra_part
from gpubsm._search.reduce.core import ITEMS_PER_CHOSEN, LEAST_ITEMS
from gpubsm._search.stage import Search
from gpubsm._support.types import Ints, Mask

_EXTRA_TEMPERATURES = (0.03, 0.01, 0.06)
_EXTRA_BREADTHS = (1, 2, 4, 8)
_COOLING = 0.3  # The last temperature, as a part of the first.
_MOVES_PER_PAIR = 40  # Of a candidate and a member. It ends the search early on small problems.
_SEEDS = 2**62

# A round tries so many items, or fewer if a sweep over them would take more than this work.
_CANDIDATES = 1500
_CANDIDATES_WORK = 1e6
_NOISE = 0.05  # On their densities, so that rounds try different ones.
_HOSTED_BREADTH = 3  # Of the items whose rows are copied from a GPU.

# A move drops up to this many items. Some moves also force a random item in, because greedy repair
# alone never takes one of low density.
_MOST_DROPPED = 4
_NEWCOMER_CHANCE = 0.2

# Repairs run in batches of about this work. Only one of a batch is followed up, so a chain makes
# fewer moves than it otherwise would, and has batches that leave it a fair number of them.
_BATCH_WORK = 5e6
_BATCH_OVERHEAD = 1e6
_SMALLEST_BATCH = 2
_LARGEST_BATCH = 32
_SMALL_BATCH = 4
_BATCH_DISCOUNT = 8

# A chain copies a determinant's kernel among its items, within this part of the memory limit.
_KERNEL_PART = 0.5


@dataclass(frozen=True, kw_only=True)
class _Chain:
    """A search from one set, whose items are all in `pool`."""

    pool: Pool
    items: Ints
    budget: int  # For the whole set.
    seed: list[int]
    work: float
    moves: int
    temperature: float  # At first.
    enough: float  # It stops once it has gained this much over `items`.


class RuinAndRepair(LocalSearch):
    """Runs one chain on each worker, among the items that the tightest linear bound favours."""

    rounds = (
        Round(part=0.1, breadth=1, temperature=0.01),
        Round(part=0.3, breadth=1, temperature=0.03),
        Round(part=0.6, breadth=3, temperature=0.03),
    )

    @classmethod
    def supports(cls, search: Search) -> bool:
        return True

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.context = search.greedy_context()
        self.random = np.random.default_rng(search.options.seed)
        self._pools: dict[int, Pool] = {}  # Those of the counted rounds, by breadth.
        self._hosted = self.context.pool.items  # The items that `backend` can work on.
        self._is_copy = False  # Whether it has its own copy of their rows.

    @cached_property
    def backend(self) -> Backend:
        """The backend of the chains. Rows that lie on a GPU come to the host once."""
        backend = self.context.backend
        if backend.open_host and self.state.model.home is not None:
            # With noise of its own, so that the chains get the seeds that they would on the CPU.
            random = np.random.default_rng(self.search.options.seed)
            self._hosted = self._promising(_HOSTED_BREADTH, random).items
            self._is_copy = self.state.model.trusted
        return backend.on_host(self._hosted)

    def run_round(self, plan: Round) -> None:
        if not len(self.state.items):
            return
        # A broader pool is only cheap to set up where rows are short.
        rows_are_short = _CANDIDATES * self.backend.row_work < _CANDIDATES_WORK
        breadth = plan.breadth if rows_are_short else 1
        pool = self._pools.get(breadth)
        if pool is None or (pool.places(self.state.items) == NONE).any():
            pool = self._pools[breadth] = self._promising(breadth, self.random)
        if self._factoring_work(pool) <= plan.part * CHAINS * self.stage_work:
            self._run(plan, pool, CHAINS)

    def extra_round(self, index: int) -> None:
        plan = Round(
            part=extra_part(index),
            breadth=_EXTRA_BREADTHS[index % len(_EXTRA_BREADTHS)],
            temperature=_EXTRA_TEMPERATURES[index % len(_EXTRA_TEMPERATURES)],
        )
        threads = self.backend.threads
        self._run(plan, self._promising(plan.breadth, self.random), threads)

    def _factoring_work(self, pool: Pool) -> float:
        """Return what the smallest batch takes to factor its determinants, before any repair."""
        size = len(self.state.items)
        per_item = add_work(len(pool)).at(size // 2)
        return _count_kernels(self.state.model) * _SMALLEST_BATCH * size * per_item

    def _run(self, plan: Round, pool: Pool, threads: int) -> None:
        """Run the chains. Each has the work of so many threads, which share its repairs."""
        context = self.context
        state = self.state
        size = len(state.items)
        if state.satisfied or not size or not np.isin(state.items, self._hosted).all():
            return
        self.clock.begin("improvement")
        chain = _Chain(
            pool=pool,
            items=state.items,
            budget=state.problem.budget_left,
            seed=[],
            work=plan.part * threads * self.stage_work,
            moves=math.ceil(plan.part * _MOVES_PER_PAIR * len(pool) * size),
            temperature=plan.temperature * (state.value - state.base_value) / size,
            enough=state.enough - state.net_value,
        )
        seeds = self.random.integers(_SEEDS, size=(context.workers.count, 2)).tolist()
        chains = [replace(chain, seed=seed) for seed in seeds]
        for items in context.workers.map(self.backend, _run_chain, chains):
            state.offer(items, self.backend.model if self._is_copy else None)
        if self.backend is not context.backend:
            context.backend.evaluations += self.backend.evaluations
            self.backend.evaluations = 0
        self.clock.check()

    def _promising(self, breadth: int, random: np.random.Generator) -> Pool:
        """Return the best set's items, and the densest that a better set could hold."""
        context = self.context
        pool = context.priced_pool()
        affordable = min(_CANDIDATES, int(_CANDIDATES_WORK / context.backend.row_work))
        size = max(breadth * affordable, ITEMS_PER_CHOSEN * len(self.state.items), LEAST_ITEMS)
        densities = pool.knapsack.densities(context.linear.overestimate.gains)
        noise = random.uniform(1, 1 + _NOISE, len(pool))
        kept = np.zeros(len(pool), bool)
        kept[largest(densities * noise, size)] = True
        kept &= np.isin(pool.items, self._hosted)
        if self.state.sound:
            kept &= pool.reduced_costs <= context.slack
        kept[pool.places(self.state.items)] = True
        pool = pool[kept]
        if pool.limits:
            pool = ranked_by(pool, surrogate_for(self.state, pool.items).knapsack.costs)
        return pool


def _run_chain(backend: Backend, chain: _Chain) -> Ints:
    """Return the best set of a chain. Its determinants keep track of only the pool's items."""
    with backend.clock.guard():
        model = _narrowed(backend, np.union1d(chain.pool.items, backend.given))
        with backend.serving(model):
            return _anneal(backend, chain)
    return chain.items


def _narrowed(backend: Backend, items: Ints) -> Model:
    """Return the backend's model in the form that is quickest for these items alone."""
    model = backend.model
    n_kernels = _count_kernels(model)
    kernel_bytes = 8.0 * n_kernels * len(items) ** 2
    if not n_kernels or kernel_bytes > _KERNEL_PART * backend.memory_limit:
        return model
    terms: list[tuple[float, Model]] = []
    for factor, term in model.terms:
        if isinstance(term, CholeskyModel):
            terms.append((factor, Narrowed(term, items, backend.clock)))
        else:
            terms.append((factor, term))
    return MixtureModel(terms) if isinstance(model, MixtureModel) else terms[0][1]


def _count_kernels(model: Model) -> int:
    return sum(isinstance(term, CholeskyModel) for _, term in model.terms)


def _anneal(backend: Backend, chain: _Chain) -> Ints:
    """Return the best set of a chain, in which each move is one of a batch of repairs."""
    clock = backend.clock
    random = np.random.default_rng(chain.seed)
    current = chain.items
    best = current
    first_work = backend.work
    most_moves = 1 + chain.moves // _BATCH_DISCOUNT
    batch_size = _batch_size(backend, chain, most_moves)
    with clock.guard():
        _, values = backend.states_at(current[None])
        first_value = float(values[0])
        value = first_value
        best_value = first_value
        n_batches = 0
        progress = 0.0
        while progress < 1 and best_value - first_value < chain.enough and len(current):
            clock.check(progress)
            starts = _ruined(chain, current, batch_size, random)
            runs = run_greedy(backend, chain.pool, starts, Policy(augment=True))
            clock.check()
            if rooms := chain.pool.rooms(np.hstack([starts.items, runs.picks])):
                runs.values[~rooms.feasible] = -np.inf
            top = int(runs.values.argmax())
            if runs.values[top] > best_value:
                best = runs.solution(starts, top)
                best_value = float(runs.values[top])

            # Gumbel noise samples the repairs, and staying put, by their Boltzmann weights.
            temperature = chain.temperature * _COOLING**progress
            values = np.append(runs.values, value)
            choice = int((values + temperature * random.gumbel(size=batch_size + 1)).argmax())
            if choice < batch_size:
                current = runs.solution(starts, choice)
                value = float(values[choice])

            n_batches += 1
            work = (backend.work - first_work) / backend.wave_scale + n_batches * _BATCH_OVERHEAD
            progress = max(work / chain.work, n_batches * batch_size / most_moves)
    return best


def _batch_size(backend: Backend, chain: _Chain, most_moves: int) -> int:
    if backend.model.costly:
        return 1
    size = len(chain.items)
    add_work = backend.model.estimates.add_work.at(size) / _BATCH_DISCOUNT
    repair_work = 2 * len(chain.pool) * backend.row_work + size * (2 * backend.row_work + add_work)
    by_work = int(np.clip(_BATCH_WORK / repair_work, _SMALLEST_BATCH, _LARGEST_BATCH))
    return min(by_work * backend.wave_scale, _SMALL_BATCH + most_moves // _BATCH_DISCOUNT)


def _ruined(chain: _Chain, items: Ints, count: int, random: np.random.Generator) -> Starts:
    """Return copies of `items`, each without a few of them, which its repair may not take back."""
    pool = chain.pool
    knapsack = pool.knapsack
    drawn = random.integers(len(pool), size=count)
    joins = (random.random(count) < _NEWCOMER_CHANCE) & ~np.isin(pool.items[drawn], items)
    newcomers = np.where(joins, drawn, NONE)[:, None]
    shuffled = pool.places(random.permuted(np.tile(items, (count, 1)), axis=1))

    # A newcomer pushes out items by its cost, so fewer are dropped for it.
    n_dropped = random.integers(1, _MOST_DROPPED + 1, count)
    n_kept = len(items) - np.where(joins, n_dropped // 2, n_dropped)
    beside_newcomers = knapsack.left_after(chain.budget, newcomers)
    kept = np.arange(len(items)) < n_kept[:, None]
    if pool.limits:
        for run in np.flatnonzero(joins).tolist():
            kept[run] &= ~_pushed_out(pool.limits, shuffled[run], kept[run], drawn[run])
    kept &= knapsack.prefixes_fit(beside_newcomers, shuffled)

    places = np.hstack([np.where(kept, shuffled, NONE), newcomers])
    barred = np.hstack([shuffled, newcomers])
    return Starts(
        items=np.where(places == NONE, NONE, pool.items[places]),
        barred=np.where(barred == NONE, NONE, pool.items[barred]),
        budgets_left=knapsack.left_after(chain.budget, places),
        slacks=np.full(count, np.inf),
    )


def _pushed_out(limits: Limits, places: Ints, kept: Mask, newcomer: int) -> Mask:
    """Mark the last of a set's kept items in each upper bound that has no room for a newcomer."""
    rooms = limits.rooms_after(np.append(places[kept], newcomer))
    owners, entries = entries_of(limits.amounts, places)
    numbers = limits.amounts.indices[entries]
    amounts = limits.amounts.data[entries]
    pushed_out = np.zeros(len(places), bool)
    for limit in np.flatnonzero((rooms < 0) & ~limits.is_need).tolist():
        users = np.flatnonzero((numbers == limit) & kept[owners])[::-1]
        freed_before = amounts[users].cumsum() - amounts[users]
        pushed_out[owners[users[freed_before < -rooms[limit]]]] = True
    return pushed_out
