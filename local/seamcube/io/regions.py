"""A region as users give it, turned into an area or a set of sites in longitude and latitude."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from pyproj.exceptions import CRSError

from seamcube.errors import InputError
from seamcube.io.find.sites import site_table
from seamcube.io.find.tables import cells
from seamcube.io.find.tables.columns import LABELS, column, row_places
from seamcube.io.identify.layers import listed
from seamcube.io.options import naming
from seamcube.model.grid import transformer
from seamcube.products.schema import fold

_FORMS = (
    "Give a box as west, south, east, north in degrees, a GeoJSON, shapefile or GeoPackage, "
    "a shapely geometry, or a table with lat and lon columns."
)
_OUTLINE_STEP = 0.05  # degrees; straight edges curve in a projection
_OUTLINE_PARTS = 200  # likewise, across a shape that comes in a projection
_NAMING = (
    "name",
    "site",
    "siteid",
    "sitename",
    "field",
    "plot",
    "label",
    "fieldid",
    "plotid",
    "id",
)
_VECTOR_SUFFIXES = (".shp", ".gpkg", ".zip")
DEGREES = CRS.from_epsg(4326)


@dataclass(frozen=True)
class Region:
    """An area, or sites: then `shape` is a MultiPoint, with a name for each point."""

    shape: shapely.Geometry
    names: tuple[str, ...] = ()
    area_names: tuple[str, ...] = ()  # one for each member, where `shape` is a collection
    is_box: bool = False  # given as four numbers: it cuts a raster, and masks nothing

    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        """Longitudes and latitudes of the sites, or closely along the area's edge."""
        lon, lat = shapely.get_coordinates(shapely.segmentize(self.shape, _OUTLINE_STEP)).T
        return lon, lat

    def areas(self) -> dict[str, shapely.Geometry]:
        """Each feature by its name."""
        if not self.area_names:
            return {"region": self.shape}
        return dict(zip(self.area_names, self.shape.geoms, strict=True))

    def digest(self) -> str:
        parts = shapely.to_wkt(self.shape, rounding_precision=8), self.names, self.is_box
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def projected(shape: Any, source: CRS, target: CRS) -> Any:
    """Shapes in another CRS, with enough corners to follow their edges as these curve."""
    if source == target:
        return shape
    step: Any = _OUTLINE_STEP / 10
    if not source.is_geographic:
        step = np.fmax(shapely.length(shape) / _OUTLINE_PARTS, 1)
    move = transformer(source, target).transform
    # pyproj takes an array of one element for a scalar, but keeps a list a list.
    return shapely.transform(
        shapely.segmentize(shape, step), lambda xy: np.column_stack(move(*xy.T.tolist()))
    )


def parse_region(given: Any) -> Region:
    region = given if isinstance(given, Region) else _parse(given)
    if region.shape.is_empty:
        raise InputError(f"The region is empty. {_FORMS}")
    lon, lat = shapely.get_coordinates(region.shape).T
    in_degrees = np.abs(lon).max() <= 360 and np.abs(lat).max() <= 90
    if in_degrees and lon.min() > 180:
        raise InputError(
            f"The region's longitudes, from {lon.min():g}, are all above 180. Subtract 360."
        )
    if in_degrees and not region.names and (np.ptp(lon) > 180 or np.abs(lon).max() > 180):
        raise _over_the_antimeridian()
    if not ((np.abs(lon) <= 180).all() and (np.abs(lat) <= 90).all()):
        raise InputError(
            f"The region's bounds {region.shape.bounds} are not degrees of longitude and latitude, "
            "in that order. Swap them, or give a file that states its CRS."
        )
    return region


def _parse(given: Any) -> Region:
    if isinstance(given, str | PathLike):
        return _from_text(str(given))
    if getattr(given, "crs", None) is not None and hasattr(given, "to_crs"):  # GeoPandas
        given = given.to_crs(4326)
    if hasattr(given, "__geo_interface__"):
        return _from_geojson(given.__geo_interface__)
    if isinstance(given, pd.DataFrame):
        return _from_table(given)
    if isinstance(given, Mapping):
        return _from_geojson(given)
    if isinstance(given, Sequence | np.ndarray):
        return _from_box(given)
    raise InputError(f"A {type(given).__name__} is no region. {_FORMS}")


