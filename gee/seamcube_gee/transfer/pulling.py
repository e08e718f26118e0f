"""From Earth Engine to a stack: lazy, or kept in a Zarr store."""

import math
import sys
from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from seamcube.batch.report import size_text
from seamcube.errors import InputError
from seamcube.io.opening import open_stack
from seamcube.model.cube import band_attributes
from seamcube.model.stack import ANGLES
from seamcube.storage.place import Place
from seamcube_gee.images.masking import Stored
from seamcube_gee.images.sources import Collections, digest
from seamcube_gee.places.geometry import parse_region
from seamcube_gee.service.connection import current_login
from seamcube_gee.service.costs import Cost, dry_run_report
from seamcube_gee.transfer.assets import exported
from seamcube_gee.transfer.exporting import Export
from seamcube_gee.transfer.fetching import Fetcher, request_limit
from seamcube_gee.transfer.orders import (
    Order,
    order_of,
    parse_dates,
    place_order,
    requested_products,
    split_names,
)
from seamcube_gee.transfer.store import continuing, fill_store, missing_tiles
from seamcube_gee.transfer.tasks import manifest_paths
from seamcube_gee.transfer.transit import Transit, dtype_of

_UNITS = dict.fromkeys(ANGLES, "degree") | {"air_temperature": "degC", "precipitation": "mm"}
MOST_BYTES = 10**12


def pull(
    product: Any,
    region: Any,
    start: Any,
    end: Any,
    output: str | PathLike[str] | None = None,
    *,
    bands: Sequence[str] | None = None,
    collections: Collections = None,
    workers: int | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
) -> Any:
    """A stack from Earth Engine, masked on the server and on the product's own grid.

    Parameters
    ----------
    product
        A product such as "MOD09GA", or several that are alike; "modis", "landsat" or "hls" for
        all their sensors; "sentinel2"; "ndvi", "evi" or "lai" for daily values by HANTS;
        "ERA5-Land" or "SMAP" for daily soil moisture; "weather". Or an `ee.ImageCollection` that
        is made from a product's, or an `Export` to assets, or its folder.
    region
        A box (west, south, east, north), a GeoJSON file, a shapely or ee geometry, or a table
        of points. An area gives the rectangle of pixels around it, and points give sites.
    start, end
        The first and the last day.
    output
        A .zarr store to keep it in. Repeating the call fetches only what is missing or new.
        Without one, the stack is lazy and asks the server whenever it is read.
    bands
        Some of the product's bands; all by default.
    collections
        Other collections, as ids or `ee` objects, by product name.
    workers
        Requests at once; 8 by default.
    overwrite
        Replace a store that holds something else.
    dry_run
        Fetch nothing: print the requests and bytes that are still needed, and return that table.
    """
    request_limit(workers)
    if output is not None and not str(output).rstrip("/").lower().endswith(".zarr"):
        raise InputError(f"A pull is kept as Zarr, which can resume. End {output} in .zarr.")
    order = any_order(product, region, start, end, bands, collections)
    if dry_run:
        return dry_run_report([pull_cost(order, output, overwrite)])
    return pull_order(order, output, workers, overwrite)


def any_order(
    product: Any, region: Any, start: Any, end: Any, bands: Any, collections: Collections
) -> Order:
    """Of products, or of an export to assets."""
    folder = _export_folder(product)
    if folder is None:
        return place_order(product, region, start, end, bands, collections)
    area, dates = parse_region(region), parse_dates(start, end)
    current_login()
    series = exported(folder, *dates, split_names(bands))
    grid = series[0].lattice()
    rows, columns = grid.indices(*area.outline())
    if not (np.minimum([rows, columns], np.c_[[*grid.shape]] - [rows, columns]) > -1e-3).all():
        raise InputError(f"The region reaches beyond the export in {folder}. Give one inside it.")
    return order_of(series, area)


def pull_cost(order: Order, output: str | PathLike[str] | None, overwrite: bool = False) -> Cost:
    if output is None:
        fetcher = Fetcher(order, None)
        tiles = list(fetcher.tiles())
    else:
        fetcher = Fetcher(continuing(order, Place.of(output)), None)
        tiles = missing_tiles(Place.of(output), fetcher, overwrite)
    return Cost(_summary(order), *fetcher.cost(tiles))


def pull_order(
    order: Order, output: str | PathLike[str] | None, workers: int | None, overwrite: bool = False
) -> xr.Dataset:
    fetcher = Fetcher(order if output is None else continuing(order, Place.of(output)), workers)
    text = _summary(order)
    requests, size = fetcher.cost(list(fetcher.tiles()))
    counted = f"{requests:,} request" + "s" * (requests > 1)
    print(f"{text}, {size_text(size)} in {counted}.", file=sys.stderr)
    if output is None:
        stack = lazy_stack(fetcher)
        return open_stack(stack) if "flags" in stack else stack  # which dates its composites
    fill_store(Place.of(output), lazy_stack(fetcher), fetcher, overwrite)
    return open_stack(output)


def lazy_stack(fetcher: Fetcher) -> xr.Dataset:
    """Each chunk is a whole tile, so slicing is left to dask: xee would ignore a slice's step."""
    order, transit = fetcher.order, fetcher.transit
    chunks = dask.array.core.normalize_chunks(fetcher.chunks, order.shape)
    token = digest([order.identity(), order.content(slice(None))])
    received = dask.array.map_blocks(
        partial(_read_chunk, fetcher),
        chunks=((len(transit.variables),), *chunks),
        name=f"earth-engine-{token}",
        meta=np.empty((0,) * (len(chunks) + 1), transit.dtype),
    )

    def lazy(variable: Stored) -> xr.Variable:
        name = variable.name
        array = received.map_blocks(
            partial(transit.decoded, variable=variable),
            drop_axis=0,
            name=f"earth-engine-{name}-{token}",
            meta=np.empty((0,) * len(chunks), dtype_of(variable)),
        )
        attrs = {"units": _UNITS[name]} if name in _UNITS else band_attributes(name)
        return xr.Variable(order.dims, array, attrs)

    return order.frame().assign({each.name: lazy(each) for each in order.variables})


def _export_folder(product: Any) -> Path | None:
    """A product's name wins over a folder that bears it; "./modis" is the folder."""
    if isinstance(product, list | tuple) and len(product) == 1:
        product = product[0]
    if isinstance(product, Export | PathLike):
        return (product if isinstance(product, Export) else Export(product)).folder
    if isinstance(product, str) and product and manifest_paths(Path(product).expanduser()):
        try:
            requested_products(product, None)
        except InputError:
            return Export(product).folder
    return None


def _read_chunk(fetcher: Fetcher, block_info: Any = None) -> np.ndarray:
    return fetcher.read(tuple(slice(*each) for each in block_info[None]["array-location"][1:]))


def _summary(order: Order) -> str:
    """What the order is, unless it is too large."""
    size = math.prod(order.shape) * sum(
        dtype_of(each).itemsize for each in Transit(order.variables).variables
    )
    text = str(order)
    if size > MOST_BYTES:
        raise InputError(
            f"{text}, {size_text(size)}, is too large for one pull. Ask for fewer years or a "
            "smaller region at a time."
        )
    return text
