"""Which observations to hide, and which of those to score. Masks are shaped like a band."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage

from seamcube.model.stack import Flag, band_names, day_numbers, is_raster

SCHEMES = {
    "days": "A random fifth of the clear days, outside the snow season.",
    "gaps": "Two blocks of 45 days a year (shorter in a short record), outside the snow season.",
    "snow": "A random fifth of the clear days in the snow season, white or not.",
    "images": "One mostly clear image at a time, whole (leave-one-out).",
    "discs": "Discs that cover about a third of some images, whose other pixels stay.",
}

_SHARE_OF_DAYS = 0.2
_GAP_DAYS, _GAP_EVERY = 45, 182
_SNOW_DAYS = 30
_DISC_RADIUS, _DISC_DENSITY = 10, 0.4  # the radius is that of Yang et al. (2018)

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Trial:
    """One run of each method."""

    hidden: Mask
    scored: dict[str, Mask]  # by scheme


def trials(
    stack: xr.Dataset, scorable: Mask, schemes: list[str], rng: np.random.Generator
) -> list[Trial]:
    """The trials that have something to score. Each scheme draws its own random numbers."""
    season = snow_season(stack)
    bare, draws = scorable & ~season, rng.spawn(3)
    layouts = [
        (_random_days(stack, scorable, draws[0]), {"days": bare, "snow": scorable & season}),
        (_long_gaps(stack, draws[1]), {"gaps": bare}),
    ]
    if "discs" in schemes:
        layouts.append(
            (discs(stack, _random_days(stack, bare, draws[2]), draws[2]), {"discs": bare})
        )
    found = []
    for hidden, wanted in layouts:
        scored = {name: hidden & each for name, each in wanted.items() if name in schemes}
        if scored := {name: each for name, each in scored.items() if each.any()}:
            found.append(Trial(_with_repeats(stack, hidden), scored))
    return found


def withhold(stack: xr.Dataset, hidden: Mask) -> xr.Dataset:
    """The stack as if those observations had been clouded: only their angles and days stay."""
    blanks = dict.fromkeys(band_names(stack), np.float32(np.nan))
    if "flags" in stack:
        blanks["flags"] = np.uint8(Flag.UNUSABLE | Flag.CLOUD)  # type: ignore[assignment]
    return stack.assign(
        {
            name: stack[name].copy(data=np.where(hidden, blank, stack[name].values))
            for name, blank in blanks.items()
        }
    )


def clear(stack: xr.Dataset) -> Mask:
    """Observations that QA does not doubt, with at least one band."""
    present = np.logical_or.reduce([np.isfinite(stack[band].values) for band in band_names(stack)])
    return present & ~_flagged(stack, Flag.UNUSABLE | Flag.DOUBTFUL)


def true_days(stack: xr.Dataset) -> NDArray[np.int32]:
    shape = stack[band_names(stack)[0]].shape
    days = day_numbers(stack.time).reshape(-1, *(1,) * (len(shape) - 1))
    return (
        days + stack["day_offset"].values if "day_offset" in stack else np.broadcast_to(days, shape)
    )


def snow_season(stack: xr.Dataset) -> Mask:
    """Near a day of the year on which the pixel had snow in any year.

    Judging each winter by itself would score only its snow-free gaps, to the cost of the methods
    that rightly expect snow there.
    """
    snowy, of_year = clear(stack) & _flagged(stack, Flag.SNOW), stack.time.dt.dayofyear.values - 1
    calendar = np.zeros((366, *snowy.shape[1:]), bool)
    for day, image in zip(of_year, snowy, strict=True):
        calendar[day] |= image
    return ndimage.maximum_filter1d(calendar, 2 * _SNOW_DAYS + 1, axis=0, mode="wrap")[of_year]


def discs(stack: xr.Dataset, images: Mask, rng: np.random.Generator) -> Mask:
    """Discs on the days that `images` marks anywhere; the same on all of a day's images."""
    days, shape = day_numbers(stack.time), images.shape[1:]
    radius = max(min(_DISC_RADIUS, min(shape) // 6), 1)
    count = max(round(_DISC_DENSITY * np.prod(shape) / (np.pi * radius**2)), 1)
    hidden = np.zeros(images.shape, bool)
    for day in np.unique(days[images.any(axis=(1, 2))]):
        away = np.ones(shape, bool)
        away.flat[rng.integers(away.size, size=count)] = False
        hidden[days == day] = ndimage.distance_transform_edt(away) <= radius
    return hidden


def _flagged(stack: xr.Dataset, flag: Flag) -> Mask:
    return stack["flags"].values & np.uint8(flag) != 0 if "flags" in stack else np.zeros((), bool)


def _random_days(stack: xr.Dataset, scorable: Mask, rng: np.random.Generator) -> Mask:
    """Whole days, with every sensor. On a raster whole images, so that no neighbour tells."""
    _, starts, rows = np.unique(day_numbers(stack.time), return_index=True, return_inverse=True)
    present = np.logical_or.reduceat(scorable, starts)
    if is_raster(stack):
        present = np.logical_or.reduce(present, axis=(1, 2), keepdims=True)
    rank = np.where(present, rng.random(present.shape), 2).argsort(axis=0).argsort(axis=0)
    count = present.sum(axis=0)
    chosen = rank < np.where(count > 1, np.ceil(_SHARE_OF_DAYS * count), 0)
    return np.broadcast_to(chosen[rows], scorable.shape)


def _long_gaps(stack: xr.Dataset, rng: np.random.Generator) -> Mask:
    shape = stack[band_names(stack)[0]].shape
    elapsed = day_numbers(stack.time) - day_numbers(stack.time)[0]
    every = min(_GAP_EVERY, elapsed[-1] + 1)
    length, parts = every * _GAP_DAYS // _GAP_EVERY, elapsed[-1] // every + 1
    starts = rng.integers(
        every - length, size=(parts, 1, 1) if is_raster(stack) else (parts, shape[1])
    )
    into = (elapsed % every - starts[elapsed // every].T).T
    return np.broadcast_to((into >= 0) & (into < length), shape)


def _with_repeats(stack: xr.Dataset, hidden: Mask) -> Mask:
    """Composites overlap at the turn of the year, so one observation can stand in two."""
    if "day_offset" not in stack:
        return hidden
    days, wider = true_days(stack), hidden.copy()
    for apart in range(1, 5):
        same = days[apart:] == days[:-apart]
        wider[apart:] |= hidden[:-apart] & same
        wider[:-apart] |= hidden[apart:] & same
    return wider
