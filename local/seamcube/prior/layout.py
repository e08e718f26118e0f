"""The prior database of Liang et al. (2024), doi:10.5194/essd-16-177-2024, section 3.1.

Dimensions
    cell            any set of cells; `row` and `column` place each on a 50 km sinusoidal grid
    land_cover      IGBP classes 1 to 17
    day_of_year     1, 5, ..., 365
    band            names from `REFLECTANCE`
Variables
    f_iso           median isotropic kernel weight, as reflectance
    w_vol, w_geo    median f_vol / f_iso and f_geo / f_iso (eq. 2)
    count           pixels behind the medians; 0 where they were filled from neighbours
    *_snow_free     the same four, over the pixels that MCD43A2 calls snow-free. From format 2,
                    and only where that flag was given

Values are NaN only where no connected cell has the class.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from seamcube._version import __version__
from seamcube.errors import InputError
from seamcube.model import grid
from seamcube.model.stack import REFLECTANCE, space_dims
from seamcube.prior.kernels import fill_from_neighbours

PRIOR_FORMAT_VERSION = 2

CELL_PIXELS = 108  # MODIS 500 m pixels in 50 km
WINDOW_PIXELS = 216
CELL_ROWS, CELL_COLUMNS = 400, 800
CLASSES = tuple(range(1, 18))
SLOT_DAYS = tuple(range(1, 366, 4))
PARAMETERS = ("f_iso", "w_vol", "w_geo")
SNOW_FREE = "_snow_free"  # ends the names of the variables for snow-free ground
SNOW_LAYER = "Snow_BRDF_Albedo"  # of MCD43A2: 0 snow-free, 1 snow
DIMS = ("cell", "land_cover", "day_of_year", "band")

_PIXELS_A_DEGREE = 240
_PIECE_PIXELS = 1024
_LONG_NAMES = {
    "f_iso": "median isotropic kernel weight",
    "w_vol": "median of f_vol / f_iso",
    "w_geo": "median of f_geo / f_iso",
    "count": "pixels behind the medians, 0 where filled from neighbours",
}

Integers = NDArray[np.int64]


def window(cell: int) -> slice:
    """The global MODIS rows (or columns) that feed a row (or column) of cells."""
    start = cell * CELL_PIXELS - (WINDOW_PIXELS - CELL_PIXELS) // 2
    return slice(start, start + WINDOW_PIXELS)


def slot_dates(times: ArrayLike) -> tuple[Integers, Integers]:
    """The indices of each year's times nearest to `SLOT_DAYS`, and their slots."""
    dates = pd.DatetimeIndex(np.asarray(times))
    apart = abs(dates.day_of_year.to_numpy()[:, None] - np.array(SLOT_DAYS))
    table = pd.DataFrame({"year": dates.year, "slot": apart.argmin(1), "apart": apart.min(1)})
    chosen = table.groupby(["year", "slot"])["apart"].idxmin().to_numpy(np.int64)
    return chosen, table["slot"].to_numpy()[chosen]


def modis_pixels(lat: ArrayLike, lon: ArrayLike) -> tuple[Integers, Integers]:
    """Row and column on the global 500 m sinusoidal grid; -1 for a missing position."""
    lat, lon = np.asarray(lat, float), np.asarray(lon, float)
    east = np.where(abs(lon) > 180, (lon + 180) % 360 - 180, lon) * np.cos(np.radians(lat))

    def index(degrees: np.ndarray, cells: int) -> Integers:
        pixels = np.floor(degrees * _PIXELS_A_DEGREE).clip(0, cells * CELL_PIXELS - 1)
        return np.where(np.isfinite(east), pixels, -1).astype(np.int64)

    return index(90 - lat, CELL_ROWS), index(east + 180, CELL_COLUMNS)


def cell_numbers(rows: ArrayLike, columns: ArrayLike) -> Integers:
    """One number for each cell, in reading order; -1 off the grid."""
    rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
    on_grid = (rows >= 0) & (rows < CELL_ROWS) & (columns >= 0) & (columns < CELL_COLUMNS)
    return np.where(on_grid, rows * CELL_COLUMNS + columns, -1)


