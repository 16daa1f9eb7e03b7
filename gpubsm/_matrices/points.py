"""Coordinates of sites and targets: in a plane or space, on the Earth, or in a GIS layer."""

import math
import sys
from typing import Any

import numpy as np

from gpubsm._matrices.ingest import two_dimensional
from gpubsm._matrices.metrics import EUCLIDEAN, HAVERSINE, arc_km, metric_named
from gpubsm._support.inputs import (
    Labels,
    axis_labels,
    check_entries,
    checked_choice,
    index_labels,
    is_pandas,
    to_host,
)
from gpubsm._support.machine import warn_caller
from gpubsm._support.types import Floats

# A grid made for a large country is off by a few percent at its edges, which its users accept.
_GRID_TOLERANCE = 0.05
# Mercator is made for display, and is only near the truth at the equator.
_MERCATOR_TOLERANCE = 0.01
_SCALE_SAMPLES = 200  # A map's scale changes slowly, so it is measured at only so many points,
_SCALE_STEP_METRES = 100.0  # over a step this short,
_SCALE_DIRECTIONS = (0, 45, 90, 135)  # in each of these directions, since it may differ by them.

_MOST_DEGREES = (90, 360)  # The largest latitude, and longitude. Some data counts that from 0.
_DEGREES_CRS = "EPSG:4326"  # WGS 84.


class Places:
    """The checked coordinates of sites and targets. Without targets, the sites serve as both."""

    def __init__(self, sites: Any, targets: Any, metric: str, name: str = "sites") -> None:
        """`name` is what messages call the sites."""
        self.metric = checked_choice(metric, "metric", [EUCLIDEAN.name, HAVERSINE.name])
        self.labels = (_names(sites), _names(sites if targets is None else targets))
        crs = _first_crs(sites, targets)
        if crs is not None and (crs.is_geographic or self.on_earth):
            self.metric = HAVERSINE.name
            crs = _DEGREES_CRS
        self.sites = self._checked(sites, name, crs)
        self.targets = self.sites if targets is None else self._checked(targets, "targets", crs)
        if self.sites.shape[1] != self.targets.shape[1]:
            raise ValueError(
                f"sites have {self.sites.shape[1]} coordinates and targets have "
                f"{self.targets.shape[1]}; pass the same columns for both"
            )
        if crs is not None and not self.on_earth:
            _warn_if_stretched(self.sites, self.targets, crs)

    @property
    def on_earth(self) -> bool:
        """Whether the points are latitudes and longitudes."""
        return metric_named(self.metric).on_earth

    @property
    def coordinates(self) -> tuple[Floats, Floats, str]:
        return self.sites, self.targets, self.metric

    def embedded(self) -> tuple[Floats, Floats]:
        """Return the sites and targets in a space where nearer in a straight line means nearer."""
        if not self.on_earth:
            return self.sites, self.targets
        sites = on_unit_sphere(self.sites)
        targets = sites if self.targets is self.sites else on_unit_sphere(self.targets)
        return sites, targets

    def _checked(self, data: Any, name: str, crs: Any) -> Floats:
        """Return a row of coordinates for each point. On the Earth, latitude comes first."""
        if _is_geo(data):
            data = _geometry(data, name, crs)
            if self.on_earth:
                data = data[:, ::-1]
        elif is_pandas(data, "DataFrame") and self.on_earth:
            titles = [str(title).lower() for title in data.columns]
            if titles == ["x", "y"]:  # As a GIS names longitude and latitude.
                data = data.iloc[:, ::-1]
        points = to_host(two_dimensional(data, name)).astype(np.float64)
        if points.shape == (0, 0):
            return np.empty((0, 2))
        check_entries(points, name, signed=True)
        if self.on_earth:
            _check_degrees(points, data, name)
        return points


def _check_degrees(points: Floats, data: Any, name: str) -> None:
    """Refuse points that are not latitude and longitude. They were read from `data`."""
    advice = "pass two columns, latitude then longitude, in degrees"
    if points.shape[1] != 2:
        raise ValueError(f"{name} has {points.shape[1]} columns; {advice}")
    if is_pandas(data, "DataFrame") and str(data.columns[1]).lower().startswith("lat"):
        raise ValueError(f"{name} has {data.columns[1]!r} second; {advice}")
    out_of_range = np.argwhere(np.abs(points) > _MOST_DEGREES)
    if len(out_of_range):
        row, column = out_of_range[0]
        raise ValueError(f"{name}[{row}, {column}] is {points[row, column]:g}; {advice}")


