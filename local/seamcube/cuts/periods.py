"""Means over periods of several days, and their `qa`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seamcube.errors import InputError
from seamcube.model import qa
from seamcube.model.cube import PERIODS_FORMAT_VERSION, TIME_BOUNDS, TIME_ENCODING, with_cf_labels
from seamcube.model.stack import day_dates, day_numbers

_MOST_DAYS = 366
_BY_MAJORITY = (qa.SNOW, qa.POLAR_NIGHT)
_BY_ANY_DAY = qa.ABRUPT_CHANGE | qa.NEIGHBOURS | qa.REJECTED


def parse_step(given: Any) -> int | str | None:
    """A number of days above 1, "month", or None for daily values."""
    text = str(given).strip().lower()
    if given is None or text == "1":
        return None
    if text == "month":
        return text
    if not (text.isdecimal() and 1 < int(text) <= _MOST_DAYS):
        raise InputError(
            f"every= (--every) must be a number of days up to {_MOST_DAYS}, such as 8, or month; "
            f"not {given!r}."
        )
    return int(text)


def edges_of(times: Any, step: int | str) -> NDArray[np.int64]:
    """Where among these days each period starts, and the last one ends.

    As MODIS's composites do, periods start anew on each 1 January.
    """
    days = np.asarray(times).astype("datetime64[D]")
    if (np.diff(days).astype(int) != 1).any():
        raise InputError("A period's mean needs all its days. With every=, give dates= as a range.")
    firsts: Any = days.astype("datetime64[M]")
    if isinstance(step, int):
        firsts = days - (days - days.astype("datetime64[Y]")) % np.timedelta64(step, "D")
    return np.append(np.unique(firsts, return_index=True)[1], days.size)


def period_frame(frame: xr.Dataset, edges: NDArray[np.int64]) -> xr.Dataset:
    """A daily cube's frame with a step for each period, dated on its middle day."""
    days = day_numbers(frame["time"])[0] + edges
    bounds = np.column_stack([days[:-1], days[1:]])
    coords = {
        "time": day_dates(bounds.sum(axis=1) // 2),
        TIME_BOUNDS: (("time", "bounds"), day_dates(bounds)),
    }
    frame = frame.drop_dims("time").assign_coords(coords)
    frame["time"].encoding = dict(TIME_ENCODING)
    return with_cf_labels(frame.assign_attrs(seamcube_format_version=PERIODS_FORMAT_VERSION))


def averaged(days: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One step from the days of one period.

    A sigma is averaged like a value, as is right if the days' errors move together.
    """
    words = _word(days["qa"])
    filled = qa.source_of(words) < qa.Source.NO_INPUT
    means = {name: _mean(each, filled) for name, each in days.items() if name != "qa"}
    return {name: each[None] for name, each in (means | {"qa": words}).items()}


def _mean(values: np.ndarray, filled: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    count, total = known.sum(axis=0), values.sum(axis=0, dtype=np.float64, where=known)
    enough = filled & (2 * count >= len(values))
    return (total / np.where(enough, count, np.nan)).astype(np.float32)


def _word(words: np.ndarray) -> np.ndarray:
    sources, days = qa.source_of(words), len(words)
    present = np.flatnonzero(np.bincount(sources.ravel()))
    counts = np.array([(sources == each).sum(axis=0) for each in present])
    gives_values = (present < qa.Source.NO_INPUT).reshape(-1, *[1] * (words.ndim - 1))
    filled = (counts * gives_values).sum(axis=0)
    has_value = 2 * filled >= days
    source = present[(counts * (gives_values == has_value)).argmax(axis=0)]
    source[has_value & (sources == qa.Source.OBSERVED).any(axis=0)] = qa.Source.OBSERVED
    quality = np.where(filled == days, (words & qa.QUALITY_MASK).mean(axis=0) + 0.5, 3).astype(int)
    word = source << qa.SOURCE_SHIFT | quality | np.bitwise_or.reduce(words) & _BY_ANY_DAY
    for bit in _BY_MAJORITY:
        word |= bit * (2 * np.count_nonzero(words & bit, axis=0) >= days)
    return word.astype(np.uint16)
