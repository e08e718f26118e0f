"""Ancillary inputs opened, checked against the stack and aligned to it by coordinates."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine

from seamcube.errors import InputError, InputWarning
from seamcube.io.find.sites import place_name
from seamcube.io.identify import samples
from seamcube.io.identify.layers import listed
from seamcube.io.opening import open_plainly
from seamcube.io.options import NoBandError
from seamcube.methods.drivers.daily import Days, covered_days, daily_values
from seamcube.methods.drivers.weather import UNITS, Reading, daily_weather, split_weather
from seamcube.model import grid
from seamcube.model.cube import day_text
from seamcube.model.stack import day_dates, day_numbers, is_lazy, space_dims
from seamcube.products.schema import fold
from seamcube.products.table import KERNELS, PRODUCTS
from seamcube.products.weather import VARIABLES, WEATHER

_PERCENT = ("%", "percent", "vol%", "vol.%")
_QA_LAYERS = ("flags", "day_offset", "qa")
_REANALYSIS_CELLS = (0.1, 0.25)  # degrees: ERA5-Land's and ERA5's


def open_drivers(source: Any, stack: xr.Dataset, days: Days, names: Sequence[str]) -> xr.Dataset:
    """Those of `names` that `source` holds, on the stack's pixels and on `days`.

    `source` is anything that `open_stack` opens, or a list of such, each on its own grid.
    Composites go through HANTS. `air_temperature` comes as daily means in degrees C and
    `precipitation` as daily sums in mm, with their gaps left open. What is not covered is NaN,
    with a warning. The result is lazy if the stack is.
    """
    opened, weather = _open(source if isinstance(source, list | tuple) else [source], names)
    found = {
        name: _weather_records(weather, name)
        if name in WEATHER
        else _joined([_record(each, name) for each in opened if name in each])
        for name in names
    }
    if not any(found.values()):
        held = sorted({str(name) for each in opened for name in each} - set(_QA_LAYERS))
        held += sorted({each.variable.name for each in weather})
        raise InputError(
            f"The drivers hold {', '.join(held) or 'nothing'}, but not {' or '.join(names)}. "
            "Give drivers with such a variable, choose another `index`, or leave them out."
        )
    return xr.Dataset(
        {name: _driver(each, name, stack, days) for name, each in found.items() if each}
    )


def open_kernel_weights(
    source: Any, stack: xr.Dataset, days: Days, bands: Sequence[str], magnitude: bool = False
) -> xr.Dataset:
    """MCD43A1's full inversions, and `magnitude` ones, as `<band>_iso`, `_vol` and `_geo`."""
    product = open_plainly(source, "brdf")
    held = [band for band in bands if all(f"{band}_{kernel}" in product for kernel in KERNELS)]
    if not held:
        raise InputError(
            f"brdf holds no kernel weights for {', '.join(bands)}. Give MCD43A1, or a dataset "
            f"with variables such as {bands[0]}_iso, {bands[0]}_vol and {bands[0]}_geo."
        )
    known, rows = np.unique(day_numbers(product.time), return_index=True)
    wanted = np.isin(known, days)
    if not wanted.any():
        raise _no_common_day("brdf", known, days)
    product = _as_lazy_as(stack, product.isel(time=rows[wanted]))
    good = {
        f"{band}_{kernel}": product[f"{band}_{kernel}"].where(
            product.get(f"{band}_quality", 0) <= int(magnitude)
        )
        for band in held
        for kernel in KERNELS
    }
    weights = xr.Dataset(good).drop_vars("sensor", errors="ignore")
    weights = grid.align(weights.assign_coords(time=day_dates(known[wanted])), stack, "brdf", "nan")
    weights = weights.reindex(time=day_dates(days)).astype(np.float32)
    return weights if is_lazy(stack) else weights.compute()


def _open(
    sources: Sequence[Any], names: Sequence[str]
) -> tuple[list[xr.Dataset], dict[Reading, list[xr.Dataset]]]:
    """The sources as stacks, but for their weather, which has units and hours of its own."""
    layers = (layer for each in PRODUCTS.values() for layer in each.layers if layer.name in names)
    wanted = set(map(fold, (*names, *(each for layer in layers for each in layer.spellings))))
    opened: list[xr.Dataset] = []
    weather: dict[Reading, list[xr.Dataset]] = defaultdict(list)
    for source in sources:
        with _asking_for(names, source):
            records, others = split_weather(source) if set(names) & set(WEATHER) else ({}, [])
            others = [each for each in others if wanted & set(map(fold, each.data_vars))]
            if others or not records:
                opened.append(open_plainly(others if records else source, "a driver"))
        for reading, found in records.items():
            weather[reading] += found
    return opened, weather


