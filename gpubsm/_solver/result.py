"""What `solve` returns, and the lines of its summary."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from gpubsm._solver.formatting import for_json, grouped, number, percent, percent_rounded_up
from gpubsm._solver.maps import Map
from gpubsm._solver.plot import DISTANCE, Curve, plot_result
from gpubsm._solver.uses import group_names, limit_lines, reports_for_json, with_quota_columns
from gpubsm._support.machine import optional_module, printable
from gpubsm._support.pickles import PickledByPublicName
from gpubsm._support.types import FileLike, Floats, Ints

# The version of the layout that `to_dict` writes. New keys do not change it.
FORMAT_VERSION = 1

# A summary names no more items than fit on about a line.
_NAMES_SHOWN = 10

# Up to this part of the value, what the gains leave of it is rounding and not f of the empty set.
_EMPTY_VALUE_ROUNDING = 1e-9

# Half of a percentage's last digit. Adding it makes `percent` round to the nearest.
_HALF_A_DIGIT = 5e-4

# Only full coverage reads as 100%.
_MOST_PARTIAL_COVERAGE = 0.999

_STOP_NOTES = {"time-limit": "; stopped at the time limit", "interrupted": "; interrupted"}


@dataclass(frozen=True)
class Stats(PickledByPublicName):
    """The work behind a `Result`.

    Attributes
    ----------
    evaluations : int
        The number of marginal gains computed, each for one item at one state. Those within the
        compiled local searches and trees are not counted.
    guesses_run : int
        The number of guesses from which greedy was run.
    guesses_skipped : int
        The number of guesses that were pruned. It is an estimate for three or more guesses on many
        items.
    seconds : float
        The time from the start of the call until this result.

    Examples
    --------
    >>> import gpubsm
    >>> f = gpubsm.Modular([5, 3, 1])
    >>> gpubsm.solve(f, 2, algorithm="greedy+", guesses=1, prune=False).stats.guesses_run
    3
    """

    evaluations: int
    guesses_run: int
    guesses_skipped: int
    seconds: float


@dataclass(frozen=True, eq=False, repr=False)
class Result(PickledByPublicName):
    """The chosen items and a certificate: no feasible set is worth more than `upper_bound`.

    `solve` and `cheapest` return it. It prints as a summary, and later releases open its pickles.

    Attributes
    ----------
    selected : ndarray of int
        The row positions of the chosen items, in the order taken. Included items come first.
    gains : ndarray of float
        Each chosen item's marginal gain, given the items before it.
    labels : list or None
        The chosen items' names, or None if the items have none.
    value : float
        The value of the chosen set, recomputed in float64.
    cost : float
        The total cost of the chosen set.
    upper_bound : float
        No feasible set is worth more. It is infinite where there is no certificate. It is always
        the bound that was proven, so it can lie a hair above an optimal value; test `status`, and
        not their equality. From `cheapest`, it bounds what all allowed items are worth.
    certified_ratio : float
        ``value / upper_bound``, the share of the optimum that the set is proven to reach. From
        `cheapest`, it is ``cost_bound / cost``.
    guarantee : float
        The worst-case ratio of the work that really finished. Under constraints it is 1 - 1/e if
        the certificate shows that much, and otherwise 0. From `cheapest`, it is 0.
    status : {"optimal", "finished", "time-limit", "interrupted"}
        "optimal" if no set is better by more than a tie. Otherwise, whether the algorithm ran to
        its end, or the time limit or Ctrl-C stopped it.
    backend : {"cuda", "cpu", "numpy"}
        The backend that ran. For similarities that are computed from features, it is "cuda" only if
        GPUs did most of the work of the passes over them.
    stats : Stats
        The evaluations, guesses and seconds that it took.
    total_distance : float or None
        In a distance problem, the weighted distance from every target to its nearest chosen item.
    distance_bound : float or None
        In a distance problem under a budget, no feasible set that reaches as much weight has a
        lower total distance.
    unreached : float or None
        In a distance problem, the weight of the targets that have no route to a chosen item.
    cost_bound : float or None
        From `cheapest`, no set that reaches the goal costs less.

    Examples
    --------
    >>> import gpubsm
    >>> result = gpubsm.solve(gpubsm.Modular({"a": 1, "b": 5, "c": 3}), budget=2)
    >>> result
    value 8, proven optimal
    2 items, cost 2 of 2: b, c
    >>> result.selected, result.labels, result.status
    (array([1, 2]), ['b', 'c'], 'optimal')
    """

    # Pickles hold these fields by name, the private ones too. So none may be renamed, and a new one
    # needs a default and goes last.
    selected: Ints
    gains: Floats
    labels: list[Hashable] | None
    value: float
    cost: float
    upper_bound: float
    certified_ratio: float
    guarantee: float
    status: str
    backend: str
    stats: Stats
    _budget: float
    _costs: Floats  # The costs of the selected items.
    _coordinates: Any = None  # The sites, targets and metric of a problem on points.
    total_distance: float | None = None
    distance_bound: float | None = None
    unreached: float | None = None
    cost_bound: float | None = None
    _goal: float | None = None  # The value that `cheapest` had to reach.
    _scene: dict[str, Any] | None = None  # See `scene_of`.
    _filled: int = 0  # How many items were added without a search after a stop.
    _notes: tuple[str, ...] = ()  # Further lines of the summary.
    _distance_goal: float | None = None  # The goal, if it was given as a total distance.
    _constraints: tuple[dict[str, Any], ...] = ()  # See `uses.py`.

    def __repr__(self) -> str:
        names = names_of(self)
        shown = [printable(name) for name in names[:_NAMES_SHOWN]]
        if len(names) > _NAMES_SHOWN:
            shown.append("...")
        items_line = spending(self)
        if shown:
            items_line += ": " + ", ".join(shown)
        return "\n".join([verdict(self), items_line, *notes_of(self)])

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON.

        Returns
        -------
        dict
            The attributes that apply, "budget" and "format_version". An infinite figure, such as
            "upper_bound" without a certificate, is None. A result of `cheapest` also has "goal",
            and "filled" counts any items that were added without a search after a stop. Under
            constraints, "constraints" has a dict for each. That of a quota lists its "groups", each
            with its "use", its bounds and whether it is "at_limit". Later releases may add keys.

        Examples
        --------
        >>> import gpubsm
        >>> data = gpubsm.solve(gpubsm.Modular([1, 5, 3]), budget=2).to_dict()
        >>> data["selected"], data["value"], data["budget"]
        ([1, 2], 8.0, 2.0)
        """
        labels = None if self.labels is None else [for_json(label) for label in self.labels]
        data = {
            "format_version": FORMAT_VERSION,
            "selected": self.selected.tolist(),
            "gains": self.gains.tolist(),
            "labels": labels,
            "value": self.value,
            "cost": self.cost,
            "budget": self._budget,
            "upper_bound": _finite_or_none(self.upper_bound),
            "certified_ratio": self.certified_ratio,
            "guarantee": self.guarantee,
            "status": self.status,
            "backend": self.backend,
            "stats": asdict(self.stats),
        }
        optional = {
            "total_distance": self.total_distance,
            "distance_bound": self.distance_bound,
            "unreached": self.unreached,
            "cost_bound": self.cost_bound,
            "goal": self._goal,
            "distance_goal": self._distance_goal,
            "filled": self._filled or None,
        }
        for key, figure in optional.items():
            if figure is not None:
                data[key] = _finite_or_none(figure)
        if self._constraints:
            data["constraints"] = reports_for_json(self._constraints)
        return data

    def to_frame(self) -> Any:
        """Return a table with one row per chosen item, in the order taken. It needs pandas.

        Returns
        -------
        pandas.DataFrame
            The columns are item (the position), name, cost and gain, and the running total_cost
            and total_value. Each quota adds the item's group and amount, where it has those, and
            the running total of that group. They are named after the quota's Series.

        Examples
        --------
        >>> import gpubsm
        >>> gpubsm.solve(gpubsm.Modular({"a": 1, "b": 5, "c": 3}), budget=2).to_frame()
           item name  cost  gain  total_cost  total_value
        0     1    b   1.0   5.0         1.0          5.0
        1     2    c   1.0   3.0         2.0          8.0
        """
        return optional_module("pandas", "tables").DataFrame(full_table(self))

    def plot(self, path: FileLike | None = None) -> Any:
        """Draw the value against the spend as the items are taken. It needs matplotlib.

        A distance problem under a budget shows the total distance instead. For points with two
        coordinates, a map of the chosen sites stands beside the curve. Their colours show the
        groups of the first quota.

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
        >>> figure = gpubsm.solve(gpubsm.Modular([1, 5, 3]), budget=2).plot("result.png")
        """
        return plot_result(_curve_of(self), self._budget, _plot_title(self), self._map(), path)

    def _map(self) -> Map | None:
        """Return what a map shows, or None unless the items are points with two coordinates."""
        if self._coordinates is None:
            return None
        sites, targets, metric = self._coordinates
        if sites.shape[1] != 2:
            return None
        return Map(
            sites=sites,
            targets=targets,
            metric=metric,
            selected=self.selected,
            labels=self.labels,
            cost=self.cost,
            scene=_scene(self),
            groups=_first_groups(self),
        )


