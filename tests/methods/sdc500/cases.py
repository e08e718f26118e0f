"""Small stacks for SDC500's tests."""

import numpy as np
import pandas as pd
import xarray as xr

import seamcube


def dates(start="2021-01-01", end="2021-12-31"):
    return pd.date_range(start, end)


def site(time, lat=45.0, sensor=None, **series):
    """A stack of one site from its series, each an array or a constant."""
    types = {"flags": np.uint8, "day_offset": np.int16}
    variables = {
        name: (("time", "site"), np.full(len(time), each, types.get(name, np.float32))[:, None])
        for name, each in series.items()
    }
    coords = {"time": time, "lat": ("site", [lat]), "lon": ("site", [10.0])}
    if sensor is not None:
        coords["sensor"] = "time", np.full(len(time), sensor)
    return xr.Dataset(variables, coords)


def run(stack, **options):
    cube = seamcube.reconstruct(stack, "sdc500", workers=1, **options)
    return cube.isel(site=0) if cube.sizes.get("site") == 1 else cube


def season(time, peak_day=196):
    """A smooth year between 0.2 and 0.4."""
    elapsed = (time - pd.Timestamp("2021-01-01")).days.to_numpy()
    return 0.3 + 0.1 * np.cos(2 * np.pi * (elapsed - peak_day) / 365.2425)


def rmse(found, truth):
    return float(np.sqrt(np.mean((np.asarray(found) - np.asarray(truth)) ** 2)))
