"""Small raw inputs, and comparisons that the reading tests share."""

import numpy as np
import pandas as pd
import xarray as xr
from affine import Affine

from seamcube.model.grid import MODIS_PIXEL, SINUSOIDAL, grid_coords

CLEAR, CLOUDY = 8, 1033
TRANSFORM = Affine(MODIS_PIXEL, 0, 1700 * MODIS_PIXEL, 0, -MODIS_PIXEL, 10800 * MODIS_PIXEL)


def layers(shape, seed=0):
    """MOD09GA as stored."""
    rng = np.random.default_rng(seed)
    ranges = {
        "sur_refl_b01": (200, 1500),
        "sur_refl_b02": (2000, 5000),
        "SolarZenith": (2000, 7000),
        "SensorZenith": (0, 6000),
        "SolarAzimuth": (-18000, 18000),
        "SensorAzimuth": (-18000, 18000),
    }
    stored = {name: rng.integers(*span, shape, np.int16) for name, span in ranges.items()}
    return stored | {"state_1km": rng.choice([CLEAR, CLEAR, CLOUDY], shape).astype(np.uint16)}


def raster(days=6, shape=(3, 4), seed=0, start="2020-01-10"):
    variables = {n: (("time", "y", "x"), each) for n, each in layers((days, *shape), seed).items()}
    coords = {"time": pd.date_range(start, periods=days)}
    return xr.Dataset(variables, coords | grid_coords(SINUSOIDAL, TRANSFORM, shape))


def sites(days=6, seed=0, start="2020-01-10"):
    variables = {name: (("time", "site"), each) for name, each in layers((days, 2), seed).items()}
    coords = {"time": pd.date_range(start, periods=days), "site": ["Forêt", "Müritz, See"]}
    place = {"lat": ("site", [48.5, 53.425]), "lon": ("site", [-2.25, 12.7])}
    return xr.Dataset(variables, coords | place)


def table(days=6, seed=0):
    return sites(days, seed).to_dataframe().reset_index()


def series(**values):
    """One site, with a day for each value."""
    days = pd.date_range("2020-01-01", periods=len(next(iter(values.values()))))
    return xr.Dataset({name: ("time", np.asarray(v)) for name, v in values.items()}, {"time": days})


def written(folder, text, name="table.csv"):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def assert_values(found, expected):
    np.testing.assert_allclose(np.ravel(found), np.ravel(expected), atol=1e-7, rtol=1e-6)


def assert_same(found, expected):
    """The same values, types and places; the CRS may be spelled another way."""
    assert {name: each.dtype for name, each in found.items()} == {
        name: each.dtype for name, each in expected.items()
    }
    found, expected = (each.drop_vars("spatial_ref", errors="ignore") for each in (found, expected))
    xr.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)
