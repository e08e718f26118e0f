"""What the fixed terms and the noise depend on, and the reflectance expected before any fit."""

from typing import NamedTuple

import numpy as np

from seamcube.methods.bayes.arrays import Floats, item, same
from seamcube.numerics.brdf import MAX_ZENITH, kernel_lanes
from seamcube.numerics.elementary import arccos, clip, exp, log, maximum, minimum, sin_quadrant
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import WIDTH, Lanes, floor, load, store, where
from seamcube.numerics.seasons import BANDS

# The rows of an array of features. Drivers follow them.
FEATURES = (
    "one",
    "volume",
    "geometric",
    "hot_spot",
    "view2",
    "view4",
    "side",
    "air_mass",
    "patchy",
    "curved",
    "cross",
)
ONE, VOLUME, GEOMETRIC, HOT_SPOT, VIEW2, VIEW4, SIDE, AIR_MASS, PATCHY, CURVED, CROSS = range(
    len(FEATURES)
)
FIRST_DRIVER = len(FEATURES)

SHIFT = 0.03  # reflectance is modelled as log(reflectance + SHIFT)

_LEAST_SHAPE = 0.3  # a kernel model nears zero where sun and view are both grazing


class Noise(NamedTuple):
    """An observation's standard deviation, and what each thing adds to the log of its variance."""

    deviation: float
    doubtful: float
    view2: float
    air_mass: float
    lonely: float  # with nothing usable on the days before and after, as at the edge of a cloud


class Expectation(NamedTuple):
    """The prior mean of log reflectance, less its level."""

    shapes: Floats  # (4, band): coefficients of `VOLUME`, `GEOMETRIC`, `HOT_SPOT` and `PATCHY`
    curves: Floats  # of a prior database: (curve, slot, parameter, band)
    curve_part: float  # how far a curve, where there is one, replaces the first two shapes


@step
def fill_features(angles: Floats, count: int, hot_spot_degrees: float, into: Floats) -> None:
    """The features x_ik of eq. 1 and those of eq. 3, from the rows sza, vza, raa of `angles`."""
    for at in range(0, count, WIDTH):
        sza, vza = load(angles, (0, at), WIDTH), load(angles, (1, at), WIDTH)
        raa = load(angles, (2, at), WIDTH)
        volume, geometric = kernel_lanes(sza, vza, raa)
        sza, vza = minimum(abs(sza), MAX_ZENITH), minimum(abs(vza), MAX_ZENITH)
        cos_azimuth = sin_quadrant(90 - abs(raa - 360 * floor(raa * (1 / 360) + 0.5)))
        cos_sun, view = sin_quadrant(90 - sza), vza * (1 / 45)
        cos_phase = cos_sun * sin_quadrant(90 - vza)
        cos_phase += sin_quadrant(sza) * sin_quadrant(vza) * cos_azimuth
        phase = arccos(clip(cos_phase, -1.0, 1.0)) * (180 / np.pi / hot_spot_degrees)
        store(into, (ONE, at), same(1))
        store(into, (VOLUME, at), volume)
        geometric = clip(geometric + 1, -3.0, 3.0)
        store(into, (GEOMETRIC, at), geometric)
        store(into, (CURVED, at), geometric * geometric)
        store(into, (CROSS, at), geometric * volume)
        store(into, (HOT_SPOT, at), exp(-minimum(phase, 20.0)))
        store(into, (VIEW2, at), view * view)
        store(into, (VIEW4, at), 0.5 * (view * view) * (view * view))
        store(into, (SIDE, at), view * clip(8 * cos_azimuth, -1.0, 1.0))
        store(into, (AIR_MASS, at), 1 / cos_sun - 1.5)


@inline
def noise_exponent(features: Floats, at: int, noise: Noise) -> Lanes:
    """The log of clear observations' variance, over `noise.deviation` squared."""
    view2, air_mass = load(features, (VIEW2, at), WIDTH), load(features, (AIR_MASS, at), WIDTH)
    return noise.view2 * view2 + noise.air_mass * air_mass


@inline
def expected(prior: Expectation, curve: int, season: float, features: Floats, at: int) -> Lanes:
    """By band, at one column of `features`. `curve` is -1 for none; `season` is its slot."""
    volume, geometric = item(features, (VOLUME, at)), item(features, (GEOMETRIC, at))
    mean = volume * load(prior.shapes, (0, 0), BANDS) + geometric * load(
        prior.shapes, (1, 0), BANDS
    )
    if curve >= 0:
        shape = 1 + volume * _sample(prior.curves, curve, season, 1)
        shape += (geometric - 1) * _sample(prior.curves, curve, season, 2)
        typical = log(
            _sample(prior.curves, curve, season, 0) * maximum(shape, _LEAST_SHAPE) + SHIFT
        )
        mean = where(typical == typical, mean + prior.curve_part * (typical - mean), mean)
    mean += item(features, (PATCHY, at)) * load(prior.shapes, (3, 0), BANDS)
    return mean + item(features, (HOT_SPOT, at)) * load(prior.shapes, (2, 0), BANDS)


@inline
def _sample(curves: Floats, curve: int, season: float, parameter: int) -> Lanes:
    slot = min(int(season), curves.shape[1] - 2)
    before = load(curves, (curve, slot, parameter, 0), BANDS)
    return before + (season - slot) * (
        load(curves, (curve, slot + 1, parameter, 0), BANDS) - before
    )
