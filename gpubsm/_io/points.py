"""Tables with one place in each row, in degrees, in a plane or as a GIS layer's geometry."""

from dataclasses import replace

import numpy as np

from gpubsm._io import detection
from gpubsm._io.data import Data, row_axis
from gpubsm._io.grids import read_grid
from gpubsm._io.request import Request
from gpubsm._io.table import Table
from gpubsm._support.types import Floats

_LARGEST_LATITUDE = 90
_LARGEST_USUAL_LONGITUDE = 180
_LARGEST_LONGITUDE = 360  # Some sources count eastwards all the way round.


def read_points(table: Table, request: Request) -> Data:
    """Read a table of places. If no title marks their coordinates, they are read as features."""
    if table.geometry is not None and not (request.lat or request.lon):
        return _read_geometry(table, request)

    latitudes, longitudes = detection.degree_columns(table)
    if request.lat:
        latitudes = [table.column(request.lat, "--lat")]
    if request.lon:
        longitudes = [table.column(request.lon, "--lon")]
    if request.features:
        return read_grid(table, replace(request, format="points"))

    columns = detection.planar_columns(table)
    on_earth = bool(latitudes or longitudes)
    if on_earth or not table.has_header:
        if len(latitudes) != 1 or len(longitudes) != 1:
            raise ValueError(f"pass --lat and --lon, with two of the columns {table.listing()}")
        columns = latitudes + longitudes
    if not columns:
        return read_grid(table, replace(request, format="points"))

    points = np.column_stack([table.numbers(column, signed=True) for column in columns])
    if on_earth:
        _check_degrees(table, columns, points)
    elif _could_be_degrees(points):
        x = table.header[columns[0]]
        y = table.header[columns[1]]
        table.notes.append(f"distances are in a plane (for degrees, pass --lat {y} --lon {x})")
    items, naming = row_axis(table, request, columns)
    return Data(
        layout="points",
        array=points,
        items=items,
        targets=items,
        description=f"a point table ({naming}, places in {table.listing(columns)})",
        on_earth=on_earth,
    )


def _read_geometry(table: Table, request: Request) -> Data:
    items, naming = row_axis(table, request, [])
    crs = table.geometry.crs
    on_earth = crs is not None and crs.is_geographic
    if crs is None:
        system = "no CRS"
    elif on_earth:
        system = crs.name
    else:
        system = f"{crs.name}, in {crs.axis_info[0].unit_name}"
    return Data(
        layout="points",
        array=table.geometry,
        items=items,
        targets=items,
        description=f"a GIS layer ({naming}, {system})",
        on_earth=on_earth,
    )


def _check_degrees(table: Table, columns: list[int], points: Floats) -> None:
    """Name the first latitude or longitude that is out of range."""
    outside = np.argwhere(np.abs(points) > [_LARGEST_LATITUDE, _LARGEST_LONGITUDE])
    if len(outside):
        row, position = outside[0].tolist()
        noun = "latitude" if position == 0 else "longitude"
        raise ValueError(
            f"{table.locate(row, columns[position])} is {points[row, position]:g}, "
            f"which is no {noun} in degrees; check --lat and --lon"
        )


def _could_be_degrees(points: Floats) -> bool:
    """Say whether x and y are in the range of longitudes and latitudes, and have fractions."""
    in_range = np.abs(points[:, :2]) <= [_LARGEST_USUAL_LONGITUDE, _LARGEST_LATITUDE]
    return bool(in_range.all() and (points % 1).any())
