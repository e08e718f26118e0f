"""Small made-up inputs whose right answers are known."""

import numpy as np
import xarray as xr
from affine import Affine

from seamcube.model import qa
from seamcube.model.grid import grid_coords

START = np.datetime64("2021-01-01", "ns")
SLOPE, INTERCEPT = 0.9, 0.01  # from TM and ETM+ to OLI
LEVELS = {"red": 0.06, "nir": 0.35, "green": 0.08}


def dates(days):
    return START + np.asarray(days) * np.timedelta64(1, "D")


def raster(layers, days, pixel=30.0, corner=(570_000, 4_320_000), crs=32615):
    shape = next(iter(layers.values())).shape[1:]
    transform = Affine(pixel, 0, corner[0], 0, -pixel, corner[1])
    coords = {"time": dates(days), **grid_coords(crs, transform, shape)}
    return xr.Dataset({name: (("time", "y", "x"), each) for name, each in layers.items()}, coords)


def still_land(count, shape=(48, 48), seed=0):
    """Bands with a fixed texture, the same on `count` days."""
    texture = np.random.default_rng(seed).uniform(0.8, 1.2, shape)
    return {
        band: np.tile(level * texture, (count, 1, 1)).astype(np.float32)
        for band, level in LEVELS.items()
    }


def observed(truth, fine_days, factor=16):
    """Exact fine images on some days, and block means on all, from daily bands."""
    count, height, width = truth["nir"].shape
    blocks = (count, height // factor, factor, width // factor, factor)
    means = {band: each.reshape(blocks).mean((2, 4)) for band, each in truth.items()}
    fine = raster({band: each[fine_days] for band, each in truth.items()}, fine_days)
    return fine, raster(means, range(count), 30.0 * factor)


def landsat(days=(0, 1, 20), sensors=("landsat8", "landsat7", "landsat5"), shape=(48, 48)):
    truth = still_land(21, shape)
    fine, coarse = observed(truth, list(days))
    for band in fine:
        older = np.isin(sensors, ["landsat5", "landsat7"])
        fine[band][older] = (fine[band][older] - INTERCEPT) / SLOPE
    return fine.assign_coords(sensor=("time", list(sensors))), coarse, truth["nir"][0]


def sources(cube):
    return qa.source_of(cube["qa"].values)


def rejected(cube):
    return cube["qa"].values & qa.REJECTED != 0
