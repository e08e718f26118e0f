"""Series of scenes as lazy datasets on one grid."""

import math
import operator
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import compress
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import NDArray

from seamcube.errors import InputError
from seamcube.io.find.rasters.grids import Grid, around, common_grid
from seamcube.io.find.rasters.images import Band, Scene, address_of, is_averaged, storable
from seamcube.io.find.rasters.mosaic import Layout, Planes, read_block
from seamcube.io.find.rasters.scenes import Series, bands_of, finest_grid
from seamcube.io.limits import check_grid
from seamcube.io.options import ReadOptions
from seamcube.model.grid import grid_coords
from seamcube.products.table import PRODUCTS, get_product

_BLOCK_BYTES = 200_000_000  # a whole MOD09GA tile fits
_SMALL_BLOCK_BYTES = 32_000_000  # smaller days share a block: a task would cost more than a read
_SMALL_BLOCK_DAYS = 64
_TILE = 256  # GeoTIFFs are compressed in tiles of this side, or twice it
_REMOTE_SIDE = 1024
_SIMILAR_CELLS = 1.5
_EMPTIEST_MOSAIC = 50  # its area over that of its scenes

Day = tuple[Scene, ...]


def to_datasets(found: Sequence[Series], options: ReadOptions) -> list[xr.Dataset]:
    """One dataset a series. Series with cells of about one size share a grid."""
    cells = [min(finest_grid(scene).cell_metres for scene in each.scenes) for each in found]

    @cache
    def grid_for(cell: float) -> Grid:
        similar = [1 / _SIMILAR_CELLS < other / cell < _SIMILAR_CELLS for other in cells]
        grid = _grid([scene for each in compress(found, similar) for scene in each.scenes])
        window = (
            around(grid, options.region) if _is_cut(found, options) and options.region else None
        )
        return grid.part(window) if window else grid

    return [
        _dataset(each, grid_for(cell), options) for each, cell in zip(found, cells, strict=True)
    ]


def _is_cut(found: Sequence[Series], options: ReadOptions) -> bool:
    """Scenes that are large, or far away, are read only over the region."""
    origins = (each.first[0].origin for each in found)
    return bool(options.region) and all(it.windowed for it in origins)


def _grid(scenes: list[Scene]) -> Grid:
    paths = {finest_grid(scene): scene[0].source.path for scene in scenes}
    finest = min(grid.cell_metres for grid in paths)
    grids = [finest_grid(scene) for scene in scenes]
    grid = common_grid(grids, [it for it in grids if it.cell_metres < finest * _SIMILAR_CELLS])
    ends = sorted(paths, key=lambda grid: (grid.crs, grid.bounds))
    if grid is None or _area(grid) > _EMPTIEST_MOSAIC * sum(map(_area, paths)):
        raise InputError(
            f"The files lie too far apart for one grid, as {paths[ends[0]]} and {paths[ends[-1]]} "
            "do. Open one region at a time."
        )
    check_grid(grid.shape, f"The mosaic of {paths[ends[0]]} and others")
    return grid


def _area(grid: Grid) -> float:
    return math.prod(grid.shape) * grid.cell_metres**2


def _dataset(series: Series, grid: Grid, options: ReadOptions) -> xr.Dataset:
    origin, days = series.first[0].origin, [tuple(scenes) for scenes in series.days.values()]
    product = (
        get_product(options.product) if options.product else PRODUCTS.get(origin.product or "")
    )
    layout = Layout(grid, _result_bands(series), product, options)
    paths = sorted({image.source.path for scene in series.scenes for image in scene})
    sources = {image.source.path: address_of(image.source) for it in series.scenes for image in it}
    remote = any(sources.values())
    blocks = _blocks(layout, days, _token(series, layout, sources), remote)
    variables = {
        band.name: _variable(blocks, meaning, band) for meaning, band in layout.bands.items()
    }
    attrs = {**origin.attrs, "source": _describe(paths)}
    if origin.product:
        attrs["product"] = origin.product
    elif origin.tagged:
        attrs["product_name"] = origin.tagged
    dataset = xr.Dataset(variables, grid_coords(grid.crs, grid.transform, grid.shape), attrs)
    dataset.encoding["sources"] = [
        sources[path] or str(path) for path in paths if sources[path] or path.is_absolute()
    ]
    cut = _is_cut([series], options)
    dataset.encoding["found"] = _findings(series, layout) | {"cut": cut, "remote": remote}
    if origin.day is None:
        return dataset.isel(time=0)
    dataset = dataset.assign_coords(time=np.array(list(series.days), "datetime64[ns]"))
    if origin.sensor:
        dataset = dataset.assign_coords(sensor=("time", [origin.sensor] * len(days)))
    return dataset


def _findings(series: Series, layout: Layout) -> dict[str, Any]:
    """The fields of `Found` that only the files' headers show."""
    origins = [image.origin for scene in series.scenes for image in scene]
    dated_by = " and ".join(sorted({origin.dated_by for origin in origins}))
    evidence = {"product": min(origin.named_by for origin in origins), "dates": dated_by}
    averaged = is_averaged(layout.bands.values())
    merging = "is their mean" if averaged else "is, at each pixel, the one that saw it best"
    return {
        "evidence": evidence,
        "hints": [origins[0].mentioned or ""],
        "left_out": sorted({name for origin in origins for name in origin.left_out}),
        "notes": [f"a day with several images {merging}"] * (len(series.scenes) > len(series.days)),
    }


