"""What `solve` returns."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from gpubsm._solver.maps import Map
from gpubsm._solver.plot import DISTANCE, Curve, plot_result
from gpubsm._support.machine import optional_module, printable
from gpubsm._support.types import Floats, Ints

FORMAT_VERSION = 1
_NAMES_SHOWN = 10


@dataclass(frozen=True)
class Stats:
    """`evaluations` counts the (state, item) gains computed."""

    evaluations: int
    guesses_run: int
    guesses_skipped: int
    seconds: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The chosen items and a certificate: no feasible set is worth more than `upper_bound`.

    In a distance problem, none has a total distance below `distance_bound`, and
    `unreached` is the weight left without a route. From `cheapest`, no set that reaches the goal
    costs less than `cost_bound`.
    """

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
    _costs: Floats  # Of the selected items.
    _coordinates: Any = field(default=None)
    total_distance: float | None = None
    distance_bound: float | None = None
    unreached: float | None = None
    cost_bound: float | None = None
    _goal: float | None = None
    _scene: dict[str, Any] | None = None  # Plain data, as pickles have to stay readable.
    _filled: int = 0  # How many items were added unranked after a stop.
    _notes: tuple[str, ...] = ()  # Further lines of the summary.
    _distance_goal: float | None = None

    def __repr__(self) -> str:
        names = names_of(self)
        shown = list(map(printable, names[:_NAMES_SHOWN]))
        if len(names) > _NAMES_SHOWN:
            shown.append("...")
        items = f"{spending(self)}: {', '.join(shown)}" if shown else spending(self)
        return "\n".join([verdict(self), items, *notes_of(self)])

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON. `upper_bound` is None where there is no certificate."""
        optional = {"total_distance": self.total_distance, "distance_bound": self.distance_bound}
        optional |= {"unreached": self.unreached, "cost_bound": self.cost_bound, "goal": self._goal}
        optional |= {"distance_goal": self._distance_goal, "filled": self._filled or None}
        return {
            "format_version": FORMAT_VERSION,
            "selected": self.selected.tolist(),
            "gains": self.gains.tolist(),
            "labels": None if self.labels is None else [_plain(name) for name in self.labels],
            "value": self.value,
            "cost": self.cost,
            "budget": self._budget,
            "upper_bound": _finite(self.upper_bound),
            "certified_ratio": self.certified_ratio,
            "guarantee": self.guarantee,
            "status": self.status,
            "backend": self.backend,
            "stats": asdict(self.stats),
            **{name: _finite(total) for name, total in optional.items() if total is not None},
        }

    def to_frame(self) -> Any:
        """A DataFrame with one row per chosen item, in the order taken."""
        return optional_module("pandas", "tables").DataFrame(result_table(self))

    def plot(self, path: Any = None) -> Any:
        """A matplotlib Figure of value against spend, and any sites' map; saved to `path`."""
        spend, value = (np.append(0, steps.cumsum()) for steps in (self._costs, self.gains))
        value += self.value - value[-1]  # f of the empty set may be above 0.
        curve = Curve(
            spend, value, self._goal or self.upper_bound, measure_of(self), bool(self._goal)
        )
        if self.distance_bound is not None:
            curve = Curve(spend[1:], distances_in_order(self), self.distance_bound, DISTANCE)
        title = covered(self) or verdict(self)
        title += f"; {verdict(self).split(', ', self._goal is None)[-1]}" * bool(covered(self))
        title = re.sub(r" \(upper bound [^)]*\)", "", title)  # The curve shows it.
        return plot_result(curve, self._budget, title[0].upper() + title[1:], self._map(), path)

    def _map(self) -> Map | None:
        if self._coordinates is None or self._coordinates[0].shape[1] != 2:
            return None
        sites, targets, metric = self._coordinates
        return Map(sites, targets, metric, self.selected, self.labels, self.cost, self._scene or {})


def summed_stats(results: Sequence[Result], seconds: float) -> Stats:
    return Stats(
        evaluations=sum(result.stats.evaluations for result in results),
        guesses_run=sum(result.stats.guesses_run for result in results),
        guesses_skipped=sum(result.stats.guesses_skipped for result in results),
        seconds=seconds,
    )


def measure_of(result: Result) -> str:
    scene = result._scene or {}
    return f"{scene['name'] or 'weight'} covered" if "total" in scene else "value"


def covered(result: Result) -> str | None:
    if total := (scene := result._scene or {}).get("total"):
        share = "100%" if result.value >= total else percent(result.value / total + 5e-4, 0.999)
        name = f", by {scene['name']}" if scene["name"] else ""
        return f"covers {grouped(result.value)} of {grouped(total)} ({share}){name}"
    return None


