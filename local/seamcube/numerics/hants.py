"""Harmonic analysis of time series, in overlapping windows that blend into each other.

Roerink et al. (2000), doi:10.1080/014311600209814. Days count from 1970-01-01.
"""

from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.harmonic_fit import Rule, blend, fit_window, workspace

ROUNDS = 8  # of rejection, at most

_GRID_POINTS = 46  # in a window, at which a guarded curve is checked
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
    possible_range: tuple[float, float] = (-np.inf, np.inf)  # the curve is held within it
    guarded: bool = False  # it is also kept from half the least value to twice the greatest
    plain: bool = False  # each period alone, and rejection as published


class Windows(NamedTuple):
    first: NDArray[np.int64]  # each window's first day
    last: NDArray[np.int64]  # and its last, included
    weights: Doubles  # (window, day), adding up to 1 on each day


class Curve(NamedTuple):
    values: Floats  # (day, pixel); NaN where no window has a fit
    kept: NDArray[np.bool_]  # (observation, pixel): valid, and not rejected by its nearest window
    coefficients: Floats  # (window, term, pixel): the mean, then each cosine and sine
    windows: Windows
    held: NDArray[np.bool_]  # (day, pixel): the curve left its bounds, and the value is the bound


class _Layout(NamedTuple):
    windows: Windows
    rows: list[slice]  # of each window
    nearest: list[int]  # the first of those rows that is nearer to it than to the window before
    bases: list[Doubles]
    grids: list[Doubles]
    out_basis: Floats
    most_rows: int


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


def whole_periods(first: int, last: int, days: NDArray, period_days: float) -> NDArray[np.int64]:
    """(2, day): the first and last day of the period that holds each of `days`, as papers cut them.

    A year is a calendar year. A record, from day `first` to day `last`, of one period is not cut.
    """
    days, yearly = np.clip(days, first, last), 365 <= period_days <= 366
    if last - first < (366 if yearly else period_days):
        return np.repeat([[first], [last]], days.size, axis=1).astype(np.int64)
    if yearly:
        starts = days.astype("datetime64[D]").astype("datetime64[Y]") + np.array(
            [[0], [1]], "m8[Y]"
        )
        return starts.astype("datetime64[D]").astype(np.int64) - [[0], [1]]
    return np.ceil((days // period_days + [[0], [1]]) * period_days).astype(np.int64) - [[0], [1]]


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
    dates = (np.asarray(each, np.int32).tobytes() for each in (days, out_days))
    layout = _layout(*dates, len(settings.damping), settings.period_days, settings.plain)
    ridge, rule = np.repeat([0.0, *settings.damping], 2)[1:], _rule(settings)
    coefficients = np.empty((len(layout.rows), ridge.size, values.shape[1]), np.float32)
    kept, work = np.zeros(values.shape, np.uint8), workspace(layout.most_rows, ridge.size)
    bounds = np.empty((len(layout.rows), 2, values.shape[1]), np.float32)
    for window, rows in enumerate(layout.rows):
        basis, grid = layout.bases[window], layout.grids[window]
        if day_offset is not None:
            basis = _basis_by_pixel(days[rows, None] + day_offset[rows], settings)
        into = coefficients[window], bounds[window], kept[rows], layout.nearest[window]
        fit_window(values[rows], weights[rows], basis, grid, ridge, rule, work, *into)
    curve, held = blend(coefficients, bounds, layout.windows.weights, layout.out_basis)
    return Curve(curve, kept.view(bool), coefficients, layout.windows, held.view(bool))


def daily_coefficients(curve: Curve) -> Floats:
    """(term, day, pixel): the blend of the windows' coefficients, which gives each day's value."""
    count, days = curve.coefficients.shape[1], curve.values.shape[0]
    picks = np.repeat(np.eye(count, dtype=np.float32)[..., None], days, axis=-1)
    free = np.empty_like(curve.coefficients[:, :2])
    free[:, 0], free[:, 1] = -np.inf, np.inf
    return np.stack([blend(curve.coefficients, free, curve.windows.weights, it)[0] for it in picks])


def _rule(settings: Settings) -> Rule:
    # Values are float32, in which a bound such as 0.1 must equal itself.
    low, high = (float(np.float32(min(max(each, -3e38), 3e38))) for each in settings.valid_range)
    fewest_kept = 2 * len(settings.damping) + 1 + settings.overdeterminedness
    tolerance, (least, most) = float(settings.tolerance), map(float, settings.possible_range)
    counts = float(fewest_kept), float(settings.min_observations)
    # As published it goes on until the fit is within the tolerance, and may reject within it too.
    rejection = (np.iinfo(np.int32).max, 0.0) if settings.plain else (ROUNDS, tolerance)
    signs = _SIGNS[settings.suppress]
    return Rule(low, high, *signs, tolerance, *counts, *rejection, least, most, settings.guarded)


def _plain_windows(first: int, last: int, days: NDArray, period_days: float) -> Windows:
    own = whole_periods(first, last, days, period_days)
    starts, ends = np.unique(own, axis=1)
    return Windows(starts, ends, (own[0] == starts[:, None]).astype(float))


@lru_cache(maxsize=8)  # every strip and band asks for the same
def _layout(
    day_bytes: bytes, out_bytes: bytes, harmonics: int, period_days: float, plain: bool
) -> _Layout:
    days, out_days = np.frombuffer(day_bytes, np.int32), np.frombuffer(out_bytes, np.int32)
    chosen = (_plain_windows if plain else windows)(days[0], days[-1], out_days, period_days)
    grids = np.linspace(chosen.first, chosen.last, _GRID_POINTS, axis=1)
    starts, stops = np.searchsorted(days, chosen.first), np.searchsorted(days, chosen.last, "right")
    midway = np.searchsorted(days, (chosen.first[1:] + chosen.last[:-1]) / 2)
    rows = list(map(slice, starts, stops))
    return _Layout(
        windows=chosen,
        rows=rows,
        nearest=[0, *(midway - starts[1:]).tolist()],
        bases=[_basis(days[each], 2 * harmonics, period_days)[..., None] for each in rows],
        grids=[_basis(each, harmonics, period_days) for each in grids],
        out_basis=_basis(out_days, harmonics, period_days).astype(np.float32),
        most_rows=int((stops - starts).max()),
    )


def _basis(days: NDArray, harmonics: int, period_days: float) -> Doubles:
    """(term, day): 1, cos, sin, cos 2, sin 2 and so on."""
    turn = np.exp(2j * np.pi * (days % period_days) / period_days)
    powers = np.cumprod(np.broadcast_to(turn, (harmonics, days.size)), axis=0)
    basis = np.ones((2 * harmonics + 1, days.size))
    basis[1::2], basis[2::2] = powers.real, powers.imag
    return basis


def _basis_by_pixel(true_days: NDArray, settings: Settings) -> Doubles:
    """(term, observation, pixel)."""
    span = np.arange(true_days.min(), true_days.max() + 1) if true_days.size else np.zeros(1, int)
    basis = _basis(span, 2 * len(settings.damping), settings.period_days)
    return basis.take(true_days - span[0], axis=1)
