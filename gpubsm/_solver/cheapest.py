"""`cheapest`: its arguments."""

from dataclasses import fields
from typing import Any

from gpubsm._objectives.base import Objective
from gpubsm._problem.options import Options
from gpubsm._solver.least_cost.goals import Wish
from gpubsm._solver.least_cost.run import cheapest_for
from gpubsm._solver.result import Result
from gpubsm._support.clock import ProgressOption
from gpubsm._support.inputs import checked_number


def cheapest(
    objective: Objective,
    costs: Any = None,
    *,
    share: float | None = None,
    value: float | None = None,
    include: Any = (),
    exclude: Any = (),
    client: Any = None,
    progress: ProgressOption = None,
    **options: Any,
) -> Result:
    """The least-cost set that is worth `value`, or `share` of all allowed items; by default all.

    It takes `solve`'s options. `gap` ends it once the cost is within a factor 1 + gap of its bound.
    """
    for name in options.keys() - {option.name for option in fields(Options)}:
        raise TypeError(f"cheapest() got an unexpected keyword argument {name!r}")
    if share is not None and value is not None:
        raise ValueError("both share and value are given; pass one of them")
    if share is not None and checked_number(share, "share") > 1:
        raise ValueError(f"share is {share!r}; pass a number from 0 to 1, such as 0.95 for 95%")
    wish = Wish(
        share=None if share is None else float(share),
        value=None if value is None else checked_number(value, "value"),
    )
    options |= {"include": include, "exclude": exclude, "client": client, "progress": progress}
    return cheapest_for(wish, objective, costs, **options)