def summed_stats(results: Sequence[Result], seconds: float) -> Stats:
    """Return the work of several results together, which took `seconds` in all."""
    return Stats(
        evaluations=sum(result.stats.evaluations for result in results),
        guesses_run=sum(result.stats.guesses_run for result in results),
        guesses_skipped=sum(result.stats.guesses_skipped for result in results),
        seconds=seconds,
    )


def _first_groups(result: Result) -> list[Any] | None:
    """Return each chosen item's group in the first quota that has groups."""
    with_groups = [report for report in result._constraints if report.get("groups_title")]
    return group_names(with_groups[0]) if with_groups else None


def _scene(result: Result) -> dict[str, Any]:
    return result._scene or {}


# Data for tables and JSON.


def names_of(result: Result) -> list[Any]:
    """Return the chosen items' labels, or their positions if they have none."""
    return result.selected.tolist() if result.labels is None else result.labels


def result_table(result: Result) -> dict[str, Any]:
    """Return the columns, by their titles, of a table with one row per chosen item."""
    empty_value = result.value - result.gains.sum()  # f of the empty set may be above 0.
    if not empty_value > _EMPTY_VALUE_ROUNDING * result.value:
        empty_value = 0.0
    return {
        "item": result.selected,
        "name": names_of(result),
        "cost": result._costs,
        "gain": result.gains,
        "total_cost": result._costs.cumsum(),
        "total_value": result.gains.cumsum() + empty_value,
    }


