"""Correct a pixel's series by what its neighbours showed on the days that it was clouded.

The neighbours' residuals are observations of the pixel's own error, and its own observations say
that the error is 0. The same smoother as for the departure joins the two, so that a correction
fades over the days around it just as the clear neighbours' own response does.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.methods.bayes.arrays import TINY, Floats, Halves, Integers, restored, same
from seamcube.methods.bayes.features import SHIFT
from seamcube.methods.bayes.matrices import transpose
from seamcube.numerics.elementary import clip, exp, maximum
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, convert, lane, load, store

# A pixel's own layers: its observation's weight as a part of a sound one's, up to 1; the weight
# itself; and how much of its own residual the fit has followed.
RELIABILITY, WEIGHT, LEVERAGE = range(3)
# The neighbours': how much they tell, from 0 to 1; their mean weight; their mean residuals.
CONFIDENCE, OFFERED, RESIDUALS = range(3)

_PREFERENCE = 4  # a pixel borrows only from observations this many times better than its own


class Evidence(NamedTuple):
    """The first two are (group of rows, layer, pixel, row within the group)."""

    own: Halves
    shared: Halves
    process_variance: Floats  # (pixel,): the variance of the departure


class Schedule(NamedTuple):
    """By calendar day, but for the last."""

    first_rows: Integers  # with one more at the end
    slots: Integers  # the output day, or -1
    shown_rows: Integers  # the row whose image the day should resemble, or -1
    decay: float  # of the departure in a day


@kernel
def borrow(
    evidence: Evidence, schedule: Schedule, first: int, rows: Floats, days: Floats, into: Floats
) -> None:
    """Smooth the lent residuals as observations of a further departure, by eq. 2.

    `into` (band + 1, output day, pixel from `first` on) gets the changes, then the confidence.
    Scratch: `rows` is (layer, row, lane), `days` (calendar day + 1, band + 1, 2, lane).
    """
    own = evidence.own.shape[1]
    for at in range(0, into.shape[2], WIDTH):
        _by_row(evidence.own, first + at, rows, 0)
        _by_row(evidence.shared, first + at, rows, own)
        variance = rows[0, -1]
        for place in range(WIDTH):
            variance[place] = evidence.process_variance[
                min(first + at + place, evidence.process_variance.size - 1)
            ]
        _filter(rows, own, load(variance, 0, WIDTH), schedule, days)
        _smooth(rows, own, schedule, days, at, into)


@step
def _by_row(layers: Halves, first: int, into: Floats, offset: int) -> None:
    """With pixels as lanes. The last pixel is repeated to fill them."""
    for group in range(len(layers)):
        for layer in range(layers.shape[1]):
            rows = into[offset + layer]
            for place in range(WIDTH):
                pixel = min(first + place, layers.shape[2] - 1)
                values = restored(load(layers, (group, layer, pixel, 0), WIDTH))
                store(rows, (group * WIDTH + place, 0), values)
            transpose(rows, group * WIDTH, 0, rows, group * WIDTH, 0)


@inline
def _get(rows: Floats, layer: int, row: int) -> Lanes:
    return load(rows, (layer, row, 0), WIDTH)


@inline
def _kept(days: Floats, day: int, band: int, part: int) -> Lanes:
    return load(days, (day, band, part, 0), WIDTH)


@step
def _filter(rows: Floats, shared: int, process: Lanes, schedule: Schedule, days: Floats) -> None:
    """Leave each day's prediction and its weighted innovation; after the bands, their variances.

    The last day of `days` holds the states.
    """
    last, bands, decay = len(days) - 1, days.shape[1] - 1, schedule.decay
    variance = process
    for band in range(bands):
        store(days, (last, band, 0, 0), same(0))
        store(days, (last, band, 1, 0), same(0))
    for day in range(last):
        spread, weight = decay * decay * variance + (1 - decay * decay) * process, same(0)
        for band in range(bands):
            store(days, (day, band, 1, 0), same(0))
        for row in range(schedule.first_rows[day], schedule.first_rows[day + 1]):
            confidence, own = _get(rows, shared + CONFIDENCE, row), _get(rows, WEIGHT, row)
            lent = confidence * maximum(_get(rows, shared + OFFERED, row) - _PREFERENCE * own, 0.0)
            weight += lent + own
            for band in range(bands):
                told = lent * confidence * _get(rows, shared + RESIDUALS + band, row)
                store(days, (day, band, 1, 0), _kept(days, day, band, 1) + told)
        kept = 1 / (1 + spread * weight)
        variance = spread * kept
        store(days, (day, bands, 0, 0), spread)
        store(days, (day, bands, 1, 0), kept)
        for band in range(bands):
            expected = decay * _kept(days, last, band, 0) + TINY
            innovation = _kept(days, day, band, 1) - weight * expected
            store(days, (day, band, 0, 0), expected)
            store(days, (day, band, 1, 0), innovation)
            store(days, (last, band, 0, 0), expected + variance * innovation)


@step
def _smooth(
    rows: Floats, shared: int, schedule: Schedule, days: Floats, at: int, into: Floats
) -> None:
    last, bands = len(days) - 1, days.shape[1] - 1
    for day in range(last - 1, -1, -1):
        slot, shown = schedule.slots[day], schedule.shown_rows[day]
        spread, kept = _kept(days, day, bands, 0), _kept(days, day, bands, 1)
        smoothed, taken, told = same(1), same(0), same(0)
        if shown >= 0:
            confidence, clear = (
                _get(rows, shared + CONFIDENCE, shown),
                _get(rows, RELIABILITY, shown),
            )
            smoothed = 1 - confidence * (1 - clear)
            taken = confidence * confidence * (1 - clear * _get(rows, LEVERAGE, shown))
        for band in range(bands):
            cumulant = kept * (_kept(days, day, band, 1) + _kept(days, last, band, 1))
            store(days, (last, band, 1, 0), schedule.decay * cumulant + TINY)
            change = smoothed * (_kept(days, day, band, 0) + spread * cumulant)
            if shown >= 0:
                change += taken * _get(rows, shared + RESIDUALS + band, shown)
            if slot >= 0:
                store(into, (band, slot, at), change)
        for row in range(schedule.first_rows[day], schedule.first_rows[day + 1]):
            told = maximum(told, _get(rows, shared + CONFIDENCE, row))
        if slot >= 0:
            store(into, (bands, slot, at), told)


@kernel
def apply_changes(
    changes: Floats, bare: NDArray[np.uint8], first: int, limits: Floats, means: Floats
) -> None:
    """To one band (day, pixel) from pixel `first` on, as far as it is `bare`, out of 255.

    `limits` are its lowest and highest value, and 1 if it is modelled as a log.
    """
    count = min(changes.shape[1], means.shape[1] - first)
    whole = count - count % WIDTH
    for day in range(len(means)):
        for at in range(0, whole, WIDTH):
            part = convert(load(bare, (day, first + at), WIDTH), np.float32)
            mean, change = load(means, (day, first + at), WIDTH), load(changes, (day, at), WIDTH)
            store(means, (day, first + at), _changed(mean, part * change, limits))
        for at in range(whole, count):
            change = same(bare[day, first + at]) * changes[day, at]
            means[day, first + at] = lane(_changed(same(means[day, first + at]), change, limits), 0)


@inline
def _changed(mean: Lanes, change: Lanes, limits: Floats) -> Lanes:
    change = change * (1 / 255)
    if limits[2]:
        change = (mean + SHIFT) * (exp(change) - 1)
    return clip(mean + change, limits[0], limits[1])
