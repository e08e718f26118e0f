"""Step 2 on a strip: HANTS through the observations and the background, with true values kept."""

import numpy as np
from numpy.typing import NDArray

from seamcube.batch.job import Arrays
from seamcube.methods import observations
from seamcube.methods.observations import Mask, Words
from seamcube.methods.seams.editing import GUIDE, period_days
from seamcube.methods.strip import Floats, Strip
from seamcube.methods.tsrm.options import TsrmOptions
from seamcube.methods.tsrm.years import BACKGROUND, true_values
from seamcube.model import qa
from seamcube.model.stack import Flag
from seamcube.numerics.hants import Curve, smooth

BACKGROUND_WEIGHT = 0.1  # of another year's value, beside 1 for an observation

Days = NDArray[np.int32]


def fill_strip(options: TsrmOptions, background_days: Days, strip: Strip) -> Arrays:
    """The bands and `qa`; in the plain form also the guides: the curves without the true values."""
    seen, usable = strip.seen_geometry(), observations.usable(strip)
    clear = usable & ~observations.flagged(strip, Flag.DOUBTFUL)
    usable = clear if options.plain else usable  # the paper masks high aerosol
    values, held = true_values(strip, seen, options.plain), np.False_
    background = strip.extra.get(BACKGROUND, values[:, :0])
    filled = _on_days(background, background_days, strip.target.days)
    from_background = np.logical_or.reduce(np.isfinite(filled))
    if options.steps > 1:
        weights = observations.observation_weights(usable, ~clear)
        curves = _curves(options, strip, values, weights, background, background_days)
        filled = np.stack([each.values for each in curves])
        held = np.logical_or.reduce([each.held for each in curves])
    factor = observations.shape_factor(strip.bands, strip.target_geometry(seen))
    arrays: Arrays = {}
    if options.plain and options.steps == 3:
        arrays = {GUIDE + band: each for band, each in strip.by_band(filled * factor).items()}
    observed = observations.put_back(strip, values, clear & np.isfinite(values), filled)
    filled *= factor
    held = held & ~observed | observations.beyond_range(strip.bands, filled)
    words = _words(strip, usable, np.isnan(filled), observed, from_background)
    return strip.by_band(filled) | arrays | {"qa": words | observations.worst_quality(held)}


def _on_days(background: Floats, days: Days, wanted: Days) -> Floats:
    picked = np.full((len(background), wanted.size, background.shape[2]), np.nan, np.float32)
    _, into, rows = np.intersect1d(wanted, days, assume_unique=True, return_indices=True)
    picked[:, into] = background[:, rows]
    return picked


def _curves(
    options: TsrmOptions,
    strip: Strip,
    values: Floats,
    weights: Floats,
    background: Floats,
    background_days: Days,
) -> list[Curve]:
    """Each band's fit on the output days. The background joins as further observations."""
    days = np.concatenate([strip.days, background_days])
    order = np.argsort(days, kind="stable")

    def joined(own: np.ndarray, other: np.ndarray | float) -> np.ndarray:
        rows = np.empty((background_days.size, own.shape[1]), own.dtype)
        rows[:] = other
        return np.concatenate([own, rows])[order] if rows.size else own

    weights = joined(weights, 1.0 if options.plain else BACKGROUND_WEIGHT)
    middle = period_days(strip.days) // 2  # a composite's background mixes several true days
    offset = None if strip.day_offset is None else joined(strip.day_offset, middle)
    timing = days[order], offset, strip.target.days
    return [
        smooth(joined(own, other), weights, *timing, options.settings(band))
        for band, own, other in zip(strip.bands, values, background, strict=True)
    ]


def _words(strip: Strip, usable: Mask, missing: Mask, observed: Mask, background: Mask) -> Words:
    words, _ = observations.day_context(
        strip, usable, usable, observations.flagged(strip, Flag.SNOW)
    )
    empty = np.where(usable.any(axis=0), qa.Source.TOO_FEW, qa.Source.NO_DATA)
    source = np.where(background, qa.Source.BACKGROUND, qa.Source.HANTS).astype(np.uint16)
    np.copyto(source, empty.astype(np.uint16), where=missing.all(axis=0))
    source[observed] = qa.Source.OBSERVED
    words |= ~observed & (words & qa.QUALITY_MASK == 0)  # only an observation is of quality 0
    words |= source << qa.SOURCE_SHIFT
    return words | observations.worst_quality(np.logical_or.reduce(missing))
