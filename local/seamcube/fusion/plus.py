"""`urobot_plus`: uROBOT's form, with weights from kriging and gains learnt from the images.

A day is D_F w + g (C_p - D_C w). Each image's gaps are first predicted so from the others, and
corrected by its own clear pixels. Those predictions' errors also set the scale of sigma.
"""

import threading
from collections.abc import Sequence

import numpy as np

from seamcube.batch.job import Arrays, Tile
from seamcube.fusion.area import Area, to_cells, to_nodes
from seamcube.fusion.coarse import guides
from seamcube.fusion.kernels.grids import (
    CELL,
    STEP,
    Floats,
    Indices,
    Mask,
    apply_points,
    blend,
    block_sums,
    nodes_to_points,
    points_to_nodes,
)
from seamcube.fusion.kernels.kriging import PER_DAY, add_residual, krige, to_sigma
from seamcube.fusion.kernels.regression import regress
from seamcube.fusion.kernels.spreading import spread_to_similar
from seamcube.fusion.kernels.survey import survey
from seamcube.fusion.kernels.timeline import join_in_time
from seamcube.fusion.series import Prediction, Series, Steps, in_threads
from seamcube.model.stack import REFLECTANCE

_PROPORTIONAL = 0.6  # of a change, the share that scales with a pixel's brightness
_PREDICTORS = 4  # images, in the regression on a day's clear pixels
_TELLING = ("red", "nir", "swir16")  # the bands that best tell pixels apart
_CLOUD_DAYS = 30.0  # a wholly clouded predictor counts as this much further away
# Gaps are filled from so many days or images on each side, whichever reaches further. More would
# add next to nothing, and leave room only for tiles that are mostly margin.
_GAP_DAYS, _GAP_IMAGES = 96, 12

_SPREAD_GAIN = 0.4  # of the variance, the share that full support from similar pixels removes
_PATCH_DATES = 4.0  # a pixel's scale of error leans on its patch's as on this many dates
_PRIOR_PIXELS = 50.0
_MOST_ERROR = 8.0  # standard deviations; one wild image must not widen every day's sigma
_MEAN_TO_SIGMA = 1.25  # of a normal distribution, from its mean absolute value
_LEAST_SCALE = 0.4  # a few lucky predictions promise little
_SLIGHT_WEIGHT = 0.03  # such an image adds under 0.1% of its variance


def survey_nodes(steps: Steps, tile: Tile) -> Arrays:
    """Each node's gains, and each image's noise, rate of change and clear share there."""
    area, coarse = Area.of(tile), guides(tile)
    means, shares, seen = (tile.layers[name] for name in ("point_sums", "shares", "seen"))
    means /= np.maximum(seen * STEP**2, 1)
    cover = np.moveaxis(points_to_nodes(shares) / np.maximum(points_to_nodes(seen), 1e-6), 0, -1)
    present = np.ascontiguousarray((cover > 0) & area.wanted()[..., None])
    paired = shares * tile.layers["paired"]
    noise, rate, gains = survey(means, coarse, shares, paired, present, steps.days)
    nodes = {"noise": noise, "rate": rate, "cover": cover, "gains": np.moveaxis(gains, 0, -1)}
    cells = {name: to_cells(area.nodes(each, 0)) for name, each in nodes.items()}
    tile.advance(1)
    return cells | {"guides": area.points(coarse)}


def gap_sources(days: Indices, window_days: int, images: slice) -> slice:
    """The images that fill the gaps of these."""
    first, last = days[images.start], days[images.stop - 1]
    start = min(first - _GAP_DAYS, days[max(images.start - _GAP_IMAGES, 0)])
    end = max(last + _GAP_DAYS, days[: images.stop + _GAP_IMAGES][-1])
    limits = max(start, first - window_days), min(end, last + window_days) + 1
    return slice(*np.searchsorted(days, limits).tolist())


def fill_gaps(steps: Steps, tile: Tile) -> Arrays:
    return _GapFiller(Series.of(tile, steps, "joined"), steps, tile).layers()


