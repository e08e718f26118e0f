"""The RossThick and LiSparse-Reciprocal kernels, and published fixed BRDF shapes.

Lucht et al. (2000), doi:10.1109/36.841980, with MODIS's h/b = 2 and b/r = 1. Reflectance is
`f_iso + f_vol k_vol + f_geo k_geo`. Angles are in degrees, and `raa` is 0 at backscatter.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from seamcube.numerics.elementary import arccos, clip, minimum, sin_quadrant
from seamcube.numerics.jit import inline, kernel
from seamcube.numerics.lanes import WIDTH, Lanes, floor, load, sqrt, store
from seamcube.numerics.memory import aligned

# Kernel models reach zero at a solar zenith of 84 to 87 degrees, so zeniths are held here.
MAX_ZENITH = 80.0

# (f_iso, f_vol, f_geo) of Roy et al. (2016), doi:10.1016/j.rse.2016.01.023.
FIXED_WEIGHTS = {
    "blue": (0.0774, 0.0372, 0.0079),
    "green": (0.1306, 0.0580, 0.0178),
    "red": (0.1690, 0.0574, 0.0227),
    "nir": (0.3093, 0.1535, 0.0330),
    "swir16": (0.3430, 0.1154, 0.0453),
    "swir22": (0.2658, 0.0639, 0.0387),
}
# Roy has no 1.24 um band: it takes the mean of its two neighbours.
FIXED_WEIGHTS["swir12"] = (0.32615, 0.13445, 0.03915)
# Sentinel-2's red edge, of Roy et al. (2017), doi:10.3390/rs9121325. Both near infrareds are alike.
FIXED_WEIGHTS |= {
    "rededge1": (0.2085, 0.0845, 0.0256),
    "rededge2": (0.2316, 0.1003, 0.0273),
    "rededge3": (0.2599, 0.1197, 0.0294),
    "nir8a": FIXED_WEIGHTS["nir"],
}

# The kernels' integrals, which give albedo: Lucht's table I.
WHITE_SKY = (0.189184, -1.377622)
_BLACK_SKY = ((-0.007574, -0.070987, 0.307588), (-1.284909, -0.166314, 0.041840))

Floats = NDArray[np.float32]


def black_sky(sza: ArrayLike) -> list[np.ndarray]:
    """h_vol and h_geo, each g0 + g1 sza^2 + g2 sza^3 with the zenith in radians (Lucht, eq. 46)."""
    angle = np.radians(np.minimum(sza, MAX_ZENITH))
    return [g0 + angle * angle * (g1 + g2 * angle) for g0, g1, g2 in _BLACK_SKY]


def fixed_shapes(bands: tuple[str, ...]) -> Floats:
    """(band, 2) of f_vol / f_iso and f_geo / f_iso; zeros, so no change, for other variables."""
    weights = np.array([FIXED_WEIGHTS.get(band, (1, 0, 0)) for band in bands]).reshape(-1, 3)
    return (weights[:, 1:] / weights[:, :1]).astype(np.float32)


def kernels(
    sza: ArrayLike, vza: ArrayLike, raa: ArrayLike, allocate: Callable[..., Floats] = aligned
) -> tuple[Floats, Floats]:
    """RossThick and LiSparse-Reciprocal for angles of any shape. A NaN angle gives NaN."""
    angles = np.broadcast_arrays(*(np.asarray(each, np.float32) for each in (sza, vza, raa)))
    shape, size = angles[0].shape, angles[0].size
    padding = -size % WIDTH
    flat = [np.pad(each.ravel(), (0, padding)) if padding else each.ravel() for each in angles]
    for each in flat:
        each.flags.writeable = False  # one array type, so one compilation
    k_vol, k_geo = allocate(2, size + padding)
    _fill_kernels(flat[0], flat[1], flat[2], k_vol, k_geo)
    return k_vol[:size].reshape(shape), k_geo[:size].reshape(shape)


@kernel
def _fill_kernels(sza: Floats, vza: Floats, raa: Floats, k_vol: Floats, k_geo: Floats) -> None:
    for at in range(0, sza.size, WIDTH):
        sun, view = load(sza, at, WIDTH), load(vza, at, WIDTH)
        volume, geometric = kernel_lanes(sun, view, load(raa, at, WIDTH))
        store(k_vol, at, volume)
        store(k_geo, at, geometric)


@inline
def kernel_lanes(sza: Lanes, vza: Lanes, raa: Lanes) -> tuple[Lanes, Lanes]:
    """Both kernels (Lucht, eq. 38 to 44) on float32 lanes."""
    sza, vza = clip(sza, -MAX_ZENITH, MAX_ZENITH), clip(vza, -MAX_ZENITH, MAX_ZENITH)
    cos_sun, cos_view = sin_quadrant(90 - abs(sza)), sin_quadrant(90 - abs(vza))
    sec_sun, sec_view = 1 / cos_sun, 1 / cos_view
    tan_sun, tan_view = sin_quadrant(sza) * sec_sun, sin_quadrant(vza) * sec_view
    # Half angles keep the distance exact at the hot spot, where the textbook form cancels.
    half = sin_quadrant(0.5 * (raa - 360 * floor(raa * (1 / 360) + 0.5)))
    haversine, tans = minimum(half * half, 1.0), tan_sun * tan_view
    cos_phase = clip(cos_sun * cos_view * (1 + tans * (1 - 2 * haversine)), -1.0, 1.0)
    apart = tan_sun - tan_view
    spread = apart * apart + 4 * tans * haversine * (1 + tans * (1 - haversine))
    return (
        _ross_thick(cos_phase, cos_sun + cos_view),
        _li_sparse(cos_phase, sec_sun, sec_view, sqrt(abs(spread))),
    )


@inline
def nadir_kernel_lanes(cos_sun: Lanes) -> tuple[Lanes, Lanes]:
    """Both kernels for a nadir view, from the cosine of the solar zenith."""
    cos_sun = clip(cos_sun, np.cos(np.radians(MAX_ZENITH)), 1.0)
    sec_sun = 1 / cos_sun
    tan_sun = sqrt((1 - cos_sun) * (1 + cos_sun)) * sec_sun
    return _ross_thick(cos_sun, cos_sun + 1), _li_sparse(cos_sun, sec_sun, 1.0, tan_sun)


@inline
def _ross_thick(cos_phase: Lanes, cosines: Lanes) -> Lanes:
    sin_phase = sqrt((1 - cos_phase) * (1 + cos_phase))
    return ((np.pi / 2 - arccos(cos_phase)) * cos_phase + sin_phase) / cosines - np.pi / 4


@inline
def _li_sparse(cos_phase: Lanes, sec_sun: Lanes, sec_view: Lanes, distance: Lanes) -> Lanes:
    secants = sec_sun + sec_view
    cos_t = minimum(2 * distance / secants, 1.0)
    overlap = (arccos(cos_t) - sqrt((1 - cos_t) * (1 + cos_t)) * cos_t) * secants * (1 / np.pi)
    return overlap - secants + 0.5 * (1 + cos_phase) * sec_sun * sec_view
