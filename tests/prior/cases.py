"""Small priors and MCD43A1 inputs."""

import numpy as np
import xarray as xr
from affine import Affine

from seamcube.model.grid import MODIS_ORIGIN, MODIS_PIXEL, SINUSOIDAL, grid_coords
from seamcube.prior.layout import CELL_PIXELS, make_prior, modis_pixels


def prior_at(lat, lon, f_iso, bands=("nir",), shape=(0.5, 0.1)):
    """One cell. `f_iso` maps each class that it has to a level, or to 92 values."""
    values = np.full((1, 17, 92, len(bands), 3), np.nan)
    for number, curve in f_iso.items():
        values[0, number - 1, :, :, 0] = np.reshape(curve, (-1, 1))
        values[0, number - 1, :, :, 1:] = shape
    row, column = (each // CELL_PIXELS for each in modis_pixels([lat], [lon]))
    return make_prior(row, column, values, np.ones(values.shape[:-1], int), bands)


def on_modis_grid(row, column, time, **layers):
    """A raster whose first pixel is this one of the global grid."""
    left, top = MODIS_ORIGIN[0] + column * MODIS_PIXEL, MODIS_ORIGIN[1] - row * MODIS_PIXEL
    transform = Affine(MODIS_PIXEL, 0, left, 0, -MODIS_PIXEL, top)
    shape = next(iter(layers.values())).shape[1:]
    variables = {name: (("time", "y", "x"), each.astype("f4")) for name, each in layers.items()}
    coords = {"time": np.array(time, "M8[ns]"), **grid_coords(SINUSOIDAL, transform, shape)}
    return xr.Dataset(variables, coords)
