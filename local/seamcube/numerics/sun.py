"""The sun's position, from the Astronomical Almanac's short series (0.01 degrees, 1950-2050).

Time is in days since 1970-01-01 00:00 UTC, angles in degrees, azimuth clockwise from north.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from seamcube.numerics.brdf import nadir_kernel_lanes
from seamcube.numerics.elementary import arccos, clip
from seamcube.numerics.jit import kernel
from seamcube.numerics.lanes import WIDTH, load, store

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


def nadir_geometry(days: ArrayLike, lat: ArrayLike, lon: ArrayLike, solar_time: float) -> Floats:
    """(3, day, pixel): solar zenith, RossThick and LiSparse for a nadir view.

    `solar_time` is apparent local solar time in hours, on each of the whole `days`.
    """
    days, size = np.asarray(days, float), np.size(lat)
    lat, lon = (np.pad(np.ravel(each).astype(float), (0, -size % WIDTH)) for each in (lat, lon))
    start, end = (_equatorial(days + part)[0] for part in (0, 1))
    by_day = np.stack([np.sin(start), np.cos(start), np.sin(end), np.cos(end)], -1)
    by_pixel = np.stack(
        [
            np.sin(np.radians(lat)),
            np.cos(np.radians(lat)) * np.cos(np.radians(15 * (solar_time - 12))),
            solar_time / 24 - ((lon + 180) % 360 - 180) / 360,  # that moment, in UTC days
        ]
    )
    geometry = np.empty((3, days.size, lat.size), np.float32)
    _fill_nadir(by_day.astype(np.float32), by_pixel.astype(np.float32), geometry)
    return geometry[..., :size]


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
