"""From a strip's arrays to what the model is fitted to: features, values and noise."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.bayes.blocks import (
    Block,
    get,
    get2,
    new_columns,
    new_series,
    put,
    put2,
    same,
    zero_series,
)
from seamcube.numerics.brdf import MAX_ZENITH, kernel_lanes
from seamcube.numerics.elementary import arccos, clip, exp, log, maximum, minimum, sin_quadrant
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, convert, floor, load, sqrt, where

# Drivers follow these.
FEATURES = ("one", "volume", "geometric", "hot_spot", "view", "view2", "view4", "side", "air_mass")
ONE, VOLUME, GEOMETRIC, HOT_SPOT, VIEW, VIEW2, VIEW4, SIDE, AIR_MASS = range(len(FEATURES))
_FIRST_DRIVER = len(FEATURES)

UNUSABLE, DOUBTFUL, SNOW, INTERNAL_SNOW = 1, 2, 4, 32  # as in a stack's flags
SHIFT = 0.03  # reflectance is modelled as log(reflectance + SHIFT)

_REFLECTANCE_RANGE = (-0.01, 1.6)
_LOWEST_SUN = 85.0  # the zenith beyond which nothing is used
_HOT_SPOT_RADIANS = float(np.radians(15))
_RARE = 0.02  # a band that lacks more of a pixel's observations than this is fitted on its own

Flags = NDArray[np.uint8]
Mask = NDArray[np.bool_]


class Noise(NamedTuple):
    """An observation's standard deviation, and what each thing adds to the log of its variance."""

    deviation: float
    doubtful: float
    view2: float
    air_mass: float
    lonely: float  # when the rows before and after it are unusable, as at the edge of a cloud


class Observations(NamedTuple):
    values: Block  # (row, band, lane): (transformed - centre) / unit; 0 where absent
    present: Block  # (row, band, lane): 1 or 0
    used: Block  # (row, lane): 1 where any band is present
    doubtful: Block  # (row, lane): 1 or 0
    centre: Block  # (band, lane)
    unit: Block  # (band, lane)
    apart: Block  # (band, lane): 1 where the band has gaps of its own


@kernel
def build_features(angles: Block, drivers: Block, at: int) -> Block:
    """(row, feature, lane) from angles (3, row, pixel) and drivers (driver, row, pixel).

    Where an angle is missing, every feature is 0, even `ONE`.
    """
    features = new_columns(angles.shape[1], _FIRST_DRIVER + drivers.shape[0])
    for row in range(angles.shape[1]):
        sza, vza = load(angles, (0, row, at), WIDTH), load(angles, (1, row, at), WIDTH)
        raa = load(angles, (2, row, at), WIDTH)
        known = abs(sza + vza + raa) < np.inf
        for feature, value in enumerate(_angular_features(sza, vza, raa)):
            put2(features, row, feature, where(known, value, 0.0))
        for driver in range(drivers.shape[0]):
            put2(features, row, _FIRST_DRIVER + driver, load(drivers, (driver, row, at), WIDTH))
    return features


@inline
def _angular_features(sza: Lanes, vza: Lanes, raa: Lanes) -> tuple:
    volume, geometric = kernel_lanes(sza, vza, raa)
    sza, vza = minimum(abs(sza), MAX_ZENITH), minimum(abs(vza), MAX_ZENITH)
    cos_azimuth = sin_quadrant(90 - abs(raa - 360 * floor(raa * (1 / 360) + 0.5)))
    cos_sun = sin_quadrant(90 - sza)
    cos_phase = cos_sun * sin_quadrant(90 - vza)
    cos_phase += sin_quadrant(sza) * sin_quadrant(vza) * cos_azimuth
    view = vza * (1 / 45)
    return (
        same(1),
        volume,
        clip(geometric + 1, -3.0, 3.0),
        exp(arccos(clip(cos_phase, -1.0, 1.0)) * (-1 / _HOT_SPOT_RADIANS)),
        view,
        view * view,
        0.5 * (view * view) * (view * view),
        view * clip(8 * cos_azimuth, -1.0, 1.0),
        1 / cos_sun - 1.5,
    )


