"""What users hold in Python: xarray objects, also as stackstac and odc-stac make them.

What a catalogue says of each band and scene becomes the attributes that files would have.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from seamcube.io.dates import parse_dates

# Coordinates that name each step's scene, most telling first.
_SCENE_NAMES = (
    "id",
    "system:id",
    "system:index",
    "hls:product",
    "product",
    "platform",
    "satellite",
)


def as_dataset(given: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(given, xr.DataArray):
        name, source = str(given.name or "values"), given.encoding.get("source")
        if "band" in given.coords and (not given.name or name.startswith("stackstac-")):
            given = given if "band" in given.dims else given.expand_dims("band")
        given = given.to_dataset(name="values" if name.startswith("stackstac-") else name)
        given.encoding = {"source": source} if source else {}
    return _with_start_dates(given)


def catalogue_attributes(bands: xr.DataArray, position: int) -> dict[str, Any]:
    """stackstac keeps each asset's `raster:bands`, whether or not it has applied them."""
    if "raster:bands" not in bands.coords:
        return {}
    stated = np.broadcast_to(bands["raster:bands"].values, bands.shape)[position]
    if not isinstance(stated, Mapping):
        return {}
    # Earth Search states an offset that it has taken out of the values already.
    corrected = np.any(bands.coords.get("earthsearch:boa_offset_applied", False))
    names = {"nodata": "nodata"} | (
        {} if corrected else {"scale": "catalogue_scale", "offset": "catalogue_offset"}
    )
    return {ours: stated[theirs] for theirs, ours in names.items() if theirs in stated}


def scene_names(dataset: xr.Dataset, by_sensor: bool) -> dict[str, list[str]]:
    """Each coordinate that names scenes, with its text for every time step."""
    found = {}
    for name in (*_SCENE_NAMES, *["sensor"] * by_sensor):
        labels = dataset.variables.get(name)
        if labels is not None and labels.dtype.kind in "OUT" and set(labels.dims) <= {"time"}:
            every = np.broadcast_to(labels.values, dataset.sizes.get("time", 1))
            found[name] = [str(each) for each in every]
    return found


def without_catalogue(dataset: xr.Dataset) -> xr.Dataset:
    """Without the items' properties: their sets and dictionaries cannot be saved."""
    if not any(":" in str(name) for name in dataset.coords):
        return dataset
    ours = (*dataset.dims, "spatial_ref", "sensor", "lat", "lon", "igbp")
    return dataset.drop_vars([name for name in dataset.coords if name not in ours])


def _with_start_dates(dataset: xr.Dataset) -> xr.Dataset:
    """The item of a composite may have a period and no `datetime`."""
    if not {"start_datetime", "time"} <= set(dataset.coords) or dataset["time"].notnull().all():
        return dataset
    starts = np.broadcast_to(dataset["start_datetime"].values, dataset["time"].size)
    return dataset.assign_coords(time=parse_dates(starts))
