"""The map of a result on points: who is served, and from where."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.metrics import EARTH_RADIUS_KM, HAVERSINE
from gpubsm._matrices.points import on_unit_sphere
from gpubsm._models.coverage import CoverageModel
from gpubsm._models.facility import FacilityModel
from gpubsm._models.model import Model
from gpubsm._solver.formatting import counted
from gpubsm._solver.map_labels import label_sites
from gpubsm._support.machine import printable
from gpubsm._support.types import Floats, Ints

BLUE = "#1f5fa8"
RED = "#c2452d"
GREY = "#a8a8a8"
_PALE_BLUE = "#6fa8dc"
# These stand out from the targets' colours and from each other.
_GROUP_COLOURS = (
    "#1b7f3b",
    "#e69f00",
    "#6a3d9a",
    "#0b2f6b",
    "#e7298a",
    "#8c510a",
    "#00a5a5",
    "#7f7f00",
)
LEGEND_BELOW = {"frameon": False, "loc": "upper center", "bbox_to_anchor": (0.5, -0.12)}

# More names than this would hide the map.
_MOST_NAMES = 25

# More lines from targets to sites would be slow to draw, and merge into a blot.
_MOST_LINES = 20_000

# With more sites than this, their markers are small.
_MOST_LARGE_MARKERS = 50

# Marker areas, in square points. The targets share a fixed area, so that many do not run together,
# within limits that keep each one visible and none dominant.
_AREA_OF_ALL_TARGETS = 9000
_TYPICAL_AREA_RANGE = (1.5, 40)
_WEIGHTED_AREA_RANGE = (0.5, 160)
_AREA_IN_LEGEND = 40

# A degree of longitude is drawn at least this wide, in degrees of latitude, also near a pole.
_NARROWEST_LONGITUDE = 0.2

# A circle has a point every 5 degrees, and the first one again.
_CIRCLE_POINTS = 73


class Map(NamedTuple):
    """What a map shows. Points have two coordinates, in the order in which the user gave them."""

    sites: Floats
    targets: Floats
    metric: str
    selected: Ints
    labels: list[Any] | None  # The names of the selected sites.
    cost: float
    scene: dict[str, Any]  # See `scene_of`.
    groups: list[Any] | None  # Those of the selected sites.

    @property
    def on_earth(self) -> bool:
        """Whether points are (latitude, longitude) in degrees."""
        return self.metric == HAVERSINE.name

    def as_xy(self, points: Floats) -> Floats:
        """Return points in the order of the axes, in which longitude comes first."""
        return points[:, ::-1] if self.on_earth else points


def scene_of(model: Model, selected: Ints) -> dict[str, Any] | None:
    """Return what a summary and a map need to know of the targets, if the objective has any.

    It is a plain dict, because results hold it and their pickles have to stay readable. Only the
    first key is always there.

    name      what the weights are called, or None
    total     in coverage, the weight of all targets
    radius    in coverage, how far a site covers, or None
    reaching  where some pairs have no route, the least gain that means reaching a new target
    weights   on points, each target's weight
    served    in coverage on points, whether each target is covered
    """
    if not isinstance(model, CoverageModel | FacilityModel):
        return None
    scene: dict[str, Any] = {"name": model.weights_name and printable(model.weights_name)}
    if isinstance(model, CoverageModel):
        scene["total"] = float(model.weights.sum())
        scene["radius"] = model.radius
    if model.least_unreached < math.inf:
        scene["reaching"] = model.least_unreached / 2
    if model.coordinates is not None:
        scene["weights"] = model.weights
        if isinstance(model, CoverageModel):
            scene["served"] = model.totals(np.sort(selected)) > 0
    return scene


def draw_map(axes: Any, site_map: Map) -> None:
    """Draw the targets, the chosen sites, and what each site serves."""
    scene = site_map.scene
    sites = site_map.as_xy(site_map.sites[site_map.selected])
    targets = site_map.as_xy(site_map.targets)
    weights = scene.get("weights", np.ones(len(targets)))

    _draw_targets(axes, targets, weights, scene)
    if len(sites):
        if scene.get("radius"):
            _draw_circles(axes, sites, scene["radius"], site_map.on_earth)
        elif "weights" in scene and len(targets) <= _MOST_LINES:
            _draw_lines(axes, targets, sites[_nearest_sites(site_map)], site_map.on_earth)
    _draw_sites(axes, sites, site_map.groups)

    _set_up_axes(axes, targets, site_map.on_earth)
    title = f"{counted(len(sites), 'site')}, cost {site_map.cost:,.10g}"
    if len(weights) and np.ptp(weights):
        title += f"; targets sized by {scene.get('name') or 'weight'}"
    axes.set_title(title, parse_math=False, fontsize=11)
    _draw_legend(axes)
    if site_map.labels is not None and len(sites) <= _MOST_NAMES:
        label_sites(axes, sites, site_map.labels)


def _draw_targets(axes: Any, targets: Floats, weights: Floats, scene: dict[str, Any]) -> None:
    """Draw a dot for each target, whose area shows its weight and whose colour its coverage."""
    typical_area = np.clip(_AREA_OF_ALL_TARGETS / max(1, len(targets)), *_TYPICAL_AREA_RANGE)
    mean_weight = weights.mean() if weights.any() else 1
    areas = np.clip(typical_area * weights / mean_weight, *_WEIGHTED_AREA_RANGE)
    if "served" in scene:
        groups = [(scene["served"], _PALE_BLUE, "covered"), (~scene["served"], RED, "not covered")]
    else:
        groups = [(np.ones(len(targets), bool), _PALE_BLUE, "targets")]
    for members, colour, name in groups:
        if members.any():
            x, y = targets[members].T
            axes.scatter(x, y, s=areas[members], color=colour, alpha=0.75, linewidths=0, label=name)


def _draw_circles(axes: Any, sites: Floats, radius: float, on_earth: bool) -> None:
    """Draw the edge of what each site covers."""
    from matplotlib.collections import LineCollection

    circle = _circle_on_earth if on_earth else _circle_in_plane
    circles = [circle(site, radius) for site in sites]
    unit = " km" if on_earth else ""
    label = f"within {radius:,g}{unit}"
    collection = LineCollection(circles, colors=BLUE, linewidths=0.7, alpha=0.6, label=label)
    axes.add_collection(collection)


def _circle_in_plane(centre: Floats, radius: float) -> Floats:
    bearings = np.linspace(0, 2 * np.pi, _CIRCLE_POINTS)
    return centre + radius * np.column_stack([np.sin(bearings), np.cos(bearings)])


def _circle_on_earth(centre: Floats, radius: float) -> Floats:
    """Return the points at `radius` km from the centre. All are (longitude, latitude) in degrees.

    Each is the end of an arc of a great circle, by the spherical law of cosines.
    """
    bearings = np.linspace(0, 2 * np.pi, _CIRCLE_POINTS)
    arc = min(radius / EARTH_RADIUS_KM, np.pi)
    latitude = np.radians(centre[1])
    # The sines of the ends' latitudes.
    sines = np.sin(latitude) * np.cos(arc) + np.cos(latitude) * np.sin(arc) * np.cos(bearings)
    sines = np.clip(sines, -1, 1)
    eastwards = np.arctan2(
        np.sin(bearings) * np.sin(arc) * np.cos(latitude), np.cos(arc) - np.sin(latitude) * sines
    )
    return np.column_stack([centre[0] + np.degrees(eastwards), np.degrees(np.arcsin(sines))])


def _nearest_sites(site_map: Map) -> Ints:
    """Return each target's nearest chosen site, as an index into `selected`."""
    from scipy.spatial import KDTree

    sites = site_map.sites[site_map.selected]
    targets = site_map.targets
    if site_map.on_earth:
        sites = on_unit_sphere(sites)
        targets = on_unit_sphere(targets)
    _, nearest = KDTree(sites).query(targets)
    return nearest