def error_scale(steps: Steps, tile: Tile) -> Arrays:
    """The (band, y, x) factor on the variance, from each pixel's errors on the days it was seen."""
    own_sums, own_counts = tile.layers["error_sums"], tile.layers["error_counts"]
    sums, counts = (points_to_nodes(block_sums(each, STEP)) for each in (own_sums, own_counts))
    patches = (sums + _PRIOR_PIXELS) / (counts + _PRIOR_PIXELS)
    mean = own_sums.astype(np.float32)
    apply_points(mean, nodes_to_points(_PATCH_DATES * patches), False)
    mean /= own_counts + _PATCH_DATES
    tile.advance(1)
    return {"scale": np.maximum(_MEAN_TO_SIGMA * mean, _LEAST_SCALE) ** 2}


class _Kriging:
    """What filling gaps and predicting days share."""

    def __init__(self, series: Series, steps: Steps, tile: Tile) -> None:
        self.series, self._area, self._reach = series, Area.of(tile), steps.options.window_days
        self._scaling = np.array([_PROPORTIONAL * (it in REFLECTANCE) for it in steps.bands], "f4")
        self._noise, self._rate, self._cover, gains = (
            to_nodes(tile.layers[name]) for name in ("noise", "rate", "cover", "gains")
        )
        self._node_gains = np.ascontiguousarray(np.moveaxis(gains, -1, 0))
        self._gains = nodes_to_points(self._node_gains)

    def _krige(
        self, day: int, today: Floats, span: slice, present: Mask
    ) -> tuple[Floats, Floats, Floats]:
        series = self.series
        noise, rate = (np.ascontiguousarray(each[:, :, span]) for each in (self._noise, self._rate))
        given = series.coarse[span], today, series.seen, series.days[span] - day
        return krige(*given, np.ascontiguousarray(present), noise, rate, self._node_gains)

    def _combine(
        self,
        images: Floats,
        span: slice,
        weights: Floats,
        image_weights: Floats,
        level: Floats,
        today: Floats,
    ) -> Floats:
        """The weighted images, and the share of the coarse residual that is believed."""
        expected, level = blend(self.series.coarse[span], weights), nodes_to_points(level)
        if not (sums := weights.sum(-1)).all():  # a node that no image reaches has no residual
            expected += today * nodes_to_points(1 - sums)
        values = blend(images, self._area.nodes(image_weights))
        add_residual(values, today, expected, level, self._gains, self._scaling, self._area.corner)
        return values


class UrobotPlus(_Kriging):
    """Predicts a tile's days."""

    days_at_once = 1

    def __init__(self, series: Series, steps: Steps, tile: Tile) -> None:
        super().__init__(series, steps, tile)
        self._gap_share, self._scale = tile.layers["gap_share"], tile.layers["scale"]
        variance = self._area.nodes(to_nodes(tile.layers["gap_variance"]), 0)
        self._gap_variance = np.ascontiguousarray(np.moveaxis(variance, -1, 0))
        # The tile's rim draws on the points of the next cells.
        self._present = (self._cover > 0) & self._area.wanted(CELL)[..., None]

    def get_ready(self, day: int) -> int:
        return np.iinfo(np.int32).max

    def predict(self, days: Sequence[int], coarse: Floats) -> list[Prediction]:
        return [self._day(day, today) for day, today in zip(days, coarse, strict=True)]

    def _day(self, day: int, today: Floats) -> Prediction:
        span = self.series.around(day - self._reach, day + self._reach)
        weights, level, variance = self._krige(day, today, span, self._present[..., span])
        span, weights = _narrowed(span, weights)
        values = self._combine(self.series.images[span], span, weights, weights, level, today)
        weights = self._area.nodes(weights)
        shares = np.where(abs(weights) > _SLIGHT_WEIGHT, weights**2, 0)
        sigma = blend(self._gap_share[span], shares * self._gap_variance[..., span])
        to_sigma(sigma, nodes_to_points(variance), self._scale, self._area.corner)
        image = self.series.image_of(day)
        adjusted = None if image is None else self._gap_share[image, 0] != 1
        return Prediction(values, sigma, adjusted)