@contextmanager
def _asking_for(names: Sequence[str], source: Any) -> Iterator[None]:
    try:
        yield
    except NoBandError as error:  # its advice is of options that drivers do not take
        label = source if isinstance(source, str | PathLike) else "One of the drivers"
        raise InputError(
            f"{label} holds {listed(error.layers)}, but not {' or '.join(names)}. Give its "
            "variables those names, or leave it out."
        ) from error


def _weather_records(weather: dict[Reading, list[xr.Dataset]], name: str) -> list[xr.Dataset]:
    """Files are joined first: a day of ERA5-Land ends in the next month's file."""
    readings = sorted(weather, key=lambda each: VARIABLES.index(each.variable))
    return [
        daily_weather(_as_cells(record) if reading.variable.reanalysis else record, reading)
        for reading in readings
        if reading.variable.name == name
        for record in _joined(weather[reading])
    ]


def _as_cells(record: xr.Dataset) -> xr.Dataset:
    """The rows of a reanalysis's table are cells, which serve all that lies in them."""
    if "site" not in record.coords or not grid.has_position(record):
        return record
    lat, lon = record["lat"].values, record["lon"].values
    if list(record["site"].values) != list(map(place_name, lat, lon)):
        return record
    lon = lon if np.ptp(lon) < 180 and lon.min() < 180 else (lon + 180) % 360 - 180
    for size in _REANALYSIS_CELLS:
        cells = np.array([lat, lon]) / size
        rows, columns = np.rint([cells[0].max() - cells[0], cells[1] - cells[1].min()]).astype(int)
        shape = rows.max() + 1, columns.max() + 1
        if np.abs(cells - np.rint(cells)).max() < 1e-3 and math.prod(shape) <= 10 * lat.size:
            index = np.full(shape, -1)
            index[rows, columns] = np.arange(lat.size)
            corner = Affine(size, 0, lon.min() - size / 2, 0, -size, lat.max() + size / 2)
            sites = xr.DataArray(index, grid.grid_coords(4326, corner, shape), ("y", "x"))
            bare = record.drop_vars([name for name in record.coords if "site" in record[name].dims])
            return bare.isel(site=sites).where(sites >= 0)
    return record


def _driver(records: list[xr.Dataset], name: str, stack: xr.Dataset, days: Days) -> xr.DataArray:
    dated = [each for each in records if covered_days(each, name, days).any()]
    if not dated:
        raise _no_common_day(f"The driver {name}", day_numbers(records[0].time), days)
    placed = _overlapping(
        dated, name, stack, by_name=len({_site_names(each) for each in records}) > 1
    )
    parts = [_on_stack(_as_lazy_as(stack, each), name, stack, days) for each, _ in placed]
    values = reduce(xr.DataArray.fillna, parts).astype(np.float32).transpose("time", ...)
    values = values.assign_attrs(units=UNITS[name]) if name in UNITS else values
    if is_lazy(stack):  # too large to look at, so judged by its coordinates
        shares = [covered_days(each, name, days).mean() * share for each, share in placed]
        _check_coverage(name, sum(shares) * any(_shows_values(it, name) for it, _ in placed), days)
        return values
    values = values.compute()
    _check_coverage(name, float(values.notnull().mean()), days)
    return values


def _shows_values(record: xr.Dataset, name: str) -> bool:
    """Of one that is large and lazy, a sample can only raise a doubt."""
    layer = {name: record[name].variable}
    if np.isfinite(samples.values_of(layer, {name: ()})[name]).any():
        return True
    if samples.is_small(layer) or not record[name].chunks:
        return False
    message = f"The driver {name} has no valid value in any of the blocks that were sampled."
    warnings.warn(f"{message} Where it has none, the method does without it.", InputWarning, 2)
    return True


