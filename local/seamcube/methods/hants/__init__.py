"""HANTS: a few harmonics of the year, fitted while outliers are rejected.

Roerink et al. (2000), doi:10.1080/014311600209814, and eq. 7 of Yang et al. (2018):

    value(t) = a0 + sum over k of (a_k cos(2 pi k t / P) + b_k sin(2 pi k t / P))

with `t` and the period `P` in days, and values in the variable's own units.
"""

import json
import math
from functools import partial

import numpy as np
import xarray as xr

from seamcube.batch.job import Arrays
from seamcube.methods import observations
from seamcube.methods.base import Method, Plan, Request
from seamcube.methods.hants import clouds
from seamcube.methods.hants.options import HantsOptions
from seamcube.methods.observations import DOUBTFUL_WEIGHT, Mask, Words, flagged
from seamcube.methods.strip import Floats, Geometry, Strip
from seamcube.model import qa
from seamcube.model.cube import Output, band_attributes, standard_outputs
from seamcube.model.stack import Flag, band_names, day_numbers
from seamcube.numerics.hants import Curve, Settings, daily_coefficients, smooth
from seamcube.numerics.nearest import REACH_DAYS

__all__ = ["DOUBTFUL_WEIGHT", "METHOD", "HantsOptions", "reach_days"]


def plan(stack: xr.Dataset, request: Request, options: HantsOptions) -> Plan:
    bands = band_names(stack)
    settings = {band: options.settings(band) for band in bands}
    outputs = standard_outputs(bands)
    for band in bands if options.harmonics else ():
        outputs |= _harmonic_outputs(band, options.frequency_count)
    chosen = [name for name in Settings._fields if name not in Settings._field_defaults]
    used = {band: {name: getattr(each, name) for name in chosen} for band, each in settings.items()}
    return Plan(
        outputs,
        partial(_fill, options, settings),
        reach_days=reach_days(options) + (clouds.REACH_DAYS if clouds.witness(settings) else 0),
        attrs={"hants_settings": json.dumps(used).replace("Infinity", "1e999")},
    )


def reach_days(options: HantsOptions) -> int:
    """Of the fit."""
    return max(math.ceil(options.period_days), REACH_DAYS) + observations.LONGEST_COMPOSITE_DAYS


def _fill(options: HantsOptions, settings: dict[str, Settings], strip: Strip) -> Arrays:
    seen, usable = strip.seen_geometry(), observations.usable(strip)
    values, doubtful = _valid_values(strip, seen, settings), flagged(strip, Flag.DOUBTFUL)
    used = usable if options.snow == "keep" else usable & ~flagged(strip, Flag.SNOW)
    fitted = used & ~clouds.missed(strip, values, used, settings)
    weights = observations.observation_weights(fitted, doubtful & (not options.plain))
    curves = _curves(strip, values, weights, settings)
    filled, finite, observed = np.stack([each.values for each in curves]), np.isfinite(values), None
    if options.keep_observed:
        observed = observations.put_back(strip, values, finite & usable & ~doubtful, filled)
    if strip.angles is not None:
        filled *= observations.shape_factor(strip.bands, strip.target_geometry(seen))
    words = _context(strip, curves, finite & used, usable, options)
    words = _with_source(words, filled, observed, usable.any(0))
    words |= observations.worst_quality(observations.beyond_range(strip.bands, filled))
    arrays = strip.by_band(filled) | {"qa": words}
    for band, curve in zip(strip.bands, curves, strict=True) if options.harmonics else ():
        arrays |= _harmonics(band, curve, strip.target.days, options.period_days)
    return arrays


def _valid_values(strip: Strip, seen: Geometry, settings: dict[str, Settings]) -> Floats:
    """Normalised, and NaN where the value as observed lies outside its valid range."""
    ranges = np.clip([settings[band].valid_range for band in strip.bands], -3e38, 3e38)
    low, high = ranges.T.astype(np.float32)[..., None, None]
    values = observations.normalised(strip, seen)
    np.copyto(values, np.nan, where=(strip.values < low) | (strip.values > high))
    return values


def _curves(
    strip: Strip, values: Floats, weights: Floats, settings: dict[str, Settings]
) -> list[Curve]:
    days, anything = (strip.days, strip.day_offset, strip.target.days), (-np.inf, np.inf)
    return [
        smooth(series, weights, *days, settings[band]._replace(valid_range=anything))
        for band, series in zip(strip.bands, values, strict=True)
    ]


def _context(
    strip: Strip, curves: list[Curve], offered: Mask, usable: Mask, options: HantsOptions
) -> Words:
    """`qa` without its source. `offered` is (band, observation, pixel): what was fitted."""
    snowy = flagged(strip, Flag.SNOW)
    words, snow = observations.day_context(strip, offered.any(axis=0), usable, snowy)
    if options.snow == "remove":
        words |= observations.worst_quality(snow)
    words |= observations.worst_quality(np.logical_or.reduce([each.held for each in curves]))
    rejected = (offered & ~np.stack([curve.kept for curve in curves])).any(axis=0)
    return words | observations.on_target_days(strip, rejected.view(np.uint8)) * np.uint16(
        qa.REJECTED
    )


def _with_source(words: Words, filled: Floats, observed: Mask | None, any_data: Mask) -> Words:
    missing = np.isnan(filled)
    source = np.where(any_data, qa.Source.TOO_FEW, qa.Source.NO_DATA).astype(np.uint16)
    source = np.where(missing.all(axis=0), source, np.uint16(qa.Source.HANTS))
    words |= source << qa.SOURCE_SHIFT | observations.worst_quality(missing.any(axis=0))
    if observed is not None:
        cleared = qa.SOURCE_MASK | qa.QUALITY_MASK | qa.REJECTED
        np.bitwise_and(words, ~np.uint16(cleared), out=words, where=observed & ~missing.any(axis=0))
    return words


def _harmonic_outputs(band: str, frequencies: int) -> dict[str, Output]:
    units = {name: text for name, text in band_attributes(band).items() if name == "units"}
    outputs = {f"{band}_mean": Output({"long_name": f"mean of the harmonic fit of {band}"} | units)}
    for k in range(1, frequencies + 1):
        name = f"of harmonic {k} of {band}"
        outputs[f"{band}_amplitude_{k}"] = Output({"long_name": f"amplitude {name}"} | units)
        outputs[f"{band}_phase_{k}"] = Output({"long_name": f"phase {name}", "units": "degree"})
    return outputs


def _harmonics(band: str, curve: Curve, days: np.ndarray, period_days: float) -> Arrays:
    """Each day's A and phase in A cos(2 pi k t / P - phase), with t = 0 on its 1 January."""
    terms = daily_coefficients(curve)
    new_year = day_numbers(days.astype("datetime64[D]").astype("datetime64[Y]"))[:, None]
    arrays = {f"{band}_mean": terms[0]}
    for k, (cosine, sine) in enumerate(zip(terms[1::2], terms[2::2], strict=True), 1):
        phase = np.degrees(np.arctan2(sine, cosine)) - 360 * k * new_year / period_days
        arrays[f"{band}_amplitude_{k}"] = np.hypot(cosine, sine)
        arrays[f"{band}_phase_{k}"] = (phase % 360).astype(np.float32)
    return arrays


METHOD = Method(HantsOptions, plan, angles="optional")
