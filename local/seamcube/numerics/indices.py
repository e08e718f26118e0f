"""Spectral indices of 0-1 reflectance, for numpy and xarray alike. NaN where they mean nothing."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

# A denominator below this is noise around zero: dark water, or EVI over snow and cloud.
_LEAST_DENOMINATOR = 1e-3
_STEP = 1e-6  # of reflectance, for slopes
# How the errors of two bands go together, without and with snow: docs/scripts/index_sigma.py.
_CORRELATIONS = {
    ("red", "nir"): (0.3, 0.8),
    ("red", "blue"): (0.85, 0.9),
    ("nir", "blue"): (0.3, 0.7),
    ("green", "nir"): (0.5, 0.8),
    ("nir", "swir16"): (0.45, 0.3),
    ("nir", "swir22"): (0.25, 0.2),
    ("green", "swir16"): (0.6, 0.2),
    ("nir", "rededge1"): (0.3, 0.8),  # taken to be as for red
}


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


def ndwi(green: Any, nir: Any) -> Any:
    """Open water: McFeeters (1996), doi:10.1080/01431169608948714."""
    return _ratio(green - nir, green + nir)


def ndmi(nir: Any, swir16: Any) -> Any:
    """Wilson and Sader (2002), doi:10.1016/S0034-4257(01)00318-2."""
    return _ratio(nir - swir16, nir + swir16)


def ndsi(green: Any, swir16: Any) -> Any:
    """Hall et al. (1995), doi:10.1016/0034-4257(95)00137-P."""
    return _ratio(green - swir16, green + swir16)


def savi(red: Any, nir: Any) -> Any:
    """Huete (1988), doi:10.1016/0034-4257(88)90106-X, with L = 0.5."""
    return _ratio(1.5 * (nir - red), nir + red + 0.5)


def kndvi(red: Any, nir: Any) -> Any:
    """Camps-Valls et al. (2021), doi:10.1126/sciadv.abc7447, with a length of (nir + red) / 2."""
    return np.tanh(ndvi(red, nir) ** 2)


def ndre(nir: Any, rededge1: Any) -> Any:
    """Gitelson and Merzlyak (1994), doi:10.1016/S0176-1617(11)81633-0, on Sentinel-2's 705 nm."""
    return _ratio(nir - rededge1, nir + rededge1)


# Each formula, and the bands that it takes.
INDICES: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "ndvi": (ndvi, ("red", "nir")),
    "evi": (evi, ("red", "nir", "blue")),
    "evi2": (evi2, ("red", "nir")),
    "nbr": (nbr, ("nir", "swir22")),
    "nirv": (nirv, ("red", "nir")),
    "ndwi": (ndwi, ("green", "nir")),
    "ndmi": (ndmi, ("nir", "swir16")),
    "ndsi": (ndsi, ("green", "swir16")),
    "savi": (savi, ("red", "nir")),
    "kndvi": (kndvi, ("red", "nir")),
    "ndre": (ndre, ("nir", "rededge1")),
}


def index_sigma(name: str, snow: Any, *arrays: np.ndarray) -> np.ndarray:
    """An index's standard deviation, from its bands and then their standard deviations s.

    To first order, its variance is the sum over i and j of f_i f_j r_ij s_i s_j, where f_i is
    its slope in band i and r_ij the correlation of two bands' errors (JCGM 100:2008, eq. 16).
    """
    formula, bands = INDICES[name]
    values = [np.asarray(each, np.float64) for each in arrays[: len(bands)]]
    value = formula(*values)
    if name == "kndvi":  # flat where NDVI is 0, so the second order counts
        sigma = index_sigma("ndvi", snow, *arrays)
        spread = sigma * np.sqrt(4 * ndvi(*values) ** 2 + 2 * sigma**2)
        return (spread * (1 - value**2)).astype(np.float32)
    terms = {}
    for at, (band, sigma) in enumerate(zip(bands, arrays[len(bands) :], strict=True)):
        up, down = (
            formula(*values[:at], values[at] + step, *values[at + 1 :]) for step in (_STEP, -_STEP)
        )
        terms[band] = np.where(np.isnan(up), value - down, up - value) / _STEP * sigma
    variance = sum(each**2 for each in terms.values())
    for one, other in combinations(bands, 2):
        bare, snowy = _CORRELATIONS[one, other]
        variance = variance + 2 * np.where(snow, snowy, bare) * terms[one] * terms[other]
    return np.minimum(np.sqrt(variance), 1).astype(np.float32)  # no index spreads wider


def _ratio(top: Any, bottom: Any) -> Any:
    defined = (bottom > _LEAST_DENOMINATOR) & (abs(top) <= bottom)
    return top / np.where(defined, bottom, np.nan)
