"""`derived.phenology`: checks the request, and runs the kernel tile by tile."""

import json
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any
from uuid import uuid4

import dask.array
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks, slices_from_chunks

from seamcube._version import __version__
from seamcube.batch.resources import for_each, memory_bytes, worker_count
from seamcube.errors import InputError, InputWarning
from seamcube.model.cube import FORMAT_VERSIONS, day_text, with_cf_labels
from seamcube.model.grid import space_coords
from seamcube.model.stack import day_numbers, is_lazy, space_dims
from seamcube.progress import announce_compilation
from seamcube.seasons import layout
from seamcube.seasons.curve import LONGEST_GAP_DAYS
from seamcube.seasons.cycles import FIELDS, Rules
from seamcube.seasons.index import default_index, index_inputs, is_index, with_index
from seamcube.seasons.pixels import find_seasons
from seamcube.storage.guarding import sources_of

_MIN_AMPLITUDE = 0.1  # as in MCD12Q2
_FEWEST_DAYS = 90
_MOST_CYCLES = 8  # as many as peaks can be told apart in a year
_BYTES_A_VALUE = 48  # the bands, the index, their sigmas and qa, with copies
_SIGMA_DAYS = 4  # a daily index gets its sigma anew so often
_VALUES_IN_CACHE = 400_000