def _record(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """One variable with its QA, in our units."""
    record = dataset[[name, *(layer for layer in _QA_LAYERS if layer in dataset)]]
    if str(record[name].attrs.get("units", "")).strip().lower() in _PERCENT:
        record[name] = (record[name] / 100).drop_attrs(deep=False)
    if dataset.attrs.get("product") == "ERA5-Land":
        record = _as_cells(record)
    return record.drop_vars("sensor", errors="ignore").drop_attrs(deep=False)


def _joined(records: list[xr.Dataset]) -> list[xr.Dataset]:
    """Records of the same pixels as one, so that Terra's and Aqua's composites share a fit."""
    groups: list[list[xr.Dataset]] = []
    for record in records:
        same = [group for group in groups if _same_layout(group[0], record)]
        if same:
            same[0].append(record)
        else:
            groups.append([record])
    options: dict[str, Any] = {"coords": "minimal", "compat": "override", "join": "override"}
    return [
        xr.concat(group, "time", **options).sortby("time") if len(group) > 1 else group[0]
        for group in groups
    ]


def _same_layout(one: xr.Dataset, other: xr.Dataset) -> bool:
    places = [xr.Dataset(coords=grid.space_coords(each)) for each in (one, other)]
    same_crs = grid.crs_of(one) == grid.crs_of(other)
    return set(one) == set(other) and same_crs and places[0].equals(places[1])


def _overlapping(
    records: list[xr.Dataset], name: str, stack: xr.Dataset, by_name: bool
) -> list[tuple[xr.Dataset, float]]:
    """The records that cover any of the stack's pixels, each with the share that it covers."""
    placed, refusal = [], InputError(f"No file of the driver {name} is of the stack's sites.")
    for record in records:
        if by_name and _of_other_sites(record, stack):
            continue
        dims = space_dims(record)
        ones = np.broadcast_to(np.float32(1), [record.sizes[dim] for dim in dims])
        footprint = xr.Dataset({"covered": (dims, ones)}, grid.space_coords(record))
        try:
            covered = grid.align(footprint, stack, f"The driver {name}", "nan")["covered"]
            placed.append((record, float(covered.notnull().mean())))
        except InputError as error:
            refusal = error
    if not placed:
        raise refusal
    return placed


def _site_names(record: xr.Dataset) -> tuple[str, ...]:
    return tuple(record["site"].values) if "site" in record.coords else ()


def _of_other_sites(record: xr.Dataset, stack: xr.Dataset) -> bool:
    """A lone table with no position serves a lone pixel, but one of many must bear its name."""
    named = "site" in record.coords and "site" in stack.coords
    return named and not grid.has_position(record) and not record["site"].isin(stack["site"]).any()


def _on_stack(record: xr.Dataset, name: str, stack: xr.Dataset, days: Days) -> xr.DataArray:
    """Made daily on whichever of the two grids has fewer pixels."""
    if _pixels(record) <= _pixels(stack):
        daily = daily_values(record, name, days).to_dataset(name=name)
        return grid.align(daily, stack, f"The driver {name}", "nan")[name]
    aligned = grid.align(record, stack, f"The driver {name}", "nan")
    for layer in set(_QA_LAYERS) & set(record):
        aligned[layer] = aligned[layer].fillna(0).astype(record[layer].dtype)
    return daily_values(aligned, name, days)


def _pixels(dataset: xr.Dataset) -> int:
    return math.prod(dataset.sizes[dim] for dim in space_dims(dataset))


def _as_lazy_as(stack: xr.Dataset, dataset: xr.Dataset) -> xr.Dataset:
    """A coarse input spread over a lazy stack's pixels may be larger than memory."""
    return dataset.chunk() if is_lazy(stack) and not is_lazy(dataset) else dataset


def _check_coverage(name: str, share: float, days: Days) -> None:
    period = f"from {day_text(days[0])} to {day_text(days[-1])}"
    if share == 0 and name not in WEATHER:
        raise InputError(
            f"The driver {name} has no valid value on the stack's pixels {period}. "
            "Check its units and its dates, or leave it out."
        )
    if share < 1 - 1e-9:
        message = (
            f"The driver {name} covers {math.floor(share * 1000) / 10}% of the stack's pixels and "
            f"days {period}. The method does without it for the rest, or leaves those empty."
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _no_common_day(what: str, known: Days, days: Days) -> InputError:
    return InputError(
        f"{what} runs from {day_text(known[0])} to {day_text(known[-1])}, and has none of the days "
        f"from {day_text(days[0])} to {day_text(days[-1])}. Give one for the same period."
    )
