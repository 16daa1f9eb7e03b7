"""`cheapest` and its arguments. The search itself is in `least_cost`."""

from __future__ import annotations

from typing import Unpack

from gpubsm._constraints.base import ConstraintsLike
from gpubsm._objectives.base import Objective
from gpubsm._solver.least_cost.goals import Wish
from gpubsm._solver.least_cost.run import cheapest_for
from gpubsm._solver.result import Result
from gpubsm._solver.solve import SolveOptions, refuse_unknown_options
from gpubsm._support.clock import ProgressOption
from gpubsm._support.inputs import checked_number
from gpubsm._support.types import DaskClient, ItemsLike, VectorLike


def cheapest(
    objective: Objective,
    costs: VectorLike | None = None,
    *,
    share: float | None = None,
    value: float | None = None,
    include: ItemsLike | None = (),
    exclude: ItemsLike | None = (),
    constraints: ConstraintsLike = (),
    client: DaskClient | None = None,
    progress: ProgressOption = None,
    **options: Unpack[SolveOptions],
) -> Result:
    """Choose the items of least cost that reach a goal, and bound how much less is possible.

        minimize sum_{i in S} c_i subject to f(S) >= goal

    The goal is `value`, or `share` of what all allowed items are worth together. By default it is
    all of that. No chosen item is redundant, unless the call was stopped.

    For `Coverage`, `SaturatedCoverage`, `Modular` and their mixtures, it presolves the problem and
    minimizes the cost directly. For other objectives it asks which budgets reach the goal.

    The default call ends after a fixed amount of work. With hundreds of items chosen, it may end
    once the cost is within 1% of its bound. A `gap`, a `time_limit` or ``algorithm="exact"`` makes
    it go on.

    Parameters
    ----------
    objective : Objective
        The monotone submodular function f.
    costs : array-like, Series or dict, optional
        The cost c_i of each item, from 0 up; 1 by default. A Series or dict is aligned with the
        items' names.
    share : float, optional
        The goal as a part, from 0 to 1, of the value of all allowed items. That value is computed
        first, which no time limit shortens.
    value : float, optional
        The goal as a value. Pass at most one of `share` and `value`.
    include, exclude : array-like or iterable, optional
        Items that must be chosen and that must not, as in `solve`.
    constraints : list of Quota or Conflicts, optional
        Further rules, as in `solve`. A share is still of all the items that are not excluded,
        so the constraints can put it out of reach.
    client : dask.distributed.Client, optional
        A cluster to spread the work over, as in `solve`.
    progress : bool or callable, optional
        A bar, or a function that gets the reports, as in `solve`.
    **options
        `algorithm`, `guesses`, `epsilon`, `time_limit`, `gap`, `seed`, `backend`, `lazy`, `prune`
        and `memory_limit`, as in `solve`, with these differences. "quick" or a named `algorithm`
        gives an early answer, whose bound can be weak. `gap` ends the search once the cost is
        within a factor 1 + gap of its bound. A call that `time_limit` stops still reaches the goal,
        if need be with items in a random order, unless the constraints stand in the way.

    Returns
    -------
    Result
        No set that reaches the goal costs less than its `cost_bound`, and the status "optimal"
        means that the cost is proven least. `certified_ratio` is ``cost_bound / cost``,
        `upper_bound` is a bound on what all allowed items are worth, and `guarantee` is 0.

    Raises
    ------
    ValueError
        If the goal is out of reach, with a message that says how much can be reached; if no set
        within the constraints is found that reaches it; if both `share` and `value` are given; or
        for the reasons that `solve` has.

    See Also
    --------
    solve : The most value within a budget.

    References
    ----------
    L. A. Wolsey, "An analysis of the greedy algorithm for the submodular set covering problem",
    Combinatorica 2, 1982, defines the problem.

    Examples
    --------
    >>> import gpubsm
    >>> f = gpubsm.Coverage([[1, 1, 1, 0, 0], [1, 1, 0, 0, 0], [0, 0, 1, 1, 1]])
    >>> gpubsm.cheapest(f, costs=[3, 2, 2])
    cost 4, proven least
    2 items, value 5 for a goal of 5: 2, 1
    >>> gpubsm.cheapest(f, costs=[3, 2, 2], share=0.6).cost
    2.0
    """
    refuse_unknown_options("cheapest", options)
    return cheapest_for(
        _checked_wish(share, value),
        objective,
        costs,
        include=include,
        exclude=exclude,
        constraints=constraints,
        client=client,
        progress=progress,
        **options,
    )


def _checked_wish(share: float | None, value: float | None) -> Wish:
    """Return the goal that the arguments ask for."""
    if share is not None and value is not None:
        raise ValueError("both share and value are given; pass one of them")
    if share is not None:
        if checked_number(share, "share") > 1:
            raise ValueError(f"share is {share!r}; pass a number from 0 to 1, such as 0.95 for 95%")
        return Wish(share=float(share))
    if value is not None:
        return Wish(value=checked_number(value, "value"))
    return Wish()
