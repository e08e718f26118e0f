"""The baseline that every method must beat: straight lines in time between clear observations."""

import numpy as np
import xarray as xr

from seamcube.model.stack import band_names
from seamcube.validation.withholding import clear, true_days

BASELINE = "linear"
CHANGE_BASELINE = "change"  # fusion's second one: see `fusing.change`


def linear(stack: xr.Dataset) -> dict[str, np.ndarray]:
    """Each band on the stack's own rows, level beyond a pixel's first and last observation."""
    days, sound = true_days(stack), clear(stack)
    return {band: _joined(stack[band].values, sound, days) for band in band_names(stack)}


def _joined(values: np.ndarray, sound: np.ndarray, days: np.ndarray) -> np.ndarray:
    seen, last = sound & np.isfinite(values), len(values) - 1
    rows = np.arange(len(values), dtype=np.int32).reshape(-1, *(1,) * (values.ndim - 1))
    before = np.maximum.accumulate(np.where(seen, rows, -1))
    after = np.minimum.accumulate(np.where(seen, rows, last + 1)[::-1])[::-1]
    before = np.where(before < 0, after, before).clip(max=last)
    ends = before, np.where(after > last, before, after)
    start, end = (np.take_along_axis(days, each, 0) for each in ends)
    first, second = (np.take_along_axis(np.where(seen, values, np.nan), each, 0) for each in ends)
    share = ((days - start) / np.maximum(end - start, 1)).clip(0, 1).astype(np.float32)
    return first + share * (second - first)
