"""`solve`, and the options that `frontier` and `cheapest` share with it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, SupportsFloat, TypedDict

from gpubsm._constraints.base import ConstraintsLike
from gpubsm._objectives.base import Objective, model_of
from gpubsm._problem.options import Options
from gpubsm._problem.problem import exact_budget
from gpubsm._solver.budgets import solve_budgets
from gpubsm._solver.result import Result
from gpubsm._support.clock import ProgressOption
from gpubsm._support.types import AlgorithmName, BackendName, DaskClient, ItemsLike, VectorLike


class SolveOptions(TypedDict, total=False):
    """The keywords of `solve` that `frontier` and `cheapest` take as `**options`."""

    algorithm: AlgorithmName
    guesses: int
    epsilon: float
    time_limit: float | None
    gap: float | None
    seed: int
    backend: BackendName
    lazy: bool
    prune: bool
    memory_limit: float | None


def refuse_unknown_options(function_name: str, options: Mapping[str, object]) -> None:
    """Raise the `TypeError` that Python would, had the function listed its options."""
    known = {option.name for option in fields(Options)}
    for name in options:
        if name not in known:
            raise TypeError(f"{function_name}() got an unexpected keyword argument {name!r}")


def checked_options(**options: Any) -> Options:
    """Return the options in the engine's own types, from the wider ones that callers may pass."""
    return Options(**options)


