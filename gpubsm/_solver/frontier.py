"""What would more money buy? Value and bound for a list of budgets."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from gpubsm._objectives.base import Objective, model_of
from gpubsm._problem.options import Options
from gpubsm._problem.problem import exact_budget
from gpubsm._solver import plot
from gpubsm._solver.budgets import solve_budgets
from gpubsm._solver.result import (
    FORMAT_VERSION,
    Result,
    excess,
    measure_of,
    notes_of,
    number,
    percent,
    text_table,
)
from gpubsm._support.clock import ProgressOption
from gpubsm._support.machine import optional_module
from gpubsm._support.types import Floats

_DISTANCES = "total_distance", "distance_bound"


@dataclass(frozen=True, eq=False, repr=False)
class Frontier:
    """One `Result` per budget, in the order given. It can be indexed and iterated over."""

    results: tuple[Result, ...]

    @property
    def budgets(self) -> Floats:
        return np.array([result._budget for result in self])

    @property
    def values(self) -> Floats:
        return np.array([result.value for result in self])

    @property
    def upper_bounds(self) -> Floats:
        return np.array([result.upper_bound for result in self])

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __getitem__(self, index: int) -> Result:
        return self.results[index]

    def __repr__(self) -> str:
        table = frontier_table(self)
        table["certified_ratio"] = [
            percent(1 if result.status == "optimal" else result.certified_ratio) for result in self
        ]
        if "total_distance" in table:
            names = "budget", "items", "cost", "total_distance", "distance_bound"
            above = {
                "above_the_least": [excess(result) for result in self],
                "status": table["status"],
            }
            table = {name: table[name] for name in names} | above
        table["budget"] = [number(budget) for budget in table["budget"]]
        lines = [text_table(table)]
        for result in self:
            lines += [f"budget {number(result._budget)}: {note}" for note in notes_of(result)]
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "results": [result.to_dict() for result in self]}

    def to_frame(self) -> Any:
        """A DataFrame with one row per budget."""
        return optional_module("pandas", "tables").DataFrame(frontier_table(self))

    def plot(self, path: Any = None) -> Any:
        """A matplotlib Figure of value and bound against budget, saved to `path` if given."""
        places = self[int(self.budgets.argmax())]._map()
        table, curve = (
            frontier_table(self),
            plot.Curve(self.budgets, self.values, self.upper_bounds, measure_of(self[0])),
        )
        if "total_distance" in table:
            distances, bounds = (np.array(table[name]) for name in _DISTANCES)
            curve = plot.Curve(self.budgets, distances, bounds, plot.DISTANCE)
        return plot.plot_frontier(curve, places, path)


def frontier_table(curve: Frontier) -> dict[str, Any]:
    names = "cost", "value", "upper_bound", "certified_ratio", "status"
    distances = _DISTANCES if curve[0].total_distance is not None else ()
    return {
        "budget": curve.budgets,
        "items": [len(result.selected) for result in curve],
        **{name: [getattr(result, name) for result in curve] for name in (*names, *distances)},
    }


def frontier(
    objective: Objective,
    budgets: Any,
    costs: Any = None,
    *,
    include: Any = (),
    exclude: Any = (),
    client: Any = None,
    progress: ProgressOption = None,
    **options: Any,
) -> Frontier:
    """Solve for every budget; it takes `solve`'s options, and `time_limit` is for all together.

    Each budget gets `solve`'s answer, or a smaller budget's if that is better, so neither values
    nor bounds fall as the budget grows.
    """
    for name in options.keys() - {option.name for option in fields(Options)}:
        raise TypeError(f"frontier() got an unexpected keyword argument {name!r}")
    if not np.iterable(budgets) or isinstance(budgets, str):
        raise ValueError(f"budgets is {budgets!r}; pass a list such as [10, 20, 40]")
    wanted = [exact_budget(budget, f"budgets[{index}]") for index, budget in enumerate(budgets)]
    if not wanted:
        raise ValueError("budgets is empty; pass at least one")
    ascending, checked = sorted(set(wanted)), Options(**options)
    model = model_of(objective)
    found = solve_budgets(model, ascending, costs, include, exclude, checked, client, progress)
    results = dict(zip(ascending, found, strict=True))
    return Frontier(tuple(results[budget] for budget in wanted))
