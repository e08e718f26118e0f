"""Three screens for the cloud that Fmask misses.

Chen et al. (2024), doi:10.5194/essd-16-5449-2024, section 3.2.
"""

import math

import numpy as np
from scipy.ndimage import maximum_filter

from seamcube.fusion.kernels.grids import Floats, Indices, Mask, block_sums, points_to_pixels
from seamcube.fusion.kernels.hampel import hampel_outliers

VISIBLE = ("blue", "green", "red")

_PATCH = 20
_RATIO = 2.0
_DARKEST_COARSE = 0.06  # over clear water a ratio of 2 is only noise
_SHORE_POINTS = 9  # land is compared with the land nearby, not with a coarse cell of mostly water
_FEWEST_PIXELS = 20
_DARKEST_BAND = 0.005
_WATER_NIR = 0.1


def dilated(mask: Mask, radii: tuple[float, float]) -> Mask:
    """The mask grown by an ellipse, whose radii are in rows and in columns."""
    grown, wide, reach = np.zeros_like(mask), mask.copy(), 0
    height, slack = mask.shape[0], 1 + 1e-6
    for rows in range(min(int(radii[0] * slack), height - 1), -1, -1):
        columns = radii[1] * math.sqrt(max(slack**2 - (rows / radii[0]) ** 2, 0))
        while reach < min(int(columns), mask.shape[1] - 1):
            reach += 1
            wide[:, reach:] |= mask[:, :-reach]
            wide[:, :-reach] |= mask[:, reach:]
        grown[rows:] |= wide[: height - rows]
        grown[: height - rows] |= wide[rows:]
    return grown


def too_bright(
    fine: Floats, coarse: Floats, tested: Mask, origin: tuple[int, ...], plain: bool = False
) -> Mask:
    """Eq. 1: the tested pixels of each patch whose median ratio to the coarse image exceeds 2.

    `fine` is on pixels and `coarse` on points, both as means over the bands. Patches are counted
    from the corner of the whole grid, where this tile lies at `origin`.
    """
    brightest = coarse if plain else maximum_filter(np.fmax(coarse, _DARKEST_COARSE), _SHORE_POINTS)
    limit = points_to_pixels(np.where(np.isnan(coarse), np.nan, _RATIO * brightest))
    tested = tested & np.isfinite(limit)
    first = [start % _PATCH for start in origin]
    padding = [(a, -(a + size) % _PATCH) for a, size in zip(first, fine.shape, strict=True)]
    bright, count = (
        block_sums(np.pad(each, padding), _PATCH) for each in (tested & (fine > limit), tested)
    )
    cloudy = (2 * bright > count) & (plain | (count >= _FEWEST_PIXELS))
    cloudy = cloudy.repeat(_PATCH, 0).repeat(_PATCH, 1)[first[0] :, first[1] :]
    return tested & cloudy[: fine.shape[0], : fine.shape[1]]


def simple_ratio(red: Floats, nir: Floats) -> Floats:
    """Eq. 2, kept finite and positive over dark ground."""
    return np.divide(np.maximum(nir, _DARKEST_BAND), np.maximum(red, _DARKEST_BAND))


def spikes(
    red: Floats, nir: Floats, tested: Mask, coarse_ratio: Floats, days: Indices, plain: bool
) -> Mask:
    """Eq. 3 and 4 on (image, y, x) bands. Unless `plain`, water is spared: it may be a flood."""
    ratio = np.where(tested, simple_ratio(red, nir), np.float32(np.nan))
    outliers = hampel_outliers(ratio, coarse_ratio, days, plain)
    return outliers if plain else outliers & ~((nir < red) & (nir < _WATER_NIR))


def with_majority(outliers: Mask, cloudy: Mask) -> Mask:
    """The outliers of which over half of the eight neighbours are outliers, cloud or shadow."""
    height, width = outliers.shape
    flagged = np.pad(outliers | cloudy, 1, "edge").view(np.uint8)
    around = sum(flagged[y : y + height, x : x + width] for y, x in np.ndindex(3, 3))
    return outliers & (around > 5)  # the pixel itself is one of them
