"""A simulated landscape: fields of five kinds of cover, their seasons, soil moisture and snow."""

from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter

from seamcube.model.stack import REFLECTANCE
from seamcube.numerics.brdf import fixed_shapes

# Spectra in the order of REFLECTANCE.
_SOIL = (0.150, 0.225, 0.075, 0.115, 0.300, 0.320, 0.230)
_LITTER = (0.075, 0.170, 0.040, 0.060, 0.230, 0.210, 0.125)
_LEAF = (0.030, 0.430, 0.020, 0.055, 0.390, 0.190, 0.065)
_NEEDLE = (0.024, 0.240, 0.015, 0.038, 0.220, 0.105, 0.042)
_WATER = (0.025, 0.020, 0.035, 0.040, 0.016, 0.012, 0.008)
_SNOW = (0.820, 0.760, 0.860, 0.850, 0.380, 0.080, 0.045)
_SNOW_SHAPE = (0.05, 0.01)


class _Cover(NamedTuple):
    igbp: int
    share: float
    dormant: tuple[float, ...]
    green: tuple[float, ...]
    season: tuple[float, float]  # days of the northern year: green-up and its end
    anisotropy: tuple[float, float]  # times the fixed BRDF shape
    visible_snow: float  # the part of the ground that the canopy leaves in view


_COVERS = (
    _Cover(1, 0.16, tuple(0.75 * each for each in _NEEDLE), _NEEDLE, (130, 290), (1.4, 1.3), 0.3),
    _Cover(4, 0.28, _LITTER, _LEAF, (120, 285), (1.3, 1.1), 0.5),
    _Cover(10, 0.18, _SOIL, _LEAF, (95, 300), (1.0, 0.7), 0.95),
    _Cover(12, 0.33, _SOIL, _LEAF, (150, 235), (0.7, 0.6), 1.0),
    _Cover(17, 0.05, _WATER, _WATER, (120, 285), (0.2, 0.1), 0.9),
)


@dataclass(frozen=True)
class Surface:
    land_cover: np.ndarray  # (y, x) IGBP classes
    greenness: np.ndarray  # (day, y, x) from 0 to 1, like the next two
    soil_moisture: np.ndarray
    snow: np.ndarray
    f_iso: np.ndarray  # (band, day, y, x)
    shapes: np.ndarray  # (2, band, day, y, x): f_vol / f_iso and f_geo / f_iso

    def reflectance(self, k_vol: np.ndarray, k_geo: np.ndarray) -> np.ndarray:
        return self.f_iso * (1 + self.shapes[0] * k_vol + self.shapes[1] * k_geo)


def smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], size: tuple) -> np.ndarray:
    """A random field with unit variance and features of about `size` cells along each axis."""
    field = gaussian_filter(rng.standard_normal(shape, np.float32), size, mode="wrap")
    return (field - field.mean()) / (field.std() or 1)


def landscape(
    rng: np.random.Generator, days: np.ndarray, shape: tuple[int, int], lat: float, field: int
) -> Surface:
    """Fields about `field` pixels wide. Snow lies in winter beyond 40 degrees of latitude."""
    fields = _fields(rng, shape, field)
    kinds = rng.choice(len(_COVERS), fields.max() + 1, p=[each.share for each in _COVERS])[fields]

    def of_cover(name: str) -> np.ndarray:
        table = np.array([getattr(each, name) for each in _COVERS], np.float32)
        return np.moveaxis(table[kinds], (0, 1), (-2, -1))

    years, day_of_year = np.divmod(days[:, None, None] + (182.6 if lat < 0 else 0), 365.25)
    year = (years - years.min()).astype(int)
    delay = rng.normal(0, 5, (year.max() + 1, fields.max() + 1))[year, fields]
    rise, fall = (np.tanh((day_of_year - each - delay) / 16) for each in of_cover("season"))
    greenness = ((rise - fall) / 2 * rng.uniform(0.75, 1, fields.max() + 1)[fields]).astype("f4")
    moisture = np.broadcast_to(_soil_moisture(rng, days.size)[:, None, None], greenness.shape)
    dormant = of_cover("dormant")[:, None] * (1.15 - 0.6 * moisture)
    ground = dormant + greenness * (of_cover("green")[:, None] - dormant)
    ground *= 1 + 0.04 * smooth_noise(rng, shape, (1, 1))
    snow = _snow(rng, day_of_year, shape, lat)
    white = snow * of_cover("visible_snow")
    shapes = (
        fixed_shapes(REFLECTANCE).T[..., None, None, None] * of_cover("anisotropy")[:, None, None]
    )
    return Surface(
        land_cover=of_cover("igbp").astype(np.uint8),
        greenness=greenness * (of_cover("igbp") != 17),
        soil_moisture=moisture,
        snow=snow,
        f_iso=ground + white * (np.array(_SNOW, "f4").reshape(-1, 1, 1, 1) - ground),
        shapes=shapes + snow * (np.array(_SNOW_SHAPE, "f4").reshape(-1, 1, 1, 1, 1) - shapes),
    )


def _fields(rng: np.random.Generator, shape: tuple[int, int], width: int) -> np.ndarray:
    """Number each pixel by the nearest of some random points."""
    count = max(shape[0] * shape[1] // width**2, 1)
    numbers = np.full(shape, -1)
    numbers.flat[rng.choice(numbers.size, count, replace=False)] = np.arange(count)
    nearest = distance_transform_edt(numbers < 0, return_distances=False, return_indices=True)
    return numbers[tuple(nearest)]


def _soil_moisture(rng: np.random.Generator, count: int) -> np.ndarray:
    rain = rng.exponential(0.06, count) * (rng.random(count) < 0.2)
    stored = np.fromiter(accumulate(rain, lambda before, new: 0.9 * before + new), float)
    return np.minimum(0.12 + stored, 0.45).astype(np.float32)


def _snow(
    rng: np.random.Generator, day_of_year: np.ndarray, shape: tuple[int, int], lat: float
) -> np.ndarray:
    half_season = 3 * (abs(lat) - 40) + 4 * smooth_noise(rng, shape, (6, 6))
    from_midwinter = np.abs((day_of_year - 25 + 182.6) % 365.25 - 182.6)
    return (np.clip((half_season - from_midwinter) / 5, 0, 1) * (abs(lat) > 40)).astype(np.float32)
