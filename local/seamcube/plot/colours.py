"""A day of a stack or cube as a picture."""

import matplotlib as mpl
import numpy as np
import xarray as xr

from seamcube.model.stack import ALL_REFLECTANCE, band_names, valid_range
from seamcube.numerics.indices import INDICES
from seamcube.seasons.index import index_inputs

Limits = tuple[float, float]

MISSING = (0.85, 0.2, 0.6)
_COMPOSITES = (("red", "green", "blue"), ("nir", "red", "green"))
_WHITE = {"nir": 0.6, "swir12": 0.6, "swir16": 0.5, "swir22": 0.4}
_KNEE = 0.45
_SIGNED = ("nbr", "ndmi", "ndsi", "ndwi")


def shown_bands(cube: xr.Dataset, band: str | None) -> tuple[str, ...]:
    """A named band or index, or else true colour, false colour or the first band."""
    bands = band_names(cube)
    if band is not None:
        index_inputs(cube, band)
        return (band,)
    return next((each for each in _COMPOSITES if set(each) <= set(bands)), bands[:1])


def picture(image: xr.Dataset, bands: tuple[str, ...], span: Limits | None = None) -> np.ndarray:
    """(y, x, 3) from 0 to 1, with missing pixels in magenta."""
    low, high = np.array([span or limits(image[band]) for band in bands]).T
    values = np.stack([image[band].transpose("y", "x").values for band in bands], -1)
    scaled = np.maximum((values - low) / (high - low), 0)
    if len(bands) == 3:
        colours = _with_soft_highlights(scaled) ** 0.6
    else:
        colours = mpl.colormaps["viridis"](np.minimum(scaled[..., 0], 1))[..., :3]
    return np.where(np.isnan(values).any(-1, keepdims=True), MISSING, colours)


def _with_soft_highlights(scaled: np.ndarray) -> np.ndarray:
    """Bright values near 1 slowly, so that cloud, snow and sand keep their texture."""
    above = np.maximum(scaled - _KNEE, 0)
    return np.minimum(scaled, _KNEE) + (1 - _KNEE) * above / (above + 1 - _KNEE)


def limits(values: xr.DataArray) -> Limits:
    """Fixed where the variable is known, so that days and figures compare."""
    band = str(values.name)
    if band in ALL_REFLECTANCE:
        return 0.0, _WHITE.get(band, 0.22)
    if band in INDICES:
        return -1.0 if band in _SIGNED else 0.0, 0.6 if band == "nirv" else 1.0
    if np.isfinite(valid_range(band)).all():
        return 0.0, valid_range(band)[1]
    low, high = float(values.min()), float(values.max())
    return (low, high) if high > low else (0.0, 1.0)
