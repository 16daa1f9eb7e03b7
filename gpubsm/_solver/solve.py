"""`solve`: its arguments."""

from typing import Any

from gpubsm._objectives.base import Objective, model_of
from gpubsm._problem.options import Options
from gpubsm._problem.problem import exact_budget
from gpubsm._solver.budgets import solve_budgets
from gpubsm._solver.result import Result
from gpubsm._support.clock import ProgressOption


def solve(
    objective: Objective,
    budget: float,
    costs: Any = None,
    *,
    algorithm: str = "auto",
    guesses: int = 0,
    epsilon: float = 0.0,
    include: Any = (),
    exclude: Any = (),
    time_limit: float | None = None,
    gap: float | None = None,
    seed: int = 0,
    backend: str = "auto",
    lazy: bool = True,
    prune: bool = True,
    memory_limit: int | None = None,
    client: Any = None,
    progress: ProgressOption = None,
) -> Result:
    """Choose the most valuable items that fit the budget, and bound how far from optimal they are.

    costs         one per item; 1 each by default
    algorithm     "auto"; "exact", which goes on until it has a proof; or the paper's
                  "plain-greedy", "greedy" or "greedy+"
    guesses       run a named algorithm from every set of this many items
    epsilon       above 0, use thresholding, which loses at most a factor 1 - epsilon
    include       items that must be chosen, and `exclude` those that must not: positions or a mask
    time_limit    seconds; "auto" uses all of them unless it proves the optimum or reaches `gap`.
                  A stopped run spends the rest of its budget without a search
    gap           stop once the certified ratio reaches 1 - gap, or a total distance is within a
                  factor 1 + gap of the least
    seed          for the improvement stage of "auto"
    backend       "auto", "cuda", "cpu" or "numpy"
    lazy, prune   skip evaluations and guesses that cannot matter
    memory_limit  bytes of working memory; 1 GiB by default
    client        a dask.distributed.Client to spread guesses and improvement over
    progress      True or False for a bar, or a callable; by default a bar on a terminal
    """
    options = Options(
        algorithm, guesses, epsilon, time_limit, gap, seed, backend, lazy, prune, memory_limit
    )
    model = model_of(objective)
    budgets = [exact_budget(budget)]
    return solve_budgets(model, budgets, costs, include, exclude, options, client, progress)[0]
