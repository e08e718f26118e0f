"""The fair baseline: what a careful user would write, which allows for angles and for noise."""

import numpy as np
import xarray as xr
from scipy.linalg import solveh_banded

from seamcube.model.stack import band_names, has_angles
from seamcube.numerics.brdf import fixed_shapes, kernels
from seamcube.validation.withholding import clear, true_days

FAIR_BASELINE = "whittaker"

_STIFFNESS = 1e3  # lambda, for steps of a day
_FACTORS = (0.25, 4)  # under a low sun a fixed shape may reach zero
_DAYS_AT_ONCE = 500_000  # summed over pixels

Kernels = tuple[np.ndarray, np.ndarray]


def whittaker(stack: xr.Dataset, target: Kernels | None = None) -> dict[str, np.ndarray]:
    """Each band on the stack's own rows, at their own angles or for the `target` kernels.

    Clear observations are divided by the fixed BRDF shape of Roy et al. (2016),
    doi:10.1016/j.rse.2016.01.023, smoothed, and multiplied by it again.
    """
    days, sound, seen = true_days(stack), clear(stack), _kernels(stack)
    found = {}
    for band in band_names(stack):
        values = np.where(sound, stack[band].values / _factor(band, seen), np.nan)
        found[band] = _smoothed(values, days) * _factor(band, target or seen)
    return found


def _kernels(stack: xr.Dataset) -> Kernels | None:
    if not has_angles(stack) or stack.attrs.get("geometry") == "nadir":
        return None
    return kernels(stack["sza"].values, stack["vza"].values, stack["raa"].values)


def _factor(band: str, at: Kernels | None) -> np.ndarray | float:
    """Reflectance over f_iso; NaN where an angle is missing, and 1 for other variables."""
    [(volume, geometric)] = fixed_shapes((band,))
    if at is None or not volume:
        return 1.0
    return np.clip(1 + volume * at[0] + geometric * at[1], *_FACTORS)


def _smoothed(values: np.ndarray, days: np.ndarray) -> np.ndarray:
    series, days = values.reshape(len(values), -1).T, days.reshape(len(values), -1).T
    found = np.full(series.shape, np.nan, np.float32)
    observed = np.flatnonzero(np.isfinite(series).any(axis=1))
    step = max(_DAYS_AT_ONCE // int(np.ptp(days) + 1), 1)
    for start in range(0, observed.size, step):
        pixels = observed[start : start + step]
        found[pixels] = _solved(series[pixels], days[pixels])
    return found.T.reshape(values.shape)


def _solved(series: np.ndarray, days: np.ndarray) -> np.ndarray:
    """(W + lambda D'D) z = W y, with second differences D (Eilers 2003, doi:10.1021/ac034173t).

    Each pixel's days, from its first observation to its last, lie end to end in one banded system.
    The curve stays level beyond them, and within the range of the pixel's observations.
    """
    seen = np.isfinite(series)
    first = days.min(axis=1, where=seen, initial=days.max(), keepdims=True)
    last = days.max(axis=1, where=seen, initial=days.min(), keepdims=True)
    ends = np.cumsum(last - first + 1)[:, None] - 1
    places = ends - last + days.clip(first, last)
    bends = np.full(ends.max() + 3, _STIFFNESS)  # by its middle day, with one more at each end
    bends[[0, -1]] = bends[ends + 1] = bends[ends - last + first + 1] = 0
    before, here, after = bends[:-2], bends[1:-1], bends[2:]
    diagonal = before + 4 * here + after + np.bincount(places[seen])
    system = np.array([diagonal, -2 * (here + after), after])
    curves = solveh_banded(system, np.bincount(places[seen], series[seen]), lower=True)
    return curves[places].clip(*(each(series, 1, keepdims=True) for each in (np.nanmin, np.nanmax)))