def names_of(result: Result) -> list[Any]:
    return result.selected.tolist() if result.labels is None else result.labels


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def distances_in_order(result: Result) -> Floats:
    """The total distance once each item has joined, or NaN while later ones reach more."""
    assert result.total_distance is not None
    later = np.append(result.gains[:0:-1].cumsum()[::-1], 0.0)
    later[later >= (result._scene or {}).get("reaching", math.inf)] = np.nan
    return result.total_distance + later[: len(result.gains)]


def result_table(result: Result) -> dict[str, Any]:
    # f of the empty set may be above 0.
    offset = result.value - result.gains.sum()
    return {
        "item": result.selected,
        "name": names_of(result),
        "cost": result._costs,
        "gain": result.gains,
        "total_cost": result._costs.cumsum(),
        "total_value": result.gains.cumsum() + (offset if offset > 1e-9 * result.value else 0.0),
    }


def spending(result: Result) -> str:
    count = len(result.selected)
    items = f"{count} item{'s' * (count != 1)}"
    if result._distance_goal is not None:
        distance, goal = grouped(result.total_distance or 0), grouped(result._distance_goal)
        return f"{items}, total distance {distance} for a goal of {goal}"
    if result._goal is not None:
        text = f"{items}, value {number(result.value)} for a goal of {number(result._goal)}"
        if result.total_distance is not None:
            text += f", at a total distance of {grouped(result.total_distance)}"
        return text
    return f"{items}, cost {number(result.cost)} of {number(result._budget)}"


def notes_of(result: Result) -> list[str]:
    """What else a reader must know, beside the verdict and the spending."""
    notes = list(result._notes)
    if result._filled:
        purpose = "spend the rest of the budget" if result._goal is None else "reach the goal"
        verb = "was" if result._filled == 1 else "were"
        notes.append(f"{result._filled:,} of the items {verb} added without a search, to {purpose}")
    return notes


def verdict(result: Result) -> str:
    distance, proven = result.total_distance, result.status == "optimal"
    if result.cost_bound is not None:
        proof = (
            "proven least"
            if proven
            else f"and no less than {grouped(result.cost_bound)} is possible"
        )
        text = f"cost {grouped(result.cost)}, {proof}"
    elif distance == math.inf:
        return "no site is within the budget"
    elif distance is not None:
        proof = (
            f"at most {excess(result)} above the least possible"
            if result.distance_bound
            else "no certificate"
        )
        text = f"total distance {grouped(distance)}, {'proven optimal' if proven else proof}"
        text += f"; a weight of {grouped(result.unreached or 0)} has no route" * bool(
            result.unreached
        )
    else:
        proof = f"at least {percent(result.certified_ratio)} of the optimum"
        proof += f" (upper bound {number(result.upper_bound)})"
        proof = "no certificate" if math.isinf(result.upper_bound) else proof
        text = f"value {number(result.value)}, {'proven optimal' if proven else proof}"
    notes = {"time-limit": "; stopped at the time limit", "interrupted": "; interrupted"}
    return text + notes.get(result.status, "")


def number(value: float) -> str:
    if math.isnan(value):
        return ""
    if value == round(value, 0) and abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value:.2f}" if 1e4 <= abs(value) < 1e15 else f"{value:.6g}"


def grouped(value: float) -> str:
    """With thousands separators, for prose."""
    return f"{value:,.2f}".removesuffix(".00") if 1e4 <= value < 1e15 else f"{value:,.6g}"


def excess(result: Result) -> str:
    """How far the total distance may lie above the least. Rounded up, as it follows "at most"."""
    distance, least = result.total_distance, result.distance_bound
    assert distance is not None and least is not None
    if distance == least or result.status == "optimal":
        return "0%"
    part = distance / least - 1 if least else math.inf
    digits = 1 if part >= 1e-3 else 2
    return (
        f"{math.ceil(part * 10 ** (digits + 2)) / 10**digits:,.{digits}f}%"
        if part < 1e15
        else "unknown"
    )


def percent(ratio: float, most: float = 1.0) -> str:
    """Rounded down, because it follows "at least"."""
    return f"{math.floor(min(ratio, most) * 1000) / 10:.1f}%"


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, tuple):
        return [_plain(part) for part in label]
    finite = isinstance(label, float) and math.isfinite(label)
    return label if finite or isinstance(label, str | int) else str(label)


def text_table(columns: dict[str, Any]) -> str:
    """Names and words align left, numbers right."""
    texts = []
    for title, values in columns.items():
        cells = [title.replace("_", " ")]
        cells += [value if isinstance(value, str) else number(value) for value in values]
        width = max(map(len, cells))
        left = title in ("name", "status")
        texts.append([cell.ljust(width) if left else cell.rjust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*texts, strict=True))