class _GapFiller(_Kriging):
    """Replaces the estimates in the gaps of a block of `series.images`."""

    def __init__(self, series: Series, steps: Steps, tile: Tile) -> None:
        super().__init__(series, steps, tile)
        self._tile, self._own = tile, series.around(*steps.days[tile.steps][[0, -1]])
        self._telling = np.argsort([it not in _TELLING for it in steps.bands], kind="stable")[:3]
        count, bands, *shape = series.images[self._own].shape
        # A filled pixel's variance is its node's, times the share that the clear pixels left.
        # A node that no other image reaches keeps that of a long random walk.
        self._gap_variance = self._rate[:, :, self._own] * np.float32(PER_DAY * _GAP_DAYS)
        self._gap_share = tile.allocate(count, 1, *shape)
        np.logical_not(series.clear[self._own, None], out=self._gap_share)
        self._sums, self._counts = np.zeros((bands, *shape)), np.zeros(shape, np.float32)
        self._lock = threading.Lock()

    def layers(self) -> Arrays:
        in_threads(self._fill, range(self._own.start, self._own.stop), self._tile)
        return {
            "filled": self.series.images[self._own],
            "gap_share": self._gap_share,
            "gap_variance": to_cells(self._gap_variance),
            "error_sums": self._sums,
            "error_counts": self._counts,
        }

    def _fill(self, image: int) -> None:
        """Only clear pixels of other images are read, so the order of images does not matter."""
        series, day = self.series, int(self.series.days[image])
        span = gap_sources(series.days, self._reach, slice(image, image + 1))
        today = series.coarse[image]
        days, clear = series.without(image, span)
        known, own = clear.any(0), series.clear[image]
        if not (own.any() and known.any()):
            return
        cover = self._cover[..., span] * (days != day)
        weights, level, variance = self._krige(day, today, span, cover > 0)
        neighbours = _best_predictors(abs(days - day), cover)
        used = np.union1d(np.flatnonzero(weights.any((0, 1, 2))), neighbours[neighbours >= 0])
        others = np.empty((used.size, *series.images.shape[1:]), np.float32)
        join_in_time(series.images[span], clear, days, series.coarse[span], used, others, (0, 0))
        guess = self._combine(others, span, weights, weights.take(used, -1), level, today)
        error = (series.images[image] - guess) * (own & known)
        self._count(error, variance, own & known)
        neighbours = np.where(neighbours < 0, -1, np.searchsorted(used, neighbours))
        masks = np.stack([known, own & known], dtype=np.float32)
        share = self._correct(guess, error, others, neighbours, masks)
        np.copyto(series.images[image], guess, where=known & ~own)
        variance = np.moveaxis(variance, 0, -1)
        np.copyto(self._gap_variance[:, :, image - self._own.start], variance, where=variance > 0)
        self._gap_share[image - self._own.start] *= share

    def _count(self, error: Floats, variance: Floats, seen: Mask) -> None:
        """Note how large the errors were, against the kriging variance."""
        relative = abs(error)
        apply_points(relative, 1 / np.sqrt(nodes_to_points(variance) + 1e-12), True)
        np.minimum(relative, _MOST_ERROR, out=relative)
        with self._lock:
            self._sums += relative
            self._counts += seen

    def _correct(
        self, guess: Floats, error: Floats, others: Floats, neighbours: Indices, masks: Floats
    ) -> Floats:
        """Correct `guess` in place. Returns the (1, y, x) share of its variance that remains."""
        given = guess, error, others, neighbours, masks, self._telling
        fitted, left = regress(*given, self._area.wanted(CELL))
        guess += fitted
        error -= fitted * masks[1]
        spread, support = spread_to_similar(*given, self._area.wanted())
        guess += spread
        share = 1 - _SPREAD_GAIN * support[None]
        apply_points(share, nodes_to_points(left[None]), True)
        return share


def _narrowed(span: slice, weights: Floats) -> tuple[slice, Floats]:
    """Without the images of no weight at either end."""
    used = np.flatnonzero(weights.any((0, 1, 2)))
    first, stop = (int(used[0]), int(used[-1]) + 1) if used.size else (0, 0)
    return slice(span.start + first, span.start + stop), weights[..., first:stop].copy()


def _best_predictors(apart: Indices, cover: Floats) -> Indices:
    """At each node, the nearest and clearest images; -1 where there are too few."""
    cost = np.where(cover > 0, apart + _CLOUD_DAYS * (1 - cover), np.inf)
    order = np.argsort(cost, kind="stable")[..., :_PREDICTORS]
    return np.where(np.take_along_axis(cover, order, -1) > 0, order, -1)