def _result_bands(series: Series) -> dict[str, Band]:
    """Each layer in a type that holds every file's values, with one fill."""
    stored = defaultdict(set)
    for band in (band for scene in series.scenes for band in bands_of(scene)):
        stored[band.meaning].add((band.dtype, band.fill))
    result = {}
    for meaning, band in series.bands.items():
        dtypes, fills = zip(*stored[meaning], strict=True)
        dtype = np.result_type(*set(dtypes))
        result[meaning] = replace(band, dtype=dtype, fill=_fill(band, dtype, set(fills)))
    return result


def _fill(band: Band, dtype: np.dtype, declared: set[float | None]) -> Any:
    if dtype.kind == "f":
        return dtype.type(np.nan)
    # A fill that only some files declare, such as 0, may be a real value in the others.
    agreed = band.fill if len(declared) == 1 else None
    limits = np.iinfo(dtype)
    choices = (agreed, *(band.layer.fill if band.layer else ()), limits.min or limits.max)
    return next(fill for each in choices if (fill := storable(each, dtype)) is not None)


def _variable(blocks: da.Array, meaning: str, band: Band) -> xr.Variable:
    values = blocks.map_blocks(operator.getitem, meaning, meta=np.empty((0, 0, 0), band.dtype))
    stated = {"_FillValue": band.fill, "scale_factor": band.scale, "add_offset": band.offset}
    attrs = {name: value for name, value in stated.items() if value is not None}
    return xr.Variable(("time", "y", "x"), values, attrs)


def _describe(paths: list[Path]) -> str:
    if len(paths) == 1:
        return str(paths[0])
    common = os.path.commonpath([path for path in paths if path.is_absolute()] or paths)
    return f"{common} ({paths[0].name} and {len(paths) - 1} more)"


def _token(series: Series, layout: Layout, sources: dict[Path, str | None]) -> str:
    """Differs whenever the values could, so that dask never takes one input for another."""
    stats = {path: path.stat() for path in sources if path.is_absolute()}
    files = [(str(path), it.st_size, it.st_mtime_ns) for path, it in stats.items()], sources
    keys = [[band.key for band in bands_of(scene)] for scene in series.scenes]
    return tokenize(repr((files, keys, layout.grid, layout.bands, layout.options)))


def _blocks(layout: Layout, days: list[Day], token: str, remote: bool) -> da.Array:
    """An array in shape only: each of its blocks is a mapping of all bands, read by one task."""
    pixel_bytes = sum(band.dtype.itemsize for band in layout.bands.values())
    runs = _runs(days, layout.grid.shape, pixel_bytes)
    rows, columns = _windows(layout.grid.shape, pixel_bytes * max(map(len, runs)))
    if remote:  # each task waits for its own requests
        runs = [[day] for day in days]
        rows, columns = (_slices(side, _REMOTE_SIDE) for side in layout.grid.shape)
    sizes = {
        "t": tuple(map(len, runs)),
        "y": tuple(part.stop - part.start for part in rows),
        "x": tuple(part.stop - part.start for part in columns),
    }
    arguments: list[Any] = []
    along: dict[str, Sequence[Any]] = {"t": runs, "y": rows, "x": columns}
    for axis, parts in along.items():
        boxed = np.fromiter(parts, object, len(parts))
        arguments += [da.from_array(boxed, chunks=1, name=f"raster-{axis}-{token}"), axis]
    return da.blockwise(
        partial(_read_boxed, layout),
        "tyx",
        *arguments,
        name=f"read-rasters-{token}",
        adjust_chunks=sizes,
        meta=np.empty((0, 0, 0), object),
    )


def _read_boxed(layout: Layout, run: NDArray, rows: NDArray, columns: NDArray) -> Planes:
    return read_block(layout, run[0], (rows[0], columns[0]))


def _runs(days: list[Day], shape: tuple[int, int], pixel_bytes: int) -> list[list[Day]]:
    """Days that are read together: those of one file, and those too small to be worth a task."""
    small = min(_SMALL_BLOCK_DAYS, _SMALL_BLOCK_BYTES // (math.prod(shape) * pixel_bytes))
    most = _BLOCK_BYTES // (min(shape[0], _TILE) * min(shape[1], _TILE) * pixel_bytes)
    runs: list[list[Day]] = []
    before: set[Path] = set()
    for day in days:
        files = {image.source.path for scene in day for image in scene}
        if not runs or len(runs[-1]) >= (most if files & before else small):
            runs.append([])
        runs[-1].append(day)
        before = files
    return runs


def _windows(shape: tuple[int, int], pixel_bytes: int) -> tuple[list[slice], list[slice]]:
    """Whole rows where they fit in a block, else tiles."""
    pixels = _BLOCK_BYTES // pixel_bytes
    columns = _side(shape[1], pixels // min(shape[0], _TILE))
    rows = _side(shape[0], pixels // columns)
    return _slices(shape[0], rows), _slices(shape[1], columns)


def _side(whole: int, most: int) -> int:
    return whole if whole <= most else max(_TILE, most // _TILE * _TILE)


def _slices(whole: int, side: int) -> list[slice]:
    return [slice(start, min(start + side, whole)) for start in range(0, whole, side)]
