"""Pictures of results and frontiers."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpubsm._solver.maps import BLUE, GREY, LEGEND_BELOW, RED, Map, draw_map
from gpubsm._support.machine import optional_module
from gpubsm._support.types import FileLike, Floats

# The measure of a distance problem's curve.
DISTANCE = "total distance"

# More markers than this would run together.
_MOST_MARKERS = 60

# A budget beyond this multiple of the spend is not drawn, as it would squeeze the curve.
_FURTHEST_BUDGET = 2

# The vertical axis is stretched by this factor, so that a bound stays clear of its top.
_HEADROOM = 1.03


class Curve(NamedTuple):
    """What a plot shows: a height for each amount spent, and a bound on the heights."""

    spend: Floats
    heights: Floats
    bounds: Any  # A result has one number, and a frontier one for each budget.
    measure: str  # What the heights are, as the title of their axis.
    to_goal: bool = False  # Whether the bound is the goal of `cheapest`.

    @property
    def bound_name(self) -> str:
        """What the legend calls the bound."""
        if self.measure == DISTANCE:
            return "lower bound"
        return "goal" if self.to_goal else "upper bound"


def plot_result(
    curve: Curve, budget: float, title: str, site_map: Map | None, path: FileLike | None
) -> Any:
    """Return a figure of one result's curve, bound and budget. It is saved to `path` if given."""
    figure, axes = _new_figure(site_map)
    axes.plot(
        curve.spend,
        curve.heights,
        color=BLUE,
        marker="o" if len(curve.spend) <= _MOST_MARKERS else "",
        markersize=4,
        label="chosen items, in order",
    )
    if math.isfinite(curve.bounds):
        axes.axhline(curve.bounds, color=RED, linestyle="--", label=curve.bound_name)
    if budget <= _FURTHEST_BUDGET * curve.spend.max(initial=0) and not curve.to_goal:
        axes.axvline(budget, color=GREY, linestyle=":", label="budget")
    _style_axes(axes, x_label="spend", y_label=curve.measure)
    _finish(figure, title, path)
    return figure


def plot_frontier(curve: Curve, site_map: Map | None, path: FileLike | None) -> Any:
    """Return a figure of each budget's height and bound. It is saved to `path` if given."""
    figure, axes = _new_figure(site_map)
    order = np.argsort(curve.spend)
    order = order[np.isfinite(curve.heights[order])]  # Without a site, the distance is infinite.
    budgets = curve.spend[order]
    heights = curve.heights[order]
    bounds = curve.bounds[order]
    axes.plot(budgets, heights, color=BLUE, marker="o", markersize=4, label=curve.measure)
    if np.isfinite(bounds).all():
        axes.plot(budgets, bounds, color=RED, linestyle="--", marker="_", label=curve.bound_name)
        axes.fill_between(budgets, heights, bounds, color=RED, alpha=0.12, linewidth=0)
    _style_axes(axes, x_label="budget", y_label=curve.measure)
    _finish(figure, "What each budget buys", path)
    return figure


def _new_figure(site_map: Map | None) -> tuple[Any, Any]:
    """Return a figure and the empty axes for its curve. Any map is drawn beside them."""
    pyplot = optional_module("matplotlib.pyplot", "plot")
    if site_map is None:
        return pyplot.subplots(figsize=(7, 4.5), layout="constrained")
    figure, (curve_axes, map_axes) = pyplot.subplots(
        nrows=1, ncols=2, figsize=(12, 5.6), layout="constrained", width_ratios=[2, 3]
    )
    figure.get_layout_engine().set(w_pad=0.2)
    draw_map(map_axes, site_map)
    return figure, curve_axes


def _style_axes(axes: Any, x_label: str, y_label: str) -> None:
    axes.set_xlabel(x_label)
    axes.set_ylabel(y_label, parse_math=False)  # A user's name for the weights may hold a "$".
    axes.set_xlim(left=0)
    _, top = axes.get_ylim()
    axes.set_ylim(0, _HEADROOM * top)
    axes.yaxis.set_major_formatter("{x:,.10g}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(ncols=3, **LEGEND_BELOW)


def _finish(figure: Any, title: str, path: FileLike | None) -> None:
    """Give the figure its title, and save it if there is a path."""
    figure.suptitle(title, parse_math=False)
    if path is not None:
        figure.savefig(path, dpi=130)