def full_table(result: Result) -> dict[str, Any]:
    """Return the same table, with the columns of any quotas."""
    return with_quota_columns(result_table(result), result._constraints)


def distances_in_order(result: Result) -> Floats:
    """Return the total distance once each item has joined, or NaN while later ones reach more."""
    assert result.total_distance is not None
    # For each item, what the items after it save.
    gains_from_the_end = result.gains[1:][::-1].cumsum()
    saved_later = np.append(gains_from_the_end[::-1], 0.0)
    saved_later[saved_later >= _scene(result).get("reaching", math.inf)] = np.nan
    return result.total_distance + saved_later[: len(result.gains)]


def _finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None


# The lines of a summary.


def verdict(result: Result) -> str:
    """Return the first line of a summary: what was reached, and what is proven of it."""
    if result.cost_bound is None and result.total_distance == math.inf:
        return "no site is within the budget"
    text = f"{_achievement(result)}, {_proof(result)}"
    if result.cost_bound is None and result.unreached:
        text += f"; a weight of {grouped(result.unreached)} has no route"
    return text + _STOP_NOTES.get(result.status, "")


def _achievement(result: Result) -> str:
    """Return the figure that was optimized, with its name."""
    if result.cost_bound is not None:
        return f"cost {grouped(result.cost)}"
    if result.total_distance is not None:
        return f"total distance {grouped(result.total_distance)}"
    return f"value {number(result.value)}"


