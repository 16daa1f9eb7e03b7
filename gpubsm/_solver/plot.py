"""Pictures of results and frontiers."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpubsm._support.machine import optional_module
from gpubsm._support.types import Floats, Ints

_VALUE, _BOUND, _FAINT = "#1f5fa8", "#c2452d", "#a8a8a8"
_MOST_NAMES = 15
DISTANCE = "total distance"


class Map(NamedTuple):
    sites: Floats
    targets: Floats
    metric: str
    selected: Ints
    labels: list[Any] | None
    cost: float


class Curve(NamedTuple):
    spend: Floats
    heights: Floats
    bounds: Any  # One for all, or one each.
    measure: str

    @property
    def bound_name(self) -> str:
        return "lower bound" if self.measure == DISTANCE else "upper bound"


def plot_result(curve: Curve, budget: float, title: str, places: Map | None, path: Any) -> Any:
    figure, axes = _canvas(places)
    marker = "o" if len(curve.spend) <= 60 else ""
    axes.plot(*curve[:2], color=_VALUE, marker=marker, markersize=4, label="chosen items, in order")
    if math.isfinite(curve.bounds):
        axes.axhline(curve.bounds, color=_BOUND, linestyle="--", label=curve.bound_name)
    if budget <= 2 * curve.spend.max(initial=0):
        axes.axvline(budget, color=_FAINT, linestyle=":", label="budget")
    return _finish(figure, axes, "spend", curve.measure, title, path)


def plot_frontier(curve: Curve, places: Map | None, path: Any) -> Any:
    (figure, axes), order = _canvas(places), np.argsort(curve.spend)
    order = order[np.isfinite(curve.heights[order])]
    budgets, values, bounds = (array[order] for array in curve[:3])
    axes.plot(budgets, values, color=_VALUE, marker="o", markersize=4, label=curve.measure)
    if np.isfinite(bounds).all():
        axes.plot(budgets, bounds, color=_BOUND, linestyle="--", marker="_", label=curve.bound_name)
        axes.fill_between(budgets, values, bounds, color=_BOUND, alpha=0.12, linewidth=0)
    return _finish(figure, axes, "budget", curve.measure, "What each budget buys", path)


def _canvas(places: Map | None) -> tuple[Any, Any]:
    pyplot = optional_module("matplotlib.pyplot", "plot")
    if places is None:
        return pyplot.subplots(figsize=(7, 4.5), layout="constrained")
    figure, axes = pyplot.subplots(1, 2, figsize=(13, 5), layout="constrained", width_ratios=[2, 3])
    _draw_map(axes[1], places)
    return figure, axes[0]


def _draw_map(axes: Any, places: Map) -> None:
    sites, targets, metric = places[:3]
    aspect, names = 1.0, ("x", "y")
    if metric == "haversine":
        sites, targets, names = sites[:, ::-1], targets[:, ::-1], ("longitude", "latitude")
        middle = (targets[:, 1].min() + targets[:, 1].max()) / 2 if len(targets) else 0.0
        aspect = 1 / max(0.2, math.cos(math.radians(middle)))
    chosen = sites[places.selected]
    axes.scatter(
        *targets.T, s=2 if len(targets) > 5000 else 8, color=_FAINT, linewidths=0, label="targets"
    )
    size = 14 if len(chosen) > 50 else 45
    axes.scatter(
        *chosen.T, s=size, color=_VALUE, edgecolors="white", linewidths=0.5, label="chosen sites"
    )
    if places.labels is not None and len(chosen) <= _MOST_NAMES:
        for name, point in zip(places.labels, chosen, strict=True):
            offset = {"xytext": (4, 4), "textcoords": "offset points"}
            axes.annotate(str(name), point, fontsize=8, parse_math=False, **offset)
    axes.set(xlabel=names[0], ylabel=names[1], title=f"{len(chosen)} sites, cost {places.cost:g}")
    axes.set_aspect(aspect)
    axes.legend(frameon=False)


def _finish(figure: Any, axes: Any, across: str, up: str, title: str, path: Any) -> Any:
    axes.set(xlabel=across, ylabel=up)
    axes.set_xlim(left=0)
    axes.set_ylim(0, 1.03 * axes.get_ylim()[1])
    axes.yaxis.set_major_formatter("{x:,.10g}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right" if up == DISTANCE else "lower center")
    figure.suptitle(title)
    if path is not None:
        figure.savefig(path, dpi=130)
    return figure
