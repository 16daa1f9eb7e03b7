"""How much work each stage gets, and why.

Work is counted and not timed, so that a call repeats exactly. A unit is about a nanosecond.
"""

import math

import numpy as np

from gpubsm._backends.protocol import Pool
from gpubsm._support.machine import thread_count
from gpubsm._support.threads import ThreadPool

# A greedy run reads each row about this often, thanks to laziness.
SWEEPS_PER_RUN = 4

# Guesses. The time of a named algorithm is forecast once they have run for a moment. The default
# takes on only so many.
FORECAST_SECONDS, LONGEST_SECONDS, MOST_GUESSES = 0.5, 86_400, 10**8
# The best value is shared only between waves, so they start small, and grow to about a second.
FIRST_WAVE, LARGEST_WAVE, WAVE_WORK = 16, 1 << 15, 4e9
WAVES_BEFORE_PROBING = 3  # By then the best value is nearly the last.

# Improvement, in rounds of (part of a stage, core's scale). Easy cases end after the short ones.
ROUNDS = ((0.1, 1), (0.3, 1), (0.6, 3))
CHAINS = 2  # Fixed, so that the answer does not depend on the machine.
MOVES_PER_SWAP = 40  # Ends the search early on small problems.
# The core holds a few items for each chosen one, and more while their rows are short.
CORE_PER_CHOSEN, CORE_ITEMS, CORE_WORK = 4, 1500, 1e6

# `cheapest` asks quickly about some budgets, and then in full about one just below its best cost.
QUICK_BUDGETS, QUICK_EFFORT, FULL_BUDGETS = 10, 0.1, 8
COMPLETING_SECONDS = 0.5  # From its start, for a greedy answer even under a shorter limit.

# Under a time limit, the bound may use this part of what is left, so that improvement follows.
BOUND_PART = 0.4
RANKING_SECONDS = 0.3  # For putting the answer in order after a stop.
FILLING_SECONDS = 0.3  # After a stop, for replacing filled items that turn out to add nothing.
WORK_PER_SECOND = 1e9


# The compiled search. Walks are rounds of (part of a stage, scale of the candidates, heat).
WALKS = ((0.1, 1, 0.1), (0.3, 1, 0.3), (0.6, 2, 0.2), (0.6, 1, 0.2), (1.0, 1, 0.2), (1.0, 1, 0.1))
NEAR = 0.003  # A gap that is not worth much more work on a large problem.
MOVES_PER_PAIR = 200  # Of a candidate and a member. It ends a walk early on small problems.
HEATS = (0.2, 0.1, 0.4)
# A small problem tries for a proof before any walk. The others are tried while they look near.
FEW_ENTRIES, SECOND_PROOF, LAST_PROOF, TRIAL_PROOF = 1e5, 1.2, 6.0, 6e8
DIVES, DIVE_OVERHEAD = 16, 4e4  # In a round. Fixed, so that the machine does not matter.

# A tree on the marginal-gain bound is tried on up to 10^digits sets: as arrays, and compiled.
TREE_DIGITS, ARRAY_NODE_WORK = (12, 20), 1e4

# The reduction. Computed matrices from this size on are reduced before any greedy run.
FLOORS_FIRST_CELLS = 1e7
BYTES_PER_ENTRY = 32
LOWERINGS, MENDINGS = 4, 12  # How often floors may fall before the first bound, and during one.
PRECISE_WORK = 5e8  # Below it, computed entries are float64, which allows a proof.
SCORING_WORK = 5e7  # Above it, sets are scored in full only at the end.
ROUGH_PART = 0.1  # Of the targets, which picks a first core.
RANKING_CELLS = 1 << 21
GREEDY_PART = 0.6  # Of the time left, for a greedy run that checks an answer from the floors.


def stage(run_work: float) -> float:
    """A few greedy runs' worth, but at least half a second, and less on very large problems."""
    return max(5e8, min(6 * run_work, 5e9 + run_work))


def search(sweep_work: float) -> float:
    """A stage of the compiled search, which sees only the reduction: a small part of a pass."""
    return max(5e8, min(4 * sweep_work, 1e9 + sweep_work / 16))


def trusted_gap(sweep_work: float) -> float:
    """The certified gap up to which an answer from the floors is not compared with greedy's.

    Greedy takes several sweeps. So the gap is small while those take seconds, and wide once they
    take many minutes.
    """
    if sweep_work < 2e9:
        return 0.003
    return 0.01 if sweep_work < 1e11 else 0.05


def greedy_fits(sweep_work: float, seconds: float) -> bool:
    """Whether a greedy run on the full problem is likely to end in its part of `seconds`."""
    return SWEEPS_PER_RUN * sweep_work < GREEDY_PART * seconds * WORK_PER_SECOND * thread_count()


def likely_size(pool: Pool, budget_left: int) -> int:
    """Of the answer, before there is one. Good sets lean towards the cheap items."""
    typical = budget_left / max(1.0, float(np.median(pool.integer_costs)))
    return max(1, round(math.sqrt(pool.most_items(budget_left) * min(max(typical, 1), len(pool)))))


def kept_part(n_items: int, n_targets: int, n_chosen: int) -> float:
    """Of each target's entries: enough that a good set has a few of them."""
    cells = n_items * n_targets
    return 1.0 if cells < 2e4 else (4 if cells < 1e7 else 2.5) / n_chosen + 16 / n_items


