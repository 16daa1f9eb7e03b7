"""What would more money buy? Value and bound for a list of budgets."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, SupportsFloat, Unpack

import numpy as np

from gpubsm._constraints.base import ConstraintsLike
from gpubsm._objectives.base import Objective, model_of
from gpubsm._problem.problem import exact_budget
from gpubsm._solver.budgets import solve_budgets
from gpubsm._solver.formatting import number, percent, text_table
from gpubsm._solver.plot import DISTANCE, Curve, plot_frontier
from gpubsm._solver.result import FORMAT_VERSION, Result, excess, measure_of, notes_of
from gpubsm._solver.solve import SolveOptions, checked_options, refuse_unknown_options
from gpubsm._support.clock import ProgressOption
from gpubsm._support.machine import optional_module
from gpubsm._support.pickles import PickledByPublicName
from gpubsm._support.types import DaskClient, FileLike, Floats, ItemsLike, VectorLike


@dataclass(frozen=True, eq=False, repr=False)
class Frontier(PickledByPublicName):
    """What `frontier` returns: one `Result` per budget, in the order of the budgets given.

    It can be indexed and iterated over, and prints as a table. Later releases open its pickles.

    Attributes
    ----------
    results : tuple of Result
        The result for each budget.

    Examples
    --------
    >>> import gpubsm
    >>> curve = gpubsm.frontier(gpubsm.Modular([5, 3, 1]), budgets=[1, 2, 3])
    >>> curve.values
    array([5., 8., 9.])
    >>> curve[1].selected
    array([0, 1])
    """

    results: tuple[Result, ...]

    @property
    def budgets(self) -> Floats:
        """The budgets, as an array in the order given."""
        return np.array([result._budget for result in self])

    @property
    def values(self) -> Floats:
        """The value reached with each budget, as an array."""
        return np.array([result.value for result in self])

    @property
    def upper_bounds(self) -> Floats:
        """The upper bound on the optimum for each budget, as an array."""
        return np.array([result.upper_bound for result in self])

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __getitem__(self, index: int) -> Result:
        return self.results[index]

    def __repr__(self) -> str:
        lines = [text_table(_summary_table(self))]
        for result in self:
            lines += [f"budget {number(result._budget)}: {note}" for note in notes_of(result)]
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON.

        Returns
        -------
        dict
            "format_version", and under "results" each budget's `Result.to_dict`.

        Examples
        --------
        >>> import gpubsm
        >>> data = gpubsm.frontier(gpubsm.Modular([5, 3, 1]), [1, 2]).to_dict()
        >>> [result["selected"] for result in data["results"]]
        [[0], [0, 1]]
        """
        return {"format_version": FORMAT_VERSION, "results": [result.to_dict() for result in self]}

    def to_frame(self) -> Any:
        """Return a table with one row per budget. It needs pandas.

        Returns
        -------
        pandas.DataFrame
            The columns are budget, items (their number), cost, value, upper_bound, certified_ratio
            and status. A distance problem also has total_distance and distance_bound.

        Examples
        --------
        >>> import gpubsm
        >>> table = gpubsm.frontier(gpubsm.Modular([5, 3, 1]), [1, 2]).to_frame()
        >>> table[["budget", "items", "value"]]
           budget  items  value
        0     1.0      1    5.0
        1     2.0      2    8.0
        """
        return optional_module("pandas", "tables").DataFrame(frontier_table(self))

    def plot(self, path: FileLike | None = None) -> Any:
        """Draw the value and its bound against the budget. It needs matplotlib.

        A distance problem shows the total distance and its bound instead. For points with two
        coordinates, a map of the largest budget's sites stands beside the curve.

        Parameters
        ----------
        path : str, path or binary file, optional
            Where to save the figure. A name's suffix gives the format, such as .png, .svg or .pdf.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Examples
        --------
        >>> import gpubsm
        >>> figure = gpubsm.frontier(gpubsm.Modular([5, 3, 1]), [1, 2]).plot("frontier.png")
        """
        if _is_distance_problem(self):
            curve = Curve(
                spend=self.budgets,
                heights=np.array([result.total_distance for result in self]),
                bounds=np.array([result.distance_bound for result in self]),
                measure=DISTANCE,
            )
        else:
            curve = Curve(
                spend=self.budgets,
                heights=self.values,
                bounds=self.upper_bounds,
                measure=measure_of(self[0]),
            )
        with_largest_budget = self[int(self.budgets.argmax())]
        return plot_frontier(curve, with_largest_budget._map(), path)


def _is_distance_problem(results: Frontier) -> bool:
    return results[0].total_distance is not None


