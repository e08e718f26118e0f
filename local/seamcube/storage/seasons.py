"""Season dates to a file. They are stored as days since 1970, with NaN for none."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from seamcube.storage.metadata import description_path, read_description, write_description
from seamcube.storage.site_table import as_text

_DAYS = {"units": "days since 1970-01-01", "calendar": "proleptic_gregorian"}
_YEARLY = ("cycles", "coverage")


def as_numbers(seasons: xr.Dataset) -> xr.Dataset:
    numbers = seasons.copy()
    for name, each in seasons.data_vars.variables.items():
        if each.dtype.kind == "M":
            days = (each - np.datetime64("1970-01-01", "ns")) / np.timedelta64(1, "D")
            numbers[name] = xr.Variable(each.dims, days.data.astype(np.float32), each.attrs | _DAYS)
    return numbers


def chunks_of(seasons: xr.Dataset) -> dict[str, int]:
    """A map of one year and cycle, in the tiles in which it is computed."""
    tiles = {
        dim: sizes[0]
        for each in seasons.values()
        for dim, sizes in each.variable.chunksizes.items()
    }
    usual = {"y": 512, "x": 512} | ({"year": 1, "cycle": 1} if not tiles else {})
    return {str(dim): min((usual | tiles).get(dim, n), n) for dim, n in seasons.sizes.items()}


def write_table(stored: xr.Dataset, path: Path) -> None:
    """A row for each site, year and cycle. A year without a cycle has one row, which says so."""
    write_description(stored, description_path(path))
    seasons = xr.decode_cf(stored.compute(), decode_timedelta=False)
    dims = [dim for dim in ("site", "year", "cycle") if dim in seasons.dims]
    table = seasons.to_dataframe(dim_order=dims).reset_index()
    if {"cycle", "peak"} <= set(table):
        table = table[table["peak"].notna() | (table["cycle"] == 1)]
        table["cycle"] = table["cycle"].where(table["peak"].notna())
    labels = [name for name in seasons.coords if name not in dims]
    table = table[[*dims, *labels, *seasons.data_vars]]
    for name in table.select_dtypes(exclude=["number", "datetime", "bool"]):
        table[name] = table[name].map(as_text)
    for name in {"cycle", "cycles", "quality", "length"} & set(table):
        table[name] = table[name].astype(pd.Int32Dtype())
    table.rename(columns=as_text).to_csv(path, index=False, lineterminator="\n", encoding="utf-8")


def read_table(path: Path) -> xr.Dataset:
    """The inverse of `write_table`."""
    stored, description = read_description(description_path(path))
    table = pd.read_csv(path, dtype={"site": str}, keep_default_na=False, na_values=[""])
    table = table.fillna({"cycle": 1, "site": ""})
    labels = {dim: stored[dim].values.tolist() for dim in ("year", "cycle")}
    labels["site"] = [str(as_text(name)) for name in stored["site"].values.tolist()]
    places = {dim: pd.Index(each).get_indexer(table[dim]) for dim, each in labels.items()}
    whole = len(table.drop_duplicates(["site", "year"])) == len(labels["site"]) * len(
        labels["year"]
    )
    if not whole or min(each.min() for each in places.values()) < 0:
        raise ValueError(f"its rows are not those that {description_path(path).name} describes")
    for name, each in description["variables"].items():
        dims = [dim for dim in labels if dim != "cycle" or name not in _YEARLY]
        column = table[as_text(name)]
        if each["attrs"].get("units") == _DAYS["units"]:
            column = (pd.to_datetime(column) - pd.Timestamp(0)) / pd.Timedelta(days=1)
        none = np.nan if np.dtype(each["dtype"]).kind == "f" else 0
        values = np.full([len(labels[dim]) for dim in dims], none, each["dtype"])
        values[tuple(places[dim] for dim in dims)] = column
        stored[name] = dims, values, each["attrs"]
    return xr.decode_cf(stored, decode_timedelta=False)


def is_table(path: Path) -> bool:
    attrs = read_description(description_path(path))[1]["attrs"]
    return attrs.get("seamcube_format") == "seasons"
