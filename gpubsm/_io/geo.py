"""GeoJSON, GeoPackage and Shapefile."""

import io
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gpubsm._io.request import Request
from gpubsm._io.table import Table
from gpubsm._io.workbooks import cell_of
from gpubsm._support.machine import optional_module


def read_layer(source: Path | bytes, request: Request) -> Table:
    """Return a GIS layer as a table of its attributes, with one point for each feature."""
    frame = _read_frame(source, request)
    shapes = frame.geometry
    shapeless = np.flatnonzero((shapes.isna() | shapes.is_empty).to_numpy())
    if len(shapeless):
        raise ValueError(f"feature {shapeless[0] + 1} has no geometry; give it one or delete it")
    if isinstance(source, bytes) and source.lstrip().startswith(b"{"):
        _refuse_dropped_features(source, n_read=len(frame))
    if not len(frame):
        raise ValueError("the layer has no features")

    notes = []
    n_other_shapes = int((shapes.geom_type != "Point").sum())
    if n_other_shapes:
        shapes = shapes.representative_point()
        notes.append(f"{n_other_shapes:,} shapes stand as a point inside each")
    attributes = frame.drop(columns=frame.geometry.name)
    return Table(
        header=list(attributes.columns),
        columns=[_cells(column) for _, column in attributes.items()],
        lines=range(1, len(frame) + 1),
        geometry=shapes,
        notes=notes,
    )


def _read_frame(source: Path | bytes, request: Request) -> Any:
    """Return the file's only layer, or the one that --sheet names, as a GeoDataFrame."""
    pyogrio = optional_module("pyogrio", "geo")
    optional_module("geopandas", "geo")
    file = io.BytesIO(source) if isinstance(source, bytes) else source.resolve()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL warns that a file in memory has no suffix.
            layers = [name for name, _ in pyogrio.list_layers(file)]
            only_one = request.sheet is None and len(layers) == 1
            if not only_one and request.sheet not in layers:
                raise ValueError(f"it has the layers {layers}; pick one with --sheet")
            return pyogrio.read_dataframe(file, layer=request.sheet, encoding=request.encoding)
    except RuntimeError as error:
        raise ValueError(f"cannot be read as a GIS layer ({error}); export it again") from None


def _refuse_dropped_features(geojson: bytes, n_read: int) -> None:
    """Count the features in the text, because GDAL silently drops those of another type."""
    document = json.loads(geojson)
    n_listed = len(document["features"]) if "features" in document else 1
    if n_listed != n_read:
        raise ValueError(
            f'only {n_read} of its {n_listed} features have "type": "Feature"; mend the others'
        )


def _cells(column: Any) -> Any:
    """Return a pandas column in one of the forms that a `Table` holds."""
    if column.dtype.kind in "biuf":
        return column.to_numpy()
    return [cell_of(cell) for cell in column.where(column.notna(), "")]
