"""A tile's fine images, one a day, screened and paired with the coarse ones."""

from dataclasses import dataclass
from enum import IntFlag

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from seamcube.batch.job import Tile
from seamcube.batch.resources import for_each
from seamcube.fusion import screens
from seamcube.fusion.coarse import CoarseSeries, harmonisation, padded_shape
from seamcube.fusion.scenes import Preparation
from seamcube.methods.strip import sensor_indices
from seamcube.model.stack import REFLECTANCE, Flag, day_numbers
from seamcube.numerics.fusion.grids import CELL, STEP, Floats, Indices, Mask, block_sums
from seamcube.numerics.fusion.timeline import join_in_time
from seamcube.numerics.memory import aligned

_COARSE_BLUR = 2.0  # points: about what a MODIS cell and bilinear interpolation do


class Mark(IntFlag):
    """What is known of a pixel beyond whether it is clear."""

    REJECTED = 1  # it passed the product's QA, and a screen set it aside
    CLOUDY = 2
    SNOW = 4
    DOUBTFUL = 8


@dataclass(frozen=True)
class Steps:
    """What is done to the inputs, settled once for all tiles."""

    preparation: Preparation
    brightness: bool
    hampel: bool
    harmonise: bool


@dataclass(frozen=True)
class Series:
    """Arrays are padded to whole cells, and finite."""

    days: Indices
    images: Floats  # (image, band, y, x); gaps hold estimates, and pixels never clear hold 0
    clear: Mask  # (image, y, x)
    ever: Mask  # (y, x): clear in any image
    marks: np.ndarray  # (image, y, x) of `Mark`
    coarse: Floats  # (image, band, y, x) on points, harmonised
    paired: Mask  # (image, y, x) on points: where `coarse` is that day's own
    seen: Floats  # (y, x) on points: the share of pixels that were ever clear
    source: CoarseSeries
    to_fine: tuple[Floats, Floats]  # the harmonisation's slope and intercept

    def coarse_on(self, day: int) -> tuple[Floats, Mask]:
        """The day's harmonised points, and where they are to be trusted."""
        points, served = self.source.on(day)
        points = self.to_fine[0] * points + self.to_fine[1]
        if np.isnan(points).any():
            points = np.where(np.isnan(points), self.coarse[abs(self.days - day).argmin()], points)
        return points, served

    def around(self, first: int, last: int) -> slice:
        """The images from day `first` to day `last`."""
        return slice(*np.searchsorted(self.days, [first, last + 1]).tolist())

    def image_of(self, day: int) -> int | None:
        span = self.around(day, day)
        return span.start if span.stop > span.start else None

    def without(self, image: int, span: slice) -> tuple[Indices, Mask]:
        """The days and clear pixels of `span`, as if `image` were wholly clouded."""
        clear = self.clear[span].copy()
        clear[image - span.start] = False
        return self.days[span], clear


def prepare(fine: xr.Dataset, tile: Tile, steps: Steps) -> Series:
    """From a tile's inputs; `fine` is on its pixels."""
    bands = steps.preparation.bands
    days, images, clear, marks = _daily_images(fine, tile, steps.preparation)
    source = CoarseSeries(tile.inputs["coarse"], bands, tile.frame)
    coarse, paired = map(np.stack, zip(*(source.on(day) for day in days.tolist()), strict=True))
    own = np.where(paired[:, None], coarse, np.float32(np.nan))
    if steps.brightness:
        _screen_brightness(images, clear, marks, own, bands, tile)
    if steps.hampel:
        _screen_spikes(images, clear, marks, own, days, bands, tile.workers)
    to_fine = np.ones_like(coarse[0]), np.zeros_like(coarse[0])
    if steps.harmonise:
        counts = block_sums(clear, STEP)
        to_fine = harmonisation(point_means(images, clear), coarse, counts * paired)
        coarse = to_fine[0] * coarse + to_fine[1]
    join_in_time(images, clear, days, coarse, np.arange(days.size), images)
    ever = np.asarray(clear.any(0))
    seen = block_sums(ever, STEP) / STEP**2
    _stand_in_for_missing(coarse, images, seen)
    return Series(days, images, clear, ever, marks, coarse, paired, seen, source, to_fine)


def point_means(images: Floats, masks: Mask) -> Floats:
    """The mean of each point's pixels within (image, y, x) masks; 0 where there are none."""
    return np.stack(
        [
            block_sums(image * mask, STEP) / np.maximum(block_sums(mask, STEP), 1)
            for image, mask in zip(images, masks, strict=True)
        ]
    )


