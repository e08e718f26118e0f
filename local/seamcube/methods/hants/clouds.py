"""Thick cloud that QA missed, found before the fit.

A curve through a handful of observations bends to meet an outlier, and rejection has none to
spare. So each observation is first compared with its neighbours in time.
"""

import numpy as np
from numpy.typing import NDArray

from seamcube.methods.observations import Mask, flagged
from seamcube.methods.strip import Floats, Strip
from seamcube.model.stack import Flag
from seamcube.numerics.hants import Settings
from seamcube.numerics.jit import kernel
from seamcube.numerics.lanes import WIDTH, load, splat, store, where

REACH_DAYS = 183  # to a neighbour

_TOLERANCES = 3  # by which cloud outshines both neighbours


def witness(settings: dict[str, Settings]) -> str | None:
    """The band that shows cloud best, unless its high values are to be kept."""
    for band in ("blue", "green", "red"):
        if fit := settings.get(band):
            return band if fit.suppress in ("high", "both") and not fit.plain else None
    return None


def missed(strip: Strip, values: Floats, used: Mask, settings: dict[str, Settings]) -> Mask:
    """(observation, pixel): far brighter than the clear observations before and after it."""
    if (band := witness(settings)) is None:
        return np.zeros_like(used)
    series, clear = values[strip.bands.index(band)], used & ~flagged(strip, Flag.DOUBTFUL)
    excess = series - _brighter_neighbour(series, clear.view(np.uint8), strip.days)
    return (excess > _TOLERANCES * settings[band].tolerance) & ~flagged(strip, Flag.SNOW)


@kernel
def _brighter_neighbour(values: Floats, clear: NDArray[np.uint8], days: NDArray) -> Floats:
    """max(y before, y after) over those within reach; NaN with neither."""
    brighter = np.full(values.shape, np.nan, np.float32)
    for at in range(0, values.shape[1], WIDTH):
        for first, stop, direction in ((0, days.size, 1), (days.size - 1, -1, -1)):
            last = last_day = splat(np.float32(np.nan), WIDTH)
            for row in range(first, stop, direction):
                day, value = np.float32(days[row]), load(values, (row, at), WIDTH)
                other = load(brighter, (row, at), WIDTH)
                better = (abs(last_day - day) <= REACH_DAYS) & ~(other > last)
                store(brighter, (row, at), where(better, last, other))
                seen = (load(clear, (row, at), WIDTH) != 0) & (value == value)
                last, last_day = where(seen, value, last), where(seen, day, last_day)
    return brighter