def _first_crs(sites: Any, targets: Any) -> Any:
    """Return the sites' coordinate reference system, or else the targets', or else None."""
    for data in sites, targets:
        if _is_geo(data) and data.crs is not None:
            return data.crs
    return None


def _is_geo(data: Any) -> bool:
    """Say whether it comes from GeoPandas, without importing that."""
    module = sys.modules.get("geopandas")
    return module is not None and isinstance(data, module.GeoDataFrame | module.GeoSeries)


def _names(data: Any) -> Labels:
    return index_labels(data.index) if _is_geo(data) else axis_labels(data)[0]


def _geometry(data: Any, name: str, crs: Any) -> Floats:
    """Return the x and y of a GIS layer's points, in `crs`."""
    shapes = data.geometry
    not_points = np.flatnonzero((shapes.geom_type != "Point") | shapes.is_empty)
    if len(not_points):
        label = shapes.index[not_points[0]]
        raise ValueError(
            f"{name} row {label!r} is no point; drop rows without one, or pass "
            f"{name}.representative_point() or {name}.centroid"
        )
    if crs is not None and shapes.crs is not None:
        shapes = shapes.to_crs(crs)
    return np.column_stack([shapes.x, shapes.y])


def scale_error(points: Floats, crs: Any) -> float:
    """Return the largest relative error of a short distance in `crs`, near these x and y."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    if not crs.is_projected or not len(points):
        return 0.0
    try:
        to_degrees = Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform
    except ProjError:  # The projection has no inverse.
        return 0.0
    # A few old systems give their angles in grads.
    degrees_per_unit = math.degrees(crs.geodetic_crs.axis_info[0].unit_conversion_factor)
    step = _SCALE_STEP_METRES / crs.axis_info[0].unit_conversion_factor

    # The error is usually largest at the edges of the data.
    edges = points[[*points.argmin(axis=0), *points.argmax(axis=0)]]
    sample = np.vstack([edges, points[:: 1 + len(points) // _SCALE_SAMPLES]])
    x = sample[:, 0]
    y = sample[:, 1]
    start = np.multiply(to_degrees(x, y), degrees_per_unit)
    largest = 0.0
    for angle in np.radians(_SCALE_DIRECTIONS):
        moved = to_degrees(x + step * np.cos(angle), y + step * np.sin(angle))
        end = np.multiply(moved, degrees_per_unit)
        _, _, ground = crs.get_geod().inv(*start, *end)  # Two azimuths, and the metres.
        ground = ground[ground > 0]  # Points off the map give NaN.
        largest = max(largest, np.abs(_SCALE_STEP_METRES / ground - 1).max(initial=0))
    return float(largest)


def is_stretched(error: float, crs: Any) -> bool:
    """Say whether this `scale_error` is too large for distances to be measured in `crs`."""
    while crs.is_compound or crs.is_bound:
        crs = crs.sub_crs_list[0] if crs.is_compound else crs.source_crs
    method = crs.coordinate_operation.method_name if crs.coordinate_operation else ""
    mercator = method.startswith(("Mercator", "Popular Visualisation"))
    return error > (_MERCATOR_TOLERANCE if mercator else _GRID_TOLERANCE)


def _warn_if_stretched(sites: Floats, targets: Floats, crs: Any) -> None:
    error = scale_error(sites, crs)
    if targets is not sites:
        error = max(error, scale_error(targets, crs))
    if is_stretched(error, crs):
        warn_caller(
            f"{crs.name} distorts distances at these places by up to {error:.0%}, and they are "
            'measured as they are on that map. For distances on the ground, pass metric="haversine"'
            " (in km), or convert with sites.to_crs(sites.estimate_utm_crs())",
            UserWarning,
        )


def on_unit_sphere(degrees: Floats) -> Floats:
    """Return the unit vector of each row of latitude and longitude."""
    latitude, longitude = np.radians(degrees).T
    ring = np.cos(latitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


def great_circle_km(degrees: Floats) -> Floats:
    """Return the distances between all pairs of these rows of latitude and longitude."""
    from scipy.spatial.distance import cdist

    points = on_unit_sphere(degrees)
    distances: Floats = arc_km(np, cdist(points, points))
    return distances
