"""SDC500's `qa` word, made from a status for each value.

A status is the distance in days from an observation that was kept, with these bits above it.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from seamcube.methods.sdc500.arrays import (
    SEASONS,
    SNOW,
    Days,
    Integers,
    Samples,
    all_samples,
    at,
    put,
    whole,
)
from seamcube.model import qa
from seamcube.numerics.elementary import minimum
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import WIDTH, load, store, where

QUALITY_DAYS = (0, 7, 30)  # the furthest that a kept observation lies at quality 0, 1 and 2
SPLINE_DAYS = 61  # further than this from one, the phenology curve alone shapes the value

LONGEST_GAP = 127
IN_SNOW, SEEN, SOME_MISSING, ALL_MISSING, NEVER_SEEN = 128, 256, 512, 1024, 2048
STATUSES = 4096


@step
def count_kept(samples: Samples, days: Days) -> None:
    for index in all_samples(samples):
        day = samples.day[index]
        vote = where(at(samples.kept, index) > 0, 1, where(at(samples.weight, index) > 0, -1, 0))
        put(days.balance, day, at(days.balance, day) + vote)


@step
def write_status(days: Days, bands: int, wanted: Integers, first: int, status: Integers) -> None:
    gaps = days.spare[0]
    for index, season in enumerate(SEASONS):
        _measure_gaps(days, season, gaps)
        filled = at(days.bands_filled, index)
        marks = where(filled < bands, SOME_MISSING, 0) + where(filled == 0, ALL_MISSING, 0)
        marks += IN_SNOW * (season == SNOW)
        for row, day in enumerate(wanted):
            found = at(gaps, day) + marks + where(at(days.kind, day) > 0, SEEN, 0)
            earlier = load(status, (row, first), WIDTH) if index else whole(NEVER_SEEN)
            store(status, (row, first), where(at(days.season, day) == season, found, earlier))


@inline
def _measure_gaps(days: Days, season: int, gaps: Integers) -> None:
    """An observation counts as kept unless most of its bands rejected it."""
    gap = whole(LONGEST_GAP)
    for day in range(len(gaps)):
        kept = (at(days.kind, day) & season > 0) & (at(days.balance, day) >= 0)
        gap = where(kept, 0, minimum(gap + 1, LONGEST_GAP))
        put(gaps, day, gap)
    for day in range(len(gaps) - 1, -1, -1):
        gap = minimum(gap + 1, at(gaps, day))
        put(gaps, day, gap)


def qa_words(status: NDArray[np.int32], night: NDArray[np.bool_]) -> NDArray[np.uint16]:
    words = _words().take(status)
    words |= night * np.uint16(qa.POLAR_NIGHT)
    return words


@cache
def _words() -> NDArray[np.uint16]:
    """The word for every status."""
    status = np.arange(STATUSES)
    gap = status & LONGEST_GAP
    sources = {
        qa.Source.NO_DATA: status & NEVER_SEEN > 0,
        qa.Source.TOO_FEW: status & ALL_MISSING > 0,
        qa.Source.OBSERVED: gap == 0,
        qa.Source.SPLINE: gap <= SPLINE_DAYS,
    }
    source = np.select(list(sources.values()), list(sources), qa.Source.PRIOR)
    incomplete = status & (SOME_MISSING | NEVER_SEEN) > 0
    quality = np.where(incomplete, 3, np.searchsorted(QUALITY_DAYS, gap))
    rejected = (status & SEEN > 0) & (gap > 0)
    marks = qa.SNOW * (status & IN_SNOW > 0) + qa.REJECTED * rejected
    return (source << qa.SOURCE_SHIFT | quality | marks).astype(np.uint16)
