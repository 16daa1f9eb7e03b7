"""The paper's pseudocode and brute force, written naively over f(list of items)."""

import math
from itertools import combinations


def fits(items, costs, budget):
    return math.fsum(costs[item] for item in items) <= budget * (1 + 1e-12)


def algorithm_1(f, costs, budget, algorithm, start=(), exclude=()):
    def extensions(chosen):
        others = (v for v in range(len(costs)) if v not in chosen and v not in exclude)
        return [[*chosen, v] for v in others if fits([*chosen, v], costs, budget)]

    def density(extended):
        gain, cost = f(extended) - f(extended[:-1]), costs[extended[-1]]
        return 0 if gain < 1e-12 else gain / cost if cost else math.inf

    history = [list(start)]
    while (options := extensions(history[-1])) and density(best := max(options, key=density)):
        history.append(best)
    earlier = {"plain-greedy": [], "greedy": history[:1], "greedy+": history[:-1]}[algorithm]
    return max([history[-1], *(s for chosen in earlier for s in extensions(chosen))], key=f)


def feasible_sets(costs, budget, include, exclude, sizes):
    others = [v for v in range(len(costs)) if v not in include and v not in exclude]
    sets = ([*include, *extra] for size in sizes for extra in combinations(others, size))
    return [items for items in sets if fits(items, costs, budget)]


def algorithm_2(f, costs, budget, algorithm, k, include=(), exclude=()):
    guesses = feasible_sets(costs, budget, include, exclude, [k])
    runs = [algorithm_1(f, costs, budget, algorithm, guess, exclude) for guess in guesses]
    return max(runs + feasible_sets(costs, budget, include, exclude, range(k)), key=f)


def optimum(f, costs, budget, include=(), exclude=()):
    return max(map(f, feasible_sets(costs, budget, include, exclude, range(len(costs) + 1))))
