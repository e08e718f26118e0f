"""Step 1: a background for each day that other years observed."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seamcube.batch.job import Arrays
from seamcube.batch.resources import for_each
from seamcube.methods import observations
from seamcube.methods.strip import Floats, Scene, Strip
from seamcube.model.stack import Flag, band_names, day_numbers, valid_range
from seamcube.numerics.background import CELL, background

Days = NDArray[np.int32]


def other_years(stack: xr.Dataset, years: int) -> dict[int, list[int]]:
    """For each day within the record, the stack's days with the same day of the year.

    Composites start on the same days of every year, leap or not. Day 366 pairs with 1 January.
    """
    present = np.unique(day_numbers(stack.time))
    if present[-1] - present[0] < 366:
        return {}
    dates = np.arange(present[0], present[-1] + 1).astype("datetime64[D]")
    year = dates.astype("datetime64[Y]")
    most = min(years, int((year[-1] - year[0]).astype(int)))
    references: dict[int, list[int]] = {}
    for shift in (*range(-most, 0), *range(1, most + 1)):
        others = day_numbers(year + shift + (dates - year))
        found = np.isin(others, present)
        for day, other in zip(day_numbers(dates[found]), others[found], strict=True):
            references.setdefault(int(day), []).append(int(other))
    return dict(sorted(references.items()))


def backgrounds(scene: Scene, references: dict[int, list[int]], local: bool) -> Floats:
    """(band, day of `references`, y, x), with the fixed BRDF shape divided out."""
    bands, (height, width) = band_names(scene.stack), (scene.stack.sizes[dim] for dim in "yx")
    present = np.unique(day_numbers(scene.stack.time))
    images, days = _clear_images(scene, present), list(references)
    result = np.empty((len(bands), len(days), height, width), np.float32)

    def fill(index: int) -> None:
        day = days[index]
        own = int(np.searchsorted(present, day)) if day in present else present.size
        found = background(images, own, np.searchsorted(present, references[day]), local)
        for band, image, into in zip(bands, found, result, strict=True):
            image[:height, :width].clip(*valid_range(band), out=into[index])

    for_each(fill, range(len(days)), scene.workers)
    return result


def _clear_images(scene: Scene, present: Days) -> Floats:
    """(day, band, y, x) in whole cells, and last an empty day for those that the stack lacks."""
    means = scene.map_strips(_daily_means, share=0)["means"]
    count, _, height, width = means.shape
    shape = present.size + 1, count, height + -height % CELL, width + -width % CELL
    images = np.full(shape, np.nan, np.float32)
    images[:-1, :, :height, :width] = means.swapaxes(0, 1)
    return images


def _daily_means(strip: Strip) -> Arrays:
    values = observations.normalised(strip, strip.seen_geometry())
    clear = np.isfinite(values)
    clear &= ~observations.flagged(strip, Flag.UNUSABLE | Flag.DOUBTFUL)
    starts = np.unique(strip.days, return_index=True)[1]
    if starts.size == strip.days.size:
        return {"means": np.where(clear, values, np.float32(np.nan))}
    counts = np.add.reduceat(clear, starts, axis=1, dtype=np.float32)
    sums = np.add.reduceat(np.where(clear, values, np.float32(0)), starts, axis=1)
    return {"means": sums / np.where(counts > 0, counts, np.float32(np.nan))}
