"""Step 1: a background for each day that other years observed."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seamcube.batch.job import Arrays, Tile
from seamcube.batch.resources import for_each
from seamcube.batch.stages import Layer, Stage, Steps
from seamcube.methods import observations
from seamcube.methods.strip import Floats, Geometry, Scene, Strip, Target
from seamcube.methods.tsrm.background import CELL, background
from seamcube.methods.tsrm.options import PUBLISHED_RANGE
from seamcube.model.stack import ALL_REFLECTANCE, Flag, band_names, day_numbers

# The layer (day of `Years.days`, band, y, x), with the fixed BRDF shape divided out.
BACKGROUND = "tsrm background"

_MEANS = "tsrm means"  # (day of `Years.order`, band, y, x): of the clear observations

_ROUNDING = 1e-6

Days = NDArray[np.int32]


@dataclass(frozen=True)
class Years:
    """Days in order of their day of the year, so that those which inform each other lie close."""

    order: Steps  # of the stack's distinct days
    days: Days  # that have a background
    images: Steps  # (day, 1 + years): where in `order` the day and its references are, or -1


def other_years(stack: xr.Dataset, years: int) -> Years | None:
    """For each day within the record, the stack's days with the same day of the year.

    Composites start on the same days of every year, leap or not. Day 366 pairs with 1 January.
    """
    present = np.unique(day_numbers(stack.time))
    if present[-1] - present[0] < 366:
        return None
    dates = np.arange(present[0], present[-1] + 1).astype("datetime64[D]")
    year = dates.astype("datetime64[Y]")
    most = min(years, int((year[-1] - year[0]).astype(int)))
    shifts = (0, *range(-most, 0), *range(1, most + 1))
    others = day_numbers(year[:, None] + np.array(shifts, "m8[Y]") + (dates - year)[:, None])
    order = np.argsort((dates - year)[present - present[0]], kind="stable")
    places = np.argsort(order).take(np.searchsorted(present, others), mode="clip")
    images = np.where(np.isin(others, present), places, -1)
    seasonal = np.argsort(dates - year, kind="stable")
    kept = seasonal[(images[seasonal, 1:] >= 0).any(axis=1)]
    return Years(order, day_numbers(dates[kept]), images[kept]) if kept.size else None


def background_stages(
    stack: xr.Dataset, target: Target, years: Years, plain: bool, margin: int
) -> list[Stage]:
    bands, count = band_names(stack), years.days.size
    return [
        Stage(
            "means",
            partial(_means, target, years.order, plain),
            {_MEANS: Layer((years.order.size, len(bands)))},
            inputs={"stack": None},
            share=0.1,
        ),
        Stage(
            "background",
            partial(_backgrounds, bands, years.images, not plain),
            {BACKGROUND: Layer((count, len(bands)))},
            reads=[_MEANS],
            steps=count,
            needs=partial(_needs, years.images),
            margin=margin,
            alignment=CELL,
            thread_bytes=8 * len(bands) * years.images.shape[1],
            share=0.2,
        ),
    ]


def true_values(strip: Strip, seen: Geometry, plain: bool) -> Floats:
    """What the steps start from: normalised or, as published, with reflectance set to 0 to 1."""
    values = observations.normalised(strip, seen)
    for band, each in zip(strip.bands, values, strict=True):
        if plain and band in ALL_REFLECTANCE:
            each.clip(*PUBLISHED_RANGE, out=each)
    return values


def _needs(images: Steps, block: slice) -> dict[str, Steps]:
    return {_MEANS: np.setdiff1d(images[block], -1)}


def _backgrounds(bands: tuple[str, ...], images: Steps, local: bool, tile: Tile) -> Arrays:
    means, images = tile.layers[_MEANS], images[tile.steps]
    height, width = means.shape[2:]
    result = tile.allocate(len(images), len(bands), height, width)

    def fill(index: int) -> None:
        own, *others = images[index]
        places = [own, *(each for each in others if each >= 0)]
        padded = (len(places), len(bands), height + -height % CELL, width + -width % CELL)
        given = np.full(padded, np.nan, np.float32)
        for into, place in zip(given, places, strict=True):
            if place >= 0:
                into[:, :height, :width] = means[np.searchsorted(tile.picked[_MEANS], place)]
        found = background(given, 0, np.arange(1, len(places)), local)
        for band, image, into in zip(bands, found[:, :height, :width], result[index], strict=True):
            low, high = observations.possible_range(band)  # matching can stretch a value beyond it
            into[:] = np.where(
                (image >= low - _ROUNDING) & (image <= high + _ROUNDING), image, np.nan
            ).clip(low, high)
        tile.advance(1 / len(images))

    for_each(fill, range(len(images)), tile.workers)
    return {BACKGROUND: result}


def _means(target: Target, order: Steps, plain: bool, tile: Tile) -> Arrays:
    return Scene.of(tile, target).map_strips(partial(_daily_means, order, plain))


def _daily_means(order: Steps, plain: bool, strip: Strip) -> Arrays:
    values = true_values(strip, strip.seen_geometry(), plain)
    clear = np.isfinite(values)
    clear &= ~observations.flagged(strip, Flag.UNUSABLE | Flag.DOUBTFUL)
    starts = np.unique(strip.days, return_index=True)[1]
    if starts.size == strip.days.size:
        means = np.where(clear, values, np.float32(np.nan))
    else:
        counts = np.add.reduceat(clear, starts, axis=1, dtype=np.float32)
        sums = np.add.reduceat(np.where(clear, values, np.float32(0)), starts, axis=1)
        means = sums / np.where(counts > 0, counts, np.float32(np.nan))
    return {_MEANS: means.swapaxes(0, 1)[order]}
