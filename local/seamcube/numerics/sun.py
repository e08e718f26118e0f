"""The sun's position, from the Astronomical Almanac's short series (0.01 degrees, 1950-2050).

Time is in days since 1970-01-01 00:00 UTC, angles in degrees, azimuth clockwise from north.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from seamcube.numerics.brdf import nadir_kernel_lanes
from seamcube.numerics.elementary import arccos, clip
from seamcube.numerics.jit import kernel
from seamcube.numerics.lanes import WIDTH, load, store
from seamcube.numerics.memory import aligned

LOWEST_SUN = 85.0  # the zenith beyond which atmospheric correction fails, and nothing is used
_J2000 = 10957.5

Doubles = NDArray[np.float64]
Floats = NDArray[np.float32]


def sun_position(time: ArrayLike, lat: ArrayLike, lon: ArrayLike) -> tuple[Doubles, Doubles]:
    """Solar zenith and azimuth, without refraction."""
    time, lat = np.asarray(time, float), np.radians(lat)
    declination, ascension = _equatorial(time)
    sidereal = 280.46061837 + 360.98564736629 * (time - _J2000)
    hour = np.radians(sidereal + np.asarray(lon)) - ascension
    up = np.sin(lat) * np.sin(declination) + np.cos(lat) * np.cos(declination) * np.cos(hour)
    north = np.cos(lat) * np.sin(declination) - np.sin(lat) * np.cos(declination) * np.cos(hour)
    east = -np.cos(declination) * np.sin(hour)
    return np.degrees(np.arccos(np.clip(up, -1, 1))), np.degrees(np.arctan2(east, north)) % 360


def nadir_geometry(
    days: ArrayLike,
    lat: ArrayLike,
    lon: ArrayLike,
    solar_time: float,
    allocate: Callable[..., Floats] = aligned,
) -> Floats:
    """(3, day, pixel): solar zenith, RossThick and LiSparse for a nadir view.

    `solar_time` is apparent local solar time in hours, on each of the whole `days`.
    """
    lat, lon = np.radians(np.ravel(lat), dtype=float), np.ravel(lon).astype(float)
    by_day = _declinations(np.asarray(days, np.int32).tobytes())
    by_pixel = np.zeros((3, lat.size + -lat.size % WIDTH), np.float32)
    by_pixel[0, : lat.size] = np.sin(lat)
    by_pixel[1, : lat.size] = np.cos(lat) * np.cos(np.radians(15 * (solar_time - 12)))
    # That moment, in days from midnight UTC.
    by_pixel[2, : lat.size] = solar_time / 24 - ((lon + 180) % 360 - 180) / 360
    geometry = allocate(3, len(by_day), by_pixel.shape[1])
    _fill_nadir(by_day, by_pixel, geometry)
    return geometry[..., : lat.size]


@lru_cache(maxsize=8)
def _declinations(days: bytes) -> Floats:
    """(day, 4): sine and cosine at the start, then at the end, of each UTC day."""
    midnight = np.frombuffer(days, np.int32).astype(np.float64)
    start, end = _equatorial(midnight)[0], _equatorial(midnight + 1)[0]
    return np.stack([np.sin(start), np.cos(start), np.sin(end), np.cos(end)], -1, dtype=np.float32)


@kernel
def _fill_nadir(by_day: Floats, by_pixel: Floats, geometry: Floats) -> None:
    for day in range(by_day.shape[0]):
        sine, cosine = by_day[day, 0], by_day[day, 1]
        for at in range(0, by_pixel.shape[1], WIDTH):
            moment = load(by_pixel, (2, at), WIDTH)
            cos_sun = load(by_pixel, (0, at), WIDTH) * (sine + moment * (by_day[day, 2] - sine))
            cos_sun += load(by_pixel, (1, at), WIDTH) * (
                cosine + moment * (by_day[day, 3] - cosine)
            )
            k_vol, k_geo = nadir_kernel_lanes(cos_sun)
            store(geometry, (0, day, at), arccos(clip(cos_sun, -1.0, 1.0)) * (180 / np.pi))
            store(geometry, (1, day, at), k_vol)
            store(geometry, (2, day, at), k_geo)


def _equatorial(time: Doubles) -> tuple[Doubles, Doubles]:
    """Declination and right ascension in radians."""
    elapsed = time - _J2000
    anomaly = np.radians(357.528 + 0.9856003 * elapsed)
    centre = 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly)
    longitude = np.radians(280.460 + 0.9856474 * elapsed + centre)
    obliquity = np.radians(23.439 - 4e-7 * elapsed)
    ascension = np.arctan2(np.cos(obliquity) * np.sin(longitude), np.cos(longitude))
    return np.arcsin(np.sin(obliquity) * np.sin(longitude)), ascension