def _from_box(numbers: Any) -> Region:
    try:
        west, south, east, north = np.asarray_chkfinite(numbers, float).tolist()
    except (TypeError, ValueError):
        raise InputError(f"{str(numbers)[:80]} is no box. {_FORMS}") from None
    if west > 0 > east and west - east > 180:
        raise _over_the_antimeridian()
    if west >= east or south >= north:
        raise InputError(f"The box {west, south, east, north} has no area. {_FORMS}")
    return Region(shapely.box(west, south, east, north), is_box=True)


def _from_text(text: str) -> Region:
    if re.fullmatch(r"[-+\d.,\s\[\]()]*", text):
        return _from_box(re.findall(r"[-+\d.]+", text))
    path = Path(text).expanduser()
    if not path.is_file():
        raise InputError(f"The region {text} is neither a box nor a file. {_FORMS}")
    with naming(path):
        if path.suffix.lower() in _VECTOR_SUFFIXES:
            return _from_vector_file(path)
        data = cells.read_bytes(path)
        if data.startswith(b"PK"):
            return _from_table(cells.workbook_cells(data, path, _label_count)[0])
        content = cells.decode_text(data, path)[0].lstrip()
        if not content.startswith("{"):
            return _from_table(cells.text_cells(content, path, _label_count))
        try:
            return _from_geojson(json.loads(content))
        except json.JSONDecodeError as error:
            raise InputError(f"It is not valid JSON ({error}). Save it again.") from error


def _from_vector_file(path: Path) -> Region:
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    with path.open("rb") as file:  # GDAL would also follow a text file to whatever that names
        if not file.read(16).startswith((b"\0\0\x27\x0a", b"SQLite format 3", b"PK")):
            raise InputError("It is no shapefile or GeoPackage. Save it again.")
    try:
        layers = [name for name, kind in pyogrio.list_layers(path.resolve()) if kind]
        if len(layers) != 1:
            raise InputError(
                f"It has {len(layers)} layers of shapes ({listed(layers)}). Save the one that you "
                "mean as a file of its own."
            )
        about, _, shapes, fields = pyogrio.raw.read(path.resolve(), layer=layers[0], force_2d=True)
    except (DataSourceError, DataLayerError) as error:
        raise InputError(
            f"It cannot be read ({str(error)[:120]}). A shapefile needs its .shx, .dbf and .prj "
            "beside it."
        ) from error
    if not about["crs"] or "undefined" in about["crs"].lower():
        raise InputError("It states no CRS. Put its .prj beside it, or save it again with one.")
    labels = pd.DataFrame(dict(zip(about["fields"], fields, strict=True)), range(len(shapes)))
    return _from_features(shapely.from_wkb(shapes, on_invalid="fix"), labels, about["crs"])


def _from_geojson(geojson: Mapping[str, Any]) -> Region:
    try:
        crs = geojson.get("crs") or "EPSG:4326"
        crs = crs["properties"]["name"] if isinstance(crs, Mapping) else crs
        features = geojson.get("features", [geojson])
        shapes = [shapely.geometry.shape(each) for each in features]
        labels = pd.DataFrame([each.get("properties") or {} for each in features])
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(f"The region is not valid GeoJSON ({error}). {_FORMS}") from error
    return _from_features(shapes, labels, crs)