def phenology(
    cube: xr.Dataset,
    index: str | None = None,
    *,
    thresholds: Sequence[float] = (0.15, 0.5, 0.9),
    min_amplitude: float | None = None,
    max_cycles: int = 3,
    year_start: int | None = None,
    memory: str | int | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """The dates and the size of each growing season, by `year` and `cycle`. Lazy if the cube is.

    The seven dates are those of MCD12Q2 (doi:10.5067/MODIS/MCD12Q2.061): `greenup`,
    `midgreenup`, `maturity`, `peak`, `senescence`, `midgreendown` and `dormancy`. Each has a
    `_sigma` in days. They are NaT where there is no season, or where the record cuts it.

    Parameters
    ----------
    cube
        From any method, with a value at least every 32 days. Best made with `snow_free=True`.
    index
        A variable of the cube, or an index of its bands. By default EVI2, else the cube's own
        `evi` or `ndvi`.
    thresholds
        The shares of the amplitude at greenup, midgreenup and maturity, and so on the way down.
    min_amplitude
        The least rise and fall of a cycle, in the index's units; 0.1 for an index within ±1.
    max_cycles
        How many cycles of a year are described. Of more, the largest are kept.
    year_start
        The month in which a year begins; a cycle belongs to the year of its peak. By default
        January, and July south of the equator.
    memory
        For the tiles that are read at once, such as "500MB".
    workers
        Threads; all cores by default. For a lazy cube, as many as dask will use.
    """
    cube = _checked(cube)
    index = default_index(cube) if index is None else index
    index = index if index in cube else str(index).lower()
    space, days = space_dims(cube), _days(cube)
    inputs = index_inputs(cube, index).transpose("time", *space, ...)
    rules = _rules(index, thresholds, min_amplitude)
    if not isinstance(max_cycles, Integral) or not 1 <= max_cycles <= _MOST_CYCLES:
        raise InputError(f"max_cycles must be from 1 to {_MOST_CYCLES}, not {max_cycles!r}.")
    months = layout.start_months(cube, year_start)
    years = layout.years_of(days, months.values)
    frame = _frame(cube, years, max_cycles, months, index, rules)
    workers = worker_count(workers)
    tiles = _tiles(inputs, memory_bytes(memory, workers) / workers)
    new_years = layout.new_years(years, months.values) - days[0]
    finder = _Finder(inputs, index, days - days[0], new_years, rules, int(max_cycles))
    found = finder.lazily(tiles) if is_lazy(inputs) else finder.now(tiles, workers)
    units = cube[index].attrs.get("units", "1") if index in cube else "1"
    seasons = layout.labelled(found, frame, int(days[0]), index, units)
    seasons.encoding["inputs"] = sorted(set(sources_of(cube)))  # which `save` must not replace
    return seasons


@dataclass(frozen=True, eq=False)
class _Finder:
    """The seasons of a window of the cube, as `layout.labelled` takes them."""

    cube: xr.Dataset
    index: str
    days: np.ndarray
    new_years: np.ndarray
    rules: Rules
    max_cycles: int

    @property
    def leading(self) -> tuple[int, int]:
        return len(FIELDS) * self.max_cycles + 2, self.new_years.shape[-1] - 1

    def now(self, tiles: tuple, workers: int) -> np.ndarray:
        found = np.empty((*self.leading, *map(sum, tiles)), np.float32)

        def fill(window: tuple[slice, ...]) -> None:
            found[:, :, *window] = self(window)

        for_each(fill, slices_from_chunks(tiles), workers)
        return found

    def lazily(self, tiles: tuple) -> dask.array.Array:
        """Each task reads its own window: dask, left to rechunk, may hold most of the cube."""
        name, places = f"seasons-{uuid4().hex}", np.ndindex(*map(len, tiles))
        tasks = {
            (name, 0, 0, *place): (self, window)
            for place, window in zip(places, slices_from_chunks(tiles), strict=True)
        }
        chunks = (*((size,) for size in self.leading), *tiles)
        return dask.array.Array(tasks, name, chunks, dtype=np.float32)

    def __call__(self, window: tuple[slice, ...]) -> np.ndarray:
        announce_compilation()
        space = space_dims(self.cube)
        part = self.cube.isel(dict(zip(space, window, strict=True)))
        every = _SIGMA_DAYS if self.days[-1] < self.days.size else 1
        part = with_index(part.compute(scheduler="synchronous"), self.index, every)
        shape, years = part[self.index].shape, self.leading[1]

        def series(name: str, dtype: Any, absent: float) -> np.ndarray:
            values = part[name].values if name in part else np.full(shape, absent, dtype)
            return np.require(values, dtype, ["C", "W"]).reshape(shape[0], -1)

        pixels = math.prod(shape[1:])
        new_years = self.new_years[window] if self.new_years.ndim > 1 else self.new_years
        seasons = np.full((len(FIELDS), years, self.max_cycles, pixels), np.nan, np.float32)
        counts = np.empty((2, years, pixels), np.float32)
        find_seasons(
            self.days,
            series(self.index, np.float32, np.nan),
            series(f"{self.index}_sigma", np.float32, np.nan),
            series("qa", np.uint16, 0),
            np.array(np.broadcast_to(new_years, (pixels, years + 1)), order="C"),
            self.rules,
            seasons,
            counts,
        )
        by_cycle = seasons.swapaxes(1, 2).reshape(-1, years, pixels)
        return np.concatenate([by_cycle, counts]).reshape(*self.leading, *shape[1:])


def _checked(cube: Any) -> xr.Dataset:
    if not isinstance(cube, xr.Dataset):
        raise InputError(
            f"A cube is an xarray Dataset, not a {type(cube).__name__}. "
            "Open a saved one with `seamcube.open_cube`."
        )
    if "qa" not in cube and ("flags" in cube or "reading" in cube.attrs):
        raise InputError("Season dates need a cube, and this is a stack. Reconstruct it first.")
    if "time" not in cube.dims or cube["time"].dtype.kind != "M" or 0 in cube.sizes.values():
        raise InputError("Season dates need a cube with pixels, and dates along `time`.")
    if cube.attrs.get("geometry") == "observed":
        message = "The cube has each day's own view angles, which disturb season dates."
        warnings.warn(f"{message} Reconstruct it at nadir.", InputWarning, stacklevel=3)
    if cube.attrs.get("method") == "rtlsr_mp" and '"extended"' not in cube.attrs.get("options", ""):
        message = "The published form of rtlsr_mp brings spring weeks early in deciduous forest."
        warnings.warn(f"{message} Use form='extended', or another method.", InputWarning, 3)
    space = ["y", "x"] if {"y", "x"} <= set(cube.coords) and "site" not in cube.coords else ["site"]
    for dim in space:  # as after `sel` of one label
        if dim not in cube.dims and not {"y", "x"} <= set(cube.dims):
            cube = cube.expand_dims(dim)
    return cube


def _days(cube: xr.Dataset) -> np.ndarray:
    """A mean over a period stands for its middle day."""
    days, time = day_numbers(cube["time"]).astype(np.int64), cube["time"]
    bounds = time.attrs.get("bounds") or time.encoding.get("bounds")
    if bounds in cube.variables:
        days = (day_numbers(cube[bounds].transpose("time", ...)).astype(np.int64).sum(1) - 1) // 2
    steps = np.diff(days)
    if (steps <= 0).any():
        raise InputError(
            f"The cube's days must rise, and do not at {day_text(days[np.argmax(steps <= 0)])}. "
            "Sort them, and keep one value a day."
        )
    if days[-1] - days[0] < _FEWEST_DAYS or np.median(steps) > LONGEST_GAP_DAYS:
        raise InputError(
            f"Season dates need {_FEWEST_DAYS} days or more, with a value at least every "
            f"{LONGEST_GAP_DAYS}. The cube has {days.size} from {day_text(days[0])} to "
            f"{day_text(days[-1])}. Reconstruct a longer or a denser one."
        )
    return days


def _rules(index: str, thresholds: Any, min_amplitude: Any) -> Rules:
    try:
        low, middle, high = map(float, thresholds)
    except (TypeError, ValueError):
        low = middle = high = np.nan
    if not 0 < low < middle < high < 1:
        raise InputError(
            f"thresholds are three rising shares between 0 and 1, such as 0.15, 0.5 and 0.9, "
            f"not {thresholds!r}."
        )
    if min_amplitude is None:
        if not is_index(index):
            raise InputError(
                f"How far must {index} rise to make a season? Give min_amplitude "
                "(--min-amplitude), in its own units."
            )
        min_amplitude = _MIN_AMPLITUDE
    if not isinstance(min_amplitude, Real) or not 0 < float(min_amplitude) < np.inf:
        raise InputError(f"min_amplitude must be a number above 0, not {min_amplitude!r}.")
    return Rules((low, middle, high), float(min_amplitude))


def _frame(
    cube: xr.Dataset, years: np.ndarray, count: int, months: xr.Variable, index: str, rules: Rules
) -> xr.Dataset:
    coords = {
        "year": ("year", years, {"long_name": "calendar year in which the year of seasons begins"}),
        "cycle": ("cycle", np.arange(1, count + 1, dtype=np.int32), {"long_name": "cycle"}),
        **{dim: np.arange(cube.sizes[dim]) for dim in space_dims(cube)},
        **space_coords(cube),
        "year_start": months,
    }
    kept = ("method", "method_version", "options", "product", "simulated")
    attrs = {name: cube.attrs[name] for name in kept if name in cube.attrs} | {
        "title": "Seasons from a seamcube cube",
        "seamcube_format": "seasons",
        "seamcube_format_version": FORMAT_VERSIONS["seasons"],
        "seamcube_version": __version__,
        "index": index,
        "season_options": json.dumps(rules._asdict()),
    }
    return with_cf_labels(xr.Dataset(coords=coords, attrs=attrs).drop_encoding().compute())


def _tiles(cube: xr.Dataset, memory: float) -> tuple:
    """The sizes of the tiles along each axis: the cube's own chunks, halved until they fit."""
    space, values = space_dims(cube), memory / _BYTES_A_VALUE
    shape = tuple(cube.sizes[dim] for dim in space)
    chunked = [each for each in cube.values() if each.chunks and set(space) <= set(each.dims)]
    if chunked:
        tile = [chunked[0].variable.chunksizes[dim][0] for dim in space]
    else:
        tile, values = list(shape), min(values, _VALUES_IN_CACHE)
    while math.prod(tile) > max(values / cube.sizes["time"], 1):
        axis = 0 if tile[0] > 1 else -1
        tile[axis] = -(-tile[axis] // 2)
    return normalize_chunks(tuple(tile), shape)