def frontier_table(results: Frontier) -> dict[str, Any]:
    """Return the columns, by their titles, of a table with one row per budget."""
    table = {
        "budget": results.budgets,
        "items": [len(result.selected) for result in results],
        "cost": [result.cost for result in results],
        "value": [result.value for result in results],
        "upper_bound": [result.upper_bound for result in results],
        "certified_ratio": [result.certified_ratio for result in results],
        "status": [result.status for result in results],
    }
    if _is_distance_problem(results):
        table["total_distance"] = [result.total_distance for result in results]
        table["distance_bound"] = [result.distance_bound for result in results]
    return table


def _summary_table(results: Frontier) -> dict[str, Any]:
    """Return the columns that a frontier prints. A distance problem's leave out the values."""
    table = frontier_table(results)
    if _is_distance_problem(results):
        table["above_the_least"] = [excess(result) for result in results]
        figures = ["total_distance", "distance_bound", "above_the_least"]
    else:
        table["certified_ratio"] = [_certified_percent(result) for result in results]
        figures = ["value", "upper_bound", "certified_ratio"]
    return {title: table[title] for title in ["budget", "items", "cost", *figures, "status"]}


def _certified_percent(result: Result) -> str:
    """Return the certified ratio as text. A bound a hair above an optimum still reads as 100%."""
    return percent(1 if result.status == "optimal" else result.certified_ratio)


def frontier(
    objective: Objective,
    budgets: Iterable[SupportsFloat],
    costs: VectorLike | None = None,
    *,
    include: ItemsLike | None = (),
    exclude: ItemsLike | None = (),
    constraints: ConstraintsLike = (),
    client: DaskClient | None = None,
    progress: ProgressOption = None,
    **options: Unpack[SolveOptions],
) -> Frontier:
    """Solve for each of several budgets, to show what more money would buy.

    Each budget is solved as by `solve`, and gets a smaller budget's answer if that is better. So
    neither values nor bounds fall as the budget grows. The budgets share the matrix and the first
    gains. They also share one pass over computed similarities, except those that are so small that
    their entries are too many to keep.

    Parameters
    ----------
    objective : Objective
        The monotone submodular function to maximize.
    budgets : iterable of float
        One budget or more, in any order. One that is repeated is solved once.
    costs : array-like, Series or dict, optional
        The cost of each item, from 0 up; 1 by default. A Series or dict is aligned with the items'
        names.
    include, exclude : array-like or iterable, optional
        Items that must be chosen and that must not, as in `solve`. They hold for every budget.
    constraints : list of Quota or Conflicts, optional
        Further rules, as in `solve`. The smallest budget must be enough to meet them.
    client : dask.distributed.Client, optional
        A cluster to spread the work over, as in `solve`.
    progress : bool or callable, optional
        A bar, or a function that gets the reports, as in `solve`.
    **options
        `algorithm`, `guesses`, `epsilon`, `time_limit`, `gap`, `seed`, `backend`, `lazy`, `prune`
        and `memory_limit`, as in `solve`, except that `time_limit` is for all budgets together.

    Returns
    -------
    Frontier
        One result per budget, in the order of `budgets`.

    Raises
    ------
    ValueError
        If `budgets` is empty or a single number, or for the reasons that `solve` has.

    See Also
    --------
    solve : The same for one budget.

    Examples
    --------
    >>> import gpubsm
    >>> f = gpubsm.Coverage([[1, 1, 1, 0, 0], [1, 1, 0, 0, 0], [0, 0, 1, 1, 1]])
    >>> gpubsm.frontier(f, budgets=[2, 4], costs=[3, 2, 2])
    budget  items  cost  value  upper bound  certified ratio  status
         2      1     2      3            3           100.0%  optimal
         4      2     4      5            5           100.0%  optimal
    """
    refuse_unknown_options("frontier", options)
    wanted = _checked_budgets(budgets)
    ascending = sorted(set(wanted))
    checked = checked_options(**options)
    model = model_of(objective)
    results = solve_budgets(
        model, ascending, costs, include, exclude, constraints, checked, client, progress
    )
    result_for = dict(zip(ascending, results, strict=True))
    return Frontier(results=tuple(result_for[budget] for budget in wanted))


def _checked_budgets(budgets: Any) -> list[Fraction]:
    """Return the budgets as exact numbers, in the order given."""
    if not np.iterable(budgets) or isinstance(budgets, str):
        raise ValueError(f"budgets is {budgets!r}; pass a list such as [10, 20, 40]")
    exact = [exact_budget(budget, f"budgets[{index}]") for index, budget in enumerate(budgets)]
    if not exact:
        raise ValueError("budgets is empty; pass at least one")
    return exact
