"""Curves over the year: 92 equal slots, with the first repeated at the end, and bands as lanes."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

BANDS = 8  # lanes: MODIS's seven, padded
SLOTS = 92
YEAR_DAYS = 365.2425


def year_position(days: ArrayLike) -> NDArray[np.float32]:
    """The fractional slot, from 0 to under `SLOTS`, of days since 1970."""
    years = np.asarray(days) / YEAR_DAYS
    return ((years - np.floor(years)) * SLOTS).astype(np.float32)