@kernel
def read_observations(
    values: Block, flags: Flags, angles: Block, at: int, logged: Mask, relative: Mask
) -> Observations:
    """A block of `values` (band, row, pixel). Bands are `logged`, `relative` in size, or as given."""
    bands, rows = values.shape[:2]
    seen = Observations(
        new_columns(rows, bands),
        new_columns(rows, bands),
        new_series(rows),
        new_series(rows),
        zero_series(bands),
        zero_series(bands),
        zero_series(bands),
    )
    _read(values, flags, angles, at, logged, seen)
    _drop_rare_gaps(seen)
    for band in range(bands):
        _standardise(seen, band, relative[band])
    return seen


@step
def _read(
    values: Block, flags: Flags, angles: Block, at: int, logged: Mask, into: Observations
) -> None:
    """Leaves in `apart` how many rows each band has."""
    for row in range(values.shape[1]):
        bits, sza = load(flags, (row, at), WIDTH), load(angles, (0, row, at), WIDTH)
        others = load(angles, (1, row, at), WIDTH) + load(angles, (2, row, at), WIDTH)
        usable = (bits & UNUSABLE == 0) & (sza < _LOWEST_SUN) & (abs(others) < np.inf)
        used = same(0)
        for band in range(values.shape[0]):
            value = load(values, (band, row, at), WIDTH)
            present = where(usable & (abs(value) < np.inf), 1.0, 0.0)
            if logged[band]:
                value = log(clip(value, _REFLECTANCE_RANGE[0], _REFLECTANCE_RANGE[1]) + SHIFT)
            put2(into.values, row, band, where(present > 0, value, 0.0))
            put2(into.present, row, band, present)
            put(into.apart, band, get(into.apart, band) + present)
            used = maximum(used, present)
        put(into.used, row, used)
        put(into.doubtful, row, convert(bits & DOUBTFUL != 0, np.float32))


@step
def _drop_rare_gaps(seen: Observations) -> None:
    """Bands share one fit if they share their rows, which is worth the loss of a rare row."""
    rows, bands = seen.values.shape[:2]
    count = same(0)
    for row in range(rows):
        count += get(seen.used, row)
    for band in range(bands):
        put(seen.apart, band, where(count - get(seen.apart, band) > _RARE * count, 1.0, 0.0))
    for row in range(rows):
        used = get(seen.used, row)
        for band in range(bands):
            used *= maximum(get2(seen.present, row, band), get(seen.apart, band))
        put(seen.used, row, used)
        for band in range(bands):
            put2(seen.present, row, band, get2(seen.present, row, band) * used)


@step
def _standardise(seen: Observations, band: int, relative: bool) -> None:
    rows = seen.values.shape[0]
    count = summed = squares = same(0)
    for row in range(rows):
        count += get2(seen.present, row, band)
        summed += get2(seen.present, row, band) * get2(seen.values, row, band)
    count = maximum(count, 1.0)
    centre, unit = summed / count, same(1)
    if relative:
        for row in range(rows):
            deviation = get2(seen.values, row, band) - centre
            squares += get2(seen.present, row, band) * deviation * deviation
        # A few values say little about their spread, so their size stands in for it.
        unit = 5 * sqrt(squares / count) + abs(centre) / count + 1e-12
    put(seen.centre, band, centre)
    put(seen.unit, band, unit)
    inverse = 1 / unit
    for row in range(rows):
        standard = (get2(seen.values, row, band) - centre) * inverse
        put2(seen.values, row, band, standard * get2(seen.present, row, band))


@inline
def log_noise(features: Block, row: int, noise: Noise) -> Lanes:
    """The log of a clear observation's variance, over `noise.deviation` squared."""
    return noise.view2 * get2(features, row, VIEW2) + noise.air_mass * get2(features, row, AIR_MASS)


@kernel
def nominal_weights(seen: Observations, features: Block, share: Block, noise: Noise) -> Block:
    """(row, lane): precisions, times the `share` of each row that belongs to the surface state."""
    rows = share.shape[0]
    weights = new_series(rows)
    for row in range(rows):
        beside = get(seen.used, max(row - 1, 0)) + get(seen.used, min(row + 1, rows - 1))
        exponent = log_noise(features, row, noise) + noise.doubtful * get(seen.doubtful, row)
        exponent += noise.lonely * (0.5 - 0.5 * beside)
        precision = exp(-exponent) * (1 / (noise.deviation * noise.deviation))
        put(weights, row, get(seen.used, row) * get(share, row) * precision)
    return weights