def _from_features(given: Any, labels: pd.DataFrame, crs: Any) -> Region:
    if not len(given):
        return Region(shapely.GeometryCollection())
    if (missing := np.flatnonzero(shapely.is_missing(given))).size:
        raise InputError(f"Its feature {missing[0] + 1} has no shape. Correct or remove it.")
    shapes = projected(shapely.force_2d(given), _as_crs(crs), DEGREES)
    if (shapely.get_dimensions(shapes) > 0).any():
        return Region(shapely.GeometryCollection(list(shapes)), area_names=_area_names(labels))
    lon, lat = shapely.get_coordinates(shapes).T
    labels = labels if len(lon) == len(shapes) else pd.DataFrame(index=range(len(lon)))
    labels = labels.drop(columns=[name for name in labels if fold(name).startswith(("lat", "lon"))])
    return _from_sites(labels.assign(lat=lat, lon=lon))


def _as_crs(given: Any) -> CRS:
    try:
        crs = CRS.from_user_input(given)
    except CRSError:
        crs = None
    if crs is None or not (crs.is_projected or crs.is_geographic):
        raise InputError(f"The region's CRS {str(given)[:60]!r} is unknown. Save it in EPSG:4326.")
    return crs


def _area_names(labels: pd.DataFrame) -> tuple[str, ...]:
    """From the first column that tells all features apart, usual names first; else numbers."""
    texts = labels.astype("string").fillna("").rename(columns=str)
    usual = [name for spelling in _NAMING for name in texts if fold(name) == spelling]
    worded = [name for name in texts if "name" in fold(name) or fold(name).endswith("id")]
    for name in (*usual, *worded):
        if texts[name].is_unique and (texts[name] != "").all():
            return tuple(texts[name])
    return tuple(str(number) for number in range(1, len(labels) + 1))


def _from_table(table: pd.DataFrame) -> Region:
    """With lat and lon; or with shapes as WKT, or x and y, in the CRS that a column states."""
    table = table.astype("string").fillna("").rename(columns=str).reset_index(drop=True)
    crs, texts = column(table, ["crs", "epsg", "srid"]), column(table, ["wkt", "geometry"])
    x, y = column(table, ["x", "easting"]), column(table, ["y", "northing"])
    in_degrees = any(fold(name) in ("lat", "latitude") for name in table)
    if texts is not None and texts.str.contains("POLYGON", case=False).any():
        shapes = shapely.from_wkt(texts.to_numpy(object), on_invalid="ignore")
    elif crs is None or in_degrees:
        return _from_sites(table)
    elif texts is not None:
        shapes = shapely.from_wkt(texts.to_numpy(object), on_invalid="ignore")
    elif x is not None and y is not None:
        shapes = shapely.from_wkt(("POINT (" + x + " " + y + ")").to_numpy(object), "ignore")
    else:
        return _from_sites(table)
    if crs is not None and crs.nunique() > 1:
        raise InputError(f"Its rows differ in {crs.name}. Give all of them in one CRS.")
    labels = table.drop(columns=[each.name for each in (texts, x, y) if each is not None])
    return _from_features(shapes, labels, DEGREES if crs is None or crs.empty else crs.iloc[0])


def _from_sites(table: pd.DataFrame) -> Region:
    """Columns and names as the readers take them, so that sites match those of other tables."""
    places = row_places(table.astype("string").fillna("").rename(columns=str), "")
    if "lat" not in places:
        raise InputError(
            f"The table has no lat and lon columns, only {listed(table)}. Add them, or beside x "
            "and y a column `crs`, such as EPSG:32633."
        )
    sites = site_table(places)
    if (unplaced := sites.index[sites[["lat", "lon"]].isna().any(axis=1)]).size:
        raise InputError(f"The site {unplaced[0]!r} has no position. Correct or remove it.")
    return Region(
        shapely.MultiPoint(sites[["lon", "lat"]].to_numpy()), tuple(map(str, sites.index))
    )


def _label_count(names: list[str]) -> int:
    return sum(fold(name) in LABELS or fold(name) in ("x", "y", "crs", "epsg") for name in names)


def _over_the_antimeridian() -> InputError:
    return InputError(
        "The region crosses the antimeridian, or spans over half of the globe. Split it at 180 "
        "degrees, with longitudes from -180 to 180, and ask for each part."
    )