def _daily_images(
    fine: xr.Dataset, tile: Tile, preparation: Preparation
) -> tuple[Indices, Floats, Mask, np.ndarray]:
    """Of a day's scenes, each pixel takes the preferred sensor that saw it clearly."""
    scene_days, rank = day_numbers(fine["time"]), sensor_indices(fine)
    days, shape = np.unique(scene_days).astype(np.int64), padded_shape(tile.frame)
    images = aligned(days.size, len(preparation.bands), *shape)
    clear, marks = np.zeros((days.size, *shape), bool), np.zeros((days.size, *shape), np.uint8)
    inside = np.s_[..., : fine.sizes["y"], : fine.sizes["x"]]

    def merge(image: int) -> None:
        images[image] = 0
        values, taken, marked = images[image][inside], clear[image][inside], marks[image][inside]
        for index in sorted(np.flatnonzero(scene_days == days[image]), key=rank.__getitem__):
            scene = preparation.scene(fine, int(index))
            marked |= _mark(scene.passed & ~scene.clear & ~taken, Mark.REJECTED)
            marked |= _mark(
                (scene.flags & int(Flag.CLOUD | Flag.SHADOW) != 0) & ~taken, Mark.CLOUDY
            )
            new = scene.clear & ~taken
            own = _mark(scene.flags & int(Flag.SNOW) != 0, Mark.SNOW)
            own |= _mark(scene.flags & int(Flag.DOUBTFUL) != 0, Mark.DOUBTFUL)
            np.copyto(values, scene.values, where=new)
            np.copyto(marked, own, where=new)
            taken |= new

    for_each(merge, range(days.size), tile.workers)
    return days, images, clear, marks


def _mark(where: Mask, mark: Mark) -> np.ndarray:
    return where.view(np.uint8) * np.uint8(mark)


def _reject(clear: Mask, marks: np.ndarray, where: Mask) -> None:
    clear &= ~where
    marks |= _mark(where, Mark.REJECTED)


def _snow_free(clear: Mask, marks: np.ndarray) -> Mask:
    """Fresh snow is as sudden and bright as cloud, so no screen judges what QA calls snow."""
    return clear & (marks & int(Mark.SNOW) == 0)


def _screen_brightness(
    images: Floats, clear: Mask, marks: np.ndarray, coarse: Floats, bands: tuple, tile: Tile
) -> None:
    count = sum(band in REFLECTANCE for band in bands)  # these come first

    def screen(image: int) -> None:
        means = images[image, :count].mean(0), coarse[image, :count].mean(0)
        tested = _snow_free(clear[image], marks[image])
        _reject(clear[image], marks[image], screens.too_bright(*means, tested, tile.origin))

    for_each(screen, range(len(images)), tile.workers)


def _screen_spikes(
    images: Floats,
    clear: Mask,
    marks: np.ndarray,
    coarse: Floats,
    days: Indices,
    bands: tuple[str, ...],
    workers: int,
) -> None:
    red, nir = bands.index("red"), bands.index("nir")
    ratio, outliers = screens.simple_ratio(coarse[:, red], coarse[:, nir]), np.empty_like(clear)

    def find(top: int) -> None:
        rows, points = np.s_[:, top : top + CELL], np.s_[:, top // STEP : (top + CELL) // STEP]
        tested = _snow_free(clear[rows], marks[rows])
        near = np.ascontiguousarray(ratio[points])
        outliers[rows] = screens.spikes(
            images[:, red][rows], images[:, nir][rows], tested, near, days
        )

    for_each(find, range(0, clear.shape[1], CELL), workers)
    for image in np.flatnonzero(outliers.any((1, 2))):
        cloudy = marks[image] & int(Mark.CLOUDY | Mark.REJECTED) != 0
        _reject(clear[image], marks[image], screens.with_majority(outliers[image], cloudy))


def _stand_in_for_missing(coarse: Floats, images: Floats, seen: Floats) -> None:
    """Where a fine image has no coarse one near in time, its own blur takes that place."""
    cover = np.maximum(gaussian_filter(seen, _COARSE_BLUR), 1e-6)
    for points, image in zip(coarse, images, strict=True):
        if np.isnan(points).any():
            blurred = gaussian_filter(block_sums(image, STEP), (0, _COARSE_BLUR, _COARSE_BLUR))
            np.copyto(points, blurred / (STEP**2 * cover), where=np.isnan(points))
