"""GeoJSON, GeoPackage and Shapefile."""

import io
import json
import warnings
from pathlib import Path

from gpubsm._io.request import Request
from gpubsm._io.table import Table
from gpubsm._io.workbooks import cell_of
from gpubsm._support.machine import optional_module


def read_layer(source: Path | bytes, request: Request) -> Table:
    pyogrio = optional_module("pyogrio", "geo")
    optional_module("geopandas", "geo")
    where = io.BytesIO(source) if isinstance(source, bytes) else source.resolve()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About a name in memory that has no suffix.
            layers = [name for name, _ in pyogrio.list_layers(where)]
            if (request.sheet is None and len(layers) == 1) or request.sheet in layers:
                frame = pyogrio.read_dataframe(
                    where, layer=request.sheet, encoding=request.encoding
                )
            else:
                raise ValueError(f"it has the layers {layers}; pick one with --sheet")
    except RuntimeError as error:
        raise ValueError(f"cannot be read as a GIS layer ({error}); export it again") from None
    shapes, notes = frame.geometry, []
    for row in (shapes.isna() | shapes.is_empty).to_numpy().nonzero()[0][:1]:
        raise ValueError(f"feature {row + 1} has no geometry; give it one or delete it")
    if isinstance(source, bytes) and source.lstrip()[:1] == b"{":  # GDAL drops these silently.
        listed = json.loads(source).get("features", [None])
        if len(listed) != len(frame):
            raise ValueError(
                f'only {len(frame)} of its {len(listed)} features have "type": "Feature"; '
                "mend the others"
            )
    if not len(frame):
        raise ValueError("the layer has no features")
    if count := int((shapes.geom_type != "Point").sum()):
        shapes = shapes.representative_point()
        notes.append(f"{count:,} shapes stand as a point inside each")
    rest = frame.drop(columns=frame.geometry.name)
    columns = [
        column.to_numpy()
        if column.dtype.kind in "biuf"
        else [cell_of(cell) for cell in column.where(column.notna(), "")]
        for _, column in rest.items()
    ]
    return Table(
        list(rest.columns), columns, range(1, len(frame) + 1), notes=notes, geometry=shapes
    )