def nearest_cells(lat: ArrayLike, lon: ArrayLike) -> Integers:
    """The `cell_numbers` that serve these positions."""
    rows, columns = modis_pixels(lat, lon)
    return cell_numbers(rows // CELL_PIXELS, columns // CELL_PIXELS)


def find_cells(known: Integers, wanted: Integers) -> Integers:
    """Where each wanted cell number stands among the known ones; -1 if it is absent."""
    order = np.argsort(known)
    found = order[np.searchsorted(known, wanted, sorter=order).clip(max=known.size - 1)]
    return np.where(known[found] == wanted, found, -1)


def positions_in_pieces(dataset: xr.Dataset) -> Iterator[tuple[dict[str, slice], Any, Any]]:
    """Slices, latitudes and longitudes, a piece at a time: a mosaic's may not fit in memory."""
    dims = space_dims(dataset)
    side = _PIECE_PIXELS ** (2 // len(dims))
    for corner in np.ndindex(*(-(-dataset.sizes[dim] // side) for dim in dims)):
        piece = {d: slice(at * side, (at + 1) * side) for d, at in zip(dims, corner, strict=True)}
        yield piece, *grid.positions(dataset.isel(piece))


def make_prior(
    rows: ArrayLike,
    columns: ArrayLike,
    values: ArrayLike,
    counts: ArrayLike,
    bands: Sequence[str],
    attrs: Mapping[str, Any] | None = None,
    snow_free: tuple[ArrayLike, ArrayLike] | None = None,
) -> xr.Dataset:
    """A finished prior from raw medians, with the missing ones filled from their neighbours.

    `counts` is shaped as `DIMS`, and `values` has one more axis for `PARAMETERS`.
    NaN, or a count of 0, marks a missing median. `snow_free` holds such values and counts too.
    """
    rows, columns = np.asarray(rows, np.int16), np.asarray(columns, np.int16)
    neighbours = _neighbours(rows, columns)
    variables = _variables(values, counts, neighbours, "")
    if not variables["count"].values.any():
        raise InputError(
            "No pixel has both a full BRDF inversion and a land cover class, so the prior would "
            "be empty. Give MCD43A1 and MCD12Q1 for a larger region or more dates."
        )
    if snow_free is not None:
        variables |= _variables(*snow_free, neighbours, SNOW_FREE)
    prior = xr.Dataset(
        variables,
        coords={
            "row": ("cell", rows),
            "column": ("cell", columns),
            "land_cover": ("land_cover", np.array(CLASSES, np.uint8), {"long_name": "IGBP class"}),
            "day_of_year": np.array(SLOT_DAYS, np.int16),
            "band": np.array(bands, object),
        },
    )
    return prior.sel(band=[band for band in REFLECTANCE if band in bands]).assign_attrs(
        Conventions="CF-1.10",
        seamcube_format="prior",
        seamcube_format_version=PRIOR_FORMAT_VERSION,
        seamcube_version=__version__,
        **(attrs or {}),
    )


def has_snow_free(prior: xr.Dataset) -> bool:
    return f"count{SNOW_FREE}" in prior


def _variables(
    medians: ArrayLike, counts: ArrayLike, neighbours: Integers, suffix: str
) -> dict[str, xr.Variable]:
    values = np.array(medians, np.float32, order="C")
    known = (np.asarray(counts) > 0) & np.isfinite(values).all(-1)
    values[~known] = np.nan
    fill_from_neighbours(values, neighbours)
    arrays = dict(zip(PARAMETERS, np.moveaxis(values, -1, 0), strict=True))
    arrays["count"] = np.where(known, counts, 0).astype(np.int32)
    ground = ", on snow-free ground" if suffix else ""
    return {
        name + suffix: xr.Variable(
            DIMS, each, {"long_name": _LONG_NAMES[name] + ground, "units": "1"}
        )
        for name, each in arrays.items()
    }


def _neighbours(rows: np.ndarray, columns: np.ndarray) -> Integers:
    """(cell, 4): the cells that share an edge, or -1."""
    sides = [(-1, 0), (1, 0), (0, -1), (0, 1)]
    beside = np.stack([cell_numbers(rows + down, columns + right) for down, right in sides], -1)
    return find_cells(cell_numbers(rows, columns), beside)
