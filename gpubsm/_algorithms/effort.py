"""How much work each stage gets, and why.

Work is counted and not timed, so that a call repeats exactly. A unit is about a nanosecond.
"""

import math

# A greedy run reads each row about this often, thanks to laziness.
SWEEPS_PER_RUN = 4

# Guesses. A few of the most promising run before the rest are counted, since they prune those.
MOST_GUESSES, TRIAL_WORK = 10**8, 3e8
# The best value is shared only between waves, so they start small, and grow to about a second.
FIRST_WAVE, LARGEST_WAVE, WAVE_WORK = 16, 1 << 15, 1e9

# Improvement, in rounds of (part of a stage, core's scale). Easy cases end after the short ones.
ROUNDS = ((0.1, 1), (0.3, 1), (0.6, 3))
CHAINS = 2  # Fixed, so that the answer does not depend on the machine.
MOVES_PER_SWAP = 40  # Ends the search early on small problems.
# The core holds a few items for each chosen one, and more while their rows are short.
CORE_PER_CHOSEN, CORE_ITEMS, CORE_WORK = 4, 1500, 1e6

# Under a time limit, the bound may use this part of what is left, so that improvement follows.
BOUND_PART = 0.4
RANKING_SECONDS = 0.3  # For putting the answer in order after a stop.
WORK_PER_SECOND = 1e9


def stage(run_work: float) -> float:
    """A few greedy runs' worth, but at least half a second, and less on very large problems."""
    return max(5e8, min(6 * run_work, 5e9 + run_work))


def guess_runs(n_items: int, guesses: int) -> int:
    return min(math.comb(n_items, min(guesses, 3)), 10**9) or 1


def bound_for_guesses(n_runs: int, run_work: float, prune: bool) -> float:
    """The bound is worth a small part of the guesses that it could save."""
    part, least = (0.1, 1e8) if prune else (0.005, 2e7)
    return min(max(part * n_runs * run_work, least), 2 * stage(run_work))


def standby_seconds(remaining: float, loaded: bool) -> float:
    """More while Numba or CuPy has yet to load, which takes a second and cannot be interrupted."""
    return min(remaining, 3.0) * (0.03 if loaded else 0.3)