def most_entries(memory: int) -> float:
    return max(1e5, memory / BYTES_PER_ENTRY)


def core_size(
    n_items: int,
    n_chosen: int,
    per_item: float,
    sweep_work: float,
    sparse: bool,
    memory: int,
    thread_pool: ThreadPool,
) -> int:
    """All items if their entries fit, and cost little beside a sweep. Otherwise a core."""
    entries = min(most_entries(memory), max(1e7 if sparse else 4e6, sweep_work / 100))
    size = n_items if n_items * per_item <= entries else entries / 4 / per_item
    if thread_pool.clock.limited:  # The pass must leave time for the rest.
        affordable = thread_pool.clock.remaining * WORK_PER_SECOND * thread_count() / 4
        size = min(size, n_items * affordable / sweep_work)
    return min(n_items, int(max(size, CORE_PER_CHOSEN * n_chosen, 64)))


def sweeps(sweep_work: float, work: float) -> int:
    """Over all items, to certify a core and to find what it lacks."""
    return int(min(4 + work / sweep_work, 10))


def tolerated_loss(gap: float, net_value: float, sweep_work: float) -> float:
    """How much the floors may flatter a set before they are lowered, which takes a new start."""
    return max(0.1 * gap, 2e-4 * abs(net_value) * (sweep_work > PRECISE_WORK) * (gap > 0))


def first_descent(work: float, n_targets: int) -> float:
    """Each step moves every target's level, and it takes some tens to pick out good candidates."""
    return work / 4 * max(1.0, n_targets / 2e5)


def root_steps(n_items: int) -> int:
    """Few on small problems, where branching is quicker."""
    return min(1500, 20 + n_items)


def candidates(n_chosen: int, gap_in_items: float) -> int:
    """For a walk. Where the bound is weak, it says little about which items are good."""
    return int((CORE_PER_CHOSEN + 400 * min(gap_in_items / n_chosen, 0.2)) * n_chosen) + 200


def walk_slowness(n_targets: int) -> float:
    """A walk visits the targets at random, which costs more once they outgrow the cache."""
    return min(max(1.0, n_targets / 1.5e5), 2.5)


def round_pays(index: int, gap: float, closed: float, n_entries: int) -> bool:
    """Of walks and descent. `closed` is the part of the gap that the last round closed."""
    if index < 3:
        return index == 0 or gap > NEAR or n_entries < 5 * FEW_ENTRIES
    weak = index == 3 and gap > 0.05 and n_entries < FEW_ENTRIES  # Only search can help there.
    return weak or (closed > 0.1 and gap > NEAR)


def digits(n_items: int, n_chosen: int) -> float:
    """Of the number of sets that a tree would have to tell apart."""
    size = min(n_chosen, n_items // 2)
    ways = math.lgamma(n_items + 1) - math.lgamma(size + 1) - math.lgamma(n_items - size + 1)
    return ways / math.log(10)


def first_proof(n_items: int, n_chosen: int) -> float:
    """Among few sets, the tree finds the best one sooner than a walk."""
    return 1.0 if digits(n_items, n_chosen) < 13 else 0.03


def worth_a_tree(gap_in_items: float, n_free: int, n_entries: int) -> bool:
    return n_free < 64 or (gap_in_items < 3 and n_entries < 5 * FEW_ENTRIES)


def proof_part(stalls: int, promising: bool, exact: bool) -> float:
    """Of a stage, between two rounds of improvement that take 0.4 of one on each thread."""
    if exact:
        return min(2.0**stalls, 64)
    return min(0.2 * stalls, 8) if promising else min(0.02 * stalls, 1) * (stalls > 4)


def dive(work_so_far: float, n_dives: int) -> float:
    """Short at first, so that the nodes spread over the threads."""
    return min(2e7, max(2e6 / max(1, n_dives), work_so_far / 64))


class Outlook:
    """A tree that has had a fair trial goes on only while it closes its gap fast enough."""

    def __init__(self, start: float, work: float, sure: bool) -> None:
        self.start, self.limit, self.sure = start, start + work, sure

    def goes_on(self, work: float, first_bound: float, bound: float, value: float) -> bool:
        if work >= self.limit or bound == -math.inf:
            return False
        closed = (first_bound - bound) / max(first_bound - value, 1e-300)
        return self.sure or work < TRIAL_PROOF or closed > 0.2 + 0.2 * math.log2(work / TRIAL_PROOF)


def guess_runs(n_items: int, guesses: int) -> int:
    return min(math.comb(n_items, min(guesses, 3)), 10**9) or 1


def bound_for_guesses(n_runs: int, run_work: float, prune: bool) -> float:
    """The bound is worth a small part of the guesses that it could save."""
    part, least = (0.1, 1e8) if prune else (0.005, 2e7)
    return min(max(part * n_runs * run_work, least), 2 * stage(run_work))


def probing_pays(n_items: int, cells: float, guess_work: float) -> bool:
    """Each item's own bound takes some tens of steps over a part of the items' cells."""
    return cells < 2e7 and guess_work > max(1e8, 2 * n_items * cells)


def standby_seconds(remaining: float, loaded: bool) -> float:
    """More while Numba or CuPy has yet to load, which takes a second and cannot be interrupted."""
    return min(remaining, 3.0) * (0.03 if loaded else 0.3)
