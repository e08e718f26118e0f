"""A strip's observations, weights and drivers, laid out for the inversion engine."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from seamcube.methods import observations
from seamcube.methods.hants import HantsOptions
from seamcube.methods.kernel_models.kernel_fit import Observations
from seamcube.methods.kernel_models.setup import INDEX_FIT, Setup
from seamcube.methods.observations import Mask, flagged
from seamcube.methods.strip import Floats, Geometry, Strip
from seamcube.model.stack import Flag
from seamcube.numerics.hants import smooth
from seamcube.numerics.indices import INDICES
from seamcube.numerics.normalisation import Conditions
from seamcube.numerics.sun import LOWEST_SUN


class Problem(NamedTuple):
    setup: Setup
    strip: Strip  # with reflectance alone
    seen: Observations
    wanted: Conditions
    usable: Mask  # (observation, pixel)
    snowy: Mask
    doubtful: Mask


def pose(setup: Setup, strip: Strip) -> Problem:
    reflectance = replace(strip, bands=setup.bands, values=strip.values[: len(setup.bands)])
    geometry = strip.seen_geometry()
    finite = np.isfinite(reflectance.values)
    usable = finite.any(axis=0) & ~flagged(strip, Flag.UNUSABLE)
    usable &= np.isfinite(geometry.k_vol) & ((geometry.sza <= LOWEST_SUN) | setup.options.plain)
    snowy, removed = flagged(strip, Flag.SNOW), flagged(strip, Flag(setup.options.removed_snow))
    if setup.options.snow == "ndvi":
        removed = _band(strip, "nir") < _band(strip, "red")
        snowy = snowy | removed
    doubtful = flagged(strip, Flag.DOUBTFUL) & (not setup.options.plain)
    weights = observations.observation_weights(usable & ~removed, doubtful)
    drivers = [_daily_index(setup, strip, geometry, weights)]
    drivers += [strip.extra["soil_moisture"]] if setup.moist else []
    first, target = setup.driver_days[0], strip.target_geometry(geometry)
    seen = _conditions(geometry, drivers, observations.true_days(strip) - first)
    wanted = _conditions(target, drivers, strip.target.days[:, None] - first)
    own_gaps: Mask = ((weights > 0) > finite).any(axis=1)
    values = Observations(reflectance.values, weights, seen, own_gaps.view(np.uint8))
    return Problem(setup, reflectance, values, wanted, usable, snowy, doubtful)


def _band(strip: Strip, name: str) -> Floats:
    return strip.values[strip.bands.index(name)]


def _daily_index(setup: Setup, strip: Strip, geometry: Geometry, weights: Floats) -> Floats:
    if setup.index_source == "none":  # the adjusted BF model is then singular, and RTLSR serves
        return np.zeros((setup.driver_days.size, strip.lat.size), np.float32)
    if setup.index_source == "drivers":
        return strip.extra[setup.index_name]
    if setup.index_source == "variable":
        values = _band(strip, setup.index_name)
    else:
        formula, bands = INDICES[setup.index_name]
        nadir = observations.shape_factor(bands, geometry)
        for band, factor in zip(bands, nadir, strict=True):
            np.divide(_band(strip, band), factor, out=factor)
        values = formula(*nadir)
    fit = HantsOptions() if setup.index_name == "lai" else INDEX_FIT
    settings = fit.settings(setup.options.greenness)
    return smooth(values, weights, strip.days, strip.day_offset, setup.driver_days, settings).values


def _conditions(geometry: Geometry, drivers: list[Floats], rows: np.ndarray) -> Conditions:
    """Without soil moisture the index holds its place, and is never read as such."""
    picked = [_on_rows(each, rows) for each in drivers]
    return Conditions(geometry.k_vol, geometry.k_geo, picked[0], picked[-1])


def _on_rows(daily: Floats, rows: np.ndarray) -> Floats:
    """`rows` is (time, pixel or 1). A composite's true day may lie beyond the drivers' days."""
    if rows.shape[1] == 1:
        return daily if np.array_equal(rows[:, 0], np.arange(len(daily))) else daily[rows[:, 0]]
    inside = (rows >= 0) & (rows < len(daily))
    return np.where(inside, observations.picked(daily, rows * inside), np.nan)
