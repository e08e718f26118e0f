"""A prior from MCD43A1 and MCD12Q1, read a block of cells and a few dates at a time.

Each median is taken in two stages, as on Earth Engine: over a window's pixels on one date,
then over the years.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seamcube.batch.resources import for_each, worker_count
from seamcube.errors import InputError, InputWarning
from seamcube.io.opening import open_land_cover, open_stack
from seamcube.model import grid
from seamcube.model.stack import REFLECTANCE, day_dates, day_numbers, space_dims
from seamcube.prior import layout
from seamcube.prior.kernels import group_medians
from seamcube.prior.layout import CELL_COLUMNS, CELL_PIXELS, CLASSES, SLOT_DAYS, Integers
from seamcube.prior.lookup import nearest_years
from seamcube.progress import Advance, announce_compilation, progress

_KERNELS = ("iso", "vol", "geo")
_SNOW = "snow_flag"
_BLOCK_CELLS = 6  # a side
_READ_BYTES = 200_000_000

Region = dict[str, Any]  # for `isel`


@dataclass(frozen=True)
class _Block:
    """Some cells, and the pixels in their windows. A member is one pixel in one window."""

    cells: Integers
    brdf: xr.Dataset
    member_cells: Integers  # indices into `cells`
    member_pixels: Integers  # indices into the flattened pixels of `brdf`


def build_prior(
    brdf: Any, land_cover: Any, *, snow: Any = None, workers: int | None = None
) -> xr.Dataset:
    """Build the BRDF and phenology database that `prior=` takes.

    Parameters
    ----------
    brdf
        MCD43A1, as a raster or sites: anything that `open_stack` opens. It may be lazy.
    land_cover
        MCD12Q1 or other IGBP classes for the same place, for one year or several.
    snow
        MCD43A2's `Snow_BRDF_Albedo` for the same place and days. It adds curves for snow-free
        ground.
    workers
        Threads; all cores by default.
    """
    workers = worker_count(workers)
    brdf, cover = _prepared(open_stack(brdf)), open_land_cover(land_cover)[["land_cover"]]
    bands, regions = _bands(brdf), _block_regions(brdf)
    cover = grid.align(cover, brdf, "The land cover", "nan")
    if snow is not None:
        brdf = brdf.assign({_SNOW: _snow_flag(snow, brdf)})
    announce_compilation()
    parts = []
    with progress("prior", len(regions)) as advance:
        for number, region in regions.items():
            block = _block(number, brdf.isel(region))
            by_date = _date_medians(block, cover.isel(region), bands, workers, advance)
            parts.append((block.cells, *_slot_medians(*by_date, brdf["slot"].values)))
    cells, values, counts = map(np.concatenate, zip(*parts, strict=True))
    _warn_of_short_input(counts)
    rows, columns = np.divmod(cells, CELL_COLUMNS)
    grounds = 1 + (snow is not None)
    everywhere, *snow_free = zip(
        np.split(values, grounds, 3), np.split(counts, grounds, 3), strict=True
    )
    prior = layout.make_prior(rows, columns, *everywhere, bands, _provenance(brdf), *snow_free)
    return prior.sortby(["row", "column"])


def _bands(brdf: xr.Dataset) -> list[str]:
    bands = [band for band in REFLECTANCE if all(f"{band}_{each}" in brdf for each in _KERNELS)]
    if not bands:
        raise InputError(
            f"A prior needs MCD43A1's three kernel weights for at least one band, and "
            f"{brdf.attrs.get('product', 'the input')} has {', '.join(map(str, brdf))}. "
            "Give the BRDF_Albedo_Parameters layers of MCD43A1."
        )
    return bands


def _prepared(brdf: xr.Dataset) -> xr.Dataset:
    """The dates to read, each with its `slot`."""
    grid.require_position(brdf)
    chosen, slots = layout.slot_dates(brdf["time"].values)
    return brdf.isel(time=chosen).assign_coords(slot=("time", slots))


def _snow_flag(source: Any, brdf: xr.Dataset) -> xr.Variable:
    """On the pixels and dates of `brdf`; NaN where it is unknown."""
    flags = open_stack(source, bands={_SNOW: layout.SNOW_LAYER}, nodata=255)[[_SNOW]]
    days, steps = np.unique(day_numbers(flags["time"]), return_index=True)
    wanted = day_numbers(brdf["time"])
    if not np.isin(wanted, days).any():
        raise InputError("The snow flag has none of MCD43A1's days. Give MCD43A2 for those days.")
    flags = flags.isel(time=steps).assign_coords(time=day_dates(days))
    flags = flags.reindex(time=day_dates(wanted))
    return grid.align(flags, brdf, "The snow flag", "nan")[_SNOW].variable


def _windows(lat: np.ndarray, lon: np.ndarray) -> Integers:
    """(4, pixel): the cells whose windows hold each pixel, or -1."""
    rows, columns = layout.modis_pixels(lat.ravel(), lon.ravel())
    row, column = ((each - layout.window(0).start) // CELL_PIXELS for each in (rows, columns))
    cells = [layout.cell_numbers(row - up, column - left) for up, left in np.ndindex(2, 2)]
    return np.where(rows >= 0, cells, -1)


def _block_numbers(cells: Integers) -> Integers:
    rows, columns = np.divmod(cells, CELL_COLUMNS)
    return layout.cell_numbers(rows // _BLOCK_CELLS, columns // _BLOCK_CELLS)


def _block_regions(brdf: xr.Dataset) -> dict[int, Region]:
    """For each block of cells, the rows and columns, or the sites, that feed it."""
    dims = space_dims(brdf)
    touched: dict[int, dict[str, np.ndarray]] = {}
    for piece, lat, lon in layout.positions_in_pieces(brdf):
        blocks = _block_numbers(_windows(lat, lon))
        for number in np.unique(blocks[blocks >= 0]):
            marks = touched.setdefault(number, {d: np.zeros(brdf.sizes[d], bool) for d in dims})
            inside = np.nonzero((blocks == number).any(0).reshape(lat.shape))
            for dim, indices in zip(dims, inside, strict=True):
                marks[dim][piece[dim]][indices] = True
    if not touched:
        raise InputError("No pixel of the MCD43A1 input lies on the globe. Check its CRS.")
    return {
        number: {dim: _indexer(mark) for dim, mark in marks.items()}
        for number, marks in touched.items()
    }


def _indexer(mark: np.ndarray) -> slice | np.ndarray:
    """A slice where one will do, since files read it faster."""
    at = np.flatnonzero(mark)
    return slice(at[0], at[-1] + 1) if at[-1] - at[0] + 1 == at.size else at


def _block(number: int, brdf: xr.Dataset) -> _Block:
    windows = _windows(*grid.positions(brdf))
    inside = _block_numbers(windows) == number
    cells, member_cells = np.unique(windows[inside], return_inverse=True)
    return _Block(cells, brdf, member_cells, np.nonzero(inside)[1])


def _date_medians(
    block: _Block, cover: xr.Dataset, bands: list[str], workers: int, advance: Advance
) -> tuple[np.ndarray, np.ndarray]:
    """Medians (date, band, cell, class, parameter), and the counts behind them.

    With a snow flag the bands come twice: over all pixels, then over the snow-free ones.
    """
    curves = len(bands) * (1 + (_SNOW in block.brdf))
    dates, groups = block.brdf["time"].values, block.cells.size * len(CLASSES)
    medians = np.empty((dates.size, curves, groups, 3), np.float32)
    counts = np.empty(medians.shape[:-1], np.int32)
    cover = cover if "time" in cover.dims else cover.expand_dims(time=dates[:1])
    years = nearest_years(cover["time"].values, dates)
    for year in np.unique(years):
        members = _members_by_group(block, _flat(cover["land_cover"].isel(time=[year]))[0])
        for batch in _batches(np.flatnonzero(years == year), block.brdf, len(bands)):
            part = _read(block.brdf.isel(time=batch), bands)
            medians[batch], counts[batch] = _batch_medians(part, bands, members, workers)
            advance(batch.size / dates.size)
    shape = (dates.size, curves, block.cells.size, len(CLASSES))
    return medians.reshape(*shape, 3), counts.reshape(shape)


def _members_by_group(block: _Block, classes: np.ndarray) -> tuple[Integers, Integers]:
    """Pixels sorted by cell and class, and where each such group starts."""
    classes = classes[block.member_pixels]
    known = np.isin(classes, CLASSES)
    groups = block.member_cells[known] * len(CLASSES) + classes[known].astype(int) - 1
    order = np.argsort(groups, kind="stable")
    starts = np.searchsorted(groups[order], np.arange(block.cells.size * len(CLASSES) + 1))
    return block.member_pixels[known][order], starts


def _batches(dates: Integers, brdf: xr.Dataset, bands: int) -> list[Integers]:
    pixels = math.prod(brdf.sizes[dim] for dim in space_dims(brdf))
    size = max(_READ_BYTES // (16 * bands * pixels), 1)
    return np.split(dates, range(size, dates.size, size))


def _read(brdf: xr.Dataset, bands: list[str]) -> xr.Dataset:
    names = [f"{band}_{part}" for band in bands for part in (*_KERNELS, "quality")]
    return brdf[[name for name in (*names, _SNOW) if name in brdf]].compute()


def _batch_medians(
    brdf: xr.Dataset, bands: list[str], members: tuple[Integers, Integers], workers: int
) -> tuple[np.ndarray, np.ndarray]:
    found, snow_free = {}, {}

    def measure(band: str) -> None:
        f_iso, f_vol, f_geo = (_flat(brdf[f"{band}_{each}"]) for each in _KERNELS)
        if f"{band}_quality" in brdf:
            f_iso[_flat(brdf[f"{band}_quality"]) != 0] = np.nan
        found[band] = group_medians(f_iso, f_vol, f_geo, *members)
        if _SNOW in brdf:
            f_iso[_flat(brdf[_SNOW]) != 0] = np.nan
            snow_free[band] = group_medians(f_iso, f_vol, f_geo, *members)

    for_each(measure, bands, workers)
    curves = [each[band] for each in (found, snow_free) if each for band in bands]
    medians, counts = zip(*curves, strict=True)
    return np.stack(medians, 1), np.stack(counts, 1)


def _flat(variable: xr.DataArray) -> NDArray[np.float32]:
    """A copy shaped (time, pixel)."""
    values = variable.transpose("time", *space_dims(variable)).values
    return np.array(values, np.float32, order="C").reshape(len(values), -1)


def _slot_medians(
    medians: np.ndarray, counts: np.ndarray, slots: Integers
) -> tuple[np.ndarray, np.ndarray]:
    """Medians over the years and their counts, shaped for `make_prior`."""
    values = np.full((len(SLOT_DAYS), *medians.shape[1:]), np.nan, np.float32)
    totals = np.zeros(values.shape[:-1], np.int32)
    for slot in np.unique(slots):
        totals[slot] = counts[slots == slot].sum(0)
        measured = totals[slot] > 0
        values[slot, measured] = np.nanmedian(medians[slots == slot][:, measured], 0)
    return values.transpose(2, 3, 0, 1, 4), totals.transpose(2, 3, 0, 1)


def _warn_of_short_input(counts: np.ndarray) -> None:
    slots = counts.any((0, 1, 3)).sum()
    if 0 < slots < len(SLOT_DAYS) // 5:
        warnings.warn(
            f"MCD43A1 has values in only {slots} of the year's {len(SLOT_DAYS)} four-day steps, "
            "so the prior knows little of the seasons. Give it whole years.",
            InputWarning,
            stacklevel=3,
        )


def _provenance(brdf: xr.Dataset) -> dict[str, Any]:
    years = brdf["time"].dt.year.values
    attrs = {"source": "local MCD43A1", "first_year": int(years[0]), "last_year": int(years[-1])}
    return attrs | {name: brdf.attrs[name] for name in ("simulated",) if name in brdf.attrs}
