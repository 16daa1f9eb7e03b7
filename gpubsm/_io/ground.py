"""Measure a GIS layer on the ground where its projection stretches distances."""

from dataclasses import replace
from typing import Any

from gpubsm._io.data import Data, crs_of
from gpubsm._matrices.points import is_stretched, scale_error

_NOTEWORTHY_ERROR = 0.01  # Nearly every projection distorts a little, which needs no note.
_METRES_PER_KM = 1000


def on_the_ground(data: Data) -> Data:
    """Return the places as they should be measured, with a note where the CRS distorts them."""
    sides = [side for side in (data.array, data.target_array) if side is not None]
    crs = crs_of(data.array)
    if crs is None:
        crs = crs_of(data.target_array)
    if data.on_earth or crs is None or not crs.is_projected:
        return data
    if any(side.ndim == 2 and side.shape[1] != 2 for side in sides):
        return data  # The objective refuses coordinates that do not match.

    layers = [_as_layer(side, crs) for side in sides]
    error = max(scale_error(layer.get_coordinates().to_numpy(), crs) for layer in layers)
    distortion = f"{crs.name} distorts distances here by up to {error:.0%}"
    if not is_stretched(error, crs):
        if error > _NOTEWORTHY_ERROR:
            data.notes.append(f"{distortion}, and they are measured on its grid")
        return data

    unit = crs.axis_info[0]
    data.notes.append(
        f"{distortion}, so they are measured on the ground (--radius stays in {unit.unit_name}, "
        "and distances are reported in km)"
    )
    return replace(
        data,
        array=layers[0],
        target_array=None if data.target_array is None else layers[1],
        on_earth=True,
        km_per_unit=unit.unit_conversion_factor / _METRES_PER_KM,
    )


def _as_layer(places: Any, crs: Any) -> Any:
    """Return the places in `crs`. Those without a CRS are taken to be in it already."""
    from geopandas import GeoSeries

    if not isinstance(places, GeoSeries):
        return GeoSeries.from_xy(places[:, 0], places[:, 1], crs=crs)
    if places.crs is None:
        return places.set_crs(crs)
    return places.to_crs(crs)
