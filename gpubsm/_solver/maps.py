"""The map of a result on points: who is served, and from where."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.measures import EARTH_RADIUS_KM
from gpubsm._models.coverage import CoverageModel
from gpubsm._models.facility import FacilityModel
from gpubsm._models.model import Model
from gpubsm._support.machine import printable, warn_caller
from gpubsm._support.types import Floats, Ints

BLUE, RED, GREY, _PALE = "#1f5fa8", "#c2452d", "#a8a8a8", "#6fa8dc"
_MOST_NAMES, _MOST_LINES = 25, 20_000


class Map(NamedTuple):
    sites: Floats
    targets: Floats
    metric: str
    selected: Ints
    labels: list[Any] | None
    cost: float
    scene: dict[str, Any]


def scene_of(model: Model, selected: Ints) -> dict[str, Any] | None:
    """What a summary and a map need to know of the targets."""
    if not isinstance(model, CoverageModel | FacilityModel):
        return None
    scene: dict[str, Any] = {"name": model.weights_name and printable(model.weights_name)}
    if isinstance(model, CoverageModel):
        scene |= {"total": float(model.weights.sum()), "radius": model.radius}
    if model.least_unreached < math.inf:
        scene["reaching"] = model.least_unreached / 2  # A gain from here up reaches a new target.
    if model.coordinates is not None:
        scene["weights"] = model.weights
        if isinstance(model, CoverageModel):
            scene["served"] = model.totals(np.sort(selected)) > 0
    return scene


def draw_map(axes: Any, places: Map) -> None:
    from matplotlib.collections import LineCollection

    scene, earth = places.scene, places.metric == "haversine"
    chosen, targets = (
        points[:, :: -1 if earth else 1]
        for points in (places.sites[places.selected], places.targets)
    )
    weights = scene.get("weights", np.ones(len(targets)))
    served = scene.get("served", np.ones(len(targets), bool))
    typical = min(40, max(1.5, 9000 / max(1, len(targets))))
    sizes = np.clip(typical * weights / (weights.mean() if weights.any() else 1), 0.5, 160)
    names = ("covered", "not covered") if "served" in scene else ("targets", "")
    for part, colour, name in zip((served, ~served), (_PALE, RED), names, strict=True):
        if part.any():
            axes.scatter(
                *targets[part].T, s=sizes[part], color=colour, alpha=0.75, linewidths=0, label=name
            )
    if scene.get("radius") and len(chosen):
        rings = [_ring(point, scene["radius"], earth) for point in chosen]
        label = f"within {scene['radius']:,g}{' km' * earth}"
        axes.add_collection(
            LineCollection(rings, colors=BLUE, linewidths=0.7, alpha=0.6, label=label)
        )
    elif "weights" in scene and len(chosen) and len(targets) <= _MOST_LINES:
        lines = np.stack([targets, chosen[_nearest(places)]], axis=1)
        lines = lines[np.ptp(lines[:, :, 0], axis=1) < 180] if earth else lines
        axes.add_collection(
            LineCollection(
                list(lines), colors=GREY, linewidths=0.4, zorder=0, label="to the nearest site"
            )
        )
    style = {"color": "black", "edgecolors": "white", "linewidths": 0.6, "marker": "^", "zorder": 3}
    axes.scatter(*chosen.T, s=18 if len(chosen) > 50 else 60, label="chosen sites", **style)

    middle = (targets[:, 1].min() + targets[:, 1].max()) / 2 if len(targets) else 0.0
    axes.set_aspect(1 / max(0.2, math.cos(math.radians(middle))) if earth else 1, "datalim")
    axes.autoscale_view()
    count = f"{len(chosen):,} site{'s' * (len(chosen) != 1)}, cost {places.cost:,.10g}"
    by = f"; targets sized by {scene.get('name') or 'weight'}" * bool(
        len(weights) and np.ptp(weights)
    )
    axes.set_title(count + by, parse_math=False, fontsize=11)
    axes.set(xlabel="longitude" if earth else "x", ylabel="latitude" if earth else "y")
    legend = axes.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=4)
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([40])
    if places.labels is not None and len(chosen) <= _MOST_NAMES:
        _label(axes, chosen, places.labels)


def _nearest(places: Map) -> Ints:
    from scipy.spatial import KDTree

    from gpubsm._matrices.points import on_unit_sphere

    embed = on_unit_sphere if places.metric == "haversine" else np.asarray
    return KDTree(embed(places.sites[places.selected])).query(embed(places.targets))[1]


def _ring(centre: Floats, radius: float, earth: bool) -> Floats:
    turn = np.linspace(0, 2 * np.pi, 73)
    if not earth:
        return centre + radius * np.column_stack([np.sin(turn), np.cos(turn)])
    arc, start = min(radius / EARTH_RADIUS_KM, np.pi), np.radians(centre[1])
    height = np.clip(
        np.sin(start) * np.cos(arc) + np.cos(start) * np.sin(arc) * np.cos(turn), -1, 1
    )
    east = np.arctan2(
        np.sin(turn) * np.sin(arc) * np.cos(start), np.cos(arc) - np.sin(start) * height
    )
    return np.column_stack([centre[0] + np.degrees(east), np.degrees(np.arcsin(height))])


def _label(axes: Any, points: Floats, labels: list[Any]) -> None:
    """Each name takes the nearest place in which it covers no other name and no site."""
    from matplotlib.transforms import Bbox

    axes.figure.draw_without_rendering()
    taken = [Bbox([spot - 4, spot + 4]) for spot in axes.transData.transform(points)]
    frame, unknown = axes.get_window_extent(), 0
    sides = [(x, y) for y in (1, -1, 0) for x in (1, -1, 0) if x or y]
    for rank, (label, point) in enumerate(zip(labels, points, strict=True), 1):
        name = printable(label)[:40]
        if (family := _font_for(name)) is None:
            name, family, unknown = f"#{rank}", "DejaVu Sans", unknown + 1
        backing = {"boxstyle": "round,pad=0.12", "color": "white", "alpha": 0.8, "linewidth": 0}
        style = {
            "fontsize": 8,
            "family": family,
            "parse_math": False,
            "bbox": backing,
            "in_layout": False,
        }
        text = axes.annotate(name, point, (0, 0), textcoords="offset points", zorder=4, **style)
        for reach, (x, y) in ((reach, side) for reach in (5, 16, 30, 50) for side in sides):
            text.set(
                position=(reach * x, reach * y),
                ha=("center", "left", "right")[x],
                va=("center", "bottom", "top")[y],
            )
            box = text.get_window_extent().padded(2)
            if all(
                frame.contains(*corner) for corner in box.get_points()
            ) and not box.count_overlaps(taken):
                taken.append(box)
                if reach > 5:
                    line = {"arrowstyle": "-", "linewidth": 0.5}
                    axes.annotate(
                        "",
                        point,
                        (reach * x, reach * y),
                        textcoords="offset points",
                        arrowprops=line,
                    )
                break
        else:
            text.remove()
    if unknown:
        warn_caller(
            f"no installed font has the letters of {unknown} names, "
            "so the map numbers them in the order taken",
            UserWarning,
        )


def _font_for(text: str) -> str | None:
    from matplotlib import font_manager

    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: font.name != "DejaVu Sans")
    wanted = set(map(ord, text))
    usable = (font for font in fonts if font.style == "normal" and "Last Resort" not in font.name)
    return next((font.name for font in usable if wanted <= _letters(font.fname)), None)


@functools.cache
def _letters(path: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()
