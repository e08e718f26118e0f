"""SDC500's `qa` word."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from seamcube.methods.observations import polar_night
from seamcube.methods.sdc500 import status as bits
from seamcube.methods.strip import Strip
from seamcube.model import qa

QUALITY_DAYS = (0, 7, 30)  # the furthest that a kept observation lies at quality 0, 1 and 2
SPLINE_DAYS = 61  # further than this from one, the phenology curve alone shapes the value


def qa_words(status: NDArray[np.int32], strip: Strip) -> NDArray[np.uint16]:
    words = _words().take(status)
    words |= polar_night(strip) * np.uint16(qa.POLAR_NIGHT)
    return words


@cache
def _words() -> NDArray[np.uint16]:
    """The word for every status."""
    status = np.arange(bits.STATUSES)
    gap = status & bits.LONGEST_GAP
    sources = {
        qa.Source.NO_DATA: status & bits.NEVER_SEEN > 0,
        qa.Source.TOO_FEW: status & bits.ALL_MISSING > 0,
        qa.Source.OBSERVED: gap == 0,
        qa.Source.SPLINE: gap <= SPLINE_DAYS,
    }
    source = np.select(list(sources.values()), list(sources), qa.Source.PRIOR)
    incomplete = status & (bits.SOME_MISSING | bits.NEVER_SEEN) > 0
    quality = np.where(incomplete, 3, np.searchsorted(QUALITY_DAYS, gap))
    rejected = (status & bits.SEEN > 0) & (gap > 0)
    marks = qa.SNOW * (status & bits.IN_SNOW > 0) + qa.REJECTED * rejected
    return (source << qa.SOURCE_SHIFT | quality | marks).astype(np.uint16)
