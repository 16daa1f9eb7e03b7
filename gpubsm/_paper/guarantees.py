"""The worst-case ratios that the algorithms are entitled to."""

import math

ALPHA = 1 - 1 / math.e
GREEDY = 0.427
GREEDY_PLUS = 0.5
ONE_GUESS_GREEDY_PLUS = (3 - math.log(4)) / (4 - math.log(4))


def ratio(algorithm: str, guesses: int, epsilon: float, equal_costs: bool) -> float:
    if (
        algorithm in ("auto", "exact")
        or guesses >= 2
        or (algorithm == "plain-greedy" and equal_costs)
    ):
        exact = ALPHA
    elif guesses == 1:
        # With y the best item of the optimum, the lemma behind Theorem 1 gives Plain Greedy
        # max(f(y), ALPHA - (2 ALPHA - 1) f(y)), which is at least one half.
        exact = ONE_GUESS_GREEDY_PLUS if algorithm == "greedy+" else 0.5
    else:
        exact = {"plain-greedy": 0.0, "greedy": GREEDY, "greedy+": GREEDY_PLUS}[algorithm]
    return exact * (1 - epsilon)