def _proof(result: Result, with_bound: bool = True) -> str:
    """Return what is proven of that figure. A value's upper bound is named only `with_bound`."""
    proven = result.status == "optimal"
    if result.cost_bound is not None:
        if proven:
            return "proven least"
        return f"and no less than {grouped(result.cost_bound)} is possible"
    if proven:
        return "proven optimal"
    if result.total_distance is not None:
        if not result.distance_bound:
            return "no certificate"
        return f"at most {excess(result)} above the least possible"
    if math.isinf(result.upper_bound):
        return "no certificate"
    text = f"at least {percent(result.certified_ratio)} of the optimum"
    if with_bound:
        text += f" (upper bound {number(result.upper_bound)})"
    return text


def excess(result: Result) -> str:
    """Return how far the total distance may lie above the least possible, as a percentage."""
    distance = result.total_distance
    least = result.distance_bound
    assert distance is not None and least is not None
    if distance == least or result.status == "optimal":
        return "0%"
    return percent_rounded_up(distance / least - 1 if least else math.inf)


def spending(result: Result) -> str:
    """Return the second line of a summary: the number of items, and the budget or goal they met."""
    count = len(result.selected)
    items = "1 item" if count == 1 else f"{count} items"
    if result._distance_goal is not None:
        distance = grouped(result.total_distance or 0)
        return f"{items}, total distance {distance} for a goal of {grouped(result._distance_goal)}"
    if result._goal is not None:
        text = f"{items}, value {number(result.value)} for a goal of {number(result._goal)}"
        if result.total_distance is not None:
            text += f", at a total distance of {grouped(result.total_distance)}"
        return text
    return f"{items}, cost {number(result.cost)} of {number(result._budget)}"


def covered(result: Result) -> str | None:
    """Return the line on how much of the targets' weight is covered, if this is coverage."""
    scene = _scene(result)
    total = scene.get("total")
    if not total:
        return None
    if result.value >= total:
        share = "100%"
    else:
        share = percent(min(result.value / total + _HALF_A_DIGIT, _MOST_PARTIAL_COVERAGE))
    text = f"covers {grouped(result.value)} of {grouped(total)} ({share})"
    if scene["name"]:
        text += f", by {scene['name']}"
    return text


def notes_of(result: Result) -> list[str]:
    """Return what else a reader must know, beside the verdict and the spending."""
    notes = [*limit_lines(result._constraints), *result._notes]
    if result._filled:
        purpose = "spend the rest of the budget" if result._goal is None else "reach the goal"
        verb = "was" if result._filled == 1 else "were"
        notes.append(f"{result._filled:,} of the items {verb} added without a search, to {purpose}")
    return notes


# What a plot shows.


def measure_of(result: Result) -> str:
    """Return what the value is called on the axis of a plot."""
    scene = _scene(result)
    if "total" in scene:
        return f"{scene['name'] or 'weight'} covered"
    return "value"


def _curve_of(result: Result) -> Curve:
    """Return the value, or the total distance, against the spend as the items are taken."""
    if result.distance_bound is not None:  # The empty set has no total distance to start from.
        return Curve(
            spend=result._costs.cumsum(),
            heights=distances_in_order(result),
            bounds=result.distance_bound,
            measure=DISTANCE,
        )
    values = np.append(0, result.gains.cumsum())
    values += result.value - values[-1]  # f of the empty set may be above 0.
    return Curve(
        spend=np.append(0, result._costs.cumsum()),
        heights=values,
        bounds=result._goal or result.upper_bound,
        measure=measure_of(result),
        to_goal=bool(result._goal),
    )


def _plot_title(result: Result) -> str:
    """Return the verdict as a title. It leaves out an upper bound, which the curve shows."""
    coverage = covered(result)
    proof = _proof(result, with_bound=False) + _STOP_NOTES.get(result.status, "")
    if result.cost_bound is not None or result.total_distance is not None:
        title = f"{coverage}; {verdict(result)}" if coverage else verdict(result)
    elif coverage:  # It states the value already.
        title = f"{coverage}; {proof}"
    else:
        title = f"{_achievement(result)}, {proof}"
    return title[0].upper() + title[1:]
