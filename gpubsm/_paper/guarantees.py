"""The worst-case ratios that the paper proves. They hold under one budget and no other rule."""

import math

ALPHA = 1 - 1 / math.e  # No efficient algorithm can promise more (Feige, 1998).
GREEDY = 0.427
GREEDY_PLUS = 0.5
ONE_GUESS_GREEDY_PLUS = (3 - math.log(4)) / (4 - math.log(4))
# With y the best item of the optimum, the lemma behind Theorem 1 gives Plain Greedy with one guess
# max(f(y), ALPHA - (2 ALPHA - 1) f(y)), which is at least one half.
ONE_GUESS = 0.5

_WITHOUT_GUESSES = {"plain-greedy": 0.0, "greedy": GREEDY, "greedy+": GREEDY_PLUS}


def ratio(algorithm: str, guesses: int, epsilon: float, equal_costs: bool) -> float:
    """Return the part of the optimum that a finished run is sure to reach."""
    if algorithm in ("auto", "exact") or guesses >= 2:
        exact = ALPHA
    elif algorithm == "plain-greedy" and equal_costs:
        exact = ALPHA  # Nemhauser, Wolsey and Fisher, 1978.
    elif guesses == 1:
        exact = ONE_GUESS_GREEDY_PLUS if algorithm == "greedy+" else ONE_GUESS
    else:
        exact = _WITHOUT_GUESSES[algorithm]
    return exact * (1 - epsilon)
