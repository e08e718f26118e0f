"""HANTS on a strip of pixels."""

import json
import math
from functools import partial

import numpy as np
import xarray as xr

from seamcube.batch.job import Arrays
from seamcube.methods import observations
from seamcube.methods.base import Plan, Request
from seamcube.methods.hants.options import HantsOptions
from seamcube.methods.observations import Mask, Words
from seamcube.methods.strip import Floats, Strip
from seamcube.model import qa
from seamcube.model.cube import Output, band_attributes, standard_outputs
from seamcube.model.stack import Flag, band_names, day_numbers
from seamcube.numerics.hants import Curve, Settings, daily_coefficients, smooth
from seamcube.numerics.nearest import REACH_DAYS


def plan(stack: xr.Dataset, request: Request, options: HantsOptions) -> Plan:
    bands = band_names(stack)
    settings = {band: options.settings(band) for band in bands}
    outputs = standard_outputs(bands)
    for band in bands if options.harmonics else ():
        outputs |= _harmonic_outputs(band, options.frequencies)
    used = {band: each._asdict() for band, each in settings.items()}
    return Plan(
        outputs,
        partial(_fill, options, settings),
        reach_days=reach_days(options),
        attrs={"hants_settings": json.dumps(used).replace("Infinity", "1e999")},
    )


def reach_days(options: HantsOptions) -> int:
    return max(math.ceil(options.period_days), REACH_DAYS) + observations.LONGEST_COMPOSITE_DAYS


def _fill(options: HantsOptions, settings: dict[str, Settings], strip: Strip) -> Arrays:
    seen, usable = strip.seen_geometry(), observations.usable(strip)
    snowy = observations.flagged(strip, Flag.SNOW)
    used = usable if options.snow == "keep" else usable & ~snowy
    weights = observations.observation_weights(used, observations.flagged(strip, Flag.DOUBTFUL))
    values = observations.normalised(strip, seen)
    valid = _within_range(strip, settings)
    np.copyto(values, np.nan, where=~valid)
    days = strip.days, strip.day_offset, strip.target.days
    curves = [
        smooth(series, weights, *days, settings[band]._replace(valid_range=(-np.inf, np.inf)))
        for band, series in zip(strip.bands, values, strict=True)
    ]
    filled = np.stack([curve.values for curve in curves])
    valid = np.isfinite(values) & usable
    fitted = valid.any(axis=0) & used
    words, snow = observations.day_context(strip, fitted, usable, snowy)
    if options.snow == "remove":
        words |= observations.worst_quality(snow)
    rejected = (valid & used & ~np.stack([curve.kept for curve in curves])).any(axis=0)
    words |= observations.on_target_days(strip, rejected.view(np.uint8)) * np.uint16(qa.REJECTED)
    observed = (
        observations.put_back(strip, values, valid, filled) if options.keep_observed else None
    )
    arrays = {"qa": _with_source(words, filled, observed, usable.any(axis=0))}
    if strip.angles is not None:
        filled *= observations.shape_factor(strip.bands, strip.target_geometry(seen))
    for band, curve in zip(strip.bands, curves, strict=True) if options.harmonics else ():
        arrays |= _harmonics(band, curve, strip.target.days, options.period_days)
    return strip.by_band(filled) | arrays


def _within_range(strip: Strip, settings: dict[str, Settings]) -> Mask:
    """The valid range is of values as observed, before any normalisation."""
    ranges = np.clip([settings[band].valid_range for band in strip.bands], -3e38, 3e38)
    low, high = ranges.T.astype(np.float32)[..., None, None]
    return (strip.values >= low) & (strip.values <= high)


def _with_source(words: Words, filled: Floats, observed: Mask | None, any_data: Mask) -> Words:
    missing = np.isnan(filled)
    source = np.where(any_data, qa.Source.TOO_FEW, qa.Source.NO_DATA).astype(np.uint16)
    source = np.where(missing.all(axis=0), source, np.uint16(qa.Source.HANTS))
    words |= source << qa.SOURCE_SHIFT | observations.worst_quality(missing.any(axis=0))
    if observed is not None:
        cleared = qa.SOURCE_MASK | qa.QUALITY_MASK | qa.REJECTED
        np.bitwise_and(words, ~np.uint16(cleared), out=words, where=observed)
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
