"""Pictures of results and frontiers."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpubsm._solver.maps import BLUE, GREY, RED, Map, draw_map
from gpubsm._support.machine import optional_module
from gpubsm._support.types import Floats

DISTANCE = "total distance"


class Curve(NamedTuple):
    spend: Floats
    heights: Floats
    bounds: Any  # One for all, or one each.
    measure: str
    to_goal: bool = False

    @property
    def bound_name(self) -> str:
        return "lower bound" if self.measure == DISTANCE else ("upper bound", "goal")[self.to_goal]


def plot_result(curve: Curve, budget: float, title: str, places: Map | None, path: Any) -> Any:
    figure, axes = _canvas(places)
    marker = "o" if len(curve.spend) <= 60 else ""
    axes.plot(*curve[:2], color=BLUE, marker=marker, markersize=4, label="chosen items, in order")
    if math.isfinite(curve.bounds):
        axes.axhline(curve.bounds, color=RED, linestyle="--", label=curve.bound_name)
    if budget <= 2 * curve.spend.max(initial=0) and not curve.to_goal:
        axes.axvline(budget, color=GREY, linestyle=":", label="budget")
    return _finish(figure, axes, "spend", curve.measure, title, path)


def plot_frontier(curve: Curve, places: Map | None, path: Any) -> Any:
    (figure, axes), order = _canvas(places), np.argsort(curve.spend)
    order = order[np.isfinite(curve.heights[order])]
    budgets, values, bounds = (array[order] for array in curve[:3])
    axes.plot(budgets, values, color=BLUE, marker="o", markersize=4, label=curve.measure)
    if np.isfinite(bounds).all():
        axes.plot(budgets, bounds, color=RED, linestyle="--", marker="_", label=curve.bound_name)
        axes.fill_between(budgets, values, bounds, color=RED, alpha=0.12, linewidth=0)
    return _finish(figure, axes, "budget", curve.measure, "What each budget buys", path)


def _canvas(places: Map | None) -> tuple[Any, Any]:
    pyplot = optional_module("matplotlib.pyplot", "plot")
    if places is None:
        return pyplot.subplots(figsize=(7, 4.5), layout="constrained")
    figure, axes = pyplot.subplots(
        1, 2, figsize=(12, 5.6), layout="constrained", width_ratios=[2, 3]
    )
    figure.get_layout_engine().set(w_pad=0.2)
    draw_map(axes[1], places)
    return figure, axes[0]


def _finish(figure: Any, axes: Any, across: str, up: str, title: str, path: Any) -> Any:
    axes.set_xlabel(across)
    axes.set_ylabel(up, parse_math=False)
    axes.set_xlim(left=0)
    axes.set_ylim(0, 1.03 * axes.get_ylim()[1])
    axes.yaxis.set_major_formatter("{x:,.10g}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3)
    figure.suptitle(title, parse_math=False)
    if path is not None:
        figure.savefig(path, dpi=130)
    return figure
