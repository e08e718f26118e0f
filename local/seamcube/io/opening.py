"""`open_stack`: files or datasets, in any product's names, to one decoded stack."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

import xarray as xr

from seamcube.errors import InputError, require_choice
from seamcube.io.dates import parse_day
from seamcube.io.find.sites import check_positions
from seamcube.io.identify.georeferencing import as_crs
from seamcube.io.identify.layers import listed
from seamcube.io.options import ReadOptions
from seamcube.io.regions import parse_region
from seamcube.io.steps import read_stack
from seamcube.products.table import get_product
from seamcube.storage.guarding import mark_as_opened


def open_stack(
    source: Any,
    product: str | None = None,
    *,
    masked: bool = False,
    bands: Mapping[str, str] | Sequence[str] | None = None,
    lat: float | None = None,
    lon: float | None = None,
    crs: Any = None,
    scale: float | None = None,
    offset: float | None = None,
    nodata: float | None = None,
    year: int | None = None,
    date_format: str | None = None,
    start: Any = None,
    end: Any = None,
    skip_corrupt: bool = False,
    region: Any = None,
    resolution: float | None = None,
) -> xr.Dataset:
    """Read observations, decode their scales and QA, and merge them into one stack.

    Files of up to 256 MB of values come back in memory, and larger ones lazy. A dataset stays as
    lazy as it was, and one that is a stack already is returned as it is. The attribute `reading`
    holds, as JSON, what was decided and on what evidence.

    Parameters
    ----------
    source
        A file, folder, archive, glob pattern, URL of a Zarr store, xarray Dataset or DataArray
        (also from xee, odc-stac or stackstac) or pandas DataFrame; STAC items, as pystac objects,
        a search or a JSON file; or a list of them.
    product
        Such as "MYD09GA", where band names, file names and metadata do not show it.
    masked
        The clouds are removed already, so a raw product may lack its QA layers.
    bands
        Our names for the file's: `{"red": "B4"}`, or a name for each band in order. In a table it
        may also map `site`, `time`, `lat` and `lon`.
    lat, lon
        The position of a single site, in degrees.
    crs
        The raster's coordinate reference system, such as "EPSG:32633", where it states none.
    scale, offset
        Physical values are `stored * scale + offset`, such as 0.0001 and -0.1.
    nodata
        A stored value that means missing, beside those that the file and the product state.
    year
        The year of a table that has only days of the year.
    date_format
        The form of a table's dates, such as "%d/%m/%Y", where they are ambiguous.
    start, end
        The first and last day to keep.
    skip_corrupt
        Warn of a truncated or corrupt file and go on without it.
    region
        A box in degrees (west, south, east, north), or polygons or points: a table, GeoJSON,
        shapefile, GeoPackage or shapely geometry. A raster is cut to it, is NaN outside polygons,
        and gives sites at points. Of sites, those within it or at its points are kept.
    resolution
        The cell size in metres, such as 20 for Sentinel-2. Finer cells are averaged, and coarser
        ones repeated. By default it is the finest band's, or Landsat's beside Sentinel-2.
    """
    given = {name: value for name, value in locals().items() if name != "source"}
    options = read_options(**given)
    given["region"] = options.region and options.region.digest()
    return mark_as_opened(read_stack(source, options), source, given)


def open_land_cover(source: Any, **options: Any) -> xr.Dataset:
    """IGBP classes 1 to 17 as `land_cover`, NaN where unknown; on `time` only if they are dated.

    `source` is MCD12Q1, or has a `land_cover` layer, or `igbp` with abbreviations such as "DBF".
    The options are those of `open_stack`.
    """
    stack = read_stack(source, read_options(**options), land_cover=True)
    if "land_cover" not in stack:
        raise InputError(
            f"The land cover has no classes, only {listed(stack.data_vars)}. Give MCD12Q1's "
            "LC_Type1, or a `land_cover` layer of IGBP classes."
        )
    return stack[["land_cover"]]


def open_plainly(source: Any, role: str) -> xr.Dataset:
    """An input that has no reading options of its own, though its errors may advise some."""
    try:
        return open_stack(source)
    except InputError as error:
        if re.search(r"(?<![\w/-])--[a-z]", str(error)):
            error.args = (
                f"{error} Reading options do not reach {role}: give them to `seamcube.open_stack`, "
                "and pass that stack on, or save it with `seamcube.save`.",
            )
        raise


def read_options(**given: Any) -> ReadOptions:
    """The options of `open_stack`, checked."""
    for name in given:
        require_choice("option", name, [field.name for field in fields(ReadOptions)])
    given |= {name: parse_day(given.get(name), name) for name in ("start", "end")}
    if given.get("region") is not None:
        given["region"] = parse_region(given["region"])
    options = ReadOptions(**given)
    _check_numbers(options)
    if options.product is not None:
        get_product(options.product)
    if options.crs is not None:
        as_crs(options.crs)
    if isinstance(options.bands, str):
        raise InputError("`bands` must be a list of names, or a mapping such as {'red': 'B4'}.")
    if options.start is not None and options.end is not None and options.end < options.start:
        raise InputError(f"The date range from {options.start} to {options.end} is empty.")
    return options


def _check_numbers(options: ReadOptions) -> None:
    for name in ("lat", "lon", "scale", "offset", "nodata", "year", "resolution"):
        value, kind = getattr(options, name), Integral if name == "year" else Real
        if value is not None and not isinstance(value, kind):
            raise InputError(f"`{name}` must be a number, not {value!r}.")
    if options.scale is not None and not 0 < options.scale < math.inf:
        raise InputError(f"`scale` must be above 0, as 0.0001, not {options.scale}.")
    if options.resolution is not None and not 1 <= options.resolution < math.inf:
        raise InputError(f"`resolution` must be in metres, as 20, not {options.resolution}.")
    if options.offset is not None and not math.isfinite(options.offset):
        raise InputError(f"`offset` must be finite, as -0.1, not {options.offset}.")
    if (options.lat is None) != (options.lon is None):
        raise InputError("Give both `lat` and `lon` (--lat, --lon), or neither.")
    if options.lat is not None and options.lon is not None:
        check_positions([options.lat], [options.lon])