def solve(
    objective: Objective,
    budget: SupportsFloat,
    costs: VectorLike | None = None,
    *,
    algorithm: AlgorithmName = "auto",
    guesses: int = 0,
    epsilon: float = 0.0,
    include: ItemsLike | None = (),
    exclude: ItemsLike | None = (),
    constraints: ConstraintsLike = (),
    time_limit: float | None = None,
    gap: float | None = None,
    seed: int = 0,
    backend: BackendName = "auto",
    lazy: bool = True,
    prune: bool = True,
    memory_limit: float | None = None,
    client: DaskClient | None = None,
    progress: ProgressOption = None,
) -> Result:
    """Choose the most valuable items that fit the budget, and bound how far from optimal they are.

        maximize f(S) subject to sum_{i in S} c_i <= budget

    Parameters
    ----------
    objective : Objective
        The monotone submodular function f.
    budget : float
        The most that the chosen items may cost. Whole costs and budgets are compared exactly.
        Others get a relative slack of 1e-12, so that 0.1 + 0.2 fits 0.3.
    costs : array-like, Series or dict, optional
        The cost c_i of each item, from 0 up. By default each costs 1, so that the budget is a
        number of items. A Series or dict is aligned with the items' names.
    algorithm : {"auto", "quick", "exact", "plain-greedy", "greedy", "greedy+"}, default "auto"
        "auto" starts from Greedy+, improves its set by local search, and tries to prove it optimal
        by branch and bound. "exact" goes on until it has a proof. "quick" tries none: on large
        features it visits only the near pairs, in about linear time, and otherwise it improves
        Greedy+ briefly. On very large features, "auto" finds that answer first and certifies it
        afterwards, so a stop leaves a good one. The other three are the named algorithms of the
        paper [1]_, and return its value without polishing it. "plain-greedy"
        takes the item of the highest gain per cost that fits, again and again. "greedy" returns
        the better of that set and the best single item, and "greedy+" the best of that set's
        prefixes with one more item.
    guesses : int, default 0
        Run a named algorithm from every set of this many items, and keep the best result. One
        guess is practical up to about 30,000 items, two up to 2,000, and three up to 200.
    epsilon : float, default 0
        From 0 to below 1. Above 0, greedy uses thresholding [2]_, which evaluates each item less
        often and multiplies the guarantee by 1 - epsilon.
    include : array-like or iterable, optional
        Items that must be chosen: positions, a mask (booleans, or one 0 or 1 per item), labels that
        are strings, or ``by_label(labels)``. They use budget, and come first in the result.
    exclude : array-like or iterable, optional
        Items that must not be chosen, in the same forms. Bounds refer to the sets that obey both
        `include` and `exclude`.
    constraints : list of Quota or Conflicts, optional
        Further rules that the set must obey. Bounds refer to the sets that obey them all. The
        paper's ratios do not hold under them, so `guarantee` is only what the certificate shows. A
        named algorithm passes over items that would break an upper bound, and takes no lower one.
    time_limit : float, optional
        The seconds to take. "auto" uses them all unless it proves the optimum or reaches `gap`.
        A run that the limit or Ctrl-C stops returns its best set, and spends the rest of its
        budget without a search.
    gap : float, optional
        From 0 to below 1. Stop once the certified ratio reaches 1 - gap, or a total distance is at
        most 1 + gap times its bound.
    seed : int, default 0
        The seed of the search. The same input and seed give the same answer on any number of
        threads, unless the time limit cuts the run short.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where to run. "auto" takes NumPy for tiny jobs, a GPU where it should win, and otherwise
        compiled code on the CPU. On the NumPy backend, the algorithm "auto" uses a different local
        search, so it can return a different set.
    lazy : bool, default True
        Skip the evaluations that cannot change greedy's pick. With `epsilon` above 0, runs are
        always lazy.
    prune : bool, default True
        Skip the guesses that a bound shows cannot beat the best set so far.
    memory_limit : int or float, optional
        The bytes of working memory. The default is 1 GiB. With a GPU it rises to the GPU's free
        memory, up to half of the host's. The entries that the budgets of `frontier` or `cheapest`
        share come on top, and can take as much again.
    client : dask.distributed.Client, optional
        A cluster to run the passes over computed similarities, the guesses, and the search for
        objectives that have no compiled one. Each worker uses its own GPU, if it has one.
    progress : bool or callable, optional
        True or False for a bar, or a function that is called with a `Progress` from time to time.
        By default there is a bar on a terminal.

    Returns
    -------
    Result
        The chosen items, their value and cost, and an upper bound on the optimum.

    Raises
    ------
    ValueError
        If an argument is out of range, or the included items cost more than the budget. Also if
        the constraints are impossible to meet, or no set that meets them is found within the time
        limit, which for this is 30 seconds by default. A job too large for memory is refused with
        an error that is also a `MemoryError`.
    TypeError
        If `objective` is not an `Objective`, or a constraint is neither of the two kinds.

    Warns
    -----
    RuntimeWarning
        If the objective is seen not to be monotone and submodular. The result then has no
        certificate.

    See Also
    --------
    frontier : The same for several budgets.
    cheapest : The least cost of reaching a value.

    Notes
    -----
    In the worst case, a named algorithm gets this share of the optimum::

        algorithm       no guess                        1 guess   2 or more
        "plain-greedy"  0; 1 - 1/e with equal costs     1/2       1 - 1/e
        "greedy"        0.427                           1/2       1 - 1/e
        "greedy+"       1/2                             0.6174    1 - 1/e

    Ties go to the lowest row. Free items come first. An item that adds nothing is bought only for
    a lower bound.

    References
    ----------
    .. [1] M. Feldman, Z. Nutov and E. Shoham, "Practical budgeted submodular maximization",
       2020, arXiv:2007.04937.
    .. [2] A. Badanidiyuru and J. Vondrak, "Fast algorithms for maximizing submodular functions",
       SODA 2014.

    Examples
    --------
    >>> import gpubsm
    >>> f = gpubsm.Coverage([[1, 1, 1, 0, 0], [1, 1, 0, 0, 0], [0, 0, 1, 1, 1]])
    >>> result = gpubsm.solve(f, budget=4, costs=[3, 2, 2])
    >>> result
    value 5, proven optimal
    2 items, cost 4 of 4: 2, 1
    >>> result.selected, result.gains
    (array([2, 1]), array([3., 2.]))

    The paper's 1-Guess Greedy+:

    >>> result = gpubsm.solve(f, budget=4, costs=[3, 2, 2], algorithm="greedy+", guesses=1)
    >>> result.value, round(result.guarantee, 4)
    (5.0, 0.6174)
    """
    options = checked_options(
        algorithm=algorithm,
        guesses=guesses,
        epsilon=epsilon,
        time_limit=time_limit,
        gap=gap,
        seed=seed,
        backend=backend,
        lazy=lazy,
        prune=prune,
        memory_limit=memory_limit,
    )
    model = model_of(objective)
    budgets = [exact_budget(budget)]
    results = solve_budgets(
        model, budgets, costs, include, exclude, constraints, options, client, progress
    )
    return results[0]