def _draw_lines(axes: Any, targets: Floats, their_sites: Floats, on_earth: bool) -> None:
    """Draw a line from each target to its site."""
    from matplotlib.collections import LineCollection

    lines = np.stack([targets, their_sites], axis=1)
    if on_earth:  # A line over the 180th meridian would be drawn across the whole map.
        longitude_spans = np.ptp(lines[:, :, 0], axis=1)
        lines = lines[longitude_spans < 180]
    collection = LineCollection(
        list(lines), colors=GREY, linewidths=0.4, zorder=0, label="to the nearest site"
    )
    axes.add_collection(collection)


def _draw_sites(axes: Any, sites: Floats, groups: list[Any] | None) -> None:
    """Draw the chosen sites. The groups with the most of them each get a colour."""
    area = 18 if len(sites) > _MOST_LARGE_MARKERS else 60
    style = {"s": area, "edgecolors": "white", "linewidths": 0.6, "marker": "^", "zorder": 3}
    is_plain = np.ones(len(sites), bool)
    counts = Counter(group for group in groups or () if group is not None)
    for (group, count), colour in zip(counts.most_common(), _GROUP_COLOURS, strict=False):
        members = np.array([own == group for own in groups or ()])
        is_plain &= ~members
        # Matplotlib would take text between dollar signs for a formula.
        label = f"{printable(group)} ({count})".replace("$", r"\$").lstrip("_")
        axes.scatter(*sites[members].T, label=label, color=colour, **style)
    if is_plain.any() or not counts:
        label = "other chosen sites" if counts else "chosen sites"
        axes.scatter(*sites[is_plain].T, label=label, color="black", **style)


def _set_up_axes(axes: Any, targets: Floats, on_earth: bool) -> None:
    """Name the axes, and scale them so that equal distances look equal in the map's middle."""
    if on_earth:
        latitudes = targets[:, 1]
        middle = (latitudes.min() + latitudes.max()) / 2 if len(targets) else 0.0
        longitude_width = max(_NARROWEST_LONGITUDE, math.cos(math.radians(middle)))
        axes.set_aspect(1 / longitude_width, "datalim")
        axes.set(xlabel="longitude", ylabel="latitude")
    else:
        axes.set_aspect(1, "datalim")
        axes.set(xlabel="x", ylabel="y")
    axes.autoscale_view()


def _draw_legend(axes: Any) -> None:
    legend = axes.legend(ncols=4, **LEGEND_BELOW)
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):  # It is a marker, and not a line.
            handle.set_sizes([_AREA_IN_LEGEND])
