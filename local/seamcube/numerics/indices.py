"""Spectral indices of 0-1 reflectance, for numpy and xarray alike. NaN where they mean nothing."""

from collections.abc import Callable
from typing import Any

import numpy as np

# A denominator below this is noise around zero: dark water, or EVI over snow and cloud.
_LEAST_DENOMINATOR = 1e-3


def ndvi(red: Any, nir: Any) -> Any:
    """Tucker (1979), doi:10.1016/0034-4257(79)90013-0."""
    return _ratio(nir - red, nir + red)


def evi(red: Any, nir: Any, blue: Any) -> Any:
    """Huete et al. (2002), doi:10.1016/S0034-4257(02)00096-2."""
    return _ratio(2.5 * (nir - red), nir + 6 * red - 7.5 * blue + 1)


def evi2(red: Any, nir: Any) -> Any:
    """EVI without a blue band: Jiang et al. (2008), doi:10.1016/j.rse.2008.06.006."""
    return _ratio(2.5 * (nir - red), nir + 2.4 * red + 1)


def nbr(nir: Any, swir22: Any) -> Any:
    """Key and Benson (2006), USDA Forest Service report RMRS-GTR-164-CD."""
    return _ratio(nir - swir22, nir + swir22)


def nirv(red: Any, nir: Any) -> Any:
    """Badgley et al. (2017), doi:10.1126/sciadv.1602244, with no offset for bare soil."""
    return ndvi(red, nir) * nir


# Each formula, and the bands that it takes.
INDICES: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "ndvi": (ndvi, ("red", "nir")),
    "evi": (evi, ("red", "nir", "blue")),
    "evi2": (evi2, ("red", "nir")),
    "nbr": (nbr, ("nir", "swir22")),
    "nirv": (nirv, ("red", "nir")),
}


def _ratio(top: Any, bottom: Any) -> Any:
    defined = (bottom > _LEAST_DENOMINATOR) & (abs(top) <= bottom)
    return top / np.where(defined, bottom, np.nan)
