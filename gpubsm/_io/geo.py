"""GeoJSON, GeoPackage and Shapefile."""

import io
import json
import re
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from gpubsm._io import source
from gpubsm._io.request import Request
from gpubsm._io.table import Table
from gpubsm._io.titles import ITEM, folded
from gpubsm._io.workbooks import cell_of
from gpubsm._support.machine import optional_module

# What may stand between the features of a sequence. It includes RFC 8142's record separator.
_BETWEEN_FEATURES = re.compile(r"[\s\x1e]*")


def read_geojson(data: bytes, request: Request) -> Table:
    """Return the table of a GeoJSON document, or of a sequence with one feature a line."""
    documents = _json_documents(data.decode())
    first = documents[0]
    if not isinstance(first, dict):
        raise ValueError('it is a bare list of features; put them in a "FeatureCollection"')
    is_sequence = len(documents) > 1
    if is_sequence:
        features = documents
        data = _as_collection(features)
    else:
        features = first.get("features", documents) or []
        data = data.lstrip(b"\x1e")

    # Without the option, GDAL turns a name such as 2020/11/12 into a time.
    frame = _read_frame(data, request, DATE_AS_STRING="YES")
    if len(frame) != len(features):  # GDAL silently drops those of another type.
        raise ValueError(
            f'only {len(frame)} of its {len(features)} features have "type": "Feature"; mend the '
            "others"
        )
    # GDAL makes a column only of ids that are text. Numbers are often a mere count, which must not
    # displace any names.
    wants_ids = request.item == "id" or (is_sequence and not _may_have_names(frame))
    if wants_ids:
        _add_ids(frame, features)
    return _table_of_layer(frame)


def read_layer(file: Path | bytes, request: Request) -> Table:
    """Return the table of a GeoPackage or a Shapefile."""
    return _table_of_layer(_read_frame(file, request))


def read_zipped_shapefile(
    archive: source.Source, members: list[zipfile.ZipInfo], request: Request
) -> Table:
    """Return the table of the archive's only Shapefile, or of the one that --sheet names."""
    paths = [PurePosixPath(member.filename) for member in members]
    layers = [path.with_suffix("") for path in paths if path.suffix.lower() == ".shp"]
    wanted = [layer for layer in layers if request.sheet in (None, layer.name, str(layer))]
    at_top = [layer for layer in wanted if len(layer.parts) == 1]
    wanted = at_top or wanted  # Beside those, a folder is likely to hold old copies.
    if len(wanted) != 1:
        raise ValueError(f"it has the layers {list(map(str, layers))}; pick one with --sheet")

    # GDAL looks only at the top of an archive, so the layer's files move there.
    flat = io.BytesIO()
    with zipfile.ZipFile(flat, "w") as copy:
        for member, path in zip(members, paths, strict=True):
            if path.with_suffix("") == wanted[0]:
                copy.writestr(path.name, source.unzipped(archive, member, request.clock))
    table = read_layer(flat.getvalue(), replace(request, sheet=None))
    if request.sheet is None and len(layers) > 1:
        table.notes.append(f"the layer {wanted[0]}, of {len(layers)} (--sheet changes it)")
    return table


def _as_collection(features: list[Any]) -> bytes:
    """Return a sequence of features as one GeoJSON document."""
    # Some programs name a CRS in each feature, although the standard has only degrees.
    crs = features[0].get("crs")
    if any(isinstance(one, dict) and one.get("crs") != crs for one in features):
        raise ValueError("its features differ in their CRS; export them in one")
    collection = {"type": "FeatureCollection", "crs": crs, "features": features}
    return json.dumps(collection).encode()


def _add_ids(frame: Any, features: list[Any]) -> None:
    """Give the frame a column of the features' ids, if it has none and every feature has one."""
    if "id" in map(folded, frame.columns):
        return
    ids = [feature.get("id") for feature in features]
    if None not in ids:
        frame["id"] = [str(feature_id) for feature_id in ids]


def _may_have_names(frame: Any) -> bool:
    attributes = frame.drop(columns=frame.geometry.name)
    has_text = any(dtype.kind not in "biuf" for dtype in attributes.dtypes)
    return has_text or any(folded(title) in ITEM for title in attributes.columns)


def _json_documents(text: str) -> list[Any]:
    """Return the JSON values that follow each other in the text."""
    decoder = json.JSONDecoder()
    documents = []
    position = _next_value(text, 0)
    while position < len(text):
        try:
            document, end = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise ValueError(
                f"line {error.lineno} is not valid JSON ({error.msg}); export the file again"
            ) from None
        documents.append(document)
        position = _next_value(text, end)
    return documents


def _next_value(text: str, position: int) -> int:
    gap = _BETWEEN_FEATURES.match(text, position)
    assert gap is not None
    return gap.end()


def _read_frame(file: Path | bytes, request: Request, **driver_options: str) -> Any:
    """Return the file's only layer of places, or the one that --sheet names, as a GeoDataFrame."""
    pyogrio = optional_module("pyogrio", "geo")
    optional_module("geopandas", "geo")
    opened = io.BytesIO(file) if isinstance(file, bytes) else file.resolve()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL warns that a file in memory has no suffix.
            layer = _wanted_layer(pyogrio.list_layers(opened), request.sheet)
            # A broken shape becomes a missing one, so that the error can name its feature.
            return pyogrio.read_dataframe(
                opened, layer, encoding=request.encoding, on_invalid="ignore", **driver_options
            )
    except RuntimeError as error:
        raise ValueError(f"cannot be read as a GIS layer ({error}); export it again") from None


def _wanted_layer(layers: Any, sheet: str | None) -> int:
    """Return the index of the layer to read, given each layer's name and type of geometry."""
    with_geometry = [name for name, geometry in layers if geometry is not None]
    without_geometry = [name for name, geometry in layers if geometry is None]
    if sheet in without_geometry:
        raise ValueError(f"the layer {sheet!r} has no geometry; export that table as CSV")
    if not with_geometry:
        raise ValueError(
            "it has no layer with geometry. Export a database's table as CSV, and keep a "
            "Shapefile's .shx and .dbf beside it"
        )
    wanted = [name for name in with_geometry if sheet in (None, name)]
    if len(wanted) != 1:
        raise ValueError(f"it has the layers {with_geometry}; pick one with --sheet")
    return [name for name, _ in layers].index(wanted[0])


def _table_of_layer(frame: Any) -> Table:
    """Return a GeoDataFrame as a table of its attributes, with one point for each feature."""
    if not len(frame):
        raise ValueError("the layer has no features")
    shapes = frame.geometry
    shapeless = np.flatnonzero((shapes.isna() | shapes.is_empty).to_numpy())
    if len(shapeless):
        raise ValueError(
            f"feature {shapeless[0] + 1} has no geometry, or a broken one such as a ring that is "
            "not closed; mend it or delete it"
        )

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


def _cells(column: Any) -> Any:
    """Return a pandas column in one of the forms that a `Table` holds."""
    if column.dtype.kind in "biuf":
        return column.to_numpy()
    return [cell_of(cell) for cell in column.where(column.notna(), "")]
