"""Harmonic analysis of time series, in overlapping windows that blend into each other.

Roerink et al. (2000), doi:10.1080/014311600209814. Days count from 1970-01-01.
"""

from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.harmonic_fit import ROUNDS, Rule, blend, fit_window, workspace

__all__ = ["ROUNDS", "Curve", "Settings", "Windows", "daily_coefficients", "smooth", "windows"]

# The factors of `fit - value` whose greater product is an observation's error.
_SIGNS = {"low": (1.0, 1.0), "high": (-1.0, -1.0), "both": (1.0, -1.0), "none": (0.0, 0.0)}

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Days = NDArray[np.int32]


class Settings(NamedTuple):
    period_days: float
    damping: tuple[float, ...]  # one for each harmonic
    suppress: Literal["low", "high", "both", "none"]
    valid_range: tuple[float, float]
    tolerance: float
    overdeterminedness: int
    min_observations: int


class Windows(NamedTuple):
    first: NDArray[np.int64]  # each window's first day
    last: NDArray[np.int64]  # and its last, included
    weights: Doubles  # (window, day), adding up to 1 on each day


class Curve(NamedTuple):
    values: Floats  # (day, pixel); NaN where no window has a fit
    kept: NDArray[np.bool_]  # (observation, pixel): valid, and not rejected by its nearest window
    coefficients: Floats  # (window, term, pixel): the mean, then each cosine and sine
    windows: Windows


def windows(first: int, last: int, days: NDArray, period_days: float) -> Windows:
    """The windows that serve `days`, for observations from day `first` to day `last`.

    They are one period long and half a period apart on the calendar, and move inwards at the
    ends of the record. Each weighs as a squared cosine, so the blend has no step or kink.
    """
    half = period_days / 2
    position = np.asarray(days) / half
    ranks = np.arange(np.floor(position.min()), np.ceil(position.max()) + 1)
    apart = np.abs(position - ranks[:, None])
    weights = np.where(apart < 1, np.cos(np.pi / 2 * apart) ** 2, 0)
    ranks, weights = ranks[weights.any(axis=1)], weights[weights.any(axis=1)]
    inside = np.clip(ranks * half, first + half, max(last - half, first + half))
    centres, merged = np.unique(inside, return_index=True)
    starts, ends = np.ceil(centres - half), np.minimum(np.floor(centres + half), last)
    return Windows(starts.astype(int), ends.astype(int), np.add.reduceat(weights, merged))


def smooth(
    values: Floats,
    weights: Floats,
    days: Days,
    day_offset: NDArray[np.int16] | None,
    out_days: Days,
    settings: Settings,
) -> Curve:
    """Fit (observation, pixel) series of a multiple of `lanes.WIDTH` pixels.

    An observation joins windows by its `days` entry, and is fitted `day_offset` days later.
    """
    values, weights = (np.ascontiguousarray(each, np.float32) for each in (values, weights))
    chosen = windows(days[0], days[-1], out_days, settings.period_days)
    ridge, rule = np.repeat([0.0, *settings.damping], 2)[1:], _rule(settings)
    coefficients = np.empty((chosen.first.size, ridge.size, values.shape[1]), np.float32)
    kept, work = np.zeros(values.shape, np.uint8), workspace(days.size, ridge.size)
    for into, rows, nearest in zip(coefficients, *_rows(days, chosen), strict=True):
        offset = None if day_offset is None else day_offset[rows]
        basis = _basis(days[rows], offset, 2 * len(settings.damping), settings.period_days)
        fit_window(values[rows], weights[rows], basis, ridge, rule, work, into, kept[rows], nearest)
    basis = _basis(out_days, None, len(settings.damping), settings.period_days)
    curve = blend(coefficients, chosen.weights, basis.astype(np.float32))
    return Curve(curve, kept.view(bool), coefficients, chosen)


def daily_coefficients(curve: Curve) -> Floats:
    """(term, day, pixel): the blend of the windows' coefficients, which gives each day's value."""
    count, days = curve.coefficients.shape[1], curve.values.shape[0]
    picks = np.repeat(np.eye(count, dtype=np.float32)[..., None], days, axis=-1)
    return np.stack([blend(curve.coefficients, curve.windows.weights, pick) for pick in picks])


def _rule(settings: Settings) -> Rule:
    # Values are float32, in which a bound such as 0.1 must equal itself.
    low, high = np.clip(settings.valid_range, -3e38, 3e38).astype(np.float32).tolist()
    fewest_kept = 2 * len(settings.damping) + 1 + settings.overdeterminedness
    counts = float(fewest_kept), float(settings.min_observations)
    return Rule(low, high, *_SIGNS[settings.suppress], float(settings.tolerance), *counts)


def _rows(days: Days, chosen: Windows) -> tuple[list[slice], list[int]]:
    """Each window's rows, and the first among them that is nearer to it than to the last."""
    starts, stops = np.searchsorted(days, chosen.first), np.searchsorted(days, chosen.last, "right")
    midway = np.searchsorted(days, (chosen.first[1:] + chosen.last[:-1]) / 2)
    return list(map(slice, starts, stops)), [0, *(midway - starts[1:]).tolist()]


def _basis(days: Days, offset: NDArray | None, harmonics: int, period_days: float) -> Doubles:
    """1, cos, sin, cos 2, ... as (term, day), or as (term, day, pixel) with an offset."""
    if offset is not None:
        true_days = days[:, None] + offset
        span = np.arange(true_days.min(), true_days.max() + 1) if days.size else days
        return _basis(span, None, harmonics, period_days).take(true_days - span[:1], axis=1)
    first = int(days[0]) if days.size else 0
    length = int(days[-1]) - first + 1 if days.size else 0
    return _daily_basis(first, length, harmonics, period_days).take(days - first, axis=1)


@lru_cache(maxsize=64)  # every strip and band asks for the same few
def _daily_basis(first: int, length: int, harmonics: int, period_days: float) -> Doubles:
    turns = np.arange(first, first + length) % period_days / period_days
    angles = 2 * np.pi * np.outer(np.arange(1, harmonics + 1), turns)
    basis = np.ones((2 * harmonics + 1, length))
    basis[1::2], basis[2::2] = np.cos(angles), np.sin(angles)
    return basis
