"""Steps that HANTS and the kernel-driven methods share: weights, fixed shapes and `qa` bits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seamcube.methods.strip import Floats, Geometry, Strip
from seamcube.model import qa
from seamcube.model.stack import ALL_REFLECTANCE, Flag, valid_range
from seamcube.numerics.brdf import fixed_shapes
from seamcube.numerics.nearest import (
    FITTED,
    SNOW_FREE,
    SNOWY,
    best_by_day,
    grade_days,
    marks_by_day,
)
from seamcube.numerics.normalisation import set_shape
from seamcube.numerics.sun import nadir_geometry

DOUBTFUL_WEIGHT = 0.1
LONGEST_COMPOSITE_DAYS = 31

QUALITY_GAPS = (0, 16, 48)  # the most days to a fitted observation at quality 0, 1 and 2
_POLAR_NIGHT_ZENITH = 82  # at 10:30, as in SDC500
_POLAR_LATITUDE = 55  # nearer the equator the sun always stands higher

Mask = Any  # of booleans; numpy's own annotations lose that in `any` and `all`
Words = NDArray[np.uint16]


def flagged(strip: Strip, flag: Flag) -> Mask:
    return strip.flags & np.uint8(flag) != 0


def usable(strip: Strip) -> Mask:
    """(observation, pixel): not flagged unusable, and with at least one band."""
    return np.isfinite(strip.values).any(axis=0) & ~flagged(strip, Flag.UNUSABLE)


def observation_weights(used: Mask, doubtful: Mask) -> Floats:
    return np.maximum(used & ~doubtful, used * np.float32(DOUBTFUL_WEIGHT))


def possible_range(band: str) -> tuple[float, float]:
    """Of a modelled value. Only an observation's errors can make reflectance negative."""
    low, high = valid_range(band)
    return 0.0 if band in ALL_REFLECTANCE else low, high


def beyond_range(bands: Sequence[str], values: Floats) -> Mask:
    """(day, pixel): where a change of geometry took reflectance past what a cube can hold."""
    beyond = np.zeros(values.shape[1:], bool)
    for band, each in zip(bands, values, strict=True):
        if band in ALL_REFLECTANCE:
            low, high = valid_range(band)
            beyond |= (each < low) | (each > high)
    return beyond


def shape_factor(bands: Sequence[str], geometry: Geometry) -> Floats:
    """(band, time, pixel): the fixed BRDF shape at this geometry; 1 for other variables."""
    factor = np.empty((len(bands), *geometry.k_vol.shape), np.float32)
    for into, band, shape in zip(factor, bands, fixed_shapes(tuple(bands)), strict=True):
        if band in ALL_REFLECTANCE:
            set_shape(shape, geometry.k_vol, geometry.k_geo, into)
        else:
            into.fill(1)
    return factor


def normalised(strip: Strip, seen: Geometry) -> Floats:
    """(band, observation, pixel): the values with the fixed shape divided out."""
    factor = shape_factor(strip.bands, seen)
    return np.divide(strip.values, factor, out=factor)


def true_days(strip: Strip) -> NDArray[np.int32]:
    """(observation, pixel), or (observation, 1) where the pixels share their days."""
    days = strip.days[:, None]
    return days if strip.day_offset is None else days + strip.day_offset


def on_target_days(strip: Strip, marks: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """(day, pixel): the bits that any observation of that day has in `marks`."""
    places, length, wanted = _calendar(strip)
    return marks_by_day(marks, places, length)[wanted]


def day_context(strip: Strip, fitted: Mask, seen: Mask, snowy: Mask) -> tuple[Words, Mask]:
    """Each output day's `qa` bits other than its source, and whether it lies under snow.

    Quality falls with the distance to the nearest `fitted` observation. A day lies under snow
    if the nearest one `seen` is `snowy`.
    """
    marks = _as(fitted, FITTED) | _as(seen & snowy, SNOWY) | _as(seen & ~snowy, SNOW_FREE)
    places, length, wanted = _calendar(strip)
    words = grade_days(marks_by_day(marks, places, length), wanted, QUALITY_GAPS, qa.SNOW)
    words |= _as(polar_night(strip), qa.POLAR_NIGHT)
    return words, words & qa.SNOW != 0


def polar_night(strip: Strip) -> Mask:
    """(day, pixel): where the sun is too low at 10:30."""
    night = np.zeros((strip.target.days.size, strip.lat.size), bool)
    if (polar := np.flatnonzero(abs(strip.lat) > _POLAR_LATITUDE)).size:
        zenith = nadir_geometry(strip.target.days, strip.lat[polar], strip.lon[polar], 10.5)[0]
        night[:, polar] = zenith > _POLAR_NIGHT_ZENITH
    return night


def worst_quality(where: Mask) -> Words:
    """To be ORed into `qa`."""
    return where * np.uint16(qa.QUALITY_MASK)


def best_of_day(strip: Strip, candidates: Mask) -> NDArray[np.int32]:
    """(day, pixel): the row of each output day's best candidate, or -1.

    Clear comes before doubtful, then the reference sensor before others, then the first.
    """
    reference = (strip.sensors == strip.target.sensor)[:, None]
    merits = candidates * (np.uint8(3) - np.uint8(2) * flagged(strip, Flag.DOUBTFUL) + reference)
    places, length, wanted = _calendar(strip)
    return best_by_day(merits, places, length)[wanted]


def put_back(strip: Strip, values: Floats, valid: Mask, filled: Floats) -> Mask:
    """Yang's true value constraint. Returns the days on which every band was observed."""
    observed = np.ones(filled.shape[1:], bool)
    for series, candidates, into in zip(values, valid, filled, strict=True):
        rows = best_of_day(strip, candidates)
        np.copyto(into, picked(series, rows), where=rows >= 0)
        observed &= rows >= 0
    return observed


def picked(array: np.ndarray, rows: NDArray[np.int32]) -> np.ndarray:
    """`array[rows[day, pixel], pixel]`. Row -1 is the last."""
    return array.reshape(-1).take(rows * np.intp(rows.shape[1]) + np.arange(rows.shape[1]))


def _calendar(strip: Strip) -> tuple[NDArray[np.int32], int, NDArray[np.int32]]:
    """Consecutive days that hold everything: the observations' places, the count, the target's."""
    days, wanted = true_days(strip), strip.target.days
    first, last = min(days.min(), wanted[0]), max(days.max(), wanted[-1])
    return (days - first).astype(np.int32), int(last - first) + 1, (wanted - first).astype(np.int32)


def _as(mask: Mask, bits: int) -> NDArray[np.uint8]:
    return mask.view(np.uint8) * np.uint8(bits)
