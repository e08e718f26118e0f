"""Limits on what is read. They lie far above real use, and stop a wrong header or year early."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from seamcube.errors import InputError

MAX_SIDE = 2_000_000  # cells along an axis; the globe at 30 m has 1.3 million
MAX_PIXELS = 20_000_000_000  # the globe at 250 m has 15 billion
MAX_TIME_STEPS = 1_000_000
MAX_FILES = 1_000_000
MAX_TABLE_BYTES = 2_000_000_000  # after decompression
MAX_TABLE_CELLS = 200_000_000  # dates x sites
FIRST_YEAR, LAST_YEAR = 1950, 2100
MAX_GAP_YEARS = 30  # between one date and the next
IN_MEMORY_BYTES = 256_000_000  # larger stacks stay lazy


def check_grid(shape: Iterable[int], source: object) -> None:
    """Refuse a grid whose header claims more cells than any real one has."""
    sides = [int(side) for side in shape]
    if max(sides, default=0) > MAX_SIDE or math.prod(sides) > MAX_PIXELS:
        raise InputError(
            f"{source} claims a grid of {' x '.join(f'{side:,}' for side in sides)} cells; the "
            f"limits are {MAX_SIDE:,} a side and {MAX_PIXELS:,} in all. Check the file's header."
        )


def check_count(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"{count:,} {what} are more than the limit of {limit:,}. Read it in parts."
        )


def check_dates(times: ArrayLike, source: object) -> None:
    """Refuse dates that only a mistyped year can explain."""
    days = np.unique(np.asarray(times).astype("datetime64[D]"))
    years = days.astype("datetime64[Y]").astype(int) + 1970
    outside = days[(years < FIRST_YEAR) | (years > LAST_YEAR)]
    if outside.size:
        raise InputError(
            f"{source} has the date {outside[0]}, outside the years {FIRST_YEAR} to {LAST_YEAR}. "
            "Correct the year."
        )
    gaps = np.flatnonzero(np.diff(years) > MAX_GAP_YEARS)
    if gaps.size:
        raise InputError(
            f"{source} jumps from {days[gaps[0]]} to {days[gaps[0] + 1]}, more than "
            f"{MAX_GAP_YEARS} years. Correct the year, or choose dates with `start=` and `end=`."
        )
